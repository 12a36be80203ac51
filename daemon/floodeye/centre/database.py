"""Connect to the centre's SQLite or PostgreSQL database, and bring its tables up to date."""

import sqlite3
import threading
import uuid
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config as AlembicConfig
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import (
    Connection,
    Engine,
    Executable,
    QueuePool,
    Table,
    cast,
    create_engine,
    func,
    inspect,
    literal,
    select,
)
from sqlalchemy import text as sql
from sqlalchemy.dialects.postgresql import REGCLASS
from sqlalchemy.exc import DataError, DBAPIError

from floodeye.centre import tables
from floodeye.centre.config import POSTGRES_SCHEMES
from floodeye.errors import ConfigError, FloodeyeError

# Not Alembic's usual name, which another application in the same database may be using.
REVISION_TABLE = "centre_revision"
_BASELINE = "1"  # the revision of every database that was written without Alembic
_MAX_READERS = 12
_ENGINE_OPTIONS: dict[str, Any] = {
    "hide_parameters": True,
    "poolclass": QueuePool,
    "pool_size": _MAX_READERS + 1,  # so the one writer never waits for a connection
    "pool_use_lifo": True,
}
_URL_FORM = "postgresql://USER@HOST:PORT/NAME"
# Without these, a server that vanishes would hold the collector for hours.
_POSTGRES_TIMEOUTS = {"connect_timeout": 5, "tcp_user_timeout": 20_000, "keepalives_idle": 10}
_POSTGRES_ROW_BYTES = 80
_SELECT_SQLITE_BYTES = sql(
    "SELECT (page_count - freelist_count) * page_size "
    "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
)


class CentreDatabaseError(FloodeyeError):
    """The database is unreachable, full or not a centre's. The text holds no password."""


class UnstorableError(CentreDatabaseError):
    """The database works, but will never take these values."""


class CentreDatabase:
    """An engine with one writer at a time, whose errors become `CentreDatabaseError`. Thread-safe.

    `name` is safe to log, and `password` is masked in every message.
    """

    def __init__(self, engine: Engine, name: str, password: str = "") -> None:
        self.name, self._engine, self._password = name, engine, password
        self._is_sqlite = engine.dialect.name == "sqlite"
        self._readers = threading.Semaphore(_MAX_READERS)
        self._writer = threading.Lock()
        # A read needs no transaction, which would cost PostgreSQL two more round trips.
        self.autocommit = (
            engine if self._is_sqlite else engine.execution_options(isolation_level="AUTOCOMMIT")
        )

    def rows(self, query: Executable, **values: object) -> Sequence[Any]:
        """Run a query with values for its bound parameters, and return all its rows."""
        with self._readers, self.translating_errors(), self.autocommit.connect() as connection:
            return connection.execute(query, values).all()

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """Yield a connection whose work is committed at the end, or rolled back on any error."""
        with (
            self._writer,
            self.translating_errors(),
            self._engine.connect() as connection,
            connection.begin(),
        ):
            if self._is_sqlite:  # its driver is set to begin none, as it would leave out DDL
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    @contextmanager
    def translating_errors(self) -> Iterator[None]:
        """Raise the driver's errors as ours, with no SQL, values or password in the text."""
        try:
            yield
        except DBAPIError as error:
            self.close()  # whatever broke this connection may have broken the idle ones
            text = str(error.orig)
            text = text.replace(self._password, "***") if self._password else text
            first_line = text.strip().partition("\n")[0]
            kind = UnstorableError if isinstance(error, DataError) else CentreDatabaseError
            raise kind(f"database {self.name}: {first_line}") from None

    def measure_size(self, exact_above_bytes: int = 0) -> int:
        """Return the bytes in use, without the room of deleted rows, which new ones will take.

        PostgreSQL does not tell that room, so its rows are counted. That is slow, and is left out
        while its files are within `exact_above_bytes`.
        """
        if self._is_sqlite:
            return int(self.rows(_SELECT_SQLITE_BYTES)[0][0])
        every = tables.metadata.tables.values()
        files = select(*(func.pg_total_relation_size(cast(one.name, REGCLASS)) for one in every))
        files_bytes = self.rows(files)[0]
        if sum(files_bytes) <= exact_above_bytes:
            return int(sum(files_bytes))
        rows_bytes = (self.rows(_select_postgres_bytes(one))[0][0] or 0 for one in every)
        return int(sum(map(min, files_bytes, rows_bytes)))

    def close(self) -> None:
        """Close the idle connections. The next use opens new ones."""
        self._engine.dispose()


def _select_postgres_bytes(table: Table) -> Executable:
    """Estimate the room of a table's rows: each has a header, and its key again in an index."""
    sizes = (func.coalesce(func.pg_column_size(one), 0) for one in (*table.c, *table.primary_key))
    return select(func.sum(sum(sizes, literal(_POSTGRES_ROW_BYTES))))


