"""Where a raster's pixels lie on the ground, and the tiles in which it is processed.

rasterio is imported only where it is needed, since a plain picture is tiled without it.
"""

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from floodeye.arrays import Floats, Ints, Mask

TILE_PX = 1024
_EQUATOR_M, _ECCENTRICITY2 = 6_378_137.0, 0.00669437999014  # WGS 84
_MAP_SCALE_TOLERANCE = 0.005  # survey grids stay within this; web maps are far outside


@dataclass(frozen=True)
class Box:
    """A rectangle of pixels, from `top` and `left` up to but without `bottom` and `right`."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        """The box as an index into an array of the whole raster."""
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def window(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The box as rasterio takes it."""
        return (self.top, self.bottom), (self.left, self.right)

    def contains(self, pixels: Ints) -> Mask:
        """Tell which of `pixels`, (n, 2) of row and column, lie in the box."""
        inside = (pixels >= (self.top, self.left)) & (pixels < (self.bottom, self.right))
        return np.asarray(inside.all(axis=1))

    def local_index(self, pixels: Ints) -> tuple[Ints, Ints]:
        """Turn `pixels` of the raster, (n, 2), into an index into an array of this box."""
        return pixels[:, 0] - self.top, pixels[:, 1] - self.left


@dataclass(frozen=True)
class Tile:
    """A piece of a raster. Cores cover it once; `padded` adds a halo, within the raster."""

    core: Box
    padded: Box

    @property
    def core_slices(self) -> tuple[slice, slice]:
        """The core as an index into an array that covers `padded`."""
        top, left = self.core.top - self.padded.top, self.core.left - self.padded.left
        rows, columns = self.core.shape
        return slice(top, top + rows), slice(left, left + columns)

    def crop(self, values: Floats) -> Floats:
        """Cut the core out of an array (..., rows, columns) that covers `padded`."""
        rows, columns = self.core_slices
        return values[..., rows, columns]


