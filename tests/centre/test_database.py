"""Opening and migrating the database, on SQLite and on a real PostgreSQL."""

import sqlite3
from contextlib import closing

import pytest
from alembic import command
from sqlalchemy import MetaData, inspect, select, text
from sqlalchemy.schema import CreateIndex, CreateTable

from floodeye.centre import tables
from floodeye.centre.database import REVISION_TABLE, CentreDatabaseError, make_database, migrate
from floodeye.centre.intake import CentreIntake
from floodeye.centre.store import open_store
from floodeye.errors import FloodeyeError
from floodeye.readings import FLOW_FIELDS
from tests.centre.made_up import START, event, level
from tests.postgres import PASSWORD


def run(database, *statements):
    with database.transaction() as connection:
        for sql in statements:
            connection.execute(text(sql))


def read_schema(database):
    """Return the DDL of the tables and indexes that the database really has."""
    found = MetaData()
    with database.transaction() as connection:
        found.reflect(connection, only=lambda name, _: name != REVISION_TABLE)
        parts = [CreateTable(table) for table in found.tables.values()]
        parts += [CreateIndex(index) for table in found.tables.values() for index in table.indexes]
        ddl = {str(part.compile(connection)) for part in parts}
        if connection.dialect.name == "sqlite":
            ddl |= set(connection.execute(text("SELECT name, wr FROM pragma_table_list WHERE wr")))
    return ddl


def test_the_migrations_give_exactly_the_tables_of_the_code(url):
    with closing(make_database(url)) as database:
        with database.transaction() as connection:
            tables.metadata.create_all(connection)
        expected = read_schema(database)
        with database.transaction() as connection:
            tables.metadata.drop_all(connection)
        migrate(database)
        assert read_schema(database) == expected
        assert len(expected) > len(tables.metadata.tables)


def test_a_database_from_before_alembic_is_adopted_and_upgraded(url):
    with open_store(url) as store:
        CentreIntake(store).take([level(1), event("raised", 1)], START)
        first = {"centre_version", "present", "readings", "extremes", "history", "notices"}
        later = tables.metadata.tables.keys() - first - {"backoffs", "snapshots"}
        for name in (REVISION_TABLE, *later):
            run(store.database, f"DROP TABLE {name}")
        run(store.database, *(f"ALTER TABLE readings DROP COLUMN {name}" for name in FLOW_FIELDS))
        run(store.database, "UPDATE centre_version SET version = 1")
    for _ in range(2):
        with open_store(url) as store:
            assert store.station("marsh").raised
            (kept,) = store.readings("marsh", "creek", START, START)
            assert (kept.level_m, kept.discharge_m3_s, kept.flow_reasons) == (0.5, None, ())
            assert store.database.rows(text(f"SELECT * FROM {REVISION_TABLE}")) == [("2",)]
            assert store.database.rows(select(tables.centre_version)) == [(2,)]


@pytest.mark.parametrize(
    "change", ["centre_version SET version = 99", f"{REVISION_TABLE} SET version_num = '99'"]
)
def test_a_newer_database_is_refused(url, change):
    with open_store(url) as store:
        run(store.database, f"UPDATE {change}")
    with pytest.raises(CentreDatabaseError, match=r"format 99, newer than \d\. Upgrade floodeye"):
        open_store(url)


def test_a_migration_that_fails_leaves_nothing_behind(url, monkeypatch):
    upgrade = command.upgrade
    monkeypatch.setattr(command, "upgrade", lambda *arguments: (upgrade(*arguments), 1 / 0))
    with closing(make_database(url)) as database:
        with pytest.raises(ZeroDivisionError):
            migrate(database)
        with database.transaction() as connection:
            assert inspect(connection).get_table_names() == []


def test_a_stations_database_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "station.db")) as station:
        station.execute("CREATE TABLE readings (body TEXT)")
    with pytest.raises(CentreDatabaseError, match="may be a station's"):
        open_store(tmp_path / "station.db")


def test_a_sqlite_commit_outlasts_a_power_cut(tmp_path):
    with open_store(tmp_path / "centre.db") as store:
        assert store.database.rows(text("PRAGMA journal_mode")) == [("wal",)]
        assert store.database.rows(text("PRAGMA synchronous")) == [(2,)]  # FULL


def test_an_error_shows_no_statement_and_no_value(url):
    with open_store(url) as store, pytest.raises(CentreDatabaseError, match="absent") as raised:
        store.database.rows(text("SELECT * FROM absent WHERE name = :name"), name="s3cret")
    assert "SELECT" not in str(raised.value)
    assert "s3cret" not in str(raised.value)


@pytest.mark.parametrize("password", ["s3cret", "a@s3cret", "s3cret/a", "s3cret%zz"])
def test_a_password_is_in_no_error(postgres, password):
    with pytest.raises(FloodeyeError) as raised:
        open_store(postgres.new_url().replace(PASSWORD, password))
    assert "s3cret" not in str(raised.value)


def test_a_database_in_the_encoding_sql_ascii_works(postgres):
    url = postgres.new_url().partition("?")[0]
    with closing(make_database(url)) as server, server.autocommit.connect() as connection:
        connection.execute(text("CREATE DATABASE plain ENCODING SQL_ASCII TEMPLATE template0"))
    url = url.removesuffix("postgres") + "plain"
    with open_store(url) as store:
        CentreIntake(store).take([event("raised", 1, message="Rhône")], START)
    with open_store(url) as store:
        assert store.history("marsh")[0].message == "Rhône"
