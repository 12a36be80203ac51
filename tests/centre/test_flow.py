"""Velocity and discharge at the centre, on SQLite and on a real PostgreSQL."""

import random
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from floodeye.centre.config import RetentionSection
from floodeye.centre.corrections import Correction, add_correction, plot_corrected
from floodeye.centre.readings import has_stored_flow
from floodeye.centre.retention import Pruner
from floodeye.readings import FLOW_FIELDS
from tests.centre.driver import CentreDriver
from tests.centre.made_up import at, level, status

DAY = 86_400
RATED = {"discharge_m3_s": 40.0, "discharge_sigma_m3_s": 6.0, "discharge_source": "rated"}
MEASURED = {"velocity_m_s": 1.5, "discharge_m3_s": 50.0, "discharge_sigma_m3_s": 4.0}
MEASURED |= {"discharge_source": "measured", "measured_share": 0.8}
TOO_SLOW = {"flow_reasons": ("frame_rate",)}


def flow(seq, **changes):
    message = level(seq, **changes)
    return replace(message, topic=message.topic.replace("/level/", "/flow/"))


def flow_of(reading):
    return {name: value for name in FLOW_FIELDS if (value := getattr(reading, name))}


@pytest.fixture
def centre(url):
    centre = CentreDriver(url)
    yield centre
    centre.store.close()


@pytest.fixture
def quick_centre(tmp_path):
    centre = CentreDriver(tmp_path / "centre.db")
    yield centre
    centre.store.close()


def test_the_final_flow_is_kept_in_any_order_and_however_often_it_comes(centre):
    chance, messages, expected = random.Random(1), [], []
    stages = [({}, MEASURED), (RATED, MEASURED), (RATED, RATED | TOO_SLOW), ({}, TOO_SLOW)]
    for seq in range(1, 25):
        first, final = stages[seq % 4]
        resent = chance.choice([flow, level])
        messages += [level(seq, time=at(seq), **first), resent(seq, time=at(seq), **final)] * 2
        expected.append(final)
    chance.shuffle(messages)
    for start in range(0, len(messages), 12):
        view = centre.hear(*messages[start : start + 12], time=30)
    stored = centre.store.readings("marsh", "creek", at(0), at(30))
    assert list(map(flow_of, stored)) == expected
    assert (view.gauges[0].last.seq, flow_of(view.gauges[0].last)) == (24, MEASURED)
    assert view.missing == 0
    centre.restart()
    assert flow_of(centre.store.station("marsh").gauges[0].last) == MEASURED


def test_a_flow_is_no_repeat_and_makes_no_reading_younger(quick_centre):
    hear = quick_centre.hear
    hear(status(), level(1), flow(1, **MEASURED), flow(2, **MEASURED), level(2))
    view = hear(level(4, time=at(9)), time=9)
    assert (view.counts, view.missing) == ({}, 1)
    view = hear(flow(4, time=at(9), **MEASURED), flow(900, time=at(-50), **MEASURED), time=20)
    assert (view.gauges[0].last.seq, view.gauges[0].received) == (4, at(9))
    assert hear(level(4, time=at(9), **MEASURED), time=21).counts == {"repeat": 1}


def test_the_last_flow_is_shown_only_while_the_next_is_awaited(quick_centre):
    def shown(time, *messages):
        view = quick_centre.hear(status(every_s=600, time=at(time)), *messages, time=time)
        return (one := view.gauges[0].flow) and (one.seq, one.discharge_source)

    assert shown(0, level(1, **RATED)) == (1, "rated")
    assert shown(5, flow(1, **MEASURED)) == (1, "measured")
    assert shown(600, level(2, time=at(600), **RATED)) == (1, "measured")
    assert shown(610, level(3, time=at(610)), flow(2, time=at(600), **MEASURED)) == (2, "measured")
    assert shown(611, flow(3, time=at(610), flow_reasons=["passed_over"])) == (2, "measured")
    assert shown(731) == (3, None)
    assert shown(740, level(4, time=at(740), level_m=None, quality="blind")) is None
    assert shown(9000, level(5, time=at(9000), **RATED)) == (5, "rated")  # after an outage
    assert shown(9005, flow(5, time=at(9000), **RATED | TOO_SLOW)) == (5, "rated")
    assert shown(11_000) is None


def test_the_peak_over_a_drowned_gauge_outlasts_thinning_unless_it_is_rejected(centre):
    database = centre.store.database
    centre.hear(level(1, time=at(-600)))
    assert not has_stored_flow(database, "marsh", "creek")
    drowned = MEASURED | {"range": "above", "flow_reasons": ["level_bound"]}
    discharges = {n: 200.0 - abs(n - 37) for n in range(2, 60)}
    centre.hear(
        *(
            flow(n, time=at(600 * n), **drowned | {"discharge_m3_s": q})
            for n, q in discharges.items()
        ),
        time=DAY,
    )

    def plot():
        readings = plot_corrected(database, "marsh", "creek", at(0), at(DAY), 12, of_discharge=True)
        return {one.seq: one for one in readings}

    assert len(plot()) < 20
    assert plot()[37].discharge_m3_s == 200
    assert all(one.quality == "good" for one in plot().values())
    signed = {"station": "marsh", "gauge": "creek", "reason": "Checked", "entered_by": "Officer"}
    signed["entered"] = datetime(2100, 1, 1, tzinfo=UTC)
    add_correction(database, Correction(kind="shift", start=at(0), shift_m=0.1, **signed))
    assert (plot()[37].level_m, plot()[37].discharge_m3_s) == (0.6, 200)

    now = datetime(2026, 1, 1, tzinfo=UTC)
    centre.hear(level(60, time=now), time=(now - at(0)).total_seconds())
    Pruner(centre.store, RetentionSection(readings_days=30), pause_s=0).prune(now, 0)
    assert len(list(centre.store.readings("marsh", "creek", at(0), at(DAY)))) < 6
    assert plot()[37].discharge_m3_s == 200
    assert has_stored_flow(database, "marsh", "creek")
    add_correction(database, Correction(kind="reject", start=at(0), end=at(DAY), **signed))
    assert flow_of(plot()[37]) == {}
