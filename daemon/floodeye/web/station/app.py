"""Serve a running station's page, past readings, acknowledgements, `/healthz` and `/metrics`."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import fastapi
from fastapi import APIRouter, Depends, Form, HTTPException, Request, Response
from fastapi.responses import JSONResponse, RedirectResponse
from pydantic import SecretStr

from floodeye.config.services import Web
from floodeye.notify.links import LINK_PATH
from floodeye.readings import Reading
from floodeye.station.view import LiveView
from floodeye.web.access import Access
from floodeye.web.acknowledge import LinkedIncident, make_link_router
from floodeye.web.app import make_app, serve_app
from floodeye.web.guard import Officer, note_action
from floodeye.web.hydrograph import level_text
from floodeye.web.rendering import render
from floodeye.web.station.metrics import MEDIA_TYPE, format_metrics
from floodeye.web.station.page import CurrentView
from floodeye.web.station.page import router as page_router

log = logging.getLogger(__name__)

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
    app.include_router(page_router)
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


def _find_reading(view: CurrentView, seq: Annotated[int, fastapi.Path(ge=0, lt=2**63)]) -> Reading:
    if (reading := view.history.reading(seq)) is None:
        raise HTTPException(404, f"Reading {seq} has not been made, or is no longer kept.")
    return reading


_StoredReading = Annotated[Reading, Depends(_find_reading)]


@router.post("/incidents/{incident}/acknowledge")
def acknowledge_incident(
    request: Request,
    view: CurrentView,
    incident: str,
    round_: Annotated[int, Form(alias="round")],
    by: Officer,
) -> Response:
    """Acknowledge an incident as the page showed it, and with it all its alarms."""
    note_action(request, f"Acknowledged an incident at {view.config.station.id}")
    view.station.alarms.acknowledge_incident(incident, round_, by)
    return RedirectResponse("/", 303)


@router.post("/exercise")
def send_test_alarm(request: Request, view: CurrentView, by: Officer) -> Response:
    """Send a test alarm to every target, and to the centre. No real alarm is touched."""
    note_action(request, f"Sent a test alarm from {view.config.station.id}")
    log.info("%s asked for a test alarm", by)
    view.station.alarms.exercise()
    return RedirectResponse("/", 303)


@router.get("/readings/{seq}")
def show_reading(request: Request, view: CurrentView, reading: _StoredReading) -> Response:
    """Show a past reading, with links to the nearest ones that have a picture."""
    return render(
        request,
        "reading.html",
        place=view.config.station.site,
        reading=reading,
        has_picture=view.pictures.has(reading),
        earlier=view.pictures.next(reading, later=False),
        later=view.pictures.next(reading, later=True),
    )


@router.get("/readings/{seq}/picture.jpg")
def send_picture(view: CurrentView, reading: _StoredReading) -> Response:
    """Send a reading's evidence image."""
    if (jpeg := view.pictures.jpeg(reading)) is None:
        raise HTTPException(404, f"No picture of reading {reading.seq} is kept.")
    # Pages put the reading's time in the address, because a new database starts again at 1.
    return Response(jpeg, 200, {"Cache-Control": "private, max-age=3600"}, "image/jpeg")


@router.api_route("/healthz", methods=["GET", "HEAD"])
def check_health(view: CurrentView) -> Response:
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
def send_metrics(view: CurrentView) -> Response:
    """Send the metrics for Prometheus."""
    return Response(format_metrics(view, datetime.now(UTC)), media_type=MEDIA_TYPE)
