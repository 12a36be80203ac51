"""Readings as CSV with QARTOD flags."""

import csv
import io
from collections.abc import Iterable, Iterator

from floodeye.exchange.flags import is_blind, qartod_flag, remarks
from floodeye.readings import Reading, utc_text

COLUMNS = (
    *("station", "gauge", "time", "level_m", "sigma_m", "qartod_flag"),
    *("quality", "range", "bound_m", "reasons", "seq", "source"),
)
SIGNATURE = ",".join(COLUMNS[:6])
_FORMULA_STARTS = ("=", "+", "-", "@")


def csv_lines(readings: Iterable[Reading]) -> Iterator[str]:
    """The header, then a line a reading. Each ends in CR LF."""
    yield csv_line(COLUMNS)
    yield from (csv_line(_cells(reading)) for reading in readings)


def _cells(reading: Reading) -> tuple[object, ...]:
    """A bound has its own column, so that a reader who ignores flags cannot take it for a level."""
    value_m = None if is_blind(reading) else reading.level_m
    is_bound = reading.range != "within"
    level = (None, None) if is_bound or value_m is None else (value_m, reading.sigma_m)
    return (
        *(reading.station, reading.gauge, utc_text(reading.time), *level),
        *(qartod_flag(reading).value, reading.quality, reading.range),
        *(value_m if is_bound else None, " ".join(remarks(reading)), reading.seq, reading.source),
    )


def csv_line(cells: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text).writerow(_inert(cell) if isinstance(cell, str) else cell for cell in cells)
    return text.getvalue()


def _inert(text: str) -> str:
    """A spreadsheet would run a file name that starts like a formula."""
    text = "".join(char if char.isprintable() else "?" for char in text)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
