"""Give a height to every cell that has none: a sink, a wall, or the bed around it."""

import numpy as np

from floodeye.survey.storage.bed import HOLE, MEASURED, OUTSIDE, Bed

SINK, WALL = -np.inf, np.inf


def close_gaps(bed: Bed, *, shore_is_known: bool, islands: bool) -> None:
    """Water that leaves the data is lost, unless the data end at the shore, as depths do."""
    for heights, kinds in zip(bed.heights, bed.kinds, strict=True):
        heights[kinds == OUTSIDE] = WALL if shore_is_known else SINK
        if islands:
            heights[kinds == HOLE] = WALL
    bed.heights[[0, -1]] = bed.heights[:, [0, -1]] = SINK
    if not islands:
        _fill_holes(bed)


def _fill_holes(bed: Bed) -> None:
    """From the rim inwards, each cell the mean of its known neighbours."""
    heights, front = bed.heights.ravel(), bed.beside(HOLE, MEASURED)
    while front.size:
        around = np.array(bed.neighbours(front))
        heights[front] = np.nanmean(heights[around], axis=0)
        front = np.unique(around[np.isnan(heights[around])])
