"""What counts as water in one scene, found once from a sample of its pixels.

Otsu's method cuts any histogram in two, so a cut is believed only if it leaves water on one side
and land on the other. If not, the side that could still hold a shore is cut again.
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from floodeye.arrays import Floats, Mask

SURELY_WATER_NDWI = 0.25  # towns reach 0.15 in uncorrected images
CALM_WATER_NDWI = 0.1
CALM_ROUGHNESS = 0.06
NIR_CONTRAST = 2.0  # land is at least this much brighter than water
FEWEST_PX = 25
MARGIN = 1 / 3  # of the way from a threshold to typical land


class Index(StrEnum):
    NDWI = "ndwi"
    NIR = "nir"


@dataclass(frozen=True)
class Sample:
    ndwi: Floats
    nir: Floats
    roughness: Floats


@dataclass(frozen=True)
class Thresholds:
    """Water lies above `ndwi` and below `nir`. The rest describe the scene's typical pixels."""

    ndwi: float
    nir: float
    land_ndwi: float
    land_nir: float
    land_roughness: float
    water_ndwi: float
    margin: float = MARGIN

    def sure(self, ndwi: Floats, nir: Floats) -> Mask:
        return (ndwi > self.ndwi) & (nir < self.nir)

    def likely(self, ndwi: Floats, nir: Floats) -> Mask:
        """Shallow, muddy and weedy water too, which lies between the threshold and land."""
        lowest = self.ndwi - self.margin * max(self.ndwi - self.land_ndwi, 0)
        return (ndwi > lowest) & (nir < self.nir + self.margin * max(self.land_nir - self.nir, 0))


def otsu(values: Floats) -> float:
    """The cut with the greatest variance between its sides; the middle one of equals."""
    counts, edges = np.histogram(values.astype(np.float64), 256)
    below, moment = np.cumsum(counts), np.cumsum(counts * np.arange(256.0))
    spread = (moment[-1] * below / below[-1] - moment) ** 2
    between = (spread / np.maximum(below * (below[-1] - below), 1))[:-1]
    return float(edges[1:-1][between == between.max()].mean())


def find_thresholds(sample: Sample, index: Index, given: float | None = None) -> Thresholds | None:
    """None for a scene without a shore. A threshold that is `given` is taken at its word."""
    sign, wetness = (1, sample.ndwi) if index is Index.NDWI else (-1, -sample.nir)
    cut = _believable_cut(sample, wetness) if given is None else sign * given
    if cut is None or (wet := wetness > cut).all() or not wet.any():
        return None
    land_nir, water_nir = _typical(sample.nir, ~wet), _typical(sample.nir, wet)
    # Bare soil and roofs can match muddy water in NDWI, but are far brighter in NIR.
    halfway = (land_nir + water_nir) / 2 if given is None else np.inf
    return Thresholds(
        ndwi=cut if index is Index.NDWI else -2.0,
        nir=halfway if index is Index.NDWI else -cut,
        land_ndwi=_typical(sample.ndwi, ~wet),
        land_nir=land_nir,
        land_roughness=_typical(sample.roughness, ~wet),
        water_ndwi=_typical(sample.ndwi, wet),
        margin=MARGIN if given is None else 0,
    )


def all_water(sample: Sample, index: Index, given: float | None = None) -> bool:
    """Which of the two a scene without a shore is."""
    if given is None:
        return _looks_like_water(sample, np.ones(len(sample.ndwi), bool))
    return bool(sample.ndwi[0] > given if index is Index.NDWI else sample.nir[0] < given)


def _believable_cut(sample: Sample, wetness: Floats) -> float | None:
    open_ = np.ones(len(wetness), bool)
    while np.ptp(wetness[open_]) > 0:
        cut = otsu(wetness[open_])
        wet = wetness > cut
        if min((open_ & wet).sum(), (open_ & ~wet).sum()) < FEWEST_PX:
            break
        if _looks_like_water(sample, ~wet):
            open_ &= ~wet
        elif _is_shore(sample, wet):
            return cut
        else:
            open_ &= wet
    return None


def _is_shore(sample: Sample, wet: Mask) -> bool:
    darker = NIR_CONTRAST * _typical(sample.nir, wet) < _typical(sample.nir, ~wet)
    return darker and _typical(sample.ndwi, wet) > 0


def _looks_like_water(sample: Sample, chosen: Mask) -> bool:
    calm = _typical(sample.roughness, chosen) < CALM_ROUGHNESS
    return _typical(sample.ndwi, chosen) > (CALM_WATER_NDWI if calm else SURELY_WATER_NDWI)


def _typical(values: Floats, chosen: Mask) -> float:
    return float(np.median(values[chosen]))
