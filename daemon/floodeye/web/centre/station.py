"""The page of one station."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta

from fastapi import APIRouter, FastAPI, HTTPException, Request, Response
from markupsafe import Markup

from floodeye.centre.database import CentreDatabaseError
from floodeye.centre.records import GaugeView, StationView
from floodeye.centre.store import CentreStore
from floodeye.config.alarms import LEVEL_KINDS
from floodeye.formats.hydrograph_panel import Threshold
from floodeye.web.centre.context import (
    Centre,
    Station,
    read_rules,
)
from floodeye.web.hydrograph import render_hydrograph
from floodeye.web.rendering import render

SPANS = {
    "1h": ("1 h", timedelta(hours=1)),
    "6h": ("6 h", timedelta(hours=6)),
    "24h": ("24 h", timedelta(days=1)),
    "7d": ("7 days", timedelta(days=7)),
    "30d": ("30 days", timedelta(days=30)),
    "1y": ("Year", timedelta(days=365)),
    "all": ("All", timedelta(days=36_500)),
}
"""The label and the length of each span of a hydrograph, by its name in the address."""

_DEFAULT_SPAN = "24h"
_STATION_ENTRIES = 30
_CLOCK_TOLERANCE = timedelta(minutes=5)
_MAX_HORIZON = timedelta(days=3)

router = APIRouter()


def add_station_pages(app: FastAPI) -> None:
    """Add each station's page to the centre's application."""
    app.state.templates.globals["SPANS"] = SPANS
    app.include_router(router)


@router.get("/stations/{station}")
def show_station(
    request: Request, centre: Centre, view: Station, gauge: str = "", span: str = _DEFAULT_SPAN
) -> Response:
    """Show one station. Its levels and alarms are in memory, so they show without the database."""
    if span not in SPANS:
        raise HTTPException(400, f"span: choose one of {', '.join(SPANS)}.")
    now, shown = datetime.now(UTC), _choose_gauge(view, gauge)
    plot = entries = None
    with suppress(CentreDatabaseError):
        plot = shown and _draw_hydrograph(centre.store, view, shown, span, now)
    with suppress(CentreDatabaseError):
        entries = centre.store.history(view.id, _STATION_ENTRIES)
    return render(
        request,
        "station.html",
        view=view,
        now=now,
        health=centre.health(),
        shown=shown,
        span=span,
        since=now - SPANS[span][1],
        plot=plot,
        entries=entries,
        rules=read_rules(view),
        pending=centre.find_pending(view),
    )


def _choose_gauge(view: StationView, wanted: str) -> GaugeView | None:
    """Return the gauge that was asked for, or else that of the worst alarm, or else the first."""
    gauges = {gauge.id: gauge for gauge in view.gauges}
    names = [wanted, *(event.gauge for event in view.raised), *gauges]
    return next((gauges[name] for name in names if name in gauges), None)


def _draw_hydrograph(
    store: CentreStore, view: StationView, gauge: GaugeView, span: str, now: datetime
) -> Markup:
    """Draw from the span's first reading up to now, so that a silence shows."""
    if gauge.last.simulated:  # a rendered river may run ahead of the clock
        now = max(now, gauge.last.time)
    readings = store.plot(view.id, gauge.id, now - SPANS[span][1], now + _CLOCK_TOLERANCE)
    return render_hydrograph(
        readings,
        end=max(now, readings[-1].time) if readings else now,
        thresholds=_list_thresholds(view, gauge.id),
        forecast=_find_forecast_line(view, gauge, now),
    )


def _list_thresholds(view: StationView, gauge: str) -> list[Threshold]:
    """Return one line for each level. Without remote control, only raised alarms reveal them."""
    known = [(r.kind, r.id, r.threshold, r.severity) for r in read_rules(view) if r.gauge == gauge]
    known = known or [
        (event.kind, event.alarm, event.threshold_m, event.severity)
        for event in view.raised
        if event.gauge == gauge and event.threshold_m is not None
    ]
    lines: dict[float, Threshold] = {}
    for kind, name, level_m, severity in sorted(known):  # so `above` outranks `forecast`
        if kind in LEVEL_KINDS:
            lines.setdefault(level_m, Threshold(name, level_m, severity))
    return list(lines.values())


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
