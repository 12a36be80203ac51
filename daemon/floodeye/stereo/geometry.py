"""A pair of cameras, the grid over the water that both see, and a surface on that grid."""

import math
from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats, Mask
from floodeye.calibration.pose import Viewpoint
from floodeye.errors import UsageError

REACH_BASELINES = 40
MAX_CELLS = 4_000_000
_MAX_REACH_HEIGHTS = 30  # at under 2 degrees, the smallest crest hides what lies behind it
_TARGET_VISIBLE_CELLS = 45_000
_MIN_CELL_PX = 2.0
_SAMPLES_PER_SIDE = 240
_MAX_SEED_MISS = 0.01  # of the focal length: a careful click is well within it

SeedPoint = tuple[tuple[float, float], tuple[float, float]]
"""One spot on the water: its raw pixel (x, y) in the first view, then in the second."""


@dataclass(frozen=True, eq=False)
class CameraPair:
    """Two calibrated cameras in one world frame. Either may be on the left."""

    first: Viewpoint
    second: Viewpoint

    @property
    def middle_m(self) -> Floats:
        """The point midway between the cameras."""
        return np.asarray((self.first.pose.position + self.second.pose.position) / 2)

    @property
    def baseline_m(self) -> float:
        """The distance between the cameras."""
        return float(np.linalg.norm(self.first.pose.position - self.second.pose.position))


@dataclass(frozen=True)
class WaterGrid:
    """A grid of square cells. Columns run along world x and rows along world y; z is up.

    `origin_m` is the centre of cell [0, 0], and `shape` is (rows, columns).
    """

    origin_m: tuple[float, float]
    cell_m: float
    shape: tuple[int, int]

    @property
    def x_m(self) -> Floats:
        """World x of each column's centre."""
        return self.origin_m[0] + self.cell_m * np.arange(self.shape[1])

    @property
    def y_m(self) -> Floats:
        """World y of each row's centre."""
        return self.origin_m[1] + self.cell_m * np.arange(self.shape[0])


@dataclass(frozen=True, eq=False)
class WaterSurface:
    """The water's surface in one epoch.

    The arrays have the grid's shape, and are NaN where nothing was matched. `visible` marks the
    cells that both cameras see, outside any exclusion. `rays` counts the matches behind the cells:
    far off, several cells can lie between the same two rays. `seen_rays` counts the rays, matched
    or not, along which both cameras see the grid.
    """

    grid: WaterGrid
    elevation_m: Floats
    correlation: Floats
    visible: Mask
    rays: int = 0
    seen_rays: int = 0

    @property
    def points(self) -> int:
        """The number of matched cells."""
        return int(np.isfinite(self.elevation_m).sum())

    @property
    def coverage(self) -> float:
        """The share of the visible cells that were matched."""
        return self.points / max(1, int(self.visible.sum()))

    @property
    def seen_coverage(self) -> float:
        """The share of the water seen that was matched: by area in the pictures, not on the ground.

        Water that a crest hides does not count against it, and far water counts for little.
        """
        return self.rays / max(1, self.rays, self.seen_rays)


def default_grid(
    pair: CameraPair, level_m: float, reach_m: float | None = None, cell_m: float | None = None
) -> WaterGrid:
    """Choose a grid over the water that both cameras see at `level_m`.

    `reach_m` is measured along the water, from under the middle of the base.
    """
    for name, value in (("reach", reach_m), ("cell size", cell_m)):
        if value is not None and not 1e-4 <= value <= 1e5:
            raise UsageError(f"the grid's {name} is {value:g}; give a positive length in metres")
    ground = _common_ground(pair, level_m)
    ranges_m = np.hypot(*(ground - pair.middle_m)[:, :2].T)
    reach_m = reach_m or _default_reach_m(pair, level_m, float(ranges_m.min()))
    if (ranges_m <= reach_m).sum() < 10:
        raise UsageError(
            f"the water in view starts {ranges_m.min():.1f} m away; raise the grid's reach"
        )
    ground = ground[ranges_m <= reach_m]
    low, high = ground[:, :2].min(axis=0), ground[:, :2].max(axis=0)
    return _snap_grid(low, high, cell_m or _default_cell_m(pair, ground, low, high))


