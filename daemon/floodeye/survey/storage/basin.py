"""Fill one basin from its bottom until the water leaves, noting area and volume on the way."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from floodeye.arrays import Ints
from floodeye.errors import UsageError
from floodeye.survey.progress import Track
from floodeye.survey.storage.bed import MEASURED, OUTSIDE, Bed
from floodeye.survey.storage.flood import Flood, Leak, Pool

MAX_STEPS = 20_000
_SEARCH_STEPS = 1000
_MM = 0.001

Stop = Literal["spill", "edge", "top"]


class Step(NamedTuple):
    level_m: float
    area_m2: float
    volume_m3: float


@dataclass(frozen=True)
class Filled:
    """`leak` is the cell where water would leave the data, and `reached` marks pool and shore."""

    steps: list[Step]
    stop: Stop
    bottom: int
    leak: int | None
    hole_m2: float
    reached: Ints


def deepest_basin(bed: Bed, track: Track) -> int | None:
    """The cell farthest below its spill level. The lowest of all is often the valley downstream."""
    flood = Flood(bed, bed.beside(MEASURED, OUTSIDE), leaks=False)
    low_m, high_m = height_range(bed)
    best, before_m = (0.0, -1), low_m
    for level_m in track(np.linspace(low_m, high_m, _SEARCH_STEPS).tolist(), "Finding the basin"):
        flood.rise(level_m)
        height_m, cell = flood.pool.lowest
        best, before_m = max(best, (before_m - height_m, cell)), level_m
    return best[1] if best[0] > 0 else None


def lowest_cell(bed: Bed) -> int:
    heights, found = bed.heights.ravel(), []
    for start, stop in bed.strips():
        part = np.nan_to_num(heights[start:stop], neginf=np.inf, posinf=np.inf)
        found.append((float(part.min()), start + int(part.argmin())))
    return min(found)[1]


def height_range(bed: Bed) -> tuple[float, float]:
    rows = (row[np.isfinite(row)] for row in bed.heights)
    lows, highs = zip(*((row.min(), row.max()) for row in rows if row.size), strict=True)
    return float(min(lows)), float(max(highs))


def fill(bed: Bed, seed: int, step_m: float, top_m: float, track: Track) -> Filled | None:
    """None if no water stays at `seed`."""
    pools, leak, reached = _rise(bed, seed, step_m, top_m, track)
    if pools and (bottom := min(pool.lowest for pool in pools))[0] < pools[0].level_m - 2 * _MM:
        seed = bottom[1]
        del reached
        pools, leak, reached = _rise(bed, seed, step_m, top_m, track)
    if len(pools) < 2:
        return None
    cell_m2, last = bed.grid.pixel_area_m2, pools[-1]
    steps = [Step(one.level_m, one.cells * cell_m2, one.depths_m * cell_m2) for one in pools]
    # Over a sill, water runs downhill to the edge. Otherwise the edge is where the shore is.
    stop: Stop = "top" if not leak else "spill" if leak.height_m < last.level_m else "edge"
    return Filled(
        steps, stop, seed, leak.cell if leak else None, last.hole_cells * cell_m2, reached
    )


def _rise(
    bed: Bed, seed: int, step_m: float, top_m: float, track: Track
) -> tuple[list[Pool], Leak | None, Ints]:
    flood, leak = Flood(bed, np.array([seed])), None
    pools: list[Pool] = []
    for level_m in track(_levels(float(bed.heights.ravel()[seed]), top_m, step_m), "Filling"):
        if len(pools) == MAX_STEPS:
            raise UsageError(f"--step-m: gives over {MAX_STEPS:,} rows; take a larger step")
        if leak := flood.rise(level_m):
            if pools:
                leak, brim = _brim(flood, level_m, leak)
                pools += brim
            break
        pools.append(_noted(flood.pool))
    return pools, leak, flood.reached


def _brim(flood: Flood, leaking_m: float, leak: Leak) -> tuple[Leak, list[Pool]]:
    """The last millimetre that holds, as a lake often stands right at its outlet."""
    before, lowest = flood.pool, flood.pool.lowest
    while leaking_m - flood.pool.level_m > 1.5 * _MM:
        middle_m = round((leaking_m + flood.pool.level_m) / 2, 3)
        if found := flood.rise(middle_m):
            leaking_m, leak = middle_m, found
        lowest = min(lowest, flood.pool.lowest)
    return leak, [] if flood.pool is before else [replace(_noted(flood.pool), lowest=lowest)]


def _noted(pool: Pool) -> Pool:
    return replace(pool, shore=pool.shore[:0].copy())


def _levels(bottom_m: float, top_m: float, step_m: float) -> list[float]:
    """In whole millimetres: the bottom, each multiple of the step, and the top."""
    bottom_m, top_m = math.ceil(bottom_m * 1000) / 1000, round(top_m, 3)
    first = math.ceil(bottom_m / step_m)
    count = min(math.floor(top_m / step_m) + 1 - first, MAX_STEPS + 1)
    between = {round((first + index) * step_m, 3) for index in range(count)}
    return sorted(level for level in between | {bottom_m, top_m} if bottom_m <= level <= top_m)
