"""Carry alarms over to a new configuration, so that no edit clears one or leaves it unjudged."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from typing import Any

from floodeye.alarms import lifecycle
from floodeye.alarms.events import SPAN_KEYS, AlarmState, Outcome, Rule, StationRule
from floodeye.alarms.flow_rules import judge_flow
from floodeye.alarms.rules import examine, examine_waves
from floodeye.config.alarms import SEVERITIES, THRESHOLD_KEYS, AlarmRule, FlowAlarm, WaveAlarm
from floodeye.readings import Reading

Definitions = dict[str, dict[str, Any]]
LoadHistory = Callable[[AlarmRule, Reading], Sequence[Reading]]

# Events carry these settings, so a change to one must be announced.
_ANNOUNCED_KEYS = {"severity", "gauge", *THRESHOLD_KEYS.values(), *SPAN_KEYS}


@dataclass(frozen=True)
class Revision:
    """What a new configuration does to the alarms.

    `new` are the rules, added or changed, that must judge the last reading again.
    """

    outcomes: dict[str, Outcome]
    withdrawn: set[str]
    new: set[str]


def define_rules(rules: Mapping[str, Rule]) -> Definitions:
    """Return the rules as the JSON objects that are stored for the next comparison."""
    return {
        id_: asdict(rule) if isinstance(rule, StationRule) else rule.model_dump()
        for id_, rule in rules.items()
    }


def revise(
    rules: Mapping[str, Rule],
    before: Definitions,
    states: Mapping[str, AlarmState],
    station: str,
    now: datetime,
    history: LoadHistory,
) -> Revision:
    """Compare the rules in force with those that the stored states belong to."""
    after = define_rules(rules)
    outdated = {
        id_
        for id_ in states
        if id_ not in after or (id_ in before and _meaning(before[id_]) != _meaning(after[id_]))
    }
    gauges = {rule.gauge for rule in rules.values()}
    outcomes, withdrawn, unchanged = {}, set(outdated), set()
    for id_, rule in rules.items():
        if id_ in states and id_ not in outdated:
            # The database may be an old backup, so it takes a new reading to prove safety.
            old, state = before.get(id_, after[id_]), replace(states[id_], is_known_safe=False)
            outcomes[id_] = _apply_change(rule, state, old, after[id_], station, now)
            if old == after[id_]:
                unchanged.add(id_)
            continue
        outcomes[id_] = Outcome(AlarmState())
        for old_id in sorted(outdated & before.keys()):
            old, state = before[old_id], states[old_id]
            # The alarm, or its gauge, may only have been renamed.
            is_same_water = old["gauge"] == rule.gauge or old["gauge"] not in gauges
            if old["kind"] == rule.kind and is_same_water and _inherits(rule, state, history):
                inherited = AlarmState(
                    episodes=state.episodes,
                    grounds=state.grounds,
                    danger=state.danger,
                    measurement=state.measurement,
                )
                outcomes[id_] = lifecycle.announce(rule, inherited, station, now, state.confirmed)
                withdrawn.discard(id_)
                break
    return Revision(outcomes, withdrawn, outcomes.keys() - unchanged)


def _meaning(definition: Mapping[str, Any]) -> tuple[str, str | None]:
    return definition["kind"], definition["gauge"]


def _apply_change(
    rule: Rule,
    state: AlarmState,
    old: Mapping[str, Any],
    new: Mapping[str, Any],
    station: str,
    now: datetime,
) -> Outcome:
    if all(old.get(key, new.get(key)) == new.get(key) for key in _ANNOUNCED_KEYS):
        return Outcome(state)
    state = replace(state, safe_since=None)  # what was safe may no longer be
    if not state.raised:
        return Outcome(state)
    is_more_severe = SEVERITIES.index(rule.severity) > SEVERITIES.index(old["severity"])
    return lifecycle.announce_change(rule, state, station, now, is_more_severe)


def _inherits(rule: Rule, state: AlarmState, history: LoadHistory) -> bool:
    """Tell whether the danger that raised an old alarm would have raised this one."""
    grounds = state.danger.grounds if state.danger else state.grounds
    if not state.raised or isinstance(rule, StationRule) or grounds.reading is None:
        return False
    if isinstance(rule, WaveAlarm):
        return examine_waves(rule, grounds).verdict == "danger"
    if isinstance(rule, FlowAlarm):
        return judge_flow(rule, grounds.reading) == "danger"
    past = [one for one in history(rule, grounds.reading) if one.seq != grounds.reading.seq]
    return examine(rule, grounds.reading, past[::-1]).verdict == "danger"
