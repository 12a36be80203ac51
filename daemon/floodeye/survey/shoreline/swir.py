"""Find what counts as water in a scene with a short-wave infrared (SWIR) band.

Silt makes water as bright in NIR as wet ground, but water stays black in SWIR, where soil, plants
and most roofs are brighter than in green. So MNDWI changes sign near the shore whatever the share
of water, and the scene's histogram only places the threshold within a narrow range. NIR keeps out
what else is dark in SWIR: snow, ice cloud and shaded plants.
"""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Mask
from floodeye.survey.shoreline.pixels import Pixels, WaterIndex, median
from floodeye.survey.shoreline.thresholds import (
    MAX_MARGIN,
    MIN_CLASS_PX,
    SURE_WATER_NDWI,
    WaterThresholds,
    find_otsu_threshold,
    find_thresholds,
)

SURE_WATER_MNDWI = (0.2, 0.3)  # the range of the threshold; wet sand reaches 0.15
MIN_LIKELY_MNDWI = 0.05
MIN_SURE_NDWI = -0.1
FLOODED_CROP_MNDWI = 0.5  # above this, water is sure although plants stand in it
MIN_LIKELY_NDWI = -0.4  # flooded crops lie above this, and plants in shade below
DARK_SWIR_SHARE = 1 / 3  # of the land's
MIN_SNOW_CONTRAST = 2.0  # in visible light, against the land


@dataclass(frozen=True)
class SwirThresholds:
    """A scene's limits: water lies above `mndwi`, and is not white. `land_` values are medians."""

    mndwi: float
    white_nir: float
    white_brightness: float
    land_mndwi: float
    land_nir: float
    land_swir: float
    land_roughness: float
    land_brightness: float
    by_ndwi: WaterThresholds | None
    """The limits without SWIR. They find peaty water, too dark in green for MNDWI to show it."""
    margin: float = MAX_MARGIN

    def is_sure(self, pixels: Pixels) -> Mask:
        """Mark the pixels that are surely water."""
        sure = (pixels.mndwi > self.mndwi) & (pixels.ndwi > MIN_SURE_NDWI)
        sure |= (pixels.mndwi > FLOODED_CROP_MNDWI) & (pixels.ndwi > MIN_LIKELY_NDWI)
        if self.by_ndwi:
            sure |= self.by_ndwi.is_sure(pixels) & self._is_dark(pixels)
        return sure & ~self._is_snow_or_cloud(pixels)

    def is_likely(self, pixels: Pixels, margin: float) -> Mask:
        """Mark shallow water and flooded plants too, which lie between the threshold and land."""
        min_mndwi = max(self.mndwi - margin * (self.mndwi - self.land_mndwi), MIN_LIKELY_MNDWI)
        likely = (pixels.mndwi > min_mndwi) & (pixels.ndwi > MIN_LIKELY_NDWI)
        likely &= (pixels.nir < self.land_nir) | (pixels.ndwi > MIN_SURE_NDWI)
        if self.by_ndwi:
            likely |= self.by_ndwi.is_likely(pixels, margin) & self._is_dark(pixels)
        return (likely & ~self._is_snow_or_cloud(pixels)) | self.is_sure(pixels)

    def _is_snow_or_cloud(self, pixels: Pixels) -> Mask:
        # Thin cloud is bluish where silt is brown, and the land's NIR shows through it.
        is_veiled = (pixels.bands[0] > pixels.bands[2]) & (pixels.ndwi < 0)
        is_veiled &= pixels.brightness > MIN_SNOW_CONTRAST * self.land_brightness
        return np.asarray(is_veiled | _is_white(pixels, self.white_nir, self.white_brightness))

    def _is_dark(self, pixels: Pixels) -> Mask:
        return pixels.swir < DARK_SWIR_SHARE * self.land_swir


def find_swir_thresholds(sample: Pixels) -> SwirThresholds | None:
    """Return a scene's thresholds, or None if MNDWI shows no land in it."""
    white_nir = white_brightness = sample.white_level
    land = (sample.mndwi <= MIN_LIKELY_MNDWI) | _is_white(sample, white_nir, white_brightness)
    if land.sum() < MIN_CLASS_PX:
        return None
    land_nir, land_brightness = median(sample.nir, land), median(sample.brightness, land)
    if np.isinf(sample.white_level):
        white_nir, white_brightness = land_nir, MIN_SNOW_CONTRAST * land_brightness
    return SwirThresholds(
        mndwi=float(np.clip(find_otsu_threshold(sample.mndwi), *SURE_WATER_MNDWI)),
        white_nir=white_nir,
        white_brightness=white_brightness,
        land_mndwi=min(median(sample.mndwi, land), 0),
        land_nir=land_nir,
        land_swir=median(sample.swir, land),
        land_roughness=median(sample.roughness, land),
        land_brightness=land_brightness,
        by_ndwi=find_thresholds(sample, WaterIndex.NDWI),
    )


def _is_white(pixels: Pixels, nir: float, brightness: float) -> Mask:
    """Mark snow and cloud, which unlike surf and silt are about as bright in NIR as in green."""
    return (pixels.nir > nir) & (pixels.brightness > brightness) & (pixels.ndwi < SURE_WATER_NDWI)
