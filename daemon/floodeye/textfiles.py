"""Read a text file as an editor or a spreadsheet saved it."""

import codecs
import logging
from pathlib import Path

from floodeye.errors import UsageError

log = logging.getLogger(__name__)

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: Path, limit_bytes: int) -> str:
    """The file's text, with no byte-order mark and every line ending in a line feed.

    Raises UsageError, naming the file, if it is absent, too large or not text.
    """
    raw = _read_bytes(path, limit_bytes)
    try:
        text = _decode(raw, path)
    except UnicodeError:
        raise UsageError(f"{path}: its text is damaged; save it again as UTF-8") from None
    if "\0" in text:
        raise UsageError(f"{path}: not a text file; save it as plain text in UTF-8")
    # Joining files leaves a mark in the middle; DOS tools leave Ctrl-Z at the end.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path, limit_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(limit_bytes + 1)
    except FileNotFoundError:
        raise UsageError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise UsageError(f"{path}: this is a folder; name a file in it") from None
    except OSError as error:
        raise UsageError(f"{path}: cannot be read ({error.strerror})") from None
    if len(raw) > limit_bytes:
        raise UsageError(f"{path}: over the limit of {limit_bytes:,} bytes; is it the right file?")
    return raw


def _decode(raw: bytes, path: Path) -> str:
    if encoding := _wide_or_marked(raw):
        return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # A file does not name its code page, but all agree on digits and plain letters.
        if b"\0" not in raw:
            log.warning("%s is not UTF-8; read as Windows-1252, so accents may be wrong", path)
        return raw.decode("cp1252", errors="replace")


def _wide_or_marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # In unmarked UTF-16, every other byte of mostly Latin text is zero.
    head = raw[:1024]
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[start::2].count(0) > len(head) / 4 > 8 * head[1 - start :: 2].count(0):
            return encoding
    return None
