"""`floodeye rating`: fit a stage-discharge curve to gaugings or to a station's stored pairs."""

import json
import logging
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from floodeye.cli.common import FromOption, ToOption, length_option
from floodeye.cli.level_options import UnitOption
from floodeye.display import Display
from floodeye.errors import FloodeyeError, UsageError
from floodeye.files import PLOT_CREATOR, atomic_file, check_output_file, write_atomically
from floodeye.text import quoted, suggestion

if TYPE_CHECKING:
    from floodeye.config.model import Config
    from floodeye.flow.rating_fit import Fit
    from floodeye.formats.gaugings import Gauging
    from floodeye.formats.ratings import Segment

log = logging.getLogger(__name__)

_Period = tuple[datetime | None, datetime | None]


def rating(
    out: Annotated[
        Path,
        typer.Option(metavar="FILE.json", help="The rating to write. Its plot goes to FILE.png."),
    ],
    gaugings: Annotated[
        Path | None,
        typer.Argument(
            metavar="[GAUGINGS]",
            help="A table of level and discharge, or the output of measure or export.",
        ),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The station file, to fit the pairs that it has stored."),
    ] = None,
    gauge: Annotated[
        str | None, typer.Option(metavar="ID", help="The gauge, where there are several.")
    ] = None,
    start: FromOption = None,
    end: ToOption = None,
    break_m: Annotated[
        float | None,
        length_option("The level at which a second segment starts, as the bank's top.", "--break"),
    ] = None,
    single: Annotated[bool, typer.Option("--single", help="Never fit a second segment.")] = False,
    unit: UnitOption = None,
    discharge_unit: Annotated[
        str | None,
        typer.Option(metavar="m3/s|cfs|l/s", help="The discharges' unit, where the file has none."),
    ] = None,
    feet: Annotated[bool, typer.Option("--feet", help="Print and plot in ft and ft3/s.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one line of JSON.")] = False,
) -> None:
    """Fit a stage-discharge curve with its band, for a gauge's `rating`.

    It only reads the station's database, and is safe while the station runs.
    """
    from floodeye.flow.rating_fit import fit_rating
    from floodeye.formats.export import parse_period
    from floodeye.formats.gaugings import read_gaugings
    from floodeye.formats.ratings import FORMAT
    from floodeye.remote.config import load_effective_config

    if single and break_m is not None:
        raise UsageError("--single and --break contradict each other; give one")
    if out.suffix.lower() != ".json":
        raise UsageError(f"--out: {out} must end in .json")
    check_output_file("--out", out, FORMAT)
    check_output_file("--out", out.with_suffix(".png"), PLOT_CREATOR)
    station = load_effective_config(config) if config else None
    zone = station.station.zone if station else UTC
    period = parse_period(start, end, zone)
    if gaugings:
        pairs = read_gaugings(gaugings, gauge, unit, discharge_unit, zone)
        pairs = _select_period(gaugings, pairs, period)
    elif station:
        pairs = _read_stored(station, gauge, period)
    else:
        raise UsageError("Give a file of gaugings, or --config for a station's stored pairs")
    fit = fit_rating(pairs, break_m, may_break=not single)
    display = Display(unit="ft" if feet or (station and station.station.units == "ft") else "m")
    summary = _summarise(fit)
    _save(out, fit, summary, display)
    if any(one.level_m > fit.curve.gauged_m[1] for one in _list_outliers(fit)):
        log.warning("The highest pairs lie off the curve. If they are right, gauge more up there")
    if as_json:
        print(json.dumps(summary | fit.curve.model_dump(exclude={"band"})))
    else:
        print(*_describe(fit, display), f"Wrote {out} and {out.with_suffix('.png')}", sep="\n")


def _select_period(path: Path, pairs: list["Gauging"], period: _Period) -> list["Gauging"]:
    start, end = period
    if not (start or end):
        return pairs
    if not all(one.time for one in pairs):
        raise UsageError(f"{path}: --from and --to need a 'date' on every row, like 2025-07-04")
    return [p for p in pairs if p.time and (start or p.time) <= p.time <= (end or p.time)]


