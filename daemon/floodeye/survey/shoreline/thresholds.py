"""Find what counts as water in one scene, once, from a sample of its pixels.

Otsu's method splits any histogram in two, so a threshold is accepted only if it leaves water on
one side and land on the other. If not, the side that could still hold a shore is split again.
Clear water is known by being far darker in NIR than land. Muddy water is not, and is known by
being smooth at an NDWI that only rough ground, such as a town, reaches.
"""

from dataclasses import dataclass

import numpy as np
from skimage.filters import threshold_otsu

from floodeye.arrays import Floats, Mask
from floodeye.survey.shoreline.pixels import Pixels, WaterIndex, median

SURE_WATER_NDWI = 0.25  # towns reach 0.15 in uncorrected images
CALM_WATER_NDWI = 0.1
MAX_CALM_ROUGHNESS = 0.06
MAX_SMOOTH_SHARE = 0.8  # of the land's roughness, for noisy images and rippled water
VERY_SMOOTH_SHARE = 1 / 3
MIN_NIR_CONTRAST = 2.0  # land is at least this much brighter than clear water
MIN_CLASS_PX = 25  # on each side of a threshold
MAX_MARGIN = 0.4  # of the way from a threshold to typical land
MAX_HISTOGRAM_RISE = 3  # within that margin, as a multiple of the count at the threshold
MAX_VALLEY_SHARE = 0.75  # of the lower of the peaks on either side


@dataclass(frozen=True)
class WaterThresholds:
    """A scene's limits: water lies above `ndwi` and below `nir`. `land_` values are medians."""

    ndwi: float
    nir: float
    land_ndwi: float
    land_nir: float
    land_roughness: float
    land_brightness: float
    bright_ndwi: float
    """Above this a pixel is water however bright in NIR, as surf and silt are."""
    margin: float
    """The share of the way from the thresholds to typical land that is still likely water."""
    mndwi: float | None = None
    """A threshold of MNDWI that the user gave, which replaces all the others."""

    def is_sure(self, pixels: Pixels) -> Mask:
        """Mark the pixels that are surely water."""
        if self.mndwi is not None:
            return pixels.mndwi > self.mndwi
        within = (pixels.ndwi > self.ndwi) & (pixels.nir < self.nir)
        return within | (pixels.ndwi > self.bright_ndwi)

    def is_likely(self, pixels: Pixels, margin: float) -> Mask:
        """Mark shallow, muddy and weedy water too, which lies between the thresholds and land."""
        if self.mndwi is not None:
            return self.is_sure(pixels)
        min_ndwi = self.ndwi - margin * max(self.ndwi - self.land_ndwi, 0)
        max_nir = self.nir + margin * max(self.land_nir - self.nir, 0)
        return ((pixels.ndwi > min_ndwi) & (pixels.nir < max_nir)) | self.is_sure(pixels)


def find_thresholds(
    sample: Pixels, index: WaterIndex, given: float | None = None
) -> WaterThresholds | None:
    """Return a scene's thresholds, or None if it has no shore. A `given` one is not checked."""
    by_ndwi, wetness = index is WaterIndex.NDWI, sample.wetness(index)
    sign = -1 if index is WaterIndex.NIR else 1
    threshold = _find_shore_threshold(sample, wetness) if given is None else sign * given
    if threshold is None or (wet := wetness > threshold).all() or not wet.any():
        return None
    margin, max_nir = 0.0, np.inf
    water_nir, land_nir = _find_nir_levels(sample, wet)
    if given is None and by_ndwi:
        # Bare soil and roofs can match muddy water in NDWI, but are far brighter in NIR.
        margin, max_nir = _find_margin(sample, threshold), (land_nir + water_nir) / 2
        # Where they are not, only a valley in the histogram parts wet ground from the water.
        is_muddy = MIN_NIR_CONTRAST * water_nir > land_nir
        if is_muddy and (valley := _find_valley(sample, threshold)) is not None:
            threshold, margin, max_nir = valley, 0.0, land_nir
    return WaterThresholds(
        ndwi=threshold if by_ndwi else -2.0,
        nir=-threshold if index is WaterIndex.NIR else max_nir,
        land_ndwi=median(sample.ndwi, ~wet),
        land_nir=land_nir,
        land_roughness=median(sample.roughness, ~wet),
        land_brightness=median(sample.brightness, ~wet),
        bright_ndwi=max(threshold, SURE_WATER_NDWI) if by_ndwi else np.inf,
        margin=margin,
        mndwi=given if index is WaterIndex.MNDWI else None,
    )


def is_all_water(sample: Pixels, index: WaterIndex, given: float | None = None) -> bool:
    """Tell whether a scene without a shore is water or land."""
    if given is None:
        return looks_like_water(sample, np.ones(len(sample.ndwi), bool))
    return bool(sample.wetness(index)[0] > (-given if index is WaterIndex.NIR else given))


def find_otsu_threshold(values: Floats) -> float:
    """Return Otsu's threshold, in the middle of the gap if the histogram has one there.

    Every threshold across a run of empty bins is equally good, and scikit-image takes the first.
    That would lie right against the lower class.
    """
    counts, edges = np.histogram(values.astype(np.float64), 256)
    filled = np.flatnonzero(counts)
    if len(filled) < 2:
        return float(edges.mean())
    last_below = int(threshold_otsu(hist=counts))  # type: ignore[no-untyped-call]
    first_above = filled[filled > last_below][0]
    return float(edges[last_below + 1 : first_above + 1].mean())


