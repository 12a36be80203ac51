"""The page of one station."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from urllib.parse import urlencode

from fastapi import APIRouter, FastAPI, Request, Response
from markupsafe import Markup

from floodeye.centre.corrections import load_corrections, plot_corrected
from floodeye.centre.database import CentreDatabaseError
from floodeye.centre.readings import GaugeSpan, has_stored_flow
from floodeye.centre.records import GaugeView, StationView
from floodeye.centre.staff import list_staff_readings
from floodeye.centre.store import CentreStore
from floodeye.centre.waves import plot_waves
from floodeye.formats.hydrograph_panel import Threshold
from floodeye.notify.notice import AlarmEntry
from floodeye.readings import utc_text
from floodeye.web.centre import api, pictures
from floodeye.web.centre.context import API, MAX_RULES, Centre, ReportedRule, Station, read_rules
from floodeye.web.centre.margins import list_thresholds
from floodeye.web.guard import Administrator
from floodeye.web.hydrograph import render_hydrograph, render_waves, threshold_number
from floodeye.web.rendering import render
from floodeye.web.viewer import (
    AlarmChange,
    Flood,
    FromText,
    Period,
    Plotted,
    Spans,
    ToText,
    Viewer,
    choose_period,
    list_floods,
)

SPANS: Spans = {
    "1h": ("1 h", timedelta(hours=1)),
    "6h": ("6 h", timedelta(hours=6)),
    "24h": ("24 h", timedelta(days=1)),
    "7d": ("7 d", timedelta(days=7)),
    "30d": ("30 d", timedelta(days=30)),
    "1y": ("Year", timedelta(days=365)),
    "all": ("All", timedelta(days=36_500)),
}
_SHOWN_ENTRIES, _SEARCHED_ENTRIES = 30, 1000  # of the history; floods are sought in the second
_CLOCK_TOLERANCE = timedelta(minutes=5)
_MAX_HORIZON = timedelta(days=3)

router = APIRouter()


def add_station_pages(app: FastAPI) -> None:
    """Add each station's page and its pictures to the centre's application."""
    app.state.templates.filters["threshold_number"] = threshold_number
    app.include_router(router)
    app.include_router(pictures.router)


@router.get("/stations/{station}")
def show_station(
    request: Request,
    centre: Centre,
    view: Station,
    gauge: str = "",
    span: str = "24h",
    start: FromText = "",
    end: ToText = "",
    show: Plotted = "level",
) -> Response:
    """Show one station. Its levels and alarms are in memory, so they show without the database."""
    now, shown, store = datetime.now(UTC), _choose_gauge(view, gauge), centre.store
    last = shown.last.time if shown else None
    if shown and shown.last.time > now and not shown.last.simulated:  # a rendered river runs ahead
        last = None
    period = choose_period(SPANS, span, (start, end), view.site.display, now, last)
    plot = entries = viewer = None
    floods: Sequence[Flood] = ()
    is_corrected = has_flow = False
    with suppress(CentreDatabaseError):
        entries = store.history(view.id, _SHOWN_ENTRIES)
        floods = _list_floods(store, view, entries)
        if shown:
            plot = _draw_hydrograph(store, view, shown, period, show)
            has_flow = has_stored_flow(store.database, view.id, shown.id)
            corrections = load_corrections(
                store.database, view.id, shown.id, period.start, period.end
            )
            is_corrected = bool(corrections)
    if shown:
        visitor = getattr(request.state, "visitor", None)
        viewer = Viewer(
            gauge=shown.id,
            display=view.site.display,
            period=period,
            spans=SPANS,
            plot=plot,
            latest=pictures.find_latest(store, view, shown.id),
            pictures_url=f"{API}/stations/{view.id}/gauges/{shown.id}/pictures",
            floods=floods,
            names_camera=len(view.pictures) > 1,
            may_fetch=bool(visitor and visitor.may("officer")),
            links=_list_links(view.id, shown.id, period, is_corrected, show),
            show=show,
            has_flow=has_flow,
            has_waves=shown.waves is not None,
        )
    return render(
        request,
        "station.html",
        view=view,
        now=now,
        health=centre.health(),
        viewer=viewer,
        entries=entries,
        rules=read_rules(view) or _list_level_rules(view),
        pending=centre.find_pending(view),
    )


@router.post(API + "/stations/{station}/alarms/{alarm}/threshold/ft")
def change_threshold_in_feet(
    request: Request,
    centre: Centre,
    view: Station,
    alarm: str,
    new: api.NewThreshold,
    by: Administrator,
) -> api.ActionResult:
    """Change a threshold as a page in feet does: there a bare number is in ft, ft/h or ft3/s."""
    if not isinstance(new.value, str):
        unit = next((rule.unit for rule in read_rules(view) if rule.id == alarm), "m")
        new = new.model_copy(update={"value": f"{new.value:.6f} {unit.replace('m', 'ft')}"})
    return api.change_threshold(request, centre, view, alarm, new, by)


def _choose_gauge(view: StationView, wanted: str) -> GaugeView | None:
    """Return the gauge that was asked for, or else that of the worst alarm, or else the first."""
    gauges = {gauge.id: gauge for gauge in view.gauges}
    names = [wanted, *(event.gauge for event in view.raised), *gauges]
    return next((gauges[name] for name in names if name in gauges), None)


def _draw_hydrograph(
    store: CentreStore, view: StationView, gauge: GaugeView, period: Period, show: Plotted
) -> Markup:
    """Draw from the period's first reading up to its end, so that a silence shows."""
    end = period.end + _CLOCK_TOLERANCE if period.is_live else period.end
    if show in ("waves", "period"):
        records = plot_waves(
            store.database, GaugeSpan.between(view.id, gauge.id, period.start, end)
        )
        end = max(period.end, records[-1].time) if records else period.end
        heights = _list_rule_lines(view, gauge.id, "waves")
        return render_waves(records, show, None, end, heights, view.site.display)
    of_discharge = show == "discharge"
    lines = _list_rule_lines(view, gauge.id, show) if of_discharge else _list_lines(view, gauge.id)
    where = store.database, view.id, gauge.id, period.start, end
    readings = plot_corrected(*where, of_discharge=of_discharge)
    staff = [(one.time, one.level_m) for one in list_staff_readings(*where)]
    return render_hydrograph(
        readings,
        end=max(period.end, readings[-1].time) if readings else period.end,
        thresholds=lines,
        forecast=_find_forecast_line(view, gauge, period.end) if period.is_live else (),
        staff=staff,
        display=view.site.display,
        cursor=True,
        of_discharge=of_discharge,
    )


