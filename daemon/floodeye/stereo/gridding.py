"""Turn heights on rays into heights at the centres of the grid's cells, and merge surfaces.

Each cell's plumb line is followed to where it meets the matched surface. The cell gets a height
only if the rays around that spot were all matched, and do not span the shadow of a crest.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Mask
from floodeye.stereo.correlation import Matches, fill_holes
from floodeye.stereo.geometry import WaterGrid, WaterSurface
from floodeye.stereo.lattice import Lattice, map_parallel

_MAX_STRETCH = 3.0  # ground between neighbouring rays, against what flat water would put there
_MAX_WIDE_STRETCH = 2.0
_BISECTIONS = 5
_ROW_CELLS = 1024  # cells are packed in rows, as OpenCV limits a map's sides
_BATCH_ROWS = 32

_FILL_REACH_CELLS = 4


def cell_centres(grid: WaterGrid, level_m: float) -> Floats:
    """Return the cells' centres at a level as world points (n, 3), row by row."""
    x, y = np.meshgrid(grid.x_m, grid.y_m)
    return np.column_stack([x.ravel(), y.ravel(), np.full(x.size, level_m)])


class Gridder:
    """Resamples one lattice's matches on to a grid.

    `wanted` marks the cells that waves could bring into view, `visible` those in view. `usable`
    marks where on the lattice each camera sees.
    """

    def __init__(
        self,
        lattice: Lattice,
        usable: tuple[Frame, Frame],
        grid: WaterGrid,
        wanted: Mask,
        visible: Mask,
    ) -> None:
        self._lattice, self._grid, self._visible = lattice, grid, visible
        self._usable, shape = usable, usable[0].shape
        self._cells, self._wanted = np.flatnonzero(wanted), wanted.reshape(grid.shape)
        self._flat = np.nan_to_num(lattice.flat_disparity_px(shape))
        self._x, self._y = np.meshgrid(*(np.arange(n, dtype=np.float32) for n in shape[::-1]))
        self._prepare_plumb_lines(shape)
        ground = (lattice.flat_points(shape) - lattice.pair.middle_m).astype(np.float32)
        self._ground = [ground[:, i].reshape(shape).copy() for i in (0, 1)]
        self._flat_footprint = _footprint(*self._ground)
        level = np.zeros_like(self._flat)
        self._flat_seen_rays = int((self._in_view(level) & self._is_on_grid(level)).sum())

    def _prepare_plumb_lines(self, shape: tuple[int, ...]) -> None:
        """Store each cell's homogeneous ray index at the lattice's level, and its rate upward."""
        lattice = self._lattice
        matrix = np.eye(3)
        for i, count in enumerate(shape[::-1]):
            scale = count / lattice.size[i]
            matrix[i, i] = lattice.focal_px * scale
            matrix[i, 2] = (0.5 - lattice.corner_px[i]) * scale - 0.5
        matrix = matrix @ lattice.axes
        cells = np.resize(self._cells, -(-len(self._cells) // _ROW_CELLS) * _ROW_CELLS)
        points = cell_centres(self._grid, lattice.level_m)[cells] - lattice.pair.middle_m
        self._feet = (matrix @ points.T).astype(np.float32).reshape(3, -1, _ROW_CELLS)
        self._upward = [float(rate) for rate in matrix[:, 2]]

    def surface(self, matches: Matches) -> WaterSurface:
        """Return the surface of the matches."""
        parallax = fill_holes(matches.parallax_px, matches.accepted)
        rise = self._lattice.rise_m(parallax, self._flat)
        seen = self._in_view(parallax)
        good = matches.accepted & seen & self._is_unshadowed(rise, _MAX_STRETCH)
        if not good.any():
            return self.empty_surface()
        quality = np.where(good, np.minimum(matches.correlation, 1), np.float32("nan"))
        seen &= self._is_on_grid(rise)
        rays = int(np.count_nonzero(good & seen)), int(np.count_nonzero(seen))
        low, high, _, _ = cv2.minMaxLoc(rise, good.view(np.uint8))
        rise = np.clip(rise, low, high)
        feet = np.array_split(self._feet, -(-self._feet.shape[1] // _BATCH_ROWS), axis=1)
        batches = map_parallel(lambda some: self._intersect(some, rise, quality, low, high), feet)
        found = np.concatenate(batches, axis=1).reshape(2, -1)[:, : len(self._cells)]
        return self._make_surface(found[0], found[1], rays)

    def empty_surface(self) -> WaterSurface:
        """Return a surface in which nothing was matched."""
        none = np.full(len(self._cells), np.nan, np.float32)
        return self._make_surface(none, none, (0, self._flat_seen_rays))

    def _in_view(self, parallax: Floats) -> Mask:
        half = parallax * (0.5 * parallax.shape[1] / self._lattice.size[0])
        first, second = (
            cv2.remap(mask, x, self._y, cv2.INTER_LINEAR)
            for mask, x in zip(self._usable, (self._x + half, self._x - half), strict=True)
        )
        return np.asarray(np.minimum(first, second) == 255)

    def is_gentle(self, parallax_px: Floats) -> Mask:
        """Tell where a surface from wide windows cannot be the smeared edge of a crest."""
        return self._is_unshadowed(self._lattice.rise_m(parallax_px, self._flat), _MAX_WIDE_STRETCH)

    def _is_unshadowed(self, rise: Floats, max_stretch: float) -> Mask:
        scale = 1 - rise / self._lattice.clearance_m
        footprint = _footprint(self._ground[0] * scale, self._ground[1] * scale)
        return footprint < self._flat_footprint * max_stretch

    def _is_on_grid(self, rise: Floats) -> Mask:
        inside = self._flat > 0
        scale, grid = 1 - rise / self._lattice.clearance_m, self._grid
        for i, centres in enumerate((grid.x_m, grid.y_m)):
            middle = float(centres.mean() - self._lattice.pair.middle_m[i])
            off_middle = np.abs(self._ground[i] * scale - middle)
            inside &= off_middle <= len(centres) * grid.cell_m / 2
        return inside

    def _locate(self, feet: Floats, rise: Floats) -> tuple[Floats, Floats]:
        """Return the column and row of the ray through each plumb line at a height."""
        x, y, depth = (cv2.scaleAdd(rise, k, at) for k, at in zip(self._upward, feet, strict=True))
        return x / depth, y / depth

    def _intersect(
        self, feet: Floats, rise: Floats, quality: Floats, low: float, high: float
    ) -> Floats:
        """Find each cell's rise and correlation by bisection, which is safe on steep waves."""
        span = high - low + 2e-3
        below = np.full(feet.shape[1:], low - 1e-3, np.float32)
        gap_below, gap_above = np.full_like(below, span), np.full_like(below, -span)
        for _ in range(_BISECTIONS):
            span /= 2
            trial = below + span
            gap = _sample(rise, self._locate(feet, trial)) - trial
            under = gap > 0
            below += under * np.float32(span)
            cv2.copyTo(gap, under.view(np.uint8), gap_below)
            cv2.copyTo(gap, (~under).view(np.uint8), gap_above)
        # At an end of the range one gap was never measured, and the level surface's stands in.
        gap_below = np.where(below < low, gap_above + span, gap_below)
        gap_above = np.where(below + span > high, gap_below - span, gap_above)
        share = np.clip(gap_below / np.maximum(gap_below - gap_above, 1e-9), 0, 1)
        met = self._locate(feet, below + share * span)
        return np.stack([_sample(rise, met), _sample(quality, met)])

    def _make_surface(self, rise: Floats, quality: Floats, rays: tuple[int, int]) -> WaterSurface:
        rises, correlation = (np.full(self._grid.shape, np.nan, np.float32) for _ in range(2))
        rises[self._wanted] = rise + 0 * quality  # NaN where the quality is
        correlation[self._wanted] = quality
        elevation = rises.astype(float) + self._lattice.level_m
        visible = self._visible | np.isfinite(correlation)
        return WaterSurface(self._grid, elevation, correlation, visible, *rays)


def _sample(image: Floats, at: tuple[Floats, Floats]) -> Floats:
    return cv2.remap(image, *at, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)


def _footprint(x: Floats, y: Floats) -> Floats:
    """Return a measure proportional to the ground area around each ray."""
    (xu, xv), (yu, yv) = (
        [cv2.Sobel(a, -1, *order, ksize=1) for order in ((1, 0), (0, 1))] for a in (x, y)
    )
    return np.asarray(np.abs(xu * yv - xv * yu))


def fill_small_holes(surface: WaterSurface) -> Floats:
    """Return the elevations with visible holes up to twice `_FILL_REACH_CELLS` wide interpolated.

    Nothing is measured from the result.
    """
    known = np.isfinite(surface.elevation_m)
    if not known.any():
        return surface.elevation_m
    side = 2 * _FILL_REACH_CELLS + 1
    padded = np.pad(known, side).astype(np.uint8)  # or the grid's edge would count as a rim
    closed = cv2.morphologyEx(padded, cv2.MORPH_CLOSE, np.ones((side, side), np.uint8))
    holes = (closed[side:-side, side:-side] > 0) & surface.visible & ~known
    return np.where(
        holes, smooth_elevation(surface.elevation_m, _FILL_REACH_CELLS / 2), surface.elevation_m
    )


def smooth_elevation(elevation_m: Floats, sigma_cells: float) -> Floats:
    """Return a Gaussian mean of the matched cells, which reaches a little into empty ones."""
    known = np.isfinite(elevation_m)
    total, weight = (
        cv2.GaussianBlur(layer.astype(float), (0, 0), sigma_cells)
        for layer in (np.where(known, elevation_m, 0), known)
    )
    return np.asarray(total / np.where(weight > 1e-6, weight, np.nan))


def merge_surfaces(surfaces: Sequence[WaterSurface], tolerance_m: float = 0.25) -> WaterSurface:
    """Average the surfaces of overlapping pairs, trusting a higher correlation more.

    Where pairs differ by more than `tolerance_m`, one is wrong, and the cell is left empty.
    """
    grid = surfaces[0].grid
    if any(surface.grid != grid for surface in surfaces):
        raise ValueError("only surfaces on one grid can be merged")
    heights = np.stack([surface.elevation_m for surface in surfaces]).astype(float)
    scores = np.stack([surface.correlation for surface in surfaces])
    # The variance of a match goes as (1 - correlation) / correlation.
    weights = np.where(np.isfinite(heights), scores / np.maximum(1 - scores, 0.02), 0)
    agreed = np.fmax.reduce(heights) - np.fmin.reduce(heights) <= tolerance_m
    total = np.where(agreed, weights.sum(axis=0), np.nan)
    return WaterSurface(
        grid,
        np.nansum(heights * weights, axis=0) / total,
        np.where(agreed, np.fmax.reduce(scores), np.nan),
        np.logical_or.reduce([surface.visible for surface in surfaces]),
        sum(surface.rays for surface in surfaces),
        sum(surface.seen_rays for surface in surfaces),
    )
