"""The state machine of an alarm on a gauge. The daemon and the backtest both run it.

`step` advances an alarm on a reading, and `tick` on time alone. Any sign of danger raises an alarm;
only good evidence that is newer than the danger, from the gauges that saw it, clears one.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from floodeye.alarms import lifecycle
from floodeye.alarms.events import (
    AlarmEvent,
    AlarmState,
    Check,
    Danger,
    Grounds,
    Outcome,
    Rule,
)
from floodeye.alarms.flow_rules import examine_flow, flow_value
from floodeye.alarms.rules import Finding, examine, examine_waves, judge_level
from floodeye.alarms.timeline import CLOCK_PROOF
from floodeye.alarms.trend import is_level_jump, readings_before
from floodeye.config.alarms import (
    BRIDGE_S,
    AlarmRule,
    AlarmWithLevel,
    FlowAlarm,
    WaterAlarm,
    WaveAlarm,
)
from floodeye.readings import Reading, Waves

CHECK_WAIT_S = 60.0  # how long an alarm waits for its confirming burst
BACKLOG_WAIT_S = 120.0  # without a further picture, a backlog is taken to have ended
_FAR_BEHIND = timedelta(days=30)
_SAME_FLOOD = timedelta(hours=12)  # late pictures closer than this are reported as one flood


@dataclass(frozen=True)
class MemberReadings:
    """The gauges of a combined level: the readings that gave this one, and each gauge's newest."""

    used: Sequence[Reading] = ()
    newest: Mapping[str, Reading | None] = field(default_factory=dict)


NO_MEMBERS = MemberReadings()


def history_s(rule: WaterAlarm) -> float:
    """Return how far back from a reading `step` needs that gauge's readings."""
    return BRIDGE_S + rule.lookback_s


def step(
    rule: AlarmRule | FlowAlarm,
    state: AlarmState,
    reading: Reading,
    history: Sequence[Reading],
    now: datetime,
    can_confirm: bool = False,
    members: MemberReadings = NO_MEMBERS,
) -> Outcome:
    """Advance one alarm by one reading.

    `history` holds the gauge's readings of the last `history_s`, in any order; more does no harm.
    `now` is the station's clock. `can_confirm` says that the source can give another burst at
    once; only then is `Outcome.wants_burst` ever set.
    """
    if reading.gauge != rule.gauge:
        return Outcome(state)
    if isinstance(rule, FlowAlarm):
        return _step_flow(rule, state, reading, history, now, can_confirm, members)
    if reading.level_m is None:
        return _step_blind(rule, state, reading, now)
    past = readings_before(history, reading, history_s(rule))
    finding = examine(rule, reading, past)
    if reading.late:
        return _step_late(rule, state, finding, now, members)
    is_jump = can_confirm and is_level_jump(reading, past)
    outcome = _step_current(rule, state, finding, now, members, can_confirm, is_jump)
    return _follow_backlog(rule, outcome, reading, now)


def _step_flow(
    rule: FlowAlarm,
    state: AlarmState,
    reading: Reading,
    history: Sequence[Reading],
    now: datetime,
    can_confirm: bool,
    members: MemberReadings,
) -> Outcome:
    """Advance an alarm on discharge or velocity by a reading whose flow is final.

    A flow takes time to measure, so a newer reading may have been judged first. The older one can
    then raise the alarm, but never clear it.
    """
    if flow_value(rule, reading) is None:
        return _step_blind(rule, state, reading, now)
    noted, finding = examine_flow(rule, state, reading)
    last = state.grounds.reading
    if reading.late or (last and reading.seq < last.seq and reading.moment < last.moment):
        state = noted if finding.verdict == "danger" else state
        return _step_late(rule, state, finding, now, members)
    is_jump = False
    if can_confirm and reading.level_m is not None:
        is_jump = is_level_jump(reading, readings_before(history, reading, history_s(rule)))
    outcome = _step_current(rule, noted, finding, now, members, can_confirm, is_jump)
    if outcome.state.check and not outcome.state.check.danger:
        # A gauge has few extra bursts, and an odd level is for its level alarms to check.
        outcome = Outcome(replace(outcome.state, check=None), outcome.events)
    return _follow_backlog(rule, outcome, reading, now)


def _step_blind(rule: WaterAlarm, state: AlarmState, reading: Reading, now: datetime) -> Outcome:
    """Handle a reading that lacks the value which the alarm watches."""
    state = state if reading.late else replace(state, safe_since=None)
    return _follow_backlog(rule, _give_up_check(rule, state, reading.station, now), reading, now)


def _follow_backlog(rule: WaterAlarm, outcome: Outcome, reading: Reading, now: datetime) -> Outcome:
    """Prolong a backlog that raised the alarm, or end it at the first current reading."""
    if not outcome.state.backlog_at or reading.late:
        return outcome
    if reading.past:
        return outcome._replace(state=replace(outcome.state, backlog_at=now))
    return outcome.then(lifecycle.end_backlog(rule, outcome.state, reading.station, now))


