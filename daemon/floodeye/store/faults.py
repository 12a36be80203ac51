"""Tell a failing disk from a damaged file, and both from a mistake."""

import errno
import sqlite3
from pathlib import Path

from floodeye.errors import FloodeyeError

_DAMAGE = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB}
_DISK = {
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_BUSY,  # another program holds the file, and an alarm cannot wait for it
    sqlite3.SQLITE_PROTOCOL,
}


class StoreError(FloodeyeError):
    """The data folder or its database cannot be used."""


class DamageError(sqlite3.DatabaseError):
    """Damage that a check found, before any statement tripped over it."""


def is_damage(error: BaseException) -> bool:
    has_garbled_header = str(error) == "unsupported file format"
    return isinstance(error, DamageError) or _code(error) in _DAMAGE or has_garbled_header


def is_fault(error: BaseException) -> bool:
    """Whether the same work would succeed on a sound file on a sound disk."""
    return is_damage(error) or _code(error) in _DISK


def make_folder(path: Path) -> None:
    """A wrong path is refused. A failing disk is not: the station can run without it."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if error.errno not in (errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EIO):
            raise StoreError(
                f"Cannot make the data folder {path}: {error.strerror}. "
                "Set [station] data_dir to a folder that this user may write."
            ) from error


def _code(error: BaseException) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF  # without the extended part
