"""`floodeye survey landcover`: what land there is, and how much of each kind a flood covers."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from floodeye.cli.survey.options import BandsOption, JsonOption, OutOption, make_out, track
from floodeye.survey.extras import require

_AREAS = {"area_m2": "area ha", "flooded_m2": "flooded ha", "unseen_m2": "unseen ha"}


def landcover(
    image: Annotated[Path, typer.Argument(metavar="IMAGE", help="A GeoTIFF.")],
    labels: Annotated[
        Path, typer.Option(metavar="GEOJSON", help="A few polygons of each class, well apart.")
    ],
    out: OutOption,
    bands: BandsOption = None,
    attribute: Annotated[
        str, typer.Option(metavar="NAME", help="Where the polygons keep their class.")
    ] = "class",
    window: Annotated[
        int, typer.Option(min=5, max=99, metavar="PX", help="The side of the texture window.")
    ] = 9,
    glcm: Annotated[bool, typer.Option("--glcm", help="Add co-occurrence features.")] = False,
    colour: Annotated[bool, typer.Option("--colour", help="Add each band's value.")] = False,
    flood: Annotated[
        Path | None, typer.Option(metavar="MASK", help="A GeoTIFF: 1 water, 0 land.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Classify water, forest, field and urban land by texture, from labelled polygons."""
    require("survey")
    from floodeye.survey.landcover.describing import Recipe
    from floodeye.survey.landcover.flood import Flood
    from floodeye.survey.landcover.labels import read_labels
    from floodeye.survey.landcover.mapping import PREVIEW, map_land_cover
    from floodeye.survey.landcover.scene import Scene
    from floodeye.survey.raster import open_raster

    with ExitStack() as files:
        raster = files.enter_context(open_raster(image, bands))
        known = read_labels(labels, raster.grid.crs, attribute)
        water = Flood(files.enter_context(open_raster(flood)), raster.grid) if flood else None
        scene = Scene(raster, Recipe(window, glcm, colour))
        make_out(out)
        report = map_land_cover(scene, known, water, out, track)
    print(json.dumps(report) if as_json else f"{_summary(report)}\nsee {out / PREVIEW}")


def _summary(report: dict[str, Any]) -> str:
    accuracy, names = report["accuracy"], list(report["classes"])
    rows = list(report["classes"].items())
    if report["unclassified"]["area_m2"]:
        rows.append(("no data", report["unclassified"]))
    keys = [key for key in _AREAS if key in report["unclassified"]]
    areas = [[name, *(f"{row[key] / 1e4:,.2f}" for key in keys)] for name, row in rows]
    confusion = [
        [name, *map(str, row), *(_percent(accuracy[key][name]) for key in ("recall", "precision"))]
        for name, row in zip(names, accuracy["confusion"], strict=True)
    ]
    return (
        f"{_table([['class', *map(_AREAS.__getitem__, keys)], *areas])}\n\n"
        f"accuracy on {accuracy['blocks']} blocks, each left out of training in turn: "
        f"{_percent(accuracy['overall'])} of {accuracy['cells']:,} cells\n"
        f"{_table([['labelled / found', *names, 'recall', 'precision'], *confusion])}"
    )


def _percent(share: float | None) -> str:
    return "untested" if share is None else f"{share:.1%}"


def _table(rows: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )
