"""Turn a bed model into a table of level, area and volume, with a report and a picture.

One basin is filled from its bottom until the water runs off the model or reaches the top level.
"""

import logging
import math
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from floodeye.arrays import Ints
from floodeye.errors import UsageError
from floodeye.files import write_atomically
from floodeye.survey import Track, no_progress
from floodeye.survey.bed import (
    HOLE,
    MEASURED,
    OUTSIDE,
    Bed,
    Outflow,
    RisingWater,
    WaterBody,
    close_gaps,
    load_bed,
)
from floodeye.survey.outputs import write_figure, write_json

log = logging.getLogger(__name__)

TABLE_FILE = "storage.csv"
MAX_ROWS = 20_000
_SEARCH_STEPS = 1000
_MILLIMETRE = 0.001
_MIN_HOLLOW_SHARE = 0.02  # of the whole volume, for a hollow to be reported
_MAP_PX = 800


@dataclass(frozen=True, kw_only=True)
class StorageSettings:
    """The options of `floodeye survey storage`."""

    water_level_m: float | None = None
    at: tuple[float, float] | None = None
    top_m: float | None = None
    step_m: float = 0.05
    cell_m: float | None = None
    islands: bool = False


class _TableRow(NamedTuple):
    level_m: float
    area_m2: float
    volume_m3: float


@dataclass(frozen=True)
class _FilledBasin:
    """A basin filled to its top. `reached` is above 0 at the wet cells and their shore."""

    rows: list[_TableRow]
    bottom_cell: int
    outflow: Outflow | None
    hole_m2: float
    reached: Ints


def survey_storage(
    model: Path, out: Path, settings: StorageSettings, track: Track = no_progress
) -> dict[str, Any]:
    """Write storage.csv, storage.json and storage.png, and return the report."""
    water_m = settings.water_level_m
    bed = load_bed(model, water_m, settings.cell_m, out, track)
    close_gaps(bed, ends_at_shore=water_m is not None, islands=settings.islands)
    top_m = _choose_top_m(model, bed, settings)
    seed = _choose_seed(model, bed, settings, track)
    if seed is None or not (basin := _fill_basin(bed, seed, settings.step_m, top_m, track)):
        raise UsageError(
            f"{model}: holds no water {'at --at' if settings.at else 'in its deepest part'} up to "
            f"{top_m:.3f} m, or it runs off the edge. The model must enclose the lake; give a "
            "point in the lake as --at, and --water-level-m if the values are depths"
        )
    report: dict[str, Any] = bed.grid.name_units(_make_report(bed, basin, settings))
    if water_m is not None and basin.outflow:
        # Depths that the image's edge cuts off leave only a hollow in the bed to fill.
        log.warning(
            "%s: the water runs off the model at %.10g,%.10g, so the table ends %.2f m below the "
            "survey's level and is not the whole lake's; use an image with land all round the lake",
            model,
            *report["leaves_at"],
            water_m - report["top_m"],
        )
    lines = (f"{level:.3f},{area:.2f},{volume:.2f}\n" for level, area, volume in basin.rows)
    header = ",".join(bed.grid.name_units(dict.fromkeys(_TableRow._fields)))
    write_atomically(out / TABLE_FILE, "".join([f"{header}\n", *lines]).encode())
    write_json(out / "storage.json", report)
    _draw_basin(out / "storage.png", bed, basin)
    return report


def _choose_top_m(model: Path, bed: Bed, settings: StorageSettings) -> float:
    low_m, high_m = bed.find_height_range_m()
    top_m = high_m + settings.step_m
    if (water_m := settings.water_level_m) is not None:
        if low_m >= water_m or high_m - water_m > water_m - low_m:
            raise UsageError(
                f"{model}: its depths are negative; --water-level-m is for depths counted "
                "downwards, so leave it out, and end the table with --top-m"
            )
        top_m = water_m
    return top_m if settings.top_m is None else min(top_m, settings.top_m)


def _choose_seed(model: Path, bed: Bed, settings: StorageSettings, track: Track) -> int | None:
    """Return the cell to start filling from, or None if the model has no basin."""
    if settings.at is None:
        holds_depths = settings.water_level_m is not None
        return bed.find_lowest_cell() if holds_depths else _find_deepest_basin(bed, track)
    cell = bed.find_cell(settings.at)
    if cell is None or not np.isfinite(bed.heights.ravel()[cell]):
        x, y = bed.grid.centre
        raise UsageError(
            f"--at: {model} has no bed there; give X,Y in its own coordinates, "
            f"in which its middle is {x:.10g},{y:.10g}"
        )
    return cell


def _find_deepest_basin(bed: Bed, track: Track) -> int | None:
    """Return the cell farthest below its spill level, by flooding the model from its edge.

    The lowest cell of all is often in the valley downstream.
    """
    water = RisingWater(bed, bed.find_border(MEASURED, OUTSIDE), drains=False)
    low_m, high_m = bed.find_height_range_m()
    deepest, previous_m = (0.0, -1), low_m
    for level_m in track(np.linspace(low_m, high_m, _SEARCH_STEPS).tolist(), "Finding the basin"):
        water.rise(level_m)
        height_m, cell = water.body.lowest
        deepest, previous_m = max(deepest, (previous_m - height_m, cell)), level_m
    depth_m, cell = deepest
    return cell if depth_m > 0 else None


def _fill_basin(
    bed: Bed, seed: int, step_m: float, top_m: float, track: Track
) -> _FilledBasin | None:
    """Fill the basin that holds `seed` from its bottom. Return None if no water stays there."""
    bodies, outflow, reached = _raise_water(bed, seed, step_m, top_m, track)
    if bodies:
        bottom_m, bottom_cell = min(body.lowest for body in bodies)
        if bottom_m < bodies[0].level_m - 2 * _MILLIMETRE:
            seed = bottom_cell
            del reached  # frees its disk space for the second fill
            bodies, outflow, reached = _raise_water(bed, seed, step_m, top_m, track)
    if len(bodies) < 2:
        return None
    cell_m2 = bed.grid.pixel_area_m2
    rows = [_TableRow(b.level_m, b.cells * cell_m2, b.depth_sum_m * cell_m2) for b in bodies]
    return _FilledBasin(rows, seed, outflow, bodies[-1].hole_cells * cell_m2, reached)


def _raise_water(
    bed: Bed, seed: int, step_m: float, top_m: float, track: Track
) -> tuple[list[WaterBody], Outflow | None, Ints]:
    """Return the water at each level that holds, where it then runs off, and the cells reached."""
    water, outflow = RisingWater(bed, np.array([seed])), None
    bodies: list[WaterBody] = []
    for level_m in track(_list_levels(float(bed.heights.ravel()[seed]), top_m, step_m), "Filling"):
        if len(bodies) == MAX_ROWS:
            raise UsageError(f"--step-m: gives over {MAX_ROWS:,} rows; take a larger step")
        if outflow := water.rise(level_m):
            if bodies:
                outflow, brim = _bisect_brim(water, level_m, outflow)
                bodies += brim
            break
        bodies.append(water.body)
    return bodies, outflow, water.reached


def _bisect_brim(
    water: RisingWater, too_high_m: float, outflow: Outflow
) -> tuple[Outflow, list[WaterBody]]:
    """Raise the water to the last millimetre that holds, as a lake often stands at its outlet.

    Returns the outflow just above that level, and the water at it unless it could not rise.
    """
    start, lowest = water.body, water.body.lowest
    while too_high_m - water.body.level_m > 1.5 * _MILLIMETRE:
        middle_m = round((too_high_m + water.body.level_m) / 2, 3)
        if found := water.rise(middle_m):
            too_high_m, outflow = middle_m, found
        lowest = min(lowest, water.body.lowest)
    return outflow, [] if water.body is start else [replace(water.body, lowest=lowest)]


def _list_levels(bottom_m: float, top_m: float, step_m: float) -> list[float]:
    """List the bottom, each multiple of the step, and the top, in whole millimetres."""
    bottom_m, top_m = math.ceil(bottom_m * 1000) / 1000, round(top_m, 3)
    first = math.ceil(bottom_m / step_m)
    count = min(math.floor(top_m / step_m) + 1 - first, MAX_ROWS + 1)
    between = {round((first + index) * step_m, 3) for index in range(count)}
    return sorted(level for level in between | {bottom_m, top_m} if bottom_m <= level <= top_m)


def _make_report(bed: Bed, basin: _FilledBasin, settings: StorageSettings) -> dict[str, Any]:
    top, outflow, water_m = basin.rows[-1], basin.outflow, settings.water_level_m
    if outflow:
        # Over a sill, water runs downhill to the edge. Otherwise the edge is where the shore is.
        stop = "spill" if outflow.height_m < top.level_m else "edge"
    else:
        stop = "water_level" if water_m is not None and top.level_m == round(water_m, 3) else "top"
    return {
        "format": 1,
        "bottom_m": basin.rows[0].level_m,
        "bottom_at": bed.locate(basin.bottom_cell),
        "top_m": top.level_m,
        "stop": stop,
        "leaves_at": bed.locate(outflow.cell) if outflow else None,
        "area_m2": round(top.area_m2, 1),
        "volume_m3": round(top.volume_m3, 1),
        "cell_m2": bed.grid.pixel_area_m2,
        "holes": "islands" if settings.islands else "filled",
        "filled_m2": round(basin.hole_m2, 1),
        "shore_depth_m": _measure_shore_depth_m(bed, basin),
        "hollows": _find_hollows(basin.rows),
    }


def _measure_shore_depth_m(bed: Bed, basin: _FilledBasin) -> float | None:
    """Return the mean depth at the edge of the data. If deep, the model lacks part of the lake."""
    cells = bed.find_border(MEASURED, OUTSIDE)
    depths_m = basin.rows[-1].level_m - bed.heights.ravel()[cells]
    depths_m = depths_m[(basin.reached.ravel()[cells] > 0) & (depths_m >= 0)]
    return round(float(depths_m.mean()), 3) if depths_m.size else None


def _find_hollows(rows: list[_TableRow]) -> list[dict[str, float]]:
    """List the hollows that join over a sill: another part of the lake, or a pit beyond its dam."""
    hollows = []
    for low, high in pairwise(rows):
        gain_m3 = high.volume_m3 - low.volume_m3 - high.area_m2 * (high.level_m - low.level_m)
        if gain_m3 > _MIN_HOLLOW_SHARE * rows[-1].volume_m3:
            hollows.append({"level_m": high.level_m, "volume_m3": round(gain_m3, 1)})
    return hollows


def _draw_basin(path: Path, bed: Bed, basin: _FilledBasin) -> None:
    """Draw a map of the water that was counted, beside the table's two curves."""
    figure = Figure(figsize=(12, 4.5), layout="constrained")
    plan, *curves = figure.subplots(1, 3, width_ratios=(2, 1, 1))
    every = (slice(None, None, 1 + max(bed.heights.shape) // _MAP_PX),) * 2
    heights, top_m = bed.heights[every], basin.rows[-1].level_m
    wet = (basin.reached[every] > 0) & (heights <= top_m)
    aspect = bed.grid.pixel_m[1] / bed.grid.pixel_m[0]
    plan.imshow(np.where(np.isfinite(heights), heights, np.nan), cmap="copper", aspect=aspect)
    water = plan.imshow(np.where(wet, top_m - heights, np.nan), cmap="Blues", vmin=0, aspect=aspect)
    holes = np.where(wet & (bed.kinds[every] == HOLE), 0.0, np.nan)
    plan.imshow(holes, cmap="spring", alpha=0.6, aspect=aspect)
    figure.colorbar(water, ax=plan, label="Depth (m)")
    plan.set(title=f"Water at {top_m:.3f} m; filled holes in pink", xticks=[], yticks=[])

    levels_m, *columns = zip(*basin.rows, strict=True)
    labels = ("Area (px)", "Volume (px m)") if bed.grid.in_pixels else ("Area (m²)", "Volume (m³)")
    for axes, values, label in zip(curves, columns, labels, strict=True):
        axes.plot(values, levels_m)
        axes.set(xlabel=label, ylabel="Level (m)")
        axes.locator_params(axis="x", nbins=4)
        axes.grid(alpha=0.3)
    write_figure(path, figure, dpi=100)
