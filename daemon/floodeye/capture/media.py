"""Which files are footage."""

import logging
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from floodeye.capture.stills import STILL_SUFFIXES
from floodeye.config.sources import VIDEO_SUFFIXES
from floodeye.errors import UsageError

log = logging.getLogger(__name__)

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
    """Every still and video among these files and below these folders, once, in no order."""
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
    folders = []
    for path in _listing(folder):
        if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises where permission is denied
            folders.append(path.name)
        elif is_media(path):
            yield path
    for name in sorted(folders):  # of two ways to one folder, always take the same
        yield from _walk(folder / name, visited)


def _listing(folder: Path) -> Iterator[Path]:
    """`Path.iterdir` would hold every name of the folder at once."""
    try:
        with os.scandir(folder) as entries:
            paths = (folder / entry.name for entry in entries)
            yield from (path for path in paths if not is_ignored(path))
    except OSError as error:
        log.warning("skipping the folder %s: %s", folder, error.strerror)
