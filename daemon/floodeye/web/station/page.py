"""The station's own page, and the list of its pictures."""

import math
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, NamedTuple

from fastapi import APIRouter, Depends, Request, Response
from markupsafe import Markup

from floodeye.alarms.events import Rule, StationRule
from floodeye.alarms.trend import PRESENT_REACH_S, present_rate
from floodeye.alarms.wording import KIND_WORDS, label_rule
from floodeye.config.alarms import SEVERITIES, AlarmWithLevel
from floodeye.display import Display
from floodeye.errors import UsageError
from floodeye.formats.discharge import has_flow
from floodeye.formats.hydrograph_panel import Threshold, alarm_thresholds
from floodeye.payloads import ThresholdStatus
from floodeye.readings import Reading
from floodeye.station.view import GaugeState, LiveView
from floodeye.web.hydrograph import render_hydrograph, render_waves, threshold_number
from floodeye.web.margins import Margin, measure_margin
from floodeye.web.rendering import duration, render
from floodeye.web.station.metrics import find_present_flow
from floodeye.web.viewer import (
    AlarmChange,
    FromText,
    Period,
    Picture,
    Plotted,
    Spans,
    ToText,
    Viewer,
    WantedPictures,
    choose_period,
    list_as_json,
    list_floods,
)

SPANS: Spans = {
    "10min": ("10 min", timedelta(minutes=10)),
    "1h": ("1 h", timedelta(hours=1)),
    "6h": ("6 h", timedelta(hours=6)),
    "24h": ("24 h", timedelta(days=1)),
    "7d": ("7 d", timedelta(days=7)),
    "30d": ("30 d", timedelta(days=30)),
}
MAX_PERIOD = timedelta(days=92)  # a station reads every reading of a plot
_SHOWN_EVENTS, _SEARCHED_EVENTS = 8, 300  # floods are sought in the second
_DEFAULT_SPANS = ("10min", "1h", "6h", "24h")
_HOUR = timedelta(hours=1)

router = APIRouter()


def _get_view(request: Request) -> LiveView:
    view: LiveView = request.app.state.current_view()
    return view


CurrentView = Annotated[LiveView, Depends(_get_view)]


class _GaugeHead(NamedTuple):
    """What the head of the page says of one gauge."""

    level: GaugeState
    rate_m_per_h: float | None
    margin: Margin | None
    is_rig: bool
    waves: dict[str, Any] | None
    flow: Reading | None


@router.get("/")
def show_station(
    request: Request,
    view: CurrentView,
    gauge: str = "",
    span: str = "",
    start: FromText = "",
    end: ToText = "",
    show: Plotted = "level",
) -> Response:
    """Show the levels and alarms, one gauge's picture and plot, and the station's health."""
    now, site = datetime.now(UTC), view.config.station.site
    levels = {level.gauge: level for level in view.levels(now)}
    alarms = [(rule, _label(rule, site.display), state) for rule, state in view.alarms()]
    alarms.sort(key=lambda alarm: -SEVERITIES.index(alarm[0].severity))
    raised = [(rule, text, state) for rule, text, state in alarms if state.raised]
    names = [gauge, *(rule.gauge for rule, *_ in raised), *levels]
    shown = next(levels[name] for name in names if name in levels)
    span = span or _default_span(view.history.first_time(shown.gauge) or now, now)
    last = shown.last.time if shown.last else None
    period = choose_period(SPANS, span, (start, end), site.display, now, last)
    events = view.history.alarm_events(_SEARCHED_EVENTS)
    readings = _fetch_plotted(view, shown.gauge, period)
    viewer = Viewer(
        gauge=shown.gauge,
        display=site.display,
        period=period,
        spans=SPANS,
        plot=_draw_hydrograph(view, shown, period, readings, show),
        latest=_find_newest(view, shown.gauge),
        pictures_url=f"/gauges/{shown.gauge}/pictures",
        floods=list_floods(_list_changes(events), {rule.id for rule, *_ in raised}),
        names_camera=len(view.station.workers) > 1,
        show=show,
        has_flow=any(map(has_flow, readings)),
        has_waves=any(rig.id == shown.gauge and rig.record_s for rig in view.config.rigs),
    )
    return render(
        request,
        "station.html",
        place=site,
        now=now,
        viewer=viewer,
        gauges=[_describe_gauge(view, level, now) for level in levels.values()],
        all_current=all(level.current for level in levels.values()),
        simulated=any(camera.simulation for camera in view.config.cameras),
        raised=raised,
        rules=[(rule, text, state) for rule, text, state in alarms if rule in view.config.alarms],
        events=events[:_SHOWN_EVENTS],
        health=view.station.health(),
        link=view.station.publisher,
        queue_depth=view.station.outbox.depth(),
        incidents=view.station.alarms.incidents.list_open(),
        targets=view.station.notifier.targets(),
        warns_nobody=view.config.warns_nobody,
    )


