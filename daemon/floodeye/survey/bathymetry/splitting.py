"""Hold soundings back for testing, by area: neighbours have nearly the same depth and colour."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from floodeye.arrays import Ints, Mask
from floodeye.survey.bathymetry.dataset import TEST, TRAIN, UNUSED
from floodeye.survey.grid import Box, Grid, Tile
from floodeye.survey.vectors import burn

GAP_PX = 2
_BLOCKS_ACROSS = 6


def block_size_px(pixels: Ints) -> int:
    return max(4 * GAP_PX, int(np.ptp(pixels, axis=0).max()) // _BLOCKS_ACROSS)


def in_test_blocks(pixels: Ints, block_px: int, share: float, seed: int) -> Mask:
    """Whole squares, drawn at random until they hold about `share` of the soundings."""
    _, block, counts = np.unique(
        pixels // block_px, axis=0, return_inverse=True, return_counts=True
    )
    order = np.random.default_rng(seed).permutation(len(counts))
    reached = np.cumsum(counts[order])
    taken = 1 + np.abs(reached - share * len(pixels)).argmin() if share else 0
    return np.isin(block.ravel(), order[:taken])


def in_polygons(pixels: Ints, polygons: Sequence[dict[str, Any]], grid: Grid) -> Mask:
    inside = np.zeros(len(pixels), bool)
    for tile in grid.tiles():
        if (here := within(pixels, tile.core)).any():
            inside[here] = burn(polygons, grid.part(tile.core))[local(pixels[here], tile.core)]
    return inside


def with_gap(pixels: Ints, is_test: Mask, grid: Grid, gap_px: int) -> Ints:
    """TRAIN or TEST for each sounding; UNUSED for one that would train too near a test one."""
    area = np.where(is_test, TEST, TRAIN)
    for tile in grid.tiles(halo=gap_px):
        if (here := within(pixels, tile.core) & ~is_test).any():
            near = _near(pixels[is_test], tile, gap_px)[local(pixels[here], tile.padded)]
            area[here] = np.where(near, UNUSED, TRAIN)
    return area


def _near(pixels: Ints, tile: Tile, gap_px: int) -> Mask:
    marked = np.zeros(tile.padded.shape, np.uint8)
    marked[local(pixels[within(pixels, tile.padded)], tile.padded)] = 1
    return cv2.dilate(marked, np.ones((2 * gap_px + 1,) * 2, np.uint8)) > 0


def within(pixels: Ints, box: Box) -> Mask:
    inside = (pixels >= (box.top, box.left)) & (pixels < (box.bottom, box.right))
    return np.asarray(inside.all(axis=1))


def local(pixels: Ints, box: Box) -> tuple[Ints, Ints]:
    """An index into an array that covers `box`."""
    return pixels[:, 0] - box.top, pixels[:, 1] - box.left
