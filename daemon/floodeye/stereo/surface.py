"""The ground grid, and the water's surface on it at one moment."""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats, Mask


@dataclass(frozen=True)
class Grid:
    """Square cells. Columns run along world x and rows along world y; z is up.

    `origin_m` is the centre of cell [0, 0], and `shape` is (rows, columns).
    """

    origin_m: tuple[float, float]
    cell_m: float
    shape: tuple[int, int]

    @property
    def x_m(self) -> Floats:
        return self.origin_m[0] + self.cell_m * np.arange(self.shape[1])

    @property
    def y_m(self) -> Floats:
        return self.origin_m[1] + self.cell_m * np.arange(self.shape[0])


@dataclass(frozen=True, eq=False)
class Surface:
    """One epoch. Both arrays have the grid's shape, and are NaN where nothing was matched.

    `visible` marks the cells that both cameras see, outside any exclusion. `rays` counts the
    matches behind the cells: far off, several cells can lie between the same two rays.
    """

    grid: Grid
    elevation_m: Floats
    correlation: Floats
    visible: Mask
    rays: int = 0

    @property
    def points(self) -> int:
        return int(np.isfinite(self.elevation_m).sum())

    @property
    def coverage(self) -> float:
        """The share of the visible cells that were matched."""
        return self.points / max(1, int(self.visible.sum()))
