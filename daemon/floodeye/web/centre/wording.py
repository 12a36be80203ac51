"""Put the centre's records into words. The functions here are the templates' filters."""

from datetime import datetime

from floodeye.centre.records import Condition, GaugeView, SilenceReason, StationView
from floodeye.notify.notice import AlarmEntry
from floodeye.readings import utc_text
from floodeye.web.hydrograph import level_text
from floodeye.web.rendering import ago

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


def format_update(entry: AlarmEntry) -> str:
    """Say in a word or two what happened to the alarm in a history entry."""
    return "still raised" if entry.update == "repeat" else format_code(entry.update or entry.state)


def explain_unknown(view: StationView, gauge: GaugeView) -> str | None:
    """Say why a gauge has no present level, or return None if it has one."""
    if gauge.current is None:
        return "no recent reading" if view.contact in ("online", "sleeping") else "no contact"
    if gauge.current.level_m is None:
        return ", ".join(["blind", *map(format_code, gauge.current.reasons[:3])])
    return None


GLOBALS = {"CONDITIONS": CONDITIONS, "SILENCES": SILENCES}
FILTERS = {
    "age": format_age,
    "stale_age": format_stale_age,
    "alarm_name": format_alarm,
    "update_name": format_update,
    "as_words": format_code,
    "why_unknown": explain_unknown,
    "level_text": level_text,
    "utc_text": utc_text,
}
