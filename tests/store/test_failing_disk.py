"""A full or read-only disk, made for real."""

import resource
import shutil
import sqlite3
import subprocess
from contextlib import closing, contextmanager

import pytest

from floodeye.store.database import Database, Facts
from floodeye.store.file import ReadOnlyDatabase
from floodeye.store.pending import TakenFiles
from floodeye.store.schema import Priority
from tests.recorders import deliver, queued, recorder
from tests.records import level_alarm, reading


@contextmanager
def no_file_may_grow():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture
def small_disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", folder]
    if (
        not shutil.which("mount")
        or subprocess.run(command, capture_output=True, check=False).returncode
    ):
        pytest.skip("this user may not mount a tmpfs")
    yield folder
    subprocess.run(["umount", folder], check=True)


def seqs_on_disk(folder):
    return [
        seq for (seq,) in ReadOnlyDatabase(folder).execute("SELECT seq FROM readings ORDER BY seq")
    ]


def test_alarms_go_out_from_a_full_disk_and_nothing_is_lost_when_it_recovers(database):
    station, taken = recorder(database, level_alarm()), TakenFiles(database, "cam")
    station.record([reading(1.0)] * 600)
    with no_file_may_grow():
        station.record([reading(2.5, 1)], mark_taken=lambda: taken.add(b"a.jpg", "stamp", "digest"))
        station.folder.tidy()
        health, alarms = station.folder.health(), queued(database, "alarm")
        deliver(database, Priority.ALARM)
        station.record([reading(2.6, 2)])
    assert (health["mode"], [one["state"] for one in alarms]) == ("memory", ["raised"])

    station.folder.tidy()
    assert (station.folder.health()["mode"], station.alarms.water_is_dangerous()) == ("disk", True)
    assert queued(database, "alarm") == []
    assert [one["seq"] for one in queued(database, "level")] == list(range(1, 603))
    assert seqs_on_disk(database.path.parent) == list(range(1, 603))
    assert taken.find(b"a.jpg") == ("stamp", "digest")


def test_a_message_delivered_as_the_disk_fills_is_not_sent_again(database):
    station = recorder(database, level_alarm())
    station.record([reading(2.5)])
    with no_file_may_grow():
        deliver(database, Priority.ALARM)
    assert database.fault
    station.folder.tidy()
    assert (database.fault, queued(database, "alarm")) == (None, [])


@pytest.mark.parametrize("was_killed", [False, True])
def test_a_start_on_a_full_disk_knows_its_alarms_and_its_seq(tmp_path, was_killed):
    with closing(Database(tmp_path / "stopped")) as database:
        recorder(database, level_alarm()).record([reading(2.5)])
        shutil.copytree(
            tmp_path / "stopped", tmp_path / "killed", ignore=lambda *_: ["floodeye.db-shm"]
        )
    folder = tmp_path / ("killed" if was_killed else "stopped")
    with no_file_may_grow(), closing(Database(folder)) as database:
        recorder(database, level_alarm()).record([reading(1.0, 1)])
        alarms = [(one["state"], one["seq"]) for one in queued(database, "alarm")]
    assert alarms == [("raised", 1), ("cleared", 2)]
    assert seqs_on_disk(folder) == [1]


def test_a_seq_given_twice_around_a_power_cut_is_in_two_series(tmp_path):
    database = Database(tmp_path)
    with no_file_may_grow(), closing(database):
        recorder(database).record([reading(1.0)])
        (lost,) = queued(database, "level")
    with closing(Database(tmp_path)) as database:
        station = recorder(database)
        station.record([reading(1.1)])
        (kept,) = queued(database, "level")
        assert kept["series"] == station.folder.health()["series"] != lost["series"]
    assert kept["seq"] == lost["seq"]


def test_a_file_that_could_not_even_be_read_loses_nothing_when_it_is_back(tmp_path):
    with closing(Database(tmp_path)) as database:
        recorder(database, level_alarm()).record([reading(2.5), reading(2.6)])
    database.path.rename(tmp_path / "away")
    database.path.mkdir()
    with closing(Database(tmp_path)) as database:
        station = recorder(database, level_alarm())
        station.record([reading(None, 1)])
        database.path.rmdir()
        (tmp_path / "away").rename(database.path)
        station.folder.tidy()
        assert station.alarms.water_is_dangerous()
        assert [one["level_m"] for one in queued(database, "level")] == [2.5, 2.6, None]
    assert seqs_on_disk(tmp_path) == [1, 2, 3]


def test_a_file_at_its_page_limit_loses_nothing(database):
    database.execute("PRAGMA max_page_count = 1")
    station = recorder(database)
    station.record([reading(1.0)] * 200)
    assert "full" in station.folder.health()["fault"]
    database.close()
    assert len(seqs_on_disk(database.path.parent)) == 200


def test_another_program_that_holds_the_file_cannot_stop_an_alarm(database):
    database.execute("PRAGMA busy_timeout = 10")
    with closing(sqlite3.connect(database.path)) as other:
        other.execute("BEGIN IMMEDIATE")
        recorder(database, level_alarm()).record([reading(2.5)])
        assert len(queued(database, "alarm")) == 1


@pytest.mark.slow
def test_memory_is_bounded_and_keeps_the_alarm(database, monkeypatch):
    monkeypatch.setattr("floodeye.store.quota.MEMORY_BYTES", 500_000)
    station = recorder(database, level_alarm())
    with no_file_may_grow():
        station.record([reading(2.5)] * 2000)
        station.folder.tidy()
    health = station.folder.health()
    assert health["used_mb"] <= 0.5
    assert health["dropped"]["unsent_readings"] + len(queued(database, "level")) == 2000
    assert len(queued(database, "alarm")) == 1


@pytest.mark.parametrize("fault", ["full", "read-only"])
def test_a_station_starts_and_recovers_on_a_real_file_system(small_disk, fault):
    with closing(Database(small_disk)) as database:
        recorder(database).record([reading(1.0)])
    if fault == "full":
        with pytest.raises(OSError, match="No space"):
            (small_disk / "ballast").write_bytes(bytes(3_000_000))
    else:
        subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    with closing(Database(small_disk)) as database:
        station = recorder(database, level_alarm())
        station.record([reading(2.5, 1)])
        station.folder.tidy()
        assert (station.folder.health()["mode"], queued(database, "alarm")[0]["seq"]) == (
            "memory",
            2,
        )
        subprocess.run(["mount", "-o", "remount,rw,size=8m", small_disk], check=True)
        station.folder.tidy()
        assert seqs_on_disk(small_disk) == [1, 2]


def test_a_transaction_that_the_disk_interrupts_is_done_once_and_whole(database):
    facts, attempts = Facts(database), []

    def work():
        attempts.append(database.fault)
        facts.add("count", 1)
        facts.set("ballast", bytes(100_000))

    with no_file_may_grow():
        database.atomically(work)
    database.recover()
    assert [fault is None for fault in attempts] == [True, False]
    assert Facts(ReadOnlyDatabase(database.path.parent)).get("count") == 1
