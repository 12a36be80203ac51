"""Serve a running station's page, past readings, acknowledgements, `/healthz` and `/metrics`."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Any

import fastapi
from fastapi import APIRouter, Depends, Form, HTTPException, Request, Response
from fastapi.responses import JSONResponse, RedirectResponse
from pydantic import SecretStr

from floodeye.alarms.wording import label_rule
from floodeye.config.services import Web
from floodeye.formats.hydrograph_panel import alarm_thresholds
from floodeye.notify.links import LINK_PATH
from floodeye.readings import Reading
from floodeye.station.view import GaugeState, LiveView
from floodeye.web.access import Access
from floodeye.web.acknowledge import LinkedIncident, make_link_router
from floodeye.web.app import make_app, serve_app
from floodeye.web.guard import Officer, note_action
from floodeye.web.hydrograph import level_text, render_hydrograph
from floodeye.web.rendering import duration, render
from floodeye.web.station.metrics import MEDIA_TYPE, format_metrics

log = logging.getLogger(__name__)

SPANS = {
    "10min": timedelta(minutes=10),
    "1h": timedelta(hours=1),
    "6h": timedelta(hours=6),
    "24h": timedelta(days=1),
    "7d": timedelta(days=7),
    "30d": timedelta(days=30),
}
MAX_EVENTS = 8
_DEFAULT_SPANS = ("10min", "1h", "6h", "24h")
_WORST_FIRST = ("emergency", "warning", "watch")
_HERE = Path(__file__).parent

router = APIRouter()


@contextmanager
def serve_station(
    web: Web, password: SecretStr | None, current_view: Callable[[], LiveView]
) -> Iterator[str]:
    """Serve the station's pages during the block, and yield their URL for links.

    `current_view` is called for each request, because a reload replaces the view.
    """
    access = Access(web.host, web.port, password, public_url=web.public_url)
    folders = _HERE / "templates", _HERE / "static"
    app = make_app("Station", access, *folders, open_prefixes=(LINK_PATH,))
    app.state.current_view = current_view
    app.state.templates.filters["level"] = level_text
    app.include_router(router)
    app.include_router(make_link_router(_LinkedIncidents(current_view)))
    with serve_app(app, access) as url:
        if access.link_url != url:
            log.info("The page listens at %s", url)
        if not access.has_password:
            with suppress(OSError):  # nobody may be reading
                print(f"Log in: {access.login_link}", flush=True)
        yield access.link_url or url


@dataclass(frozen=True)
class _LinkedIncidents:
    """The `IncidentSource` behind the links in the station's own notices."""

    current_view: Callable[[], LiveView]

    def list_recipients(self) -> list[str]:
        routes = self.current_view().station.notifier.routes
        return [route.recipient for route in routes if route.recipient]

    def find_incident(self, incident_id: str) -> LinkedIncident | None:
        station = self.current_view().station
        if (incident := station.alarms.incidents.find(incident_id)) is None:
            return None
        entry = station.alarms.incidents.describe(incident)
        return LinkedIncident.describe(entry, incident, station.notifier.queue.describe(entry))

    def acknowledge(self, station: str, incident_id: str, round_: int, by: str) -> None:
        self.current_view().station.alarms.acknowledge_incident(incident_id, round_, by)


def _get_view(request: Request) -> LiveView:
    view: LiveView = request.app.state.current_view()
    return view


_View = Annotated[LiveView, Depends(_get_view)]


def _find_reading(view: _View, seq: Annotated[int, fastapi.Path(ge=0, lt=2**63)]) -> Reading:
    if (reading := view.history.reading(seq)) is None:
        raise HTTPException(404, f"Reading {seq} has not been made, or is no longer kept.")
    return reading


_StoredReading = Annotated[Reading, Depends(_find_reading)]


@router.get("/")
def show_station(request: Request, view: _View, span: str | None = None) -> Response:
    """Show the alarms, each gauge's level, plot and picture, and the station's health."""
    if span is not None and span not in SPANS:
        raise HTTPException(400, f"span must be one of {', '.join(SPANS)}.")
    now = datetime.now(UTC)
    levels = view.levels(now)
    alarms = [(rule, label_rule(rule, duration), state) for rule, state in view.alarms()]
    alarms.sort(key=lambda alarm: _WORST_FIRST.index(alarm[0].severity))
    return render(
        request,
        "station.html",
        station=view.config.station,
        now=now,
        spans=SPANS,
        gauges=[_gauge_card(view, level, span, now) for level in levels],
        all_current=all(level.current for level in levels),
        simulated=any(camera.simulation for camera in view.config.cameras),
        raised=[(rule, text, state) for rule, text, state in alarms if state.raised],
        rules=[(rule, text, state) for rule, text, state in alarms if rule in view.config.alarms],
        events=view.history.alarm_events(MAX_EVENTS),
        health=view.station.health(),
        link=view.station.publisher,
        queue_depth=view.station.outbox.depth(),
        incidents=view.station.alarms.incidents.list_open(),
        targets=view.station.notifier.targets(),
        warns_nobody=view.config.warns_nobody,
    )


