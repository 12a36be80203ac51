"""A grid of heights, and where rays meet it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from floodeye.arrays import Floats, Mask
from floodeye.survey.bathymetry.frames.refraction import WaterRays
from floodeye.survey.grid import Grid

_MOST_STEPS = 48
_HALVINGS = 6
_BANK_HEIGHTS_M = (0.5, 1, 2, 4, 7, 11, 16, 23, 32)


@dataclass(frozen=True, eq=False)
class Ground:
    """`heights_m` are at the middles of the cells, and NaN where unknown."""

    grid: Grid
    heights_m: Floats

    def height_at(self, points: Floats) -> Floats:
        """Bilinear, under `points` (n, 2 or 3)."""
        x, y = self.grid.to_pixels(points[:, :2]).T - 0.5
        rows, columns = self.grid.shape
        inside = (x >= 0) & (x < columns - 1) & (y >= 0) & (y < rows - 1)
        left, top = (np.where(inside, each, 0).astype(np.intp) for each in (x, y))
        across, down, z = x - left, y - top, self.heights_m
        upper = z[top, left] * (1 - across) + z[top, left + 1] * across
        lower = z[top + 1, left] * (1 - across) + z[top + 1, left + 1] * across
        return np.where(inside, upper * (1 - down) + lower * down, np.nan)

    def slant_m(self, rays: WaterRays) -> Floats:
        """From the surface to where each ray first meets the bed. NaN over land or a gap."""
        near, far = self._bracket(rays)
        for _ in range(_HALVINGS):
            middle = (near + far) / 2
            under = self._clearance_m(rays.at(middle)) <= 0
            near, far = np.where(under, near, middle), np.where(under, middle, far)
        # A ray that comes out of a gap below the bed has no known height on its near side.
        above, below = (self._clearance_m(rays.at(each)) for each in (near, far))
        return np.asarray(near + (far - near) * above / (above - below))

    def hides(self, rays: WaterRays) -> Mask:
        """Whether a bank stands between the camera and the water."""
        hidden, rising = np.zeros(len(rays.entry), bool), rays.in_air / rays.in_air[:, 2:]
        for height_m in _BANK_HEIGHTS_M:
            hidden |= self._clearance_m(rays.entry + height_m * rising) < 0
        return hidden

    @cached_property
    def _lowest_m(self) -> float:
        return float(np.nanmin(self.heights_m)) - 0.01

    def _clearance_m(self, points: Floats) -> Floats:
        return np.asarray(points[:, 2] - self.height_at(points))

    def _bracket(self, rays: WaterRays) -> tuple[Floats, Floats]:
        """Walk about a cell at a time, so that a shoal hides the hollow behind it."""
        longest_m = np.maximum((self._lowest_m - rays.entry[:, 2]) / rays.in_water[:, 2], 0)
        reach_m = np.nanmax(longest_m * np.hypot(*rays.in_water[:, :2].T), initial=0)
        steps = int(np.clip(np.ceil(reach_m / min(self.grid.pixel_m)), 4, _MOST_STEPS))
        step_m, far = longest_m / steps, np.full(len(longest_m), np.nan)
        going = np.flatnonzero(~(self._clearance_m(rays.entry) <= 0))
        for step in range(1, steps + 1):
            slant_m = step * step_m[going]
            under = self._clearance_m(rays.only(going).at(slant_m)) <= 0
            far[going[under]], going = slant_m[under], going[~under]
        return far - step_m, far
