"""Water rising over a bed from given cells. Each cell is visited once, whatever the levels."""

from dataclasses import dataclass, replace

import numpy as np

from floodeye.arrays import Ints
from floodeye.survey.storage.bed import HOLE, Bed, on_disk
from floodeye.survey.storage.gaps import SINK, WALL


@dataclass(frozen=True)
class Pool:
    """`shore` holds the dry cells that touch the water."""

    shore: Ints
    level_m: float = SINK
    cells: int = 0
    hole_cells: int = 0
    heights_m: float = 0.0  # their sum
    lowest: tuple[float, int] = (WALL, 0)  # height and cell

    @property
    def depths_m(self) -> float:
        return max(0.0, self.cells * self.level_m - self.heights_m)


@dataclass(frozen=True)
class Leak:
    """The cell at the edge of the data where the water leaves."""

    cell: int
    height_m: float


class Flood:
    """Unless it `leaks`, the edge of the data holds water like a wall."""

    def __init__(self, bed: Bed, seeds: Ints, leaks: bool = True) -> None:
        self._bed, self._heights, self._leaks = bed, bed.heights.ravel(), leaks
        self.reached = on_disk(bed.scratch, bed.heights.shape, "u2")  # in which rise, from 1
        self._rises = 1
        self.reached.ravel()[seeds] = 1
        self.pool = Pool(seeds)

    def rise(self, level_m: float) -> Leak | None:
        """If it leaks, the pool stays as it was. `pool.lowest` is the lowest cell newly wetted."""
        self._rises += 1
        pool = replace(self.pool, level_m=level_m, lowest=(WALL, 0))
        front, dry = pool.shore, []
        while front.size:
            is_wet = self._heights[front] <= level_m
            dry.append(front[~is_wet])
            wet = front[is_wet]
            pool, front = self._wetted(pool, wet), self._spread(wet)
            if (lost := self._heights[front] == SINK).any():
                if self._leaks:
                    return self._undo(wet)
                front = front[~lost]
        self.pool = replace(pool, shore=np.concatenate([front, *dry]))
        return None

    def _wetted(self, pool: Pool, wet: Ints) -> Pool:
        if not wet.size:
            return pool
        heights = self._heights[wet]
        lowest = heights.argmin()
        return Pool(
            pool.shore,
            pool.level_m,
            pool.cells + wet.size,
            pool.hole_cells + int(np.count_nonzero(self._bed.kinds.ravel()[wet] == HOLE)),
            pool.heights_m + float(heights.sum(dtype=float)),
            min(pool.lowest, (float(heights[lowest]), int(wet[lowest]))),
        )

    def _spread(self, wet: Ints) -> Ints:
        reached, found = self.reached.ravel(), []
        for cells in self._bed.neighbours(wet):  # one side at a time, so that none comes twice
            found.append(cells[reached[cells] == 0])
            reached[found[-1]] = self._rises
        return np.concatenate(found)

    def _undo(self, wet: Ints) -> Leak:
        for rows in np.array_split(self.reached, 1 + self.reached.size // 2**22):
            rows[rows == self._rises] = 0
        edge = wet[np.any([self._heights[n] == SINK for n in self._bed.neighbours(wet)], axis=0)]
        cell = int(edge[self._heights[edge].argmin()])
        return Leak(cell, float(self._heights[cell]))
