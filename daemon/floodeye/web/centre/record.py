"""A gauge's record: its page of staff readings and corrections, and its exports."""

import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import chain, islice
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse

from floodeye.centre.corrections import Corrections, list_corrections, load_corrections
from floodeye.centre.readings import GaugeSpan, has_stored_flow
from floodeye.centre.staff import Comparison, compare, list_staff_readings, measure_bias
from floodeye.centre.waves import stream_waves
from floodeye.display import Display
from floodeye.errors import UsageError
from floodeye.formats.export import (
    CorrectedReading,
    format_corrected_csv,
    format_csv,
    format_waves_csv,
    parse_period,
)
from floodeye.payloads import WavesPayload, encode_reading
from floodeye.readings import Reading, utc_text
from floodeye.web.centre import corrections
from floodeye.web.centre.context import API, Centre, Station
from floodeye.web.centre.corrections import Period, check_gauge
from floodeye.web.hydrograph import round_step, time_ticks
from floodeye.web.rendering import render

MAX_READINGS = 10_000
MAX_SHOWN = 200  # staff readings on the page
_CSV_CHUNK_LINES = 500
_LEAST_BIAS_M = 0.001  # that is offered as a shift
_LEAST_REACH_M = 0.02  # of the plot, so that millimetres do not look like a fault
_READINGS = API + "/stations/{station}/gauges/{gauge}/readings"
_WAVES = API + "/stations/{station}/gauges/{gauge}/waves"

_Timed = TypeVar("_Timed", Reading, WavesPayload)

router = APIRouter()


def add_record(app: FastAPI) -> None:
    """Add the routes of the record to the centre's application."""
    app.include_router(router)
    app.include_router(corrections.router)


@router.get("/stations/{station}/record")
def show_record(
    request: Request,
    centre: Centre,
    view: Station,
    gauge: str = "",
    start: Annotated[str, Query(alias="from", max_length=64)] = "",
    end: Annotated[str, Query(alias="to", max_length=64)] = "",
) -> Response:
    """Show a gauge's bias against the latest staff readings of a period, and its corrections."""
    if not (gauge or view.gauges):
        raise HTTPException(404, f"{view.id} has sent no reading yet.")
    gauge = check_gauge(centre, view, gauge or view.gauges[0].id)
    database, display = centre.store.database, view.site.display
    try:
        since, until = parse_period(start or None, end or None, display.zone)
    except UsageError as error:
        raise UsageError(str(error).replace("--", "")) from None
    entries = list_corrections(database, view.id, gauge)
    in_force = Corrections(entries)
    staff = list_staff_readings(database, view.id, gauge, since, until, withdrawn=True)
    shown = [compare(database, one, in_force) for one in staff[-MAX_SHOWN:]]
    corrected = measure_bias(one.corrected_difference_m for one in shown)
    compared = [one.staff.time for one in shown if one.corrected_m is not None]
    last = max(staff, key=lambda one: one.id, default=None)
    return render(
        request,
        "record.html",
        view=view,
        gauge=gauge,
        display=display,
        now=datetime.now(UTC),
        typed={"from": start, "to": end},
        period={k: utc_text(time) for k, time in (("from", since), ("to", until)) if time},
        corrections=entries[::-1],
        comparisons=shown[::-1],
        total=len(staff),
        last_table=[
            one.id for one in staff if last and one.entered == last.entered and not one.withdrawn
        ],
        raw=measure_bias(one.raw_difference_m for one in shown),
        corrected=corrected,
        is_corrected=any(one.corrected_m != one.raw_m for one in shown),
        offer_from=compared[0] if corrected and abs(corrected.median_m) >= _LEAST_BIAS_M else None,
        plot=_lay_out_plot([one for one in shown if one.raw_m is not None], display),
    )


def _lay_out_plot(compared: Sequence[Comparison], display: Display) -> dict[str, Any] | None:
    """Place the differences over time, in percent of the plot, with zero in the middle."""
    if not compared:
        return None
    first, last = compared[0].staff.time, compared[-1].staff.time
    margin = max((last - first) / 20, timedelta(minutes=30))
    start, end = first - margin, last + margin
    values_m = [v for one in compared for v in (one.raw_difference_m, one.corrected_difference_m)]
    reach = 1.15 * display.convert(max(_LEAST_REACH_M, *(abs(one or 0) for one in values_m)))
    step, decimals = round_step(reach / 3)
    steps = range(-math.floor(reach / step), math.floor(reach / step) + 1)

    def x(time_s: float) -> float:
        return round(100 * (time_s - start.timestamp()) / (end - start).total_seconds(), 2)

    def y(value_m: float | None) -> float | None:
        return None if value_m is None else round(50 - 50 * display.convert(value_m) / reach, 2)

    return {
        "levels": [
            (round(50 - 50 * n * step / reach, 2), f"{n * step:.{decimals}f}") for n in steps
        ],
        "times": [(x(time_s), *texts) for time_s, *texts in time_ticks(start, end, display.zone)],
        "points": [
            (x(one.staff.time.timestamp()), y(one.raw_difference_m), y(one.corrected_difference_m))
            for one in compared
        ],
    }


