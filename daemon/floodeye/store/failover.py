"""Keep a station going on a failed disk or a damaged database file.

`MemoryFallback` stands in for the file, starting with what `Salvage` can read from it. Later its
rows are written back, into the same file or into a new one that replaces a damaged file.
"""

import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any

from floodeye.store.file import connect, decode_leniently
from floodeye.store.schema import Priority

Row = tuple[Any, ...]

_DAMAGED_FOLDER = "damaged"
# The tables that grow, and how many of their newest rows go into memory. Others are copied whole.
_ROWS_IN_MEMORY = {
    "readings": 5000,
    "alarm_events": 500,
    "outbox": 500,
    "notices": None,
    "waves": 500,
}
_QUEUES = "outbox", "notices"  # what was sent from memory must leave the file too
# A new file gets only the newest history, because an alarm may be waiting.
_ROWS_IN_NEW_FILE = {"outbox": None, "alarm_events": 10_000, "readings": 50_000, "waves": 10_000}

# The usual way to open makes a shared-memory file, for which there may be no room. The second does
# without it, and the last also without the log, which cannot be created on a read-only disk.
_WAYS_TO_OPEN = (("", "NORMAL"), ("&vfs=unix-none", "EXCLUSIVE"), ("&immutable=1", "NORMAL"))
_READ_ERRORS = (sqlite3.Error, UnicodeDecodeError)  # SQLite's message may quote garbled bytes
_MAX_ROWID = 1_000_000  # where to start in a table whose end cannot be read
_SINGLE_STEPS = 2000  # over damage; then longer steps, in case most of the file is gone

_RESTORE_RAISED_ALARMS = """
    INSERT OR IGNORE INTO alarms (id, state)
    SELECT alarm, '{"raised": true, "confirmed": true}' FROM alarm_events
    WHERE number IN (SELECT max(number) FROM alarm_events GROUP BY alarm)
    AND CASE WHEN json_valid(payload) THEN
        json_extract(payload, '$.state') = 'raised' AND json_extract(payload, '$.exercise') IS NULL
    END
"""


