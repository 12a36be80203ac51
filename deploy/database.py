"""Carry a station's database across an upgrade and back. install.sh runs this.

    RELEASE/bin/python database.py keep|fits|restore DATA_DIR

"This release" is the floodeye that the interpreter imports. `keep` and `restore` need the
station to be stopped.
"""

import shutil
import sqlite3
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

from floodeye.store.schema import MIGRATIONS

FORMAT = len(MIGRATIONS)
# Going back in these would repeat a `seq`, lose an unsent alarm or publish a stale one.
CARRIED = ("alarms", "notices", "outbox", "retained", "taken_files", "sqlite_sequence")


def format_of(database: Path) -> int:
    """0 for one that is absent or damaged: the station itself deals with both."""
    with suppress(sqlite3.Error), closing(_open(database)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]
    return 0


def keep(database: Path) -> None:
    """Copy a database that this release is about to migrate."""
    if 0 < (found := format_of(database)) < FORMAT:
        _copy(database, _kept(database, found))


def fits(database: Path) -> None:
    if format_of(database) > FORMAT:
        sys.exit(3)


def restore(database: Path) -> None:
    """Replace a database too new for this release with the copy from before its migration."""
    if format_of(database) <= FORMAT:
        return
    kept = _kept(database, FORMAT)
    if not kept.exists():
        sys.exit(f"There is no {kept}. Move {database} aside to start afresh.")
    newer = database.with_name(f"newer-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}.sqlite")
    _copy(database, newer)
    _catch_up(kept, newer)
    with closing(_open(kept)) as source, closing(_open(database)) as target:
        source.backup(target)  # one transaction, so a power cut leaves one database or the other
    kept.unlink()
    print(f"Restored the database from before the upgrade. Later records are in {newer}.")


def _catch_up(kept: Path, newer: Path) -> None:
    with closing(_open(kept)) as connection, connection:
        connection.execute("ATTACH ? AS newer", (str(newer),))
        for table in CARRIED:
            columns = _columns(connection, "main", table)
            if not columns <= _columns(connection, "newer", table):
                print(f"The table {table} has changed too much; it is as before the upgrade.")
            elif names := ", ".join(f'"{name}"' for name in columns):
                connection.execute(f"DELETE FROM main.{table}")
                connection.execute(
                    f"INSERT INTO main.{table} ({names}) SELECT {names} FROM newer.{table}"
                )


def _columns(connection: sqlite3.Connection, schema: str, table: str) -> set[str]:
    return {row[1] for row in connection.execute(f"PRAGMA {schema}.table_info({table})")}


def _copy(database: Path, copy: Path) -> None:
    if shutil.disk_usage(database.parent).free < 2 * database.stat().st_size:
        sys.exit(f"There is no room for a copy of {database}. Free twice its size.")
    with closing(_open(database)) as source, closing(sqlite3.connect(copy)) as target:
        source.backup(target)


def _kept(database: Path, number: int) -> Path:
    return database.with_name(f"format-{number}.sqlite")


def _open(database: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{database.absolute().as_uri()}?mode=rw", uri=True)


if __name__ == "__main__":
    action, data_dir = sys.argv[1:]
    try:
        {"keep": keep, "fits": fits, "restore": restore}[action](Path(data_dir) / "floodeye.db")
    except (OSError, sqlite3.Error) as error:
        sys.exit(f"Cannot {action} the database in {data_dir}: {error}")
