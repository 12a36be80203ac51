"""A grid fixed to the scene, which lets a tile find exactly what the whole scene would."""

from collections.abc import Callable
from itertools import product

import numpy as np

from floodeye.arrays import Frame

CELL_PX = 64
MARGIN_PX = 8


def cell_by_cell(work: Callable[[Frame], Frame], image: Frame) -> Frame:
    """Filter each cell with its margin: for filters whose answer depends on their frame."""
    result = np.zeros_like(image)
    for top, left in product(*(range(0, n, CELL_PX) for n in image.shape[:2])):
        y, x, reach = min(top, MARGIN_PX), min(left, MARGIN_PX), CELL_PX + MARGIN_PX
        done = work(np.ascontiguousarray(image[top - y : top + reach, left - x : left + reach]))
        result[top : top + CELL_PX, left : left + CELL_PX] = done[y : y + CELL_PX, x : x + CELL_PX]
    return result
