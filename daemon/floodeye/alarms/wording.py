"""The words for each kind of alarm, and the sentence for people in an alarm event.

That sentence has to stand alone in a text message.
"""

from collections.abc import Callable
from datetime import UTC
from typing import NamedTuple, assert_never

from floodeye.alarms.events import AlarmState, Grounds, Rule, StationRule, Update
from floodeye.config.alarms import (
    DischargeAlarm,
    FlowAlarm,
    ForecastAlarm,
    LevelAlarm,
    RateAlarm,
    VelocityAlarm,
    WaterAlarm,
    WaveAlarm,
)
from floodeye.display import Display
from floodeye.payloads import AlarmPayload
from floodeye.readings import Reading


class KindWords(NamedTuple):
    """What a kind of alarm on the water is called."""

    hazard: str  # the event in a CAP message
    condition: str  # between the gauge and the threshold, in the centre's list of rules


KIND_WORDS = {
    "above": KindWords("Flood", "at or above"),
    "below": KindWords("Low water", "at or below"),
    "rise": KindWords("Rapidly rising water", "rising at"),
    "fall": KindWords("Rapidly falling water", "falling at"),
    "forecast": KindWords("Flood forecast", "expected to reach"),
    "waves": KindWords("High waves", "with waves of"),
    "discharge": KindWords("High flow", "with a discharge of"),
    "velocity": KindWords("Fast current", "flowing at"),
}
_SOURCES = {"rated": " (rated)", "extrapolated": " (rated, extrapolated)"}
_LEVELS = {
    "within": "is at {:.3f} m",
    "above": "is over the top of the gauge ({:.3f} m)",
    "below": "is under the foot of the gauge ({:.3f} m)",
}
_UPDATES = {
    "confirmed": "confirmed",
    "renewed": "raised again",
    "changed": "still raised, with new settings,",
    "repeat": "still raised",
    "acknowledged": "acknowledged",
}
_FAULTS = {
    "blind": ("gauge {} cannot read the water", "gauge {} reads the water again"),
    "silent": ("gauge {} is silent", "gauge {} gets pictures again"),
    "camera_lost": ("camera {} is lost", "camera {} is back"),
    "camera_moved": ("camera {} has moved", "camera {} sees its gauges again"),
    "disk": ("the disk needs attention", "the disk is in order again"),
    "clock": ("the clock cannot be trusted", "the clock can be trusted again"),
}


def describe_event(rule: Rule, state: AlarmState, station: str, update: Update | None) -> str:
    """Say what happened to an alarm, where, and on what evidence."""
    verb = _UPDATES[update] if update else "raised" if state.raised else "cleared"
    by = f" by {state.acknowledged_by}" if update == "acknowledged" else ""
    head = f"{rule.severity.capitalize()} {verb}{by} at {station}:"
    if isinstance(rule, StationRule):
        return f"{head} {_describe_fault(rule, state)}."
    reading = state.grounds.reading
    if reading is None:
        return f"{head} the alarm on {rule.gauge} is set for {_describe_setting(rule)}."
    is_past = state.backlog_at is not None
    needs_date = update in ("changed", "repeat", "acknowledged") or is_past or reading.past
    parts = [
        reading.simulated and "SIMULATED.",
        is_past and "PAST.",
        state.raised and not state.confirmed and "UNCONFIRMED.",
        f"{head} the water at {reading.gauge} {_describe_water(rule, reading, state.grounds)};",
        f"the alarm is set for {_describe_setting(rule)}.",
        rule.kind == "fall" and _describe_storage(reading),
        needs_date and f"Last read {reading.moment.astimezone(UTC):%Y-%m-%d %H:%M} UTC.",
        reading.quality != "good" and "The reading is doubtful.",
        _describe_clock(reading),
    ]
    return " ".join(part for part in parts if part)


def describe_rule(rule: WaterAlarm) -> str:
    """Summarise an alarm's severity, gauge and threshold."""
    return f"{rule.severity} on {rule.gauge} at {_describe_setting(rule)}"


def label_rule(rule: Rule, duration: Callable[[float], str]) -> str:
    """Name what an alarm watches for, on a station's page. `duration` formats seconds."""
    match rule:
        case LevelAlarm():
            return f"{rule.gauge} {rule.kind} {rule.level_m:g} m"
        case RateAlarm():
            verb = "rising" if rule.kind == "rise" else "falling"
            return f"{rule.gauge} {verb} {rule.rate_m_per_h:g} m/h over {duration(rule.window_s)}"
        case ForecastAlarm():
            return f"{rule.gauge} expected at {rule.level_m:g} m within {duration(rule.horizon_s)}"
        case WaveAlarm():
            return f"waves at {rule.gauge} over {rule.height_m:g} m"
        case DischargeAlarm() | VelocityAlarm():
            return f"{rule.gauge} {rule.kind} over {rule.threshold:g} {rule.threshold_unit}"
        case StationRule():
            return ": ".join(filter(None, (rule.gauge or rule.camera, rule.kind.replace("_", " "))))
        case _:
            assert_never(rule)


