"""Version 1 of the centre's JSON API, which the pages' buttons use too.

Fields may be added, but never changed. An action answers with an `outcome` of `done` or `pending`;
any other result is an error with a sentence for the operator.
"""

import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, PlainValidator, TypeAdapter

from floodeye.centre.records import GaugeView, StationView
from floodeye.errors import UsageError
from floodeye.notify.incidents import Incident
from floodeye.payloads import Count, Metres, Token
from floodeye.readings import FLOW_FIELDS, utc_text
from floodeye.remote.draft import OutOfRangeError
from floodeye.units import PARSERS, parse_length, parse_rate
from floodeye.web.centre.context import (
    Centre,
    PendingThreshold,
    Station,
    count_conditions,
    read_rules,
)
from floodeye.web.centre.margins import find_margin
from floodeye.web.guard import Administrator, Officer, note_action

MAX_ENTRIES = 1000
_JPEG_SIGNATURE = b"\xff\xd8\xff"
_PICTURE_POLICY = "default-src 'none'; style-src 'unsafe-inline'; sandbox"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)", re.ASCII)
_PER_TIME = re.compile(r"/ ?[a-z]| p(er|ar|ro|or) ", re.IGNORECASE)
_METRES: TypeAdapter[float] = TypeAdapter(Metres)
_LEVEL_KEYS = ("level_m", "seq", "sigma_m", "range", "quality", "reasons")
_LEVEL_FLAGS = ("time_suspect", "simulated")
# These parts of a status would still look current after the station has fallen silent.
_OMITTED_STATUS_KEYS = {"state", "reason", "gauges", "raised", "station"}

Json = dict[str, Any]

router = APIRouter()


@router.get("/stations")
def list_stations(centre: Centre, retired: bool = False) -> Response:
    """List the stations in service, or else the retired ones, worst first."""
    views = centre.store.overview(retired)
    head = {"time": utc_text(datetime.now(UTC)), "collecting": centre.health().collecting}
    listed = [_dump_summary(view) for view in views]
    return JSONResponse(head | {"counts": count_conditions(views), "stations": listed})


@router.get("/stations/{station}")
def get_station(view: Station) -> Response:
    """Return one station's summary with its details."""
    status = view.status and view.status.model_dump(mode="json", exclude=_OMITTED_STATUS_KEYS)
    details = {
        "last_status": status,
        "last_waves": [g.waves.model_dump(mode="json") for g in view.gauges if g.waves],
        "configuration": _dump_configuration(view),
        "snapshots": [{"camera": one.camera, "time": utc_text(one.time)} for one in view.pictures],
        "missing_readings": view.missing,
        "message_counts": dict(view.counts),
    }
    return JSONResponse(_dump_summary(view) | details)


def _dump_summary(view: StationView) -> Json:
    silence = view.silence
    return {
        "id": view.id,
        "name": view.site.name,
        "river": view.site.river,
        "latitude": view.site.position and view.site.position[0],
        "longitude": view.site.position and view.site.position[1],
        "condition": view.condition,
        "contact": view.contact,
        "last_heard": view.last_heard and utc_text(view.last_heard),
        "silence": silence and vars(silence) | {"raised": utc_text(silence.raised)},
        "gauges": [_dump_gauge(view, gauge) for gauge in view.gauges],
        "alarms": [event.model_dump(mode="json") for event in view.raised],
        "incidents": [_dump_incident(one) for one in view.incidents],
        "unexplained_alarms": view.unexplained,
        "duplicate_id": view.has_twin,
        "simulated": view.simulated,
        "retired_by": view.retired_by,
    }


def _dump_incident(incident: Incident) -> Json:
    names = "id", "topic", "severity", "round", "acknowledged_by"
    fields = {name: getattr(incident, name) for name in names}
    return fields | {"opened": utc_text(incident.opened), "alarms": sorted(incident.alarms)}


