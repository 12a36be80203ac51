"""Find footage in folders, and read still pictures: upright, in 8 bits, and never in part."""

import io
import math
import os
import re
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError
from PIL.ExifTags import Base

from floodeye.arrays import Frame
from floodeye.capture import jpeg, skipped
from floodeye.capture.burst import (
    MAX_STILL_BYTES,
    CutShortError,
    check_pixels,
    nonempty_file_size,
    pixel_limit_error,
)
from floodeye.capture.copies import LoneNames, find_copies
from floodeye.capture.skipped import SkippedFiles
from floodeye.config.cameras import VIDEO_SUFFIXES
from floodeye.errors import CaptureError, UsageError

_HEIF_SUFFIXES = frozenset({".heic", ".heif", ".hif"})
STILL_SUFFIXES = _HEIF_SUFFIXES | frozenset(
    {".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".tif", ".tiff", ".webp", ".avif", ".bmp"}
)

_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "BMP")
_HEIF_START = re.compile(rb"....ftyp(he[ivm][cxms]|m[is]f1)", re.S)
_PNG_DEPTH_OFFSET = 24
# Pillow's parsers report a damaged file with any of these.
_DECODE_ERRORS = (
    *(OSError, ValueError, SyntaxError, EOFError, TypeError, RuntimeError),
    *(struct.error, cv2.error),
)

_SENSOR_WHITE_LEVELS = tuple(2.0**bits - 1 for bits in (8, 10, 12, 14, 16))
_MAX_UNIT_FLOAT = 4.0  # highlights overshoot 1.0 in pictures that are scaled to it


def is_still(path: Path) -> bool:
    """Tell by its suffix whether a file is a still picture."""
    return path.suffix.lower() in STILL_SUFFIXES


def is_media(path: Path) -> bool:
    """Tell by its suffix whether a file is a still picture or a video."""
    return is_still(path) or path.suffix.lower() in VIDEO_SUFFIXES


def is_ignored(path: Path) -> bool:
    """Tell whether a name is that of a hidden, temporary or system file, or of an overlay."""
    return skipped.classify_name(path) is not None


def natural_sort_key(path: Path) -> tuple[str | int, ...]:
    """Return a sort key under which frame2 comes before frame10."""
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return tuple(int(part) if index % 2 else part for index, part in enumerate(parts))


def find_media(roots: Iterable[Path], skips: SkippedFiles | None = None) -> Iterator[Path]:
    """Yield every still and video among these files and below these folders, once, in no order.

    Second names for a picture, such as `latest.jpg`, are left out. `skips` counts all that is.
    """
    roots, skips, lone = list(roots), skips or SkippedFiles(), LoneNames()
    yield from lone.sift(_list_media(roots, skips))
    copies = find_copies(lone.paths, _list_media(roots, SkippedFiles()))
    for path in lone.paths:
        if path in copies:
            skips.add(path, skipped.COPY)
        else:
            yield path


def _list_media(roots: list[Path], skips: SkippedFiles) -> Iterator[Path]:
    visited: set[Path] = set()
    named: set[Path] = set()
    for root in sorted(roots, key=Path.is_dir, reverse=True):  # folders first
        if root.is_dir():
            tree = walk_media(root, visited, skips)
            yield from (path for path, is_folder in tree if not is_folder)
        elif not root.exists():
            raise UsageError(f"{root}: no such file or folder")
        elif (place := root.parent.resolve() / root.name) not in named:
            named.add(place)
            if not is_media(root):
                if place.parent not in visited:
                    skips.add(root, skipped.classify_suffix(root))
            elif place.parent not in visited or is_ignored(root):
                yield root


def walk_media(
    folder: Path, visited: set[Path], skips: SkippedFiles
) -> Iterator[tuple[Path, bool]]:
    """Yield each folder, still and video in a tree, with whether it is a folder.

    A folder is yielded before it is listed. Links to folders are followed; `visited` collects the
    resolved folders, and keeps links from looping. Thumbnails are skipped only beside full
    pictures, because some cameras send nothing else.
    """
    if (resolved := folder.resolve()) in visited:
        return
    visited.add(resolved)
    yield folder, True
    subfolders, thumbnails, pictures = [], [], 0
    for path in _list_folder(folder, skips):
        if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises where permission is denied
            subfolders.append(path.name)
        elif skipped.is_thumbnail(path):
            thumbnails.append(path.name)
        else:
            pictures += 1
            yield path, False
    for name in thumbnails:
        if 2 * pictures >= len(thumbnails):
            skips.add(folder / name, skipped.THUMBNAIL)
        else:
            yield folder / name, False
    for name in sorted(subfolders):  # of two ways to one folder, always take the same
        tree = walk_media(folder / name, visited, skips)
        if not (skipped.is_thumbnail_folder(name) and (pictures or len(subfolders) > 1)):
            yield from tree
            continue
        for path in (path for path, is_folder in tree if not is_folder):
            skips.add(path, skipped.THUMBNAIL)


