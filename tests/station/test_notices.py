"""A station's own notices, from its recorder to a webhook, with no cameras."""

import sqlite3
import threading
from contextlib import closing, contextmanager
from datetime import timedelta
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.alarms.station_faults import StationCondition
from floodeye.config.gauges import Combined
from floodeye.config.model import Config, Station, Storage
from floodeye.config.notices import Webhook
from floodeye.errors import UsageError
from floodeye.notify import sender
from floodeye.notify.channels import WebhookChannel
from floodeye.notify.routes import Route
from floodeye.station import notices
from floodeye.station.notices import Notifier, StationQueue
from floodeye.station.recorder import Recorder
from floodeye.store import notices as stored
from floodeye.store.database import Database, Facts
from floodeye.store.notices import NoticeLog
from floodeye.store.outbox import Outbox
from floodeye.store.schema import MIGRATIONS
from floodeye.supervisor import Supervisor, join_within
from tests.receivers import webhook
from tests.records import START, level_alarm, reading
from tests.store.test_failing_disk import no_file_may_grow
from tests.waiting import wait_until

WATCH = level_alarm(id="watch", level_m=1.0, severity="watch", hold_s=0, repeat_s=600)
WARNING = level_alarm(id="warning", level_m=2.0, hold_s=0, repeat_s=600)
FIRST = Route("first", None, "watch", every_event=False)
SECOND = Route("second", None, "watch", every_event=False, after_s=300)
ALL = Route("all", None, "watch")


class Village:
    """A recorder on a clock of its own, whose notices stay queued unless they are taken."""

    def __init__(self, database, *routes, alarms=(WATCH, WARNING), now=START, **sections):
        self.now = now
        self.config = Config.model_construct(
            station=Station(id="ford"),
            cameras=(),
            gauges=[
                SimpleNamespace(id=id_, camera="cam", basin=None, rating=None)
                for id_ in ("staff", "post")
            ],
            alarms=alarms,
            **sections,
        )
        self.recorder = Recorder(database, self.config, lambda: self.now)
        self.alarms = self.recorder.alarms
        self.queue = StationQueue(database, self.config, self.recorder)
        for route in routes:
            self.queue.subscribe(route, threading.Event())
        self.alarms.adopt_rules()

    def see(self, *levels_m, gauge="staff", **changes):
        """Record a level each minute, with a picture whose shade is 50 times the level."""
        for level_m in levels_m:
            self.now += timedelta(minutes=1)
            made = reading(level_m, gauge=gauge, **{"time": self.now} | changes)
            self.recorder.record(
                [made], lambda one: np.full((48, 64, 3), 50 * one.level_m, np.uint8)
            )

    def wait(self, seconds):
        self.now += timedelta(seconds=seconds)
        self.alarms.tick(StationCondition({}, None, None, 0))

    def entries(self, channel):
        return [notice.entry for notice in self.queue.pending(channel)]

    def take(self, channel):
        found = [(one.alarm, one.update or one.state) for one in self.entries(channel)]
        for notice in self.queue.pending(channel):
            self.queue.remove(notice)
        return found

    def acknowledge(self, by="Ana"):
        (incident,) = self.alarms.incidents.list_open()
        self.alarms.acknowledge_incident(incident.id, incident.round, by)


def shade(jpeg):
    return round(cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_GRAYSCALE).mean())


@contextmanager
def sending(database, village):
    notifier = Notifier(database, village.config, village.recorder, lambda: None)
    threads = notifier.start(Supervisor(), lambda: True)
    try:
        yield notifier
    finally:
        notifier.stop()
        join_within(threads, 60)


def test_an_incident_escalates_across_a_restart_and_one_answer_covers_all_its_alarms(database):
    village = Village(database, FIRST, SECOND)
    village.see(1.5, 2.5)
    village.wait(239)
    assert village.take("first") == [("watch", "raised"), ("warning", "raised")]
    assert village.take("second") == []

    village = Village(database, FIRST, SECOND, now=village.now)
    village.wait(1)
    assert (village.take("first"), village.take("second")) == ([], [("warning", "escalated")])

    village.acknowledge()
    village.acknowledge("Ben")
    village.wait(3600)
    states = village.alarms.states()
    assert states["watch"].acknowledged_by == states["warning"].acknowledged_by == "Ana"
    assert village.take("first") == village.take("second") == [("warning", "acknowledged")]


def test_only_an_answer_to_the_worst_alarm_from_a_centre_stops_the_escalation(database):
    third = Route("third", None, "watch", after_s=400)
    village = Village(database, SECOND, third)
    village.see(2.5)
    village.alarms.acknowledge("watch", "Ana")
    village.wait(300)
    assert village.take("second") == [("warning", "escalated")]
    village.alarms.acknowledge("warning", "Ana")
    village.wait(300)
    assert village.take("third") == []


