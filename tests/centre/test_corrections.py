"""Corrections, staff readings and retention, on SQLite and on a real PostgreSQL."""

import random
import uuid
from datetime import UTC, datetime, timedelta
from itertools import count
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import select

from floodeye.centre import tables
from floodeye.centre.config import RetentionSection
from floodeye.centre.corrections import Correction, Corrections, add_correction, plot_corrected
from floodeye.centre.history import add_entry
from floodeye.centre.intake import CentreIntake
from floodeye.centre.readings import add_readings, to_seconds
from floodeye.centre.retention import Pruner
from floodeye.centre.staff import StaffReading, add_staff_readings, compare
from floodeye.centre.store import open_store
from floodeye.centre.tables import audit, pictures
from floodeye.notify.notice import AlarmEntry
from floodeye.payloads import LevelPayload
from tests.centre.made_up import event, level, status

DAY = 86_400
ZERO = datetime(2025, 3, 3, tzinfo=UTC)  # the widest buckets start here
GAUGE = {"station": "marsh", "gauge": "creek"}
SIGNED = GAUGE | {"entered_by": "Officer", "entered": datetime(2100, 1, 1, tzinfo=UTC)}
TEMPLATE = LevelPayload.model_validate_json(level(1).payload)
SEQS = count(10)


def at(seconds):
    return ZERO + timedelta(seconds=seconds)


@pytest.fixture
def store(url):
    with open_store(url) as store:
        yield store


def fill(store, levels, **changes):
    """Store levels by their time in seconds."""
    changed = ({"time": at(t), "level_m": m, "seq": next(SEQS)} for t, m in levels.items())
    with store.database.transaction() as connection:
        add_readings(connection, [TEMPLATE.model_copy(update=one | changes) for one in changed])


def hear(store, seconds, *messages):
    CentreIntake(store).take(messages or [level(1, time=at(seconds))], at(seconds))


def stored(store):
    found = store.readings("marsh", "creek", at(-1e8), at(1e8))
    return {(one.time - ZERO).total_seconds(): one.level_m for one in found}


def correction(kind, start, end=None, shift_m=None, end_shift_m=None):
    period = {"start": at(start), "end": None if end is None else at(end)}
    return Correction(
        **SIGNED, **period, kind=kind, shift_m=shift_m, end_shift_m=end_shift_m, reason="why"
    )


def pruner(store, **limits):
    return Pruner(store, RetentionSection().model_copy(update=limits), pause_s=0)


PERIODS = st.tuples(st.integers(0, 30), st.integers(1, 30), st.integers(-9, 9), st.integers(-9, 9))


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(PERIODS, max_size=5), st.lists(PERIODS, max_size=3))
def test_shifts_add_up_and_only_a_rejection_includes_its_end(shifts, rejections):
    made = [correction("shift", t, t + n, first, last) for t, n, first, last in shifts]
    made += [correction("reject", t, t + n - 1) for t, n, _, _ in rejections]
    found = Corrections(made)
    for time in range(-1, 62):
        parts = [a + (b - a) * (time - t) / n for t, n, a, b in shifts if t <= time < t + n]
        assert found.shift_at(at(time)) == pytest.approx(sum(parts), abs=1e-6)
        assert found.is_rejected(at(time)) == any(t <= time < t + n for t, n, *_ in rejections)


def test_a_rejected_spike_or_a_shift_does_not_hide_the_crest_in_its_bucket(store):
    rng = random.Random(1)
    levels = {t: rng.uniform(1, 1.1) for t in range(0, 400 * DAY, 2 * DAY)}
    spike, step = 100 * DAY + 100, 200 * DAY + 100
    fill(store, levels | {spike: 9.0, spike + 10: 3.0, step - 10: 2.5, step + 10: 2.0})
    add_correction(store.database, correction("reject", spike, spike))
    add_correction(store.database, correction("shift", step, step + 60, 0.75))
    for first, last in ((0, 400), (90, 210)):
        plot = plot_corrected(store.database, "marsh", "creek", at(first * DAY), at(last * DAY), 30)
        assert len(plot) <= 32
        assert sorted(one.level_m or 0 for one in plot)[-2:] == [2.75, 3.0]
        assert [(one.time, one.reasons) for one in plot if one.level_m is None] == [
            (at(spike), ("rejected",))
        ]


def test_a_staff_reading_is_compared_only_with_good_readings_near_it(store):
    fill(store, {0: 1.0, 1000: 2.0, 9000: 3.0})
    fill(store, {200: 7.0}, quality="suspect")
    fill(store, {300: 7.0, 5000: 7.0}, range="above")
    fill(store, {260: 7.0}, time_suspect=True)
    in_force = Corrections([correction("shift", 0, None, -0.5), correction("reject", 9000, 9000)])
    found = [
        compare(store.database, StaffReading(**SIGNED, time=at(time), level_m=1.0), in_force)
        for time in (250, 1000, 1300, 1301, 5000, 8900)
    ]
    assert [one.raw_m for one in found] == [1.25, 2.0, 2.0, None, None, 3.0]
    assert [one.corrected_difference_m for one in found] == [-0.25, 0.5, 0.5, None, None, None]


