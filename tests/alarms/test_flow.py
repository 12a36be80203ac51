"""Alarms on discharge and velocity."""

import json
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.alarms.cap import Alert, to_xml
from floodeye.config.alarms import Cap
from floodeye.config.load import parse_config, read_station_file
from floodeye.errors import ConfigError
from floodeye.notify.incidents import update_event
from floodeye.payloads import AlarmPayload
from floodeye.remote.draft import OutOfRangeError, check_ranges
from floodeye.store.readings import ReadingLog
from tests.alarms.bench import FAST, HIGH, MUCH, Bench, at
from tests.needs import CHECKOUT
from tests.recorders import queued, recorder
from tests.records import START, reading

DROWNED = {"range": "above", "flow_reasons": ("level_bound",)}
SUSPECT = {"quality": "suspect", "flow_reasons": ("level_doubtful",)}


def measured(m3_s, minute=0, level_m=2.0, **changes):
    flow = {"discharge_m3_s": m3_s, "discharge_source": "measured", "velocity_m_s": m3_s * 0.03}
    return reading(level_m, minute, seq=minute + 1, **flow | changes)


def rated(m3_s, minute=0, level_m=2.0, **changes):
    flow = {"discharge_source": "rated", "velocity_m_s": None}
    return measured(m3_s, minute, level_m, **flow | changes)


def raised(rule=MUCH, m3_s=120):
    bench = Bench(rule, live=True)
    assert bench.feed(measured(m3_s, 0), measured(m3_s, 1)) == ["raised"]
    return bench


@pytest.mark.parametrize("rule", [MUCH, FAST])
@pytest.mark.parametrize(
    ("second", "news"),
    [
        (measured(110, 1), ["raised"]),
        (measured(110, 1, **DROWNED), ["raised"]),
        (measured(40, 1), []),
        (measured(110, 1, **SUSPECT), ["unconfirmed"]),
        (measured(40, 1, **SUSPECT), ["unconfirmed"]),
        (measured(40, 1, **DROWNED), ["unconfirmed"]),
        (rated(40, 1), ["unconfirmed"]),
        (reading(None, 1), ["unconfirmed"]),
    ],
)
def test_a_second_burst_decides_on_a_measured_value(rule, second, news):
    bench = Bench(rule, live=True)
    assert (bench.feed(measured(120)), bench.again) == ([], True)
    assert bench.feed(second) == news


def test_a_value_that_no_burst_follows_is_unconfirmed():
    live, inbox = Bench(FAST, live=True), Bench(FAST)
    assert live.feed(measured(120)) + live.wait(1) == ["unconfirmed"]
    assert inbox.feed(measured(120), measured(120)) == ["unconfirmed"]  # the same burst
    assert inbox.feed(measured(120, 15)) == ["confirmed"]


def test_an_odd_level_asks_for_no_burst_unless_the_flow_is_dangerous():
    bench = Bench(MUCH, live=True)
    assert (bench.feed(rated(20, **SUSPECT)), bench.again) == ([], False)
    assert (bench.feed(rated(20, 1), rated(150, 2, level_m=4.0)), bench.again) == ([], True)


@pytest.mark.parametrize("rule", [MUCH, FAST])
def test_it_clears_a_tenth_under_the_threshold_after_the_hold(rule):
    bench = raised(rule)
    assert bench.feed(measured(91, 10), measured(91, 30), measured(90, 40)) == []
    assert bench.feed(measured(90, 50)) == ["cleared"]


def test_a_velocity_alarm_lasts_the_night_and_repeats_its_last_value():
    bench = raised(FAST)
    assert bench.feed(*(rated(10, minute, 0.5) for minute in range(15, 600, 60))) == []
    assert bench.wait(600) == ["repeat"]
    assert "velocity of 3.60 m/s" in bench.events[-1].message
    assert f"Last read {at(1):%Y-%m-%d %H:%M}" in bench.events[-1].message


