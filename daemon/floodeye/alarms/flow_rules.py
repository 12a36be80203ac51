"""Judge a reading's discharge or velocity, each of which may be measured, rated or in doubt."""

from dataclasses import replace

from floodeye.alarms.events import AlarmState, Grounds, Measurement
from floodeye.alarms.rules import Finding, Verdict
from floodeye.config.alarms import FlowAlarm
from floodeye.readings import Reading

_FLOW_DOUBTS = frozenset({"level_bound", "level_doubtful", "section_open", "beyond_rating"})


def flow_value(rule: FlowAlarm, reading: Reading) -> float | None:
    """Return the reading's value of what the alarm watches."""
    value: float | None = getattr(reading, rule.threshold_key)
    return value


def judge_flow(rule: FlowAlarm, reading: Reading) -> Verdict:
    """Compare a flow with a threshold. Any sign of danger counts, but safety needs proof."""
    if (value := flow_value(rule, reading)) is None:
        return "open"
    verdict = _compare(rule, value)
    if not _is_measured(rule, reading):
        if reading.range == "above" or "beyond_rating" in reading.flow_reasons:
            return "danger"  # only a lower bound, so any amount may be flowing
        if reading.range == "below":  # only an upper bound, which can prove safety alone
            return "open" if verdict == "danger" or reading.quality != "good" else verdict
    return "open" if verdict != "danger" and _is_doubted(reading) else verdict


def examine_flow(
    rule: FlowAlarm, state: AlarmState, reading: Reading
) -> tuple[AlarmState, Finding]:
    """Judge a reading that has the alarm's value. The state returned notes a measured discharge."""
    value, verdict = flow_value(rule, reading), judge_flow(rule, reading)
    assert value is not None
    is_measured = _is_measured(rule, reading)
    is_reliable = reading.quality == "good" and "level_doubtful" not in reading.flow_reasons
    if verdict == "danger" and _compare(rule, value) != "danger":
        is_reliable = False  # only a lower bound, which is under the threshold
    if rule.kind == "discharge":
        state = replace(state, measurement=_update_measurement(state, reading, verdict))
    if not is_measured and state.measurement and verdict in ("safe", "near"):
        verdict = _judge_rated(rule, value, state.measurement)
    first = state.check.danger.reading if state.check and state.check.danger else None
    is_weaker = first is not None and (
        (_is_measured(rule, first) and not is_measured)
        or (_is_doubted(reading) and not _is_doubted(first))
    )
    finding = Finding(verdict, Grounds(reading), is_reliable, can_refute=not is_weaker)
    if verdict != "danger" or not is_measured:
        return state, finding
    # A boat, a gust or a shower can give one burst a false velocity.
    earlier = state.danger.grounds.reading if state.danger and (state.raised or first) else None
    is_second = earlier is not None and earlier.seq != reading.seq
    return state, replace(finding, is_reliable=is_reliable and is_second, needs_second=True)


def _compare(rule: FlowAlarm, value: float) -> Verdict:
    margin = round(rule.threshold - value, 9)
    return "danger" if margin <= 0 else "safe" if margin >= rule.clearing_margin else "near"


def _is_measured(rule: FlowAlarm, reading: Reading) -> bool:
    return rule.kind == "velocity" or reading.discharge_source == "measured"


def _is_doubted(reading: Reading) -> bool:
    return reading.range == "above" or not _FLOW_DOUBTS.isdisjoint(reading.flow_reasons)


def _update_measurement(
    state: AlarmState, reading: Reading, verdict: Verdict
) -> Measurement | None:
    last = state.measurement if state.raised or state.check else None
    level_m, discharge = reading.level_m, reading.discharge_m3_s
    if level_m is None or discharge is None or (reading.late and last):
        return last
    is_sound = reading.quality == "good" and not _is_doubted(reading)
    if reading.discharge_source == "measured":
        counts = verdict == "danger" or (state.raised and is_sound and not reading.late)
        return Measurement(level_m, discharge) if counts else last
    if last and is_sound and level_m <= last.level_m:
        return replace(last, rated_m3_s=max(last.rated_m3_s, discharge))
    return last


def _judge_rated(rule: FlowAlarm, rated_m3_s: float, last: Measurement) -> Verdict:
    """Judge a rated discharge under the threshold, scaled up to agree with the last measured one.

    A flood can scour the bed, and a rising river carries more than its rating says.
    """
    if rated_m3_s == 0:
        return "safe"
    if last.rated_m3_s == 0:
        return "open"
    verdict = _compare(rule, rated_m3_s * max(1.0, last.discharge_m3_s / last.rated_m3_s))
    return "open" if verdict == "danger" else verdict
