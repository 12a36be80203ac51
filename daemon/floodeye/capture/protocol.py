"""The request to a capture process, how it selects frames, and how it sends them back.

Frames return as plain bytes and not as pickles, because the sender decodes untrusted data.
"""

import math
import struct
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from io import BufferedIOBase
from typing import IO, NamedTuple

import numpy as np

from floodeye.arrays import Frame
from floodeye.errors import CaptureError

_HEADER = struct.Struct("<cddIII")  # kind, monotonic time, time taken, rows, columns, channels
_FRAME, _END = b"F", b"E"

_MAX_OVERRUN_S = 5.0  # a camera slower than the rate gives fewer frames rather than a late alarm

BUFFERED_FRAMES = 4  # that a camera may have kept since it was last used
MIN_SETTLING_S = 0.5  # for which a stream must keep to real time before it counts as live
_MAX_FLUSH_S = 3.0  # for a slow camera to give `BUFFERED_FRAMES`
_MAX_CATCH_UP_S = 5.0  # a stream that still outruns real time has a fast clock
_JITTER_S = 0.05


class NoMoreSnapshotsError(CaptureError):
    """A camera gave whole snapshots, and then no more."""


@dataclass(frozen=True, kw_only=True)
class CaptureRequest:
    """One burst to capture. It is sent by a pipe, as any user can read a process's arguments."""

    kind: str
    target: list[str] = field(repr=False)
    """A command's words; otherwise one path, or one address without its login."""
    username: str | None = field(default=None, repr=False)
    password: str = field(default="", repr=False)
    ca_file: str | None = None
    certificate_sha256: str | None = None
    legacy_tls: bool = False
    resolution: tuple[int, int] | None = None
    frames: int
    fps: float
    warmup_s: float
    deadline_s: float
    """When the process is killed, on this machine's monotonic clock."""


@dataclass(frozen=True)
class LazyFrame:
    """A frame that a source offers. Most are skipped, so its pixels are made only on demand."""

    stream_s: float
    """On the source's own clock."""
    arrived_s: float
    """On this machine's monotonic clock."""
    pixels: Callable[[], Frame | None]
    """None if the picture proves damaged."""
    buffered: bool = False
    """Whether its source may open with frames that it took earlier."""
    taken_s: float = math.nan
    """The time that the source gave it, if any. Arrival is too uncertain for a velocity."""


class SentFrame(NamedTuple):
    """A selected frame, with its time on this machine's clock and `LazyFrame.taken_s`."""

    monotonic_s: float
    frame: Frame
    taken_s: float


def select_frames(
    offered: Iterable[LazyFrame], frames: int, fps: float, warmup_s: float
) -> Iterator[SentFrame]:
    """Yield the frame nearest each tick after the warm-up, with its times.

    It ends with the last frame, without waiting for another. A source that ends within the warm-up,
    as a stills camera does, gives its last picture. So does a snapshot camera that stays busy.
    """
    count, due_s, first_s, offset_s, candidate = 0, math.nan, math.nan, math.inf, None
    backlog, failure = _Backlog(warmup_s), None
    try:
        for time_s, step_s, candidate in _add_steady_times(offered):
            if not count:  # a camera may open with old frames; the least delayed tells the time
                offset_s = min(offset_s, candidate.arrived_s - time_s)
                due_s, first_s = warmup_s, time_s
                if candidate.buffered and backlog.may_hold(time_s, candidate.arrived_s):
                    continue
            if time_s + min(step_s, 1 / fps) / 2 < due_s or (frame := candidate.pixels()) is None:
                continue
            yield SentFrame(time_s + offset_s, frame, candidate.taken_s)
            on_time = count and time_s - due_s < 0.5 / fps
            count, due_s = count + 1, (due_s if on_time else time_s) + 1 / fps
            if count == frames or time_s - first_s > (frames - 1) / fps + _MAX_OVERRUN_S:
                return
    except NoMoreSnapshotsError as error:
        failure = error
    if not count and candidate and (frame := candidate.pixels()) is not None:
        yield SentFrame(candidate.arrived_s, frame, candidate.taken_s)
    if failure:
        raise failure


class _Backlog:
    """Tells the frames that a camera had kept from those that it takes now.

    Old frames come first, and faster than they were taken. Where frames have no times of their
    own, only their number and the time since the first can tell.
    """

    def __init__(self, warmup_s: float) -> None:
        self._warmup_s = max(warmup_s, MIN_SETTLING_S)
        self._count, self._opened_s = 0, math.nan
        self._least_delay_s, self._gained_s = math.inf, 0.0

    def may_hold(self, time_s: float, arrived_s: float) -> bool:
        """Take the next frame's times, and tell whether it may be an old one."""
        if not self._count:
            self._opened_s = arrived_s
        self._count += 1
        if arrived_s - time_s < self._least_delay_s - _JITTER_S:
            self._least_delay_s, self._gained_s = arrived_s - time_s, time_s
        open_s = arrived_s - self._opened_s
        return (
            open_s < self._warmup_s
            or (self._count <= BUFFERED_FRAMES and open_s < _MAX_FLUSH_S)
            or (time_s - self._gained_s < MIN_SETTLING_S and open_s < _MAX_CATCH_UP_S)
        )


def _add_steady_times(offered: Iterable[LazyFrame]) -> Iterator[tuple[float, float, LazyFrame]]:
    """Yield each frame with its time since the first frame and since the previous one.

    Where the source's clock jumps, the arrival times are used instead.
    """
    time_s, last = 0.0, None
    for candidate in offered:
        step_s = 0.0
        if last:
            step_s, waited_s = (
                candidate.stream_s - last.stream_s,
                candidate.arrived_s - last.arrived_s,
            )
            if not 0 < step_s <= waited_s + _MAX_OVERRUN_S:
                step_s = waited_s
        time_s, last = time_s + step_s, candidate
        yield time_s, step_s, candidate


def send_frame(pipe: IO[bytes], sent: SentFrame) -> None:
    """Write one frame and its times."""
    pipe.write(
        _HEADER.pack(_FRAME, sent.monotonic_s, sent.taken_s, *np.atleast_3d(sent.frame).shape)
    )
    pipe.write(sent.frame.data)
    pipe.flush()


def send_end(pipe: IO[bytes], error: str = "") -> None:
    """Write the end of the burst, with the error's text if it failed."""
    text = error.encode(errors="replace")
    pipe.write(_HEADER.pack(_END, 0, 0, len(text), 0, 0) + text)
    pipe.flush()


def receive_frames(pipe: BufferedIOBase) -> Iterator[SentFrame]:
    """Yield the frames sent, with their times.

    Raises `CaptureError` if the sender reports an error, and `EOFError` if it dies before the end.
    """
    while len(header := pipe.read(_HEADER.size)) == _HEADER.size:
        kind, monotonic_s, taken_s, rows, columns, channels = _HEADER.unpack(header)
        if kind == _END:
            if error := pipe.read(rows):
                raise CaptureError(error.decode(errors="replace"))
            return
        frame = np.empty((rows, columns, channels) if channels > 1 else (rows, columns), np.uint8)
        if pipe.readinto(frame.data) != frame.nbytes:
            break
        yield SentFrame(monotonic_s, frame, taken_s)
    raise EOFError
