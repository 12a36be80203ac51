"""A lake's bed model as one grid of elevations, and water that rises over it.

The grid is kept on disk, so that its size does not matter. For that reason the flood fill is not
scikit-image's morphological reconstruction, which needs the whole grid in memory.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
from rasterio import Affine

from floodeye.arrays import Floats, Ints
from floodeye.errors import UsageError
from floodeye.formats.point_clouds import NO_DATA_BELOW_M, read_cloud
from floodeye.formats.tables import METRES, unit_named
from floodeye.survey import Track
from floodeye.survey.grid import Box, RasterGrid
from floodeye.survey.products import is_product
from floodeye.survey.raster import GEOTIFF_SUFFIXES, Raster, open_raster
from floodeye.survey.staging import zeros_on_disk

MAX_CELLS = 400_000_000
MEASURED, HOLE, OUTSIDE = 0, 1, 2  # kinds of cell; a hole is a gap that the data surround
SINK, WALL = -np.inf, np.inf  # heights of a cell that drains all water, and one that holds it

_MAX_HEIGHT_M = 9000.0
_POINTS_PER_CELL = 4
_CHUNK_CELLS = 2**20


@dataclass(frozen=True)
class Bed:
    """A bed model. `heights` and `kinds` have a border of one cell around `grid`.

    A cell is named by its flat index in those arrays. `scratch` is a folder for temporary files.
    """

    grid: RasterGrid
    heights: Floats
    kinds: Ints
    scratch: Path

    def neighbours(self, cells: Ints) -> list[Ints]:
        """Return the four cells that share an edge, so no water slips through a dam's corners."""
        width = self.heights.shape[1]
        return [cells + step for step in (-width, -1, 1, width)]

    def locate(self, cell: int) -> tuple[float, float]:
        """Return the map coordinates of a cell's centre."""
        row, column = divmod(cell, self.heights.shape[1])
        x, y = self.grid.to_map(np.array([column - 0.5, row - 0.5]))
        return float(x), float(y)

    def find_cell(self, point: tuple[float, float]) -> int | None:
        """Return the cell at these map coordinates, or None outside the grid."""
        column, row = self.grid.to_pixels(np.array(point))
        if not (0 <= row < self.grid.rows and 0 <= column < self.grid.columns):
            return None
        return int((int(row) + 1) * self.heights.shape[1] + int(column) + 1)

    def find_border(self, kind: int, other: int) -> Ints:
        """Return the cells of one kind that touch a cell of another."""
        kinds, found = self.kinds.ravel(), []
        for start, stop in self._chunks():
            cells = start + np.flatnonzero(kinds[start:stop] == kind)
            found.append(cells[np.any([kinds[n] == other for n in self.neighbours(cells)], axis=0)])
        return np.concatenate(found)

    def find_lowest_cell(self) -> int:
        """Return the lowest cell that has a finite height."""
        heights, found = self.heights.ravel(), []
        for start, stop in self._chunks():
            chunk = np.nan_to_num(heights[start:stop], neginf=np.inf, posinf=np.inf)
            found.append((float(chunk.min()), start + int(chunk.argmin())))
        return min(found)[1]

    def find_height_range_m(self) -> tuple[float, float]:
        """Return the lowest and the highest finite height."""
        rows = (row[np.isfinite(row)] for row in self.heights)
        lows, highs = zip(*((row.min(), row.max()) for row in rows if row.size), strict=True)
        return float(min(lows)), float(max(highs))

    def _chunks(self) -> list[tuple[int, int]]:
        """List the starts and stops of runs of cells, which all have four neighbours."""
        width = self.heights.shape[1]
        first, end = width + 1, self.heights.size - width - 1
        return [(at, min(at + _CHUNK_CELLS, end)) for at in range(first, end, _CHUNK_CELLS)]


