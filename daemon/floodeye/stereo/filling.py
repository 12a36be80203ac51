"""Interpolate across small holes in a surface. Nothing is measured from the result."""

import cv2
import numpy as np

from floodeye.arrays import Floats
from floodeye.stereo.surface import Surface

REACH_CELLS = 4


def filled(surface: Surface) -> Floats:
    """The elevations, with visible holes up to twice `REACH_CELLS` wide closed from their rims."""
    known = np.isfinite(surface.elevation_m)
    if not known.any():
        return surface.elevation_m
    side = 2 * REACH_CELLS + 1
    padded = np.pad(known, side).astype(np.uint8)  # or the grid's edge would count as a rim
    closed = cv2.morphologyEx(padded, cv2.MORPH_CLOSE, np.ones((side, side), np.uint8))
    holes = (closed[side:-side, side:-side] > 0) & surface.visible & ~known
    return np.where(holes, smoothed(surface.elevation_m, REACH_CELLS / 2), surface.elevation_m)


def smoothed(elevation_m: Floats, sigma_cells: float) -> Floats:
    """A Gaussian mean of the matched cells, which reaches a little way into the empty ones."""
    known = np.isfinite(elevation_m)
    total, weight = (
        cv2.GaussianBlur(layer.astype(float), (0, 0), sigma_cells)
        for layer in (np.where(known, elevation_m, 0), known)
    )
    return np.asarray(total / np.where(weight > 1e-6, weight, np.nan))
