"""Map land cover from a few labelled polygons, and total the area of each class under a flood."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import rasterio
from rasterio.features import rasterize
from rasterio.warp import reproject

from floodeye.arrays import Floats, Ints
from floodeye.errors import UsageError
from floodeye.survey import Track, no_progress
from floodeye.survey.classifier import (
    MIN_CELLS_PER_CLASS,
    CellRaster,
    GaussianClassifier,
    LabelledCells,
    cross_validate,
)
from floodeye.survey.grid import Box, RasterGrid
from floodeye.survey.outputs import (
    Colour,
    add_legend,
    render_scene,
    tint,
    write_geotiff,
    write_json,
    write_png,
)
from floodeye.survey.raster import Feature, Raster, open_raster, read_geojson

log = logging.getLogger(__name__)

MAP_FILE, PREVIEW_FILE, REPORT_FILE = "landcover.tif", "landcover.png", "landcover.json"
MAX_CLASSES = 12
MAX_POLYGONS = 2000
DRY, FLOODED, UNSEEN = _FLOOD_STATES = range(3)

_MAX_TRAINING_CELLS = 100_000
_MAX_CELLS_PER_POLYGON = 2000  # or one large polygon would dominate its class
# These keep their codes, 1 to 4, from one map to the next. Other classes follow by name.
_STANDARD_CLASSES = "water", "forest", "field", "urban"
# Texture does not tell field from grassland.
_SYNONYMS = dict.fromkeys(("grassland", "field or grassland", "field/grassland"), "field")
_CLASS_COLOURS = [
    *[(31, 120, 220), (20, 110, 50), (215, 215, 110), (215, 50, 50), (150, 90, 190)],
    *[(250, 150, 30), (110, 220, 220), (140, 90, 50), (250, 170, 210), (150, 150, 150)],
    *[(130, 220, 100), (40, 40, 120), (240, 240, 240), (120, 20, 70), (0, 140, 140), (60, 60, 60)],
]
_FLOOD_EDGE_COLOUR = (0, 255, 255)
_PREVIEW_PX = 900


@dataclass(frozen=True)
class Labels:
    """The user's polygons, each paired with the number, from 1, of its class in `classes`."""

    path: Path
    classes: tuple[str, ...]
    polygons: tuple[tuple[dict[str, Any], int], ...]

    @property
    def codes(self) -> dict[str, int]:
        """Each class's value in the map."""
        order = list(dict.fromkeys([*_STANDARD_CLASSES, *self.classes]))
        return {name: order.index(name) + 1 for name in self.classes}

    @property
    def colours(self) -> dict[str, Colour]:
        """Each class's colour in the map."""
        return {name: _CLASS_COLOURS[code - 1] for name, code in self.codes.items()}


def read_labels(path: Path, crs: Any, attribute: str = "class", in_pixels: bool = False) -> Labels:
    """Read labelled polygons from GeoJSON into `crs`. `attribute` holds each one's class."""
    named = [
        (polygon, _read_class_name(path, feature, attribute))
        for feature in read_geojson(path, crs, in_pixels)
        for polygon in _split_polygons(path, feature)
    ]
    names = {name for _, name in named}
    if not 2 <= len(names) <= MAX_CLASSES:
        raise UsageError(
            f"{path}: label 2 to {MAX_CLASSES} classes, not {len(names)}, in {attribute!r}; "
            "or name another attribute with --attribute"
        )
    if len(named) > MAX_POLYGONS:
        raise UsageError(f"{path}: over the limit of {MAX_POLYGONS:,} polygons; a few are enough")
    standard = [name for name in _STANDARD_CLASSES if name in names]
    classes = (*standard, *sorted(names - set(standard)))
    return Labels(path, classes, tuple((shape, classes.index(name) + 1) for shape, name in named))


def _read_class_name(path: Path, feature: Feature, attribute: str) -> str:
    def normalise(text: str) -> str:
        return " ".join(text.casefold().split())

    values = {normalise(key): value for key, value in feature.properties.items()}
    value = values.get(normalise(attribute))
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    name = normalise(str(value)) if isinstance(value, str | int) else ""
    if not (0 < len(name) <= 60 and name.isprintable()):
        raise UsageError(
            f"{path}, feature {feature.number}: no class name in {attribute!r}; fill it in, as "
            f"in water, or name one of {list(feature.properties)[:10]} with --attribute"
        )
    return _SYNONYMS.get(name, name)


def _split_polygons(path: Path, feature: Feature) -> list[dict[str, Any]]:
    kind, coordinates = feature.geometry["type"], feature.geometry["coordinates"]
    parts = {"Polygon": [coordinates], "MultiPolygon": coordinates}.get(kind)
    if not parts or not all(rings and len(rings[0]) >= 4 for rings in parts):
        raise UsageError(
            f"{path}, feature {feature.number}: this {kind} encloses no area; draw a polygon"
        )
    return [{"type": "Polygon", "coordinates": rings} for rings in parts]


