"""Decode a satellite product or a picture once, into a scratch GeoTIFF that reads fast by windows.

JPEG 2000, JPEG and PNG are slow to read in pieces, and a survey passes over its image many times.
"""

import logging
import math
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from PIL import Image, ImageOps
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.features import rasterize

from floodeye.arrays import Floats, Ints
from floodeye.errors import UsageError
from floodeye.files import read_text
from floodeye.survey import missions
from floodeye.survey.grid import Box, RasterGrid
from floodeye.survey.missions import SENTINEL_2, UNKNOWN_SENSOR, Scaling
from floodeye.survey.products import MAX_METADATA_BYTES, Layer, Product

log = logging.getLogger(__name__)

MAX_PIXELS = 2_500_000_000
MAX_BANDS = 256

_DRIVERS = {b"\xff\xd8\xff": "JPEG", b"\x89PNG": "PNG", b"\0\0\0\x0cjP": "JP2OpenJPEG"}
_LAYOUT = {"driver": "GTiff", "tiled": True, "interleave": "band", "bigtiff": "if_safer"}
_STRIP_PX = 1024
_SAMPLE_PX = 500  # a side of the sample from which a band's floor is taken
_SATURATED = 65535
_MAX_REFLECTANCE = 10  # fractions up to this are reflectance already
_HAS_VALUE, _HAS_ZERO, _MISSING, _CLOUD = 1, 2, 4, 8  # flags of a pixel


def open_dataset(path: Path, shown: Path | None = None) -> Any:
    """Open a TIFF, JPEG 2000, JPEG or PNG with rasterio. Errors call it `shown`."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
        # GDAL goes by content, and other drivers would follow references to other files.
        driver = next((name for key, name in _DRIVERS.items() if start.startswith(key)), "GTiff")
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            dataset = rasterio.open(path.absolute(), driver=driver)
    except (RasterioError, OSError):
        raise UsageError(
            f"{shown or path}: not a readable GeoTIFF, JPEG 2000, JPEG or PNG; copy it again, or "
            "export it as one"
        ) from None
    if dataset.width * dataset.height > MAX_PIXELS or dataset.count > MAX_BANDS:
        dataset.close()
        raise UsageError(
            f"{shown or path}: over the limit of {MAX_PIXELS:,} pixels and {MAX_BANDS} bands; "
            "crop it"
        )
    return dataset


def find_grid(dataset: Any) -> RasterGrid:
    """Return a dataset's grid, which is in pixels if it has no position on a map."""
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        return RasterGrid(dataset.height, dataset.width, rasterio.Affine.identity(), in_pixels=True)
    return RasterGrid(dataset.height, dataset.width, dataset.transform, dataset.crs)


def zeros_on_disk(folder: Path, shape: tuple[int, ...], dtype: Any) -> Floats:
    """Map zeros in a nameless file. They are written out, so a full disk is an error, no crash."""
    with tempfile.TemporaryFile(dir=folder) as file:
        for _ in range(shape[0]):
            file.write(bytes(shape[1] * np.dtype(dtype).itemsize))
        file.flush()
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))


def stage_picture(path: Path, dataset: Any, target: Path) -> None:
    """Copy a picture to `target`. One with no position is turned upright, as viewers show it."""
    try:
        # On several threads, GDAL loses the errors of JPEG 2000.
        with warnings.catch_warnings(action="ignore"), rasterio.Env(GDAL_NUM_THREADS="1"):
            is_turned = int(dataset.tags().get("EXIF_Orientation", "1")[:1] or 1) > 1
            # A palette of two entries is a mask, whose numbers are its meaning.
            has_palette = (
                dataset.colorinterp[0] == ColorInterp.palette and len(dataset.colormap(1)) > 2
            )
            if (is_turned or has_palette) and find_grid(dataset).in_pixels:
                with Image.open(path, formats=["JPEG", "PNG"]) as image:
                    mode = "RGBA" if image.has_transparency_data else "RGB"
                    upright = ImageOps.exif_transpose(image).convert(mode)
                Image.fromarray(np.asarray(upright)).save(target, "TIFF")
            else:
                rasterio.shutil.copy(dataset, target, **_LAYOUT)
    except Exception:  # noqa: BLE001 - rasterio does not export the class of GDAL's errors
        raise UsageError(f"{path}: damaged, cut short or too large; copy it again") from None


