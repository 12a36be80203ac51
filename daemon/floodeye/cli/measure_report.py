"""Check where the results of `floodeye measure` go, and write them there.

Each line is written at once, so an interrupted run keeps its results.
"""

import json
import sys
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from floodeye.archive.measure import Result
from floodeye.capture.skipped import OVERLAY_SUFFIX
from floodeye.config.model import Config
from floodeye.errors import UsageError
from floodeye.files import (
    PLOT_CREATOR,
    check_output_file,
    check_output_folder,
    has_signature,
    make_output_folder,
)
from floodeye.formats.export import format_csv_line
from floodeye.payloads import encode_reading
from floodeye.readings import FLOW_FIELDS, STORAGE_FIELDS, Reading, describe_flow, utc_text
from floodeye.text import printable

if TYPE_CHECKING:
    from floodeye.formats.hydrograph import HydrographFigure

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_CSV_COLUMNS = (
    *("station", "gauge", "seq", "time", "source", "frames"),
    *("level_m", "sigma_m", "range", "quality", "reasons"),
)
_CSV_SIGNATURE = "station,gauge,seq,"
_TABLE_COLUMNS = ("time", "gauge", "level_m", "sigma_m", "quality", "frames", "source")
_TABLE_LAYOUT = "{:20}  {:{width}}  {:>9}  {:>7}  {:7}  {:>6}  {}"
_BOUND_SIGNS = {"within": "", "above": ">", "below": "<"}
_MAX_STEM_CHARS = 40  # of up to four bytes each, in a name of at most 255 bytes


@dataclass(frozen=True, kw_only=True)
class MeasureOutputs:
    """Where the results go. Without `json` or `csv_to_stdout`, stdout gets a table."""

    json: bool
    csv_to_stdout: bool
    csv_file: Path | None
    plot: Path | None
    overlays: Path | None

    def check(self) -> None:
        """Refuse outputs that clash or cannot be written, before a long run starts.

        `--plot *.png` must not cost a frame, nor `--csv levels.csv` a field record.
        """
        if self.json and self.csv_to_stdout:
            raise UsageError("--json and --csv would both write to stdout; give --csv FILE.csv")
        if self.csv_file:
            check_output_file("--csv", self.csv_file, _CSV_SIGNATURE)
        if self.plot:
            suffix = self.plot.suffix.lower()
            if suffix not in _PLOT_SUFFIXES:
                suffixes = ", ".join(_PLOT_SUFFIXES)
                raise UsageError(f"--plot: {self.plot} must end in one of {suffixes}")
            check_output_file("--plot", self.plot, PLOT_CREATOR if suffix == ".png" else None)
        if self.overlays:
            check_output_folder("--overlays", self.overlays)

    def make_folders(self) -> None:
        """Create the folders that the outputs go in."""
        for option, file in (("--csv", self.csv_file), ("--plot", self.plot)):
            if file and not file.exists():
                make_output_folder(option, file.parent)
        if self.overlays:
            make_output_folder("--overlays", self.overlays)


def is_plot(path: Path) -> bool:
    """Tell whether a file is a hydrograph that an earlier run left among the footage."""
    try:
        return (
            path.suffix.lower() == ".png" and path.is_file() and has_signature(path, PLOT_CREATOR)
        )
    except OSError:
        return False  # measuring it will report that


def write_results(config: Config, results: Iterable[Result], outputs: MeasureOutputs) -> str:
    """Write each result to every output as it comes, and return a count of their qualities."""
    outputs.make_folders()
    hydrograph = _start_hydrograph(config) if outputs.plot else None
    qualities: Counter[str] = Counter()
    with ExitStack() as stack:
        printers = []
        if outputs.csv_file:
            file = stack.enter_context(outputs.csv_file.open("w", encoding="utf-8"))
            printers.append(ReadingPrinter(config, "csv", file))
        style = "json" if outputs.json else "csv" if outputs.csv_to_stdout else "table"
        printers.append(ReadingPrinter(config, style, sys.stdout))
        for result in results:
            qualities[result.reading.quality] += 1
            if outputs.overlays:
                _save_overlay(result, outputs.overlays)
            if hydrograph is not None:
                hydrograph.add(result.reading)
            for printer in printers:
                printer.add(result.reading)
    if hydrograph is not None and outputs.plot:
        hydrograph.save(outputs.plot)
    counts = (f"{qualities[name]} {name}" for name in ("good", "suspect", "blind"))
    return f"readings: {', '.join(counts)}"


class ReadingPrinter:
    """A writer of readings as lines of "json", "csv" or a "table". It starts with the header."""

    def __init__(self, config: Config, style: str, file: TextIO) -> None:
        self._style, self._file = style, file
        self._columns: tuple[str, ...] = _CSV_COLUMNS + (STORAGE_FIELDS if config.basins else ())
        if config.flow_cameras or config.has_ratings:
            self._columns += FLOW_FIELDS
        # The width is fixed beforehand, so that no row waits for the last.
        ids = [gauge.id for gauge in config.gauges + config.combined]
        self._id_width = max(map(len, ["gauge", *ids]))
        if style == "csv":
            self._print_csv(self._columns)
        elif style == "table":
            self._print_table(_TABLE_COLUMNS)

    def add(self, reading: Reading) -> None:
        """Print one reading."""
        if self._style == "json":
            print(json.dumps(encode_reading(reading)), file=self._file, flush=True)
        elif self._style == "csv":
            fields = {**encode_reading(reading), "reasons": " ".join(reading.reasons)}
            fields["flow_reasons"] = " ".join(reading.flow_reasons)
            self._print_csv(fields.get(column) for column in self._columns)
        else:
            self._print_table(_table_cells(reading))

    def _print_csv(self, cells: Iterable[object]) -> None:
        print(format_csv_line(cells).removesuffix("\r\n"), file=self._file, flush=True)

    def _print_table(self, cells: Iterable[str]) -> None:
        print(_TABLE_LAYOUT.format(*cells, width=self._id_width), file=self._file, flush=True)


def _table_cells(reading: Reading) -> list[str]:
    remarks = printable(reading.source)
    if reading.reasons:
        remarks += f"  ({', '.join(reading.reasons)})"
    if reading.volume_m3 is not None:
        remarks += f"  {reading.volume_m3:,.0f} m3"
    if (flow := reading.outflow_m3_per_s) is not None:
        remarks += f", net outflow {flow:.2f} +-{reading.outflow_sigma_m3_per_s:.2f} m3/s"
    if text := describe_flow(vars(reading)):
        remarks += f"  {text}"
    return [
        utc_text(reading.time),
        reading.gauge,
        _BOUND_SIGNS[reading.range] + _format_metres(reading.level_m),
        _format_metres(reading.sigma_m),
        reading.quality,
        str(reading.frames),
        remarks,
    ]


def _format_metres(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def _save_overlay(result: Result, folder: Path) -> None:
    if result.overlay_jpeg:
        reading = result.reading
        stem = Path(reading.source).stem[:_MAX_STEM_CHARS]
        name = f"{reading.seq:06}_{reading.gauge}_{stem}{OVERLAY_SUFFIX}"
        (folder / name).write_bytes(result.overlay_jpeg)


def _start_hydrograph(config: Config) -> "HydrographFigure":
    from floodeye.formats.hydrograph import HydrographFigure
    from floodeye.formats.hydrograph_panel import alarm_thresholds

    thresholds = {
        gauge.id: alarm_thresholds(config.level_alarms, gauge.id)
        for gauge in config.gauges + config.combined
    }
    return HydrographFigure(config.station.id, config.station.zone, thresholds)
