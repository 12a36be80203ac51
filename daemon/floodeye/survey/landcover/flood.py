"""A flood mask, brought on to the pixels of the land-cover map."""

import numpy as np
import rasterio
from rasterio.warp import reproject

from floodeye.arrays import Floats, Ints
from floodeye.errors import UsageError
from floodeye.survey.grid import Box, Grid
from floodeye.survey.raster import Raster

DRY, FLOODED, UNSEEN = range(3)


class Flood:
    """The mask may come from another sensor or date, so its pixels need not be the map's."""

    def __init__(self, mask: Raster, grid: Grid) -> None:
        self._mask, self._grid, self._same = mask, grid, grid.matches(mask.grid)
        if mask.dataset.count != 1:
            raise UsageError(f"--flood {mask.path}: has several bands; give a mask with one")
        if not (self._same or (grid.crs and mask.grid.crs)):
            raise UsageError(f"--flood {mask.path}: it or the image has no coordinate system")
        if (self.overview(1500) == UNSEEN).all():
            raise UsageError(f"--flood {mask.path}: has no data over the image; is it this site's?")

    def states(self, box: Box) -> Ints:
        """`DRY`, `FLOODED` or `UNSEEN` for each pixel."""
        if not self._same:
            return self._states(self._warped(self._grid.part(box)))
        patch = self._mask.read([1], box)
        return self._states(np.where(patch.valid, patch.values[0], np.nan))

    def overview(self, longest_px: int) -> Ints:
        if not self._same:
            return self._states(self._warped(self._grid.reduced(longest_px)))
        patch = self._mask.overview([1], longest_px)
        return self._states(np.where(patch.valid, patch.values[0], np.nan))

    def _warped(self, grid: Grid) -> Floats:
        values = np.full(grid.shape, np.nan, np.float32)
        source = rasterio.band(self._mask.dataset, 1)
        reproject(source, values, dst_transform=grid.transform, dst_crs=grid.crs, dst_nodata=np.nan)
        return values

    def _states(self, values: Floats) -> Ints:
        # Read as unseen, the water of a mask of 0 and 255 would pass for no flood at all.
        if (strange := values[(values > 0) & (values != 1)]).size:
            raise UsageError(
                f"--flood {self._mask.path}: holds the value {strange[0]:g}; a mask has 1 for "
                "water, 0 for land, and no-data"
            )
        return np.select([values == 0, values == 1], [DRY, FLOODED], UNSEEN)
