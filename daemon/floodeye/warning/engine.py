"""The alarm state machine: a state and a reading in, the next state and its events out."""

from datetime import datetime

from floodeye.config.alarms import LevelAlarm
from floodeye.readings import Reading
from floodeye.warning.events import AlarmEvent, AlarmState, Transition
from floodeye.warning.levels import judge
from floodeye.warning.wording import sentence


def step(
    rule: LevelAlarm, state: AlarmState, reading: Reading, now: datetime
) -> tuple[AlarmState, list[AlarmEvent]]:
    """Advance one alarm by one reading. `now` is when the reading is being recorded."""
    verdict = judge(rule, reading) if reading.gauge == rule.gauge else "open"
    if verdict == "danger":
        unsafe_at = state.unsafe_at if _is_late(state, reading, now) else reading.time
        events = [] if state.raised else [_event(rule, "raised", reading)]
        return AlarmState(raised=True, unsafe_at=unsafe_at), events
    if verdict == "safe" and state.raised and not _is_late(state, reading, now):
        return AlarmState(), [_event(rule, "cleared", reading)]
    return state, []


def _is_late(state: AlarmState, reading: Reading, now: datetime) -> bool:
    """Whether the reading predates the danger, and so cannot show that it has passed.

    A danger dated in the future came from a wrong clock, and must not hold the alarm for ever.
    """
    return state.unsafe_at is not None and reading.time < state.unsafe_at <= now


def _event(rule: LevelAlarm, state: Transition, reading: Reading) -> AlarmEvent:
    return AlarmEvent(rule, state, reading, sentence(rule, state, reading))
