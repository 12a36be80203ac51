"""Read a survey's input: an image by named bands, piece by piece, and GeoJSON on to its grid."""

import json
import logging
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, MaskFlags, Resampling
from rasterio.errors import CRSError, RasterioError
from rasterio.features import rasterize
from rasterio.warp import transform_geom

from floodeye.arrays import Floats, Mask
from floodeye.errors import FloodeyeError, UsageError
from floodeye.files import read_text
from floodeye.survey.grid import Box, RasterGrid, is_on_earth
from floodeye.survey.products import find_product, find_product_in_stack, find_product_of_band
from floodeye.survey.staging import find_grid, open_dataset, stage_picture, stage_product

log = logging.getLogger(__name__)

MAX_GEOJSON_BYTES = 100_000_000
GDAL_CACHE_BYTES = 256 << 20  # GDAL would otherwise take a share of the machine's memory
GEOTIFF_SUFFIXES = (".tif", ".tiff")

_DISK_TEMP = "/var/tmp"
_BAND_SPELLINGS = {
    "coastal": "coastalblue coastalaerosol aerosol",
    "blue": "b",
    "green": "g",
    "red": "r",
    "rededge": "re",
    "nir": "n nearinfrared nearir nir08",
    "swir": "swir1 swir16",
    "swir2": "swir22",
}
_BAND_NAMES = {word: name for name, words in _BAND_SPELLINGS.items() for word in words.split()}
_SKIPPED_BANDS = ("", "skip")
_COORDINATE_NESTING = {
    "Point": 0,
    "MultiPoint": 1,
    "LineString": 1,
    "MultiLineString": 2,
    "Polygon": 2,
    "MultiPolygon": 3,
}


@dataclass(frozen=True)
class Patch:
    """Pixels read from a raster.

    `values` is float32 (bands, rows, columns), scaled as the file says, and 0 where not `valid`.
    """

    values: Floats
    valid: Mask
    grid: RasterGrid

    @property
    def with_nan(self) -> Floats:
        """The values, with NaN where there is no data."""
        return np.where(self.valid, self.values, np.nan)


@dataclass(frozen=True)
class Raster:
    """An open image.

    `dataset` is rasterio's. `bands` gives each name's band number, from 1, in the file's order.
    `cloud_share` is the part of a product that its mask hides, or None if no mask is applied.
    """

    path: Path
    dataset: Any
    grid: RasterGrid
    bands: dict[str, int]
    cloud_share: float | None = None

    @property
    def band_names(self) -> tuple[str, ...]:
        """The names of the bands that hold data, which leaves out transparency."""
        return tuple(name for name in self.bands if name != "alpha")

    @property
    def cloud_report(self) -> dict[str, float]:
        """The report's entry on cloud, which only a product with a mask has."""
        return {} if self.cloud_share is None else {"cloud_share": round(self.cloud_share, 4)}

    def require_clear(self) -> None:
        """Raise a UsageError if cloud hides the whole scene."""
        if self.cloud_share == 1:
            raise UsageError(
                f"{self.path}: cloud hides all of it; take another date, or give --no-cloud-mask "
                "if the product's mask is wrong"
            )

    def require_bands(self, *names: str) -> None:
        """Raise a UsageError unless the bands have names, and these are among them."""
        if not self.bands:
            raise UsageError(
                f"{self.path}: its {self.dataset.count} bands have no names; give them in the "
                "file's order, as in --bands blue,green,red,nir"
            )
        if missing := [name for name in names if name not in self.bands]:
            raise UsageError(
                f"{self.path}: no band is called {' or '.join(missing)}, only "
                f"{', '.join(self.bands)}; name them with --bands, in the file's order"
            )

    def read(self, bands: Sequence[str | int], box: Box | None = None) -> Patch:
        """Read bands, by name or by number from 1, over `box` or the whole raster."""
        box = box or self.grid.whole
        return self._read(bands, box, self.grid.crop(box))

    def read_overview(self, bands: Sequence[str | int], max_side_px: int = 1500) -> Patch:
        """Read every nth pixel, without blending, so that the histogram is the scene's."""
        return self._read(bands, self.grid.whole, self.grid.reduce(max_side_px))

    def _read(self, bands: Sequence[str | int], box: Box, grid: RasterGrid) -> Patch:
        if names := [band for band in bands if isinstance(band, str)]:
            self.require_bands(*names)
        numbers = [self.bands[band] if isinstance(band, str) else band for band in bands]
        window = {"window": box.window, "out_shape": grid.shape, "resampling": Resampling.nearest}
        try:
            values = self.dataset.read(numbers, out_dtype="float32", **window)
            valid = np.isfinite(values).all(axis=0) & self._read_data_mask(numbers, window)
        except RasterioError:
            raise UsageError(f"{self.path}: damaged or cut short; copy it again") from None
        for layer, number in zip(values, numbers, strict=True):
            layer *= self.dataset.scales[number - 1]
            layer += self.dataset.offsets[number - 1]
        values[:, ~valid] = 0
        return Patch(values, valid, grid)

    def _read_data_mask(self, numbers: list[int], window: dict[str, Any]) -> Any:
        dataset = self.dataset
        flags = dataset.mask_flag_enums[numbers[0] - 1]
        # Many programs mark any fourth band as transparency, near infrared included.
        kinds = [dataset.colorinterp[self.bands[name] - 1] for name in self.band_names]
        alpha_is_data = MaskFlags.alpha in flags and ColorInterp.alpha in kinds
        if MaskFlags.all_valid in flags or alpha_is_data:
            return True
        with warnings.catch_warnings(action="ignore"):  # that no-data hides an alpha band
            if dataset.nodata == 0:  # dark water reads 0 in one band; a gap does in all
                return dataset.read_masks(**window).any(axis=0)
            return dataset.read_masks(numbers, **window).all(axis=0)


