"""The station's one SQLite database, shared by its threads."""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeVar

from floodeye.store.failover import MemoryFallback, finish_replacement
from floodeye.store.file import (
    FILE_NAME,
    StoreError,
    connect,
    connect_and_check,
    is_damage,
    is_storage_failure,
    make_data_dir,
)

log = logging.getLogger(__name__)

Result = TypeVar("Result")

REPAIR_EVERY_S = 3600.0  # a card that damages every new file must not fill up with them


class Queries(Protocol):
    """A `Database` or a `ReadOnlyDatabase`."""

    def execute(self, sql: str, *values: object) -> list[Any]: ...


class _FailedOverError(Exception):
    """The database moved into memory during a transaction, which must therefore start again."""


class Database:
    """A database on which no statement fails because of a full, read-only or damaged file.

    It then moves into memory, and `fault` says why, until `recover` can return to the file.
    `on_change` is called after each transaction that wrote something, and after a recovery.
    Unless `has_broker`, the outbox takes no messages.
    """

    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / FILE_NAME
        self.fault: str | None = None
        self.on_change: Callable[[], None] = lambda: None
        self.has_broker = True
        self._lock = threading.RLock()
        self._in_transaction = False
        self._fallback: MemoryFallback | None = None
        self._is_damaged = False
        self._next_repair_at = 0.0
        make_data_dir(data_dir)
        with self._as_store_error():
            try:
                finish_replacement(self.path)
                self._connection = connect_and_check(self.path)
            except (sqlite3.Error, OSError) as error:
                if not (isinstance(error, OSError) or is_storage_failure(error)):
                    raise
                self._fail_over(error)

    def execute(self, sql: str, *values: object) -> list[Any]:
        """Run one statement and return its rows. Outside `atomically`, it commits at once."""
        with self._lock, self._as_store_error():
            while True:
                try:
                    return self._connection.execute(sql, values).fetchall()
                except sqlite3.Error as error:
                    if self._fallback or not is_storage_failure(error):
                        raise
                    self._connection.close()
                    self._fail_over(error)
                if self._in_transaction:
                    raise _FailedOverError

    def atomically(self, work: Callable[[], Result]) -> Result:
        """Run `work` as one transaction, and return its result.

        If the file fails part-way, `work` runs again from its start on the database in memory. So
        it must be safe to repeat: it should change nothing outside the database.
        """
        with self._lock:
            while True:
                self._in_transaction = True
                try:
                    changes_before = self._connection.total_changes
                    self.execute("BEGIN IMMEDIATE")
                    result = work()
                    self.execute("COMMIT")
                    has_changed = self._connection.total_changes != changes_before
                    break
                except _FailedOverError:
                    continue
                finally:
                    self._in_transaction = False
                    with self._as_store_error():
                        self._connection.rollback()
        if has_changed:
            self.on_change()
        return result

    def recover(self) -> None:
        """Return from memory to the file, if that can be written by now."""
        with self._lock:
            is_too_soon = self._is_damaged and time.monotonic() < self._next_repair_at
            if self._fallback is None or is_too_soon:
                return
            try:
                self._write_back(self._fallback)
                disk = connect(self.path)
            except (sqlite3.Error, OSError) as error:
                self.fault = str(error)
                if is_damage(error) and not self._is_damaged:
                    self._is_damaged = True
                    self.recover()
                return
            self._connection.close()
            self._connection, self._fallback, self.fault = disk, None, None
        log.warning("The database %s is in use again", self.path)
        self.on_change()  # a backlog on disk is within reach again

    def close(self) -> None:
        """Try once more to write back what is only in memory, and close."""
        with self._lock, self._as_store_error():
            self.recover()
            if self._fallback:
                log.error("Stopping without a disk: what was kept only in memory is lost")
            self._fallback = None
            self._connection.close()

    def _fail_over(self, error: Exception) -> None:
        log.error("Cannot use the database %s: %s. Going on in memory.", self.path, error)
        self._fallback = MemoryFallback(self.path)
        self._connection, self.fault = self._fallback.connection, str(error)
        self._is_damaged = is_damage(error)
        if self._is_damaged:
            self.recover()

    def _write_back(self, fallback: MemoryFallback) -> None:
        if not self._is_damaged:
            fallback.write_back()
            return
        folder = fallback.replace_damaged_file()
        self._is_damaged, self._next_repair_at = False, time.monotonic() + REPAIR_EVERY_S
        log.error("The damaged database was set aside in %s", folder)

    @contextmanager
    def _as_store_error(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            is_newer = isinstance(error, sqlite3.NotSupportedError)
            fix = "Upgrade floodeye, or move" if is_newer else "Move"
            raise StoreError(
                f"Cannot use the database {self.path}: {error}. "
                f"{fix} the file aside to start afresh."
            ) from error


class Facts:
    """Small named values that survive a restart: the series, counters and budgets."""

    def __init__(self, database: Queries) -> None:
        self._database = database

    def get(self, key: str, default: Any = None) -> Any:
        """Return a value, or `default` if it was never set."""
        rows = self._database.execute("SELECT value FROM facts WHERE key = ?", key)
        return rows[0][0] if rows else default

    def set(self, key: str, value: str | float | bytes) -> None:
        """Store a value."""
        self._database.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", key, value)

    def add(self, key: str, amount: int) -> None:
        """Add to a counter, which starts at 0."""
        if amount:
            self._database.execute(
                "INSERT INTO facts VALUES (?, ?) "
                "ON CONFLICT (key) DO UPDATE SET value = value + excluded.value",
                key,
                amount,
            )

    def series(self) -> str:
        """Return the random id within which a `seq` is never given twice."""
        return str(self.get("series"))
