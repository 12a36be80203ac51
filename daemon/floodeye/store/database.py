"""The station's one SQLite database, shared by its threads."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from floodeye.errors import FloodeyeError
from floodeye.store.schema import migrate

FILE_NAME = "floodeye.db"

_FIXES: dict[type[Exception], str] = {
    sqlite3.NotSupportedError: "Upgrade floodeye, or move the file aside to start afresh.",
    sqlite3.DatabaseError: "If it is damaged, move it aside to start afresh.",
}
_USUAL_FIX = "Check that [station] data_dir is a writable folder with free space."


class StoreError(FloodeyeError):
    """The database cannot be opened, read or written."""


class Database:
    """Whatever is done inside `transaction()` reaches the disk together, or not at all."""

    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / FILE_NAME
        self._lock = threading.RLock()
        with self._explained():
            data_dir.mkdir(parents=True, exist_ok=True)
            self._connection = sqlite3.connect(
                self.path, isolation_level=None, check_same_thread=False
            )
            # WAL lets other programs read meanwhile; FULL makes a commit outlast a power cut.
            self._connection.execute("PRAGMA journal_mode = WAL")
            self._connection.execute("PRAGMA synchronous = FULL")
            migrate(self._connection)

    def execute(self, sql: str, *values: object) -> list[Any]:
        with self._lock, self._explained():
            return self._connection.execute(sql, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._lock:
            self.execute("BEGIN IMMEDIATE")
            try:
                yield
                self.execute("COMMIT")
            finally:
                if self._connection.in_transaction:
                    self.execute("ROLLBACK")

    def close(self) -> None:
        with self._lock, self._explained():
            self._connection.close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            fix = _FIXES.get(type(error), _USUAL_FIX)
            raise StoreError(f"Cannot use the database {self.path}: {error}. {fix}") from error
