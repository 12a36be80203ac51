"""How the centre's records are put into words and colours."""

from datetime import datetime

from floodeye.centre.records import Condition, Entry, GaugeView, SilenceReason, StationView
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
"""The label and the style of each, worst first."""

SILENCES: dict[SilenceReason, str] = {
    "lost": "its link broke",
    "stopped": "it was stopped",
    "no_heartbeat": "its heartbeat is missing",
    "overdue": "it did not wake",
}
_UPDATES = {"repeat": "still raised"}


def age(time: datetime | None, now: datetime) -> str:
    """In whole minutes at best, so that what shows it need not be redrawn every second."""
    if time is None:
        return "never"
    age_s = (now - time).total_seconds()
    if abs(age_s) < 60:
        return "just now"
    return "1 min ago" if 60 <= age_s < 120 else ago(time, now)


def dated(time: datetime, now: datetime) -> str:
    """The age of what is no longer current, which must not read as "just now"."""
    return age(time, now).replace("just now", "under 1 min ago")


def spoken(word: str) -> str:
    return word.replace("_", " ").strip()


def alarm_name(alarm: str) -> str:
    """A station's own `_camera_lost.mast` reads as "camera lost: mast"."""
    if not alarm.startswith("_"):
        return alarm
    fault, _, part = alarm.partition(".")
    name = "no readings" if fault == "_silent" else spoken(fault)
    return f"{name}: {part}" if part else name


def happening(entry: Entry) -> str:
    return _UPDATES.get(entry.update or "") or spoken(entry.update or entry.state)


def why_unknown(view: StationView, gauge: GaugeView) -> str | None:
    """None if the gauge has a present level."""
    if gauge.current is None:
        return "no recent reading" if view.contact in ("online", "sleeping") else "no contact"
    if gauge.current.level_m is None:
        return ", ".join(["blind", *map(spoken, gauge.current.reasons[:3])])
    return None
