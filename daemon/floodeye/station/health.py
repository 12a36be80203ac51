"""The health of a station's clock, cameras and disk."""

import ctypes
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Literal, Self

from floodeye.config.model import MB
from floodeye.payloads import CameraStatus, ClockStatus
from floodeye.readings import Reading
from floodeye.store.quota import RESERVE_BYTES

CameraState = Literal["waiting", "ok", "blind", "lost", "stalled"]

EARLIEST = datetime(2025, 1, 1, tzinfo=UTC)  # no station ran before this
TOLERANCE = timedelta(minutes=2)

_TIMESYNCD_MARK = Path("/run/systemd/timesync/synchronized")
_CHIP_SECONDS = Path("/sys/class/rtc/rtc0/since_epoch")
_LIBC = ctypes.CDLL(None)
_TIME_ERROR = 5  # what adjtimex(2) returns for a clock that nothing disciplines
_TIMEX_BYTES = 512  # more than `struct timex` on any architecture


@dataclass(frozen=True)
class ClockHealth:
    """Whether the system clock can be believed. A board with no clock chip boots in the past."""

    time: datetime
    synchronised: bool | None  # None where the system does not let us ask
    plausible: bool  # not before a time that is known to have passed
    chip_agrees: bool = False  # a real-time clock shows the same time
    is_vouched_for: bool = False  # by `trust_clock`

    @property
    def trusted(self) -> bool:
        """Whether there is no `fault`."""
        return self.fault is None

    @property
    def fault(self) -> str | None:
        """Why the clock cannot be trusted."""
        if not self.plausible:
            return "the clock is in the past"
        if self.synchronised is False and not (self.chip_agrees or self.is_vouched_for):
            return "the clock is not synchronised, and no real-time clock bears it out"
        return None

    def payload(self) -> dict[str, Any]:
        """Return the `clock` part of the status."""
        fields = {"trusted": self.trusted, "synchronised": self.synchronised, "fault": self.fault}
        return ClockStatus.encode(fields)


def check_clock(not_before: datetime | None = None) -> ClockHealth:
    """Examine the system clock.

    `not_before` is a time known to have passed. A time server overrules it, as it may be wrong too.
    """
    now, synchronised = datetime.now(UTC), _is_synchronised()
    is_behind = not_before is not None and now < not_before - TOLERANCE and not synchronised
    return ClockHealth(now, synchronised, now >= EARLIEST and not is_behind, _chip_agrees(now))


def last_written(data_dir: Path) -> datetime | None:
    """Return when the station last wrote to its database. Call it before opening that."""
    try:
        times = [path.stat().st_mtime for path in data_dir.glob("floodeye.db*")]
    except OSError:
        return None
    return datetime.fromtimestamp(max(times), UTC) if times else None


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


@dataclass(frozen=True)
class CameraHealth:
    """What a camera's recent bursts gave."""

    state: CameraState = "waiting"
    reasons: tuple[str, ...] = ()
    last_picture: datetime | None = None  # the time of the last burst that had a frame
    failures: int = 0  # bursts in a row that gave no level

    def after(self, readings: Sequence[Reading]) -> Self:
        """Return the health once a burst has given these readings, one a gauge."""
        pictured = max((one.time for one in readings if one.frames), default=self.last_picture)
        if any(one.quality != "blind" for one in readings):
            return type(self)("ok", (), pictured)
        reasons = tuple(dict.fromkeys(reason for one in readings for reason in one.reasons))
        is_lost = "camera_lost" in reasons or not any(one.frames for one in readings)
        return type(self)("lost" if is_lost else "blind", reasons, pictured, self.failures + 1)

    def payload(self) -> dict[str, Any]:
        """Return the camera's part of the status."""
        return CameraStatus.encode(vars(self))


@dataclass(frozen=True)
class Pace:
    """How often the station measures just now."""

    every_s: float  # 0 is back-to-back
    cause: Literal["alarm", "movement"] | None = None  # why it is the fast one


@dataclass(frozen=True)
class StationHealth:
    """The health of all parts at one moment."""

    cameras: Mapping[str, CameraHealth]
    clock: ClockHealth
    disk: Mapping[str, Any]  # as docs/station.md describes it
    pace: Pace

    @property
    def disk_fault(self) -> str | None:
        """What is wrong with the disk, for its alarm."""
        if fault := self.disk.get("fault"):
            return f"readings are kept in memory only: {fault}"
        free_mb, reserve_mb = self.disk.get("free_mb"), RESERVE_BYTES / MB
        if free_mb is not None and free_mb < reserve_mb:
            return f"under {reserve_mb:g} MB is free"
        return None

    def fingerprint(self) -> object:
        """Return a value that changes only when the control centre should be told at once."""
        states = [camera.state for camera in self.cameras.values()]
        disk = [self.disk.get(key) for key in ("mode", "set_aside")]
        return states, self.clock.trusted, disk, self.pace
