"""The tables of a station's database. `PRAGMA user_version` counts the migrations applied.

The install script reads `MIGRATIONS` from this module, so its name must not change.
"""

import sqlite3
from enum import IntEnum


class Priority(IntEnum):
    """The order in which the outbox is sent, lowest first. Stored, so the numbers never change."""

    ALARM = 10
    CAP = 20  # each refers to the one before, so they never overtake one another
    READING = 50
    RESENT = 60
    SNAPSHOT = 70


MIGRATIONS = (
    """
    -- AUTOINCREMENT never gives a number twice, even after old rows are deleted.
    CREATE TABLE readings (
        seq INTEGER PRIMARY KEY AUTOINCREMENT,
        gauge TEXT NOT NULL,
        time TEXT NOT NULL,
        series TEXT NOT NULL,
        payload TEXT NOT NULL
    );
    CREATE INDEX readings_by_time ON readings (gauge, time);
    -- Apart from the readings, so that the quota never takes a gauge's last good one.
    CREATE TABLE latest (gauge TEXT PRIMARY KEY, last TEXT NOT NULL, last_good TEXT);
    CREATE TABLE facts (key TEXT PRIMARY KEY, value NOT NULL);
    INSERT INTO facts VALUES ('series', lower(hex(randomblob(8))));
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
    CREATE INDEX outbox_by_topic ON outbox (topic, id);
    -- The last retained message of each topic, sent or not.
    CREATE TABLE retained (topic TEXT PRIMARY KEY, payload BLOB NOT NULL);
    -- Names are bytes, because a file name need not be valid Unicode.
    CREATE TABLE taken_files (
        camera TEXT NOT NULL,
        name BLOB NOT NULL,
        stamp TEXT NOT NULL,
        digest TEXT NOT NULL,
        days_absent INTEGER NOT NULL DEFAULT 0,
        PRIMARY KEY (camera, name)
    );
    """,
    """
    -- What waits for the station's own targets. `reminds_of` is the alarm of a reminder.
    CREATE TABLE notices (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        channel TEXT NOT NULL,
        entry TEXT NOT NULL,
        queued_s REAL NOT NULL,
        reminds_of TEXT
    );
    CREATE INDEX notices_in_order ON notices (channel, number);
    -- `seq` is that of the reading that ended the record.
    CREATE TABLE waves (
        seq INTEGER PRIMARY KEY,
        rig TEXT NOT NULL,
        time TEXT NOT NULL,
        series TEXT NOT NULL,
        payload TEXT NOT NULL
    );
    CREATE INDEX waves_by_time ON waves (rig, time);
    INSERT OR IGNORE INTO waves
    SELECT seq, gauge, time, series, value FROM facts JOIN readings
    ON seq = CASE WHEN json_valid(value) THEN json_extract(value, '$.seq') END
    WHERE key LIKE 'waves.%';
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
