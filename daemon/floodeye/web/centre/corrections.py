"""The API for a gauge's staff readings and corrections."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict, Field, StrictFloat, StrictInt
from sqlalchemy import Table

from floodeye.centre.corrections import (
    Correction,
    add_correction,
    list_corrections,
    load_corrections,
    withdraw_entries,
)
from floodeye.centre.records import StationView
from floodeye.centre.staff import (
    MAX_STAFF_READINGS,
    Comparison,
    StaffReading,
    add_staff_readings,
    compare,
    list_staff_readings,
    measure_bias,
)
from floodeye.centre.tables import corrections, staff_readings
from floodeye.errors import UsageError
from floodeye.formats.dates import has_time_of_day
from floodeye.formats.export import format_csv_line, parse_period
from floodeye.formats.staff import StaffRow, parse_level, parse_local_time, read_staff_table
from floodeye.readings import utc_text
from floodeye.text import one_line
from floodeye.web.centre.context import API, Centre, Station
from floodeye.web.guard import Officer, note_action

EARLIEST, LATEST = datetime(1000, 1, 1, tzinfo=UTC), datetime(9001, 1, 1, tzinfo=UTC)
MAX_NOTE_LENGTH = 500
_ENTRY_COLUMNS = ("entered_by", "entered", "withdrawn_by", "withdrawn")
_CORRECTION_COLUMNS = (
    *("station", "gauge", "id", "kind", "from", "to", "shift_m", "end_shift_m", "reason"),
    *_ENTRY_COLUMNS,
)
_STAFF_COLUMNS = (
    *("station", "gauge", "id", "time", "level_m", "note"),
    *("raw_m", "raw_difference_m", "corrected_m", "corrected_difference_m", *_ENTRY_COLUMNS),
)

router = APIRouter(prefix=API + "/stations/{station}/gauges/{gauge}")

_Time = Annotated[str, Field(max_length=64)]
_Note = Annotated[str, Field(max_length=MAX_NOTE_LENGTH)]


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _NewStaffReading(_Body):
    time: _Time = ""
    level: StrictFloat | str
    note: _Note = ""


class _NewCorrection(_Body):
    kind: Literal["reject", "shift"]
    start: _Time = Field(alias="from")
    end: _Time | None = Field(default=None, alias="to")
    shift: StrictFloat | str | None = None
    end_shift: StrictFloat | str | None = None
    reason: _Note


class _Withdrawal(_Body):
    ids: list[Annotated[StrictInt, Field(ge=1, lt=2**63)]] = Field(
        min_length=1, max_length=MAX_STAFF_READINGS
    )


def check_gauge(centre: Centre, view: Station, gauge: str) -> str:
    """Return a gauge's id if the station has it, or has a record of it."""
    if all(one.id != gauge for one in view.gauges) and not next(
        centre.store.readings(view.id, gauge, EARLIEST, LATEST), None
    ):
        raise HTTPException(404, f"{view.id} has no gauge {gauge[:64]!r}.")
    return gauge


def _read_period(
    start: Annotated[str | None, Query(alias="from", max_length=64)] = None,
    end: Annotated[str | None, Query(alias="to", max_length=64)] = None,
) -> tuple[datetime, datetime]:
    try:
        since, until = parse_period(start or None, end or None, UTC)
    except UsageError as error:
        raise UsageError(str(error).replace("--", "")) from None
    return since or EARLIEST, until or LATEST


async def _read_body(request: Request, _by: Officer) -> bytes:
    return await request.body()


Gauge = Annotated[str, Depends(check_gauge)]
Period = Annotated[tuple[datetime, datetime], Depends(_read_period)]


def _compare_all(centre: Centre, view: Station, gauge: Gauge, period: Period) -> list[Comparison]:
    database = centre.store.database
    in_force = load_corrections(database, view.id, gauge)
    entries = list_staff_readings(database, view.id, gauge, *period, withdrawn=True)
    return [compare(database, one, in_force) for one in entries]


_Comparisons = Annotated[list[Comparison], Depends(_compare_all)]