@dataclass(frozen=True)
class RasterGrid:
    """The size of a raster and its position on the map.

    `transform` takes (column, row) of pixel corners to `crs`, or to metres if there is no CRS. It
    is None for a plain picture, whose grid can only be tiled. A picture with no position on a map
    is `in_pixels`: x is the column and y the row, and what is said of metres holds of pixels.
    """

    rows: int
    columns: int
    transform: Any = None
    crs: Any = None
    in_pixels: bool = False

    @property
    def length_unit(self) -> str:
        """The end of a length's name in a report: m, or px."""
        return "px" if self.in_pixels else "m"

    @property
    def area_unit(self) -> str:
        """The end of an area's name in a report: m2, or px."""
        return "px" if self.in_pixels else "m2"

    def name_units(self, report: Any) -> Any:
        """Return a report whose keys name this grid's units of area and volume.

        In pixels, `area_m2` becomes `area_px`, and `volume_m3` becomes `volume_px_m`.
        """
        if self.in_pixels and isinstance(report, list):
            return [self.name_units(item) for item in report]
        if self.in_pixels and isinstance(report, dict):
            return {
                re.sub("_m3$", "_px_m", re.sub("_m2$", "_px", key)): self.name_units(value)
                for key, value in report.items()
            }
        return report

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.rows, self.columns

    @property
    def whole(self) -> Box:
        """The box that covers the raster."""
        return Box(0, 0, self.rows, self.columns)

    def tiles(self, size_px: int = TILE_PX, halo_px: int = 0) -> list[Tile]:
        """Divide the raster into tiles, row by row from the top left."""
        cores = [
            self.pad(Box(top, left, top + size_px, left + size_px), 0)
            for top in range(0, self.rows, size_px)
            for left in range(0, self.columns, size_px)
        ]
        return [Tile(core, self.pad(core, halo_px)) for core in cores]

    def pad(self, box: Box, halo_px: int) -> Box:
        """Grow a box by `halo_px` on each side, and clip it to the raster."""
        bottom, right = min(box.bottom + halo_px, self.rows), min(box.right + halo_px, self.columns)
        return Box(max(box.top - halo_px, 0), max(box.left - halo_px, 0), bottom, right)

    def crop(self, box: Box) -> Self:
        """Return the grid of the pixels in `box`."""
        from rasterio import Affine

        t, (x, y) = self.transform, self.to_map(np.array([box.left, box.top]))
        moved = Affine(t.a, t.b, x, t.d, t.e, y)
        return replace(self, rows=box.shape[0], columns=box.shape[1], transform=moved)

    def reduce(self, max_side_px: int) -> Self:
        """Return a grid over the same ground with at most this many pixels a side."""
        step = max(1.0, max(self.shape) / max_side_px)
        rows, columns = (max(1, round(side / step)) for side in self.shape)
        return self._rescale(rows, columns, self.rows / rows, self.columns / columns)

    def coarsen(self, factor: int) -> Self:
        """Return a grid of pixels `factor` times as wide. The last row and column may overhang."""
        rows, columns = (math.ceil(side / factor) for side in self.shape)
        return self._rescale(rows, columns, factor, factor)

    def matches(self, other: "RasterGrid") -> bool:
        """Tell whether two grids have the same pixels, to a hundredth of a pixel."""
        corners = np.array([[0, 0], [self.columns, 0], [0, self.rows]], float)
        apart_px = np.abs(other.to_pixels(self.to_map(corners)) - corners).max()
        return self.shape == other.shape and self.crs == other.crs and bool(apart_px < 0.01)

    def to_map(self, pixels: Floats) -> Floats:
        """Convert (n, 2) of column and row to x and y. The first pixel's centre is (0.5, 0.5)."""
        return _apply_affine(self.transform, pixels)

    def to_pixels(self, points: Floats) -> Floats:
        """Convert (n, 2) of x and y to column and row."""
        return _apply_affine(~self.transform, points)

    @property
    def centre(self) -> tuple[float, float]:
        """The x and y of the middle of the raster."""
        x, y = self.to_map(np.array([self.columns, self.rows]) / 2)
        return x, y

    @cached_property
    def pixel_m(self) -> tuple[float, float]:
        """A pixel's width and height on the ground, at the middle of the raster."""
        width_m, height_m = np.hypot(*self._pixel_steps_m())
        return float(width_m), float(height_m)

    @cached_property
    def pixel_area_m2(self) -> float:
        """A pixel's area on the ground, at the middle of the raster."""
        return abs(float(np.linalg.det(self._pixel_steps_m())))

    def _rescale(self, rows: int, columns: int, down: float, across: float) -> Self:
        from rasterio import Affine

        t = self.transform
        scaled = Affine(t.a * across, t.b * down, t.c, t.d * across, t.e * down, t.f)
        return replace(self, rows=rows, columns=columns, transform=scaled)

    def _pixel_steps_m(self) -> Floats:
        t, (east, north) = self.transform, _metres_per_unit(self.crs, *self.centre)
        return np.array([[t.a * east, t.b * east], [t.d * north, t.e * north]])


def is_on_earth(crs: Any) -> bool:
    """Tell whether a CRS converts to longitude and latitude. None and a local grid do not."""
    return bool(crs and (crs.is_geographic or crs.is_projected))


def _apply_affine(t: Any, points: Floats) -> Floats:
    return np.asarray(np.dot(points, [[t.a, t.d], [t.b, t.e]]) + np.array([t.c, t.f]))


def _metres_per_unit(crs: Any, x: float, y: float) -> tuple[float, float]:
    """Return the length on the ground of a map unit at (x, y), eastwards and northwards."""
    if not is_on_earth(crs):
        return 1.0, 1.0
    if crs.is_geographic:
        return _metres_per_degree(y)
    unit_m = crs.linear_units_factor[1]
    east = _ground_distance_m(crs, [x, x + 100], [y, y]) / 100
    north = _ground_distance_m(crs, [x, x], [y, y + 100]) / 100
    is_distorted = max(abs(east / unit_m - 1), abs(north / unit_m - 1)) > _MAP_SCALE_TOLERANCE
    return (east, north) if is_distorted else (unit_m, unit_m)


def _ground_distance_m(crs: Any, xs: list[float], ys: list[float]) -> float:
    from rasterio.warp import transform

    lons, lats = transform(crs, "EPSG:4326", xs, ys)
    east, north = _metres_per_degree(lats[0])
    return math.hypot(((lons[1] - lons[0] + 180) % 360 - 180) * east, (lats[1] - lats[0]) * north)


def _metres_per_degree(latitude_deg: float) -> tuple[float, float]:
    latitude = math.radians(latitude_deg)
    w2 = 1 - _ECCENTRICITY2 * math.sin(latitude) ** 2
    arc_m = math.radians(_EQUATOR_M)
    return arc_m * math.cos(latitude) / w2**0.5, arc_m * (1 - _ECCENTRICITY2) / w2**1.5
