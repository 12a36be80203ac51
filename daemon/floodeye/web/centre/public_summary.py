"""What the public is told of a station. Only what is made here reaches the public pages."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from markupsafe import Markup

from floodeye.alarms.cap import Alert, PublicWording
from floodeye.alarms.trend import PRESENT_REACH_S
from floodeye.centre.corrections import load_corrections, plot_corrected
from floodeye.centre.database import CentreDatabase, CentreDatabaseError
from floodeye.centre.public_alerts import LOW_KINDS, is_about_water, rank_event
from floodeye.centre.public_config import PublicCap
from floodeye.centre.records import GaugeView, StationView
from floodeye.config.alarms import SEVERITIES, Severity
from floodeye.display import Site
from floodeye.formats.discharge import discharge_range, is_flow_doubted
from floodeye.formats.hydrograph_panel import Threshold
from floodeye.payloads import AlarmPayload, LevelPayload
from floodeye.readings import utc_text
from floodeye.web.centre.margins import find_margin, list_thresholds
from floodeye.web.centre.sparkline import Sparkline, draw_sparkline
from floodeye.web.centre.wording import format_trend
from floodeye.web.hydrograph import render_hydrograph
from floodeye.web.margins import Margin

STATES = (*reversed(SEVERITIES), "unconfirmed", "unknown", "normal")
"""Worst first."""

_HAZARDS = {
    "above": "Flood",
    "forecast": "Flood",
    "rise": "Fast rise",
    "waves": "High waves",
    "discharge": "High flow",
    "velocity": "Fast current",
    "below": "Low water",
    "fall": "Fast fall",
}
_OTHER_HAZARD = "Water"  # for a newer station's kind, or an alarm whose details have not come
_BOUNDS = {"within": "at ", "above": "at least ", "below": "at most "}
_CLOCK_TOLERANCE = timedelta(minutes=5)


@dataclass(frozen=True)
class PublicStation:
    """A station as the public sees it. `level` is None unless it is current."""

    id: str
    site: Site
    state: str = "unknown"
    words: str = "Level unknown"
    level: LevelPayload | None = None
    flow: LevelPayload | None = None  # the reading whose discharge is shown
    last_time: datetime | None = None  # of the last level, if that is not current
    rate_m_per_h: float | None = None
    trend: str = ""
    margin: Margin | None = None
    sparkline: Sparkline | None = None
    is_flood: bool = False
    simulated: bool = False

    @property
    def tone(self) -> str:
        """The CSS class of the state."""
        return {"normal": "ok", "unconfirmed": "watch"}.get(self.state, self.state)

    @property
    def margin_words(self) -> str:
        """The distance to the nearest threshold, like `0.32 m below warning level`, if known."""
        if (margin := self.margin) is None or margin.bound:
            return ""
        is_low = margin.side == "below"
        side = "above" if margin.is_passed != is_low else "below"
        name = f"{'low-water ' if is_low else ''}{margin.severity} level"
        return f"{self.site.display.length(margin.distance_m)} {side} {name}"

    def payload(self) -> dict[str, Any]:
        """Return the JSON object, in metres and UTC."""
        level, (latitude, longitude) = self.level, self.site.position or (None, None)
        flow = self.flow
        return {
            "id": self.id,
            "name": self.site.name,
            "river": self.site.river,
            "latitude": latitude,
            "longitude": longitude,
            "state": self.state,
            "text": self.words,
            "level_m": level and level.level_m,
            "range": level and level.range,
            "quality": level and level.quality,
            "time": utc_text(level.time) if level and not level.time_suspect else None,
            "rate_m_per_h": None if self.rate_m_per_h is None else round(self.rate_m_per_h, 3),
            "simulated": self.simulated,
            "discharge_m3_s": flow and flow.discharge_m3_s,
            "discharge_source": flow and flow.discharge_source,
            "discharge_range": flow and discharge_range(flow),
            "discharge_uncertain": flow and is_flow_doubted(flow),
        }


def summarise(database: CentreDatabase | None, view: StationView) -> PublicStation:
    """Describe a station. A raised alarm stays while the level is unknown.

    `database` may be None if the station has no rejected readings.
    """
    station = PublicStation(view.id, view.site, simulated=view.simulated)
    if view.retired_by:
        return replace(station, words="Not in service")
    if (gauge := _choose_gauge(view)) and not view.has_twin:  # twins mix their levels
        kept = _drop_rejected(database, view.id, gauge) if database else gauge
        station = _add_level(station, view, kept)
    if event := _find_worst(view):
        name = _name_alarm(event.kind, event.severity)
        simulated, is_flood = view.simulated or event.simulated, event.kind not in LOW_KINDS
        station = replace(station, simulated=simulated, is_flood=is_flood)
        if event.confirmed and not event.past:
            return replace(station, state=event.severity, words=name)
        return replace(station, state="unconfirmed", words=f"{name}, not confirmed")
    if station.level is None:
        return station
    if station.margin and station.margin.is_passed:
        side = "High" if station.margin.side == "above" else "Low"
        return replace(station, state="unconfirmed", words=f"{side} water, not confirmed")
    if not _is_shown_safe(view, station.level):
        return replace(station, words="Level uncertain")
    return replace(station, state="normal", words="No warning")


def _find_worst(view: StationView) -> AlarmPayload | None:
    """Return the alarm to tell of. No drought hides a flood."""
    return max(
        filter(is_about_water, view.raised),
        key=lambda event: (event.kind not in LOW_KINDS, not event.past, rank_event(event)),
        default=None,
    )


def _choose_gauge(view: StationView) -> GaugeView | None:
    """Return the gauge of the worst alarm, else one with thresholds, else one with a level."""
    event = _find_worst(view)

    def rank(gauge: GaugeView) -> tuple[bool, ...]:
        margin = find_margin(view, gauge)
        return (
            event is not None and event.gauge == gauge.id,
            margin is not None and margin.is_passed,
            bool(list_thresholds(view, gauge.id)),
            gauge.current is not None and gauge.current.level_m is not None,
        )

    return max(view.gauges, key=rank, default=None)


def _drop_rejected(database: CentreDatabase, station: str, gauge: GaugeView) -> GaugeView:
    """Take the readings that a hydrologist has rejected out of a gauge's level, trend and line."""
    with suppress(CentreDatabaseError):
        found = load_corrections(database, station, gauge.id)
        zone, last = gauge.last.time.tzinfo, gauge.last.time
        rejected = {
            at for at, _ in gauge.points if found.is_rejected(datetime.fromtimestamp(at, zone))
        }
        since = last - timedelta(seconds=PRESENT_REACH_S)
        spoils_trend = any(
            one.kind == "reject" and one.start <= last and (one.end or last) >= since
            for one in found.entries
        )
        return replace(
            gauge,
            current=None if found.is_rejected(last) else gauge.current,
            flow=None if gauge.flow and found.is_rejected(gauge.flow.time) else gauge.flow,
            rate_m_per_h=None if spoils_trend else gauge.rate_m_per_h,
            points=tuple((at, None if at in rejected else m) for at, m in gauge.points),
        )
    return gauge