def _dump_gauge(view: StationView, gauge: GaugeView) -> Json:
    """Put the newest reading under either `current` or `last_known`, never both."""
    reading = {"time": utc_text(gauge.last.time)}
    reading |= {key: getattr(gauge.last, key) for key in _LEVEL_KEYS + _LEVEL_FLAGS}
    flow = {key: getattr(gauge.last, key) for key in FLOW_FIELDS}
    if any(value not in (None, ()) for value in flow.values()):
        reading |= flow
    current, last_known = (reading, None) if gauge.current else (None, reading)
    rate, margin = gauge.rate_m_per_h, find_margin(view, gauge)
    return {
        "id": gauge.id,
        "current": current,
        "last_known": last_known,
        "rate_m_per_h": rate and round(rate, 4),
        "margin": margin and vars(margin) | {"distance_m": round(margin.distance_m, 4)},
    }


def _dump_configuration(view: StationView) -> Json | None:
    if view.config is None:
        return None
    fields = view.config.model_dump(include={"revision", "running_revision", "outcome", "reason"})
    thresholds = [rule.model_dump() | {"unit": rule.unit} for rule in read_rules(view)]
    return fields | {"thresholds": thresholds}


@router.get("/history")
def list_history(
    centre: Centre,
    station: str | None = None,
    limit: Annotated[int, Query(ge=1, le=MAX_ENTRIES)] = 100,
) -> Response:
    """List the latest alarm entries of one station or of all, newest first."""
    if station is not None and centre.store.station(station) is None:
        raise HTTPException(404, f"There is no station {station[:64]!r}.")
    return JSONResponse({"entries": [e.payload() for e in centre.store.history(station, limit)]})


@router.get("/stations/{station}/cameras/{camera}/snapshot.jpg")
def get_snapshot(centre: Centre, view: Station, camera: str) -> Response:
    """Return a camera's last picture. With `nosniff`, a browser takes it as a JPEG or nothing."""
    jpeg = centre.store.snapshot(view.id, camera)
    if jpeg is None or not jpeg.startswith(_JPEG_SIGNATURE):
        raise HTTPException(404, f"{view.id} has sent no picture from {camera[:64]!r}.")
    headers = {"Content-Security-Policy": _PICTURE_POLICY}
    return Response(jpeg, media_type="image/jpeg", headers=headers)


def _parse_threshold(value: object) -> float | str:
    """Return a bare number, or else text with a unit, which only its alarm can convert.

    A phone's keypad may offer only a decimal comma.
    """
    if not isinstance(value, str):
        return _METRES.validate_python(value, strict=True)
    text = value.strip().replace(",", ".").replace("\N{MINUS SIGN}", "-")
    if _NUMBER.fullmatch(text):
        return _METRES.validate_python(float(text))
    for unit in ("m3/s", "m/s"):
        with suppress(ValueError):
            _METRES.validate_python(PARSERS[unit](value))
            return value
    _METRES.validate_python((parse_rate if _PER_TIME.search(value) else parse_length)(value))
    return value


def _convert_threshold(view: StationView, alarm: str, text: str) -> tuple[float, str]:
    """Convert a threshold that was typed with a unit, and return it with the alarm's own unit."""
    unit = next((rule.unit for rule in read_rules(view) if rule.id == alarm), None)
    if unit is None:
        raise UsageError("The station has reported no alarm of that name with a threshold")
    try:
        return PARSERS[unit](text), unit
    except ValueError as error:
        raise UsageError(f"The threshold of {alarm} is in {unit}; {error}") from None


