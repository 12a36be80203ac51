"""Find the other thresholds that a scene allows, so that a doubtful mask is reported as such.

A lower threshold is plausible if the pixels that it adds could be water, and a higher one if those
that it removes could be land.
"""

from dataclasses import dataclass

from floodeye.arrays import Mask
from floodeye.survey.shoreline.pixels import Pixels, WaterIndex, median
from floodeye.survey.shoreline.swir import SURE_WATER_MNDWI
from floodeye.survey.shoreline.thresholds import (
    CALM_WATER_NDWI,
    MAX_CALM_ROUGHNESS,
    MAX_SMOOTH_SHARE,
    MIN_CLASS_PX,
    find_otsu_threshold,
    looks_like_water,
)

MIN_WATER_NDWI = -0.15  # of the muddiest or weediest water
MAX_SOIL_CONTRAST = 1.7  # wet ground is less dark in NIR than this, against other land
# Shares of water disagree if they are this far apart, or the lesser gap apart and in this ratio.
WIDE_GAP, LESSER_GAP, WIDE_RATIO = 0.2, 0.02, 1.5


@dataclass(frozen=True)
class Alternative:
    """A plausible threshold, and the share of the scene's data that lies above it."""

    index: WaterIndex
    threshold: float
    water_share: float

    @property
    def flags(self) -> str:
        """The options that choose this threshold."""
        return f"--index {self.index} --threshold {self.threshold:g}"


def find_alternatives(sample: Pixels, likely: Mask) -> list[Alternative]:
    """List the plausible thresholds, from the least water to the most.

    `likely` marks the pixels of the sample that the scene's own thresholds take for water.
    """
    index = WaterIndex.MNDWI if sample.has_swir else WaterIndex.NDWI
    wetness = sample.wetness(index)
    first = find_otsu_threshold(wetness)
    sides = [side for side in (wetness > first, wetness <= first) if side.any()]
    thresholds = [first, *(find_otsu_threshold(wetness[side]) for side in sides)]
    lowest = 0.0 if sample.has_swir else MIN_WATER_NDWI
    thresholds += [lowest, 0.0, CALM_WATER_NDWI]
    found = []
    for threshold in sorted({round(value, 2) for value in thresholds}, reverse=True):
        wet = wetness > threshold
        added, removed = wet & ~likely, likely & ~wet
        if added.sum() > removed.sum():
            is_plausible = threshold >= lowest and _could_be_water(sample, added, ~wet)
        else:
            is_plausible = not (removed.any() and _must_be_water(sample, removed, ~likely))
        if is_plausible and -1 < threshold < 1:
            found.append(Alternative(index, threshold, round(float(wet.mean()), 4)))
    return found


def shares_disagree(low: float, high: float) -> bool:
    """Tell whether two shares of water are too far apart to rely on either."""
    return high - low > WIDE_GAP or (high - low > LESSER_GAP and high > WIDE_RATIO * low)


def _could_be_water(sample: Pixels, chosen: Mask, land: Mask) -> bool:
    """Tell whether pixels are dark in SWIR, or else smooth and darker in NIR than the land."""
    roughness, nir = median(sample.roughness, chosen), median(sample.nir, chosen)
    if nir > sample.white_level:
        return False
    if sample.has_swir:
        return median(sample.mndwi, chosen) > 0
    is_calm = roughness < MAX_CALM_ROUGHNESS
    if land.sum() < MIN_CLASS_PX:
        return is_calm
    land_roughness = median(sample.roughness, land)
    if is_calm and roughness < land_roughness / 2 and median(sample.silt_index, chosen) > 0:
        return True  # the thickest silt is brighter in NIR than wet ground
    is_smooth = is_calm or roughness < MAX_SMOOTH_SHARE * land_roughness
    return is_smooth and nir < median(sample.nir, land)


def _must_be_water(sample: Pixels, chosen: Mask, land: Mask) -> bool:
    if sample.has_swir and median(sample.mndwi, chosen) > SURE_WATER_MNDWI[0]:
        return True
    nir = median(sample.nir, chosen)
    is_dark = bool(land.any()) and MAX_SOIL_CONTRAST * nir < median(sample.nir, land)
    return is_dark or looks_like_water(sample, chosen)
