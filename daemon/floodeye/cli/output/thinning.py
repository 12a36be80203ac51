"""Keep a long series to what a picture can show of it."""

import numpy as np

from floodeye.arrays import Floats

SLOTS = 1000  # about one a pixel


def thin(points: Floats) -> Floats:
    """In each slot of time, the lowest and the highest of each kind: no crest is ever lost.

    `points` has rows of seconds, level, sigma and kind, in time order.
    """
    seconds, level_m, _, kind = points.T
    slot = np.floor((seconds - seconds[0]) / slot_s(seconds))
    order = np.lexsort((level_m, kind, slot))
    changes = (np.diff(slot[order]) != 0) | (np.diff(kind[order]) != 0)
    ends = np.r_[True, changes] | np.r_[changes, True]
    return np.take(points, np.unique(np.r_[0, order[ends], len(points) - 1]), axis=0)


def slot_s(seconds: Floats) -> float:
    return max(float(seconds[-1] - seconds[0]), 1.0) / SLOTS
