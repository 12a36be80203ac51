"""The ground under a flight: where the water is, its surveyed bed, and refracted rays to it."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from rasterio import Affine
from rasterio.features import bounds, shapes
from rasterio.warp import transform_geom

from floodeye.arrays import Floats, Ints, Mask
from floodeye.errors import UsageError
from floodeye.formats.point_clouds import NO_DATA_BELOW_M, read_cloud
from floodeye.survey.bathymetry.flight import Flight
from floodeye.survey.grid import RasterGrid
from floodeye.survey.raster import GEOTIFF_SUFFIXES, open_raster, rasterise_mask, read_geojson

MAX_GRID_SIDE = 5000  # cells
_MIN_RAY_COSINE = np.cos(np.radians(70))  # flatter rays see the sky's reflection, not the bed
_MAX_RAY_STEPS = 48
_BISECTIONS = 6
_BANK_HEIGHTS_M = (0.5, 1, 2, 4, 7, 11, 16, 23, 32)  # at which a ray is tested against the banks
_POINTS_PER_CELL = 2.0
_BANK_MARGIN = 0.15  # of the water's shorter side


@dataclass(frozen=True, eq=False)
class WaterRays:
    """Where rays enter the water, and their unit directions above and below it. All are (n, 3)."""

    entry: Floats
    in_air: Floats
    in_water: Floats

    def points_at(self, slant_m: Floats) -> Floats:
        """Return the points that lie `slant_m`, (n), along the rays under water."""
        return np.asarray(self.entry + slant_m[:, None] * self.in_water)

    def select(self, kept: Mask | Ints) -> "WaterRays":
        """Return some of the rays."""
        return WaterRays(self.entry[kept], self.in_air[kept], self.in_water[kept])


def refract_rays(camera: Floats, directions: Floats, level_m: float, index: float) -> WaterRays:
    """Bend a camera's rays at level water. Those that graze it or never reach it are NaN."""
    in_air = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    in_air[~(in_air[:, 2] < -_MIN_RAY_COSINE) | (camera[2] <= level_m)] = np.nan
    entry = camera + in_air * (level_m - camera[2]) / in_air[:, 2:]
    # Snell's law: the horizontal part of a unit direction is the sine of its angle of incidence.
    horizontal = in_air[:, :2] / index
    vertical = -np.sqrt(1 - (horizontal**2).sum(axis=1))
    return WaterRays(entry, in_air, np.column_stack([horizontal, vertical]))


@dataclass(frozen=True, eq=False)
class Ground:
    """A grid of heights, which are at the centres of the cells and NaN where unknown."""

    grid: RasterGrid
    heights_m: Floats

    def interpolate(self, points: Floats) -> Floats:
        """Return the bilinear height under `points`, (n, 2 or 3)."""
        x, y = self.grid.to_pixels(points[:, :2]).T - 0.5
        rows, columns = self.grid.shape
        inside = (x >= 0) & (x < columns - 1) & (y >= 0) & (y < rows - 1)
        left, top = (np.where(inside, each, 0).astype(np.intp) for each in (x, y))
        across, down, z = x - left, y - top, self.heights_m
        upper = z[top, left] * (1 - across) + z[top, left + 1] * across
        lower = z[top + 1, left] * (1 - across) + z[top + 1, left + 1] * across
        return np.where(inside, upper * (1 - down) + lower * down, np.nan)

    def resample(self, grid: RasterGrid) -> Floats:
        """Return the heights at the centres of another grid's cells."""
        heights_m = np.empty(grid.shape, np.float32)
        for tile in grid.tiles():
            rows, columns = np.mgrid[tile.core.slices] + 0.5
            centres = grid.to_map(np.column_stack([columns.ravel(), rows.ravel()]))
            heights_m[tile.core.slices] = self.interpolate(centres).reshape(tile.core.shape)
        return heights_m

    def find_slant_m(self, rays: WaterRays) -> Floats:
        """Return each ray's length from the surface to the bed; NaN over land or a gap."""
        near, far = self._bracket_hits(rays)
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            under = self._clearance_m(rays.points_at(middle)) <= 0
            near, far = np.where(under, near, middle), np.where(under, middle, far)
        # A ray that comes out of a gap below the bed has no known height on its near side.
        above, below = (self._clearance_m(rays.points_at(each)) for each in (near, far))
        return np.asarray(near + (far - near) * above / (above - below))

    def hides(self, rays: WaterRays) -> Mask:
        """Tell for each ray whether a bank stands between the camera and the water."""
        hidden, upwards = np.zeros(len(rays.entry), bool), rays.in_air / rays.in_air[:, 2:]
        for height_m in _BANK_HEIGHTS_M:
            hidden |= self._clearance_m(rays.entry + height_m * upwards) < 0
        return hidden

    @cached_property
    def _lowest_m(self) -> float:
        return float(np.nanmin(self.heights_m)) - 0.01

    def _clearance_m(self, points: Floats) -> Floats:
        return np.asarray(points[:, 2] - self.interpolate(points))

    def _bracket_hits(self, rays: WaterRays) -> tuple[Floats, Floats]:
        """Step along the rays about a cell at a time, so that a shoal hides the hollow behind."""
        longest_m = np.maximum((self._lowest_m - rays.entry[:, 2]) / rays.in_water[:, 2], 0)
        reach_m = np.nanmax(longest_m * np.hypot(*rays.in_water[:, :2].T), initial=0)
        steps = int(np.clip(np.ceil(reach_m / min(self.grid.pixel_m)), 4, _MAX_RAY_STEPS))
        step_m, far = longest_m / steps, np.full(len(longest_m), np.nan)
        active = np.flatnonzero(~(self._clearance_m(rays.entry) <= 0))
        for step in range(1, steps + 1):
            slant_m = step * step_m[active]
            under = self._clearance_m(rays.select(active).points_at(slant_m)) <= 0
            far[active[under]], active = slant_m[under], active[~under]
        return far - step_m, far