@pytest.mark.parametrize(
    ("changes", "news", "words"),
    [
        (
            {},
            "raised",
            "120 m3/s (rated) and is at 2.000 m; the alarm is set for a discharge of 100",
        ),
        ({"discharge_source": "extrapolated"}, "raised", "120 m3/s (rated, extrapolated)"),
        (DROWNED, "raised", "at least 120 m3/s (rated) and is over the top"),
        (DROWNED | {"discharge_m3_s": 40}, "unconfirmed", "at least 40 m3/s"),
        ({"discharge_m3_s": 40, "flow_reasons": ("beyond_rating",)}, "unconfirmed", "at least 40"),
    ],
)
def test_a_rated_discharge_raises_at_once_and_says_what_it_is(changes, news, words):
    bench = Bench(MUCH)
    assert bench.feed(rated(120, **changes)) == [news]
    assert words in bench.events[0].message


def test_a_dry_gauge_raises_nothing_and_can_clear():
    bench, dry = Bench(MUCH), {"range": "below", "flow_reasons": ("level_bound",)}
    assert bench.feed(rated(120, **dry)) == []
    assert bench.feed(rated(120, 1), rated(5, 20, **dry), rated(5, 40, **dry))[-1] == "cleared"


@pytest.mark.parametrize(("measured_m3_s", "at_crest", "too_high"), [(120, 60, 46), (210, 105, 46)])
def test_a_rating_that_says_half_must_fall_twice_as_far(measured_m3_s, at_crest, too_high):
    bench = raised(m3_s=measured_m3_s)
    assert bench.feed(rated(at_crest, 10), rated(at_crest, 30)) == []
    assert bench.feed(rated(too_high, 50, 1.96), rated(too_high, 70, 1.96)) == []
    assert bench.feed(rated(45, 90, 1.95), rated(45, 110, 1.95)) == ["cleared"]


def test_a_rating_cannot_clear_while_the_water_is_higher_than_when_measured():
    assert raised().feed(rated(80, 10, 2.05), rated(60, 30, 2.02), rated(60, 50, 2.02)) == []


def test_a_measurement_from_before_the_alarm_does_not_hold_it():
    bench = Bench(MUCH)
    bench.feed(measured(20, 0, 1.0), rated(120, 10))
    assert bench.feed(rated(80, 30, 1.5), rated(80, 50, 1.5)) == ["cleared"]


def test_a_flow_that_was_overtaken_can_raise_but_not_clear():
    bench = Bench(MUCH, hold_s=0)
    assert bench.feed(rated(120, 10), measured(20, 5)) == ["raised"]
    assert Bench(MUCH).feed(rated(20, 10), measured(120, 5)) == ["unconfirmed"]


DOUBTS = st.sampled_from(
    [{}, {}, DROWNED, SUSPECT, {"flow_reasons": ("section_open",)}, {"late": True}]
)
STEPS = st.tuples(st.sampled_from([measured, rated]), st.sampled_from([None, 20, 95, 120]), DOUBTS)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.sampled_from([MUCH, FAST]), st.booleans(), st.lists(STEPS, max_size=12))
def test_danger_is_never_passed_over_and_only_a_sound_value_clears(rule, is_live, steps):
    bench = Bench(rule, live=is_live)
    for number, (make, m3_s, doubt) in enumerate(steps):
        one = make(m3_s, 15 * number, **doubt) if m3_s else reading(None, 15 * number)
        news, value = bench.feed(one), getattr(one, rule.threshold_key)
        if value is not None and value >= rule.threshold:
            assert bench.state.raised or (bench.again and bench.state.check.danger)
        if "cleared" in news:
            assert value < rule.threshold
            assert not doubt


def commit(database, station, one):
    def work():
        return station.alarms.step_flow(ReadingLog(database).append(one), can_confirm=False)

    return database.atomically(work)