def in_picture(view: Viewpoint, points: Floats) -> Mask:
    """Tell which world points (n, 3) lie within a camera's picture."""
    pixels = view.project(points)
    return np.asarray(((pixels >= 0) & (pixels <= np.array(view.lens.size) - 1)).all(axis=1))


def locate_seed(pair: CameraPair, seed: SeedPoint) -> Floats:
    """Return the world point that a seed shows. Raises `UsageError` if it can show none."""
    views, pixels = (pair.first, pair.second), np.array(seed, float)
    name = "the seed point " + " ".join(f"{x:g},{y:g}" for x, y in seed)
    for view, pixel in zip(views, pixels, strict=True):
        if not ((pixel >= 0) & (pixel < view.lens.size)).all():
            width, height = view.lens.size
            raise UsageError(f"{name} is outside the picture of {width} x {height} px")
    rays = np.vstack([view.rays(pixel[None]) for view, pixel in zip(views, pixels, strict=True)])
    starts = np.array([view.pose.position for view in views])
    ranges = np.linalg.lstsq(np.nan_to_num(rays.T) * (1, -1), starts[1] - starts[0])[0]
    point = (starts + rays * ranges[:, None]).mean(axis=0)
    miss_px = 2 * np.linalg.norm(pair.first.project(point[None]) - pixels[0])
    if not (ranges.min() > 0 and miss_px <= _MAX_SEED_MISS * pair.first.lens.focal_px):
        raise UsageError(
            f"{name} cannot be one spot, since its two rays do not meet; give its pixel in the "
            "first view, then in the second, both in the first epoch"
        )
    return np.asarray(point)


def _common_ground(pair: CameraPair, level_m: float) -> Floats:
    """Return the points where a sample of the first camera's rays meet water that both see."""
    view = pair.first
    axes = (np.linspace(0, side - 1, _SAMPLES_PER_SIDE) for side in view.lens.size)
    rays = view.rays(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))
    rays = rays[rays[:, 2] < -1e-6]
    ground = view.pose.position + rays * (level_m - view.pose.position[2]) / rays[:, 2:]
    ground = ground[in_picture(pair.second, ground)]
    if view.pose.position[2] <= level_m or len(ground) < 10:
        raise UsageError(
            f"the cameras see no water in common at a level of {level_m:g} m; "
            "check the level and the calibration"
        )
    return np.asarray(ground)


def _default_reach_m(pair: CameraPair, level_m: float, nearest_m: float) -> float:
    height_m = float(pair.middle_m[2]) - level_m
    reach_m = min(REACH_BASELINES * pair.baseline_m, _MAX_REACH_HEIGHTS * height_m)
    return max(reach_m, 1.5 * nearest_m)  # a long lens on a short base still gets a grid


def _default_cell_m(pair: CameraPair, ground: Floats, low: Floats, high: Floats) -> float:
    """Choose a cell of two significant digits, no finer than the pictures resolve."""
    spots = np.stack(np.meshgrid(*np.linspace(low, high, 100).T, ground[0, 2]), -1).reshape(-1, 3)
    reach_m = np.hypot(*(ground - pair.middle_m)[:, :2].T).max()
    near = np.hypot(*(spots - pair.middle_m)[:, :2].T) <= reach_m
    share = np.mean(near & in_picture(pair.first, spots) & in_picture(pair.second, spots))
    pixel_m = np.median(np.linalg.norm(ground - pair.middle_m, axis=1)) / pair.first.lens.focal_px
    even_m = math.sqrt(max(share, 0.05) * np.prod(high - low) / _TARGET_VISIBLE_CELLS)
    return float(f"{max(even_m, _MIN_CELL_PX * pixel_m):.2g}")


def _snap_grid(low: Floats, high: Floats, cell_m: float) -> WaterGrid:
    """Cell centres are multiples of the cell, so that the grids of two runs line up."""
    start = np.floor(low / cell_m)
    columns, rows = (int(count) for count in np.ceil(high / cell_m) - start + 1)
    if rows * columns > MAX_CELLS:
        raise UsageError(
            f"a grid of {rows:,} x {columns:,} cells is over the limit of {MAX_CELLS:,}; "
            "use larger cells or a shorter reach"
        )
    x_m, y_m = (start * cell_m).round(9).tolist()
    return WaterGrid((x_m, y_m), cell_m, (rows, columns))