def load_bed(
    path: Path, water_level_m: float | None, cell_m: float | None, scratch: Path, track: Track
) -> Bed:
    """Read a bed from a GeoTIFF or a point cloud. Cells without a value are NaN.

    With `water_level_m`, the model holds depths below that level. One with no position on a map
    is in pixels, unless `cell_m` gives their size.
    """
    if is_product(path):
        raise UsageError(
            f"{path}: a folder or a satellite product holds no heights; give a model of the bed, "
            "such as the bed.tif of `floodeye survey bathymetry predict`"
        )
    if path.suffix.lower() not in (*GEOTIFF_SUFFIXES, ".jp2", ".png", ".jpg", ".jpeg"):
        grid, values = _grid_point_cloud(path, cell_m)
        return _copy_bed(path, grid, lambda box: values[box.slices], water_level_m, scratch, track)
    with open_raster(path, alone=True) as raster:
        unit_m, grid = _height_unit_m(raster, water_level_m), raster.grid
        if grid.in_pixels and cell_m:
            grid = RasterGrid(grid.rows, grid.columns, Affine.scale(cell_m))

        def read(box: Box) -> Floats:
            return np.asarray(raster.read([1], box).with_nan[0] * unit_m)

        return _copy_bed(path, grid, read, water_level_m, scratch, track)


def _height_unit_m(raster: Raster, water_level_m: float | None) -> float:
    dataset, crs = raster.dataset, raster.grid.crs
    if dataset.count > 2:
        raise UsageError(f"{raster.path}: has {dataset.count} bands; give a model of the bed")
    if "depth" in (dataset.descriptions[0] or "").casefold() and water_level_m is None:
        raise UsageError(f"{raster.path}: holds depths; give the survey's level as --water-level-m")
    if (unit := unit_named(dataset.units[0] or "")) in METRES:
        return METRES[unit]
    if dataset.units[0] or (crs and crs.is_projected and crs.linear_units_factor[1] != 1):
        raise UsageError(
            f"{raster.path}: its heights may not be in metres; name their unit, as with "
            "`gdal_edit -units ft`"
        )
    return 1.0


def _grid_point_cloud(path: Path, cell_m: float | None) -> tuple[RasterGrid, Floats]:
    """Return a grid over the points, and their mean height in each cell."""
    points = read_cloud(path)
    west, north = points[:, 0].min(), points[:, 1].max()
    offsets = np.column_stack([points[:, 0] - west, north - points[:, 1]])
    covered_m2 = cv2.contourArea(cv2.convexHull(offsets.astype(np.float32)))
    if not covered_m2:
        raise UsageError(f"{path}: its points lie on one line; give a model of the whole bed")
    cell_m = cell_m or (_POINTS_PER_CELL * covered_m2 / len(points)) ** 0.5
    if np.prod(offsets.max(axis=0) / cell_m + 1) > MAX_CELLS / 16:
        raise UsageError(f"{path}: cells of {cell_m:g} m are too many; give a larger --cell-m")
    columns, rows = (offsets / cell_m).astype(int).T
    grid = RasterGrid(rows.max() + 1, columns.max() + 1, Affine(cell_m, 0, west, 0, -cell_m, north))
    cells, size = rows * grid.columns + columns, grid.rows * grid.columns
    with np.errstate(invalid="ignore"):
        means = np.bincount(cells, points[:, 2], size) / np.bincount(cells, minlength=size)
    return grid, means.reshape(grid.shape)


def _copy_bed(
    path: Path,
    grid: RasterGrid,
    read: Callable[[Box], Floats],
    water_level_m: float | None,
    scratch: Path,
    track: Track,
) -> Bed:
    if grid.rows * grid.columns > MAX_CELLS:
        raise UsageError(f"{path}: over the limit of {MAX_CELLS:,} cells; crop it to the lake")
    shape = (grid.rows + 2, grid.columns + 2)
    heights, kinds = zeros_on_disk(scratch, shape, "f4"), zeros_on_disk(scratch, shape, "u1")
    kinds[:], heights[:] = HOLE, np.nan
    for tile in track(grid.tiles(), "Reading the bed"):
        values = read(tile.core)
        known = (values > NO_DATA_BELOW_M) & (
            values < _MAX_HEIGHT_M
        )  # no-data is not always declared
        values = values if water_level_m is None else water_level_m - values
        heights[1:-1, 1:-1][tile.core.slices] = np.where(known, values, np.nan)
        kinds[1:-1, 1:-1][tile.core.slices] = np.where(known, MEASURED, HOLE)
    if kinds.min() != MEASURED:
        raise UsageError(f"{path}: no cell has a value; is it the right file?")
    cv2.floodFill(kinds, None, (0, 0), (OUTSIDE,))
    return Bed(grid, heights, kinds, scratch)


