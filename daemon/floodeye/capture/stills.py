"""Still pictures, upright and in 8 bits, or an error: never half a picture."""

import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from floodeye.arrays import Frame
from floodeye.capture import limits
from floodeye.capture.depth import to_8_bits, white_level
from floodeye.capture.jpeg import is_cut_short
from floodeye.errors import CaptureError

STILL_SUFFIXES = frozenset({".jpg", ".jpeg", ".png", ".tif", ".tiff"})
_PNG_DEPTH_OFFSET = 24
# Pillow's parsers report a damaged file with any of these.
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, TypeError, struct.error, cv2.error)


def read_still(path: Path) -> Frame:
    """Raises `CaptureError` for a file that is missing, damaged, cut short or too large."""
    return next(read_stills([path]))


def read_stills(paths: Sequence[Path]) -> Iterator[Frame]:
    """The frames of one burst. Those of over 8 bits share a scale, so that they do not flicker."""
    white = None
    for index, path in enumerate(paths):
        samples = _decode(path)
        if samples.dtype != np.uint8:
            if white is None:
                later = (white_level(_decode(other)) for other in paths[index + 1 :])
                white = max([white_level(samples), *later])
            samples = to_8_bits(samples, white)
        yield samples


@contextmanager
def open_still(path: Path) -> Iterator[Image.Image]:
    """The header of a still. Any failure to read it, also within the block, is a `CaptureError`."""
    if limits.checked_size(path) > limits.MAX_STILL_BYTES:
        raise CaptureError(f"{path} is over {limits.MAX_STILL_BYTES // 10**6} MB; scale it down")
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # about odd EXIF, which is common
            path.open("rb") as file,  # given a name, Pillow maps a rotated TIFF in the wrong shape
            Image.open(file, formats=("JPEG", "PNG", "TIFF")) as image,
        ):
            limits.check_pixels(path, *image.size)
            yield image
    except Image.DecompressionBombError as error:
        raise limits.too_many_pixels(path) from error
    except UnidentifiedImageError as error:
        raise CaptureError(f"{path} is not a whole JPEG, PNG or TIFF picture") from error
    except _DAMAGE as error:
        raise CaptureError(f"cannot read {path}: {error}") from error


def _decode(path: Path) -> NDArray[Any]:
    with open_still(path) as image:
        if _is_deep(image, path):
            return _decode_deep(path)
        if image.format in ("JPEG", "MPO") and is_cut_short(image, path):
            raise CaptureError(f"{path} is truncated")
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode in ("1", "L", "LA"):
            return np.array(image.convert("L"))
        colour = image if image.mode == "RGB" else image.convert("RGB")
        return cv2.cvtColor(np.asarray(colour), cv2.COLOR_RGB2BGR)


def _is_deep(image: Image.Image, path: Path) -> bool:
    if image.format == "PNG":
        with path.open("rb") as file:
            return file.read(_PNG_DEPTH_OFFSET + 1)[-1] > 8
    if image.format == "TIFF":
        return bool(np.max(image.getexif().get(ExifTags.Base.BitsPerSample, 1)) > 8)
    return False


def _decode_deep(path: Path) -> NDArray[Any]:
    """Pillow keeps only the high byte of 16-bit colour, which leaves 12-bit data nearly black."""
    samples = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR)
    if samples is None:
        raise CaptureError(f"{path} is truncated or damaged")
    return samples