def make_grid(low: Floats, high: Floats, cell_m: float, crs: Any = None) -> RasterGrid:
    """Lay a north-up grid between two corners, on whole multiples of the cell.

    The cell grows if the grid would be over MAX_GRID_SIDE.
    """
    cell_m = max(cell_m, math.ceil(100 * (high - low).max() / MAX_GRID_SIDE) / 100)
    (left, bottom), (right, top) = np.floor(low / cell_m), np.floor(high / cell_m) + 1
    transform = Affine(cell_m, 0, left * cell_m, 0, -cell_m, top * cell_m)
    return RasterGrid(int(top - bottom), int(right - left), transform, crs)


def find_cells(grid: RasterGrid, points: Floats) -> Ints:
    """Return the flat index of each point's cell, or -1 outside the grid."""
    column, row = np.floor(grid.to_pixels(points[:, :2])).T
    inside = (column >= 0) & (column < grid.columns) & (row >= 0) & (row < grid.rows)
    return np.where(inside, row * grid.columns + column, -1).astype(np.intp)


def sample_mask(grid: RasterGrid, mask: Mask, points: Floats) -> Mask:
    """Tell whether each point lies in a marked cell."""
    cells = find_cells(grid, points)
    return np.asarray(mask.ravel()[cells] & (cells >= 0))


def read_ground(path: Path, crs: Any) -> Ground:
    """Read a surveyed bed, from a GeoTIFF of heights or a point cloud."""
    is_raster = path.suffix.lower() in GEOTIFF_SUFFIXES
    ground = _read_height_raster(path, crs) if is_raster else _grid_points(read_cloud(path))
    if min(ground.grid.shape) < 2 or np.isnan(ground.heights_m).all():
        raise UsageError(f"{path}: holds no surface of heights; is it the right file?")
    return ground


def _read_height_raster(path: Path, crs: Any) -> Ground:
    with open_raster(path, georeferenced=True) as raster:
        own = raster.grid.crs
        if raster.dataset.count > 2:
            raise UsageError(f"{path}: has bands like a photograph; give the model of heights")
        if own and (own.is_geographic or (crs and not _same_projection(own, crs))):
            raise UsageError(f"{path}: is not in the grid of the poses; reproject it to that")
        patch = raster.read_overview([1], MAX_GRID_SIDE)
    known = patch.valid & (patch.values[0] > NO_DATA_BELOW_M)
    return Ground(patch.grid, np.where(known, patch.values[0], np.float32(np.nan)))


def _same_projection(first: Any, second: Any) -> bool:
    """Compare projections only: one file may name a height system that the other leaves out."""
    a, b = first.to_dict(), second.to_dict()
    keys = ("proj", "zone", "south", "lon_0", "lat_0", "x_0", "y_0", "units")
    return all(a.get(key) == b.get(key) for key in keys)


