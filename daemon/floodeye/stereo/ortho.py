"""Photographs draped on the surface, as seen from straight above."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.geometry.pose import Viewpoint
from floodeye.stereo.filling import smoothed
from floodeye.stereo.surface import Grid

_SIDE_PX = 1600
_MOST_PX_A_CELL = 4


@dataclass(frozen=True, eq=False)
class Photo:
    view: Viewpoint
    frame: Frame

    @property
    def colour(self) -> Frame:
        return cv2.cvtColor(self.frame, cv2.COLOR_GRAY2BGR) if self.frame.ndim == 2 else self.frame


def nodes(grid: Grid, elevation_m: Floats) -> Floats:
    """World points (rows, columns, 3)."""
    return np.dstack([*np.meshgrid(grid.x_m, grid.y_m), elevation_m])


def finer(grid: Grid) -> Grid:
    """The same ground in smaller cells, since a photograph holds more detail than a surface."""
    parts = min(_MOST_PX_A_CELL, max(1, _SIDE_PX // max(grid.shape)))
    cell_m = grid.cell_m / parts
    x, y = (centre - (grid.cell_m - cell_m) / 2 for centre in grid.origin_m)
    return Grid((x, y), cell_m, (grid.shape[0] * parts, grid.shape[1] * parts))


def orthophoto(grid: Grid, elevation_m: Floats, photos: Sequence[Photo], target: Grid) -> Frame:
    """B, G, R, alpha on `target`, which covers `grid`; clear where there is no elevation.

    Each pixel comes from the first photograph that holds it.
    """
    size = target.shape[::-1]
    known = np.isfinite(elevation_m).astype(np.uint8)
    wanted = cv2.resize(known, size, interpolation=cv2.INTER_NEAREST_EXACT) > 0
    points = nodes(grid, smoothed(elevation_m, 0.5)).reshape(-1, 3)
    picture = np.zeros((*target.shape, 4), np.uint8)
    for photo in photos:
        pixels = photo.view.project(points).reshape(*grid.shape, 2).astype(np.float32)
        pixels = np.nan_to_num(pixels if target == grid else cv2.resize(pixels, size), nan=-9)
        draped = cv2.remap(photo.colour, pixels, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
        inside = ((pixels > -1) & (pixels < photo.view.lens.size)).all(axis=2)
        new = wanted & inside & (picture[..., 3] == 0)
        picture[new] = cv2.cvtColor(draped, cv2.COLOR_BGR2BGRA)[new]
    return picture