def _list_folder(folder: Path, skips: SkippedFiles) -> Iterator[Path]:
    """Yield folders and footage one at a time; `Path.iterdir` would hold them all at once."""
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                path = folder / entry.name
                if kind := _find_skip_reason(path, entry.is_symlink()):
                    skips.add(path, kind)
                else:
                    yield path
    except OSError as error:
        skips.add(folder, skipped.unreadable_folder(error))


def _find_skip_reason(path: Path, is_link: bool) -> skipped.Kind | None:
    if kind := skipped.classify_name(path):
        return kind
    if is_link and not os.path.exists(path):  # noqa: PTH110 - as for is_dir
        return skipped.BROKEN_LINK
    if not is_media(path):
        return None if os.path.isdir(path) else skipped.classify_suffix(path)  # noqa: PTH112
    return skipped.HEIF if path.suffix.lower() in _HEIF_SUFFIXES and not _has_heif() else None


def read_still(path: Path, content: bytes | None = None) -> Frame:
    """Read one picture. With `content`, the file is not opened.

    Raises `CaptureError` if it is missing, damaged, cut short or too large.
    """
    samples = _decode(path, content)
    return samples if samples.dtype == np.uint8 else _to_8_bits(samples, _white_level(samples))


def read_stills(
    paths: Sequence[Path], on_whole: Callable[[int], None] = lambda _index: None
) -> Iterator[Frame]:
    """Yield a burst's frames. Those of over 8 bits share a scale, so that they do not flicker.

    If any were cut short, the `CutShortError` of the least damaged follows the whole ones.
    `on_whole` is given each frame's index in `paths`, just before the frame is yielded.
    """
    white, cuts = None, list[CutShortError]()
    for index, path in enumerate(paths):
        try:
            samples = _decode(path)
        except CutShortError as error:
            cuts = [max([*cuts, error], key=lambda cut: math.dist(cut.intact[:2], cut.intact[2:]))]
            continue
        if samples.dtype != np.uint8:
            if white is None:
                later = (_white_level(_decode(other)) for other in paths[index + 1 :])
                white = max([_white_level(samples), *later])
            samples = _to_8_bits(samples, white)
        on_whole(index)
        yield samples
    if cuts:
        raise cuts[0]


@contextmanager
def open_still(path: Path, content: bytes | None = None) -> Iterator[Image.Image]:
    """Open a still's header. With `content`, the file is not opened.

    Any failure to read it, also within the block, raises `CaptureError`.
    """
    if content is None and nonempty_file_size(path) > MAX_STILL_BYTES:
        raise CaptureError(f"{path} is over {MAX_STILL_BYTES // 10**6} MB; scale it down")
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # about odd EXIF, which is common
            # Given a name, Pillow maps a rotated TIFF in the wrong shape.
            _open_bytes(path, content) as file,
            Image.open(file, formats=_choose_formats(path, file.read(12))) as image,
        ):
            check_pixels(path, *image.size)
            yield image
    except Image.DecompressionBombError as error:
        raise pixel_limit_error(path) from error
    except UnidentifiedImageError as error:
        kinds = "JPEG, PNG, TIFF, WebP, AVIF, HEIC or BMP"
        raise CaptureError(f"{path} is not a whole {kinds} picture") from error
    except _DECODE_ERRORS as error:
        if isinstance(error, cv2.error) and error.code == cv2.Error.StsNoMem:
            raise MemoryError from error  # the file is not at fault
        raise CaptureError(f"cannot read {path}: {str(error).strip()}") from error


def _open_bytes(path: Path, content: bytes | None) -> BinaryIO:
    return path.open("rb") if content is None else io.BytesIO(content)


def _read_bytes(path: Path, content: bytes | None, count: int = -1) -> bytes:
    with _open_bytes(path, content) as file:
        return file.read(count)