def _grid_points(points: Floats) -> Ground:
    """Average points in cells of a few each. Stray empty cells are bridged; real gaps stay."""
    low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
    cell_m = max(0.05, 0.25 * math.sqrt(np.prod(high - low) / len(points)))
    while True:
        grid = make_grid(low, high, cell_m)
        cells = find_cells(grid, points)
        if len(points) >= _POINTS_PER_CELL * np.count_nonzero(np.bincount(cells + 1)):
            break
        cell_m = 1.25 * grid.pixel_m[0]
    inside = cells >= 0
    counts, sums = (
        np.bincount(cells[inside], weights[inside], grid.rows * grid.columns).reshape(grid.shape)
        for weights in (np.ones(len(points)), points[:, 2])
    )
    near_counts, near_sums = (cv2.boxFilter(a, -1, (3, 3), normalize=False) for a in (counts, sums))
    with np.errstate(invalid="ignore", divide="ignore"):
        bridged = np.where(near_counts > 3.5, near_sums / near_counts, np.nan)
        return Ground(grid, np.where(counts > 0, sums / counts, bridged).astype(np.float32))


@dataclass(frozen=True, eq=False)
class FlightSite:
    """The water under a flight, as a mask on `grid`, and its bed if that was surveyed.

    `pixel_m` is the size of a frame's pixel on the water.
    """

    grid: RasterGrid
    water: Mask
    ground: Ground | None
    pixel_m: float


def read_site(flight: Flight, cell_m: float | None = None) -> FlightSite:
    """Read the water and the bed that a flight names. By default a cell is two pixels wide."""
    settings = flight.settings
    camera_m = np.median([frame.view.pose.position[2] for frame in flight.frames])
    pixel_m = float(camera_m - settings.water_level_m) / flight.frames[0].view.lens.focal_px
    ground = read_ground(settings.bed, flight.crs) if settings.bed else None
    cell_m = cell_m or float(f"{2 * pixel_m:.1g}")
    if settings.water:
        outlines = _read_water_outlines(settings.water, flight.crs)
        corners = np.array([bounds(outline) for outline in outlines]).reshape(-1, 2)
        grid = _make_site_grid(corners, cell_m, flight.crs)
        water = rasterise_mask(outlines, grid)
    elif ground:
        rows, columns = ground.grid.shape
        corners = np.array([[0, 0], [columns, 0], [0, rows], [columns, rows]])
        grid = _make_site_grid(ground.grid.to_map(corners), cell_m, flight.crs)
        water = ground.resample(grid) < settings.water_level_m
    else:
        raise UsageError(
            f"{flight.path}: nothing tells water from land; set water to polygons or a mask"
        )
    if not water.any():
        raise no_water_error(flight)
    return FlightSite(grid, water, ground, pixel_m)


def read_polygons(path: Path, crs: Any) -> list[dict[str, Any]]:
    """Read the polygons of a GeoJSON file into `crs`, ignoring its lines and points."""
    geometries = [feature.geometry for feature in read_geojson(path, crs)]
    if polygons := [shape for shape in geometries if shape["type"].endswith("Polygon")]:
        return polygons
    raise UsageError(f"{path}: holds only lines or points; give the area as polygons")


def no_water_error(flight: Flight) -> UsageError:
    """Make the error for a flight whose frames and water do not meet."""
    return UsageError(
        f"{flight.path}: no frame sees the water; check that the poses, the water, the bed "
        "and water_level_m share one map grid (crs) and one height system"
    )


def _read_water_outlines(path: Path, crs: Any) -> list[dict[str, Any]]:
    """Read GeoJSON, or trace a mask in which water is 1, as `survey shoreline` writes."""
    if path.suffix.lower() not in GEOTIFF_SUFFIXES:
        return read_polygons(path, crs)
    with open_raster(path, georeferenced=True) as raster:
        mask = raster.read_overview([1], MAX_GRID_SIDE)
    if not (wet := mask.values[0] == 1).any() or len(np.unique(mask.values)) > 3:
        raise UsageError(f"{path}: not a mask with water in it; give water as 1 and land as 0")
    traced = [shape for shape, _ in shapes(wet.astype(np.uint8), wet, 4, mask.grid.transform)]
    return list(transform_geom(mask.grid.crs, crs, traced)) if crs and mask.grid.crs else traced


def _make_site_grid(corners: Floats, cell_m: float, crs: Any) -> RasterGrid:
    """Cover the water and its banks. Water that no frame sees stays in, to be reported unseen."""
    low, high = corners.min(axis=0), corners.max(axis=0)
    margin_m = _BANK_MARGIN * (high - low).min() + 2 * cell_m
    return make_grid(low - margin_m, high + margin_m, cell_m, crs)
