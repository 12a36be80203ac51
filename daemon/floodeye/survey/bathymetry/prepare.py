"""Make a training set from an orthoimage and sparse soundings.

Soundings are held back for testing by area, since neighbours have nearly the same depth and colour.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from rasterio.warp import transform

from floodeye.arrays import Floats, Ints, Mask
from floodeye.errors import UsageError
from floodeye.formats.tables import Column, Row, Table, read_table
from floodeye.survey import Track, no_progress
from floodeye.survey.bathymetry import Holdout
from floodeye.survey.bathymetry.dataset import (
    TEST,
    TRAIN,
    UNUSED,
    TrainingImage,
    write_training_set,
)
from floodeye.survey.grid import Box, RasterGrid
from floodeye.survey.raster import Patch, Raster, open_raster, rasterise_mask, read_geojson

log = logging.getLogger(__name__)

NO_DATA, WATER, UNFAMILIAR, GLINT, LAND = range(5)  # flags of a pixel, as in flags.tif
MAX_DEPTH_M = 200.0  # no light returns from here; larger values are fill values, or in another unit
MIN_GAP_PX = 2  # between training and test soundings

_COLUMNS = (
    Column("x", ("easting", "east", "e", "longitude", "lon", "long", "lng", "x px")),
    Column("y", ("northing", "north", "n", "latitude", "lat", "y px")),
    Column("depth", ("water depth", "sounding", "z", "elevation", "bed level", "height")),
    Column("split", required=False),
)
_IS_TEST = {"train": False, "training": False, "test": True, "testing": True}
_MAX_WRONG_SIGN_SHARE = 0.1
_BLOCKS_ACROSS = 6
_OVERVIEW_PX = 1000
_CONTEXT_PX = 128  # what a network of up to four levels sees
_ALIGNMENT_PX = 32  # so that a piece is pooled as the whole scene will be

Polygons = list[dict[str, Any]]


class Orthoimage:
    """An orthoimage that tells which pixels show the bed: not land, and not sun glint or foam.

    `water` is a mask or polygons. Without it, water is what is darker in NIR than in green. The
    threshold of glint is set once for the scene, so that tiles agree.
    """

    def __init__(self, raster: Raster, water: Raster | Polygons | None) -> None:
        self.raster, self._water, self._names = raster, water, raster.band_names
        overview = raster.read_overview(self._names, _OVERVIEW_PX)
        wet = overview.valid & self._mark_water(overview, None)
        if not wet.any():
            raise UsageError(f"{raster.path}: no water found; check --bands and --water")
        values = overview.values[:, wet]
        # Bright sand raises the visible bands too, so without infrared the threshold is higher.
        allowance = float(np.median(values.max(axis=0))) * (0.5 if "nir" in self._names else 1.5)
        self._glint_threshold = float(np.median(self._surface_reflection(values))) + allowance

    def read(self, box: Box) -> tuple[Floats, Ints]:
        """Return the bands in a box, NaN without data, and each pixel's flag."""
        patch = self.raster.read(self._names, box)
        glint = self._surface_reflection(patch.values) > self._glint_threshold
        land = ~self._mark_water(patch, box)
        flags = np.select([~patch.valid, land, glint], [NO_DATA, LAND, GLINT], WATER)
        return patch.with_nan, flags.astype(np.uint8)

    def _mark_water(self, patch: Patch, box: Box | None) -> Mask:
        """Mark the water in a patch, which is of `box` or else the overview."""
        water = self._water
        if isinstance(water, Raster):
            mask = water.read([1], box) if box else water.read_overview([1], _OVERVIEW_PX)
            return np.asarray(mask.values[0] > 0)
        if water:
            return rasterise_mask(water, patch.grid)
        nir, green = (patch.values[self._names.index(name)] for name in ("nir", "green"))
        return np.asarray(nir < green)

    def _surface_reflection(self, values: Floats) -> Floats:
        """Return NIR, which water absorbs, or else the darkest band, since glint is white."""
        names = self._names
        return np.asarray(values[names.index("nir")] if "nir" in names else values.min(axis=0))


