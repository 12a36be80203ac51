"""How the station and its cameras are doing, as values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, Self

from floodeye.config.storage import MB
from floodeye.readings import Reading, utc_text
from floodeye.station.clock import ClockHealth
from floodeye.store.quota import RESERVE_BYTES

CameraState = Literal["waiting", "ok", "blind", "lost", "stalled"]


@dataclass(frozen=True)
class CameraHealth:
    state: CameraState = "waiting"
    reasons: tuple[str, ...] = ()
    last_picture: datetime | None = None  # the time of the last burst that had a frame
    failures: int = 0  # bursts in a row that gave no level

    def after(self, readings: Sequence[Reading]) -> Self:
        """The health once a burst has given these readings, one a gauge."""
        pictured = max((one.time for one in readings if one.frames), default=self.last_picture)
        if any(one.quality != "blind" for one in readings):
            return type(self)("ok", (), pictured)
        reasons = tuple(dict.fromkeys(reason for one in readings for reason in one.reasons))
        is_lost = "camera_lost" in reasons or not any(one.frames for one in readings)
        return type(self)("lost" if is_lost else "blind", reasons, pictured, self.failures + 1)

    def payload(self) -> dict[str, Any]:
        last_picture = self.last_picture and utc_text(self.last_picture)
        faults = {"reasons": list(self.reasons), "failures": self.failures} if self.failures else {}
        return {"state": self.state, "last_picture": last_picture, **faults}


@dataclass(frozen=True)
class Pace:
    every_s: float  # 0 is back-to-back
    cause: Literal["alarm", "movement"] | None = None  # why it is the fast one


@dataclass(frozen=True)
class Health:
    cameras: Mapping[str, CameraHealth]
    clock: ClockHealth
    disk: Mapping[str, Any]  # as docs/storage.md describes it
    pace: Pace

    @property
    def disk_fault(self) -> str | None:
        if fault := self.disk.get("fault"):
            return f"readings are kept in memory only: {fault}"
        free_mb, least_mb = self.disk.get("free_mb"), RESERVE_BYTES / MB
        return (
            f"under {least_mb:g} MB is free" if free_mb is not None and free_mb < least_mb else None
        )

    def gist(self) -> object:
        """Differs only after a change that the control centre should hear of at once."""
        states = [camera.state for camera in self.cameras.values()]
        disk = [self.disk.get(key) for key in ("mode", "set_aside")]
        return states, self.clock.trusted, disk, self.pace