class MemoryFallback:
    """A database in memory. It starts with the file's live state, and writes its changes back."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.connection = connect(":memory:")
        (series,) = self.connection.execute("SELECT * FROM facts WHERE key = 'series'").fetchall()
        with closing(Salvage(path)) as salvage:
            self._copy_live_state(salvage)
            self._unread_tables = salvage.damaged_tables
        # If the power fails now, the file will give the same `seq` again, but in its own series.
        self.connection.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", series)
        self._mark_stored()

    def write_back(self) -> None:
        """Merge into the file in one transaction. After a failure it can be tried again."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with closing(connect(self._path)) as disk:
            with suppress(sqlite3.OperationalError):  # an emptied log makes room on a full disk
                disk.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            self._merge_into(disk)
        self._mark_stored()

    def replace_damaged_file(self) -> Path:
        """Merge into a new file that takes the damaged one's place. Return the old one's folder."""
        path, new_path = self._path, _replacement_path(self._path)
        for file in _database_files(new_path):
            file.unlink(missing_ok=True)
        with closing(connect(new_path)) as new:
            with closing(Salvage(path)) as salvage:
                new.execute("BEGIN")
                for table, newest in _ROWS_IN_NEW_FILE.items():
                    salvage.copy(table, new, newest=newest)
                new.execute("COMMIT")
            self._merge_into(new)
            new.execute("PRAGMA journal_mode = DELETE")  # all in one file, or an error
        (path.parent / _DAMAGED_FOLDER).mkdir(exist_ok=True)
        prefix = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-"
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=path.parent / _DAMAGED_FOLDER))
        for file in _database_files(path):
            if file.exists():
                file.rename(folder / file.name)
        new_path.rename(path)
        self._mark_stored()
        return folder

    def _mark_stored(self) -> None:
        self._stored_seq = _last_number(self.connection, "readings")
        self._stored_rows = {
            queue: self.connection.execute(f"SELECT rowid FROM {queue}").fetchall()
            for queue in _QUEUES
        }

    def _copy_live_state(self, salvage: "Salvage") -> None:
        for table in self._tables():
            salvage.copy(table, self.connection, newest=_ROWS_IN_MEMORY.get(table))
        salvage.copy("outbox", self.connection, f"priority <= {Priority.CAP:d}")
        if "alarms" in salvage.damaged_tables:  # or the broker would hold them as raised for ever
            self.connection.execute(_RESTORE_RAISED_ALARMS)
        for table in _ROWS_IN_MEMORY:
            last = salvage.last_number(table)
            if last is None:  # stay clear of unseen rows, and of messages in flight
                last = 0 if table in ("readings", "waves") else time.time_ns() // 1000
            _continue_numbers_after(self.connection, table, last)

    def _merge_into(self, disk: sqlite3.Connection) -> None:
        self._renumber_after(_last_number(disk, "readings"))
        disk.execute("BEGIN IMMEDIATE")
        for queue, rowids in self._stored_rows.items():
            disk.executemany(f"DELETE FROM {queue} WHERE rowid = ?", rowids)
        for table in self._tables():
            if table not in _ROWS_IN_MEMORY and table not in self._unread_tables:
                disk.execute(f"DELETE FROM {table}")
            rows = self.connection.execute(f"SELECT * FROM {table}")
            marks = ", ".join("?" * len(rows.description))
            disk.executemany(f"INSERT OR REPLACE INTO {table} VALUES ({marks})", rows)
        for table in _ROWS_IN_MEMORY:
            _continue_numbers_after(disk, table, _last_number(self.connection, table))
        disk.execute("COMMIT")

    def _renumber_after(self, disk_seq: int) -> None:
        """The file may hold readings that could not be read before. Ours go after them."""
        if (shift := disk_seq - self._stored_seq) <= 0:
            return
        last = _last_number(self.connection, "readings")
        for table in ("readings", "waves", "uncombined"):
            # By way of negative numbers, so that no two rows collide.
            self.connection.execute(
                f"UPDATE {table} SET seq = -seq - ? WHERE seq > ?", (shift, self._stored_seq)
            )
            self.connection.execute(f"UPDATE {table} SET seq = -seq WHERE seq < 0")
        self.connection.execute(
            "UPDATE readings SET payload = json_set(payload, '$.seq', seq) WHERE seq > ?",
            [disk_seq],
        )
        _continue_numbers_after(self.connection, "readings", last + shift)
        self._stored_seq = disk_seq

    def _tables(self) -> list[str]:
        sql = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite_%'"
        return [name for (name,) in self.connection.execute(sql)]


def finish_replacement(path: Path) -> None:
    """Complete a replacement of the file that a power cut interrupted between its two moves."""
    if not path.exists() and _replacement_path(path).exists():
        _replacement_path(path).rename(path)


def list_damaged(data_dir: Path) -> list[str]:
    """List the folders of damaged databases, oldest first, by their path in the data folder."""
    try:
        folders = (data_dir / _DAMAGED_FOLDER).iterdir()
        return sorted(f"{_DAMAGED_FOLDER}/{folder.name}" for folder in folders)
    except OSError:
        return []


def _replacement_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.new")


def _database_files(path: Path) -> list[Path]:
    """The file itself comes last, so that a new one is never paired with the old one's log."""
    return [path.with_name(path.name + end) for end in ("-wal", "-shm", "-journal", "")]


def _last_number(connection: sqlite3.Connection, table: str) -> int:
    sql = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = ?"
    return int(connection.execute(sql, [table]).fetchone()[0])


def _continue_numbers_after(connection: sqlite3.Connection, table: str, number: int) -> None:
    number = max(number, _last_number(connection, table))
    connection.execute("DELETE FROM sqlite_sequence WHERE name = ?", [table])
    connection.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", [table, number])