def _choose_formats(path: Path, head: bytes) -> tuple[str, ...]:
    """Go by content, since phones also give the name .jpg to a HEIC."""
    if not _HEIF_START.match(head):
        return _FORMATS
    if _has_heif():
        import pillow_heif

        pillow_heif.register_heif_opener(thumbnails=False, depth_images=False)
        return ("AVIF", "HEIF") if path.suffix.lower() == ".avif" else ("HEIF",)
    if path.suffix.lower() != ".avif":
        raise CaptureError(f"{path} is a HEIC picture, which needs an extra; {skipped.HEIF_FIX}")
    return _FORMATS


@cache
def _has_heif() -> bool:
    return find_spec("pillow_heif") is not None


def _decode(path: Path, content: bytes | None = None) -> NDArray[Any]:
    with open_still(path, content) as image:
        if image.format in ("JPEG", "MPO"):
            return _decode_jpeg(path, _read_bytes(path, content))
        if _has_over_8_bits(image, _read_bytes(path, content, _PNG_DEPTH_OFFSET + 1)):
            return _decode_over_8_bits(path, _read_bytes(path, content))
        return _to_upright_frame(image)


def _to_upright_frame(image: Image.Image) -> Frame:
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode in ("1", "L", "LA"):
        return np.array(image.convert("L"))
    colour = image if image.mode == "RGB" else image.convert("RGB")
    return cv2.cvtColor(np.asarray(colour), cv2.COLOR_RGB2BGR)


def _decode_jpeg(path: Path, data: bytes) -> Frame:
    """Decode a whole JPEG. Raises `CutShortError` if a part of it is left."""
    closed = jpeg.close_jpeg(data)
    with open_still(path, closed) as image:
        has_end = closed is data
        if has_end and not jpeg.ends_in_filler(image):
            return _to_upright_frame(image)
        is_top_down = jpeg.is_top_down(closed, len(image.getbands()))
        # Some cameras leave out the end marker, and a whole picture may be grey in its corner.
        is_whole = has_end or (is_top_down and not jpeg.ends_in_filler(image))
        if is_whole and jpeg.decodes_strictly(closed):
            return _to_upright_frame(image)
        is_filled = is_top_down and jpeg.ends_in_filler(image)
        if not (rows := jpeg.count_intact_rows(image) if is_filled else 0):
            raise CaptureError(f"{path} is truncated")
        lost, intact = (0, rows, *image.size), Image.new("1", image.size, 1)
        image.paste(f"rgb{(jpeg.FILLER_GREY,) * 3}", lost)
        intact.paste(0, lost)
        intact.getexif()[Base.Orientation] = image.getexif().get(Base.Orientation, 1)
        box = ImageOps.exif_transpose(intact).getbbox()
        assert box is not None
        raise CutShortError(path, _to_upright_frame(image), box)


def _has_over_8_bits(image: Image.Image, head: bytes) -> bool:
    if image.format == "PNG":
        return head[-1] > 8
    if image.format == "TIFF":
        return bool(np.max(image.getexif().get(Base.BitsPerSample, 1)) > 8)
    return False


def _decode_over_8_bits(path: Path, data: bytes) -> NDArray[Any]:
    """Decode with OpenCV.

    Pillow keeps only the high byte of 16-bit colour, which leaves 12-bit data nearly black.
    """
    samples = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR)
    if samples is None:
        raise CaptureError(f"{path} is truncated or damaged")
    return samples


def _white_level(samples: NDArray[Any]) -> float:
    """Return the value of white: the top of the smallest usual range that holds all samples.

    Cameras put 10, 12 or 14 bits into a 16-bit file and do not say so. Stretching each picture to
    its own brightest pixel would instead change the brightness from one to the next.
    """
    peak = float(samples.max(initial=0, where=np.isfinite(samples)))
    if samples.dtype.kind == "f" and peak <= _MAX_UNIT_FLOAT:
        return 1.0
    return next((white for white in _SENSOR_WHITE_LEVELS if peak <= white), peak)


def _to_8_bits(samples: NDArray[Any], white: float) -> Frame:
    scaled = samples.astype(np.float32)
    scaled *= 255 / white
    np.nan_to_num(scaled, copy=False)
    frame: Frame = scaled.clip(0, 255, out=scaled).round(out=scaled).astype(np.uint8)
    return frame
