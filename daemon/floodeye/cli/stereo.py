"""`floodeye stereo`: its arguments, which are checked before anything heavy is loaded."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from floodeye.cli.common import length_option, parse_coordinates
from floodeye.errors import UsageError
from floodeye.files import check_output_folder

Point = tuple[float, float]

_MAX_COORDINATE = 1e8


@dataclass(frozen=True)
class PairSource:
    """One pair's footage and calibration folder. Without `right`, `left` holds both views."""

    left: Path
    right: Path | None
    calibration: Path
    baseline_m: float | None = None
    offset_s: float | None = None


@dataclass(frozen=True, kw_only=True)
class StereoRequest:
    """The command's checked arguments."""

    sources: Sequence[PairSource]
    out: Path
    json: bool
    fps: float | None
    tolerance_s: float | None
    epochs: int | None
    cell_m: float | None
    reach_m: float | None
    area: tuple[Point, Point] | None
    probes: Sequence[Point]
    excluded_px: Sequence[tuple[Point, ...]]
    excluded_m: Sequence[tuple[Point, ...]]
    fill: bool
    ply_every: int | None
    window_px: int | None
    min_correlation: float | None
    seeds: Sequence[tuple[Point, Point]]
    seed_table: Path | None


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
    baseline: Annotated[float | None, length_option("Between the lenses, if no poses.")] = None,
    json: Annotated[bool, typer.Option("--json", help="A JSON line an epoch.")] = False,
    side_by_side: Annotated[
        bool, typer.Option("--side-by-side", help="LEFT holds both views.")
    ] = False,
    fps: Annotated[float | None, _option("HZ", "The rate of frames that carry no times.")] = None,
    offset: Annotated[float | None, _option("S", "Add to RIGHT's times; else estimated.")] = None,
    tolerance: Annotated[float | None, _option("S", "Greatest skew in a pair, else 0.01.")] = None,
    epochs: Annotated[int | None, _option("N", "Stop after this many.", min=1)] = None,
    cell: Annotated[float | None, length_option("The grid's cell size.")] = None,
    reach: Annotated[float | None, length_option("How far out the grid goes.")] = None,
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
    window: Annotated[int | None, _option("PX", "The matching window; else automatic.")] = None,
    threshold: Annotated[
        float | None, _option("R", "The least correlation of a match; else automatic.")
    ] = None,
    seed: Annotated[
        list[str] | None, _option("X,Y,X,Y", "One spot's pixel in LEFT, then RIGHT. Repeats.")
    ] = None,
    seeds: Annotated[Path | None, _option("CSV", "A table of such seed points.")] = None,
) -> None:
    """Measure the water's surface and its waves in two videos or frame folders."""
    _check_views(right, side_by_side)
    _check_grid(area, reach, cell)
    request = StereoRequest(
        sources=(
            PairSource(left, right, calibration, baseline, offset),
            *map(_parse_pair, pair or ()),
        ),
        out=out,
        json=json,
        fps=fps,
        tolerance_s=tolerance,
        epochs=epochs,
        cell_m=cell,
        reach_m=reach,
        area=None if area is None else _parse_area("--area", area),
        probes=[_parse_point("--probe", text) for text in probe or ()],
        excluded_px=[_parse_polygon("--exclude", text) for text in exclude or ()],
        excluded_m=[_parse_polygon("--exclude-ground", text) for text in exclude_ground or ()],
        fill=fill,
        ply_every=ply_every,
        window_px=window,
        min_correlation=threshold,
        seeds=[_parse_seed(text) for text in seed or ()],
        seed_table=seeds,
    )
    footage = [path for one in request.sources for path in (one.left, one.right) if path]
    check_output_folder("--out", out, footage, ["surface.mp4"])
    from floodeye.cli.stereo_run import run_stereo

    run_stereo(request)


def _parse_pair(text: str) -> PairSource:
    parts = [part.strip() for part in text.split(",")]
    if len(parts) not in (2, 3) or not all(parts):
        raise UsageError(f"--pair {text!r}: write LEFT,RIGHT,DIR, or BOTH,DIR if side by side")
    left, *right, calibration = (Path(part).expanduser() for part in parts)
    return PairSource(left, right[0] if right else None, calibration)


def _parse_point(option: str, text: str) -> Point:
    numbers = _parse_numbers(option, text)
    if len(numbers) != 2:
        raise _syntax_error(option, text, "X,Y", "2.5,20")
    return numbers[0], numbers[1]


def _parse_seed(text: str) -> tuple[Point, Point]:
    numbers = _parse_numbers("--seed", text)
    if len(numbers) != 4:
        form = "a pixel in LEFT and one in RIGHT, X,Y,X,Y"
        raise _syntax_error("--seed", text, form, "960,540,902,547; a table goes with --seeds")
    return (numbers[0], numbers[1]), (numbers[2], numbers[3])


def _parse_area(option: str, text: str) -> tuple[Point, Point]:
    """Return the lowest and the highest corner."""
    numbers = _parse_numbers(option, text)
    xs, ys = sorted(numbers[::2]), sorted(numbers[1::2])
    if len(numbers) != 4 or xs[0] == xs[1] or ys[0] == ys[1]:
        raise _syntax_error(option, text, "two opposite corners, X,Y,X,Y", "-10,5,10,30")
    return (xs[0], ys[0]), (xs[1], ys[1])


def _parse_polygon(option: str, text: str) -> tuple[Point, ...]:
    """Return the corners. Two corners make a rectangle."""
    numbers = _parse_numbers(option, text)
    if len(numbers) == 4:
        (x0, y0), (x1, y1) = _parse_area(option, text)
        return (x0, y0), (x1, y0), (x1, y1), (x0, y1)
    if len(numbers) < 6 or len(numbers) % 2:
        raise _syntax_error(option, text, "an X,Y for each corner", "'0,600 900,650 0,1080'")
    return tuple(zip(numbers[::2], numbers[1::2], strict=True))


def _check_views(right: Path | None, side_by_side: bool) -> None:
    if right and side_by_side:
        raise UsageError("--side-by-side takes one video or folder; leave RIGHT out")
    if not right and not side_by_side:
        raise UsageError("RIGHT is missing; name it, or add --side-by-side if LEFT has both views")


def _check_grid(corners: str | None, reach_m: float | None, cell_m: float | None) -> None:
    if corners is not None and reach_m is not None:
        raise UsageError("--area and --reach both set the grid's extent; give one")
    for option, value in (("--reach", reach_m), ("--cell", cell_m)):
        if value is not None and not 1e-4 <= value <= 1e5:
            raise UsageError(f"{option} is {value:g} m; give metres, from 0.0001 to 100000")


def _parse_numbers(option: str, text: str) -> list[float]:
    if option in ("--exclude", "--seed") and re.search(r"[a-df-z'\"]", text, re.IGNORECASE):
        return []  # pixels take no unit
    try:
        numbers = parse_coordinates(text)
    except ValueError:
        return []
    return numbers if all(abs(number) < _MAX_COORDINATE for number in numbers) else []


def _syntax_error(option: str, text: str, form: str, example: str) -> UsageError:
    return UsageError(f"{option} {text!r}: write {form}, with decimal points, such as {example}")
