"""Say why files in a folder are not measured: counted by kind, with one name and the fix."""

import logging
import re
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path

from floodeye.text import printable

log = logging.getLogger(__name__)

OVERLAY_SUFFIX = ".overlay.jpg"
HEIF_FIX = (
    "in floodeye's source folder, run `pip install '.[heic]'` or "
    "`sudo deploy/install.sh --with heic`, or set the camera to JPEG"
)

# Hidden files, and the thumbnails and bins of storage boxes and desktops.
_SYSTEM_NAME = re.compile(r"^[.~]|^(@eaDir|__MACOSX|#recycle|\$RECYCLE\.BIN)$", re.I)
_TEMPORARY_NAME = re.compile(r"\.(tmp|temp|part|partial)\.\w+$", re.I)
_TEMPORARY_SUFFIX = re.compile(r"\.(tmp|temp|part|partial|filepart|crdownload|\w+[_~])", re.I)
_THUMBNAIL_NAME = re.compile(r"(?<![a-z])thumb(nail)?s?(?![a-z])|\.th\.\w+$", re.I)
_THUMBNAIL_FOLDER = re.compile(r"_?thumb(nail)?s?", re.I)
_SIDE_SUFFIXES = frozenset(
    {".idx", ".thm", ".thumb", ".lrv", ".xmp", ".aae", ".srt", ".wav", ".db", ".ini", ".lock"}
    | {".txt", ".log", ".md", ".csv", ".json", ".jsonl", ".xml", ".toml", ".html", ".pdf", ".svg"}
)
_UNREAD_SUFFIXES = frozenset(
    {".dng", ".raw", ".cr2", ".cr3", ".nef", ".arw", ".orf", ".raf", ".rw2", ".gpr"}
    | {".gif", ".jxl", ".jp2", ".ppm", ".pgm", ".fit", ".fits"}
)
_MAX_UNKNOWN_KINDS = 10  # a counter in the extension would make each file a kind of its own


@dataclass(frozen=True)
class Kind:
    """A kind of file that is skipped. It has a `fix` if a picture may be lost by that."""

    name: str
    fix: str = ""


SYSTEM = Kind("hidden or system files")
OVERLAY = Kind("floodeye's overlays")
TEMPORARY = Kind("temporary names of uploads")
THUMBNAIL = Kind("thumbnails beside full pictures")
COPY = Kind("links to or copies of other pictures")
SIDE_FILE = Kind("indexes, logs and notes")
BROKEN_LINK = Kind("broken links", "restore what they point to, or remove them")
HEIF = Kind("HEIC pictures, which need an extra", HEIF_FIX)
UNKNOWN = Kind("unknown extensions", "if they are pictures or videos, name them by their format")


def classify_name(path: Path) -> Kind | None:
    """Return the kind of a name that is skipped whatever its extension, or else None."""
    if _SYSTEM_NAME.search(path.name):
        return SYSTEM
    if _TEMPORARY_NAME.search(path.name):
        return TEMPORARY
    return OVERLAY if path.name.endswith(OVERLAY_SUFFIX) else None


def classify_suffix(path: Path) -> Kind:
    """Return the kind of a file whose extension is not that of a still or a video."""
    suffix = path.suffix.lower()
    if suffix in _SIDE_SUFFIXES:
        return SIDE_FILE
    if _TEMPORARY_SUFFIX.fullmatch(suffix):
        return TEMPORARY
    if suffix in _UNREAD_SUFFIXES:
        return Kind(f"{suffix} pictures", "set the camera to JPEG, or convert them to PNG")
    return Kind(f"{suffix} files", UNKNOWN.fix) if re.fullmatch(r"\.[a-z]+", suffix) else UNKNOWN


def is_thumbnail(path: Path) -> bool:
    """Tell whether a file's name calls it a thumbnail."""
    return bool(_THUMBNAIL_NAME.search(path.name))


def is_thumbnail_folder(name: str) -> bool:
    """Tell whether a folder's name says that it holds thumbnails."""
    return bool(_THUMBNAIL_FOLDER.fullmatch(name))


def unreadable_folder(error: OSError) -> Kind:
    """Return the kind of a folder that could not be listed."""
    return Kind(f"folders that cannot be read ({error.strerror})", "let this user read them")


class SkippedFiles:
    """The files that one listing skipped. Its memory does not grow with their number."""

    def __init__(self) -> None:
        self._counts = Counter[Kind]()
        self._examples: dict[Kind, Path] = {}

    def add(self, path: Path, kind: Kind) -> None:
        """Count a file."""
        is_new = kind.fix == UNKNOWN.fix and kind not in self._counts
        if is_new and len(self._counts) >= _MAX_UNKNOWN_KINDS:
            kind = UNKNOWN
        self._counts[kind] += 1
        self._examples[kind] = min(path, self._examples.get(kind, path))

    def describe(self) -> dict[Kind, str]:
        """Return one line for each kind, such as ".dng pictures: 3, such as in/a.dng"."""
        return {
            kind: printable(
                f"{kind.name}: {count}, {'such as ' if count > 1 else ''}{self._examples[kind]}"
            )
            for kind, count in sorted(self._counts.items(), key=lambda item: item[0].name)
        }

    def advise(self) -> dict[Kind, str]:
        """Return the lines of `describe`, each with its fix if it has one."""
        return {
            kind: f"{line}; {kind.fix}" if kind.fix else line
            for kind, line in self.describe().items()
        }

    def log(self, already: Container[Kind] = ()) -> set[Kind]:
        """Log each kind but those `already` logged, and return all the kinds."""
        for kind, line in self.advise().items():
            if kind not in already:
                log.log(logging.WARNING if kind.fix else logging.INFO, "skipping %s", line)
        return set(self._counts)
