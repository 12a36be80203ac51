"""`floodeye survey shoreline`: where the water ends."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from floodeye.cli.survey.options import BandsOption, JsonOption, OutOption, make_out, track
from floodeye.errors import UsageError
from floodeye.survey.extras import require

_SCENES = {"shore": "", "no_water": " (no water)", "only_water": " (only water)"}
_RESULTS = ("water.tif", "water-later.tif", "change.tif")


def shoreline(
    image: Annotated[Path, typer.Argument(help="A GeoTIFF with blue, green, red and nir bands.")],
    out: OutOption,
    later: Annotated[
        Path | None, typer.Argument(help="The same place at a later date.", show_default=False)
    ] = None,
    bands: BandsOption = None,
    later_bands: Annotated[
        str | None, typer.Option(metavar="NAMES", help="LATER's bands, if not as --bands.")
    ] = None,
    reference: Annotated[
        Path | None,
        typer.Option(metavar="MASK", help="Score IMAGE against this GeoTIFF: 1 water, 0 land."),
    ] = None,
    index: Annotated[str, typer.Option(metavar="ndwi|nir", help="What tells water.")] = "ndwi",
    threshold: Annotated[
        float | None, typer.Option(help="Of the index, in place of the one found in the scene.")
    ] = None,
    merge: Annotated[bool, typer.Option(help="Merge segments that no edge parts.")] = True,
    as_json: JsonOption = False,
) -> None:
    """Map the water and its shoreline; with two dates, the land gained and lost."""
    require("survey")
    from floodeye.survey.raster import open_raster
    from floodeye.survey.shoreline.detection import Settings
    from floodeye.survey.shoreline.results import check_inputs, survey_shoreline
    from floodeye.survey.shoreline.thresholds import Index

    _check_threshold(index.lower(), threshold)
    _check_inputs_are_safe(out, image, later, reference)
    settings = Settings(Index(index.lower()), threshold, merge)
    with ExitStack() as files:
        first = files.enter_context(open_raster(image, bands))
        second = files.enter_context(open_raster(later, later_bands or bands)) if later else None
        truth = files.enter_context(open_raster(reference)) if reference else None
        check_inputs(first, second, truth)
        make_out(out)
        report = survey_shoreline(first, second, truth, out, settings, track)
    typer.echo(json.dumps(report) if as_json else "\n".join([*_lines(report), f"Results: {out}"]))


def _check_threshold(index: str, threshold: float | None) -> None:
    if index not in ("ndwi", "nir"):
        raise UsageError("--index: give ndwi or nir")
    if threshold is not None and index == "ndwi" and not -1 < threshold < 1:
        raise UsageError("--threshold: NDWI lies between -1 and 1; for NIR, add --index nir")
    if threshold is not None and not math.isfinite(threshold):
        raise UsageError("--threshold: give a number")


def _check_inputs_are_safe(out: Path, *inputs: Path | None) -> None:
    for path in filter(None, inputs):
        if path.resolve() in {(out / name).resolve() for name in _RESULTS}:
            raise UsageError(f"--out: a result would replace {path}; choose another folder")


def _lines(report: Mapping[str, Any]) -> Iterator[str]:
    for date in filter(None, (report, report.get("later"))):
        yield (
            f"{date['image']}: water {_hectares(date['water_m2'])}, land "
            f"{_hectares(date['land_m2'])}, shoreline {date['shoreline_m']:,.0f} m"
            f"{_SCENES[date['scene']]}"
        )
    if scores := report.get("reference"):
        shown = (f"{k} {'none' if v is None else format(v, '.3f')}" for k, v in scores.items())
        yield f"Against the reference: {', '.join(shown)}"
    if change := report.get("change"):
        yield (
            f"Land gained {_hectares(change['land_gained_m2'])}, lost "
            f"{_hectares(change['land_lost_m2'])}, of {_hectares(change['compared_m2'])} compared"
        )


def _hectares(area_m2: float) -> str:
    return f"{area_m2 / 10_000:,.2f} ha"