def _open_readings(centre: Centre, view: Station, gauge: str, period: Period) -> Iterator[Reading]:
    """Start the query. The first reading is fetched now, while a failure can still set a status."""
    stored = centre.store.readings(view.id, gauge, *period)
    first = list(islice(stored, 1))
    if not first and all(one.id != gauge for one in view.gauges):
        raise HTTPException(404, f"{view.id} has no gauge {gauge[:64]!r}.")
    return chain(first, stored)


def _load_if_wanted(
    centre: Centre, view: Station, gauge: str, corrected: bool = False
) -> Corrections | None:
    return load_corrections(centre.store.database, view.id, gauge) if corrected else None


Readings = Annotated[Iterator[Reading], Depends(_open_readings)]
WantedCorrections = Annotated[Corrections | None, Depends(_load_if_wanted)]


@router.get(_READINGS)
def list_readings(
    stored: Readings,
    in_force: WantedCorrections,
    limit: Annotated[int, Query(ge=1, le=MAX_READINGS)] = 1000,
) -> Response:
    """List a page of readings."""
    page, next_from = _take_page(stored, limit)
    encoded = [encode_reading(one) for one in page]
    if in_force is not None:
        for fields, pair in zip(encoded, (_pair(one, in_force) for one in page), strict=True):
            fields.update(pair.fields() | pair.flow_fields())
    return JSONResponse({"readings": encoded, "next_from": next_from})


@router.get(_READINGS + ".csv")
def download_readings(
    centre: Centre, view: Station, gauge: str, stored: Readings, in_force: WantedCorrections
) -> Response:
    """Stream any number of readings as CSV."""
    with_flow = has_stored_flow(centre.store.database, view.id, gauge)
    if in_force is None:
        lines = format_csv(stored, with_flow)
    else:
        lines = format_corrected_csv((_pair(one, in_force) for one in stored), with_flow)
    return _stream_csv(lines, f"{view.id}-{gauge}")


def _open_waves(
    centre: Centre, view: Station, gauge: str, period: Period
) -> Iterator[WavesPayload]:
    """Start the query, as `_open_readings` does."""
    span = GaugeSpan.between(view.id, check_gauge(centre, view, gauge), *period)
    stored = stream_waves(centre.store.database, span)
    return chain(list(islice(stored, 1)), stored)


WaveRecords = Annotated[Iterator[WavesPayload], Depends(_open_waves)]


@router.get(_WAVES)
def list_waves(
    stored: WaveRecords, limit: Annotated[int, Query(ge=1, le=MAX_READINGS)] = 1000
) -> Response:
    """List a page of a rig's wave records, with their spectra."""
    page, next_from = _take_page(stored, limit)
    encoded = [one.model_dump(mode="json") for one in page]
    return JSONResponse({"waves": encoded, "next_from": next_from})


@router.get(_WAVES + ".csv")
def download_waves(view: Station, gauge: str, stored: WaveRecords) -> Response:
    """Stream any number of wave records as CSV."""
    return _stream_csv(format_waves_csv(stored), f"{view.id}-{gauge}-waves")


def _take_page(stored: Iterator[_Timed], limit: int) -> tuple[list[_Timed], str | None]:
    """Return a page that ends on a whole second, so that the next one skips and repeats none."""
    page = list(islice(stored, limit))
    for one in islice(stored, MAX_READINGS):
        if one.time > page[-1].time:
            return page, utc_text(one.time)
        page.append(one)
    if next(stored, None):
        raise UsageError("Too many readings share one second for a page; download the CSV")
    return page, None


def _stream_csv(lines: Iterator[str], name: str) -> Response:
    chunks = iter(lambda: "".join(islice(lines, _CSV_CHUNK_LINES)), "")
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(chunks, media_type="text/csv", headers=headers)


def _pair(raw: Reading, in_force: Corrections) -> CorrectedReading:
    shift_m, is_rejected = in_force.shift_at(raw.time), in_force.is_rejected(raw.time)
    return CorrectedReading(raw, in_force.correct(raw), shift_m, is_rejected)