class Salvage:
    """Reads what it can from a damaged file or a failing disk.

    No read raises: unreadable rows are left out, and their table is noted in `damaged_tables`.
    """

    def __init__(self, path: Path) -> None:
        self._connection = _open_read_only(path)
        self.damaged_tables: set[str] = set()
        self._scan_failed = False

    def close(self) -> None:
        self._connection.close()

    def last_number(self, table: str) -> int | None:
        """Return the highest number that the table ever gave a row, or None if it is unknown."""
        given = self._query(
            f"SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = '{table}'"
        )
        kept = self._query(f"SELECT max(rowid) FROM {table}")
        numbers = [row[0] for row in (given or []) + (kept or []) if isinstance(row[0], int)]
        return max(numbers, default=None)

    def copy(
        self, table: str, into: sqlite3.Connection, where: str = "1", newest: int | None = None
    ) -> None:
        """Copy a table's readable rows, leaving out those that break the constraints of `into`."""
        columns = [row[1] for row in into.execute(f"PRAGMA table_info({table})")]
        rows = self._rows(table, ", ".join(columns), where, _has_rowid(into, table))
        marks = ", ".join("?" * len(columns))
        for row in islice(rows, newest):
            with suppress(sqlite3.IntegrityError):
                into.execute(f"INSERT INTO {table} VALUES ({marks})", row)

    def _rows(self, table: str, columns: str, where: str, has_rowid: bool) -> Iterator[Row]:
        if not has_rowid:
            yield from self._scan(table, f"SELECT {columns} FROM {table} WHERE {where}")
            return
        select = f"SELECT rowid, {columns} FROM {table} NOT INDEXED WHERE ({where}) AND rowid"
        top = self.last_number(table)
        if top is None or self._query(f"SELECT max(rowid) FROM {table}") is None:
            self.damaged_tables.add(table)
            top = top or _MAX_ROWID
        while top > 0:
            below = top
            for row in self._scan(table, f"{select} <= {top} ORDER BY rowid DESC"):
                below = min(below, row[0] - 1)
                yield row[1:]
            if not self._scan_failed:
                return
            top, found = self._next_readable(select, below)
            yield from (row[1:] for row in found)

    def _scan(self, table: str, sql: str) -> Iterator[Row]:
        self._scan_failed = False
        try:
            yield from self._connection.execute(sql)
        except _READ_ERRORS:
            self._scan_failed = True
            self.damaged_tables.add(table)

    def _next_readable(self, select: str, rowid: int) -> tuple[int, list[Row]]:
        """Step down over a damaged page. Return where to scan on from, and the row found there."""
        failures = 0
        while rowid > 0:
            if (found := self._query(f"{select} = {rowid}")) is not None:
                return rowid - 1, found
            failures += 1
            rowid -= int(1.01 ** max(0, failures - _SINGLE_STEPS))
        return 0, []

    def _query(self, sql: str) -> list[Row] | None:
        try:
            return self._connection.execute(sql).fetchall()
        except _READ_ERRORS:
            return None


def _open_read_only(path: Path) -> sqlite3.Connection:
    for options, locking in _WAYS_TO_OPEN:
        connection = None
        try:
            uri = f"{path.absolute().as_uri()}?mode=ro{options}"
            connection = sqlite3.connect(uri, uri=True, timeout=0.2)
            connection.text_factory = decode_leniently
            connection.execute(f"PRAGMA locking_mode = {locking}")
            connection.execute("PRAGMA writable_schema = ON")  # lets a truncated file be read
            connection.execute("SELECT count(*) FROM sqlite_master").fetchall()
        except _READ_ERRORS:
            if connection:
                connection.close()
        else:
            return connection
    return sqlite3.connect(":memory:")  # in which every table is unreadable


def _has_rowid(connection: sqlite3.Connection, table: str) -> bool:
    (sql,) = connection.execute("SELECT sql FROM sqlite_master WHERE name = ?", [table]).fetchone()
    return "WITHOUT ROWID" not in sql.upper()
