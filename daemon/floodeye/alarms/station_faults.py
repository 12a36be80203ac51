"""Alarms on the station itself: a fault that lasts is raised, and cleared once it is gone."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from floodeye.alarms.events import AlarmState, Grounds, Outcome, StationRule
from floodeye.alarms.lifecycle import announce, clear
from floodeye.config.alarms import StationKind
from floodeye.config.model import Config
from floodeye.readings import Reading

HOLD_S = 60.0
SETTLING_S = 300.0  # after a start, in which a clock that steps must not cut a delay short
_CAMERA_FAULTS = ("camera_lost", "camera_moved")


@dataclass(frozen=True)
class StationCondition:
    """What station alarms are judged on. `latest` is each gauge's last reading."""

    latest: Mapping[str, Reading] = field(default_factory=dict)
    disk_fault: str | None = None  # a few words on what is wrong
    clock_fault: str | None = None
    uptime_s: float = SETTLING_S  # of the daemon, by a monotonic clock


def station_rules(config: Config) -> tuple[StationRule, ...]:
    """List a station's own alarms: `_disk`, `_clock`, `_blind.GAUGE`, `_camera_lost.CAMERA`..."""
    own = config.station_alarms
    every_s = config.schedule.every_s if config.schedule else 0.0

    def rule(
        kind: StationKind, delay_s: float, gauge: str | None = None, camera: str | None = None
    ) -> StationRule:
        name = ".".join(filter(None, (f"_{kind}", gauge or camera)))
        return StationRule(name, kind, own.severity, delay_s, own.repeat_s, gauge, camera)

    # Longer than an interval, so that one bad burst is never an alarm.
    blind_s, camera_s = (max(each, 1.5 * every_s) for each in (own.blind_s, own.camera_s))
    rules = [rule("disk", own.disk_s), rule("clock", own.clock_s)]
    for gauge in config.source_by_gauge:
        rules.append(rule("blind", blind_s, gauge))
        rules.append(rule("silent", max(own.silent_s, 3 * every_s, HOLD_S), gauge))
    for camera in dict.fromkeys(config.source_by_gauge.values()):
        rules.append(rule("camera_lost", camera_s, camera=camera))
        rules.append(rule("camera_moved", camera_s, camera=camera))
    return tuple(each for each in rules if each.kind not in own.off)


def step(
    rule: StationRule, state: AlarmState, condition: StationCondition, config: Config, now: datetime
) -> Outcome:
    """Advance one station alarm. Call it every few seconds, and `engine.tick` for its repeats."""
    if rule.kind == "silent":
        return _watch_silence(rule, state, condition, config.station.id, now)
    fault = _find_fault(rule, condition, config)
    if fault is None:
        return Outcome(replace(state, safe_since=None))
    if fault:
        state = replace(state, grounds=Grounds(fault=fault), safe_since=None)
        return _raise_if_lasting(rule, state, condition, config.station.id, now)
    if not state.raised:
        return Outcome(replace(state, faulty_since=None))
    since = min(state.safe_since or now, now)
    if (now - since).total_seconds() < HOLD_S:
        return Outcome(replace(state, safe_since=since))
    return clear(rule, state, config.station.id, now)


def _raise_if_lasting(
    rule: StationRule, state: AlarmState, condition: StationCondition, station: str, now: datetime
) -> Outcome:
    since = min(state.faulty_since or now, now)
    state = replace(state, faulty_since=since)
    settled = condition.uptime_s >= min(rule.delay_s, SETTLING_S)
    if settled and (now - since).total_seconds() >= rule.delay_s:
        return announce(rule, state, station, now)
    return Outcome(state)


def _watch_silence(
    rule: StationRule, state: AlarmState, condition: StationCondition, station: str, now: datetime
) -> Outcome:
    """Time a silence from a reading's arrival, not its date: an old archive is no silence."""
    last = condition.latest.get(rule.gauge or "")
    fault = f"no picture has come since reading {last.seq}" if last else "no picture has come yet"
    if fault == state.grounds.fault or (last is None and state.grounds.fault):
        return _raise_if_lasting(rule, state, condition, station, now)
    outcome = clear(rule, state, station, now) if state.raised else Outcome(state)
    restarted = replace(outcome.state, grounds=Grounds(fault=fault), faulty_since=now)
    return Outcome(restarted, outcome.events)


def _find_fault(rule: StationRule, condition: StationCondition, config: Config) -> str | None:
    """Describe the fault. Return "" if it is absent, and None if that cannot be told."""
    if rule.kind in ("disk", "clock"):
        return (condition.disk_fault if rule.kind == "disk" else condition.clock_fault) or ""
    gauges = [
        one for one, by in config.source_by_gauge.items() if one == rule.gauge or by == rule.camera
    ]
    readings = [condition.latest[gauge] for gauge in gauges if gauge in condition.latest]
    reasons = list(dict.fromkeys(reason for one in readings for reason in one.reasons))
    if rule.kind == "camera_moved" and "tilted" in reasons:
        return "the whole rig has tilted"
    if rule.kind in reasons:
        return "it gives no picture" if rule.kind == "camera_lost" else "its view has changed"
    if any(one.quality != "blind" for one in readings):
        return ""
    if rule.kind == "blind":
        reported = set(_CAMERA_FAULTS) - set(config.station_alarms.off)  # one cause, one alarm
        return (
            ", ".join(reasons) or "no level" if readings and not reported & set(reasons) else None
        )
    return "" if rule.kind == "camera_lost" and any(one.frames for one in readings) else None
