"""Which files are footage."""

import logging
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from floodeye.capture.stills import STILL_SUFFIXES
from floodeye.errors import UsageError

log = logging.getLogger(__name__)

VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".flv", ".dav"}
    | {".ts", ".mts", ".m2ts", ".mpg", ".mpeg", ".h264", ".264", ".h265", ".265", ".hevc"}
    | {".mjpg", ".mjpeg"}
)
OVERLAY_SUFFIX = ".overlay.jpg"
# Hidden files, uploads under way, and the thumbnails and bins of storage boxes and desktops.
_IGNORED = re.compile(
    r"^[.~]|\.(tmp|temp|part|partial)\.\w+$|^(@eaDir|__MACOSX|#recycle|\$RECYCLE\.BIN)$", re.I
)


def is_still(path: Path) -> bool:
    return path.suffix.lower() in STILL_SUFFIXES


def is_media(path: Path) -> bool:
    return is_still(path) or path.suffix.lower() in VIDEO_SUFFIXES


def is_ignored(path: Path) -> bool:
    return bool(_IGNORED.search(path.name)) or path.name.endswith(OVERLAY_SUFFIX)


def natural_order(path: Path) -> tuple[str | int, ...]:
    """A sort key under which frame2 comes before frame10."""
    parts = re.split(r"([0-9]+)", path.name.casefold())
    return tuple(int(part) if index % 2 else part for index, part in enumerate(parts))


def find_media(roots: Iterable[Path]) -> Iterator[Path]:
    """Every still and video among these files and below these folders, once."""
    visited: set[Path] = set()
    named: set[Path] = set()
    for root in sorted(roots, key=Path.is_dir, reverse=True):  # folders first
        if root.is_dir():
            yield from _walk(root, visited)
        elif not root.exists():
            raise UsageError(f"{root}: no such file or folder")
        elif not is_media(root):
            log.warning("skipping %s: its extension is not that of a still or a video", root)
        elif (place := root.parent.resolve() / root.name) not in named:
            named.add(place)
            if place.parent not in visited or is_ignored(root):
                yield root


def _walk(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """Links to folders are followed, and `visited` keeps them from looping."""
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    for path in _listing(folder):
        if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises where permission is denied
            yield from _walk(path, visited)
        elif is_media(path):
            yield path


def _listing(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not is_ignored(path))
    except OSError as error:
        log.warning("skipping the folder %s: %s", folder, error.strerror)
        return []
