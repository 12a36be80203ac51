"""Merge the bed points of overlapping frames, so that one frame's glint or shadow is outvoted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats, Ints
from floodeye.survey.bathymetry.frames.beds import cells_of
from floodeye.survey.grid import Grid

_MAD_TO_SIGMA = 1.4826
_AGREEING_M = 0.05


@dataclass(frozen=True, eq=False)
class Votes:
    """One frame's height for each cell that it sees: more pixels give it no more say."""

    cells: Ints
    heights_m: Floats


@dataclass(frozen=True, eq=False)
class Merged:
    """For each of `cells`: its height, the frames that agree, and the robust scatter of all."""

    cells: Ints
    heights_m: Floats
    frames: Ints
    spread_m: Floats


def vote(grid: Grid, points: Floats) -> Votes:
    cells = cells_of(grid, points)
    kept = (cells >= 0) & np.isfinite(points[:, 2])
    seen, group = np.unique(cells[kept], return_inverse=True)
    return Votes(seen.astype(np.int32), _medians(group, points[kept, 2]).astype(np.float32))


def merge(votes: Sequence[Votes]) -> Merged:
    """The mean of the frames that lie within three robust deviations of their median."""
    cells, group = np.unique(np.concatenate([v.cells for v in votes]), return_inverse=True)
    heights_m = np.concatenate([v.heights_m for v in votes])
    off_m = np.abs(heights_m - _medians(group, heights_m)[group])
    spread_m = _MAD_TO_SIGMA * _medians(group, off_m)
    agree = off_m <= np.maximum(3 * spread_m, _AGREEING_M)[group]
    frames = np.bincount(group[agree])
    means_m = np.bincount(group[agree], heights_m[agree]) / frames
    return Merged(cells, means_m, frames, np.where(np.bincount(group) > 1, spread_m, np.nan))


def _medians(group: Ints, values: Floats) -> Floats:
    ordered, counts = values[np.lexsort((values, group))], np.bincount(group)
    starts = np.cumsum(counts) - counts
    return np.asarray((ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2)