@router.post("/incidents/{incident}/acknowledge")
def acknowledge_incident(
    request: Request,
    view: _View,
    incident: str,
    round_: Annotated[int, Form(alias="round")],
    by: Officer,
) -> Response:
    """Acknowledge an incident as the page showed it, and with it all its alarms."""
    note_action(request, f"Acknowledged an incident at {view.config.station.id}")
    view.station.alarms.acknowledge_incident(incident, round_, by)
    return RedirectResponse("/", 303)


@router.post("/exercise")
def send_test_alarm(request: Request, view: _View, by: Officer) -> Response:
    """Send a test alarm to every target, and to the centre. No real alarm is touched."""
    note_action(request, f"Sent a test alarm from {view.config.station.id}")
    log.info("%s asked for a test alarm", by)
    view.station.alarms.exercise()
    return RedirectResponse("/", 303)


@router.get("/readings/{seq}")
def show_reading(request: Request, view: _View, reading: _StoredReading) -> Response:
    """Show a past reading, with links to the nearest ones that have a picture."""
    return render(
        request,
        "reading.html",
        station=view.config.station,
        reading=reading,
        has_picture=view.pictures.has(reading),
        earlier=view.pictures.next(reading, later=False),
        later=view.pictures.next(reading, later=True),
    )


@router.get("/readings/{seq}/picture.jpg")
def send_picture(view: _View, reading: _StoredReading) -> Response:
    """Send a reading's evidence image."""
    if (jpeg := view.pictures.jpeg(reading)) is None:
        raise HTTPException(404, f"No picture of reading {reading.seq} is kept.")
    # Pages put the reading's time in the address, because a new database starts again at 1.
    return Response(jpeg, 200, {"Cache-Control": "private, max-age=3600"}, "image/jpeg")


@router.api_route("/healthz", methods=["GET", "HEAD"])
def check_health(view: _View) -> Response:
    """Report health, failing only where a restart would help. It is public, so it says little."""
    station = view.station
    health = station.health()
    if station.stalled(health):
        return JSONResponse({"status": "stalled"}, 503)
    all_current = all(level.current for level in view.levels(datetime.now(UTC)))
    is_heard = (
        not view.config.warns_nobody
        and (station.publisher is None or station.publisher.connected)
        and not any(target.fault for target in station.notifier.targets())
    )
    ok = all_current and is_heard and health.clock.trusted and not health.disk_fault
    return JSONResponse({"status": "ok" if ok else "degraded"})


@router.get("/metrics")
def send_metrics(view: _View) -> Response:
    """Send the metrics for Prometheus."""
    return Response(format_metrics(view, datetime.now(UTC)), media_type=MEDIA_TYPE)


def _gauge_card(
    view: LiveView, level: GaugeState, span: str | None, now: datetime
) -> dict[str, Any]:
    """Return the values for `gauge.html`."""
    gauge, last = level.gauge, level.last
    span = span or _default_span(view.history.first_time(gauge) or now, now)
    # Where the span up to now would be empty, the plot ends at the last reading instead.
    other_end = last.time if last and not now - SPANS[span] < last.time <= now else None
    end = other_end or now
    plot = render_hydrograph(
        view.history.thinned(gauge, end - SPANS[span], end),
        start=end - SPANS[span],
        end=end,
        thresholds=alarm_thresholds(view.config.level_alarms, gauge),
        forecast=_forecast_line(view, level.current),
        link=lambda reading: f"/readings/{reading.seq}",
        zone=view.config.station.zone,
    )
    is_rig = any(rig.id == gauge for rig in view.config.rigs)
    return {
        "level": level,
        "plot": plot,
        "span": span,
        "other_end": other_end,
        "pictured": last and view.pictures.newest(last),
        "is_rig": is_rig,
        "waves": view.waves(gauge, now) if is_rig else None,
    }


def _default_span(first: datetime, now: datetime) -> str:
    """Return the shortest span that holds the whole record, or else a day."""
    return next((name for name in _DEFAULT_SPANS if first >= now - SPANS[name]), _DEFAULT_SPANS[-1])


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
