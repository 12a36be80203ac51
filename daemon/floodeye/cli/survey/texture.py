"""`floodeye survey texture`: the five NGTDM features of images, whole or as maps."""

import json
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from floodeye.cli.survey.options import BandsOption, JsonOption, make_out, track
from floodeye.errors import UsageError
from floodeye.survey.extras import require


def texture(
    images: Annotated[
        list[Path], typer.Argument(metavar="IMAGE...", help="PNG, JPEG, TIFF or GeoTIFF.")
    ],
    bands: BandsOption = None,
    levels: Annotated[
        int | None,
        typer.Option(min=2, max=256, metavar="N", help="Grey levels; else 8-bit values, or 64."),
    ] = None,
    span: Annotated[
        str | None,
        typer.Option("--range", metavar="LOW,HIGH", help="What they span; else the image's own."),
    ] = None,
    distance: Annotated[
        int, typer.Option(min=1, max=10, metavar="PX", help="How far neighbours reach.")
    ] = 1,
    mask: Annotated[
        Path | None, typer.Option(metavar="IMAGE", help="Count only where this is above 0.")
    ] = None,
    complete: Annotated[
        bool, typer.Option("--complete", help="Count only pixels that have every neighbour.")
    ] = False,
    window: Annotated[
        int | None, typer.Option(min=3, max=99, metavar="PX", help="Map windows of this side too.")
    ] = None,
    step: Annotated[
        int | None, typer.Option(min=1, metavar="PX", help="From window to window; else 1.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Where the maps go.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure coarseness, contrast, busyness, complexity and strength (NGTDM)."""
    from floodeye.survey.texture.features import features
    from floodeye.survey.texture.matrix import Neighbourhood
    from floodeye.survey.texture.source import open_source
    from floodeye.survey.texture.whole import in_levels, whole_matrix

    around, limits = Neighbourhood(distance, complete), _parse_range(span)
    if window or step or out:
        _prepare_maps(images, window, step or 1, distance, out)
    for image in images:
        with ExitStack() as files:
            source = files.enter_context(open_source(image, bands))
            if mask:
                source = source.within(files.enter_context(open_source(mask)))
            source = in_levels(source, levels, limits)
            found = features(whole_matrix(source, around, track))
            if window and out:
                from floodeye.survey.texture.cells import Cells
                from floodeye.survey.texture.maps import write_maps

                path = out / f"{image.stem}_texture.tif"
                write_maps(path, source, around, Cells(window, step or 1), track)
        print(_line(image, found, as_json), flush=True)


def _line(image: Path, found: dict[str, float], as_json: bool) -> str:
    if as_json:
        return json.dumps({"source": str(image), **found})
    return f"{image}: " + ", ".join(f"{name} {value:.4g}" for name, value in found.items())


def _parse_range(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        low = high = math.nan
    if not 0 < high - low < math.inf:
        raise UsageError(f"--range {text!r} is not a range; write it as LOW,HIGH, such as 0,3000")
    return low, high


def _prepare_maps(
    images: list[Path], window: int | None, step: int, distance: int, out: Path | None
) -> None:
    if not (window and out):
        raise UsageError("maps need both --window and --out, as in --window 9 --out maps")
    if window <= 2 * distance or window < step:
        raise UsageError("--window must be over twice --distance, and no less than --step")
    if len({image.stem for image in images}) < len(images):
        raise UsageError("two images share a name, and so would their maps; map them separately")
    require("survey")
    make_out(out)
