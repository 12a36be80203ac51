"""Read a frame's bands, and find the sun's glitter in them."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import rasterio
from rasterio.enums import Resampling
from rasterio.errors import RasterioError

from floodeye.arrays import Floats, Mask
from floodeye.errors import UsageError

DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".jpg": "JPEG", ".jpeg": "JPEG", ".png": "PNG"}
MAX_PIXELS = 600_000_000
_MAX_BANDS = 32
# GDAL would otherwise make up the rest of a file that was cut short.
_STRICT = {"GDAL_ERROR_ON_LIBJPEG_WARNING": True, "GDAL_PNG_WHOLE_IMAGE_OPTIM": False}
_SPARKLE = 1.2
_BURNT_OUT = 0.98


@dataclass(frozen=True, eq=False)
class Picture:
    """`bands` is float32 (bands, rows, columns), NaN where a camera has no picture."""

    bands: Floats
    glint: Mask

    @property
    def size(self) -> tuple[int, int]:
        return self.glint.shape[1], self.glint.shape[0]


def reduced_size(size: tuple[int, int], max_side_px: int) -> tuple[int, int]:
    scale = min(1.0, max_side_px / max(size))
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def read_picture(path: Path, max_side_px: int) -> Picture:
    """As the sensor took it: an EXIF rotation is not applied, as poses do not hold one."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # that it has no place on a map
            rasterio.Env(GDAL_CACHEMAX=256 << 20, **_STRICT),
            rasterio.open(path.absolute(), driver=DRIVERS[path.suffix.lower()]) as file,
        ):
            return _deglinted(_read(path, file, max_side_px))
    except RasterioError:
        raise UsageError(f"{path}: not a whole picture; copy it again, or remove it") from None


def _read(path: Path, file: Any, max_side_px: int) -> Floats:
    if file.width * file.height > MAX_PIXELS or file.count > _MAX_BANDS:
        raise UsageError(
            f"{path}: over the limit of {MAX_PIXELS:,} pixels and {_MAX_BANDS} bands; reduce it"
        )
    shape = reduced_size((file.width, file.height), max_side_px)[::-1]
    return np.asarray(file.read(out_shape=shape, resampling=Resampling.average))


def _deglinted(values: Floats) -> Picture:
    """A sparkle outshines its surroundings in every band, and takes their colour here."""
    bands = values.astype(np.float32)
    around = np.stack([cv2.medianBlur(band, 5) for band in bands])
    # The floor keeps the noise of black water from counting as sparkles.
    floor = 0.02 * np.nanmean(bands)
    sparkles = (bands > _SPARKLE * around + floor).all(axis=0)
    white = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else np.inf
    burnt_out = (bands >= _BURNT_OUT * white).all(axis=0)
    return Picture(np.where(sparkles, around, bands), sparkles | burnt_out)
