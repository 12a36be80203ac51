"""Random sequences of events against the promises, and proof that they can catch a fault."""

import pytest

from floodeye.alarms import engine, lifecycle, revision
from floodeye.alarms.events import Outcome
from floodeye.centre import alarms as centre
from floodeye.station import recorder
from floodeye.station.alarms import AlarmManager
from tests.alarms.world import BrokenPromiseError, run

# Each is how version 0.1 behaved, with the promise that it breaks.
FAULTS = {
    "a late file is ignored": (engine, "_step_late", lambda _rule, state, *_: Outcome(state), 1),
    "the last received is the level": (
        recorder,
        "place_in_time",
        lambda one, line, _: (one, line),
        2,
    ),
    "any gauge clears": (engine, "_witnesses_agree", lambda *_: True, 2),
    "a new name clears": (revision, "_inherits", lambda *_: False, 2),
    "an edit waits for a reading": (AlarmManager, "_judge_last", lambda *a: Outcome(a[2]), 3),
    "the centre trusts the queue": (centre, "_reconcile", lambda *_: None, 3),
    "an acknowledgement lasts": (lifecycle, "is_renewed", lambda *_: False, 4),
    "a graver alarm is no news": (revision, "_apply_change", lambda *a: Outcome(a[1]), 4),
    "a dead station is not repeated": (centre, "repeat_alarms", lambda *_: None, 5),
}
# Sequences that few seeds reach: a new card on a clock that was set back, behind a lost link.
RARE_SEEDS = (85065,)


@pytest.mark.slow
def test_the_promises_hold():
    for seed in (*range(100), *RARE_SEEDS):
        run(seed)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_a_fault_that_is_put_back_is_caught(fault, monkeypatch):
    *patch, promise = FAULTS[fault]
    monkeypatch.setattr(*patch)
    broken = set()
    for seed in range(1000):
        try:
            run(seed)
        except BrokenPromiseError as error:
            broken.add(str(error).split("promise ")[1][0])
        if str(promise) in broken:
            break
    assert str(promise) in broken
