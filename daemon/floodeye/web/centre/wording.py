"""Put the centre's records into words. The functions here are the templates' filters."""

from datetime import datetime

from floodeye.centre.records import DUPLICATE_ID, Condition, GaugeView, SilenceReason, StationView
from floodeye.config.alarms import SEVERITIES
from floodeye.display import Display
from floodeye.notify.incidents import HIGH_WATER, LOW_WATER, Incident
from floodeye.notify.notice import SILENCE
from floodeye.payloads import AlarmPayload, ShortLevel
from floodeye.web.rendering import ago

_MAX_NAMES = 3

CONDITIONS: dict[Condition, tuple[str, str]] = {
    "emergency": ("Emergency", "emergency"),
    "warning": ("Warning", "warning"),
    "silent": ("Silent", "silent"),
    "watch": ("Watch", "watch"),
    "unknown": ("No contact", "unknown"),
    "no_level": ("No level", "unknown"),
    "ok": ("Normal", "ok"),
}
"""The label and the CSS class of each condition, worst first."""

SILENCES: dict[SilenceReason, str] = {
    "lost": "its link broke",
    "stopped": "it was stopped",
    "no_heartbeat": "its heartbeat is missing",
    "overdue": "it did not wake",
}


def format_age(time: datetime | None, now: datetime) -> str:
    """Format an age in whole minutes at best, so that its row is not redrawn every second."""
    if time is None:
        return "never"
    age_s = (now - time).total_seconds()
    if abs(age_s) < 60:
        return "just now"
    return "1 min ago" if 60 <= age_s < 120 else ago(time, now)


def format_stale_age(time: datetime, now: datetime) -> str:
    """Format the age of something that is no longer current, and so must not read "just now"."""
    return format_age(time, now).replace("just now", "under 1 min ago")


def format_code(code: str) -> str:
    """Turn a code such as `too_dark` into words."""
    return code.replace("_", " ").strip()


def format_alarm(alarm: str) -> str:
    """Return an alarm's name. A station's own `_camera_lost.mast` becomes "camera lost: mast"."""
    if not alarm.startswith("_"):
        return alarm
    fault, _, part = alarm.partition(".")
    name = "no readings" if fault == "_silent" else format_code(fault)
    return f"{name}: {part}" if part else name


def format_incident(incident: Incident, view: StationView) -> str:
    """Say in a few words what an incident is about, like `high water: bank, fast`."""
    if incident.topic == SILENCE and view.silence:
        return SILENCES[view.silence.reason]
    if incident.topic == DUPLICATE_ID:
        return "another station has this id; no alarm clears until one is renamed"
    if incident.topic not in (HIGH_WATER, LOW_WATER):
        return format_alarm(incident.topic)
    # A lesser alarm's name, such as `forecast`, would seem to describe the whole incident.
    worst = (alarm for alarm, one in incident.alarms.items() if one.severity == incident.severity)
    names = sorted(alarm for alarm in worst if alarm not in SEVERITIES)
    if names[_MAX_NAMES:]:
        names[_MAX_NAMES:] = [f"{len(names) - _MAX_NAMES} more"]
    return ": ".join(filter(None, (format_code(incident.topic), ", ".join(names))))


def has_reached(view: StationView, event: AlarmPayload) -> bool:
    """Tell whether the water is now at a forecast's level, which makes the forecast old news."""
    levels = (one.current.level_m for one in view.gauges if one.id == event.gauge and one.current)
    level_m = next(levels, None)
    return level_m is not None and event.threshold_m is not None and level_m >= event.threshold_m


def list_backlog(view: StationView) -> list[AlarmPayload]:
    """Return the raised alarms that are in no incident, as those of a backlog are."""
    return [e for e in view.raised if not any(e.alarm in one.alarms for one in view.incidents)]


def format_level(level: ShortLevel, display: Display) -> str:
    """Format a level in the site's unit, with ≥ or ≤ so that a bound never reads as a level."""
    if level.level_m is None:
        return "no level"
    return {"within": "", "above": "≥ ", "below": "≤ "}[level.range] + display.length(level.level_m)


def format_trend(gauge: GaugeView, display: Display) -> str:
    """Format a gauge's trend after an arrow, or return nothing if it is unknown."""
    if gauge.rate_m_per_h is None:
        return ""
    words = display.trend(gauge.rate_m_per_h)
    return f"{'→' if words == 'steady' else '↗' if gauge.rate_m_per_h > 0 else '↘'} {words}"


def explain_unknown(view: StationView, gauge: GaugeView) -> str | None:
    """Say why a gauge has no present level, or return None if it has one."""
    if gauge.current is None:
        return "no recent reading" if view.contact in ("online", "sleeping") else "no contact"
    if gauge.current.level_m is None:
        return ", ".join(["blind", *map(format_code, gauge.current.reasons[:3])])
    return None


GLOBALS = {"CONDITIONS": CONDITIONS, "SILENCES": SILENCES}
FILTERS = {
    "has_reached": has_reached,
    "age": format_age,
    "stale_age": format_stale_age,
    "alarm_name": format_alarm,
    "incident_words": format_incident,
    "backlog": list_backlog,
    "level_in": format_level,
    "trend_in": format_trend,
    "as_words": format_code,
    "why_unknown": explain_unknown,
}