@router.get("/staff-readings")
def list_staff(found: _Comparisons) -> Response:
    """List staff readings, oldest first, and the gauge's bias against them."""
    raw = measure_bias(one.raw_difference_m for one in found)
    corrected = measure_bias(one.corrected_difference_m for one in found)
    bias = {"raw": raw and vars(raw), "corrected": corrected and vars(corrected)}
    return JSONResponse({"staff_readings": list(map(_encode_comparison, found)), "bias": bias})


@router.get("/staff-readings.csv")
def download_staff(view: Station, gauge: Gauge, found: _Comparisons) -> Response:
    """Give staff readings as CSV."""
    rows = list(map(_encode_comparison, found))
    return _make_csv(f"{view.id}-{gauge}-staff", _STAFF_COLUMNS, rows)


@router.post("/staff-readings")
def enter_staff_reading(
    request: Request,
    by: Officer,
    centre: Centre,
    view: Station,
    gauge: Gauge,
    body: _NewStaffReading,
) -> Response:
    """Enter one staff reading. With no time, it is of now."""
    display, time = view.site.display, datetime.now(UTC)
    with _naming_field("time"):
        if body.time.strip():
            time = parse_local_time(body.time, display.zone)
            if not has_time_of_day(body.time):
                raise ValueError("give the time of day too, like 2025-07-04 14:10")
    with _naming_field("level"):
        level_m = parse_level(body.level, display)
    note_action(
        request, f"Enter a staff reading of {view.id}/{gauge}: {level_m} m at {utc_text(time)}"
    )
    return _store_rows(centre, view, gauge, by, [StaffRow(time, level_m, body.note)])


@router.post("/staff-readings/table")
def enter_staff_table(
    request: Request,
    by: Officer,
    centre: Centre,
    view: Station,
    gauge: Gauge,
    content: Annotated[bytes, Depends(_read_body)],
    name: str = "The table",
) -> Response:
    """Enter every row of the table that is the request's body, or none."""
    rows = read_staff_table(one_line(name, 100), content, view.site.display)
    note_action(request, f"Enter a table of {len(rows)} staff readings of {view.id}/{gauge}")
    return _store_rows(centre, view, gauge, by, rows)


@router.post("/staff-readings/withdraw")
def withdraw_staff(
    request: Request, by: Officer, centre: Centre, view: Station, gauge: Gauge, body: _Withdrawal
) -> Response:
    """Withdraw staff readings. They stay listed."""
    return _withdraw(request, centre, staff_readings, (view.id, gauge), body.ids, by)


def _list_corrections(centre: Centre, view: Station, gauge: Gauge) -> list[dict[str, Any]]:
    return list(map(_encode_correction, list_corrections(centre.store.database, view.id, gauge)))


_EncodedCorrections = Annotated[list[dict[str, Any]], Depends(_list_corrections)]


@router.get("/corrections")
def show_corrections(found: _EncodedCorrections) -> Response:
    """List every correction, withdrawn or not, in order of its start."""
    return JSONResponse({"corrections": found})


@router.get("/corrections.csv")
def download_corrections(view: Station, gauge: Gauge, found: _EncodedCorrections) -> Response:
    """Give every correction as CSV."""
    return _make_csv(f"{view.id}-{gauge}-corrections", _CORRECTION_COLUMNS, found)


@router.post("/corrections")
def enter_correction(
    request: Request, by: Officer, centre: Centre, view: Station, gauge: Gauge, body: _NewCorrection
) -> Response:
    """Reject the readings of a period, or shift their datum."""
    display, now = view.site.display, datetime.now(UTC)
    with _naming_field("from"):
        start = parse_local_time(body.start, display.zone)
    with _naming_field("to"):
        end = _read_end(body, view, now)
    shifts_m = []
    for name, value in (("shift", body.shift), ("end_shift", body.end_shift)):
        with _naming_field(name):
            shifts_m.append(None if value in (None, "") else parse_level(value, display))
    wanted = Correction(
        station=view.id,
        gauge=gauge,
        kind=body.kind,
        start=start,
        end=end,
        shift_m=shifts_m[0],
        end_shift_m=shifts_m[1],
        reason=one_line(body.reason),
        entered_by=by,
        entered=now,
    )
    amounts = " to ".join(f"{one:+} m" for one in shifts_m if one is not None)
    period = f"from {utc_text(start)} " + (f"to {utc_text(end)}" if end else "on")
    action = f"{body.kind.capitalize()} the readings of {view.id}/{gauge} {period}"
    note_action(request, f"{action}{amounts and ' by '}{amounts}: {wanted.reason}")
    stored = add_correction(centre.store.database, wanted)
    verb = "rejected" if body.kind == "reject" else "shifted"
    return _answer(f"The readings are {verb}.", correction=_encode_correction(stored))


