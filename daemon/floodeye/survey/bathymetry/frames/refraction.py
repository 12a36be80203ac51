"""Rays that enter level water, and bend there."""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats, Ints, Mask

# Flatter rays see the sky's reflection, not the bed.
_FLATTEST_COSINE = np.cos(np.radians(70))


@dataclass(frozen=True, eq=False)
class WaterRays:
    """Where rays cut the surface, and their unit directions above and below it. All are (n, 3)."""

    entry: Floats
    in_air: Floats
    in_water: Floats

    def at(self, slant_m: Floats) -> Floats:
        """The points that lie `slant_m` (n) along the rays under water."""
        return np.asarray(self.entry + slant_m[:, None] * self.in_water)

    def only(self, kept: Mask | Ints) -> "WaterRays":
        return WaterRays(self.entry[kept], self.in_air[kept], self.in_water[kept])


def enter_water(camera: Floats, directions: Floats, level_m: float, index: float) -> WaterRays:
    """NaN for rays that graze the water, or never reach it."""
    in_air = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    in_air[~(in_air[:, 2] < -_FLATTEST_COSINE) | (camera[2] <= level_m)] = np.nan
    entry = camera + in_air * (level_m - camera[2]) / in_air[:, 2:]
    # Snell's law: the level part of a unit direction is the sine of its angle off the vertical.
    level = in_air[:, :2] / index
    return WaterRays(entry, in_air, np.column_stack([level, -np.sqrt(1 - (level**2).sum(axis=1))]))
