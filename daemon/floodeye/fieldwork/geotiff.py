"""A GeoTIFF of heights, as a point at the middle of each cell."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from floodeye.arrays import Floats
from floodeye.errors import UsageError
from floodeye.fieldwork.limits import check_count


def read_geotiff(path: Path) -> Floats:
    try:
        import rasterio
    except ImportError:
        raise UsageError(
            f"{path}: GeoTIFF needs an extra; export it as XYZ, or "
            "in floodeye's source folder, run `pip install '.[survey]'`"
        ) from None
    try:
        # GDAL goes by content, and other drivers would follow references to other files.
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(path.absolute(), driver="GTiff") as grid,
        ):
            _check(path, grid)
            return _points(grid)
    except rasterio.errors.RasterioError:
        raise UsageError(f"{path}: not a whole GeoTIFF; export it again") from None


def _check(path: Path, grid: Any) -> None:
    check_count(path, grid.width * grid.height)
    if grid.count > 2:
        raise UsageError(
            f"{path}: has {grid.count} bands, like a photograph; give the height model"
        )
    if grid.transform.is_identity:
        raise UsageError(f"{path}: has no position on a map; export it as a GeoTIFF")
    if grid.crs and (grid.crs.is_geographic or grid.crs.linear_units not in ("metre", "unknown")):
        raise UsageError(f"{path}: its grid is not in metres; reproject it to the control points'")


def _points(grid: Any) -> Floats:
    heights = grid.read(1, masked=True)
    rows, columns = np.nonzero(~np.ma.getmaskarray(heights))
    points = np.empty((len(rows), 3))
    for axis, (a, b, c) in enumerate((grid.transform[:3], grid.transform[3:6])):
        points[:, axis] = a * (columns + 0.5) + b * (rows + 0.5) + c
    points[:, 2] = heights.data[rows, columns].astype(float) * grid.scales[0] + grid.offsets[0]
    return points