@contextmanager
def open_raster(
    path: Path,
    bands: str | None = None,
    *,
    georeferenced: bool = False,
    cloud_mask: bool = True,
    alone: bool = False,
) -> Iterator[Raster]:
    """Open a GeoTIFF, a satellite product or a picture. `bands` is the text of --bands.

    With `georeferenced`, it must have a position on a map. With `cloud_mask`, what a product's own
    mask calls cloud has no data. One band's file stands for its whole product, and so does a file
    with a mission's band numbers; with `alone`, a TIFF is read just as it is.
    """
    if not (path.is_file() or path.is_dir()):
        raise UsageError(f"{path}: no such file; give an image or a product on this computer")
    with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES), ExitStack() as files:
        scratch = Path(files.enter_context(_make_scratch_folder()))
        try:
            raster = _open_any(path, bands, cloud_mask, alone, scratch, files)
        except (OSError, RasterioError) as error:
            raise FloodeyeError(
                f"{path}: cannot be unpacked into {scratch.parent} ({error}); check that it can "
                "be read, or name a folder with more room in TMPDIR"
            ) from None
        if georeferenced and raster.grid.in_pixels:
            raise UsageError(f"{path}: has no position on a map; georeference it, as a GeoTIFF")
        yield raster


def _make_scratch_folder() -> TemporaryDirectory[str]:
    """Make a temporary folder, on disk if possible: /tmp is often held in memory."""
    on_disk = "TMPDIR" not in os.environ and os.access(_DISK_TEMP, os.W_OK)
    return TemporaryDirectory(prefix="floodeye-", dir=_DISK_TEMP if on_disk else None)


def _open_any(
    path: Path, bands: str | None, cloud_mask: bool, alone: bool, scratch: Path, files: ExitStack
) -> Raster:
    given, staged = _split_band_list(bands or ""), scratch / "staged.tif"
    wanted = [name for name in given if name not in _SKIPPED_BANDS]
    if not (product := find_product(path, wanted, scratch)):
        dataset = files.enter_context(open_dataset(path))
        if alone and dataset.driver == "GTiff":
            product = None
        elif bands and len(given) == dataset.count > 1:
            product = find_product_in_stack(path, given, None)
        elif dataset.count > 1:
            product = find_product_in_stack(path, [t or "" for t in dataset.descriptions], wanted)
        else:
            product = find_product_of_band(path, wanted, scratch)
    if product:
        cloud_share = stage_product(product, path, staged, cloud_mask)
        dataset = files.enter_context(open_dataset(staged))
        numbers = {name: number for number, name in enumerate(product.bands, 1)}
        return Raster(path, dataset, find_grid(dataset), numbers, cloud_share)
    is_photograph = dataset.driver in ("JPEG", "PNG")
    if dataset.driver != "GTiff":
        stage_picture(path, dataset, staged)
        dataset = files.enter_context(open_dataset(staged))
    grid, numbers = find_grid(dataset), _number_bands(path, dataset, bands)
    # Programs mark any four bands of a TIFF as colours and transparency, so those need names.
    if not numbers and (is_photograph or (grid.in_pixels and dataset.count == 3)):
        colours = {kind.name: number for number, kind in enumerate(dataset.colorinterp, 1)}
        numbers = colours if "red" in colours else {}
    return Raster(path, dataset, grid, numbers)


def normalise_band_name(text: str) -> str:
    """Return a band's standard name: `Near-Infrared`, `NIR` and `n` are all `nir`.

    Other names lose only their case and punctuation.
    """
    word = re.sub(r"[\W_]", "", text.casefold())
    return _BAND_NAMES.get(word, word)


def _number_bands(path: Path, dataset: Any, given: str | None) -> dict[str, int]:
    """Number the bands as the user or else the file names them, never by their count."""
    descriptions = dataset.descriptions if given or dataset.count > 1 else [None]
    in_file = [normalise_band_name(text or "") for text in descriptions]
    names = in_file if given is None else _parse_band_list(path, dataset, given, in_file)
    used = [name for name in names if name not in _SKIPPED_BANDS]
    if repeated := [name for name in used if used.count(name) > 1]:
        if given is None:
            return {}
        raise UsageError(f"--bands: {repeated[0]} is named twice; name each band of {path} once")
    if used and given is None:
        log.info("%s: bands are %s, as the file says", path, ",".join(n or "-" for n in names))
    return {name: number for number, name in enumerate(names, 1) if name in used}


