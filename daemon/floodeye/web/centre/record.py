"""A gauge's record: its readings as JSON and CSV."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain, islice
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Response
from fastapi.responses import JSONResponse, StreamingResponse

from floodeye.errors import UsageError
from floodeye.formats.export import format_csv, parse_period
from floodeye.payloads import encode_reading
from floodeye.readings import Reading, utc_text
from floodeye.web.centre.context import (
    API,
    Centre,
    Station,
)

MAX_READINGS = 10_000
_EARLIEST, _LATEST = datetime(1000, 1, 1, tzinfo=UTC), datetime(9001, 1, 1, tzinfo=UTC)
_CSV_CHUNK_LINES = 500

router = APIRouter(prefix=API)


def add_record(app: FastAPI) -> None:
    """Add the routes of the record to the centre's application."""
    app.include_router(router)


def _open_readings(
    centre: Centre,
    view: Station,
    gauge: str,
    start: Annotated[str | None, Query(alias="from", max_length=64)] = None,
    end: Annotated[str | None, Query(alias="to", max_length=64)] = None,
) -> Iterator[Reading]:
    """Start the query. The first reading is fetched now, while a failure can still set a status."""
    try:
        since, until = parse_period(start or None, end or None, UTC)
    except UsageError as error:
        raise UsageError(str(error).replace("--", "")) from None
    stored = centre.store.readings(view.id, gauge, since or _EARLIEST, until or _LATEST)
    first = list(islice(stored, 1))
    if not first and all(one.id != gauge for one in view.gauges):
        raise HTTPException(404, f"{view.id} has no gauge {gauge[:64]!r}.")
    return chain(first, stored)


Readings = Annotated[Iterator[Reading], Depends(_open_readings)]


@router.get("/stations/{station}/gauges/{gauge}/readings")
def list_readings(
    stored: Readings, limit: Annotated[int, Query(ge=1, le=MAX_READINGS)] = 1000
) -> Response:
    """List a page of readings. It ends on a whole second, so `next_from` skips and repeats none."""
    page, next_from = list(islice(stored, limit)), None
    for reading in islice(stored, MAX_READINGS):
        if reading.time > page[-1].time:
            next_from = utc_text(reading.time)
            break
        page.append(reading)
    else:
        if next(stored, None):
            raise UsageError("Too many readings share one second for a page; download the CSV")
    return JSONResponse({"readings": [encode_reading(one) for one in page], "next_from": next_from})


@router.get("/stations/{station}/gauges/{gauge}/readings.csv")
def download_readings(view: Station, gauge: str, stored: Readings) -> Response:
    """Stream any number of readings as CSV."""
    lines = format_csv(stored)
    chunks = iter(lambda: "".join(islice(lines, _CSV_CHUNK_LINES)), "")
    headers = {"Content-Disposition": f'attachment; filename="{view.id}-{gauge}.csv"'}
    return StreamingResponse(chunks, media_type="text/csv", headers=headers)
