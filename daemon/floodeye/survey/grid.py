"""Where a raster's pixels lie on the ground, and the tiles that it is worked in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from rasterio import Affine

from floodeye.arrays import Floats

TILE_PX = 1024
_EQUATOR_M, _ECCENTRICITY2 = 6_378_137.0, 0.00669437999014  # WGS 84
_MAP_SCALE_TOLERANCE = 0.005  # survey grids stay within this; web maps are far outside


@dataclass(frozen=True)
class Box:
    """Rows from `top` and columns from `left`, up to but without `bottom` and `right`."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def window(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """As rasterio takes it."""
        return (self.top, self.bottom), (self.left, self.right)


@dataclass(frozen=True)
class Tile:
    """Cores cover the raster once. `padded` adds the halo, as far as the raster reaches."""

    core: Box
    padded: Box

    def crop(self, values: Floats) -> Floats:
        """The core of an array (..., rows, columns) that covers `padded`."""
        top, left = self.core.top - self.padded.top, self.core.left - self.padded.left
        rows, columns = self.core.shape
        return values[..., top : top + rows, left : left + columns]


@dataclass(frozen=True)
class Grid:
    """`transform` takes (column, row) of pixel corners to `crs`. With no CRS, it is in metres."""

    rows: int
    columns: int
    transform: Any
    crs: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def whole(self) -> Box:
        return Box(0, 0, self.rows, self.columns)

    def tiles(self, size: int = TILE_PX, halo: int = 0) -> list[Tile]:
        """Row by row, from the top left."""
        return [Tile(core, self.padded(core, halo)) for core in self._cores(size)]

    def padded(self, box: Box, halo: int) -> Box:
        bottom, right = min(box.bottom + halo, self.rows), min(box.right + halo, self.columns)
        return Box(max(box.top - halo, 0), max(box.left - halo, 0), bottom, right)

    def part(self, box: Box) -> Self:
        t, (x, y) = self.transform, self.to_map(np.array([box.left, box.top]))
        moved = Affine(t.a, t.b, x, t.d, t.e, y)
        return replace(self, rows=box.shape[0], columns=box.shape[1], transform=moved)

    def reduced(self, longest_px: int) -> Self:
        """The same ground in at most this many pixels a side."""
        step = max(1.0, max(self.shape) / longest_px)
        rows, columns = (max(1, round(side / step)) for side in self.shape)
        t, across, down = self.transform, self.columns / columns, self.rows / rows
        scaled = Affine(t.a * across, t.b * down, t.c, t.d * across, t.e * down, t.f)
        return replace(self, rows=rows, columns=columns, transform=scaled)

    def matches(self, other: "Grid") -> bool:
        """The same pixels, to a hundredth of one."""
        corners = np.array([[0, 0], [self.columns, 0], [0, self.rows]], float)
        apart_px = np.abs(other.to_pixels(self.to_map(corners)) - corners).max()
        return self.shape == other.shape and self.crs == other.crs and bool(apart_px < 0.01)

    def to_map(self, pixels: Floats) -> Floats:
        """(n, 2) of column, row to x, y. The middle of the first pixel is (0.5, 0.5)."""
        return _apply(self.transform, pixels)

    def to_pixels(self, points: Floats) -> Floats:
        return _apply(~self.transform, points)

    @cached_property
    def pixel_m(self) -> tuple[float, float]:
        """A pixel's width and height on the ground, at the middle of the raster."""
        across, down = np.hypot(*self._steps_m)
        return float(across), float(down)

    @cached_property
    def pixel_area_m2(self) -> float:
        return abs(float(np.linalg.det(self._steps_m)))

    @property
    def _steps_m(self) -> Floats:
        t = self.transform
        middle = tuple(self.to_map(np.array([self.columns, self.rows]) / 2))
        east, north = self._metres_per_unit(middle)
        return np.array([[t.a * east, t.b * east], [t.d * north, t.e * north]])

    def _metres_per_unit(self, at: tuple[float, float]) -> tuple[float, float]:
        if not self.crs:
            return 1.0, 1.0
        if self.crs.is_geographic:
            return _metres_per_degree(at[1])
        if not self.crs.is_projected:
            return 1.0, 1.0
        unit_m = self.crs.linear_units_factor[1]
        east, north = (self._ground_m(at, step) / 100 for step in ((100, 0), (0, 100)))
        true = max(abs(east / unit_m - 1), abs(north / unit_m - 1)) > _MAP_SCALE_TOLERANCE
        return (east, north) if true else (unit_m, unit_m)

    def _ground_m(self, at: tuple[float, float], step: tuple[int, int]) -> float:
        from rasterio.warp import transform

        xs, ys = [at[0], at[0] + step[0]], [at[1], at[1] + step[1]]
        lons, lats = transform(self.crs, "EPSG:4326", xs, ys)
        east, north = _metres_per_degree(lats[0])
        return math.hypot(
            ((lons[1] - lons[0] + 180) % 360 - 180) * east, (lats[1] - lats[0]) * north
        )

    def _cores(self, size: int) -> Iterator[Box]:
        for top in range(0, self.rows, size):
            for left in range(0, self.columns, size):
                yield Box(top, left, min(top + size, self.rows), min(left + size, self.columns))


def _apply(t: Any, points: Floats) -> Floats:
    return np.asarray(np.dot(points, [[t.a, t.d], [t.b, t.e]]) + np.array([t.c, t.f]))


def _metres_per_degree(latitude_deg: float) -> tuple[float, float]:
    latitude = math.radians(latitude_deg)
    w2 = 1 - _ECCENTRICITY2 * math.sin(latitude) ** 2
    arc_m = math.radians(_EQUATOR_M)
    return arc_m * math.cos(latitude) / w2**0.5, arc_m * (1 - _ECCENTRICITY2) / w2**1.5