@router.post("/corrections/withdraw")
def withdraw_corrections(
    request: Request, by: Officer, centre: Centre, view: Station, gauge: Gauge, body: _Withdrawal
) -> Response:
    """Withdraw corrections. They stay listed."""
    return _withdraw(request, centre, corrections, (view.id, gauge), body.ids, by)


def _read_end(body: _NewCorrection, view: StationView, now: datetime) -> datetime | None:
    """Return a period's end. A date means all that day, and in a rejection a minute all of it."""
    text, zone, is_rejection = (
        (body.end or "").strip(),
        view.site.display.zone,
        body.kind != "shift",
    )
    if not text:
        return now if is_rejection else None
    end = typed = parse_local_time(text, zone)
    if not has_time_of_day(text):
        end = (typed.astimezone(zone) + timedelta(days=1)).astimezone(UTC)
        end -= timedelta(seconds=is_rejection)
    elif is_rejection and typed.second == 0 and not re.search(r"\d:\d\d:\d\d", text):
        end += timedelta(seconds=59)
    return min(end, now) if is_rejection and typed <= now else end


def _store_rows(
    centre: Centre, view: StationView, gauge: str, by: str, rows: Sequence[StaffRow]
) -> Response:
    now = datetime.now(UTC)
    entries = [
        StaffReading(
            station=view.id,
            gauge=gauge,
            time=row.time,
            level_m=row.level_m,
            note=one_line(row.note, MAX_NOTE_LENGTH),
            entered_by=by,
            entered=now,
        )
        for row in rows
    ]
    added = add_staff_readings(centre.store.database, entries)
    repeats = f" {len(rows) - added:,} already there." if added < len(rows) else ""
    return _answer(f"{added:,} staff reading{'s' * (added != 1)} added.{repeats}", added=added)


def _withdraw(
    request: Request, centre: Centre, table: Table, gauge: tuple[str, str], ids: list[int], by: str
) -> Response:
    listed = ", ".join(map(str, ids[:10])) + (f" and {len(ids) - 10} more" if ids[10:] else "")
    note_action(request, f"Withdraw {table.name.replace('_', ' ')} {listed} of {'/'.join(gauge)}")
    withdraw_entries(centre.store.database, table, *gauge, ids, by)
    return _answer("Withdrawn.")


@contextmanager
def _naming_field(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise UsageError(f"{name}: {error}") from None


def _answer(message: str, **fields: object) -> Response:
    return JSONResponse({"outcome": "done", "message": message} | fields)


def _encode(fields: dict[str, Any], columns: Sequence[str]) -> dict[str, Any]:
    values = ((name, fields[name]) for name in columns)
    return {name: utc_text(one) if isinstance(one, datetime) else one for name, one in values}


def _encode_correction(one: Correction) -> dict[str, Any]:
    return _encode(vars(one) | {"from": one.start, "to": one.end}, _CORRECTION_COLUMNS)


def _encode_comparison(one: Comparison) -> dict[str, Any]:
    compared = {name: getattr(one, name) for name in _STAFF_COLUMNS if hasattr(one, name)}
    return _encode(vars(one.staff) | compared, _STAFF_COLUMNS)


def _make_csv(name: str, columns: Sequence[str], rows: list[dict[str, Any]]) -> Response:
    lines = [format_csv_line(columns), *(format_csv_line(row.values()) for row in rows)]
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return Response("".join(lines), media_type="text/csv", headers=headers)