def stage_product(product: Product, path: Path, target: Path, cloud_mask: bool) -> float | None:
    """Write a product's bands to `target` on its finest grid, with their scaling and a mask.

    `path` is what the user called it. Returns the share under cloud, or None without a cloud mask.
    """
    scratch, mask = target.parent, product.mask if cloud_mask else None
    grids, dtypes, stored = [], [], []
    for layer in product.bands.values():
        with _open_layer(product, layer, scratch) as source:
            grids.append(find_grid(source))
            dtypes.append(source.dtypes[layer.number - 1])
            stored.append((source.scales[layer.number - 1], source.offsets[layer.number - 1]))
    grid = max(grids, key=lambda grid: grid.rows * grid.columns)
    flags = zeros_on_disk(scratch, grid.shape, "u1")
    profile = {"height": grid.rows, "width": grid.columns, "transform": grid.transform}
    profile |= {"crs": grid.crs, "count": len(grids), "dtype": np.result_type(*dtypes)}
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(target, "w", photometric="minisblack", **profile, **_LAYOUT) as staged,
    ):
        samples = [
            _copy_band(product, layer, staged, number, flags)
            for number, layer in enumerate(product.bands.values(), 1)
        ]
        if mask:
            _mark_clouds(product, mask, grid, flags, scratch)
        if product.sensor is UNKNOWN_SENSOR and set(dtypes) == {"uint16"}:
            sensor = missions.infer_sensor(grid.transform.a, missions.find_floor(samples))
            if set(product.bands) <= set(sensor.bands):
                product = replace(product, sensor=sensor)
        scaling = _find_scaling(product, stored, samples)
        staged.scales, staged.offsets = zip(*scaling.factors, strict=True)
        staged.descriptions = tuple(product.bands)
        # Without an offset, dark water can read 0 in one band. With one, 0 is always fill.
        share = _write_mask(staged, flags, _MISSING | (_HAS_ZERO if any(staged.offsets) else 0))
    _log_product(product, path, scaling, share if mask else None, cloud_mask)
    return share if mask else None


@contextmanager
def _open_layer(product: Product, layer: Layer, scratch: Path) -> Iterator[Any]:
    with open_dataset(product.fetch(layer, scratch), product.root / layer.file) as source:
        yield source


def _copy_band(product: Product, layer: Layer, staged: Any, number: int, flags: Ints) -> Floats:
    """Copy a band and flag its fill. Return a sample of its other values."""
    samples, step = [np.empty(0)], math.ceil(max(flags.shape) / _SAMPLE_PX)
    with _open_layer(product, layer, Path(staged.name).parent) as source:
        shown, fill = product.root / layer.file, source.nodata or _SATURATED
        for box, (values,) in _read_strips(source, [layer.number], find_grid(staged), shown):
            staged.write(values, number, window=box.window)
            is_zero = values == 0
            is_missing = (values == fill) | (values == _SATURATED) | ~np.isfinite(values)
            flags[box.slices] |= np.where(is_zero, np.uint8(_HAS_ZERO), np.uint8(_HAS_VALUE))
            flags[box.slices] |= is_missing * np.uint8(_MISSING)
            every = np.s_[::step, ::step]
            samples.append(values[every][~(is_zero[every] | is_missing[every])])
    return np.concatenate(samples)


def _read_strips(
    source: Any, numbers: list[int], grid: RasterGrid, shown: Path
) -> Iterator[tuple[Box, Ints]]:
    """Yield boxes of `grid` with the source's nearest pixels. Each block is decoded once."""
    rows, columns = _match_pixels(find_grid(source), grid, shown)
    height, width = source.block_shapes[0]
    # GDAL decodes several blocks of JPEG 2000 on threads that lose errors, and leaves zeros.
    if source.driver != "JP2OpenJPEG":
        height, width = _STRIP_PX, source.width
    for top in range(0, source.height, height):
        span = top, min(top + height, source.height)
        windows = [(span, (x, min(x + width, source.width))) for x in range(0, source.width, width)]
        try:
            strip = np.concatenate([source.read(numbers, window=w) for w in windows], axis=2)
        except RasterioError:
            raise UsageError(f"{shown}: damaged or cut short; copy it again") from None
        first, end = np.searchsorted(rows, span).tolist()
        for start in range(first, end, _STRIP_PX):
            box = Box(start, 0, min(start + _STRIP_PX, end), grid.columns)
            values = strip[:, rows[box.slices[0]] - top]
            yield box, values if source.shape == grid.shape else values.take(columns, axis=2)


