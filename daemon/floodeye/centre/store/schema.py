"""The tables, and their version. Times are whole seconds since 1970, UTC."""

from floodeye.centre.store.database import Database, Session, StoreError

# Each step takes the database to the next version, in one transaction.
_STEPS = (
    """
    CREATE TABLE centre_version (version INTEGER NOT NULL);
    INSERT INTO centre_version VALUES (0);
    CREATE TABLE present (
        station TEXT, part TEXT, body TEXT NOT NULL, PRIMARY KEY (station, part));
    CREATE TABLE readings (
        station TEXT, gauge TEXT, time BIGINT, seq BIGINT, series TEXT,
        level_m DOUBLE PRECISION, sigma_m DOUBLE PRECISION,
        range TEXT NOT NULL, quality TEXT NOT NULL, reasons TEXT NOT NULL,
        source TEXT NOT NULL, frames BIGINT NOT NULL,
        simulated SMALLINT NOT NULL, time_suspect SMALLINT NOT NULL,
        PRIMARY KEY (station, gauge, time, seq, series)) {clustered};
    CREATE TABLE extremes (
        station TEXT, gauge TEXT, width_s INTEGER, start BIGINT, kind TEXT,
        score DOUBLE PRECISION NOT NULL, time BIGINT NOT NULL,
        PRIMARY KEY (station, gauge, width_s, start, kind)) {clustered};
    CREATE TABLE history (
        number {serial}, station TEXT NOT NULL, id TEXT NOT NULL, body TEXT NOT NULL,
        UNIQUE (station, id));
    CREATE INDEX history_of_station ON history (station, number);
    CREATE TABLE notices (
        channel TEXT, number BIGINT, station TEXT NOT NULL, PRIMARY KEY (channel, number));
    CREATE TABLE backoffs (
        channel TEXT PRIMARY KEY, failures INTEGER NOT NULL, due DOUBLE PRECISION NOT NULL,
        fault TEXT);
    CREATE TABLE snapshots (
        station TEXT, camera TEXT, jpeg {bytes} NOT NULL, PRIMARY KEY (station, camera))
    """,
)
VERSION = len(_STEPS)


def prepare(database: Database) -> None:
    with database.transaction() as session:
        version = _version(database, session)
        for step in _STEPS[version:]:
            for statement in step.format(**database.engine.words).split(";"):
                session.run(statement)
        session.run("UPDATE centre_version SET version = ?", VERSION)


def _version(database: Database, session: Session) -> int:
    name = f"database {database.engine.name}"
    tables = {table for (table,) in session.rows(database.engine.words["tables"])}
    if "centre_version" not in tables:
        if "readings" in tables:
            raise StoreError(f"{name} is not a centre's; it may be a station's. Name a new one")
        return 0
    version = int(session.rows("SELECT version FROM centre_version")[0][0])
    if version > VERSION:
        raise StoreError(f"{name} has format {version}, newer than {VERSION}. Upgrade floodeye")
    return version
