"""`floodeye export`: a station's stored readings, for other systems."""

import logging
import sys
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from floodeye.cli.common import ConfigOption, FromOption, ToOption
from floodeye.errors import FloodeyeError, UsageError
from floodeye.files import atomic_file, check_output_file
from floodeye.readings import utc_text
from floodeye.text import quoted, suggestion

if TYPE_CHECKING:
    from floodeye.config.model import Config
    from floodeye.formats.export import Quantity, Series, WaveQuantity
    from floodeye.store.history import StoredSeries

log = logging.getLogger(__name__)

_Period = tuple[datetime | None, datetime | None]


class ExportFormat(StrEnum):
    """The choices of `--format`."""

    CSV = "csv"
    FEWS = "fews"


def export(
    config: ConfigOption,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write this file in place of stdout.")
    ] = None,
    form: Annotated[
        ExportFormat | None,
        typer.Option(
            "--format", case_sensitive=False, help="By default fews for an .xml file, else csv."
        ),
    ] = None,
    gauge: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Only this gauge. May be repeated.")
    ] = None,
    start: FromOption = None,
    end: ToOption = None,
    waves: Annotated[
        bool, typer.Option("--waves", help="The rigs' wave records in place of the readings.")
    ] = False,
) -> None:
    """Export stored readings as CSV with QARTOD flags, or as Delft-FEWS PI XML.

    It only reads, and is safe while the station runs. A time without an offset is in the
    station's time zone; the output is in UTC.
    """
    from floodeye.formats.export import (
        CSV_SIGNATURE,
        FEWS_SIGNATURE,
        WAVES_SIGNATURE,
        parse_period,
    )
    from floodeye.remote.config import load_effective_config

    station = load_effective_config(config)
    period = parse_period(start, end, station.station.zone)
    out = None if out == Path("-") else out
    if form is None:
        form = ExportFormat.FEWS if out and out.suffix.lower() == ".xml" else ExportFormat.CSV
    if out:
        csv_signature = WAVES_SIGNATURE if waves else CSV_SIGNATURE
        _check_out(out, FEWS_SIGNATURE if form == ExportFormat.FEWS else csv_signature)
    pieces = (_format_waves if waves else _format_readings)(station, form, gauge or [], period)
    if out:
        write_export(out, pieces)
    else:
        sys.stdout.buffer.writelines(piece.encode() for piece in pieces)


def _format_readings(
    config: "Config", form: ExportFormat, wanted: list[str], period: _Period
) -> Iterable[str]:
    from floodeye.formats.export import format_csv, format_fews
    from floodeye.store.history import StoredSeries

    store = StoredSeries(config.station.data_dir)
    all_series = _select_series(config, store, wanted, *period)
    flows = _list_flows(config.station.data_dir, [series.gauge for series in all_series])
    if form == ExportFormat.CSV:
        readings = (reading for series in all_series for reading in series.readings)
        return format_csv(readings, with_flow=bool(flows))
    for name, quantity in flows:
        if again := store.series(name, *period):
            all_series.append(replace(again, quantity=quantity))
    return format_fews(all_series)


def _format_waves(
    config: "Config", form: ExportFormat, wanted: list[str], period: _Period
) -> Iterable[str]:
    from floodeye.formats.export import Series, format_fews, format_waves_csv, wave_reading
    from floodeye.store.file import ReadOnlyDatabase
    from floodeye.store.waves import WaveLog

    store = WaveLog(ReadOnlyDatabase(config.station.data_dir))
    stored = store.rigs()
    known = sorted({*stored, *(rig.id for rig in config.rigs)})
    if not known:
        raise UsageError("--waves: this station has no rig; leave it out to export the levels")
    for rig in wanted:
        if rig not in known:
            advice = suggestion(rig, known)
            raise UsageError(f"--gauge: {quoted(rig)} is not a rig of this station; {advice}")
    rigs = [rig for rig in stored if rig in (wanted or stored) and any(store.between(rig, *period))]
    if not rigs:
        advice = "Widen --from and --to" if stored and any(period) else "None is stored yet"
        raise FloodeyeError(f"No wave records to export. {advice}.")
    if form == ExportFormat.CSV:
        return format_waves_csv(one for rig in rigs for one in store.between(rig, *period))

    def series(rig: str, quantity: "WaveQuantity") -> Series:
        found = [wave_reading(one, quantity) for one in store.between(rig, *period)]
        return Series(found[0].station, rig, found[0].time, found[-1].time, found, quantity)

    quantities: tuple[WaveQuantity, ...] = ("waves", "period")
    return format_fews(series(rig, quantity) for rig in rigs for quantity in quantities)


def write_export(path: Path, pieces: Iterable[str]) -> None:
    """Write an export atomically, since another program may be watching its folder."""
    try:
        with atomic_file(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            file.writelines(pieces)
    except OSError as error:
        raise FloodeyeError(f"Cannot write {path}: {error.strerror}. It is unchanged.") from error


def _check_out(path: Path, signature: str) -> None:
    """Refuse to replace anything but an earlier export, such as a device or the database."""
    check_output_file("--out", path, signature)
    if not path.absolute().parent.is_dir():
        raise UsageError(f"--out: there is no folder {path.parent}; make it first")
    if path.exists() and not path.is_file():
        raise UsageError(f"--out: {path} is not a plain file; leave out --out to use stdout")


def _list_flows(data_dir: Path, gauges: list[str]) -> list[tuple[str, "Quantity"]]:
    """List which gauges have ever stored a discharge, and which a velocity."""
    from floodeye.store.file import ReadOnlyDatabase

    keys: dict[Quantity, str] = {"discharge": '"discharge_m3_s":', "velocity": '"velocity_m_s":'}
    sql = "SELECT 1 FROM readings WHERE gauge = ? AND instr(payload, ?) ORDER BY time DESC LIMIT 1"
    reader = ReadOnlyDatabase(data_dir)
    return [(one, name) for one in gauges for name in keys if reader.execute(sql, one, keys[name])]


def _select_series(
    config: "Config",
    store: "StoredSeries",
    wanted: list[str],
    start: datetime | None,
    end: datetime | None,
) -> list["Series"]:
    """Return the series of the wanted gauges, or of all, that have readings in the period."""
    stored = store.gauges()
    known = sorted({*stored, *config.level_ids})
    for gauge in wanted:
        if gauge not in known:
            advice = suggestion(gauge, known)
            raise UsageError(f"--gauge: {quoted(gauge)} is not a gauge of this station; {advice}")
    found = {gauge: store.series(gauge, start, end) for gauge in wanted or stored}
    if not any(found.values()):
        spans = [
            f"{gauge} from {utc_text(series.start)} to {utc_text(series.end)}"
            for gauge in stored
            if (series := store.series(gauge))
        ]
        raise FloodeyeError(f"No readings to export. Stored: {'; '.join(spans) or 'none yet'}.")
    for gauge in wanted:
        if found[gauge] is None:
            log.warning("Gauge %s has no readings to export", gauge)
    return [series for series in found.values() if series]
