"""Format readings for other systems, as CSV with QARTOD flags or as Delft-FEWS PI XML."""

import csv
import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from enum import IntEnum
from html import escape
from itertools import groupby
from typing import Literal

from floodeye.errors import UsageError
from floodeye.formats.dates import has_time_of_day, parse_time
from floodeye.formats.discharge import discharge_range, has_flow, is_flow_doubted
from floodeye.payloads import WavesPayload
from floodeye.readings import Reading, utc_text
from floodeye.text import printable, spreadsheet_cell

FEWS_SIGNATURE = "<!-- Written by floodeye -->"
_FEWS_NAMESPACE = "http://www.wldelft.nl/fews/PI"
_FEWS_SCHEMA = "http://fews.wldelft.nl/schemas/version1.0/pi-schemas/pi_timeseries.xsd"
_FEWS_OPENING = f"""<?xml version="1.0" encoding="UTF-8"?>
{FEWS_SIGNATURE}
<TimeSeries xmlns="{_FEWS_NAMESPACE}" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
    xsi:schemaLocation="{_FEWS_NAMESPACE} {_FEWS_SCHEMA}" version="1.14">
  <timeZone>0.0</timeZone>
"""
_FEWS_MISSING = "NaN"
_FEWS_PARAMETERS = {
    "level": ("H.obs", "m"),
    "discharge": ("Q.obs", "m3/s"),
    "velocity": ("V.obs", "m/s"),
    "waves": ("Hm0.obs", "m"),
    "period": ("Tp.obs", "s"),
}

WaveQuantity = Literal["waves", "period"]  # the significant height, and the peak period
Quantity = Literal["level", "discharge", "velocity", WaveQuantity]

CSV_COLUMNS = (
    *("station", "gauge", "time", "level_m", "sigma_m", "qartod_flag"),
    *("quality", "range", "bound_m", "reasons", "seq", "source"),
)
CORRECTED_COLUMNS = (
    *("corrected_level_m", "corrected_bound_m", "corrected_qartod_flag", "shift_m", "rejected"),
)
FLOW_COLUMNS = (
    *("discharge_m3_s", "discharge_sigma_m3_s", "discharge_qartod_flag", "discharge_source"),
    *("discharge_bound_m3_s", "velocity_m_s", "measured_share", "flow_reasons"),
)
CORRECTED_DISCHARGE = "corrected_discharge_m3_s"
CSV_SIGNATURE = ",".join(CSV_COLUMNS[:6])
WAVE_COLUMNS = (
    *("station", "rig", "time", "significant_height_m", "peak_period_s", "qartod_flag", "quality"),
    *("reasons", "mean_level_m", "duration_s", "epochs", "coverage", "seq"),
)
WAVES_SIGNATURE = ",".join(WAVE_COLUMNS[:6])

_REST_OF_DAY = timedelta(days=1, seconds=-1)
_YEARS = range(1000, 9999)
_TIME_ADVICE = "write it like 2025-07-04 or 2025-07-04T02:10Z"


@dataclass(frozen=True)
class Series:
    """One gauge's readings, in time order from `start` to `end`. They can be iterated once."""

    station: str
    gauge: str
    start: datetime
    end: datetime
    readings: Iterable[Reading]
    quantity: Quantity = "level"  # that a FEWS series gives


class QartodFlag(IntEnum):
    """The quality flags of QARTOD."""

    PASS = 1
    SUSPECT = 3  # "suspect or of high interest"
    FAIL = 4
    MISSING = 9


@dataclass(frozen=True)
class CorrectedReading:
    """A reading as it was measured, and as a hydrologist's corrections leave it."""

    raw: Reading
    corrected: Reading
    shift_m: float
    is_rejected: bool

    def fields(self) -> dict[str, object]:
        """Return what an export adds to the raw reading, by the names in `CORRECTED_COLUMNS`."""
        value_m = None if _is_blind(self.corrected) else self.corrected.level_m
        level_and_bound = (value_m, None) if self.corrected.range == "within" else (None, value_m)
        flag = QartodFlag.FAIL if self.is_rejected else qartod_flag(self.corrected)
        values = (*level_and_bound, flag.value, self.shift_m, self.is_rejected)
        return dict(zip(CORRECTED_COLUMNS, values, strict=True))

    def flow_fields(self) -> dict[str, object]:
        """Return what an export adds to a raw reading's flow, if it has any."""
        return (
            {CORRECTED_DISCHARGE: _make_flow_cells(self.corrected)[0]} if has_flow(self.raw) else {}
        )


class FewsFlag(IntEnum):
    """The flags of Delft-FEWS for "original" values, as none is corrected. Lower is better."""

    RELIABLE = 0
    DOUBTFUL = 3
    UNRELIABLE = 6  # shown, but left out of calculations
    MISSING = 9


def qartod_flag(reading: Reading) -> QartodFlag:
    """Translate a reading's quality to a QARTOD flag."""
    if _is_blind(reading):
        return QartodFlag.MISSING
    if reading.simulated:
        return QartodFlag.FAIL
    return QartodFlag.PASS if _is_reliable(reading) else QartodFlag.SUSPECT