def _add_level(station: PublicStation, view: StationView, gauge: GaugeView) -> PublicStation:
    if gauge.current is None or gauge.current.level_m is None:
        times = [at for at, level_m in gauge.points if level_m is not None]
        last = datetime.fromtimestamp(times[-1], gauge.last.time.tzinfo) if times else None
        return replace(station, last_time=None if gauge.last.time_suspect else last)
    margin = find_margin(view, gauge)
    return replace(
        station,
        level=gauge.current,
        flow=gauge.flow if gauge.flow and gauge.flow.discharge_m3_s is not None else None,
        rate_m_per_h=gauge.rate_m_per_h,
        trend=format_trend(gauge, view.site.display),
        margin=margin,
        sparkline=draw_sparkline(gauge, None),
    )


def _is_shown_safe(view: StationView, level: LevelPayload) -> bool:
    """Tell whether the level can be relied on, and every gauge with a threshold has one."""
    watched = [gauge.current for gauge in view.gauges if list_thresholds(view, gauge.id)]
    return all(alarm.startswith("_") for alarm in view.unexplained) and all(
        one and one.quality == "good" and one.range != "above" for one in (level, *watched)
    )


def _name_alarm(kind: str, severity: Severity) -> str:
    return f"{_HAZARDS.get(kind, _OTHER_HAZARD)} {severity}"


def draw_hydrograph(
    database: CentreDatabase, view: StationView, span: timedelta, now: datetime
) -> tuple[Markup | None, bool]:
    """Return the corrected hydrograph, if there is one, and whether a correction touches it."""
    gauge = _choose_gauge(view)
    if gauge is None or view.has_twin or view.retired_by:
        return None, False
    if gauge.last.simulated:  # a rendered river may run ahead of the clock
        now = max(now, gauge.last.time)
    period = view.id, gauge.id, now - span, now + _CLOCK_TOLERANCE
    try:
        readings = plot_corrected(database, *period, limit=300)
        is_corrected = bool(load_corrections(database, *period))
    except CentreDatabaseError:
        return None, False
    shown = [r for r in readings if view.simulated or not r.simulated]
    lines: dict[float, Threshold] = {}
    for one in sorted(list_thresholds(view, gauge.id).values(), key=lambda one: one.kind):
        label = _name_alarm(one.kind, one.severity)  # `above` comes before `forecast`
        lines.setdefault(one.level_m, Threshold(label, one.level_m, one.severity))
    end = max([now, *(one.time for one in shown)])
    plot = render_hydrograph(
        shown, end=end, thresholds=list(lines.values()), display=view.site.display
    )
    return plot, is_corrected


def word_alert(alert: Alert, site: Site, cap: PublicCap, web: str) -> PublicWording:
    """Put a CAP message into words that hold no name of an alarm, a gauge or an operator."""
    event, display = alert.event, site.display
    place = f"{site.river} at {site.name}" if site.river else site.name
    name = _name_alarm(event["kind"], event["severity"])
    local = datetime.fromisoformat(event["time"]).astimezone(display.zone)
    time = alert.sent.astimezone(display.zone) if event.get("time_suspect") else local
    when = f"{time.day} {time:%b %H:%M %Z}"
    if alert.withdrawn:
        headline = f"{name} withdrawn: {place}"
        text = "The warning is withdrawn. The danger may not have passed."
    elif not alert.is_open:
        headline, text = f"All clear: {place}", f"The {name.lower()} ended on {when}."
    else:
        headline = f"{name}{'' if event['confirmed'] else ', not confirmed'}: {place}"
        text = f"{name} for {place}."
        if (level_m := event.get("level_m")) is not None:
            level = _BOUNDS[event.get("range", "within")] + display.length(level_m)
            text += f" On {when} the water was {level}."
        if "forecast" in event and "threshold_m" in event:
            expected = datetime.fromisoformat(event["forecast"]["expected"])
            reach = display.length(event["threshold_m"])
            text += f" It is expected to reach {reach} at {display.clock(expected, time)}."
    circle = site.position and f"{site.position[0]:.6f},{site.position[1]:.6f} {cap.radius_km:g}"
    mark = "SIMULATED. " if event["simulated"] else ""
    return PublicWording(mark + headline, mark + text, place, circle, web)