def test_an_answer_to_a_flood_that_has_since_grown_is_refused(database):
    village = Village(database)
    village.see(1.5)
    (seen,) = village.alarms.incidents.list_open()
    village.see(2.5)
    with pytest.raises(UsageError, match="worse"):
        village.alarms.acknowledge_incident(seen.id, seen.round, "Ana")
    assert not any(state.acknowledged_by for state in village.alarms.states().values())


def test_a_test_reaches_every_target_and_a_past_flood_opens_no_incident(database):
    rare = Route("rare", None, "emergency", after_s=900)
    village = Village(database, ALL, rare)
    village.alarms.exercise()
    assert village.take("all") == village.take("rare") == [("_test", "raised")]
    village.see(1.5, past=True)
    village.wait(1)
    assert [one.superseded for one in village.entries("all")] == [True]
    assert village.alarms.incidents.list_open() == []


def test_whoever_heard_of_an_alarm_hears_its_end_or_its_removal(database):
    severe = Route("severe", None, "warning")
    Village(database, severe).see(2.5)
    milder = WARNING.model_copy(update={"severity": "watch"})
    village = Village(database, severe, alarms=[milder], now=START + timedelta(hours=1))
    village.see(0.1, 0.1)
    assert [how for _, how in village.take("severe")] == ["raised", "changed", "cleared"]

    Village(database, now=village.now).see(2.5)
    renamed = [WARNING.model_copy(update={"id": "new"})]
    assert Village(database, severe, alarms=renamed).take("severe") == [("new", "raised")]
    assert Village(database, severe, alarms=[]).take("severe") == [("new", "withdrawn")]


def test_an_idle_tick_writes_nothing(database):
    village = Village(database, FIRST, SECOND)
    village.see(2.5)
    village.wait(1)
    database.on_change = lambda: pytest.fail("it wrote")
    village.wait(1)


def test_a_long_outage_keeps_one_reminder_and_the_newest_notices(database, monkeypatch):
    village = Village(database, ALL, alarms=[WATCH])
    village.see(1.5)
    for _ in range(5):
        village.wait(600)
    assert village.take("all") == [("watch", "raised"), ("watch", "repeat")]
    monkeypatch.setattr(stored, "MAX_WAITING", 2)
    village.see(0.1, 0.1, 1.6, 0.1, 0.1, 1.7)
    assert [one.event.level_m for one in village.entries("all")] == [0.1, 1.7]
    assert village.recorder.folder.dropped()["unsent_notices"] == 2


def test_the_notices_of_a_removed_target_go_after_a_day(database):
    log = NoticeLog(database)
    for queued_s in (0, 10):
        log.add("gone", "{}", queued_s, None)
    log.forget_orphans("gone", 86_405)
    assert log.counts() == {"gone": 1}


def test_a_notice_has_the_trend_and_the_picture_of_its_own_reading(database):
    village = Village(database, FIRST, storage=Storage(snapshots_mb_per_day=0))
    village.see(*np.arange(0.62, 1.3, 0.05).tolist())
    situation = village.queue.describe(village.entries("first")[0])
    assert situation.rate_m_per_h == pytest.approx(3.0, abs=0.01)
    assert shade(situation.picture) == pytest.approx(50 * 1.02, abs=1)


def test_a_full_disk_loses_no_notice_nor_its_picture_and_repeats_none(database):
    village = Village(database, FIRST)
    village.see(1.5)
    with no_file_may_grow():
        assert village.take("first") == [("watch", "raised")]
        village.see(2.5)
        (entry,) = village.entries("first")
        assert shade(village.queue.describe(entry).picture) == pytest.approx(125, abs=1)
    assert database.fault
    village.recorder.folder.tidy()
    assert (database.fault, village.take("first")) == (None, [("warning", "raised")])


def test_with_no_disk_a_combined_level_has_a_members_picture_but_never_a_later_one(database):
    both = Combined(id="both", gauges=("staff", "post"))
    alarms = [WARNING.model_copy(update={"gauge": "both"})]
    village = Village(database, FIRST, alarms=alarms, combined=[both])
    with no_file_may_grow():
        for gauge in both.gauges:
            village.see(2.5, gauge=gauge, time=START)
            village.now = START
        (entry,) = village.entries("first")
        assert shade(village.queue.describe(entry).picture) == pytest.approx(125, abs=1)
        for gauge in both.gauges:
            village.see(2.6, gauge=gauge)
        afresh = StationQueue(database, village.config, village.recorder)
        assert afresh.describe(entry).picture is None


