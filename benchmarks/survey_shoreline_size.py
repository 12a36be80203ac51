"""Peak memory and CPU time of `survey shoreline` on a scene 10,000 px square.

    python benchmarks/survey_shoreline_size.py

The scene is a mosaic of real ones: copies of the flood chip in its first 2,048 rows, which is as
busy as a scene gets, and copies of the harbour's open sea below. Its reference is made alike.
"""

import os
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio

from floodeye.survey.grid import RasterGrid
from floodeye.survey.outputs import write_geotiff
from floodeye.survey.shoreline.pixels import BANDS

DATA = Path(os.environ.get("FLOODEYE_DATA", Path(__file__).parents[2] / "shared" / "data"))
SIDE_PX, BUSY_ROWS = 10_000, 2048


def read(name):
    with rasterio.open(DATA / "multispectral" / name) as source:
        return source.read()


def mosaic(path, busy, calm, names):
    place = rasterio.Affine(10, 0, 500_000, 0, -10, 4_200_000), rasterio.CRS.from_epsg(32630)
    grid = RasterGrid(SIDE_PX, SIDE_PX, *place)
    with (
        rasterio.Env(GDAL_CACHEMAX=64),
        write_geotiff(path, grid, "int16", None, names=names) as write,
    ):
        for tile in grid.tiles(512):
            rows, columns = tile.core.shape
            write(tile.core, (busy if tile.core.top < BUSY_ROWS else calm)[:, :rows, :columns])


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        scene, label = Path(folder, "scene.tif"), Path(folder, "label.tif")
        sea = np.tile(read("harbour_bgrn.tif")[:, :, :64], (1, 2, 8))
        mosaic(scene, read("flood_bgrn.tif"), sea, BANDS)
        mosaic(label, read("flood_label.tif"), np.ones((1, 512, 512)), [""])
        command = ["survey", "shoreline", scene, "--reference", label, "--out", folder]
        subprocess.run([sys.executable, "-m", "floodeye", *command], check=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = used.ru_utime + used.ru_stime
    print(f"peak {used.ru_maxrss / 1024:.0f} MiB; {cpu_s:.0f} s of CPU, {cpu_s / 100:.2f} s a Mpx")