def fews_flag(reading: Reading) -> FewsFlag:
    """Translate a reading's quality to a Delft-FEWS flag."""
    if _is_blind(reading):
        return FewsFlag.MISSING
    if reading.simulated or reading.range != "within":
        return FewsFlag.UNRELIABLE
    return FewsFlag.RELIABLE if _is_reliable(reading) else FewsFlag.DOUBTFUL


def select_quantity(reading: Reading, quantity: Quantity) -> Reading:
    """Return a reading whose level, sigma, range, quality and reasons are those of a quantity.

    So a discharge is flagged and plotted by the same rules as a level.
    """
    if quantity not in ("discharge", "velocity"):  # for waves, it is from `wave_reading`
        return reading
    is_doubted, reasons = is_flow_doubted(reading), reading.flow_reasons
    if quantity == "velocity":
        one = replace(reading, level_m=reading.velocity_m_s, sigma_m=None, range="within")
    else:
        m3_s, source = reading.discharge_m3_s, reading.discharge_source
        side = "within" if m3_s is None else discharge_range(reading)
        one = replace(reading, level_m=m3_s, sigma_m=reading.discharge_sigma_m3_s, range=side)
        is_doubted |= source == "extrapolated"
        reasons = (source, *reasons) if source else reasons
    if one.level_m is None:
        return replace(one, quality="blind", reasons=reasons)
    return replace(one, quality="suspect" if is_doubted else "good", reasons=reasons)


def wave_reading(waves: WavesPayload, quantity: WaveQuantity) -> Reading:
    """Return a reading whose level is a record's height or period, to be flagged and plotted."""
    value = waves.significant_height_m if quantity == "waves" else waves.peak_period_s
    return Reading(
        **waves.model_dump(include={"station", "seq", "time_suspect"}),
        gauge=waves.rig,
        time=waves.time,
        source="",
        frames=waves.epochs,
        level_m=value,
        sigma_m=None,
        quality="blind" if value is None else waves.quality,
        reasons=waves.reasons,
    )


def _is_blind(reading: Reading) -> bool:
    return reading.quality == "blind" or reading.level_m is None


def _is_reliable(reading: Reading) -> bool:
    return reading.quality == "good" and reading.range == "within" and not reading.time_suspect


def _list_remarks(reading: Reading) -> list[str]:
    """Return the reading's reasons, and the marks that lower its flag."""
    marks = [mark for mark in ("time_suspect", "simulated") if getattr(reading, mark)]
    return [*reading.reasons, *marks]


def format_csv(readings: Iterable[Reading], with_flow: bool = False) -> Iterator[str]:
    """Yield the CSV header, then a line for each reading. Each ends in CR LF."""
    yield format_csv_line(CSV_COLUMNS + (FLOW_COLUMNS if with_flow else ()))
    for one in readings:
        yield format_csv_line(_make_csv_cells(one) + (_make_flow_cells(one) if with_flow else ()))


def format_corrected_csv(
    readings: Iterable[CorrectedReading], with_flow: bool = False
) -> Iterator[str]:
    """Yield the lines of `format_csv`, with the corrected columns before those of the flow."""
    flow_columns = (*FLOW_COLUMNS, CORRECTED_DISCHARGE) if with_flow else ()
    yield format_csv_line(CSV_COLUMNS + CORRECTED_COLUMNS + flow_columns)
    for one in readings:
        added = one.fields() | {"rejected": int(one.is_rejected)}
        cells = (*_make_csv_cells(one.raw), *added.values())
        if with_flow:
            cells += (*_make_flow_cells(one.raw), one.flow_fields().get(CORRECTED_DISCHARGE))
        yield format_csv_line(cells)


def format_waves_csv(records: Iterable[WavesPayload]) -> Iterator[str]:
    """Yield the header of `WAVE_COLUMNS`, then a line for each wave record."""
    yield format_csv_line(WAVE_COLUMNS)
    for waves in records:
        one = wave_reading(waves, "waves")
        cells = vars(waves) | {"time": utc_text(waves.time), "qartod_flag": qartod_flag(one).value}
        cells["reasons"] = " ".join(_list_remarks(one))
        yield format_csv_line(cells[name] for name in WAVE_COLUMNS)


def format_csv_line(cells: Iterable[object]) -> str:
    """Format one CSV line, ending in CR LF, in which a spreadsheet will run no formula."""
    text = io.StringIO()
    safe_cells = (spreadsheet_cell(cell) if isinstance(cell, str) else cell for cell in cells)
    csv.writer(text).writerow(safe_cells)
    return text.getvalue()


