"""How much one burst may ask of a small board."""

from pathlib import Path

from floodeye.errors import CaptureError

MAX_FRAMES = 300
MAX_PIXELS = 64_000_000
MAX_STILL_BYTES = 400_000_000


def check_pixels(path: Path, width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise too_many_pixels(path)


def too_many_pixels(path: Path) -> CaptureError:
    return CaptureError(f"{path} has over {MAX_PIXELS // 10**6} megapixels; scale it down")


def checked_size(path: Path) -> int:
    """The bytes in a file that has some. A pipe or a device, which could block, has none."""
    try:
        size = path.stat().st_size
    except OSError as error:
        raise CaptureError(f"cannot read {path}: {error.strerror}") from error
    if size == 0:
        raise CaptureError(f"{path} is empty")
    return size
