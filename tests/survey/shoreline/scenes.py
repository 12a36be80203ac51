"""Rendered four-band scenes, 2 m a pixel, and the command run on them."""

import json

import numpy as np
import rasterio
from typer.testing import CliRunner

from floodeye.cli.survey import survey

SEA, GRASS = (500, 600, 350, 150), (500, 800, 600, 3000)
SOIL, SHADE = (1400, 1900, 2000, 2000), (260, 240, 150, 130)
# With SWIR.
SILT, WET_SAND = (1300, 1350, 1400, 950, 100), (1300, 1300, 1300, 1200, 1500)
CROP, FLOODED_CROP = (1000, 1000, 800, 1800, 1600), (900, 900, 700, 1400, 250)
SNOW, THIN_CLOUD = (8000, 7800, 7600, 6500, 600), (2600, 2400, 2100, 2800, 900)


def ground(kind, shape=(96, 96), texture=None, seed=0):
    texture = (0.005 if kind in (SEA, SILT) else 0.08) if texture is None else texture
    random = np.random.default_rng(seed)
    light = random.normal(1, texture, shape) * random.normal(1, 0.005, (len(kind), *shape))
    return np.array(kind)[:, None, None] * light


def coast(sea_columns=40):
    bands = ground(GRASS)
    bands[:, :, :sea_columns] = ground(SEA)[:, :, :sea_columns]
    return bands


def save(path, values, east_m=0, pixel_m=2, nodata=None, crs="EPSG:32630"):
    values = np.asarray(values, "float32").reshape(-1, *values.shape[-2:])
    place = rasterio.Affine(pixel_m, 0, 500_000 + east_m, 0, -pixel_m, 4_200_000)
    count, rows, columns = values.shape
    with rasterio.open(
        path, "w", "GTiff", columns, rows, count, crs, place, "float32", nodata
    ) as f:
        f.write(values)
    return path


def read(path):
    with rasterio.open(path) as source:
        return source.read(1)


def run(folder, bands, *arguments, nodata=None, order="b,g,r,n"):
    """Run the command on these bands, and return its report and its mask."""
    image = save(folder / "scene.tif", bands, nodata=nodata)
    words = ["shoreline", image, *arguments, "--bands", order, "--out", folder / "out", "--json"]
    result = CliRunner().invoke(survey, list(map(str, words)), catch_exceptions=False)
    return json.loads(result.stdout), read(folder / "out/water.tif")