def _match_pixels(source: RasterGrid, grid: RasterGrid, shown: Path) -> tuple[Ints, Ints]:
    """Return the source's row under each row of `grid`, and likewise its columns."""
    size = np.array(source.shape[::-1])
    corners = np.array([[0, 0], size], float)
    if not source.in_pixels:  # else it is taken to cover the same ground
        corners = source.to_pixels(grid.to_map(np.array([[0, 0], grid.shape[::-1]])))
        # Bands that were cropped one by one differ by up to a pixel of the coarser.
        slack_px = 0.01 if source.shape == grid.shape else 1
        if source.crs != grid.crs or np.abs(corners - [[0, 0], size]).max() > slack_px:
            raise UsageError(f"{shown}: covers other ground than the other bands; crop all alike")
    columns, rows = (
        np.clip(start + (np.arange(count) + 0.5) * (end - start) / count, 0, side - 1).astype(int)
        for (start, end), count, side in zip(corners.T, grid.shape[::-1], size, strict=True)
    )
    return rows, columns


def _mark_clouds(
    product: Product, mask: Layer, grid: RasterGrid, flags: Ints, scratch: Path
) -> None:
    shown = product.root / mask.file
    if mask.code == "mskclouds":
        text = read_text(product.fetch(mask, scratch), MAX_METADATA_BYTES)
        if not text.rstrip().endswith(("Mask>", "/>")):
            raise UsageError(f"{shown}: damaged or cut short; copy it again")
        try:
            shapes = list(missions.parse_cloud_outlines(text))
        except ValueError:
            raise UsageError(f"{shown}: its outlines are damaged; copy it again") from None
        for box in _list_strips(grid) if shapes else ():
            cloud = rasterize(shapes, box.shape, transform=grid.crop(box).transform, dtype="uint8")
            flags[box.slices] |= cloud * np.uint8(_CLOUD)
        return
    with _open_layer(product, mask, scratch) as source:
        numbers = list(source.indexes) if mask.code == "mskclassi" else [mask.number]
        for box, values in _read_strips(source, numbers, grid, shown):
            missing, cloud = missions.read_cloud_mask(mask.code, np.nan_to_num(values))
            flags[box.slices] |= missing * np.uint8(_MISSING) | cloud * np.uint8(_CLOUD)


def _list_strips(grid: RasterGrid) -> list[Box]:
    tops = range(0, grid.rows, _STRIP_PX)
    return [grid.pad(Box(top, 0, top + _STRIP_PX, grid.columns), 0) for top in tops]


def _write_mask(staged: Any, flags: Ints, missing: int) -> float:
    """Write which pixels show the ground. Return the share of those imaged that cloud hides."""
    imaged_px = cloud_px = 0
    for box in _list_strips(find_grid(staged)):
        imaged = flags[box.slices] & (_HAS_VALUE | missing) == _HAS_VALUE
        cloud = imaged & (flags[box.slices] & _CLOUD > 0)
        staged.write_mask((imaged & ~cloud) * np.uint8(255), window=box.window)
        imaged_px += int(np.count_nonzero(imaged))
        cloud_px += int(np.count_nonzero(cloud))
    return cloud_px / max(imaged_px, 1)


def _find_scaling(
    product: Product, stored: list[tuple[float, float]], samples: list[Floats]
) -> Scaling:
    sensor, values = product.sensor, np.concatenate(samples)
    if any(factors != (1, 0) for factors in stored):
        return Scaling(stored, "scale and offset from the files")
    is_reflectance = (values % 1).any() and np.median(values) < _MAX_REFLECTANCE
    if is_reflectance:
        return Scaling(stored, "reflectance as stored")
    if sensor is UNKNOWN_SENSOR or not set(product.bands) <= set(sensor.bands):
        return Scaling(stored, "that 0 is black, as the bands' scale is unknown", is_assumed=True)
    codes = [
        layer.code if layer.code in sensor.bands.get(name, ()) else sensor.bands[name][0]
        for name, layer in product.bands.items()
    ]
    if sensor is not SENTINEL_2:
        return missions.scale_landsat(sensor, codes, product.metadata, product.names)
    is_original = all(layer.file.casefold().endswith(".jp2") for layer in product.bands.values())
    floor = missions.find_floor(samples)
    return missions.scale_sentinel(codes, product.metadata, product.names, floor, is_original)


def _log_product(
    product: Product, path: Path, scaling: Scaling, share: float | None, cloud_mask: bool
) -> None:
    bands = ", ".join(f"{name} {layer.label}" for name, layer in product.bands.items())
    log.info("%s: %s; %s", path, product.sensor.name, bands)
    if scaling.is_assumed:
        log.warning("%s: assumed %s", path, scaling.basis)
    else:
        log.info("%s: %s", path, scaling.basis)
    if share:
        log.warning("%s: %.1f %% is under cloud or its shadow, and is left out", path, 100 * share)
    elif share is None and cloud_mask and product.sensor is not UNKNOWN_SENSOR:
        log.warning("%s: has no cloud mask, so cloud and its shadow count as ground", path)