class FloodMask:
    """A flood mask, read on the map's grid. It may come from another sensor, with other pixels."""

    def __init__(self, mask: Raster, grid: RasterGrid) -> None:
        self._mask, self._grid, self._same_grid = mask, grid, grid.matches(mask.grid)
        if mask.dataset.count != 1:
            raise UsageError(f"--flood {mask.path}: has several bands; give a mask with one")
        if not (self._same_grid or (grid.crs and mask.grid.crs)):
            raise UsageError(
                f"--flood {mask.path}: it or the image has no coordinate system; give a mask on "
                "the image's own pixels"
            )
        if (self.read_overview(1500) == UNSEEN).all():
            raise UsageError(f"--flood {mask.path}: has no data over the image; is it this site's?")

    def read(self, box: Box) -> Ints:
        """Return DRY, FLOODED or UNSEEN for each pixel in a box of the map."""
        if self._same_grid:
            return self._to_states(self._mask.read([1], box).with_nan[0])
        return self._to_states(self._warp(self._grid.crop(box)))

    def read_overview(self, max_side_px: int) -> Ints:
        """Return DRY, FLOODED or UNSEEN for each pixel of the map, reduced to this size."""
        if self._same_grid:
            return self._to_states(self._mask.read_overview([1], max_side_px).with_nan[0])
        return self._to_states(self._warp(self._grid.reduce(max_side_px)))

    def _warp(self, grid: RasterGrid) -> Floats:
        values = np.full(grid.shape, np.nan, np.float32)
        source = rasterio.band(self._mask.dataset, 1)
        reproject(source, values, dst_transform=grid.transform, dst_crs=grid.crs, dst_nodata=np.nan)
        return values

    def _to_states(self, values: Floats) -> Ints:
        # If 255 were read as unseen, a mask of 0 and 255 would pass for no flood at all.
        if (unexpected := values[(values > 0) & (values != 1)]).size:
            raise UsageError(
                f"--flood {self._mask.path}: holds the value {unexpected[0]:g}; a mask has 1 for "
                "water, 0 for land, and no-data"
            )
        return np.select([values == 0, values == 1], [DRY, FLOODED], UNSEEN)


def map_land_cover(
    scene: CellRaster,
    labels: Labels,
    flood: FloodMask | None,
    out: Path,
    track: Track = no_progress,
) -> dict[str, Any]:
    """Learn the classes, write the map, its preview and the report, and return the report."""
    examples = _gather_examples(scene, labels, track)
    accuracy = cross_validate(examples, labels.classes, scene.feature_set)
    map_codes = np.array(list(labels.codes.values()))[examples.codes - 1]
    model = GaussianClassifier(examples.features, map_codes)
    pixel_counts = _write_map(out / MAP_FILE, scene, model, labels, flood, track)
    areas_m2 = np.round(pixel_counts * scene.raster.grid.pixel_area_m2, 2).tolist()

    def report_areas(code: int) -> dict[str, float]:
        areas = {"area_m2": round(sum(areas_m2[code]), 2)}
        if flood:
            areas |= {"flooded_m2": areas_m2[code][FLOODED], "unseen_m2": areas_m2[code][UNSEEN]}
        return areas

    report: dict[str, Any] = {
        "source": str(scene.raster.path),
        "features": scene.feature_set.names,
        "window_px": scene.feature_set.window_px,
        "classes": {name: {"code": n, **report_areas(n)} for name, n in labels.codes.items()},
        "unclassified": report_areas(0),
        "accuracy": accuracy,
        **scene.raster.cloud_report,
    }
    report = dict(scene.raster.grid.name_units(report))
    write_json(out / REPORT_FILE, report)
    _write_preview(out, scene.raster, labels, flood)
    return report


def _gather_examples(scene: CellRaster, labels: Labels, track: Track) -> LabelledCells:
    """Collect the features of labelled cells, in bounded memory however large the polygons are."""
    sample = _sample_cells(scene, labels)
    indices, features = [], []
    for tile in track(scene.tiles, "Learning"):
        if len(inside := np.flatnonzero(tile.contains(sample[:, :2]))):
            cells = sample[inside, :2]
            box = Box(*cells.min(axis=0).tolist(), *(cells.max(axis=0) + 1).tolist())
            indices.append(inside)
            features.append(scene.read_features(box)[box.local_index(cells)])
    if not indices:
        raise UsageError(
            f"{labels.path}: no polygon covers a cell of {scene.raster.path}; check that it is "
            "the right file, in the right coordinate system"
        )
    all_features = np.concatenate(features)
    has_data = np.isfinite(all_features).all(axis=1)
    sample = sample[np.concatenate(indices)[has_data]]
    polygons = sample[:, 2]
    codes = np.array([code for _, code in labels.polygons])[polygons]
    for code, name in enumerate(labels.classes, 1):
        if (count := int((codes == code).sum())) < MIN_CELLS_PER_CLASS:
            side = scene.feature_set.cell_px
            raise UsageError(
                f"{labels.path}: {name!r} covers {count} cells of {side} x {side} px with data "
                f"and needs {MIN_CELLS_PER_CLASS}; label more of it, or use a smaller --window"
            )
    if unused := len(labels.polygons) - len(np.unique(polygons)):
        log.warning("%s: %d of the polygons cover no cell with data", labels.path, unused)
    return LabelledCells(all_features[has_data], codes, polygons, sample[:, :2])