@contextmanager
def open_orthoimage(
    path: Path, bands: str | None, water: Path | None, cloud_mask: bool = True, alone: bool = False
) -> Iterator[Orthoimage]:
    """Open an orthoimage as `open_raster` does. `water` is a mask or GeoJSON polygons."""
    with ExitStack() as files:
        raster = files.enter_context(open_raster(path, bands, cloud_mask=cloud_mask, alone=alone))
        raster.require_bands()
        raster.require_clear()
        if water is None:
            if not {"green", "nir"} <= set(raster.bands):
                raise UsageError(
                    f"{path}: without bands called green and nir, land cannot be told from water; "
                    "give --water, a mask or GeoJSON polygons"
                )
            yield Orthoimage(raster, None)
        elif water.suffix.casefold() in (".geojson", ".json"):
            shapes = _read_shapes(water, raster.grid)
            if any("Polygon" not in shape["type"] for shape in shapes):
                raise UsageError(
                    f"--water: {water} holds lines or points; give polygons, or a mask"
                )
            yield Orthoimage(raster, shapes)
        else:
            mask = files.enter_context(open_raster(water, alone=True))
            if not mask.grid.matches(raster.grid):
                raise UsageError(f"--water: {water} is not on the image's pixels; warp it to them")
            yield Orthoimage(raster, mask)


def _read_shapes(path: Path, grid: RasterGrid) -> Polygons:
    return [feature.geometry for feature in read_geojson(path, grid.crs, grid.in_pixels)]


@dataclass(frozen=True)
class Soundings:
    """Depths at `pixels`, (n, 2) of row and column. `is_test` is None without a split column."""

    pixels: Ints
    depth_m: Floats
    is_test: Mask | None
    left_out: dict[str, int]


def read_soundings(path: Path, grid: RasterGrid, water_level_m: float | None = None) -> Soundings:
    """Read a table of soundings. With `water_level_m`, it holds bed heights in the same datum."""
    table = read_table(path, _COLUMNS)
    rows = [row for row in table.rows if table.optional_number(row, "depth") is not None]
    if not rows:
        raise UsageError(f"{path}: no row has a depth; is it the right file?")
    x, y, values = np.array([[table.number(r, c) for c in ("x", "y", "depth")] for r in rows]).T
    depth_m = _convert_to_depths(table, values * table.metres_per_unit("depth"), water_level_m)
    pixels = grid.to_pixels(_convert_to_map(table, x, y, grid))[:, ::-1]
    inside = grid.whole.contains(pixels)
    if not inside.any():
        system = f"its coordinate system ({grid.crs}), or columns named longitude and latitude"
        system = "pixels from its top left corner" if grid.in_pixels else system
        raise UsageError(f"{path}: no sounding lies in the image; give x and y in {system}")
    plausible = (depth_m >= 0) & (depth_m <= MAX_DEPTH_M)
    if plausible.mean() < 0.5:
        raise UsageError(
            f"{path}: most depths are not between 0 and {MAX_DEPTH_M:g} m; check --water-level, "
            "and name the unit in the heading, as in 'depth (cm)'"
        )
    left_out = {
        "no_depth": len(table.rows) - len(rows),
        "outside_image": int((~inside).sum()),
        "dry_or_too_deep": int((inside & ~plausible).sum()),
    }
    kept = inside & plausible
    is_test = np.array([_is_test(table, r) for r in rows])[kept] if table.has("split") else None
    return Soundings(pixels[kept].astype(int), depth_m[kept], is_test, left_out)


