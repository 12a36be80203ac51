import sqlite3
from contextlib import closing

import pytest

from floodeye.store.database import FILE_NAME, Database, StoreError
from floodeye.store.readings import ReadingLog
from tests.records import reading


def test_seq_goes_on_after_a_restart_even_with_old_readings_deleted(tmp_path):
    for expected in (1, 2):
        with closing(Database(tmp_path)) as database, database.transaction():
            assert ReadingLog(database).append(reading(1.0)).seq == expected
            database.execute("DELETE FROM readings")


def test_a_database_from_a_newer_release_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as newer:
        newer.execute("PRAGMA user_version = 999")
    with pytest.raises(StoreError, match=r"version 999.*Upgrade floodeye"):
        Database(tmp_path)


def test_a_damaged_database_is_named_and_left_alone(tmp_path):
    (tmp_path / FILE_NAME).write_text("rubbish" * 100)
    with pytest.raises(StoreError, match=r"floodeye\.db.*move it aside"):
        Database(tmp_path)
    assert (tmp_path / FILE_NAME).read_text() == "rubbish" * 100


def test_a_data_folder_that_cannot_be_made_names_its_key(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StoreError, match="data_dir"):
        Database(tmp_path / "file")
