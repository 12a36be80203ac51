import json
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.warning.engine import step
from floodeye.warning.events import AlarmState
from tests.records import START, level_alarm, reading

NOW = START + timedelta(days=1)
HIGH, LOW = level_alarm("above", 2.0), level_alarm("below", 1.0)


def changes(rule, *readings):
    """The events as (index of the reading, state), with a restart after every reading."""
    state, found = AlarmState(), []
    for index, each in enumerate(readings):
        state, events = step(rule, state, each, NOW)
        state = AlarmState.from_record(json.loads(json.dumps(state.record())))
        found += [(index, event.state) for event in events]
    return found


@pytest.mark.parametrize(
    ("rule", "levels"),
    [(HIGH, [1.99, 2.0, 1.96, 2.1, 1.951, 1.95]), (LOW, [1.01, 1.0, 1.04, 0.9, 1.049, 1.05])],
)
def test_water_lapping_at_the_alarm_level_gives_one_alarm(rule, levels):
    assert changes(rule, *map(reading, levels)) == [(1, "raised"), (5, "cleared")]


def test_a_drowned_gauge_alarms_even_when_its_top_is_under_the_alarm_level():
    assert changes(HIGH, reading(1.5, range="above")) == [(0, "raised")]


def test_a_dry_gauge_raises_a_low_water_alarm():
    assert changes(LOW, reading(1.5, range="below")) == [(0, "raised")]


@pytest.mark.parametrize(
    ("rule", "unsafe_m", "side", "vague_m", "proof_m"),
    [(HIGH, 2.5, "below", 2.2, 1.0), (LOW, 0.5, "above", 0.8, 2.0)],
)
def test_a_bound_at_the_safe_end_counts_only_when_it_proves_safety(
    rule, unsafe_m, side, vague_m, proof_m
):
    vague, proof = reading(vague_m, range=side), reading(proof_m, range=side)
    assert changes(rule, vague, reading(unsafe_m), vague, proof) == [(1, "raised"), (3, "cleared")]


def test_a_suspect_reading_raises_and_says_so():
    _, [event] = step(HIGH, AlarmState(), reading(2.5, quality="suspect", simulated=True), NOW)
    assert event.message == (
        "SIMULATED. Warning raised at ford: the water at staff is at 2.500 m; "
        "the alarm is set for 2.000 m or above. The reading is doubtful."
    )
    assert event.payload("x").items() >= {"quality": "suspect", "simulated": True}.items()


def test_another_gauge_is_ignored():
    assert changes(HIGH, reading(9.0, gauge="weir")) == []


def test_a_picture_from_before_the_flood_does_not_clear():
    late = [reading(2.5, minute=60), reading(2.5, minute=10), reading(1.0, minute=30)]
    assert changes(HIGH, *late, reading(1.0, minute=70)) == [(0, "raised"), (3, "cleared")]


def test_a_picture_dated_in_the_future_does_not_hold_the_alarm():
    readings = [reading(2.5, minute=10**7), reading(1.0)]
    assert changes(HIGH, *readings) == [(0, "raised"), (1, "cleared")]


any_reading = st.just(reading(None)) | st.builds(
    reading,
    st.floats(1.5, 2.5).map(lambda level_m: round(level_m, 3)),
    range=st.sampled_from(["within", "above", "below"]),
    quality=st.sampled_from(["good", "suspect"]),
)


@settings(derandomize=True, deadline=None)
@given(st.lists(any_reading, max_size=30))
def test_events_alternate_and_only_proof_of_safety_clears(readings):
    for number, (index, state) in enumerate(changes(HIGH, *readings)):
        assert state == ("raised", "cleared")[number % 2]
        if state == "cleared":
            proof = readings[index]
            assert (proof.quality, proof.range != "above") == ("good", True)
            assert proof.level_m <= 1.95