def _make_csv_cells(reading: Reading) -> tuple[object, ...]:
    """Return a reading's cells.

    A bound has its own column, so that a reader who ignores flags cannot take it for a level.
    """
    value_m = None if _is_blind(reading) else reading.level_m
    is_bound = reading.range != "within"
    level = (None, None) if is_bound or value_m is None else (value_m, reading.sigma_m)
    return (
        *(reading.station, reading.gauge, utc_text(reading.time), *level),
        *(qartod_flag(reading).value, reading.quality, reading.range),
        *(
            value_m if is_bound else None,
            " ".join(_list_remarks(reading)),
            reading.seq,
            reading.source,
        ),
    )


def _make_flow_cells(reading: Reading) -> tuple[object, ...]:
    """Return the cells of `FLOW_COLUMNS`. Here too a bound has its own column."""
    one = select_quantity(reading, "discharge")
    is_bound = one.range != "within"
    return (
        *((None, None) if is_bound else (reading.discharge_m3_s, reading.discharge_sigma_m3_s)),
        *(qartod_flag(one).value, reading.discharge_source),
        *(reading.discharge_m3_s if is_bound else None, reading.velocity_m_s),
        *(reading.measured_share, " ".join(reading.flow_reasons)),
    )


def format_fews(all_series: Iterable[Series]) -> Iterator[str]:
    """Yield a Published Interface XML document in pieces.

    FEWS expects at least one series, and an event in each.
    """
    yield _FEWS_OPENING
    for series in all_series:
        yield "  <series>\n" + _format_fews_header(series)
        values = (select_quantity(one, series.quantity) for one in series.readings)
        yield from (
            _format_fews_event(one, series.quantity) for one in _keep_best_each_second(values)
        )
        yield "  </series>\n"
    yield "</TimeSeries>\n"


def _format_fews_header(series: Series) -> str:
    """Format a series' header, in the order that pi_timeseries.xsd fixes."""
    parameter, unit = _FEWS_PARAMETERS[series.quantity]
    return f"""    <header>
      <type>instantaneous</type>
      <locationId>{_escape_xml(series.station)}</locationId>
      <parameterId>{parameter}</parameterId>
      <qualifierId>{_escape_xml(series.gauge)}</qualifierId>
      <timeStep unit="nonequidistant"/>
      <startDate {_format_fews_time(series.start)}/>
      <endDate {_format_fews_time(series.end)}/>
      <missVal>{_FEWS_MISSING}</missVal>
      <stationName>{_escape_xml(series.station)}</stationName>
      <units>{unit}</units>
    </header>
"""


def _keep_best_each_second(readings: Iterable[Reading]) -> Iterator[Reading]:
    """Keep the best-flagged reading of each second, or the last of equals: FEWS takes only one."""
    for _, same_second in groupby(
        readings, key=lambda reading: reading.time.replace(microsecond=0)
    ):
        yield min(same_second, key=lambda reading: (fews_flag(reading), -reading.seq))


def _format_fews_event(reading: Reading, quantity: Quantity) -> str:
    value = _FEWS_MISSING if _is_blind(reading) else _escape_xml(str(reading.level_m))
    remarks = _list_remarks(reading)
    if reading.range != "within":
        remarks.insert(0, f"bound: the water is {reading.range} this {quantity}")
    elif quantity == "discharge" and reading.sigma_m is not None:
        remarks.append(f"sigma {reading.sigma_m}")
    notes = _escape_xml(", ".join(remarks))
    comment = f' comment="{notes}"' if notes else ""
    flag = fews_flag(reading).value
    return (
        f'    <event {_format_fews_time(reading.time)} value="{value}" flag="{flag}"{comment}/>\n'
    )


def _format_fews_time(time: datetime) -> str:
    time = time.astimezone(UTC)
    return f'date="{time.date().isoformat()}" time="{time:%H:%M:%S}"'


def _escape_xml(text: str) -> str:
    """Escape text, and replace control characters, which XML cannot hold even escaped."""
    return escape(printable(text))


def parse_period(
    start: str | None, end: str | None, zone: tzinfo
) -> tuple[datetime | None, datetime | None]:
    """Parse the `--from` and `--to` of an export into UTC. Raises UsageError.

    A time with no offset is in `zone`, and a date alone stands for the whole day.
    """
    since = None if start is None else _parse_limit("--from", start, zone, is_end=False)
    until = None if end is None else _parse_limit("--to", end, zone, is_end=True)
    if since and until and until < since:
        raise UsageError("--to is before --from; swap them")
    return since, until


def _parse_limit(option: str, text: str, zone: tzinfo, is_end: bool) -> datetime:
    times = {parsed for day_first in (True, False) if (parsed := parse_time(text, day_first))}
    if len(times) > 1:
        raise UsageError(f"{option}: {text!r} may have the day or the month first; {_TIME_ADVICE}")
    if not times or (time := times.pop()).year not in _YEARS:
        raise UsageError(f"{option}: {text[:40]!r} is not a time; {_TIME_ADVICE}")
    if time.tzinfo is None:
        if is_end and not has_time_of_day(text):
            time += _REST_OF_DAY
        time = time.replace(tzinfo=zone, fold=is_end)  # a repeated hour is included both times
    return time.astimezone(UTC)
