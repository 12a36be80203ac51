"""The mean level of a record, whichever cells happened to match.

A plain mean of all points counts rocks, and counts crests more than the troughs that they hide.
So each cell is averaged over time, cells that stand apart are dropped, and of the rest only those
that matched most often are used.
"""

import numpy as np

from floodeye.arrays import Floats, Mask

_LEAST_CELLS = 20
_BLOCKS = 4  # a side: neighbouring cells ride the same wave, so only blocks count as independent


class MeanLevel:
    def __init__(self, shape: tuple[int, int]) -> None:
        self._count, self._sum, self._squares = np.zeros((3, *shape))

    def add(self, elevation_m: Floats) -> None:
        matched = np.isfinite(elevation_m)
        heights = np.where(matched, elevation_m, 0).astype(float, copy=False)
        self._count += matched
        self._sum += heights
        self._squares += heights * heights

    def estimate(self) -> tuple[float, float] | None:
        """The level and its standard error, without the calibration's. None if too few matched."""
        rows, columns = np.nonzero(self._count)
        if len(rows) < _LEAST_CELLS:
            return None
        count = self._count[rows, columns]
        means = self._sum[rows, columns] / count
        variances = np.maximum(self._squares[rows, columns] / count - means**2, 0)
        water = _with_the_rest(means, float(np.sqrt(np.median(variances))))
        best = water & (count >= 0.95 * np.quantile(count[water], 0.8))
        error = _standard_error(means[best], rows[best], columns[best])
        return float(means[best].mean()), error


def _with_the_rest(means: Floats, swing_m: float) -> Mask:
    apart = np.abs(means - np.median(means))
    return np.asarray(apart <= max(4 * 1.4826 * float(np.median(apart)), swing_m))


def _standard_error(means: Floats, rows: Floats, columns: Floats) -> float:
    def part(index: Floats) -> Floats:
        return np.asarray((index - index.min()) * _BLOCKS // (np.ptp(index) + 1))

    block = part(rows) * _BLOCKS + part(columns)
    sums = np.bincount(block, means - means.mean())
    blocks = len(np.unique(block))
    return float(np.sqrt((sums**2).sum() * blocks / max(1, blocks - 1)) / len(means))
