"""Overlapping pairs into one surface."""

from collections.abc import Sequence

import numpy as np

from floodeye.stereo.surface import Surface


def merge(surfaces: Sequence[Surface], tolerance_m: float = 0.25) -> Surface:
    """Average each cell, trusting a closer correlation more.

    Where pairs differ by more than `tolerance_m`, one is wrong, and the cell is left empty.
    """
    grid = surfaces[0].grid
    if any(surface.grid != grid for surface in surfaces):
        raise ValueError("only surfaces on one grid can be merged")
    heights = np.stack([surface.elevation_m for surface in surfaces]).astype(float)
    scores = np.stack([surface.correlation for surface in surfaces])
    # The variance of a match goes as (1 - correlation) / correlation.
    weights = np.where(np.isfinite(heights), scores / np.maximum(1 - scores, 0.02), 0)
    agreed = np.fmax.reduce(heights) - np.fmin.reduce(heights) <= tolerance_m
    total = np.where(agreed, weights.sum(axis=0), np.nan)
    return Surface(
        grid,
        np.nansum(heights * weights, axis=0) / total,
        np.where(agreed, np.fmax.reduce(scores), np.nan),
        np.logical_or.reduce([surface.visible for surface in surfaces]),
        sum(surface.rays for surface in surfaces),
    )
