"""From pixels and segments to water: the 95 % rule, shadows and small patches."""

import cv2
import numpy as np

from floodeye.arrays import Floats, Ints, Mask
from floodeye.survey.shoreline.graph import means
from floodeye.survey.shoreline.pixels import Pixels
from floodeye.survey.shoreline.thresholds import Thresholds

UNSEEN, FIRM_LAND, LAND, LIKELY, SURE = range(5)
"""Grades of a pixel. Water is `>= LIKELY`."""

ALL_WATER_SHARE = 0.95
SHADOW_ROUGHNESS = 0.15  # open water stays under this, ripples and sensor noise included
FEWEST_INNER_PX = 4


def grade(pixels: Pixels, segments: Ints, limits: Thresholds) -> Ints:
    grades = np.full(segments.shape, LAND, np.uint8)
    grades[limits.likely(pixels.ndwi, pixels.nir)] = LIKELY
    grades[limits.sure(pixels.ndwi, pixels.nir)] = SURE
    # A sea's odd 5 % could hold a whole breakwater, if one weak border let the two merge.
    dry = means(segments, (grades == LAND)[None])[segments, 0] >= ALL_WATER_SHARE
    grades[dry & (grades == LAND)] = FIRM_LAND
    grades[~pixels.valid] = UNSEEN
    return grades


def evidence(pixels: Pixels, grades: Ints) -> list[Floats]:
    """Layers to sum over each merged segment, for `decide`."""
    wet = grades >= LIKELY
    # The step at a bank is no texture, so only pixels with water all round them count.
    inner = cv2.erode(wet.astype(np.uint8), np.ones((5, 5), np.uint8))
    return [grades != UNSEEN, wet, inner, inner * pixels.roughness, inner * pixels.ndwi]


def decide(merged: Ints, sums: Floats, grades: Ints, limits: Thresholds) -> Mask:
    seen, wet, inner, roughness, ndwi = sums
    filled = (wet >= ALL_WATER_SHARE * seen)[merged] & (grades == LAND)
    shadow = (inner >= FEWEST_INNER_PX) & _shadowy(
        *(np.stack([roughness, ndwi]) / inner.clip(1)), limits
    )
    return np.asarray(((grades >= LIKELY) | filled) & ~shadow[merged])


def _shadowy(roughness: Floats, ndwi: Floats, limits: Thresholds) -> Mask:
    """As textured as the land, and no wetter than the scene's water."""
    rough = roughness > max(SHADOW_ROUGHNESS, limits.land_roughness)
    return np.asarray(rough & (ndwi < limits.water_ndwi + 0.05))


def patches(water: Mask) -> Ints:
    """Bodies of water from 1, and 0 for the rest. A ditch may run corner to corner."""
    return np.asarray(cv2.connectedComponents(water.astype(np.uint8), connectivity=8)[1])
