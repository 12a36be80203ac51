"""The light that leaves the sea towards a camera. Only the foam and the water's body are matt."""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats

_BODY = 0.035
_FOAM = 0.5
_SUN = 60.0
_SUN_WIDTH_RAD = 0.05  # the disc, spread by capillary waves too small for the tiles
HORIZON = 0.9


@dataclass(frozen=True)
class SeaLight:
    """`glint` and `foam` scale those effects; the sun's azimuth is clockwise from +y."""

    sun_azimuth_deg: float = 12.0
    sun_elevation_deg: float = 35.0
    glint: float = 1.0
    foam: float = 1.0

    def radiance(self, long: list[Floats], short: list[Floats], ray: list[Floats]) -> Floats:
        """From the layers of both tiles, and the x, y and z of the unit rays that meet them."""
        slope_x, slope_y = long[1] + short[1], long[2] + short[2]
        up = 1 / np.sqrt(1 + slope_x * slope_x + slope_y * slope_y)
        facing = np.maximum((ray[0] * slope_x + ray[1] * slope_y - ray[2]) * up, 0)
        sun_x, sun_y, sun_z = self._sun
        sunlit = (sun_z - sun_x * slope_x - sun_y * slope_y) * up
        to_sun = ray[0] * sun_x + ray[1] * sun_y + ray[2] * sun_z + 2 * facing * sunlit
        glint = np.exp(np.maximum((to_sun - 1) / _SUN_WIDTH_RAD**2, -30).clip(max=0))
        sky = HORIZON / (1 + 2 * np.abs(ray[2] + 2 * facing * up))
        water = _fresnel(facing) * (sky + _SUN * self.glint * glint) + _BODY * (0.5 + sunlit)
        cover = self.foam * np.clip(0.7 * (long[3] + short[3]) - 1.5, 0, 1)
        return np.asarray(water + cover * (_FOAM - water))

    @property
    def _sun(self) -> list[float]:
        azimuth, elevation = np.radians([self.sun_azimuth_deg, self.sun_elevation_deg])
        level = np.cos(elevation)
        return [
            float(a) for a in (level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation))
        ]


def _fresnel(facing: Floats) -> Floats:
    """Schlick's approximation."""
    grazing = 1 - facing
    squared = grazing * grazing
    return np.asarray(0.02 + 0.98 * squared * squared * grazing)
