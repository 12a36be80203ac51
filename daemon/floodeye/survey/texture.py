"""NGTDM texture of an image file, tile by tile: for the whole image, or as maps of its windows.

A plain picture is measured without the survey extra, so whatever needs rasterio is imported only
for a GeoTIFF or for maps.
"""

import logging
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import cv2
import numpy as np
from PIL import Image, ImageOps

from floodeye.arrays import Floats, Frame, Mask
from floodeye.errors import FloodeyeError, UsageError
from floodeye.survey import Track, no_progress, require
from floodeye.survey.grid import TILE_PX, Box, RasterGrid
from floodeye.survey.ngtdm import (
    FEATURE_NAMES,
    LEVEL_COUNT,
    Neighbourhood,
    Ngtdm,
    Quantiser,
    compute_feature_maps,
    compute_ngtdm,
)
from floodeye.survey.products import is_product

if TYPE_CHECKING:
    from floodeye.survey.raster import Raster

log = logging.getLogger(__name__)

DEFAULT_LEVELS = 64
_LUMA = {"red": 0.299, "green": 0.587, "blue": 0.114}
_GEO_TAGS = {33550, 33922, 34264, 34735, 42113}  # position, coordinate system, no-data
_TIFF_SIGNATURES = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_PLAIN_FORMATS = "PNG", "JPEG", "TIFF", "BMP", "PPM", "WEBP"
_PANEL_PX = 500

ReadBox = Callable[[Box], tuple[Floats, Mask]]
"""Returns a box's values, (..., rows, columns), and which of its pixels have data."""


