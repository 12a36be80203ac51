"""Which stretch of a gauge's history is plotted, and with what."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from markupsafe import Markup

from floodeye.config.alarms import RateAlarm
from floodeye.readings import Reading
from floodeye.station.window import Level, Window
from floodeye.web.hydrograph import Threshold, hydrograph

SPANS = {
    "10min": timedelta(minutes=10),
    "1h": timedelta(hours=1),
    "6h": timedelta(hours=6),
    "24h": timedelta(days=1),
    "7d": timedelta(days=7),
    "30d": timedelta(days=30),
}
_USUAL = ("10min", "1h", "6h", "24h")


@dataclass(frozen=True)
class Plot:
    svg: Markup
    span: str
    ends: datetime | None  # if not now


def plot(window: Window, level: Level, span: str | None, now: datetime) -> Plot:
    """Where the span up to now would be empty, it ends at the last reading instead."""
    span = span or _fitting_span(window.history.first_time(level.gauge), now)
    last = level.last
    ends = last.time if last and not now - SPANS[span] < last.time <= now else None
    end = ends or now
    readings = window.history.thinned(level.gauge, end - SPANS[span], end)
    svg = hydrograph(
        readings,
        start=end - SPANS[span],
        end=end,
        thresholds=_thresholds(window, level.gauge),
        forecast=_forecast(window, level.current),
        link=lambda one: f"/readings/{one.seq}",
        zone=window.config.station.zone,
    )
    return Plot(svg, span, ends)


def _fitting_span(first: datetime | None, now: datetime) -> str:
    return next((name for name in _USUAL if (first or now) >= now - SPANS[name]), _USUAL[-1])


def _thresholds(window: Window, gauge: str) -> list[Threshold]:
    """One line for each level: a forecast usually shares that of the alarm it foresees."""
    rules = [
        rule
        for rule in window.config.level_alarms
        if rule.gauge == gauge and not isinstance(rule, RateAlarm)
    ]
    rules.sort(key=lambda rule: rule.kind != "forecast")
    lines = {rule.level_m: Threshold(rule.id, rule.level_m, rule.severity) for rule in rules}
    return list(lines.values())


def _forecast(window: Window, current: Reading | None) -> list[tuple[datetime, float]]:
    if current is None or current.level_m is None:
        return []
    expected = [
        (arrival.expected, rule.level_m)
        for rule, state in window.alarms()
        if rule.kind == "forecast" and rule.gauge == current.gauge and state.raised
        if (arrival := state.grounds.arrival) and arrival.expected > current.time
    ]
    return [(current.time, current.level_m), *sorted(expected)] if expected else []
