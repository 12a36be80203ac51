"""Arithmetic down the rungs of a straightened region.

A *profile* has one value a rung. A *boundary* b lies between rungs b - 1 and b, so n rungs have
n + 1 of them: 0 is above the whole gauge, n below it. Evidence for the waterline is a natural
logarithm of odds at each boundary, and independent evidence adds.
"""

import cv2
import numpy as np

from floodeye.arrays import Floats, Mask


def running_mean(values: Floats, rungs: int) -> Floats:
    return cv2.blur(_table(values), (1, rungs), borderType=cv2.BORDER_REPLICATE).reshape(
        values.shape
    )


def running_max(profile: Floats, rungs: int) -> Floats:
    return cv2.dilate(_table(profile), np.ones((rungs, 1), np.uint8)).ravel()


def _table(values: Floats) -> Floats:
    """OpenCV 4 takes a profile for a column and OpenCV 5 for a row, unless it is told."""
    return values.astype(np.float32).reshape(len(values), -1)


def total_above(profile: Floats) -> Floats:
    """At each boundary, the sum over the rungs above it."""
    return np.concatenate([np.zeros_like(profile[:1]), np.cumsum(profile, axis=0, dtype=float)])


def step(values: Floats, rungs: int) -> Floats:
    """At each boundary, the mean of so many rungs below less the mean of as many above."""
    padded = np.concatenate([values[:1].repeat(rungs, 0), values, values[-1:].repeat(rungs, 0)])
    total = total_above(padded)
    return np.asarray(
        np.asarray(total[2 * rungs :] - 2 * total[rungs:-rungs] + total[: -2 * rungs]) / rungs
    )


def median_across(table: Floats, usable: Mask) -> Floats:
    """Each row's median over its usable columns; 0 where there are none."""
    ordered = np.sort(np.where(usable, table, np.inf), axis=1)
    count, row = np.maximum(usable.sum(axis=1), 1), np.arange(len(table))
    middle = (ordered[row, (count - 1) // 2] + ordered[row, count // 2]) / 2
    return np.where(np.isfinite(middle), middle, 0)


def normalised(evidence: Floats) -> Floats:
    """Evidence as the logarithms of probabilities that sum to one."""
    return np.asarray(evidence - np.logaddexp.reduce(evidence))
