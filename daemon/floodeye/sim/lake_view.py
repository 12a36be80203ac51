"""What an aerial camera's pixels see of the lake.

It shares no code with the survey: collinearity equations, Snell's law in angles, and bisection.
"""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats
from floodeye.sim.lake import Lake

WATER_INDEX = 1.34
_HALVINGS = 14


@dataclass(frozen=True)
class Exposure:
    """`position_m` is from the lake's middle; `angles_deg` are omega, phi and kappa."""

    position_m: tuple[float, float, float]
    angles_deg: tuple[float, float, float]
    size: tuple[int, int]
    focal_px: float

    def directions(self) -> tuple[Floats, Floats]:
        """Each pixel's angle off the nadir, and its heading anticlockwise from east."""
        row, column = np.indices(self.size[::-1])
        x, y = column - (self.size[0] - 1) / 2, (self.size[1] - 1) / 2 - row
        angles, z = np.radians(self.angles_deg), -self.focal_px
        (so, sp, sk), (co, cp, ck) = np.sin(angles), np.cos(angles)
        east = cp * ck * x - cp * sk * y + sp * z
        north = (co * sk + so * sp * ck) * x + (co * ck - so * sp * sk) * y - so * cp * z
        up = (so * sk - co * sp * ck) * x + (so * ck + co * sp * sk) * y + co * cp * z
        return np.arctan2(np.hypot(east, north), -up), np.arctan2(north, east)


@dataclass(frozen=True, eq=False)
class Sight:
    """For each pixel: the ground that it sees, the path to it under water, and its ray in air."""

    x: Floats
    y: Floats
    z: Floats
    slant_m: Floats
    off_nadir: Floats
    heading: Floats


def look(lake: Lake, exposure: Exposure) -> Sight:
    off_nadir, heading = exposure.directions()
    bent = np.arcsin(np.sin(off_nadir) / WATER_INDEX)
    east, north, up = exposure.position_m
    in_air, in_water, along = np.tan(off_nadir), np.tan(bent), np.exp(1j * heading)

    def plan(z: Floats) -> tuple[Floats, Floats]:
        out = (up - np.maximum(z, 0)) * in_air - np.minimum(z, 0) * in_water
        return east + out * along.real, north + out * along.imag

    step, z = lake.depth_m + 3.0, np.zeros(off_nadir.shape)
    for _ in range(_HALVINGS):
        step /= 2
        z += np.where(lake.height_m(*plan(z)) > z, step, -step)
    return Sight(*plan(z), z, np.maximum(-z, 0) / np.cos(bent), off_nadir, heading)
