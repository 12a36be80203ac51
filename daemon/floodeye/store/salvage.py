"""Read all that can be read from a file that may be damaged, or on a disk that may be failing."""

import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

Row = tuple[Any, ...]

# The usual way makes a shared-memory file, for which there may be no room. The second way does
# without it, and the last also without the log, which a read-only disk cannot be given.
_WAYS = (("", "NORMAL"), ("&vfs=unix-none", "EXCLUSIVE"), ("&immutable=1", "NORMAL"))
_UNREADABLE = (sqlite3.Error, UnicodeDecodeError)  # SQLite's message may quote garbled bytes
_MOST_ROWS = 1_000_000  # where to start in a table whose end cannot be read
_SINGLE_STEPS = 2000  # over damage; then longer strides, in case most of the file is gone


class Remains:
    """No method raises: what cannot be read is left out, and its table noted in `damaged`."""

    def __init__(self, path: Path) -> None:
        self._connection = _open(path)
        self.damaged: set[str] = set()
        self._was_cut_short = False

    def close(self) -> None:
        self._connection.close()

    def last_number(self, table: str) -> int | None:
        """The highest number that the table ever gave to a row. None if nothing tells."""
        given = self._ask(f"SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name='{table}'")
        kept = self._ask(f"SELECT max(rowid) FROM {table}")
        numbers = [row[0] for row in (given or []) + (kept or []) if isinstance(row[0], int)]
        return max(numbers, default=None)

    def copy(
        self, table: str, into: sqlite3.Connection, where: str = "1", newest: int | None = None
    ) -> None:
        """Only writing to `into` can fail. Rows that break its constraints are left out."""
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
        if top is None or self._ask(f"SELECT max(rowid) FROM {table}") is None:
            self.damaged.add(table)
            top = top or _MOST_ROWS
        while top > 0:
            below = top
            for row in self._scan(table, f"{select} <= {top} ORDER BY rowid DESC"):
                below = min(below, row[0] - 1)
                yield row[1:]
            if not self._was_cut_short:
                return
            top, found = self._next_readable(select, below)
            yield from (row[1:] for row in found)

    def _scan(self, table: str, sql: str) -> Iterator[Row]:
        self._was_cut_short = False
        try:
            yield from self._connection.execute(sql)
        except _UNREADABLE:
            self._was_cut_short = True
            self.damaged.add(table)

    def _next_readable(self, select: str, rowid: int) -> tuple[int, list[Row]]:
        """Step down over a damaged page: where to scan on from, and the row met there."""
        failures = 0
        while rowid > 0:
            if (found := self._ask(f"{select} = {rowid}")) is not None:
                return rowid - 1, found
            failures += 1
            rowid -= int(1.01 ** max(0, failures - _SINGLE_STEPS))
        return 0, []

    def _ask(self, sql: str) -> list[Row] | None:
        try:
            return self._connection.execute(sql).fetchall()
        except _UNREADABLE:
            return None


def lenient_text(data: bytes) -> str:
    """A flipped bit in one row must not make a whole query fail."""
    return data.decode(errors="replace")


def _open(path: Path) -> sqlite3.Connection:
    for options, locking in _WAYS:
        connection = None
        try:
            uri = f"{path.absolute().as_uri()}?mode=ro{options}"
            connection = sqlite3.connect(uri, uri=True, timeout=0.2)
            connection.text_factory = lenient_text
            connection.execute(f"PRAGMA locking_mode = {locking}")
            connection.execute("PRAGMA writable_schema = ON")  # lets a truncated file be read
            connection.execute("SELECT count(*) FROM sqlite_master").fetchall()
        except _UNREADABLE:
            if connection:
                connection.close()
        else:
            return connection
    return sqlite3.connect(":memory:")  # in which every table is unreadable


def _has_rowid(connection: sqlite3.Connection, table: str) -> bool:
    (sql,) = connection.execute("SELECT sql FROM sqlite_master WHERE name = ?", [table]).fetchone()
    return "WITHOUT ROWID" not in sql.upper()
