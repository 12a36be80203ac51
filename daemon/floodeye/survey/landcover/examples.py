"""Gather the features of labelled cells, in bounded memory however large the polygons are."""

import logging

import numpy as np
from rasterio.features import rasterize

from floodeye.arrays import Floats, Ints
from floodeye.errors import UsageError
from floodeye.survey.grid import Box, Grid
from floodeye.survey.landcover.accuracy import FEWEST_CELLS, Examples
from floodeye.survey.landcover.labels import Labels
from floodeye.survey.landcover.scene import Scene
from floodeye.survey.progress import Track

log = logging.getLogger(__name__)

_MOST_CELLS = 100_000
_MOST_A_POLYGON = 2000  # or one large polygon would speak for its whole class


def gather(scene: Scene, labels: Labels, track: Track) -> Examples:
    rows, columns, polygons = _chosen_cells(scene, labels).T
    found = [
        (inside, _features_at(scene, rows[inside], columns[inside]))
        for box in track(scene.tiles, "Learning")
        if len(inside := _inside(box, rows, columns))
    ]
    if not found:
        raise UsageError(
            f"{labels.path}: no polygon covers a cell of {scene.raster.path}; check that it is "
            "the right file, in the right coordinate system"
        )
    order, features = (np.concatenate(parts) for parts in zip(*found, strict=True))
    known = np.isfinite(features).all(axis=1)
    kept, classes = order[known], np.array([code for _, code in labels.polygons])
    cells = np.column_stack([rows, columns])[kept]
    examples = Examples(features[known], classes[polygons[kept]], polygons[kept], cells)
    _check(examples, labels, scene.recipe.cell_px)
    return examples


def _chosen_cells(scene: Scene, labels: Labels) -> Ints:
    """Row, column and polygon of an even sample of each polygon."""
    quota = min(_MOST_A_POLYGON, _MOST_CELLS // len(labels.polygons))
    chosen, contested = np.empty((0, 3), np.int64), 0
    for box in scene.tiles:
        owners, disputes = _owners(labels, scene.cell_grid.part(box))
        rows, columns = np.nonzero(owners)
        contested += disputes
        if len(rows):
            new = np.column_stack([rows + box.top, columns + box.left, owners[rows, columns] - 1])
            chosen = _thinned(np.vstack([chosen, new]), quota)
    if contested:
        log.warning("%s: %d cells have two classes, and are left out", labels.path, contested)
    return chosen


def _owners(labels: Labels, grid: Grid) -> tuple[Ints, int]:
    """Each cell's polygon, from 1, and how many cells lie in polygons of different classes."""
    numbered = sorted(enumerate(labels.polygons, 1), key=lambda entry: entry[1][1])
    shapes = [(shape, number) for number, (shape, _) in numbered]
    # The last shape burnt wins, so the two orders give a cell's highest and lowest class.
    highest, lowest = (
        rasterize(order, grid.shape, transform=grid.transform, dtype="uint16")
        for order in (shapes, shapes[::-1])
    )
    classes = np.array([0, *(code for _, code in labels.polygons)])
    agreed = classes[highest] == classes[lowest]
    return highest * agreed, int((~agreed).sum())


def _thinned(cells: Ints, quota: int) -> Ints:
    """Lots are drawn from a cell's position, so that the sample does not depend on the tiles."""
    lots = (cells[:, 0] * 0.7548776662466927 + cells[:, 1] * 0.5698402909980532) % 1
    cells = cells[np.lexsort((lots, cells[:, 2]))]
    rank = np.arange(len(cells)) - np.searchsorted(cells[:, 2], cells[:, 2])
    kept: Ints = cells[rank < quota]
    return kept


def _inside(box: Box, rows: Ints, columns: Ints) -> Ints:
    return np.flatnonzero(
        (box.top <= rows) & (rows < box.bottom) & (box.left <= columns) & (columns < box.right)
    )


def _features_at(scene: Scene, rows: Ints, columns: Ints) -> Floats:
    box = Box(int(rows.min()), int(columns.min()), int(rows.max()) + 1, int(columns.max()) + 1)
    features: Floats = scene.features(box)[rows - box.top, columns - box.left]
    return features


def _check(examples: Examples, labels: Labels, cell_px: int) -> None:
    for code, name in enumerate(labels.classes, 1):
        if (count := int((examples.codes == code).sum())) < FEWEST_CELLS:
            raise UsageError(
                f"{labels.path}: {name!r} covers {count} cells of {cell_px} x {cell_px} px with "
                f"data and needs {FEWEST_CELLS}; label more of it, or use a smaller --window"
            )
    if unused := len(labels.polygons) - len(np.unique(examples.polygons)):
        log.warning("%s: %d of the polygons cover no cell with data", labels.path, unused)
