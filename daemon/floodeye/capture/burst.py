"""A burst of frames, and the size limits that keep one within a small board's memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from floodeye.arrays import Frame
from floodeye.errors import CaptureError

MAX_FRAMES = 300
MAX_PIXELS = 64_000_000
MAX_STILL_BYTES = 400_000_000


@dataclass(frozen=True)
class Burst:
    """Frames taken close together, which give one reading for each gauge.

    `frames()` decodes one frame at a time, so a long burst costs no more memory than a short one.
    It raises `CaptureError`, perhaps after some frames, if the source cannot be read. Each frame is
    a fresh array that its consumer may keep.
    """

    time: datetime
    source: str
    frames: Callable[[], Iterator[Frame]]
    simulated: bool = False
    past: bool = False
    """True if the inbox already holds a much newer burst."""
    frame_times_s: Sequence[float] = ()
    """When each frame was taken, from any zero: NaN or absent where that is not known exactly.

    A frame's entry is there once `frames()` has yielded it.
    """


class CutShortError(CaptureError):
    """A still was cut short. `frame` is upright, and shows the scene only within `intact`.

    That box is left, top, right and bottom, in pixels. A burst raises this after its whole frames.
    """

    def __init__(self, path: Path, frame: Frame, intact: tuple[int, int, int, int]) -> None:
        super().__init__(f"{path} is truncated", "damaged")
        self.frame, self.intact = frame, intact


def failed_burst(time: datetime, source: str, message: str, reason: str = "unreadable") -> Burst:
    """Return a burst whose `frames()` raises `CaptureError`, so that its readings are blind."""

    def frames() -> Iterator[Frame]:
        raise CaptureError(message, reason)

    return Burst(time, source, frames)


def check_pixels(path: Path, width: int, height: int) -> None:
    """Raise `CaptureError` if a picture has more than `MAX_PIXELS`."""
    if width * height > MAX_PIXELS:
        raise pixel_limit_error(path)


def pixel_limit_error(path: Path) -> CaptureError:
    """Return the error for a picture with more than `MAX_PIXELS`."""
    return CaptureError(f"{path} has over {MAX_PIXELS // 10**6} megapixels; scale it down")


def nonempty_file_size(path: Path) -> int:
    """Return a file's size in bytes, or raise `CaptureError` if it is missing or empty.

    A pipe or a device, which could block a read, counts as empty.
    """
    try:
        size = path.stat().st_size
    except OSError as error:
        raise CaptureError(f"cannot read {path}: {error.strerror}") from error
    if size == 0:
        raise CaptureError(f"{path} is empty")
    return size