def _convert_to_depths(table: Table, values_m: Floats, water_level_m: float | None) -> Floats:
    heading = table.headings["depth"]
    column = f"{table.path}: column {heading.text!r}"
    holds_depths = any(word in heading.keys[0] for word in ("depth", "sounding"))
    if water_level_m is not None:
        if holds_depths:
            raise UsageError(f"{column} holds depths, which need no --water-level; drop it")
        return water_level_m - values_m
    if not holds_depths:
        raise UsageError(
            f"{column} holds heights; give --water-level in the same datum, or call it 'depth' if "
            "it holds depths"
        )
    positive, negative = (values_m > 0).sum(), ((values_m < 0) & (values_m >= -MAX_DEPTH_M)).sum()
    if min(positive, negative) > _MAX_WRONG_SIGN_SHARE * (positive + negative):
        raise UsageError(
            f"{table.path}: {positive} depths are positive and {negative} negative; give them one "
            "sign, or call the column 'elevation' and give --water-level"
        )
    if negative > positive:
        log.warning("%s: the depths are negative; taken as metres below the surface", table.path)
        return -values_m
    return values_m


def _convert_to_map(table: Table, x: Floats, y: Floats, grid: RasterGrid) -> Floats:
    is_latitude = table.headings["y"].keys[0].startswith("lat")
    if grid.in_pixels:
        if is_latitude:
            raise UsageError(
                f"{table.path}: the image has no position on a map, so latitudes cannot be placed "
                "on it; georeference it, or give x and y in pixels from its top left corner"
            )
        return np.column_stack([x, -y if np.median(y) < 0 else y])  # QGIS counts rows down from 0
    if not grid.crs or not is_latitude:
        return np.column_stack([x, y])
    try:
        return np.column_stack(transform("EPSG:4326", grid.crs, x, y))
    except Exception:  # noqa: BLE001 - rasterio does not export the class of PROJ's errors
        raise UsageError(
            f"{table.path}: a longitude or latitude is far from the image; give decimal degrees"
        ) from None


def _is_test(table: Table, row: Row) -> bool:
    text = row.cells["split"]
    if text.casefold() not in _IS_TEST:
        raise table.error(row, "split", f"{text[:40]!r} is no split; write train or test")
    return _IS_TEST[text.casefold()]


def prepare_ortho(
    image: Orthoimage, soundings: Soundings, holdout: Holdout, out: Path, track: Track = no_progress
) -> dict[str, Any]:
    """Write the pieces of the image around the soundings as a training set; return the report."""
    raster = image.raster
    area, split = _split_soundings(soundings, holdout, raster.grid)
    counts: Counter[str] = Counter()
    pieces = _cut_pieces(image, soundings, area, counts, track)
    pixel_m = None if raster.grid.in_pixels else raster.grid.pixel_area_m2**0.5
    write_training_set(out, pieces, raster.band_names, "depth", pixel_m)
    left_out = soundings.left_out | {
        "land_glint_or_no_data": counts.pop("masked"),
        "beside_test_area": int((area == UNUSED).sum()),
    }
    report = {"bands": list(raster.band_names), "split": split, **counts, "left_out": left_out}
    return report | raster.cloud_report


