"""Whether the system clock can be believed. A board without a clock chip boots in the past."""

import ctypes
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

EARLIEST = datetime(2025, 1, 1, tzinfo=UTC)  # no station ran before this
TOLERANCE = timedelta(minutes=2)

_TIMESYNCD_MARK = Path("/run/systemd/timesync/synchronized")
_CHIP_SECONDS = Path("/sys/class/rtc/rtc0/since_epoch")
_LIBC = ctypes.CDLL(None)
_TIME_ERROR = 5  # what adjtimex(2) returns for a clock that nothing disciplines
_TIMEX_BYTES = 512  # more than `struct timex` on any architecture


@dataclass(frozen=True)
class ClockHealth:
    time: datetime
    synchronised: bool | None  # None where the system does not let us ask
    plausible: bool  # not before a time that is known to have passed
    chip_agrees: bool = False  # a real-time clock shows the same time

    @property
    def trusted(self) -> bool:
        return self.fault is None

    @property
    def fault(self) -> str | None:
        if not self.plausible:
            return "the clock is in the past"
        if self.synchronised is False and not self.chip_agrees:
            return "the clock is not synchronised, and no real-time clock bears it out"
        return None

    def payload(self) -> dict[str, Any]:
        known = {"trusted": self.trusted, "synchronised": self.synchronised}
        return known | ({"fault": self.fault} if self.fault else {})


def clock_health(not_before: datetime | None = None) -> ClockHealth:
    """`not_before` is a time that has passed. A time server overrules it: it may be wrong too."""
    now, synchronised = datetime.now(UTC), _is_synchronised()
    is_behind = not_before is not None and now < not_before - TOLERANCE and not synchronised
    return ClockHealth(now, synchronised, now >= EARLIEST and not is_behind, _chip_agrees(now))


def last_written(data_dir: Path) -> datetime | None:
    """When the station last wrote to its folder. Ask before opening the database."""
    try:
        times = [path.stat().st_mtime for path in data_dir.glob("floodeye.db*")]
    except OSError:
        return None
    return datetime.fromtimestamp(max(times), UTC) if times else None


def wall_offset_s() -> float:
    """Constant until the wall clock is set."""
    return time.time() - time.monotonic()


def _is_synchronised() -> bool | None:
    if _TIMESYNCD_MARK.exists():
        return True
    # With `modes` zero, the call only reads.
    state = _LIBC.adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
    if state < 0:  # forbidden, as under ProtectClock=
        return False if _TIMESYNCD_MARK.parent.exists() else None
    return bool(state != _TIME_ERROR)


def _chip_agrees(now: datetime) -> bool:
    """A chip without its battery starts from 1970, and so disagrees with a restored time."""
    try:
        return abs(int(_CHIP_SECONDS.read_text()) - now.timestamp()) < TOLERANCE.total_seconds()
    except (OSError, ValueError):
        return False
