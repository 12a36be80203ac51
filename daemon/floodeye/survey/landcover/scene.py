"""A raster as cells with features. One grey scale serves all its tiles."""

import numpy as np

from floodeye.arrays import Floats, Mask
from floodeye.errors import UsageError
from floodeye.survey.grid import Box
from floodeye.survey.landcover.describing import Recipe, describe
from floodeye.survey.raster import Raster
from floodeye.survey.texture.levels import Scale
from floodeye.survey.texture.source import Part, grey, read_padded, used_bands

_LEVELS = 64
_SPAN_PERCENTILES = 0.5, 99.5  # glint and white roofs would squeeze the rest into a few levels


class Scene:
    def __init__(self, raster: Raster, recipe: Recipe) -> None:
        self.raster, self.recipe = raster, recipe
        self.cell_grid = recipe.cells.grid(raster.grid)
        self.tiles = recipe.cells.tiles(raster.grid)
        self._names = used_bands(raster)
        small = raster.overview(self._names)
        if not small.valid.any():
            raise UsageError(f"{raster.path}: every pixel is no-data; is it the right file?")
        low, high = np.percentile(grey(small.values, self._names)[small.valid], _SPAN_PERCENTILES)
        self._scale = Scale(float(low), float(high), _LEVELS)

    def features(self, cells: Box) -> Floats:
        """(rows, columns, features); NaN where there is no data."""
        part = self.recipe.cells.windows(cells)
        values, valid = read_padded(self._read, self.raster.grid.shape, part)
        return describe(values, grey(values, self._names), valid, self._scale, self.recipe)

    def pixels(self, cells: Box) -> Box:
        """Those of the raster that these cells cover."""
        side, grid = self.recipe.cell_px, self.raster.grid
        bottom, right = min(cells.bottom * side, grid.rows), min(cells.right * side, grid.columns)
        return Box(cells.top * side, cells.left * side, bottom, right)

    def valid(self, pixels: Box) -> Mask:
        return self._read(pixels.slices)[1]

    def _read(self, part: Part) -> tuple[Floats, Mask]:
        rows, columns = part
        box = Box(rows.start, columns.start, rows.stop, columns.stop)
        patch = self.raster.read(self._names, box)
        return patch.values, patch.valid
