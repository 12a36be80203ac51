"""What a recording's times mean."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta


@dataclass(frozen=True)
class Timeline:
    """Seconds after `start`, which may be unknown. Unless `timed`, they are only frame numbers."""

    start: datetime | None
    timed: bool = True

    def seconds(self, time_s: float) -> float | None:
        return round(time_s, 4) if self.timed else None

    def stamp(self, time_s: float) -> str | None:
        if self.start is None or not self.timed:
            return None
        moment = self.start.astimezone(UTC) + timedelta(seconds=time_s)
        return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")

    def label(self, time_s: float) -> str:
        return f"{time_s:.2f} s" if self.timed else f"frame {time_s + 1:.0f}"
