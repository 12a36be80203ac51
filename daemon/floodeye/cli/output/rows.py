"""Readings as lines of text. Each is written at once, so an interrupted run keeps its results."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from floodeye.exchange.qartod_csv import csv_line
from floodeye.readings import STORAGE_FIELDS, Reading, utc_text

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


@dataclass(frozen=True)
class CsvRows:
    with_storage: bool = False

    @property
    def _columns(self) -> tuple[str, ...]:
        return CSV_COLUMNS + STORAGE_FIELDS * self.with_storage

    def header(self) -> str:
        return _csv_line(self._columns)

    def row(self, reading: Reading) -> str:
        fields = {**reading.payload(), "reasons": " ".join(reading.reasons)}
        return _csv_line(fields.get(column) for column in self._columns)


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
            *(reading.quality, str(reading.frames), source + reasons + _storage(reading)),
        )

    def _line(self, *cells: str) -> str:
        layout = "{:20}  {:{width}}  {:>9}  {:>7}  {:7}  {:>6}  {}"
        return layout.format(*cells, width=max(self.longest_gauge_id, len("gauge")))


def _storage(reading: Reading) -> str:
    text = "" if reading.volume_m3 is None else f"  {reading.volume_m3:,.0f} m3"
    if (flow := reading.outflow_m3_per_s) is not None:
        text += f", net outflow {flow:.2f} +-{reading.outflow_sigma_m3_per_s:.2f} m3/s"
    return text


def _metres(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def _csv_line(cells: Iterable[object]) -> str:
    return csv_line(cells).removesuffix("\r\n")
