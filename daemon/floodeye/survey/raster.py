"""Read a GeoTIFF by named bands, a piece at a time."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags, Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from floodeye.arrays import Floats, Mask
from floodeye.errors import UsageError
from floodeye.survey.bands import name_bands
from floodeye.survey.grid import Box, Grid

MAX_PIXELS = 2_500_000_000
MAX_BANDS = 256
_CACHE_BYTES = 256 << 20  # GDAL would otherwise take a share of the machine's memory


@dataclass(frozen=True)
class Patch:
    """`values` is float32 (bands, rows, columns), scaled as the file says, 0 where not `valid`."""

    values: Floats
    valid: Mask
    grid: Grid


@dataclass(frozen=True)
class Raster:
    """`bands` gives each name's band number, in the file's order. `dataset` is rasterio's."""

    path: Path
    dataset: Any
    grid: Grid
    bands: dict[str, int]

    def require(self, *names: str) -> None:
        if not self.bands:
            raise UsageError(
                f"{self.path}: its {self.dataset.count} bands have no names; give them in the "
                "file's order, as in --bands blue,green,red,nir"
            )
        if absent := [name for name in names if name not in self.bands]:
            raise UsageError(
                f"{self.path}: no band is called {' or '.join(absent)}, only "
                f"{', '.join(self.bands)}; name them with --bands, in the file's order"
            )

    def read(self, names: Sequence[str | int], box: Box | None = None) -> Patch:
        """Bands by name, or by number from 1, over `box` or the whole raster."""
        box = box or self.grid.whole
        return self._read(names, box, self.grid.part(box))

    def overview(self, names: Sequence[str | int], longest_px: int = 1500) -> Patch:
        """Every so-manyth pixel, unblended, so that its histogram is the scene's."""
        return self._read(names, self.grid.whole, self.grid.reduced(longest_px))

    def _read(self, names: Sequence[str | int], box: Box, grid: Grid) -> Patch:
        if named := [name for name in names if isinstance(name, str)]:
            self.require(*named)
        numbers = [self.bands[name] if isinstance(name, str) else name for name in names]
        try:
            values, valid = self._masked(numbers, box, grid.shape)
        except RasterioError:
            raise UsageError(f"{self.path}: damaged or cut short; copy it again") from None
        for band, number in zip(values, numbers, strict=True):
            band *= self.dataset.scales[number - 1]
            band += self.dataset.offsets[number - 1]
        values[:, ~valid] = 0
        return Patch(values, valid, grid)

    def _masked(self, numbers: list[int], box: Box, shape: tuple[int, int]) -> tuple[Floats, Mask]:
        source = self.dataset
        where = {"window": box.window, "out_shape": shape, "resampling": Resampling.nearest}
        values = source.read(numbers, out_dtype="float32", **where)
        valid = np.isfinite(values).all(axis=0)
        flags = source.mask_flag_enums[numbers[0] - 1]
        if MaskFlags.all_valid in flags or (MaskFlags.alpha in flags and self._alpha_is_data):
            return values, valid
        with warnings.catch_warnings(action="ignore"):  # that no-data hides an alpha band
            if source.nodata == 0:  # dark water reads 0 in one band; a gap does in all
                return values, valid & source.read_masks(**where).any(axis=0)
            return values, valid & source.read_masks(numbers, **where).all(axis=0)

    @property
    def _alpha_is_data(self) -> bool:
        """Many programs mark any fourth band as transparency, near infrared included."""
        kinds = self.dataset.colorinterp
        named = (number for name, number in self.bands.items() if name != "alpha")
        return any(kinds[number - 1] == ColorInterp.alpha for number in named)


@contextmanager
def open_raster(path: Path, bands: str | None = None, *, placed: bool = True) -> Iterator[Raster]:
    """`bands` is the text of --bands. Unless `placed`, the file needs no position on a map."""
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), _open(path) as dataset:
        grid = Grid(dataset.height, dataset.width, dataset.transform, dataset.crs)
        _check(path, dataset, placed)
        has_alpha = dataset.colorinterp[-1] == ColorInterp.alpha
        described = dataset.descriptions if bands or dataset.count > 1 else [None]
        yield Raster(path, dataset, grid, name_bands(path, bands, described, has_alpha))


def _open(path: Path) -> Any:
    if path.is_dir():
        raise UsageError(f"{path}: this is a folder; name a file in it")
    if not path.is_file():
        raise UsageError(f"{path}: no such file; give a GeoTIFF on this computer")
    try:
        # GDAL goes by content, and other drivers would follow references to other files.
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            return rasterio.open(path.absolute(), driver="GTiff")
    except RasterioError:
        raise UsageError(f"{path}: not a readable GeoTIFF; export it as one") from None


def _check(path: Path, dataset: Any, placed: bool) -> None:
    if dataset.width * dataset.height > MAX_PIXELS or dataset.count > MAX_BANDS:
        raise UsageError(
            f"{path}: over the limit of {MAX_PIXELS:,} pixels and {MAX_BANDS} bands; crop it"
        )
    if dataset.transform.is_degenerate or (placed and dataset.transform.is_identity):
        raise UsageError(f"{path}: has no position on a map; georeference it, as a GeoTIFF")