def test_old_readings_are_thinned_to_their_crests_which_still_plot(store):
    levels = dict.fromkeys(range(0, 12 * DAY, 3600), 1.0)
    notable = {100: 9.0, 110: 3.0, 120: 0.5, 50_000: 1.25, 50_100: 1.5}
    notable |= {2 * DAY + 9000: 2.0, 3 * DAY + 10: 0.25}
    fill(store, levels | notable)
    add_correction(store.database, correction("reject", 100, 100))
    add_staff_readings(store.database, [StaffReading(**SIGNED, time=at(50_050), level_m=1.3)])
    hear(store, 12 * DAY, status(), level(1, time=at(12 * DAY)))
    pruner(store).prune(at(12 * DAY), 60)
    assert len(stored(store)) == len(levels) + len(notable) + 1  # the default keeps all

    pruner(store, readings_days=7).prune(at(12 * DAY), 60)
    recent = {t: m for t, m in levels.items() if t >= 4 * DAY} | {12 * DAY: 0.5}
    assert stored(store) == notable | recent
    assert store.station("marsh").missing == 0
    for days in (6, 12):  # in the finest buckets, and in the next
        plot = plot_corrected(store.database, "marsh", "creek", at(0), at(days * DAY), 30)
        assert {3.0, 2.0, 0.25} <= {one.level_m for one in plot}

    fill(store, {7000: 1.0})  # a backlog brings an old reading
    pruner(store, readings_days=7).prune(at(12 * DAY), 60)
    assert stored(store) == notable | recent
    named = store.database.rows(select(tables.extremes.c.time))
    assert {time - to_seconds(ZERO) for (time,) in named} <= stored(store).keys()


def test_a_clock_that_leaps_ahead_ages_nothing_even_after_a_restart(store, caplog):
    fill(store, dict.fromkeys(range(0, 4 * DAY, 7200), 1.0))
    hear(store, 4 * DAY)
    before = stored(store)
    for _ in range(3):
        pruner(store, readings_days=7).prune(at(9000 * DAY), 600)
    assert stored(store) == before
    assert "The clock is wrong" in caplog.text
    pruner(store, readings_days=7).prune(at(9 * DAY), 5 * DAY)
    assert sorted(stored(store))[:2] == [0, 2 * DAY]


def add_picture(store, seconds, event_id=None, size=10):
    time_s = to_seconds(at(seconds))
    row = {"station": "marsh", "camera": "mast", "time": time_s, "received": time_s, "gauges": ""}
    jpeg = random.Random(seconds).randbytes(size)
    with store.database.transaction() as connection:
        connection.execute(pictures.insert(), row | {"event_id": event_id, "jpeg": jpeg})


def picture_days(store):
    rows = store.database.rows(select(pictures.c.time).order_by("time"))
    return [(time - to_seconds(ZERO)) // DAY for (time,) in rows]


def test_an_alarms_pictures_outlast_routine_ones_by_age_and_by_size(store):
    for day, event_id in ((-800, "a"), (-100, "b"), (-40, None), (-3, None), (-2, None), (0, None)):
        add_picture(store, day * DAY, event_id, 300_000)
    hear(store, 0)
    pruner(store).prune(at(0), 60)
    assert picture_days(store) == [-100, -3, -2, 0]
    pruner(store, pictures_mb=1).prune(at(0), 60)
    assert picture_days(store) == [-100, -2, 0]


def test_the_audit_log_is_kept_unless_it_is_given_an_age(store):
    blank = {one.name: one.type.python_type() for one in audit.c if not one.primary_key}
    times = [to_seconds(at(day * DAY)) for day in (-8, -6)]
    with store.database.transaction() as connection:
        connection.execute(audit.insert(), [blank | {"time": time} for time in times])
    hear(store, 0)
    for days, kept in ((None, times), (7, times[1:])):
        pruner(store, audit_days=days).prune(at(0), 60)
        assert [time for (time,) in store.database.rows(select(audit.c.time))] == kept


def test_history_stays_while_a_notice_waits_or_it_is_an_alarms_present_event(store):
    hear(store, 0, event("raised", 1, time=at(0), message="present"))
    store.notices.routes["phone"] = SimpleNamespace(name="phone")
    for day, message, channels in (
        (9000, "wrong clock", ()),
        (0, "old", ()),
        (0, "waiting", ["phone"]),
        (0, "old orphan", ["gone"]),
        (29, "new orphan", ["gone"]),
    ):
        fields = {"station": "marsh", "alarm": "high", "state": "raised", "severity": "watch"}
        fields |= {"time": at(day * DAY), "received": at(day * DAY), "message": message}
        with store.database.transaction() as connection:
            add_entry(connection, AlarmEntry(id=str(uuid.uuid4()), update=None, **fields), channels)
    hear(store, 30 * DAY, level(1, time=at(30 * DAY)))
    pruner(store, history_days=7).prune(at(30 * DAY), 60)
    kept = {one.message for one in store.history()}
    assert kept == {"present", "wrong clock", "waiting", "new orphan"}
    assert [one.entry.message for one in store.notices.pending("gone")] == ["new orphan"]


def test_the_size_limit_takes_pictures_and_then_only_the_oldest_readings(store, caplog):
    for gauge in ("creek", "other"):
        fill(store, dict.fromkeys(range(0, 24 * DAY, 3600), 1.0), gauge=gauge)
    hear(store, 24 * DAY)
    limit_mb = (store.database.measure_size() - 30_000) / 1e6
    add_picture(store, 20 * DAY, "alarm", 200_000)
    job = pruner(store, database_mb=limit_mb)
    job.prune(at(24 * DAY), 60)
    times = sorted(stored(store))
    assert picture_days(store) == []
    assert store.database.measure_size() <= limit_mb * 1e6
    assert times[:2] == [0, 2 * DAY]
    assert times[-1 - 14 * 24 : -1] == list(range(10 * DAY, 24 * DAY, 3600))
    (entry,) = store.history()
    assert "Removed 1 pictures and" in entry.message
    assert entry.message in caplog.text
    job.prune(at(24 * DAY), 60)
    assert sorted(stored(store)) == times

    pruner(store, database_mb=0.001).prune(at(24 * DAY), 60)
    assert sorted(stored(store))[8:-1] == list(range(16 * DAY, 24 * DAY, 3600))
    assert "still too large" in caplog.text
