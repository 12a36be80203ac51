import base64
import json
from datetime import datetime, timedelta
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from floodeye.config.gauges import Combined
from floodeye.config.services import Mqtt
from floodeye.errors import UsageError
from floodeye.station.evidence import snapshot_jpeg
from floodeye.store.images import ImageFolder
from floodeye.store.readings import ReadingLog
from floodeye.store.schema import Priority
from tests.recorders import deliver, queued, recorder
from tests.records import START, level_alarm, reading

BROKER = Mqtt(url="mqtt://127.0.0.1")
NOISE = np.random.default_rng(1).integers(0, 256, (480, 854, 3), np.uint8)


def picture(_reading):
    return NOISE


def kept(database, seq):
    path = ImageFolder(database.path.parent).find(ReadingLog(database).get(seq))
    return path and path.parent.parent.name


def test_pictures_are_thinned_but_never_those_behind_alarms(database):
    station, drawn = recorder(database, level_alarm()), []
    for level_m, minute in [(1, 0), (1, 1), (3, 2), (3, 3), (1, 4), (1, 14)]:
        station.record([reading(level_m, minute)], lambda one: drawn.append(one) or NOISE)
    kinds = [kept(database, seq) for seq in range(1, 7)]
    assert kinds == ["routine", None, "alarm", None, "alarm", "routine"]
    assert len(drawn) == 4


def test_a_small_snapshot_follows_the_alarm_that_it_names(database):
    recorder(database, level_alarm()).record([reading(2.5)], picture)
    (alarm,), (snapshot,) = queued(database, "alarm"), queued(database, "snapshot")
    jpeg = base64.b64decode(snapshot["jpeg_base64"])
    assert (snapshot["event_id"], snapshot["camera"]) == (alarm["id"], "staff-cam")
    assert len(jpeg) <= 40_000
    assert 200 < cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR).shape[1] <= 640


def test_the_alarm_is_on_its_way_before_its_picture_is_drawn_even_if_that_fails(database):
    steps = []

    def broken(_reading):
        steps.append("drawing")
        raise ValueError

    station = recorder(database, level_alarm())
    database.on_change = lambda: steps.append(len(queued(database, "alarm")))
    station.record([reading(2.5)], broken)
    assert steps == [1, "drawing"]


def test_the_budget_outlasts_restarts_favours_raised_alarms_and_renews_daily(database):
    budget_mb = 2.5 * len(base64.b64encode(snapshot_jpeg(NOISE))) / 1e6

    def restart_and_record(level_m, minute):
        now = START + timedelta(minutes=minute)
        station = recorder(database, level_alarm(), now=now, snapshots_mb_per_day=budget_mb)
        station.record([reading(level_m, minute)], picture)
        return station

    for minute in range(10):
        station = restart_and_record(1.0 if minute % 2 else 3.0, minute)
    snapshots, alarms = queued(database, "snapshot"), queued(database, "alarm")
    assert sum(len(json.dumps(one)) for one in snapshots) <= budget_mb * 1e6
    assert [one["event_id"] for one in snapshots] == [alarms[0]["id"], alarms[2]["id"]]
    assert (len(alarms), station.folder.health()["snapshots_withheld"]) == (10, 8)
    restart_and_record(3.0, 24 * 60)
    assert len(queued(database, "snapshot")) == 3


def test_a_combined_alarm_shows_the_gauge_that_sees_the_water(database):
    rule = Combined(id="river", gauges=("low", "high"))
    station = recorder(database, level_alarm(gauge="river", level_m=3.0), combined=[rule])
    station.record([reading(3.5, gauge="high")], picture)
    station.record([reading(2.0, gauge="low", range="above")], picture)
    assert [one["camera"] for one in queued(database, "snapshot")] == ["high-cam"]
    assert kept(database, queued(database, "alarm")[0]["seq"]) == "alarm"


def test_the_snapshot_goes_out_even_if_no_picture_can_be_kept(database):
    (database.path.parent / "evidence").touch()
    recorder(database, level_alarm()).record([reading(2.5)], picture)
    assert (len(queued(database, "snapshot")), kept(database, 1)) == (1, None)


def test_an_unconfirmed_alarm_carries_the_picture_that_caused_it(database):
    live = [SimpleNamespace(id="staff-cam", folder=None)]
    station, flood = recorder(database, level_alarm(), cameras=live), np.full_like(NOISE, 200)
    station.record([reading(2.5, quality="suspect")], lambda _: flood)
    assert not queued(database, "alarm")
    station.record([reading(None, 1)], lambda _: flood * 0)
    (alarm,), (snapshot,) = queued(database, "alarm"), queued(database, "snapshot")
    jpeg = np.frombuffer(base64.b64decode(snapshot["jpeg_base64"]), np.uint8)
    assert (alarm["confirmed"], snapshot["event_id"]) == (False, alarm["id"])
    assert cv2.imdecode(jpeg, cv2.IMREAD_GRAYSCALE).mean() > 150


def test_routine_snapshots_are_hourly_quicker_in_a_flood_and_outlast_restarts(database):
    sent = []
    for minute in range(0, 160, 5):
        now = START + timedelta(minutes=minute)
        station = recorder(database, level_alarm(), now=now, mqtt=BROKER, snapshots_mb_per_day=20)
        station.record([reading(3 if minute >= 130 else 1, minute)], lambda _: NOISE[:48, :64])
        sent += [(minute, "routine" in one) for one in queued(database, "snapshot")]
        deliver(database, Priority.SNAPSHOT)
    assert sent == [(0, True), (60, True), (120, True), (130, False), (140, True), (150, True)]


def test_routine_snapshots_neither_pile_up_nor_spend_what_is_kept_for_alarms(database):
    station = recorder(database, now=START, mqtt=BROKER, snapshots_mb_per_day=0.4)
    for day in range(10):
        station.record([reading(1, day * 1440)], picture)
        assert len(queued(database, "snapshot")) <= 1
        if day > 1:
            deliver(database, Priority.SNAPSHOT)
    health = station.folder.health()
    assert 0.05 < health["snapshots_today_mb"] <= 0.08
    assert health["snapshots_withheld"] == 0


def test_stored_pictures_are_sent_with_their_own_time_and_give_way_to_an_alarm(database):
    def send(minutes, within_s):
        times = [START + timedelta(minutes=minute) for minute in minutes]
        return station.evidence.send_stored("staff", times, within_s, START)

    station = recorder(database, level_alarm(), now=START, snapshots_mb_per_day=0.2)
    for minute in (0, 10, 20):
        station.record([reading(1, minute)], picture)
    assert (send([4], 239), send([4, 3, 19], 240)) == (0, 2)
    times = [datetime.fromisoformat(one["time"]) for one in queued(database, "evidence")]
    assert (times, queued(database, "snapshot")) == ([START, START + timedelta(minutes=20)], [])
    assert send([0, 10, 20] * 2, 0) == 3
    with pytest.raises(UsageError, match="kept for alarms"):
        send([10], 0)
    with pytest.raises(UsageError, match="no gauge 'absent'"):
        station.evidence.send_stored("absent", [START], 0, START)
    station.record([reading(3, 21)], picture)
    assert (len(queued(database, "evidence")), len(queued(database, "snapshot"))) == (0, 1)