def _list_lines(view: StationView, gauge: str) -> list[Threshold]:
    """Return one line for each level that alarms are set at. `above` outranks `forecast`."""
    lines: dict[float, Threshold] = {}
    for alarm, one in sorted(list_thresholds(view, gauge).items(), key=lambda item: item[1].kind):
        lines.setdefault(one.level_m, Threshold(alarm, one.level_m, one.severity))
    return list(lines.values())


def _list_rule_lines(view: StationView, gauge: str, kind: str) -> list[Threshold]:
    rules = (one for one in read_rules(view) if (one.gauge, one.kind) == (gauge, kind))
    return [Threshold(one.id, one.threshold, one.severity) for one in rules]


def _list_level_rules(view: StationView) -> list[ReportedRule]:
    """Return the rules that a station without remote control reveals in its status."""
    thresholds = list(((view.status and view.status.thresholds) or {}).items())[:MAX_RULES]
    return [
        ReportedRule.model_construct(
            id=alarm, gauge=one.gauge, kind=one.kind, severity=one.severity, threshold=one.level_m
        )
        for alarm, one in thresholds
    ]


def _find_forecast_line(
    view: StationView, gauge: GaugeView, now: datetime
) -> list[tuple[datetime, float]]:
    """Return the line from the present level to the soonest arrival that is still to come."""
    arrivals = [
        (event.forecast.expected, event.threshold_m)
        for event in view.raised
        if event.gauge == gauge.id and event.forecast and event.threshold_m is not None
        if now < event.forecast.expected < now + _MAX_HORIZON
    ]
    level = gauge.current
    if not arrivals or level is None or level.level_m is None:
        return []
    arrival = min(arrivals)
    return [(level.time, level.level_m), arrival] if level.level_m < arrival[1] else []


def _list_links(
    station: str, gauge: str, period: Period, is_corrected: bool, show: Plotted
) -> dict[str, str]:
    times = {"from": utc_text(period.start.replace(second=0))}
    times |= {} if period.is_live else {"to": utc_text(period.end)}
    name = "waves.csv?" if show in ("waves", "period") else "readings.csv?corrected=true&"
    label = "Record (corrected)" if is_corrected else "Record"
    return {
        label: f"/stations/{station}/record?gauge={gauge}",
        "CSV": f"{API}/stations/{station}/gauges/{gauge}/{name}{urlencode(times, safe=':')}",
    }


def _list_floods(store: CentreStore, view: StationView, latest: list[AlarmEntry]) -> list[Flood]:
    changes = _fetch_changes(store, view.id, frozenset(entry.id for entry in latest))
    return list_floods(changes, {event.alarm for event in view.raised})


@lru_cache(maxsize=32)
def _fetch_changes(store: CentreStore, station: str, _latest: frozenset[str]) -> list[AlarmChange]:
    """Return a station's own events and the centre's withdrawals, again when `_latest` changes."""
    entries = store.history(station, _SEARCHED_ENTRIES)[::-1]
    entries.sort(key=lambda one: (one.time, (one.event and one.event.number) or 0))
    return [
        AlarmChange(
            (event and event.reading_time) or entry.time,
            entry.alarm,
            event.kind if event else "",
            entry.state == "raised",
            entry.severity,
            entry.incident.id if entry.incident else None,
        )
        for entry, event in ((entry, entry.event) for entry in entries)
        if not entry.is_exercise and entry.update != "restated"
        if entry.state == "cleared" or (event and event.id == entry.id)
    ]
