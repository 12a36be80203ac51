"""An orthophoto as a PNG with a world file, which a GIS puts in place."""

from collections.abc import Sequence
from pathlib import Path

import cv2

from floodeye.arrays import Floats
from floodeye.stereo.ortho import Photo, finer, orthophoto
from floodeye.stereo.surface import Grid


def write_orthophoto(path: Path, grid: Grid, elevation_m: Floats, photos: Sequence[Photo]) -> None:
    fine = finer(grid)
    north_up = orthophoto(grid, elevation_m, photos, fine)[::-1]
    path.write_bytes(cv2.imencode(".png", north_up)[1].tobytes())
    terms = fine.cell_m, 0, 0, -fine.cell_m, fine.x_m[0], fine.y_m[-1]
    path.with_suffix(".pgw").write_text("".join(f"{term:.9f}\n" for term in terms), "ascii")