def step_waves(
    rule: WaveAlarm, state: AlarmState, waves: Waves, reading: Reading, now: datetime
) -> Outcome:
    """Advance a wave alarm by the record that `reading` ended.

    A record is minutes of evidence, so no second one is awaited: a suspect record raises the
    alarm as unconfirmed. One that gives no height neither raises nor clears.
    """
    if reading.gauge != rule.gauge:
        return Outcome(state)
    if waves.significant_height_m is None:
        return Outcome(replace(state, safe_since=None))
    reading = replace(reading, quality=waves.quality)
    finding = examine_waves(rule, Grounds(reading, significant_height_m=waves.significant_height_m))
    return judge(rule, state, finding, now)


def judge(rule: WaterAlarm, state: AlarmState, finding: Finding, now: datetime) -> Outcome:
    """Advance an alarm by a finding that no second burst can confirm."""
    return _step_current(rule, state, finding, now, NO_MEMBERS, can_confirm=False, is_jump=False)


def tick(rule: Rule, state: AlarmState, station: str, now: datetime) -> Outcome:
    """Advance an alarm by time alone: stop waiting for a burst or a backlog, and repeat."""
    if state.check and not 0 <= (now - state.check.asked_at).total_seconds() < CHECK_WAIT_S:
        return _give_up_check(rule, state, station, now)
    if state.backlog_at is None:
        return lifecycle.repeat(rule, state, station, now)
    if 0 <= (now - state.backlog_at).total_seconds() < BACKLOG_WAIT_S:
        return Outcome(state)
    return lifecycle.end_backlog(rule, state, station, now)


def _step_current(
    rule: WaterAlarm,
    state: AlarmState,
    finding: Finding,
    now: datetime,
    members: MemberReadings,
    can_confirm: bool,
    is_jump: bool,
) -> Outcome:
    """Handle a finding on the gauge's newest reading."""
    reading, check = finding.reading, state.check
    safe_since = state.safe_since if _same_clock(state, reading) else None
    state = replace(state, grounds=finding.grounds, safe_since=safe_since, check=None)
    if finding.verdict == "danger":
        state = _note_danger(rule, state, finding, members)
        needs_check = (
            not finding.is_reliable or finding.from_trend or finding.needs_second or is_jump
        )
        is_significant = not (state.raised and state.confirmed) or lifecycle.is_renewed(rule, state)
        if can_confirm and needs_check and is_significant and not (check and check.danger):
            return Outcome(replace(state, check=Check(now, finding.grounds)), wants_burst=True)
        outcome = lifecycle.announce(
            rule, state, reading.station, now, confirmed=finding.is_reliable
        )
    elif check and (not finding.can_refute or _cannot_refute(check, reading)):
        outcome = _give_up_check(rule, replace(state, check=check), reading.station, now)
    else:
        outcome = _step_safe(rule, state, finding, now, members)
    if can_confirm and check is None and (is_jump or reading.quality == "suspect"):
        return Outcome(replace(outcome.state, check=Check(now)), outcome.events, wants_burst=True)
    return outcome


def _step_late(
    rule: WaterAlarm, state: AlarmState, finding: Finding, now: datetime, members: MemberReadings
) -> Outcome:
    """Handle a reading dated before the newest. It can raise an alarm, but never clear one."""
    reading = finding.reading
    if finding.verdict != "danger":
        return Outcome(state)
    if not reading.past:
        state = _note_danger(rule, replace(state, grounds=finding.grounds), finding, members)
        return lifecycle.announce(rule, state, reading.station, now, confirmed=finding.is_reliable)
    reported = state.past_reported
    if state.raised or (reported and abs(reading.time - reported) < _SAME_FLOOD):
        return Outcome(state)
    at_the_time = replace(state, grounds=finding.grounds)
    raised = lifecycle.announce(
        rule, at_the_time, reading.station, now, confirmed=finding.is_reliable
    )
    over = lifecycle.clear(rule, replace(raised.state, grounds=state.grounds), reading.station, now)
    after = replace(state, episodes=over.state.episodes, past_reported=reading.time)
    return Outcome(after, raised.events + over.events)


def _note_danger(
    rule: WaterAlarm, state: AlarmState, finding: Finding, members: MemberReadings
) -> AlarmState:
    """Note when the danger was seen and by which gauges, which decides what may clear it."""
    reading, before = finding.reading, state.danger if state.raised else None
    seen = [one for one in members.used if one.level_m is not None]
    saw = [one for one in seen if _shows_danger(rule, one)] or seen
    witnesses = {*(before.witnesses if before else ()), *(one.gauge for one in saw)}
    seen_at = reading.arrived if reading.late and reading.arrived else reading.moment
    danger = Danger(finding.grounds, seen_at, tuple(sorted(witnesses)))
    return replace(state, danger=danger, safe_since=None, is_known_safe=False)