def _find_shore_threshold(sample: Pixels, wetness: Floats) -> float | None:
    undecided = np.ones(len(wetness), bool)
    while np.ptp(wetness[undecided]) > 0:
        threshold = find_otsu_threshold(wetness[undecided])
        wet = wetness > threshold
        if min((undecided & wet).sum(), (undecided & ~wet).sum()) < MIN_CLASS_PX:
            break
        if looks_like_water(sample, ~wet):
            undecided &= ~wet
        elif _is_shore(sample, wet):
            return _include_muddy_water(sample, wetness, threshold)
        else:
            undecided &= wet
    return None


def _include_muddy_water(sample: Pixels, wetness: Floats, threshold: float) -> float:
    """Lower a threshold that parts clear water from muddy water and land together."""
    dry = wetness <= threshold
    lower = find_otsu_threshold(wetness[dry])
    between, land = dry & (wetness > lower), wetness <= lower
    if min(between.sum(), land.sum()) >= MIN_CLASS_PX and _is_muddy_water(sample, between, land):
        return lower
    return threshold


def _find_valley(sample: Pixels, threshold: float) -> float | None:
    """Return the NDWI of a valley between a threshold and the typical water, if there is one."""
    water = median(sample.ndwi, sample.ndwi > threshold)
    counts, edges = np.histogram(sample.ndwi, 8, (threshold, water))
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    depths = peaks - counts
    deepest = np.flatnonzero(depths == depths.max())
    if depths.max() <= max((1 - MAX_VALLEY_SHARE) * peaks[deepest[0]], MIN_CLASS_PX):
        return None
    valley = float(edges[deepest[0]] + edges[deepest[-1] + 1]) / 2
    below = (sample.ndwi > threshold) & (sample.ndwi <= valley)
    return None if looks_like_water(sample, below) else valley


def _find_margin(sample: Pixels, threshold: float) -> float:
    """Return the margin of likely water. It ends where the histogram rises to the peak of land."""
    span, steps = threshold - median(sample.ndwi, sample.ndwi <= threshold), 5
    counts = np.histogram(threshold - sample.ndwi, steps, (0, MAX_MARGIN * span))[0]
    is_gentle = np.logical_and.accumulate(counts <= MAX_HISTOGRAM_RISE * counts[0])
    return float(MAX_MARGIN * is_gentle.mean())


def _find_nir_levels(sample: Pixels, wet: Mask) -> tuple[float, float]:
    """Return the typical NIR of water, and that of the land most like it.

    NDWI may separate plants from all else. Bare ground then forms a second peak on the wet side.
    """
    nir, land_nir = sample.nir[wet], median(sample.nir, ~wet)
    dark = nir <= find_otsu_threshold(nir)
    if min(dark.sum(), (~dark).sum()) >= MIN_CLASS_PX:
        low, high = median(nir, dark), median(nir, ~dark)
        valley, peak = (
            (np.abs(nir - level) < (high - low) / 8).sum() for level in ((low + high) / 2, high)
        )
        if 2 * valley < peak and high > max(land_nir / MIN_NIR_CONTRAST, low * MIN_NIR_CONTRAST):
            is_silt = _is_muddy_water(sample, wet & (sample.nir > nir[dark].max()), ~wet)
            return (high, land_nir) if is_silt else (low, high)
    return float(np.median(nir)), land_nir


def _is_shore(sample: Pixels, wet: Mask) -> bool:
    is_darker = MIN_NIR_CONTRAST * median(sample.nir, wet) < median(sample.nir, ~wet)
    return (is_darker and median(sample.ndwi, wet) > 0) or _is_muddy_water(sample, wet, ~wet)


def _is_muddy_water(sample: Pixels, chosen: Mask, land: Mask) -> bool:
    """Tell whether pixels are smooth water, and darker in NIR than the land, however little."""
    if median(sample.nir, chosen) >= min(median(sample.nir, land), sample.white_level):
        return False
    roughness, land_roughness = median(sample.roughness, chosen), median(sample.roughness, land)
    is_smooth = roughness < max(MAX_CALM_ROUGHNESS, MAX_SMOOTH_SHARE * land_roughness)
    is_very_smooth = roughness < min(MAX_CALM_ROUGHNESS, VERY_SMOOTH_SHARE * land_roughness)
    min_index = CALM_WATER_NDWI / 2 if is_very_smooth else CALM_WATER_NDWI
    return is_smooth and median(sample.silt_index, chosen) > min_index


def looks_like_water(sample: Pixels, chosen: Mask) -> bool:
    """Tell whether the chosen pixels are mostly water, without comparing them with land."""
    is_calm = median(sample.roughness, chosen) < MAX_CALM_ROUGHNESS
    is_snow = median(sample.nir, chosen) > sample.white_level
    is_silt = is_calm and not is_snow and median(sample.silt_index, chosen) > CALM_WATER_NDWI
    return is_silt or median(sample.ndwi, chosen) > SURE_WATER_NDWI
