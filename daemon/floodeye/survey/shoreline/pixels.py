"""Read a scene's bands, and derive from them what tells water from land at each pixel."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

import cv2
import numpy as np

from floodeye.arrays import Floats, Mask
from floodeye.survey.grid import Box
from floodeye.survey.raster import Raster

BANDS = ("blue", "green", "red", "nir")
EPSILON = 1e-9
MAX_REFLECTANCE = 2.0  # a scene with greater values is in other units
WHITE_REFLECTANCE = 0.3  # in visible light and NIR: snow and cloud exceed it, and silt does not


class WaterIndex(StrEnum):
    """The quantity that tells water from land."""

    NDWI = "ndwi"
    MNDWI = "mndwi"
    NIR = "nir"


@dataclass(frozen=True)
class Pixels:
    """The pixels of a window, or a flat sample of a scene's.

    `bands` holds BANDS, then SWIR if it was read. It is never negative, and zero where not valid.
    """

    bands: Floats
    valid: Mask
    roughness: Floats
    """The range of brightness in 3 x 3 px, over its maximum. Shade does not change it."""

    @property
    def has_swir(self) -> bool:
        """Whether SWIR was read."""
        return len(self.bands) > len(BANDS)

    @property
    def nir(self) -> Floats:
        """The near-infrared band."""
        return np.asarray(self.bands[3])

    @property
    def swir(self) -> Floats:
        """The short-wave infrared band, at about 1.6 um."""
        return np.asarray(self.bands[4])

    @cached_property
    def ndwi(self) -> Floats:
        """The normalised difference water index, of green and NIR."""
        return np.asarray((self.bands[1] - self.nir) / (self.bands[1] + self.nir + EPSILON))

    @cached_property
    def mndwi(self) -> Floats:
        """The modified NDWI, of green and SWIR."""
        return np.asarray((self.bands[1] - self.swir) / (self.bands[1] + self.swir + EPSILON))

    @cached_property
    def silt_index(self) -> Floats:
        """NDWI of a sample, with red for green where that is brighter, as in brown water.

        Soil reflects more NIR than red. The bands of an 8-bit image are stretched separately,
        which hides that, so there this is plain NDWI.
        """
        if np.isinf(self.white_level) and self.bands.max() <= np.iinfo(np.uint8).max:
            return self.ndwi
        visible = self.bands[1:3].max(axis=0)
        return np.asarray((visible - self.nir) / (visible + self.nir + EPSILON))

    @cached_property
    def brightness(self) -> Floats:
        """The mean of the visible bands."""
        return np.asarray(self.bands[:3].mean(axis=0))

    @cached_property
    def white_level(self) -> float:
        """The level over which a sample's pixels are snow or cloud; infinite in unknown units."""
        is_reflectance = np.percentile(self.brightness, 99) < MAX_REFLECTANCE
        return WHITE_REFLECTANCE if is_reflectance else np.inf

    def wetness(self, index: WaterIndex) -> Floats:
        """Return an index, with NIR negated so that water is always high."""
        if index is WaterIndex.NIR:
            return -self.nir
        return self.ndwi if index is WaterIndex.NDWI else self.mndwi


def read_window(raster: Raster, box: Box, *, with_swir: bool = False) -> Pixels:
    """Read the pixels in a box. Green stands in for blue, which colour-infrared pictures lack."""
    names = ["blue" if "blue" in raster.bands else "green", *BANDS[1:]]
    patch = raster.read([*names, "swir"] if with_swir else names, box)
    # Black in every band is a margin whose no-data value was never declared.
    valid = patch.valid & np.isfinite(patch.values).all(axis=0) & (patch.values != 0).any(axis=0)
    # Atmospheric correction leaves clear water slightly negative in the infrared.
    bands = np.where(valid, np.maximum(patch.values, 0), 0).astype(np.float32)
    brightness, block = bands[:3].mean(axis=0), np.ones((3, 3), np.uint8)
    maximum = cv2.dilate(brightness, block)
    minimum = cv2.erode(np.where(valid, brightness, maximum), block)  # a gap is no texture
    return Pixels(bands, valid, np.where(valid, (maximum - minimum) / (maximum + EPSILON), 0))


def median(values: Floats, chosen: Mask) -> float:
    """Return the median of the chosen values."""
    return float(np.median(values[chosen]))