def _read_stored(config: "Config", gauge: str | None, period: _Period) -> list["Gauging"]:
    from floodeye.formats.gaugings import select_gaugings
    from floodeye.store.history import StoredSeries

    store = StoredSeries(config.station.data_dir)
    known = sorted({*store.gauges(), *config.level_ids})
    if gauge is None and len(known) != 1:
        raise UsageError(f"--gauge: give one of {', '.join(known)}")
    if gauge is not None and gauge not in known:
        advice = suggestion(gauge, known)
        raise UsageError(f"--gauge: {quoted(gauge)} is not a gauge of this station; {advice}")
    series = store.series(gauge or known[0], *period)
    if pairs := list(select_gaugings(map(vars, series.readings if series else ()))):
        return pairs
    raise FloodeyeError(
        f"No rating: {gauge or known[0]} has stored no measured discharge with a good level"
        f"{' in that period' if any(period) else ''}."
    )


def _list_outliers(fit: "Fit") -> list["Gauging"]:
    return [one for one, is_out in zip(fit.gaugings, fit.is_outlier, strict=True) if is_out]


def _format_equation(segment: "Segment", display: Display) -> str:
    length = display.convert(1.0)
    depth, zero = (segment.level_m - segment.zero_m) * length, segment.zero_m * length
    factor = segment.discharge_m3_s * length**3 / depth**segment.exponent
    sign = "+" if zero < 0 else "-"
    return f"Q = {float(f'{factor:.4g}'):g} (h {sign} {abs(zero):.3f})^{segment.exponent:.3f}"


def _summarise(fit: "Fit") -> dict[str, Any]:
    outliers = len(_list_outliers(fit))
    return {
        "equations": [_format_equation(segment, Display()) for segment in fit.curve.segments],
        "pairs": len(fit.gaugings) - outliers,
        "outliers": outliers,
        "scatter": round(fit.scatter, 4),
    }


def _describe_curve(fit: "Fit", display: Display) -> list[str]:
    segments = fit.curve.segments
    ends_m = [*(segment.level_m for segment in segments[1:]), fit.curve.gauged_m[1]]
    return [
        f"{_format_equation(segment, display)}  "
        f"from {display.length(segment.level_m)} to {display.length(end_m)}"
        for segment, end_m in zip(segments, ends_m, strict=True)
    ]


def _describe(fit: "Fit", display: Display) -> list[str]:
    curve, outliers = fit.curve, _list_outliers(fit)
    low, high = (display.discharge(curve.discharge_at(level_m)) for level_m in curve.gauged_m)
    band = [200 * sigma for level_m, sigma in curve.band if level_m < curve.gauged_m[1] + 0.001]
    lines = [
        *_describe_curve(fit, display),
        f"{len(fit.gaugings) - len(outliers):,} pairs, from {low} to {high}, "
        f"scatter by {100 * fit.scatter:.1f} %",
        f"In that range the 95 % band is {min(band):.0f} to {max(band):.0f} % to either side",
    ]
    if outliers:
        listed = "; ".join(
            f"{display.discharge(one.discharge_m3_s)} at {display.length(one.level_m)}"
            for one in outliers[:-6:-1]
        )
        more = f"; and {len(outliers) - 5:,} more" if len(outliers) > 5 else ""
        lines.append(f"Left out as outliers: {listed}{more}")
    return lines


def _save(out: Path, fit: "Fit", summary: dict[str, Any], display: Display) -> None:
    from floodeye.flow.rating_plot import save_plot
    from floodeye.formats.ratings import format_rating

    try:
        with atomic_file(out.with_suffix(".png")) as draft:
            save_plot(draft, fit, "\n".join(_describe_curve(fit, display)), display)
            write_atomically(out, format_rating(fit.curve, summary).encode())
    except OSError as error:
        raise FloodeyeError(f"Cannot write {out} or its plot: {error.strerror}") from error