def describe_flow(kind: str, flow: Reading | AlarmPayload, display: Display) -> str | None:
    """Word the value that an alarm on flow watches, like `a discharge of 54.2 m3/s (rated)`."""
    is_rough = flow.range in ("above", "below") or "section_open" in flow.flow_reasons
    bound = "roughly " if is_rough else ""
    if kind == "velocity" and flow.velocity_m_s is not None:
        return f"a surface velocity of {bound}{display.length(flow.velocity_m_s)}/s"
    if kind != "discharge" or flow.discharge_m3_s is None:
        return None
    if source := _SOURCES.get(flow.discharge_source or "", ""):
        side = "above" if "beyond_rating" in flow.flow_reasons else flow.range
        bound = {"above": "at least ", "below": "at most "}.get(side or "", "")
    return f"a discharge of {bound}{display.discharge(flow.discharge_m3_s)}{source}"


def describe_exercise(station: str, like: Rule | None) -> str:
    """Return the message of a test alarm."""
    subject = f"alarm {like.id}" if like else "the alarms"
    return f"EXERCISE. This is a test of {subject} at {station}. It says nothing about the water."


def _describe_clock(reading: Reading) -> str:
    if reading.arrived and (reading.time_suspect or (reading.late and not reading.past)):
        date = f"{reading.time.astimezone(UTC):%Y-%m-%d %H:%M} UTC"
        return f"The picture is dated {date}: it is late, or a clock is wrong."
    return "The station's clock is in doubt." if reading.time_suspect else ""


def _describe_fault(rule: StationRule, state: AlarmState) -> str:
    faulty, repaired = (text.format(rule.gauge or rule.camera) for text in _FAULTS[rule.kind])
    return f"{faulty} ({state.grounds.fault})" if state.raised else repaired


def _describe_water(rule: WaterAlarm, reading: Reading, grounds: Grounds) -> str:
    if isinstance(rule, FlowAlarm) and (flow := describe_flow(rule.kind, reading, Display())):
        if reading.level_m is None:
            return f"has {flow}"
        return f"has {flow} and {_LEVELS[reading.range].format(reading.level_m)}"
    if grounds.significant_height_m is not None:
        return f"has a significant wave height of {grounds.significant_height_m:.2f} m"
    text = _LEVELS[reading.range].format(reading.level_m)
    if (rate := grounds.rate_m_per_h) and abs(rate) >= 0.005:
        least = "" if reading.range == "within" else "at least "
        text += f", {'rising' if rate > 0 else 'falling'} {least}{abs(rate):.2f} m an hour"
    if arrival := grounds.arrival:
        times = (arrival.expected, arrival.earliest, arrival.latest)
        expected, earliest, latest = (
            _format_duration((t - reading.moment).total_seconds()) for t in times
        )
        text += f", and is expected at the alarm level in {expected} ({earliest} to {latest})"
    return text


def _describe_storage(reading: Reading) -> str:
    """Spell m3 in ASCII, as one ³ halves what a text message holds. Leave out a flow in noise."""
    if reading.volume_m3 is None:
        return ""
    text = f"About {_format_amount(reading.volume_m3, 3)} m3 are stored"
    flow, sigma = reading.outflow_m3_per_s, reading.outflow_sigma_m3_per_s or 0.0
    if flow and abs(flow) > 2 * sigma:
        low, high = (_format_amount(abs(flow) + side * 2 * sigma, 2) for side in (-1, 1))
        text += f"; the net {'outflow' if flow > 0 else 'inflow'} is about "
        text += f"{_format_amount(abs(flow), 2)} m3/s ({low} to {high})"
    return f"{text}."


def _format_amount(amount: float, digits: int) -> str:
    return f"{float(f'{amount:.{digits}g}'):,.15g}"


def _describe_setting(rule: WaterAlarm) -> str:
    match rule:
        case LevelAlarm():
            return f"{rule.level_m:.3f} m or {rule.kind}"
        case RateAlarm():
            window = _format_duration(rule.window_s)
            return f"a {rule.kind} of {rule.rate_m_per_h:g} m an hour over {window}"
        case ForecastAlarm():
            return f"{rule.level_m:.3f} m within {_format_duration(rule.horizon_s)}"
        case WaveAlarm():
            return f"waves of {rule.height_m:.2f} m or more"
        case DischargeAlarm() | VelocityAlarm():
            return f"a {rule.kind} of {rule.threshold:g} {rule.threshold_unit} or more"
        case _:
            assert_never(rule)


def _format_duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{round(seconds / 3600, 1):g} h"
