"""Assemble the control centre's web application."""

from collections.abc import Callable, Sequence
from pathlib import Path

from fastapi import FastAPI, Response
from fastapi.responses import JSONResponse

from floodeye.centre.actions import OperatorActions
from floodeye.centre.config import CentreConfig
from floodeye.centre.store import CentreStore
from floodeye.notify.links import LINK_PATH
from floodeye.web.access import Access
from floodeye.web.acknowledge import make_link_router
from floodeye.web.app import make_app
from floodeye.web.centre import api, wording
from floodeye.web.centre.accounts import add_accounts
from floodeye.web.centre.audit import add_audit
from floodeye.web.centre.context import API, PUBLIC_PATH, Centre, CentreContext
from floodeye.web.centre.enrol import add_enrol
from floodeye.web.centre.overview import add_overview
from floodeye.web.centre.public import add_public
from floodeye.web.centre.record import add_record
from floodeye.web.centre.station import add_station_pages

_HERE = Path(__file__).parent
_MAX_BODY_BYTES = 256_000  # a table of staff readings


def make_centre_app(
    store: CentreStore,
    actions: OperatorActions,
    access: Access,
    faults: Callable[[], Sequence[str]],
    config: CentreConfig,
) -> FastAPI:
    """Build the application.

    `faults` is `RunningCentre.faults`. It is called several times a second, so it must not block.
    """
    folders = _HERE / "templates", _HERE / "static"
    open_prefixes = (LINK_PATH, PUBLIC_PATH) if config.public else (LINK_PATH,)
    app = make_app("Control centre", access, *folders, _MAX_BODY_BYTES, open_prefixes=open_prefixes)
    templates = app.state.templates
    templates.globals |= wording.GLOBALS | {"API": API, "can_sign": actions.can_sign}
    templates.filters |= wording.FILTERS
    app.state.centre = CentreContext(store, actions, faults, config)
    add_overview(app)
    add_station_pages(app)
    add_record(app)
    add_enrol(app)
    add_public(app)
    add_accounts(app)
    add_audit(app)
    app.include_router(make_link_router(app.state.centre))
    app.include_router(api.router, prefix=API)
    app.add_api_route("/healthz", _report_health, methods=["GET", "HEAD"])
    return app


def _report_health(centre: Centre) -> Response:
    """Answer a monitor. This needs no login, so it names no host and no station."""
    health = centre.health()
    checks = {"collecting": health.collecting, "notices": not health.failing}
    is_well = all(checks.values())
    return JSONResponse({"ok": is_well} | checks, 200 if is_well else 503)
