"""`floodeye stereo`: the moving water surface, from two cameras."""

from pathlib import Path
from typing import Annotated, Any

import typer

from floodeye.cli import stereo_values as values
from floodeye.cli.stereo_values import Request, Source


def _option(metavar: str, text: str, **more: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False, **more)


def stereo(
    left: Annotated[
        Path, typer.Argument(metavar="LEFT", help="The first camera: a video or a frame folder.")
    ],
    calibration: Annotated[Path, _option("DIR", "The two lenses, with or without poses.")],
    out: Annotated[Path, _option("DIR", "Gets the grids, pictures and statistics.")],
    right: Annotated[
        Path | None, typer.Argument(metavar="[RIGHT]", help="The second camera.")
    ] = None,
    baseline: Annotated[float | None, _option("M", "Between the lenses, if no poses.")] = None,
    json: Annotated[bool, typer.Option("--json", help="A JSON line an epoch.")] = False,
    side_by_side: Annotated[
        bool, typer.Option("--side-by-side", help="LEFT holds both views.")
    ] = False,
    fps: Annotated[float | None, _option("HZ", "The rate of frames that carry no times.")] = None,
    offset: Annotated[float | None, _option("S", "Add to RIGHT's times; else estimated.")] = None,
    tolerance: Annotated[float | None, _option("S", "Greatest skew in a pair, else 0.01.")] = None,
    epochs: Annotated[int | None, _option("N", "Stop after this many.", min=1)] = None,
    cell: Annotated[float | None, _option("M", "The grid's cell size.")] = None,
    reach: Annotated[float | None, _option("M", "How far out the grid goes.")] = None,
    area: Annotated[str | None, _option("X,Y,X,Y", "The grid's corners, in metres.")] = None,
    probe: Annotated[list[str] | None, _option("X,Y", "A point for series.csv. Repeats.")] = None,
    exclude: Annotated[
        list[str] | None, _option("'X,Y X,Y ...'", "A polygon in LEFT's pixels. Repeats.")
    ] = None,
    exclude_ground: Annotated[
        list[str] | None, _option("'X,Y X,Y ...'", "A polygon in metres. Repeats.")
    ] = None,
    pair: Annotated[
        list[str] | None, _option("LEFT,RIGHT,DIR", "Merge in another surveyed pair. Repeats.")
    ] = None,
    fill: Annotated[
        bool, typer.Option("--fill", help="Interpolate small holes, and flag them.")
    ] = False,
    ply_every: Annotated[int | None, _option("N", "A cloud every N epochs.", min=1)] = None,
) -> None:
    """Measure the water's surface and its waves in two videos or frame folders."""
    values.check_views(right, side_by_side)
    values.check_grid(area, reach, cell)
    request = Request(
        sources=(
            Source(left, right, calibration, baseline, offset),
            *map(values.source, pair or ()),
        ),
        out=out,
        json=json,
        fps=fps,
        tolerance_s=tolerance,
        epochs=epochs,
        cell_m=cell,
        reach_m=reach,
        area=None if area is None else values.area("--area", area),
        probes=[values.point("--probe", text) for text in probe or ()],
        excluded_px=[values.polygon("--exclude", text) for text in exclude or ()],
        excluded_m=[values.polygon("--exclude-ground", text) for text in exclude_ground or ()],
        fill=fill,
        ply_every=ply_every,
    )
    values.check_out(request)
    from floodeye.cli.stereo_run import carry_out

    carry_out(request)
