"""Sort any number of files into bursts, on disk, so that memory does not grow with them."""

import os
import sqlite3
from collections.abc import Iterator
from datetime import UTC, datetime, tzinfo
from itertools import groupby
from pathlib import Path

from floodeye.capture.files import FileBurst, Misfits, folder_bursts
from floodeye.capture.media import natural_order
from floodeye.capture.times import TimedFile, time_files

# Paths are bytes, because a file name need not be valid Unicode.
_TABLES = """
    PRAGMA journal_mode = OFF;
    PRAGMA cache_size = -1000;
    CREATE TABLE found (camera TEXT, folder BLOB, rank BLOB, path BLOB);
    CREATE TABLE timed (folder BLOB, time TEXT, path BLOB, origin TEXT);
    CREATE TABLE bursts (time TEXT, camera TEXT, paths BLOB, stamps TEXT);
    CREATE INDEX bursts_in_order ON bursts (time);
"""


class Catalogue:
    """It lives in a nameless temporary file, which not even a killed process leaves behind."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript(_TABLES)

    def add(self, camera_id: str, path: Path) -> None:
        row = camera_id, bytes(path.parent), _rank(path), bytes(path)
        self._db.execute("INSERT INTO found VALUES (?, ?, ?, ?)", row)

    def group(self, camera_id: str, time_format: str | None, zone: tzinfo) -> None:
        """Make one camera's files into bursts, as `group_bursts` would."""
        self._db.execute("DELETE FROM timed")
        self._time(camera_id, time_format, zone)
        rows = self._db.execute("SELECT * FROM timed ORDER BY folder, time, rowid")
        for _, members in groupby(rows, key=lambda row: row[0]):
            files = (TimedFile(_path(path), _time(time), how) for _, time, path, how in members)
            for burst in folder_bursts(files, time_format):
                paths = b"\0".join(bytes(path.absolute()) for path in burst.paths)
                row = _text(burst.time), camera_id, paths, " ".join(map(_stamp, burst.paths))
                self._db.execute("INSERT INTO bursts VALUES (?, ?, ?, ?)", row)

    def bursts(self) -> Iterator[tuple[str, FileBurst, str]]:
        """In time order: the camera, the files, and their sizes and modification times."""
        rows = self._db.execute("SELECT * FROM bursts ORDER BY time, rowid")
        for time, camera_id, paths, stamps in rows:
            yield camera_id, FileBurst(_time(time), tuple(map(_path, paths.split(b"\0")))), stamps

    def counts(self) -> dict[str, int]:
        """Bursts by camera."""
        return dict(self._db.execute("SELECT camera, count(*) FROM bursts GROUP BY camera"))

    def close(self) -> None:
        self._db.close()

    def _time(self, camera_id: str, time_format: str | None, zone: tzinfo) -> None:
        misfits = Misfits(time_format)
        rows = self._db.execute(
            "SELECT folder, path FROM found WHERE camera = ? ORDER BY folder, rank, path",
            (camera_id,),
        )
        for folder, members in groupby(rows, key=lambda row: row[0]):
            for file in time_files((_path(path) for _, path in members), time_format, zone):
                misfits.note(file)
                row = folder, _text(file.time), bytes(file.path), file.origin
                self._db.execute("INSERT INTO timed VALUES (?, ?, ?, ?)", row)
        misfits.warn()


def _rank(path: Path) -> bytes:
    """`natural_order` as bytes that sort alike: a number comes after its count of digits."""
    parts = (
        f"{len(str(part)):03}{part}" if isinstance(part, int) else part
        for part in natural_order(path)
    )
    return "\0".join(parts).encode(errors="surrogatepass")


def _stamp(path: Path) -> str:
    try:
        status = path.stat()
    except OSError:
        return "-"  # its blind reading will say why
    return f"{status.st_size}:{status.st_mtime_ns}"


def _path(name: bytes) -> Path:
    return Path(os.fsdecode(name))


def _text(time: datetime) -> str:
    return time.astimezone(UTC).isoformat(timespec="microseconds")


def _time(text: str) -> datetime:
    return datetime.fromisoformat(text)
