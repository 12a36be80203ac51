"""From pixels and segments to water: the 95 % rule, shadows and small patches."""

from dataclasses import replace

import cv2
import numpy as np

from floodeye.arrays import Floats, Ints, Mask
from floodeye.survey.shoreline.cells import CELL_PX
from floodeye.survey.shoreline.pixels import Pixels
from floodeye.survey.shoreline.thresholds import Thresholds

UNSEEN, FIRM_LAND, LAND, LIKELY, SURE = range(5)
"""Grades of a pixel. Water is `>= LIKELY`."""

ALL_WATER_SHARE = 0.95
DOUBT = 0.6  # of the way from the thresholds to typical land
SHADOW_ROUGHNESS = 0.15  # open water stays under this, ripples and sensor noise included
SHADOW_BRIGHTNESS = 0.5  # of the land's; weedy ponds are as rough as shade, but lighter
SHADOW_NDWI = 0.4
FEWEST_INNER_PX = 4


def grade(pixels: Pixels, limits: Thresholds, smallest_px: int) -> Ints:
    grades = np.full(pixels.valid.shape, LAND, np.uint8)
    grades[limits.likely(pixels.ndwi, pixels.nir)] = LIKELY
    grades[limits.sure(pixels.ndwi, pixels.nir)] = SURE
    grades[~pixels.valid] = UNSEEN
    grades[_firm(pixels, grades == LAND, limits, smallest_px)] = FIRM_LAND
    return grades


def _firm(pixels: Pixels, dry: Mask, limits: Thresholds, smallest_px: int) -> Mask:
    """Plain land, in a piece of some size. A sea's odd 5 % could hold a whole breakwater."""
    pieces = patches(dry)
    # A piece that leaves a tile's halo has CELL_PX pixels inside it, so every tile agrees.
    large = np.bincount(pieces.ravel()) >= min(smallest_px, CELL_PX)
    doubtful = replace(limits, margin=DOUBT).likely(pixels.ndwi, pixels.nir)
    return np.asarray(dry & large[pieces] & ~doubtful)


def evidence(pixels: Pixels, grades: Ints) -> list[Floats]:
    """Layers to sum over each merged segment, for `decide`."""
    wet = grades >= LIKELY
    # The step at a bank is no texture, so only pixels with water all round them count.
    inner = cv2.erode(wet.astype(np.uint8), np.ones((5, 5), np.uint8))
    looks = (pixels.roughness, pixels.brightness, pixels.ndwi)
    return [grades != UNSEEN, wet, inner, *(inner * look for look in looks)]


def decide(merged: Ints, sums: Floats, grades: Ints, limits: Thresholds) -> Mask:
    seen, wet, inner = sums[:3]
    filled = (wet >= ALL_WATER_SHARE * seen)[merged] & (grades == LAND)
    shadow = (inner >= FEWEST_INNER_PX) & _shadowy(sums[3:] / inner.clip(1), limits)
    return np.asarray(((grades >= LIKELY) | filled) & ~shadow[merged])


def _shadowy(looks: Floats, limits: Thresholds) -> Mask:
    """Dark, and about as textured as the land in the sun."""
    roughness, brightness, ndwi = looks
    rough = roughness > max(SHADOW_ROUGHNESS, 0.75 * limits.land_roughness)
    dark = brightness < SHADOW_BRIGHTNESS * limits.land_brightness
    return np.asarray(rough & dark & (ndwi < SHADOW_NDWI))


def patches(mask: Mask) -> Ints:
    """Connected pieces from 1, and 0 for the rest. A ditch may run corner to corner."""
    return np.asarray(cv2.connectedComponents(mask.astype(np.uint8), connectivity=8)[1])