@router.get("/gauges/{gauge}/pictures")
def list_pictures(view: CurrentView, gauge: str, wanted: WantedPictures) -> Response:
    """List evidence images spread over a period, or the one nearest a moment."""
    first, last = wanted.bounds
    stored = view.station.recorder.evidence.stored(gauge, first, last)
    found = [_picture(view, one.time_s, one.gauge, one.seq) for one in stored]
    if (newest := _find_newest(view, gauge)) and first <= newest.time <= last:
        found.append(newest)  # which may be in memory only
    return list_as_json(wanted.select(sorted(found)), view.config.station.site.display)


def _find_newest(view: LiveView, gauge: str) -> Picture | None:
    last = view.station.recorder.latest()[gauge].last
    newest = view.pictures.newest(last) if last else None
    return _picture(view, int(newest.time.timestamp()), gauge, newest.seq) if newest else None


def _picture(view: LiveView, time_s: int, gauge: str, seq: int) -> Picture:
    camera, page = view.config.source_by_gauge.get(gauge, gauge), f"/readings/{seq}"
    return Picture(time_s, camera, f"{page}/picture.jpg?at={time_s}", page)


def _label(rule: Rule, display: Display) -> str:
    """Name what an alarm watches for, in the site's unit."""
    if isinstance(rule, StationRule) or display.unit == "m":
        return label_rule(rule, duration)
    number = threshold_number(getattr(rule, rule.threshold_key), display, rule.threshold_unit)
    unit = rule.threshold_unit.replace("m", display.unit)
    return f"{rule.gauge} {KIND_WORDS[rule.kind].condition} {number} {unit}"


def _describe_gauge(view: LiveView, level: GaugeState, now: datetime) -> _GaugeHead:
    rate_m_per_h = margin = None
    if (current := level.current) and current.level_m is not None:
        past = view.history.before(current, PRESENT_REACH_S)
        rate_m_per_h = present_rate(
            [*(one for one in past[::-1] if one.seq != current.seq), current]
        )
        thresholds = {
            rule.id: ThresholdStatus(**rule.model_dump(include=set(ThresholdStatus.model_fields)))
            for rule in view.config.level_alarms
            if rule.gauge == level.gauge and isinstance(rule, AlarmWithLevel)
        }
        margin = measure_margin(current.level_m, current.range, thresholds)
    is_rig = any(rig.id == level.gauge for rig in view.config.rigs)
    waves = view.waves(level.gauge, now) if is_rig else None
    return _GaugeHead(
        level, rate_m_per_h, margin, is_rig, waves, find_present_flow(view, level, now)
    )


def _fetch_plotted(view: LiveView, gauge: str, period: Period) -> list[Reading]:
    length = period.end - period.start
    if length > MAX_PERIOD:
        raise UsageError(f"This page shows at most {MAX_PERIOD.days} days; choose a shorter period")
    if length > _HOUR:  # in whole hours, so that a period that grows is still found in the cache
        length = _HOUR * math.ceil(length / _HOUR)
    return view.history.thinned(gauge, period.end - length, period.end) if length else []


def _draw_hydrograph(
    view: LiveView, level: GaugeState, period: Period, readings: list[Reading], show: Plotted
) -> Markup:
    display, of_discharge = view.config.station.site.display, show == "discharge"
    if show in ("waves", "period"):
        rules = (rule for rule in view.config.wave_alarms if rule.gauge == level.gauge)
        heights = [Threshold(rule.id, rule.height_m, rule.severity) for rule in rules]
        records = view.history.waves(level.gauge, period.start, period.end)
        return render_waves(records, show, period.start, period.end, heights, display)
    thresholds = alarm_thresholds(view.config.level_alarms, level.gauge)
    if of_discharge:
        thresholds = [
            Threshold(rule.id, rule.threshold, rule.severity)
            for rule in view.config.flow_alarms
            if (rule.gauge, rule.kind) == (level.gauge, "discharge")
        ]
    return render_hydrograph(
        readings,
        start=period.start,
        end=period.end,
        thresholds=thresholds,
        forecast=_forecast_line(view, level.current) if period.is_live else (),
        display=display,
        cursor=True,
        of_discharge=of_discharge,
    )


def _list_changes(newest_first: list[dict[str, Any]]) -> list[AlarmChange]:
    return [
        AlarmChange(
            datetime.fromisoformat(event["reading_time"])
            if "reading_time" in event
            else event["time"],
            event["alarm"],
            event["kind"],
            event["state"] == "raised",
            event["severity"],
        )
        for event in reversed(newest_first)
        if not event.get("exercise")
    ]


def _default_span(first: datetime, now: datetime) -> str:
    """Return the shortest span that holds the whole record, or else a day."""
    fitting = (name for name in _DEFAULT_SPANS if first >= now - SPANS[name][1])
    return next(fitting, _DEFAULT_SPANS[-1])


def _forecast_line(view: LiveView, current: Reading | None) -> list[tuple[datetime, float]]:
    """Return the line from the current level to the arrivals that raised forecasts expect."""
    if current is None or current.level_m is None:
        return []
    expected = [
        (arrival.expected, rule.level_m)
        for rule, state in view.alarms()
        if rule.kind == "forecast" and rule.gauge == current.gauge and state.raised
        if (arrival := state.grounds.arrival) and arrival.expected > current.time
    ]
    return [(current.time, current.level_m), *sorted(expected)] if expected else []
