"""Mean-shift segments of the visible bands.

No segment crosses the lines of a grid fixed to the scene, so a tile finds the very segments that
the whole scene would. Merging joins them again across those lines.
"""

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Ints, Mask
from floodeye.survey.shoreline.cells import CELL_PX, cell_by_cell
from floodeye.survey.shoreline.graph import ACROSS, DOWN, borders, groups, means

SPATIAL_RANGE_PX = 3
SPECTRAL_RANGE = 3  # of 255
SHIFTS = 5


def smallest_area_px(pixel_m: float) -> int:
    return int(np.clip(round(100 / pixel_m), 2, CELL_PX**2 // 16))


def segment(colour: Frame, layers: Floats, valid: Mask, smallest_px: int) -> Ints:
    """Label a window whose corner lies on the grid. `layers` decide where scraps belong."""
    modes = cell_by_cell(_mean_shift, colour)
    rows, columns = (np.arange(n, dtype=np.int32) // CELL_PX for n in valid.shape)
    zone = 2 * (rows[:, None] * len(columns) + columns) + valid
    return _absorb_scraps(_same_mode(modes, zone), layers, zone, smallest_px)


def _mean_shift(colour: Frame) -> Frame:
    stop = (cv2.TERM_CRITERIA_MAX_ITER | cv2.TERM_CRITERIA_EPS, SHIFTS, 1)
    return cv2.pyrMeanShiftFiltering(colour, SPATIAL_RANGE_PX, SPECTRAL_RANGE, None, 0, stop)


def _same_mode(modes: Frame, zone: Ints) -> Ints:
    # Pixels and the links between them, drawn at twice the size, are labelled as one picture.
    drawn = np.zeros((2 * zone.shape[0] - 1, 2 * zone.shape[1] - 1), np.uint8)
    drawn[::2, ::2] = 1
    for (a, b), links in ((ACROSS, drawn[::2, 1::2]), (DOWN, drawn[1::2, ::2])):
        step = np.square(modes[a].astype(np.int32) - modes[b])
        near = step[..., 0] + step[..., 1] + step[..., 2] <= SPECTRAL_RANGE**2
        links[:] = near & (zone[a] == zone[b])
    return np.asarray(cv2.connectedComponents(drawn, connectivity=4)[1][::2, ::2] - 1)


def _absorb_scraps(labels: Ints, layers: Floats, zone: Ints, smallest_px: int) -> Ints:
    """Join each segment under the smallest area to its likest neighbour, until none is left."""
    here, there = borders(labels)
    inside = zone.ravel()[here] == zone.ravel()[there]
    first, second = labels.ravel()[here[inside]], labels.ravel()[there[inside]]
    while True:
        small = np.bincount(labels.ravel()) < smallest_px
        open_ = (first != second) & (small[first] | small[second])
        if not open_.any():
            return labels
        first, second = first[open_], second[open_]
        joined = _join_likest(first, second, small, means(labels, layers).astype(np.float32))
        labels, first, second = joined[labels], joined[first], joined[second]


def _join_likest(first: Ints, second: Ints, small: Mask, mean: Floats) -> Ints:
    distance = sum(np.abs(layer[first] - layer[second]) for layer in mean.T.copy())
    # A positive float's bits sort as it does, so one minimum finds the likest and breaks ties.
    rank = np.asarray(distance, np.float32).view(np.int32).astype(np.int64) << 32
    best = np.full(len(small), np.iinfo(np.int64).max)
    np.minimum.at(best, first, rank | second)
    np.minimum.at(best, second, rank | first)
    scraps = np.flatnonzero(small & (best < np.iinfo(np.int64).max))
    return groups(len(small), scraps, best[scraps] & 0xFFFFFFFF)
