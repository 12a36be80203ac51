"""Readings as lines of text. Each is written at once, so an interrupted run keeps its results."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from floodeye.exchange.qartod_csv import csv_line
from floodeye.readings import Reading, utc_text

CSV_COLUMNS = (
    *("station", "gauge", "seq", "time", "source", "frames"),
    *("level_m", "sigma_m", "range", "quality", "reasons"),
)
_BOUND_SIGNS = {"within": "", "above": ">", "below": "<"}


class Rows(Protocol):
    def header(self) -> str | None: ...

    def row(self, reading: Reading) -> str: ...


class JsonRows:
    def header(self) -> None:
        return None

    def row(self, reading: Reading) -> str:
        return json.dumps(reading.payload())


class CsvRows:
    def header(self) -> str:
        return _csv_line(CSV_COLUMNS)

    def row(self, reading: Reading) -> str:
        fields = {**reading.payload(), "reasons": " ".join(reading.reasons)}
        return _csv_line(fields[column] for column in CSV_COLUMNS)


@dataclass(frozen=True)
class TableRows:
    """Widths are fixed beforehand, so that no row waits for the last."""

    longest_gauge_id: int

    def header(self) -> str:
        return self._line("time", "gauge", "level_m", "sigma_m", "quality", "frames", "source")

    def row(self, reading: Reading) -> str:
        level = _BOUND_SIGNS[reading.range] + _metres(reading.level_m)
        source = "".join(char if char.isprintable() else "?" for char in reading.source)
        reasons = f"  ({', '.join(reading.reasons)})" if reading.reasons else ""
        return self._line(
            *(utc_text(reading.time), reading.gauge, level, _metres(reading.sigma_m)),
            *(reading.quality, str(reading.frames), source + reasons),
        )

    def _line(self, *cells: str) -> str:
        layout = "{:20}  {:{width}}  {:>9}  {:>7}  {:7}  {:>6}  {}"
        return layout.format(*cells, width=max(self.longest_gauge_id, len("gauge")))


def _metres(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def _csv_line(cells: Iterable[object]) -> str:
    return csv_line(cells).removesuffix("\r\n")