def test_a_station_keeps_the_alarm_through_restarts_and_edits(database):
    def start(*alarms):
        station = recorder(database, *alarms, now=START)
        station.alarms.adopt_rules()
        return station

    def news():
        events = (one for one in queued(database, "alarm") if one)
        return [(one["alarm"], one.get("update", one["state"]), one["confirmed"]) for one in events]

    commit(database, start(MUCH), measured(80))
    lower = MUCH.model_copy(update={"discharge_m3_s": 70})
    start(lower)
    start(lower.model_copy(update={"repeat_s": 60}))  # judging it again is no second burst
    assert news() == [("much", "raised", False)]
    station = start(lower, HIGH)
    commit(database, station, measured(80, 1))
    assert news()[1:] == [("high", "raised", True), ("much", "confirmed", True)]
    (incident,) = station.alarms.incidents.list_open()
    assert (incident.topic, set(incident.alarms)) == ("high_water", {"much", "high"})
    commit(database, station, reading(None, 2))
    renamed = start(lower.model_copy(update={"id": "spate"}))
    assert renamed.alarms.states()["spate"].raised
    assert renamed.alarms.states()["spate"].measurement.discharge_m3_s == 80


def test_the_event_cap_and_reminders_carry_the_flow():
    payload = raised().events[0].payload("one")
    assert (payload["threshold_m3_s"], payload["discharge_source"]) == (100, "measured")
    assert "velocity_m_s" not in payload
    xml = to_xml(Alert("one", START, payload), Cap()).decode()
    assert "<valueName>discharge_m3_s</valueName><value>120</value>" in xml
    event = AlarmPayload.model_validate_json(json.dumps(payload))
    assert update_event(event, rated(150, 9)).discharge_m3_s == 150
    assert update_event(event, replace(rated(150, 9), discharge_m3_s=None)) == event


def load(gauge=None, **alarm):
    data = read_station_file(CHECKOUT / "config" / "station.toml")
    first = data["gauges"][0] | (gauge or {})
    alarms = [{"id": "a", "gauge": first["id"], "severity": "watch"} | alarm]
    return parse_config(data | {"gauges": [first], "alarms": alarms}, CHECKOUT).flow_alarms[0]


FLOW = {"flow": {"section": {"points": [[0, 0, 2], [5, 0, 0], [10, 0, 2]]}}}


def test_thresholds_may_be_typed_with_a_unit():
    rule = load(FLOW, kind="discharge", discharge_m3_s="1200 cfs", hysteresis_m3_s="500 l/s")
    assert (rule.threshold, rule.clearing_margin) == (pytest.approx(33.980216), 0.5)
    assert load(FLOW, kind="velocity", velocity_m_s="10 ft/s").threshold == 3.048


@pytest.mark.parametrize(
    ("gauge", "alarm", "says"),
    [
        ({}, {"kind": "discharge", "discharge_m3_s": 5}, r"gives no discharge.*\[gauges.rating\]"),
        (
            {"flow": {"enabled": False}},
            {"kind": "velocity", "velocity_m_s": 2},
            "gives no velocity",
        ),
        (FLOW, {"kind": "velocity", "velocity_m_s": 2, "hysteresis_m_s": 2}, "never clear"),
        (FLOW, {"kind": "velocity", "velocity_m_s": "2 cfs"}, "give m/s"),
        (FLOW, {"kind": "discharge", "discharge_cfs": 1200}, 'discharge_m3_s = "3 cfs"'),
        (FLOW, {"kind": "velocity", "velocity_ft_s": 8}, 'velocity_m_s = "3 ft/s"'),
    ],
)
def test_an_alarm_that_could_not_work_is_refused(gauge, alarm, says):
    with pytest.raises(ConfigError, match=says):
        load(gauge, **alarm)


def test_an_implausible_remote_threshold_needs_the_override():
    running = {"alarms": [MUCH.model_dump(), FAST.model_dump()]}
    check_ranges({"alarms": [{"id": "much", "discharge_m3_s": "3000 cfs"}]}, running)
    for entry in ({"id": "much", "discharge_m3_s": 3000}, {"id": "fast", "velocity_m_s": 12}):
        with pytest.raises(OutOfRangeError, match=entry["id"]):
            check_ranges({"alarms": [entry]}, running)