def close_gaps(bed: Bed, *, ends_at_shore: bool, islands: bool) -> None:
    """Give a height to every cell that has none: a sink, a wall, or that of the bed around it.

    Water that leaves the data is lost, unless the data end at the shore, as depths do. With
    `islands`, holes are land.
    """
    for heights, kinds in zip(bed.heights, bed.kinds, strict=True):
        heights[kinds == OUTSIDE] = WALL if ends_at_shore else SINK
        if islands:
            heights[kinds == HOLE] = WALL
    bed.heights[[0, -1]] = bed.heights[:, [0, -1]] = SINK
    if not islands:
        _fill_holes(bed)


def _fill_holes(bed: Bed) -> None:
    """Fill each hole from its rim inwards, each cell with the mean of its known neighbours."""
    heights, front = bed.heights.ravel(), bed.find_border(HOLE, MEASURED)
    while front.size:
        around = np.array(bed.neighbours(front))
        heights[front] = np.nanmean(heights[around], axis=0)
        front = np.unique(around[np.isnan(heights[around])])


@dataclass(frozen=True)
class WaterBody:
    """The totals of the wet cells at one level.

    `lowest` is the height and index of the lowest cell that the rise to this level wetted.
    """

    level_m: float = SINK
    cells: int = 0
    hole_cells: int = 0
    height_sum_m: float = 0.0
    lowest: tuple[float, int] = (WALL, 0)

    @property
    def depth_sum_m(self) -> float:
        """The sum of the wet cells' depths."""
        return max(0.0, self.cells * self.level_m - self.height_sum_m)


@dataclass(frozen=True)
class Outflow:
    """The cell at the edge of the data where the water leaves."""

    cell: int
    height_m: float


class RisingWater:
    """Water that rises over a bed from seed cells. Each cell is visited once, whatever the levels.

    Unless it `drains`, the edge of the data holds the water like a wall. `reached` holds, for the
    wet cells and the dry ones that touch them, the number of the rise that reached them, from 1.
    """

    def __init__(self, bed: Bed, seeds: Ints, drains: bool = True) -> None:
        self._bed, self._heights, self._drains = bed, bed.heights.ravel(), drains
        self._shore = seeds  # the dry cells that touch the water
        self._rise_number = 1
        self.reached = zeros_on_disk(bed.scratch, bed.heights.shape, "u2")
        self.reached.ravel()[seeds] = 1
        self.body = WaterBody()

    def rise(self, level_m: float) -> Outflow | None:
        """Raise the water to this level. If it would run off, say where and leave it as it was."""
        self._rise_number += 1
        body = replace(self.body, level_m=level_m, lowest=(WALL, 0))
        front, dry = self._shore, []
        while front.size:
            is_wet = self._heights[front] <= level_m
            dry.append(front[~is_wet])
            wet = front[is_wet]
            body, front = self._add_cells(body, wet), self._reach_neighbours(wet)
            if (is_sink := self._heights[front] == SINK).any():
                if self._drains:
                    return self._undo_rise(wet)
                front = front[~is_sink]
        self.body, self._shore = body, np.concatenate([front, *dry])
        return None

    def _add_cells(self, body: WaterBody, wet: Ints) -> WaterBody:
        if not wet.size:
            return body
        heights = self._heights[wet]
        lowest = heights.argmin()
        return WaterBody(
            body.level_m,
            body.cells + wet.size,
            body.hole_cells + int(np.count_nonzero(self._bed.kinds.ravel()[wet] == HOLE)),
            body.height_sum_m + float(heights.sum(dtype=float)),
            min(body.lowest, (float(heights[lowest]), int(wet[lowest]))),
        )

    def _reach_neighbours(self, wet: Ints) -> Ints:
        reached, found = self.reached.ravel(), []
        for cells in self._bed.neighbours(wet):  # one side at a time, so that none comes twice
            found.append(cells[reached[cells] == 0])
            reached[found[-1]] = self._rise_number
        return np.concatenate(found)

    def _undo_rise(self, wet: Ints) -> Outflow:
        for rows in np.array_split(self.reached, 1 + self.reached.size // 2**22):
            rows[rows == self._rise_number] = 0
        edge = wet[np.any([self._heights[n] == SINK for n in self._bed.neighbours(wet)], axis=0)]
        cell = int(edge[self._heights[edge].argmin()])
        return Outflow(cell, float(self._heights[cell]))
