"""The tables. `PRAGMA user_version` counts the migrations that a database has had."""

import sqlite3

MIGRATIONS = (
    """
    -- AUTOINCREMENT never gives a number twice, even after old rows are deleted.
    CREATE TABLE readings (
        seq INTEGER PRIMARY KEY AUTOINCREMENT,
        gauge TEXT NOT NULL,
        time TEXT NOT NULL,
        payload TEXT NOT NULL
    );
    CREATE INDEX readings_by_time ON readings (gauge, time);
    CREATE TABLE uncombined (
        combined TEXT NOT NULL,
        seq INTEGER NOT NULL,
        since_s REAL NOT NULL,
        PRIMARY KEY (combined, seq)
    ) WITHOUT ROWID;
    CREATE TABLE alarms (id TEXT PRIMARY KEY, state TEXT NOT NULL);
    CREATE TABLE alarm_events (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        alarm TEXT NOT NULL,
        payload TEXT NOT NULL
    );
    CREATE TABLE outbox (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        priority INTEGER NOT NULL,
        topic TEXT NOT NULL,
        payload BLOB NOT NULL,
        retain INTEGER NOT NULL
    );
    CREATE INDEX outbox_in_order ON outbox (priority, id);
    -- Names are bytes, because a file name need not be valid Unicode.
    CREATE TABLE taken_files (
        camera TEXT NOT NULL,
        name BLOB NOT NULL,
        stamp TEXT NOT NULL,
        digest TEXT NOT NULL,
        PRIMARY KEY (camera, name)
    ) WITHOUT ROWID;
    """,
)


def migrate(connection: sqlite3.Connection) -> None:
    """Bring a database up to date, one whole migration at a time."""
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > len(MIGRATIONS):
        raise sqlite3.NotSupportedError(
            f"its format is version {version} and this floodeye reads up to {len(MIGRATIONS)}"
        )
    for number, script in enumerate(MIGRATIONS[version:], start=version + 1):
        connection.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")
