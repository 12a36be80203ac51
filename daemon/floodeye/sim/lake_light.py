"""The lake's colours in coastal blue, blue, green and red.

The numbers are assumed, as plausible for a clear lake. None is measured.
"""

import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.sim.lake import Lake
from floodeye.sim.lake_view import WATER_INDEX, Sight

ATTENUATION_PER_M = np.array([0.17, 0.12, 0.10, 0.40])
_DEEP_WATER = np.array([0.012, 0.018, 0.016, 0.003])
_SKY = np.array([0.006, 0.005, 0.004, 0.003])
_SAND, _MUD = [0.20, 0.26, 0.34, 0.38], [0.08, 0.09, 0.115, 0.135]
_PLANTS, _GRASS = [0.025, 0.04, 0.09, 0.04], [0.04, 0.055, 0.14, 0.08]
_SUN_ZENITH, _SUN_HEADING = np.radians([38.0, -70.0])
_GLITTER = np.radians(11.0)
_WHITE = 0.5
_FULL_WELL = 8000


def radiance(lake: Lake, sight: Sight, random: np.random.Generator) -> Floats:
    """(rows, columns, 4), as a reflectance."""
    x, y = sight.x, sight.y
    mottling = np.exp(0.10 * lake.pattern(x, y, 4.0, 5) + 0.08 * lake.pattern(x, y, 12.0, 6))
    bed = lake.cover(x, y) @ np.array([_SAND, _MUD, _PLANTS]) * mottling[..., None]
    sun_path_m = np.maximum(-sight.z, 0) / np.cos(np.arcsin(np.sin(_SUN_ZENITH) / WATER_INDEX))
    passed = np.exp(-ATTENUATION_PER_M * (sun_path_m + sight.slant_m)[..., None])
    water = bed * passed + _DEEP_WATER * (1 - passed) + _SKY + _glint(sight, random)[..., None]
    bare = 1 / (1 + np.exp(-3 * lake.pattern(x, y, 6.0, 7)[..., None]))
    land = (bare * _SAND + (1 - bare) * _GRASS) * mottling[..., None]
    return np.asarray(np.where(sight.z[..., None] < 0, water, land))


def develop(light: Floats, random: np.random.Generator) -> Frame:
    """Eight bits with a gamma, after shot noise and an exposure that wavers by 2 %."""
    electrons = random.poisson(light / _WHITE * random.normal(1, 0.02) * _FULL_WELL)
    return np.asarray(np.rint(255 * np.minimum(electrons / _FULL_WELL, 1) ** (1 / 2.2)), np.uint8)


def _glint(sight: Sight, random: np.random.Generator) -> Floats:
    """A sheen, and sparkles off single ripples, around the sun's mirror image."""
    across = np.sin(sight.off_nadir) * np.sin(_SUN_ZENITH) * np.cos(sight.heading - _SUN_HEADING)
    cosine = np.cos(sight.off_nadir) * np.cos(_SUN_ZENITH) + across
    near = np.exp(-((np.arccos(np.minimum(cosine, 1)) / _GLITTER) ** 2))
    sparkles = (random.random(near.shape) < 0.25 * near) * random.exponential(0.6, near.shape)
    return np.asarray(0.02 * near + sparkles)