@dataclass(frozen=True)
class GreyImage:
    """A plain picture or a GeoTIFF as one grey band, which is read a box at a time."""

    path: Path
    grid: RasterGrid
    read: ReadBox
    cloud_report: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class CellLayout:
    """Square cells over a raster, each at the centre of the window that describes it.

    Tiles hold whole cells and are read with whole windows, so no seam can show.
    """

    window_px: int
    side_px: int
    tile_px: int = TILE_PX

    def tiles(self, cell_grid: RasterGrid) -> list[Box]:
        """Divide a grid of cells into tiles that cover about `tile_px` pixels a side."""
        return [tile.core for tile in cell_grid.tiles(self.tile_px // self.side_px)]

    def read_windows(self, read: ReadBox, grid: RasterGrid, cells: Box) -> tuple[Floats, Mask]:
        """Read the pixels under these cells' windows. Those beyond `grid` have no data."""
        before = self._margin_px
        after = self.window_px - self.side_px - before
        top, left = cells.top * self.side_px - before, cells.left * self.side_px - before
        bottom, right = cells.bottom * self.side_px + after, cells.right * self.side_px + after
        box = grid.pad(Box(top, left, bottom, right), 0)
        values, valid = read(box)
        beyond = [(box.top - top, bottom - box.bottom), (box.left - left, right - box.right)]
        return np.pad(values, [(0, 0)] * (values.ndim - 2) + beyond), np.pad(valid, beyond)

    def sum_cells(self, values: Floats) -> Floats:
        """Sum each cell's own pixels, in an array that `read_windows` returned."""
        rows, columns = ((n - self.window_px) // self.side_px + 1 for n in values.shape)
        own = values[self._margin_px :, self._margin_px :]
        own = own[: rows * self.side_px, : columns * self.side_px]
        row_sums = own.reshape(rows, self.side_px, -1).sum(axis=1, dtype=float)
        sums: Floats = row_sums.reshape(rows, columns, self.side_px).sum(axis=2)
        return sums

    @property
    def _margin_px(self) -> int:
        return (self.window_px - self.side_px) // 2


@contextmanager
def open_grey(path: Path, bands: str | None = None, cloud_mask: bool = True) -> Iterator[GreyImage]:
    """Open an image as one grey band. `bands` is the text of --bands, for a TIFF or a product."""
    if not (path.is_file() or path.is_dir()):
        raise UsageError(f"{path}: no such file; give a PNG, JPEG, TIFF, GeoTIFF or a product")
    if _needs_rasterio(path, bands):
        require("survey")
        from floodeye.survey.raster import open_raster

        with open_raster(path, bands, cloud_mask=cloud_mask, alone=True) as raster:
            raster.require_clear()
            yield _raster_to_grey(raster)
    else:
        if bands:
            log.warning("%s is not a TIFF, so --bands does not apply; its luma is used", path)
        values, valid = _read_plain_picture(path)
        grid = RasterGrid(*valid.shape)
        yield GreyImage(path, grid, lambda box: (values[box.slices], valid[box.slices]))


def choose_bands(raster: "Raster") -> Sequence[str | int]:
    """Return the bands that texture is measured on: the only one, or else all that have names."""
    if raster.dataset.count == 1 or (not raster.bands and _is_grey_picture(raster)):
        return [1]
    raster.require_bands()
    return raster.band_names


def _is_grey_picture(raster: "Raster") -> bool:
    return [kind.name for kind in raster.dataset.colorinterp] == ["gray", "alpha"]


def bands_to_grey(values: Floats, bands: Sequence[str | int]) -> Floats:
    """Return the luma if red, green and blue are all among the bands, or else the bands' mean."""
    if set(_LUMA) <= set(bands):
        red, green, blue = (share * values[bands.index(name)] for name, share in _LUMA.items())
        return np.asarray(red + green + blue)
    return np.asarray(values.mean(axis=0))


def _raster_to_grey(raster: "Raster") -> GreyImage:
    bands = choose_bands(raster)
    is_eight_bit = raster.dataset.dtypes[0] == "uint8" and raster.dataset.scales[0] == 1

    def read(box: Box) -> tuple[Floats, Mask]:
        patch = raster.read(bands, box)
        grey = bands_to_grey(patch.values, bands)
        return np.rint(grey) if is_eight_bit else grey, patch.valid

    return GreyImage(raster.path, raster.grid, read, raster.cloud_report)


def _needs_rasterio(path: Path, bands: str | None) -> bool:
    if is_product(path) or path.suffix.casefold() == ".jp2":
        return True
    with path.open("rb") as file:
        return file.read(4) in _TIFF_SIGNATURES and (bool(bands) or not _is_plain_tiff(path))


def _is_plain_tiff(path: Path) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=["TIFF"]) as image:
            return not _GEO_TAGS & set(image.getexif())
    except (OSError, ValueError, Image.DecompressionBombError):
        return False


def _read_plain_picture(path: Path) -> tuple[Floats, Mask]:
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(path, formats=_PLAIN_FORMATS) as file,
        ):
            if getattr(file, "n_frames", 1) > 1:
                log.warning("%s holds several pictures; only the first is read", path)
            image = ImageOps.exif_transpose(file)
            if image.mode[0] in "IF":  # more than 8 bits
                values = np.asarray(image)
                return values, np.isfinite(values)
            if image.has_transparency_data:
                image = image.convert("RGBA")
                return np.asarray(image.convert("L")), np.asarray(image.getchannel("A")) > 0
            return np.asarray(image.convert("L")), np.broadcast_to(True, image.size[::-1])
    except Image.DecompressionBombError:
        raise UsageError(f"{path}: too large to read whole; save it as a TIFF") from None
    except (OSError, ValueError, SyntaxError):
        raise UsageError(f"{path}: not a readable picture; give a PNG, JPEG or TIFF") from None


def apply_mask(image: GreyImage, mask: GreyImage) -> GreyImage:
    """Return the image with data only where `mask` is above zero."""
    both_geotiffs = image.grid.transform is not None and mask.grid.transform is not None
    if mask.grid.shape != image.grid.shape or (both_geotiffs and not image.grid.matches(mask.grid)):
        raise UsageError(f"--mask {mask.path}: its size or position is not {image.path}'s")

    def read(box: Box) -> tuple[Floats, Mask]:
        (values, valid), (mask_values, mask_valid) = image.read(box), mask.read(box)
        return values, valid & mask_valid & (mask_values > 0)

    return replace(image, read=read)


def quantise_image(
    image: GreyImage, count: int | None, span: tuple[float, float] | None
) -> GreyImage:
    """Return the image as grey levels: `count` bins over `span`, or over its own range.

    Given neither, whole numbers from 0 to 255 are kept as they are.
    """
    quantiser = Quantiser(*span, count or DEFAULT_LEVELS) if span else _fit_quantiser(image, count)

    def read(box: Box) -> tuple[Floats, Mask]:
        values, valid = image.read(box)
        levels = quantiser.quantise(values, valid) if quantiser else np.where(valid, values, 0)
        return levels.astype(np.uint16), valid

    return replace(image, read=read)


def _fit_quantiser(image: GreyImage, count: int | None) -> Quantiser | None:
    low, high, all_integers = math.inf, -math.inf, True
    for tile in image.grid.tiles():
        values, valid = image.read(tile.core)
        if (known := values[valid]).size:
            low, high = min(low, float(known.min())), max(high, float(known.max()))
            all_integers = all_integers and bool((known == np.floor(known)).all())
    if low > high or (count is None and all_integers and low >= 0 and high <= 255):
        return None
    if count is None:
        log.info("%s: %g to %g, taken as %d grey levels", image.path, low, high, DEFAULT_LEVELS)
    return Quantiser(low, high, count or DEFAULT_LEVELS)


def compute_image_ngtdm(
    levels: GreyImage, around: Neighbourhood, track: Track = no_progress, tile_px: int = TILE_PX
) -> Ngtdm:
    """Return the NGTDM of a whole quantised image, added up tile by tile."""
    tiles = levels.grid.tiles(tile_px, around.distance_px)
    total = Ngtdm(np.zeros(LEVEL_COUNT, np.int64), np.zeros(LEVEL_COUNT))
    for tile in track(tiles, "Counting") if len(tiles) > 1 else tiles:
        total += compute_ngtdm(*levels.read(tile.padded), around, tile.core_slices)
    if not total.counts.any():
        raise FloodeyeError(
            f"{levels.path}: no pixel has the neighbours it needs; check the picture's size and "
            "no-data against --mask, --distance and --complete"
        )
    return total


def write_texture_maps(
    path: Path,
    levels: GreyImage,
    around: Neighbourhood,
    layout: CellLayout,
    track: Track = no_progress,
) -> None:
    """Write each cell's features as a five-band GeoTIFF, with a PNG preview beside it."""
    from rasterio import Affine

    from floodeye.survey.outputs import write_geotiff, write_png
    from floodeye.survey.raster import open_raster

    grid = levels.grid
    if grid.transform is None or grid.transform.is_identity:
        # A picture with no position goes where QGIS puts one: down and right from the origin.
        grid = RasterGrid(*grid.shape, Affine.scale(1, -1))
    cell_grid = grid.coarsen(layout.side_px)
    with write_geotiff(path, cell_grid, "float32", np.nan, names=FEATURE_NAMES) as write:
        for cells in track(layout.tiles(cell_grid), "Mapping texture"):
            values, valid = layout.read_windows(levels.read, grid, cells)
            maps = compute_feature_maps(values, valid, around, layout.window_px, layout.side_px)
            write(cells, np.where(layout.sum_cells(valid) > 0, maps, np.nan))
    with open_raster(path, ",".join(FEATURE_NAMES)) as written:
        overview = written.read_overview(FEATURE_NAMES, _PANEL_PX).with_nan
    panels = list(map(_draw_panel, FEATURE_NAMES, overview))
    panels.append(np.zeros_like(panels[0]))
    write_png(path.with_suffix(".png"), np.vstack([np.hstack(panels[:3]), np.hstack(panels[3:])]))


def _draw_panel(name: str, values: Floats) -> Frame:
    """Draw one feature on a logarithmic scale, since each spans several powers of ten."""
    from floodeye.survey.outputs import stretch_contrast

    zoom = _PANEL_PX / max(values.shape)
    size = [max(round(side * zoom), 1) for side in values.shape[::-1]]
    values = cv2.resize(values, size, interpolation=cv2.INTER_NEAREST)
    known = np.isfinite(values)
    shades = cv2.applyColorMap(stretch_contrast(np.log(values + 1e-4), known), cv2.COLORMAP_VIRIDIS)
    panel = np.pad(shades * known[..., None], ((26, 0), (2, 2), (0, 0)))
    cv2.putText(panel, name, (4, 19), cv2.FONT_HERSHEY_SIMPLEX, 0.6, (255,) * 3, 1, cv2.LINE_AA)
    return panel
