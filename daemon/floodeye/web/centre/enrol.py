"""The page that shows what to paste to enrol a station. It changes nothing."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlencode, urlsplit

import tomlkit
from fastapi import APIRouter, FastAPI, HTTPException, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import ValidationError

from floodeye.centre.config import CentreConfig
from floodeye.centre.records import StationView
from floodeye.config.base import ID_PATTERN
from floodeye.config.services import Mqtt, is_loopback
from floodeye.errors import UsageError
from floodeye.files import read_text
from floodeye.remote.messages import describe_validation_error
from floodeye.remote.signing import format_public_key, judge_trust, read_key
from floodeye.web.centre.context import Centre, CentreContext
from floodeye.web.guard import Administrator
from floodeye.web.rendering import render

PASSWORD_FILE, CA_FILE = "mqtt.password", "ca.crt"  # beside the station's file
MAX_TRUSTED_KEYS = 32  # as `[remote]` takes
_MAX_CA_BYTES = 2_000_000
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[\w+/=\s]+-----END CERTIFICATE-----")

router = APIRouter()


@dataclass(frozen=True)
class Enrolment:
    """What a new station and its broker need."""

    block: str  # TOML
    has_login: bool
    has_ca: bool
    is_local: bool  # the address reaches the broker only from its own machine
    is_encrypted: bool


def add_enrol(app: FastAPI) -> None:
    """Add the routes to the centre's application."""
    app.state.public_key = None
    with suppress(UsageError):  # `floodeye centre` has reported that already
        path = app.state.centre.config.signing.key_path()
        app.state.public_key = format_public_key(read_key(path)) if path else None
    app.include_router(router)


@router.get("/enrol")
def show_enrolment(
    request: Request,
    centre: Centre,
    _: Administrator,
    station: str = "",
    broker: str = "",
    new: bool = False,
) -> Response:
    """Show the form, and for an id what to paste. `new` says that the id was free when chosen."""
    station, config, key = station.strip(), centre.config, request.app.state.public_key
    suggested = _suggest_broker(config, request.url.hostname or "")
    broker = broker.strip() or suggested
    enrolment = error = None
    try:
        enrolment = station and make_enrolment(config, station, broker, key)
    except UsageError as problem:
        error = str(problem)
    namesake = _find_namesake(centre, station) if enrolment else None
    if enrolment and not namesake and not new:
        query = urlencode({"station": station, "broker": broker, "new": 1})
        return RedirectResponse(f"/enrol?{query}", 303)
    view = centre.store.station(station)
    return render(
        request,
        "enrol.html",
        400 if error else 200,
        station=station,
        broker="" if "@" in broker else broker,  # which may hold a password
        is_guess=broker == suggested != config.mqtt.url,
        error=error,
        enrolment=enrolment,
        namesake=None if new and namesake is view else namesake,
        view=view,
        has_key=key is not None,
        is_trusted=_judge_trust(view, key),
        needs_certificate=config.mqtt.cert_file is not None,
        files=(PASSWORD_FILE, CA_FILE),
        now=datetime.now(UTC),
    )


@router.get(f"/enrol/{CA_FILE}")
def download_authority(centre: Centre, _: Administrator) -> Response:
    """Give the certificates of the centre's `ca_file`, without any key that is kept with them."""
    if (path := centre.config.mqtt.ca_file) is None:
        raise HTTPException(404, "The centre's file names no [mqtt] ca_file.")
    certificates = "".join(
        f"{one}\n" for one in _CERTIFICATE.findall(read_text(path, _MAX_CA_BYTES))
    )
    headers = {"Content-Disposition": f'attachment; filename="{CA_FILE}"'}
    return Response(certificates, headers=headers, media_type="application/x-pem-file")


def make_enrolment(config: CentreConfig, station: str, url: str, key: str | None) -> Enrolment:
    """Write a station's lines for the broker at `url`. Raises UsageError.

    `key` is the centre's public key. Of the centre's own login, nothing is used.
    """
    own = config.mqtt
    if not re.fullmatch(ID_PATTERN, station):
        raise UsageError(
            "Station id: use up to 64 letters, digits and _ . -, and start with a letter or digit."
        )
    if station in ("centre", own.username):
        raise UsageError("Station id: that is the centre's own name at the broker; choose another.")
    try:
        broker = Mqtt(url=url)
    except ValidationError as error:
        why = describe_validation_error(error).removeprefix("url: ")
        raise UsageError(f"Broker: {why}.") from None
    # A broker that needs no login from its own machine may still need one from outside.
    has_login = bool(own.username or own.cert_file) or broker.url != own.url
    has_ca = own.ca_file is not None and broker.tls
    mqtt = {"url": broker.url}
    mqtt |= {"username": station, "password_file": PASSWORD_FILE} if has_login else {}
    mqtt |= {"ca_file": CA_FILE} if has_ca else {}
    tables: dict[str, Any] = {"station": {"id": station}, "mqtt": mqtt}
    if keys := list(dict.fromkeys(filter(None, (key, *config.signing.trusted_keys)))):
        listed = tomlkit.item(keys[:MAX_TRUSTED_KEYS]).multiline(len(keys) > 1)
        tables["remote"] = {"trusted_keys": listed}
    return Enrolment(tomlkit.dumps(tables), has_login, has_ca, _is_local(broker.host), broker.tls)


def _suggest_broker(config: CentreConfig, page_host: str) -> str:
    """Return the centre's own address of the broker, with an outside name in place of loopback."""
    own = config.mqtt
    hosts = urlsplit(config.web.public_url or "").hostname, page_host, config.web.host
    host = next((one for one in hosts if one and not _is_local(one)), None)
    if not _is_local(own.host) or host is None:
        return own.url
    netloc = f"[{host}]:{own.port}" if ":" in host else f"{host}:{own.port}"
    return urlsplit(own.url)._replace(netloc=netloc).geturl()


def _is_local(host: str) -> bool:
    return is_loopback(host) or host in ("0.0.0.0", "::")


def _find_namesake(centre: CentreContext, station: str) -> StationView | None:
    """Return the station of this id, or else one whose id differs only in letter case."""
    views = (*centre.store.overview(), *centre.store.overview(retired=True))
    alike = (view for view in views if view.id.lower() == station.lower())
    return centre.store.station(station) or next(alike, None)


def _judge_trust(view: StationView | None, key: str | None) -> bool | None:
    if key is None or view is None or view.status is None:
        return None
    return judge_trust(key, view.status.trusted_keys, has_state=view.config is not None)
