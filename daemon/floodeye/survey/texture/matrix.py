"""The neighbourhood grey-tone difference matrix of a picture (Amadasun and King, 1989)."""

from dataclasses import dataclass

import cv2
import numpy as np

from floodeye.arrays import Floats, Ints, Mask

LEVEL_COUNT = 257  # 0 to 255 as stored, or 1 to 256 when discretised


@dataclass(frozen=True)
class Neighbourhood:
    """The pixels within `distance_px` each way. `complete` leaves out those that lack some."""

    distance_px: int = 1
    complete: bool = False

    @property
    def fewest(self) -> int:
        """How many neighbours a pixel needs in order to count."""
        return (2 * self.distance_px + 1) ** 2 - 1 if self.complete else 1


@dataclass(frozen=True)
class Matrix:
    """Indexed by grey level on the last axis: IBSI's n and s. Adding merges tiles or slices."""

    counts: Ints
    differences: Floats

    def __add__(self, other: "Matrix") -> "Matrix":
        return Matrix(self.counts + other.counts, self.differences + other.differences)


def matrix(
    levels: Ints, valid: Mask, around: Neighbourhood, core: tuple[slice, slice] = np.s_[:, :]
) -> Matrix:
    """Of the valid pixels in `core`. Those outside it serve only as neighbours."""
    reach = (around.distance_px,) * 2
    gaps, counted = differences(levels, valid, reach, reach, around.fewest)
    tones, gaps = levels[core][counted[core]], gaps[core][counted[core]]
    return Matrix(np.bincount(tones, None, LEVEL_COUNT), np.bincount(tones, gaps, LEVEL_COUNT))


def differences(
    levels: Ints, valid: Mask, rows: tuple[int, int], columns: tuple[int, int], fewest: int
) -> tuple[Floats, Mask]:
    """How far each pixel is from its valid neighbours' mean, and whether it has `fewest` of them.

    Neighbours reach `rows` (up, down) and `columns` (left, right).
    """

    def around(values: Floats) -> Floats:
        size, anchor = (sum(columns) + 1, sum(rows) + 1), (columns[0], rows[0])
        sums: Floats = cv2.boxFilter(
            values, -1, size, anchor=anchor, normalize=False, borderType=cv2.BORDER_CONSTANT
        )
        sums -= values
        return sums

    tones = np.where(valid, levels, 0).astype(np.float64)
    neighbours = around(valid.astype(np.float64))
    counted = valid & (neighbours >= fewest)
    return np.abs(tones - around(tones) / np.maximum(neighbours, 1)) * counted, counted
