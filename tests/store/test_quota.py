from datetime import timedelta
from types import SimpleNamespace

import pytest

from floodeye.alarms.station_faults import StationCondition
from floodeye.store.images import ImageFolder
from floodeye.store.outbox import Message, Outbox
from floodeye.store.pending import FORGET_AFTER_DAYS, TakenFiles
from floodeye.store.schema import Priority
from tests.recorders import deliver, queued, recorder
from tests.records import START, level_alarm, reading


def test_a_cycle_is_one_commit_and_an_idle_station_writes_nothing(database):
    """Constant writes wear out an SD card."""
    station, log = recorder(database, level_alarm()), database.path.with_suffix(".db-wal")

    def commits():
        data = log.read_bytes()  # the last frame of a commit gives the size of the database
        return sum(any(data[at + 4 : at + 8]) for at in range(32, len(data), 24 + 4096))

    station.folder.tidy()
    before = commits()
    station.record([reading(2.5), reading(1.0, gauge="low")])
    for idle in (station.record_overdue, station.folder.tidy, station.folder.health):
        idle()
    assert commits() == before + 1
    station.alarms.tick(StationCondition())  # it notes when it began to wait for pictures
    station.alarms.tick(StationCondition())
    assert commits() == before + 2


def test_old_pictures_go_first_and_routine_ones_before_those_of_alarms(database):
    pictures, times = ImageFolder(database.path.parent), [reading(1.0, 600 * n) for n in range(12)]
    for number, one in enumerate(times):
        pictures.save("routine" if number else "alarm", one, bytes(100_000))
    station = recorder(database, quota_mb=1)
    station.record([reading(1.0)] * 10)
    station.folder.tidy()
    assert [bool(pictures.find(one)) for one in times] == [True] + [False] * 3 + [True] * 8
    assert {kind: n for kind, n in station.folder.health()["dropped"].items() if n} == {
        "evidence": 3
    }


@pytest.mark.slow
def test_history_goes_before_snapshots_and_those_before_unsent_readings(database):
    station = recorder(database, level_alarm(), quota_mb=1)
    Outbox(database).add(
        Message("floodeye/ford/snapshot/a", b"[%b]" % (b" " * 100_000)), Priority.SNAPSHOT
    )
    order = []
    for _ in range(20):
        station.record([reading(2.5)] * 200)
        station.folder.tidy()
        order += [
            kind
            for kind, n in station.folder.health()["dropped"].items()
            if n and kind not in order
        ]
    assert order == ["readings", "unsent_snapshots", "unsent_readings"]
    lost = station.folder.health()["dropped"]["unsent_readings"]
    assert [one["seq"] for one in queued(database, "level")] == list(range(lost + 1, 4001))
    assert (len(queued(database, "alarm")), station.alarms.water_is_dangerous()) == (1, True)


def test_the_file_shrinks_to_a_lowered_quota_and_stays_there(database):
    station = recorder(database, quota_mb=1)
    for count in (8000, 500, 500, 500, 500):
        station.record([reading(1.0)] * count)
        deliver(database, Priority.READING)
        station.folder.tidy()
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        assert database.path.stat().st_size < 1_000_000 + 1_400_000  # and the spare pages
    assert station.latest()["staff"].last.seq == 10_000


def test_only_files_long_gone_from_a_readable_inbox_are_forgotten(database, tmp_path):
    cameras = [SimpleNamespace(id=name, folder=tmp_path / name) for name in ("cam", "unmounted")]
    for camera in cameras:
        camera.folder.mkdir()
        for name in (b"here.jpg", b"gone.jpg"):
            TakenFiles(database, camera.id).add(name, "stamp", "digest")
    (tmp_path / "cam/here.jpg").touch()
    for day in range(FORGET_AFTER_DAYS):
        assert TakenFiles(database, "cam").find(b"gone.jpg")
        for _ in range(2):
            recorder(database, cameras=cameras, now=START + timedelta(days=day)).folder.tidy()
    assert sorted(database.execute("SELECT camera, name FROM taken_files")) == [
        ("cam", b"here.jpg"),
        ("unmounted", b"gone.jpg"),
        ("unmounted", b"here.jpg"),
    ]