class _ActionBody(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class SeenId(_ActionBody):
    """The id of the event or silence that the operator saw, so a later one is not acknowledged."""

    id: Token


class SeenRound(_ActionBody):
    """The round of an incident that the operator saw, so that a worse one is not acknowledged."""

    round: Count


class NewThreshold(_ActionBody):
    """A threshold, in its alarm's unit unless it names one, and the revision that was seen."""

    value: Annotated[float | str, PlainValidator(_parse_threshold)]
    revision: Count
    allow_out_of_range: bool = False


class ActionResult(_ActionBody):
    """The answer to an action that did not fail."""

    outcome: Literal["done", "pending"] = "done"
    message: str


@router.post("/stations/{station}/incidents/{incident}/acknowledge")
def acknowledge_incident(
    request: Request, centre: Centre, view: Station, incident: str, seen: SeenRound, by: Officer
) -> ActionResult:
    """Acknowledge an incident, which stops its reminders and its escalation."""
    found = next((one for one in view.incidents if one.id == incident), None)
    note_action(request, f"Acknowledged the {found.severity if found else 'alarm'} at {view.id}")
    first = centre.acknowledge(view.id, incident, seen.round, by).acknowledged_by
    return ActionResult(message="Acknowledged." if first == by else f"{first} has acknowledged it.")


@router.post("/stations/{station}/alarms/{alarm}/acknowledge")
def acknowledge_alarm(
    request: Request, centre: Centre, view: Station, alarm: str, seen: SeenId, by: Officer
) -> ActionResult:
    """Acknowledge an alarm at its station, or at the centre, which repeats it during a silence."""
    note_action(request, f"Acknowledged the alarm {alarm} at {view.id}")
    if all(event.alarm != alarm for event in view.raised):
        raise UsageError(f"{view.id} has no raised alarm {alarm[:128]!r}")
    if view.contact == "silent":
        centre.store.acknowledge_alarm(view.id, alarm, by, seen.id)
        message = f"Alarm {alarm} is acknowledged here. The station has not heard it."
    else:
        message = centre.actions.acknowledge(view.id, alarm, by, seen.id)
    return ActionResult(message=message)


@router.post("/stations/{station}/silence/acknowledge")
def acknowledge_silence(
    request: Request, centre: Centre, view: Station, seen: SeenId, by: Officer
) -> ActionResult:
    """Acknowledge that a station is silent."""
    note_action(request, f"Acknowledged that {view.id} is silent")
    centre.store.acknowledge_silence(view.id, by, seen.id)
    return ActionResult(message="The silence is acknowledged. It stays an alarm.")


@router.post("/stations/{station}/cameras/{camera}/snapshot")
def request_snapshot(
    request: Request, centre: Centre, view: Station, camera: str, by: Officer
) -> ActionResult:
    """Ask a station for a picture."""
    note_action(request, f"Asked {view.id} for a picture from {camera}")
    return ActionResult(message=centre.actions.request_snapshot(view.id, camera, by))


@router.post("/stations/{station}/alarms/{alarm}/threshold")
def change_threshold(
    request: Request,
    centre: Centre,
    view: Station,
    alarm: str,
    new: NewThreshold,
    by: Administrator,
) -> ActionResult:
    """Send a station a new threshold, and remember it until the station has answered."""
    value, conversion = new.value, ""
    if isinstance(value, str):
        value, unit = _convert_threshold(view, alarm, value)
        conversion = f" The threshold sent is {value:.10g} {unit}."
    note_action(request, f"Set the threshold of {alarm} at {view.id} to {value:.10g}")
    try:
        message = centre.actions.change_threshold(
            view.id, alarm, value, by, new.revision, new.allow_out_of_range
        )
    except OutOfRangeError as error:
        raise UsageError(f"{error}; if it is meant, allow it outside the gauge's range") from None
    message += conversion
    if message.startswith(f"Revision {new.revision + 1} is applied."):
        return ActionResult(message=message)
    centre.sent[view.id] = PendingThreshold(new.revision + 1, alarm, value, by)
    return ActionResult(outcome="pending", message=message)


@router.post("/stations/{station}/retire")
def retire(request: Request, centre: Centre, view: Station, by: Administrator) -> ActionResult:
    """Stop watching a station that is not online."""
    note_action(request, f"Retired {view.id}")
    if view.contact == "online":
        raise UsageError(f"{view.id} is in contact, and would be back at once. Stop it first")
    centre.store.retire(view.id, by)
    return ActionResult(message=f"{view.id} is retired. It returns if it is heard again.")