def _shows_danger(rule: WaterAlarm, reading: Reading) -> bool:
    if not isinstance(rule, AlarmWithLevel):
        return False
    return judge_level(reading, rule.side, rule.level_m, rule.hysteresis_m) == "danger"


def _give_up_check(rule: Rule, state: AlarmState, station: str, now: datetime) -> Outcome:
    """Stop waiting for a confirming burst, and announce any waiting danger as unconfirmed."""
    danger = state.check.danger if state.check else None
    state = replace(state, check=None)
    if danger is None:
        return Outcome(state)
    state = replace(state, grounds=danger, safe_since=None)
    return lifecycle.announce(rule, state, station, now, confirmed=False)


def _cannot_refute(check: Check, reading: Reading) -> bool:
    """A suspect reading cannot refute a good one."""
    first = check.danger.reading if check.danger else None
    return first is not None and first.quality == "good" and reading.quality != "good"


def _step_safe(
    rule: WaterAlarm,
    state: AlarmState,
    finding: Finding,
    now: datetime,
    members: MemberReadings,
) -> Outcome:
    """Handle a finding of no danger: clear the alarm once safety has held long enough."""
    reading = finding.reading
    # Hysteresis keeps a real crest to one alarm. An unconfirmed alarm clears without it.
    is_unconfirmed = state.raised and not state.confirmed
    if finding.verdict != "safe" and not (finding.verdict == "near" and is_unconfirmed):
        return Outcome(replace(state, safe_since=None))
    if state.raised and state.danger:
        if not _is_newer(reading, state.danger):
            return Outcome(state)
        if not _witnesses_agree(rule, state.danger, members):
            return Outcome(replace(state, safe_since=None))
    if state.raised and finding.verdict == "safe":
        state = replace(state, lapsed_since=state.lapsed_since or reading.moment)
    if not finding.is_reliable or (state.is_known_safe and not state.raised):
        return Outcome(state)  # it neither counts towards the hold nor breaks it
    since = state.safe_since or reading.moment
    is_held = (reading.moment - since).total_seconds() >= rule.hold_s
    # An alarm raised by a backlog needs no hold once a current reading is safe. Any other needs a
    # current reading, since the rest of a backlog may show the water high again.
    is_over = (is_held or not reading.past) if state.backlog_at else (is_held and not reading.past)
    if not is_over:
        return Outcome(replace(state, safe_since=since))
    outcome = lifecycle.clear(rule, state, reading.station, now) if state.raised else Outcome(state)
    safe = replace(outcome.state, safe_since=since, is_known_safe=not reading.past)
    return outcome._replace(state=safe)


def _is_newer(reading: Reading, danger: Danger) -> bool:
    """Tell whether a picture was taken after the danger. A late danger is dated by its arrival."""
    if reading.arrived is None or reading.moment >= danger.seen_at:
        return True
    # A clock that has always been years behind can show it only by the time that has passed.
    is_behind = danger.seen_at - reading.moment > _FAR_BEHIND
    return is_behind and reading.arrived - danger.seen_at >= CLOCK_PROOF


def _witnesses_agree(rule: WaterAlarm, danger: Danger, members: MemberReadings) -> bool:
    """Tell whether every gauge that saw the danger has read well since, and shows it no more.

    A low gauge that is still drowned does not block this, since a higher one reads the level.
    """
    assert danger.grounds.reading is not None
    for gauge in members.newest.keys() & danger.witnesses:
        newest = members.newest[gauge]
        if newest is None or newest.quality != "good" or newest.seq <= danger.grounds.reading.seq:
            return False
        if newest.range == "within" and _shows_danger(rule, newest):
            return False
    return True


def _same_clock(state: AlarmState, reading: Reading) -> bool:
    """A hold cannot be timed across a step of the clock."""
    last = state.grounds.reading
    return bool(
        last and last.moment <= reading.moment and last.time_suspect == reading.time_suspect
    )


def replay(rules: Sequence[AlarmRule], readings: Iterable[Reading]) -> Iterator[AlarmEvent]:
    """Run alarms over one gauge's finished series, in time order, with no checks or repeats."""
    states = {rule.id: AlarmState() for rule in rules}
    reach_s = max(map(history_s, rules), default=0.0)
    history: deque[Reading] = deque()
    for reading in readings:
        while history and (reading.time - history[0].time).total_seconds() > reach_s:
            history.popleft()
        for rule in rules:
            states[rule.id], events, _ = step(rule, states[rule.id], reading, history, reading.time)
            yield from events
        history.append(reading)
