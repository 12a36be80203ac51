"""The half of the JSON API that only reads, with the CSV download and the snapshots."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain, islice
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.responses import JSONResponse, StreamingResponse

from floodeye.errors import UsageError
from floodeye.exchange.period import read_period
from floodeye.exchange.qartod_csv import csv_lines
from floodeye.readings import Reading, utc_text
from floodeye.web.centre import documents
from floodeye.web.centre.context import Centre, Station
from floodeye.web.centre.overview import counts

MOST_READINGS, MOST_ENTRIES = 10_000, 1000
_EVER = (datetime(1000, 1, 1, tzinfo=UTC), datetime(9001, 1, 1, tzinfo=UTC))
_LINES_A_CHUNK = 500
_JPEG = b"\xff\xd8\xff"

router = APIRouter()


def _readings(
    centre: Centre,
    view: Station,
    gauge: str,
    start: Annotated[str | None, Query(alias="from", max_length=64)] = None,
    end: Annotated[str | None, Query(alias="to", max_length=64)] = None,
) -> Iterator[Reading]:
    """The first is fetched here, while a failure can still be an error status."""
    try:
        since, until = read_period(start or None, end or None, UTC)
    except UsageError as error:
        raise UsageError(str(error).replace("--", "")) from None
    stored = centre.store.readings(view.id, gauge, since or _EVER[0], until or _EVER[1])
    first = list(islice(stored, 1))
    if not first and all(one.id != gauge for one in view.gauges):
        raise HTTPException(404, f"{view.id} has no gauge {gauge[:64]!r}.")
    return chain(first, stored)


Readings = Annotated[Iterator[Reading], Depends(_readings)]


@router.get("/stations")
def stations(centre: Centre, retired: bool = False) -> Response:
    views = centre.store.overview(retired)
    head = {"time": utc_text(datetime.now(UTC)), "collecting": centre.health().collecting}
    listed = [documents.summary(view) for view in views]
    return JSONResponse(head | {"counts": counts(views), "stations": listed})


@router.get("/stations/{station}")
def station_details(view: Station) -> Response:
    return JSONResponse(documents.details(view))


@router.get("/history")
def history(
    centre: Centre,
    station: str | None = None,
    limit: Annotated[int, Query(ge=1, le=MOST_ENTRIES)] = 100,
) -> Response:
    if station is not None and centre.store.station(station) is None:
        raise HTTPException(404, f"There is no station {station[:64]!r}.")
    return JSONResponse({"entries": [e.payload() for e in centre.store.history(station, limit)]})


@router.get("/stations/{station}/gauges/{gauge}/readings")
def readings(
    stored: Readings, limit: Annotated[int, Query(ge=1, le=MOST_READINGS)] = 1000
) -> Response:
    """A page ends on a whole second, so that `next_from` neither skips nor repeats."""
    page, next_from = list(islice(stored, limit)), None
    for reading in islice(stored, MOST_READINGS):
        if reading.time > page[-1].time:
            next_from = utc_text(reading.time)
            break
        page.append(reading)
    else:
        if next(stored, None):
            raise UsageError("Too many readings share one second for a page; download the CSV")
    return JSONResponse({"readings": [one.payload() for one in page], "next_from": next_from})


@router.get("/stations/{station}/gauges/{gauge}/readings.csv")
def readings_csv(view: Station, gauge: str, stored: Readings) -> Response:
    lines = csv_lines(stored)
    chunks = iter(lambda: "".join(islice(lines, _LINES_A_CHUNK)), "")
    saving = {"Content-Disposition": f'attachment; filename="{view.id}-{gauge}.csv"'}
    return StreamingResponse(chunks, media_type="text/csv", headers=saving)


@router.get("/stations/{station}/cameras/{camera}/snapshot.jpg")
def snapshot(centre: Centre, view: Station, camera: str) -> Response:
    """With `nosniff`, a browser takes these bytes as a JPEG or as nothing."""
    jpeg = centre.store.snapshot(view.id, camera)
    if jpeg is None or not jpeg.startswith(_JPEG):
        raise HTTPException(404, f"{view.id} has sent no picture from {camera[:64]!r}.")
    confined = {"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; sandbox"}
    return Response(jpeg, media_type="image/jpeg", headers=confined)