def _split_band_list(text: str) -> list[str]:
    return [normalise_band_name(word) for word in re.split(r"\s*[,;]\s*|\s+", text.strip())]


def _parse_band_list(path: Path, dataset: Any, text: str, in_file: list[str]) -> list[str]:
    names = _split_band_list(text)
    count, has_alpha = len(in_file), dataset.colorinterp[-1] == ColorInterp.alpha
    if len(names) != count and not (has_alpha and len(names) == count - 1):
        raise UsageError(
            f"--bands: names {len(names)} bands and {path} has {count}; name each in "
            "the file's order, with - for one to leave out, as in blue,green,-,nir"
        )
    for number, (given, stored) in enumerate(zip(names, in_file, strict=False), 1):
        if given != stored and {given, stored} <= set(_BAND_SPELLINGS):
            log.warning("%s calls band %d %s; taken as %s, by --bands", path, number, stored, given)
    return names


@dataclass(frozen=True)
class Feature:
    """A GeoJSON feature. `number` counts from 1, for messages."""

    number: int
    geometry: dict[str, Any]
    properties: dict[str, Any]


def read_geojson(path: Path, crs: Any, in_pixels: bool = False) -> list[Feature]:
    """Read the features that have a geometry, in `crs`. Without one, coordinates are kept.

    With `in_pixels`, rows may also count down from 0, as they do where QGIS shows a picture.
    """
    try:
        document = json.loads(read_text(path, MAX_GEOJSON_BYTES))
        source_crs = _declared_crs(path, document)
        features = [
            Feature(n, _reproject(path, shape, source_crs, crs), dict(item.get("properties") or {}))
            for n, item in enumerate(_list_features(document), 1)
            if (shape := item["geometry"]) and shape["coordinates"]
        ]
    except json.JSONDecodeError as error:
        raise UsageError(f"{path}, line {error.lineno}: not JSON; export it as GeoJSON") from None
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError):
        raise UsageError(
            f"{path}: not GeoJSON of points, lines or polygons; export the layer again"
        ) from None
    if not features:
        raise UsageError(f"{path}: has no features; save the layer's edits and export it again")
    if in_pixels and np.median([_list_points(f.geometry)[0, 1] for f in features]) < 0:
        for feature in features:
            feature.geometry["coordinates"] = _negate_y(feature.geometry["coordinates"])
    return features


def _negate_y(coordinates: Any) -> Any:
    if isinstance(coordinates[0], list):
        return [_negate_y(part) for part in coordinates if part]
    return [coordinates[0], -coordinates[1]]


def _list_points(shape: Any) -> Floats:
    nesting = _COORDINATE_NESTING[shape["type"]]
    return np.array(list(_flatten_points(shape["coordinates"], nesting)), float)


def rasterise_mask(geometries: Sequence[dict[str, Any]], grid: RasterGrid) -> Mask:
    """Mark the pixels of `grid` whose centres the geometries cover."""
    if not geometries:
        return np.zeros(grid.shape, bool)
    mask: Mask = rasterize(geometries, grid.shape, transform=grid.transform, dtype="uint8") > 0
    return mask


def _list_features(document: Any) -> Any:
    if document["type"] == "FeatureCollection":
        return document["features"]
    return [document if document["type"] == "Feature" else {"geometry": document}]


def _declared_crs(path: Path, document: Any) -> Any:
    """Read an EPSG code from the `crs` member, which RFC 7946 dropped and QGIS still writes."""
    name = document["crs"]["properties"]["name"] if document.get("crs") else "CRS84"
    code = re.search(r"EPSG\D+(?:[\d.]+[:/])?(\d+)$", name, re.IGNORECASE)
    try:
        return CRS.from_epsg(4326 if name.endswith("CRS84") else int(code[1] if code else 0))
    except CRSError:
        raise UsageError(f"{path}: its crs is not known; export it in EPSG:4326") from None


def _reproject(path: Path, shape: Any, source_crs: Any, crs: Any) -> dict[str, Any]:
    points = _list_points(shape)
    if not (points.size and np.isfinite(points).all()):
        raise ValueError("a coordinate is not a number")
    if not is_on_earth(crs):
        return dict(shape)
    if source_crs.is_geographic and (np.abs(points) > (360, 90)).any():
        raise UsageError(
            f"{path}: its coordinates are not longitude and latitude, and it names no other "
            "system; export it in EPSG:4326"
        )
    try:
        return dict(shape if source_crs == crs else transform_geom(source_crs, crs, shape))
    except Exception:  # noqa: BLE001 - rasterio does not export the class of PROJ's errors
        raise UsageError(f"{path}: lies far from the image; is it the right file?") from None


def _flatten_points(coordinates: Any, nesting: int) -> Iterator[tuple[float, float]]:
    if nesting == 0:
        yield coordinates[0] + 0.0, coordinates[1] + 0.0  # a TypeError if written as text
    else:
        for part in coordinates:
            yield from _flatten_points(part, nesting - 1)