def _sample_cells(scene: CellRaster, labels: Labels) -> Ints:
    """Return (n, 3) of row, column and polygon: an even sample of each polygon's cells."""
    quota = min(_MAX_CELLS_PER_POLYGON, _MAX_TRAINING_CELLS // len(labels.polygons))
    sample, conflicts = np.empty((0, 3), np.int64), 0
    for box in scene.tiles:
        numbers, tile_conflicts = _rasterise_labels(labels, scene.cell_grid.crop(box))
        conflicts += tile_conflicts
        rows, columns = np.nonzero(numbers)
        if len(rows):
            new = np.column_stack([rows + box.top, columns + box.left, numbers[rows, columns] - 1])
            sample = _thin_sample(np.vstack([sample, new]), quota)
    if conflicts:
        log.warning("%s: %d cells have two classes, and are left out", labels.path, conflicts)
    return sample


def _rasterise_labels(labels: Labels, grid: RasterGrid) -> tuple[Ints, int]:
    """Return each cell's polygon, from 1, and the count of cells that have two classes."""
    by_class = sorted(enumerate(labels.polygons, 1), key=lambda entry: entry[1][1])
    shapes = [(shape, number) for number, (shape, _) in by_class]
    # The last shape drawn wins, so the two orders give a cell's highest and lowest class.
    highest, lowest = (
        rasterize(order, grid.shape, transform=grid.transform, dtype="uint16")
        for order in (shapes, shapes[::-1])
    )
    classes = np.array([0, *(code for _, code in labels.polygons)])
    agreed = classes[highest] == classes[lowest]
    return highest * agreed, int((~agreed).sum())


def _thin_sample(sample: Ints, quota: int) -> Ints:
    """Keep `quota` cells of each polygon, by a hash of their position, whatever the tiles."""
    hashes = (sample[:, 0] * 0.7548776662466927 + sample[:, 1] * 0.5698402909980532) % 1
    sample = sample[np.lexsort((hashes, sample[:, 2]))]
    rank = np.arange(len(sample)) - np.searchsorted(sample[:, 2], sample[:, 2])
    return np.asarray(sample[rank < quota])


def _write_map(
    path: Path,
    scene: CellRaster,
    model: GaussianClassifier,
    labels: Labels,
    flood: FloodMask | None,
    track: Track,
) -> Ints:
    """Write the map, and return its pixel counts as (code, flood state)."""
    grid, state_count = scene.raster.grid, len(_FLOOD_STATES)
    counts = np.zeros(256 * state_count, np.int64)
    colours = {code: labels.colours[name] for name, code in labels.codes.items()}
    tags = {f"class_{code}": name for name, code in labels.codes.items()}
    with write_geotiff(
        path, grid, "uint8", 0, names=["class"], colours=colours, tags=tags
    ) as write:
        for cells in track(scene.tiles, "Classifying"):
            box, codes = scene.pixel_box(cells), _classify_pixels(scene, model, cells)
            write(box, codes)
            bins = codes.astype(int) * state_count + (flood.read(box) if flood else UNSEEN)
            counts += np.bincount(bins.ravel(), minlength=len(counts))
    return counts.reshape(-1, state_count)


def _classify_pixels(scene: CellRaster, model: GaussianClassifier, cells: Box) -> Ints:
    """Give each pixel of these cells the code of its cell, or 0 if it has no data."""
    box, side = scene.pixel_box(cells), scene.feature_set.cell_px
    _, valid = scene.read_pixels(box)
    if not valid.any():
        return np.zeros(box.shape, np.uint8)
    features = scene.read_features(cells)
    codes = model.predict(features.reshape(-1, features.shape[-1])).reshape(cells.shape)
    return np.asarray(codes.repeat(side, 0).repeat(side, 1)[: box.shape[0], : box.shape[1]] * valid)


def _write_preview(out: Path, raster: Raster, labels: Labels, flood: FloodMask | None) -> None:
    """Draw the scene, with the flood outlined, beside its classes."""
    picture = classified = render_scene(raster, _PREVIEW_PX)
    with open_raster(out / MAP_FILE) as written:
        codes = written.read_overview([1], _PREVIEW_PX).values[0]
    legend = labels.colours
    for name, code in labels.codes.items():
        classified = tint(classified, codes == code, legend[name], 0.75)
    if flood:
        wet = (flood.read_overview(_PREVIEW_PX) == FLOODED).astype(np.uint8)
        edge = wet > cv2.erode(wet, np.ones((3, 3), np.uint8))
        picture = tint(picture, edge, _FLOOD_EDGE_COLOUR, 0.7)
        legend["edge of the flood"] = _FLOOD_EDGE_COLOUR
    write_png(out / PREVIEW_FILE, add_legend(np.hstack([picture, classified]), legend))