def make_database(url_or_path: str | Path, password: str | None = None) -> CentreDatabase:
    """Return the database at a postgresql:// URL or in a SQLite file, without connecting yet."""
    text = str(url_or_path)
    if text.startswith(POSTGRES_SCHEMES):
        return _make_postgres(text, password)
    if "://" in text or text.lower().startswith(("postgresql:", "postgres:")):
        raise ConfigError(f"database: give the path of a SQLite file, or {_URL_FORM}")
    try:
        Path(text).parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CentreDatabaseError(
            f"database {text}: cannot make its folder ({error.strerror})"
        ) from None
    connect = partial(_connect_sqlite, text)
    return CentreDatabase(create_engine("sqlite://", creator=connect, **_ENGINE_OPTIONS), text)


def make_memory_database() -> CentreDatabase:
    """Return a SQLite database in memory, with empty tables, that lasts as long as the object."""
    connect = partial(_connect_sqlite, f"file:/{uuid.uuid4()}?vfs=memdb", uri=True)
    engine = create_engine("sqlite://", creator=connect, **_ENGINE_OPTIONS)
    database = CentreDatabase(engine, "in memory")
    weakref.finalize(database, connect().close)  # it would vanish with its last connection
    with database.transaction() as connection:
        tables.metadata.create_all(connection, checkfirst=False)
    return database


def migrate(database: CentreDatabase) -> None:
    """Create the tables, or upgrade them to the newest revision, in one transaction.

    It refuses, and changes nothing, if the database is a station's or a newer floodeye's.
    """
    config = AlembicConfig()
    config.set_main_option("script_location", "floodeye.centre:migrations")
    scripts = ScriptDirectory.from_config(config)
    newest = int(scripts.get_heads()[0])
    with database.transaction() as connection:
        # Other schemas on PostgreSQL's search path may hold another centre's tables.
        schema = connection.dialect.default_schema_name
        options = {"version_table": REVISION_TABLE, "version_table_schema": schema}
        context = MigrationContext.configure(connection, opts=options)
        names = inspect(connection).get_table_names(schema)
        if tables.centre_version.name in names:
            revision = context.get_current_revision()
            found = max(connection.scalar(select(tables.centre_version)) or 0, int(revision or 0))
            if found > newest:
                raise CentreDatabaseError(
                    f"database {database.name} has format {found}, newer than {newest}. "
                    "Upgrade floodeye"
                )
            if revision is None:
                context.stamp(scripts, _BASELINE)
        elif tables.readings.name in names:
            raise CentreDatabaseError(
                f"database {database.name} is not a centre's; it may be a station's. Name a new one"
            )
        config.attributes.update(options, connection=connection)
        command.upgrade(config, "head")
        connection.execute(tables.centre_version.update().values(version=newest))


def _connect_sqlite(path: str, uri: bool = False) -> sqlite3.Connection:
    connection = sqlite3.connect(
        path, timeout=5, isolation_level=None, check_same_thread=False, uri=uri
    )
    try:
        connection.execute("PRAGMA journal_mode = WAL")
        # The broker forgets what is acknowledged, so a commit must outlast a power cut.
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA journal_size_limit = 16000000")  # or the log never shrinks
    except sqlite3.Error:
        connection.close()
        raise
    return connection


def _make_postgres(url: str, password: str | None) -> CentreDatabase:
    # A database in the encoding SQL_ASCII would otherwise return all text as bytes.
    settings = {**_POSTGRES_TIMEOUTS, "client_encoding": "utf8", **_parse_postgres_url(url)}
    if password:
        settings["password"] = password
    engine = create_engine(
        "postgresql+psycopg://",
        # A plan prepared while the tables were empty would go on scanning them once full.
        connect_args=settings | {"prepare_threshold": None},
        use_native_hstore=False,
        **_ENGINE_OPTIONS,
    )
    name = f"{settings.get('dbname', '')} on {settings.get('host', 'this machine')}".strip()
    return CentreDatabase(engine, name, str(settings.get("password", "")))


def _parse_postgres_url(url: str) -> dict[str, Any]:
    """Parse a URL as libpq does, but with errors that do not quote it."""
    try:
        from psycopg import Error, conninfo
    except ImportError:
        raise ConfigError(
            "database: PostgreSQL needs an extra; "
            "in floodeye's source folder, run `pip install '.[postgres]'` or "
            "`sudo deploy/install.sh --with postgres`"
        ) from None
    fix = f"database: write it as {_URL_FORM}, with any @ / ? or % in a password percent-encoded"
    login, _, _ = url.partition("://")[2].rpartition("@")
    if any(mark in login for mark in "@/?"):  # libpq would take part of the password for a host
        raise ConfigError(fix)
    try:
        return dict(conninfo.conninfo_to_dict(url))
    except (Error, UnicodeError):
        raise ConfigError(fix) from None