def _split_soundings(soundings: Soundings, holdout: Holdout, grid: RasterGrid) -> tuple[Ints, str]:
    """Return TRAIN, TEST or UNUSED for each sounding, and a description of the split."""
    pixels, pixel_m = soundings.pixels, grid.pixel_area_m2**0.5
    if holdout.test_area:
        polygons = _read_shapes(holdout.test_area, grid)
        if not (is_test := _mark_in_polygons(pixels, polygons, grid)).any():
            raise UsageError(f"--test-area: no sounding lies in {holdout.test_area}; redraw it")
        return _leave_gap(pixels, is_test, grid, MIN_GAP_PX), "test area"
    if soundings.is_test is not None and holdout.test_share is None and not holdout.block_m:
        return np.where(soundings.is_test, TEST, TRAIN), "the table's split column"
    if holdout.block_m and grid.in_pixels:
        raise UsageError("--block-m: the image has no scale; leave it out, or give --test-area")
    if holdout.block_m:
        block_px = max(1, round(holdout.block_m / pixel_m))
    else:
        block_px = max(4 * MIN_GAP_PX, int(np.ptp(pixels, axis=0).max()) // _BLOCKS_ACROSS)
    is_test = _mark_in_test_blocks(pixels, block_px, holdout.share, holdout.seed)
    area = _leave_gap(pixels, is_test, grid, int(np.clip(block_px // 10, MIN_GAP_PX, 128)))
    return area, f"blocks of {block_px * pixel_m:.0f} {grid.length_unit}"


def _mark_in_test_blocks(pixels: Ints, block_px: int, share: float, seed: int) -> Mask:
    """Draw whole squares at random until they hold about `share` of the soundings."""
    corners = pixels // block_px
    _, block, counts = np.unique(corners, axis=0, return_inverse=True, return_counts=True)
    order = np.random.default_rng(seed).permutation(len(counts))
    taken = 1 + np.abs(np.cumsum(counts[order]) - share * len(pixels)).argmin() if share else 0
    return np.isin(block.ravel(), order[:taken])


def _mark_in_polygons(pixels: Ints, polygons: Polygons, grid: RasterGrid) -> Mask:
    inside = np.zeros(len(pixels), bool)
    for tile in grid.tiles():
        if (here := tile.core.contains(pixels)).any():
            mask = rasterise_mask(polygons, grid.crop(tile.core))
            inside[here] = mask[tile.core.local_index(pixels[here])]
    return inside


def _leave_gap(pixels: Ints, is_test: Mask, grid: RasterGrid, gap_px: int) -> Ints:
    """Return TRAIN or TEST for each sounding, or UNUSED if it would train too near a test one."""
    area = np.where(is_test, TEST, TRAIN)
    for tile in grid.tiles(halo_px=gap_px):
        if (here := tile.core.contains(pixels) & ~is_test).any():
            box = tile.padded
            tested = np.zeros(box.shape, np.uint8)
            tested[box.local_index(pixels[is_test & box.contains(pixels)])] = 1
            near = cv2.dilate(tested, np.ones((2 * gap_px + 1,) * 2, np.uint8)) > 0
            area[here] = np.where(near[box.local_index(pixels[here])], UNUSED, TRAIN)
    return area


def _cut_pieces(
    image: Orthoimage, soundings: Soundings, area: Ints, counts: Counter[str], track: Track
) -> Iterator[TrainingImage]:
    """Yield a piece of the image around the soundings of each tile, and add to `counts`."""
    grid = image.raster.grid
    for tile in track(grid.tiles(), "Preparing"):
        if (here := tile.core.contains(soundings.pixels) & (area != UNUSED)).any():
            pixels = soundings.pixels[here]
            top, left = (pixels.min(axis=0) // _ALIGNMENT_PX * _ALIGNMENT_PX).tolist()
            box = grid.pad(Box(top, left, *(pixels.max(axis=0) + 1).tolist()), _CONTEXT_PX)
            points = np.column_stack([*box.local_index(pixels), soundings.depth_m[here]])
            yield _make_piece(image, box, points, area[here], counts)
    if not counts["train_soundings"]:
        raise UsageError(
            "no training sounding lies on open water; check --bands, --water and the split"
        )


def _make_piece(
    image: Orthoimage, box: Box, points: Floats, area: Ints, counts: Counter[str]
) -> TrainingImage:
    """Give each pixel the mean of its training soundings, and keep the test soundings singly."""
    bands, flags = image.read(box)
    index = np.ravel_multi_index(tuple(points[:, :2].astype(int).T), box.shape)
    on_water = flags.flat[index] == WATER
    train, test = on_water & (area == TRAIN), on_water & (area == TEST)
    per_pixel = np.bincount(index[train], minlength=flags.size).reshape(box.shape)
    sums_m = np.bincount(index[train], points[train, 2], flags.size).reshape(box.shape)
    known = per_pixel > 0
    counts.update(
        train_soundings=int(train.sum()),
        train_pixels=int(known.sum()),
        test_soundings=int(test.sum()),
        test_soundings_in_train_pixels=int(known.flat[index[test]].sum()),
        masked=int((~on_water).sum()),
    )
    name, target = f"row {box.top}, column {box.left}", sums_m / np.where(known, per_pixel, np.nan)
    pixel_area = np.where(known, TRAIN, UNUSED)
    return TrainingImage(name, bands, target, flags == WATER, pixel_area, points[test])
