"""Connections and transactions, the same for both engines."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from floodeye.errors import FloodeyeError

Row = tuple[Any, ...]
_MOST_CONNECTIONS = 12


class StoreError(FloodeyeError):
    """The database is away, full or not the centre's. The text holds no password."""


class UnstorableError(StoreError):
    """The database works, but will never take these values."""


@dataclass(frozen=True, kw_only=True)
class Engine:
    """What differs between SQLite and PostgreSQL."""

    name: str  # fit to log
    connect: Callable[[], Any]
    describe: Callable[[Exception], str]
    error: type[Exception]
    value_errors: tuple[type[Exception], ...]
    begin: str
    mark: str
    words: dict[str, str]  # for the schema


class Session:
    """SQL is written with `?` for values."""

    def __init__(self, connection: Any, mark: str) -> None:
        self._cursor, self._mark = connection.cursor(), mark

    def run(self, sql: str, *values: object) -> int:
        """The number of rows changed."""
        self._cursor.execute(sql.replace("?", self._mark), values)
        return int(self._cursor.rowcount)

    def run_many(self, sql: str, rows: Sequence[Row]) -> int:
        if not rows:
            return 0
        self._cursor.executemany(sql.replace("?", self._mark), rows)
        return int(self._cursor.rowcount)

    def rows(self, sql: str, *values: object) -> list[Row]:
        self.run(sql, *values)
        return list(self._cursor.fetchall())


class Database:
    """A small pool. A connection that met any fault is closed, which also rolls it back."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._idle: list[Any] = []
        self._readers = threading.Semaphore(_MOST_CONNECTIONS)
        self._writer = threading.Lock()

    def rows(self, sql: str, *values: object) -> list[Row]:
        with self._readers, self._session() as session:
            return session.rows(sql, *values)

    @contextmanager
    def transaction(self) -> Iterator[Session]:
        with self._writer, self._session() as session:
            session.run(self.engine.begin)
            yield session
            session.run("COMMIT")

    def close(self) -> None:
        while connection := self._take():
            connection.close()

    def _take(self) -> Any:
        with suppress(IndexError):
            return self._idle.pop()
        return None

    @contextmanager
    def _session(self) -> Iterator[Session]:
        connection = None
        try:
            connection = self._take() or self.engine.connect()
            yield Session(connection, self.engine.mark)
            self._idle.append(connection)
            connection = None
        except self.engine.error as error:
            self.close()  # if the server restarted, the idle ones are dead too
            kind = UnstorableError if isinstance(error, self.engine.value_errors) else StoreError
            raise kind(f"database {self.engine.name}: {self.engine.describe(error)}") from None
        finally:
            if connection:
                connection.close()
