"""Connected regions of a mask, and the tidying of a water mask."""

import cv2
import numpy as np

from floodeye.arrays import Frame, Ints, Mask

_CABLE_WIDTH_PX = 11  # with the halo that the cues' windows give it
_CABLE_LENGTH = 0.06  # of the picture's longer side
_SLENDER = 15  # length over width; a gravel bar is stouter
_SPECK_SIDE = 0.008


def components(mask: Mask, connectivity: int = 4) -> tuple[Ints, Ints]:
    """Each pixel's region, 0 outside the mask, and OpenCV's row of statistics for each."""
    _, labels, stats, _ = cv2.connectedComponentsWithStats(
        mask.astype(np.uint8), connectivity=connectivity
    )
    stats[0] = 0
    return labels, stats


def largest(mask: Mask) -> Mask:
    labels, stats = components(mask)
    region: Mask = mask & (labels == stats[:, cv2.CC_STAT_AREA].argmax())
    return region


def _opened(mask: Mask, width_px: float) -> Mask:
    """Without the parts narrower than `width_px`."""
    return cv2.morphologyEx(mask.astype(np.uint8), cv2.MORPH_OPEN, _disc(width_px)) > 0


def without_specks(water: Mask) -> Mask:
    """Fill the holes too small to be told from a glint. Stones stay."""
    labels, stats = components(~water, 8)
    speck = stats[:, cv2.CC_STAT_AREA] < (_SPECK_SIDE * max(water.shape)) ** 2
    filled: Mask = water | speck[labels]
    return filled


def cables(water: Mask) -> Mask:
    """Long, thin strips with water on both sides: cables, rails and poles in front of it."""
    side = max(water.shape)
    labels, stats = components(~water & ~_opened(~water, _CABLE_WIDTH_PX), 8)
    length = np.hypot(stats[:, cv2.CC_STAT_WIDTH], stats[:, cv2.CC_STAT_HEIGHT])
    slender = length**2 > _SLENDER * stats[:, cv2.CC_STAT_AREA]
    strips: Mask = (slender & (length > _CABLE_LENGTH * side))[labels]
    return strips


def _disc(width_px: float) -> Frame:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (int(width_px) // 2 * 2 + 1,) * 2)