def test_a_released_database_gets_an_incident_for_its_raised_alarm(tmp_path):
    with closing(Database(tmp_path)) as database:
        Village(database).see(2.5)
    with closing(sqlite3.connect(tmp_path / "floodeye.db")) as old:
        old.executescript(
            "DROP TABLE notices; DROP TABLE waves; DELETE FROM facts WHERE key = 'incidents';"
            " PRAGMA user_version = 1"
        )
    with closing(Database(tmp_path)) as database:
        village = Village(database, SECOND)
        village.wait(0)
        village.wait(300)
        assert village.take("second") == [("warning", "escalated")]
        assert (database.execute("PRAGMA user_version"), database.fault) == (
            [(len(MIGRATIONS),)],
            None,
        )


def test_garbled_rows_block_no_notice(database):
    village = Village(database, FIRST)
    NoticeLog(database).add("first", "{garbled", 0, None)
    Facts(database).set("incidents", "[garbled")
    village.see(1.5)
    assert village.take("first") == [("watch", "raised")]


def test_an_absurd_figure_keeps_no_alarm_from_being_sent_and_acknowledged(database):
    village = Village(database, FIRST)
    village.recorder.record([reading(1e300)])
    village.wait(1)
    village.acknowledge()
    assert village.take("first")[-1] == ("warning", "acknowledged")


def test_without_a_broker_only_the_present_alarms_are_kept_for_one(database):
    database.has_broker = False
    Village(database).see(1.5, 1.6, 1.7)
    assert Outbox(database).depth() == 0
    assert b'"raised"' in Outbox(database).retained()["floodeye/ford/alarm/watch"].payload


def test_a_failing_target_is_reported_and_holds_up_no_other(database, tmp_path, monkeypatch):
    monkeypatch.setattr(sender, "FIRST_RETRY_S", 0.01)
    with webhook() as good, webhook(503) as bad:
        hooks = [Webhook(id="good", url=good.url), Webhook(id="bad", url=bad.url)]
        hooks.append(Webhook(id="lost", url_file=tmp_path / "absent"))
        village = Village(database, webhooks=hooks)
        with sending(database, village) as notifier:
            village.see(1.5)
            wait_until(lambda: good.taken and notifier.targets()[1].fault, "both tries")
            _, failing, lost = notifier.targets()
            assert failing == ("webhook bad", "it answered HTTP 503", 1)
            assert (lost.name, "absent" in lost.fault) == ("webhooks[lost]", True)
            bad.status = 204
            wait_until(lambda: notifier.targets()[1] == ("webhook bad", None, 0), "the recovery")
    assert [one["alarm"] for one in good.taken] == [one["alarm"] for one in bad.taken] == ["watch"]


def test_a_sender_that_crashes_or_hangs_is_reported(database, monkeypatch):
    monkeypatch.setattr(notices, "RESTART_S", 0.01)
    freed = threading.Event()
    with webhook() as hook:
        village = Village(database, webhooks=[Webhook(id="hook", url=hook.url)])
        with sending(database, village) as notifier:
            monkeypatch.setattr(WebhookChannel, "deliver", lambda *_: freed.wait(180))
            with monkeypatch.context() as patch:
                patch.setattr(sender, "write_bulletin", lambda *_: 1 / 0)
                village.see(1.5)
                fault = wait_until(lambda: notifier.targets()[0].fault, "the crash")
                assert fault == "an internal error (ZeroDivisionError)"
                assert not notifier.reaches_anyone()
            monkeypatch.setattr(notices, "STALL_S", 0)
            assert wait_until(notifier.stalled, "the hang") == ["webhook hook"]
            freed.set()
            wait_until(lambda: notifier.targets() == [("webhook hook", None, 0)], "the recovery")


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.lists(st.sampled_from([0.1, 1.5, 2.5, "wait", "answer", "restart"]), max_size=14))
def test_people_always_know_the_worst_raised_alarm(tmp_path_factory, steps):
    with closing(Database(tmp_path_factory.mktemp("data"))) as database:
        database.execute("PRAGMA synchronous = OFF")
        village, known = Village(database, FIRST), None
        for step in steps:
            if step == "restart":
                village = Village(database, FIRST, now=village.now)
            elif step == "wait":
                village.wait(600)
            elif step != "answer":
                village.see(step, frames=0)
            elif village.alarms.incidents.list_open():
                village.acknowledge()
            raised = {id_ for id_, state in village.alarms.states().items() if state.raised}
            incidents = village.alarms.incidents.list_open()
            assert {alarm for one in incidents for alarm in one.alarms} == raised
            known = ([known] + [one.incident.severity for one in village.entries("first")])[-1]
            assert known == (incidents[0].severity if incidents else None)
            village.take("first")
