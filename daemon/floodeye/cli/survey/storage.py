"""`floodeye survey storage`: a bed model to a table of level, area and volume."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from floodeye.cli.survey.options import JsonOption, OutOption, make_out, track
from floodeye.errors import UsageError
from floodeye.survey.extras import require

_STOPS = {
    "spill": "the spill level",
    "edge": "where the water reaches the edge of the data; the lake may hold more",
    "water_level": "the water level of the survey; depths say nothing of the banks above",
    "top": "as --top-m asks",
}


def storage(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="The bed: a GeoTIFF, or XYZ, CSV or PLY points.")
    ],
    out: OutOption,
    water_level_m: Annotated[
        float | None, typer.Option(help="The model holds depths below this level, not elevations.")
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="X,Y", help="A point in the lake. Without it: the deepest basin."),
    ] = None,
    top_m: Annotated[float | None, typer.Option(help="End the table at this level.")] = None,
    step_m: Annotated[float, typer.Option(help="Between the table's levels.")] = 0.05,
    cell_m: Annotated[
        float | None, typer.Option(help="The grid for points. Without it: four points a cell.")
    ] = None,
    islands: Annotated[
        bool, typer.Option("--islands", help="Holes in the model are land, not gaps to fill.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Turn a bed model into a table of level, area and volume, for a gauge's basin."""
    require("survey")
    from floodeye.survey.storage.run import Settings, survey_storage

    settings = Settings(
        water_level_m=_within("--water-level-m", water_level_m, -9000),
        at=None if at is None else _point(at),
        top_m=_within("--top-m", top_m, -9000),
        step_m=_within("--step-m", step_m, 0.001) or step_m,
        cell_m=_within("--cell-m", cell_m, 0.001),
        islands=islands,
    )
    if model.resolve() == (out / "storage.csv").resolve():
        raise UsageError(f"--out: the table would replace {model}; name another folder")
    make_out(out)
    report = survey_storage(model, out, settings, track)
    print(json.dumps(report) if as_json else "\n".join(_lines(report, out)))


def _within(option: str, metres: float | None, least: float) -> float | None:
    if metres is not None and not least <= metres <= 9000:
        raise UsageError(f"{option} must be from {least:g} to 9000; give it in metres")
    return metres


def _point(text: str) -> tuple[float, float]:
    try:
        x, y = map(float, re.split(r"[,\s]+", text.strip()))
    except ValueError:
        raise UsageError("--at: give X,Y with decimal points, as in 500120.5,4100300") from None
    return x, y


def _lines(report: dict[str, Any], out: Path) -> Iterator[str]:
    x, y = report["bottom_at"]
    yield f"The basin's bottom is at {report['bottom_m']:.3f} m, at {x:.10g},{y:.10g}."
    yield f"The table stops at {report['top_m']:.3f} m, {_STOPS[report['stop']]}."
    yield f"There it covers {report['area_m2']:,.0f} m2 and holds {report['volume_m3']:,.0f} m3."
    if report["holes"] == "islands":
        yield "Holes in the model count as land."
    elif filled_m2 := report["filled_m2"]:
        share = filled_m2 / report["area_m2"]
        yield f"Holes make {share:.1%} of that area, and were filled from their rims."
    else:
        yield "The model has no holes under that water."
    if depth_m := report["shore_depth_m"]:
        yield f"The depths end in {depth_m:.2f} m of water on average; beyond, none is counted."
    for hollow in report["hollows"]:
        yield (
            f"At {hollow['level_m']:.3f} m a hollow of {hollow['volume_m3']:,.0f} m3 joins; "
            "if it lies beyond the dam, give a lower --top-m."
        )
    yield f"Wrote storage.csv, storage.json and storage.png in {out}."
