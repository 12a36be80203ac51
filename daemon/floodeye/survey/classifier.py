"""The land-cover classifier: the features of a cell, the model, and its cross-validation."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.metrics import cohen_kappa_score, confusion_matrix
from sklearn.mixture import GaussianMixture

from floodeye.arrays import Floats, Ints, Mask
from floodeye.errors import UsageError
from floodeye.level.published import horizontal_texture, window_means
from floodeye.survey.grid import TILE_PX, Box
from floodeye.survey.ngtdm import Neighbourhood, Quantiser, compute_feature_maps
from floodeye.survey.outputs import rounded_ratio
from floodeye.survey.raster import Raster
from floodeye.survey.texture import CellLayout, bands_to_grey, choose_bands

log = logging.getLogger(__name__)

MIN_CELLS_PER_CLASS = 10
_GREY_LEVELS = 64
_GREY_PERCENTILES = 0.5, 99.5  # glint and white roofs would squeeze the rest into a few levels
# Logarithms make the features nearly normal. These floors keep those of an even surface finite.
_NGTDM_FLOORS = np.array([0.05, 1e-3, 0.05, 0.1, 0.05])[:, None, None]
_GLCM_FLOOR = 0.05
_PIXEL_COUNT_POWERS = np.array([1, 0, 1, 0, -1])[:, None, None]
_RIDGE = 0.01  # of each feature's variance over all classes: calm water has none of its own
_BLOCKS_ACROSS = 8  # along the longer side of the labelled ground


@dataclass(frozen=True)
class FeatureSet:
    """The choice of features. A cell is a third of the window each way, and at its centre."""

    window_px: int = 9
    glcm: bool = False
    colour: bool = False
    tile_px: int = TILE_PX

    @property
    def cell_px(self) -> int:
        """The side of a cell."""
        return self.window_px // 3

    @property
    def layout(self) -> CellLayout:
        """The cells and their windows."""
        return CellLayout(self.window_px, self.cell_px, self.tile_px)

    @property
    def names(self) -> list[str]:
        """The kinds of feature in use."""
        kinds = {"ngtdm": True, "glcm": self.glcm, "colour": self.colour}
        return [name for name, used in kinds.items() if used]


class CellRaster:
    """A raster divided into cells that have features. One grey scale serves all its tiles."""

    def __init__(self, raster: Raster, feature_set: FeatureSet) -> None:
        self.raster, self.feature_set = raster, feature_set
        self.cell_grid = raster.grid.coarsen(feature_set.cell_px)
        self.tiles = feature_set.layout.tiles(self.cell_grid)
        self._bands = choose_bands(raster)
        raster.require_clear()
        overview = raster.read_overview(self._bands)
        if not overview.valid.any():
            raise UsageError(f"{raster.path}: every pixel is no-data; is it the right file?")
        grey = bands_to_grey(overview.values, self._bands)[overview.valid]
        low, high = np.percentile(grey, _GREY_PERCENTILES)
        self._quantiser = Quantiser(float(low), float(high), _GREY_LEVELS)

    def read_features(self, cells: Box) -> Floats:
        """Return the cells' features as (rows, columns, features); NaN where there is no data."""
        layout = self.feature_set.layout
        values, valid = layout.read_windows(self.read_pixels, self.raster.grid, cells)
        levels = self._quantiser.quantise(bands_to_grey(values, self._bands), valid)
        return compute_cell_features(values, levels, valid, self.feature_set)

    def read_pixels(self, box: Box) -> tuple[Floats, Mask]:
        """Return the bands in a box of pixels, and which pixels have data."""
        patch = self.raster.read(self._bands, box)
        return patch.values, patch.valid

    def pixel_box(self, cells: Box) -> Box:
        """Return the pixels of the raster that these cells cover."""
        side = self.feature_set.cell_px
        box = Box(cells.top * side, cells.left * side, cells.bottom * side, cells.right * side)
        return self.raster.grid.pad(box, 0)


def compute_cell_features(
    bands: Floats, levels: Ints, valid: Mask, feature_set: FeatureSet
) -> Floats:
    """Return (rows, columns, features) of cells, from the pixels that their windows cover.

    A cell that has no valid pixel, or none with a neighbour, is NaN.
    """
    layout = feature_set.layout
    layers = list(_ngtdm_layers(levels, valid, layout))
    if feature_set.glcm:
        across = _horizontal_glcm_layers(levels, valid, layout)
        down = _horizontal_glcm_layers(levels.T, valid.T, layout).transpose(0, 2, 1)
        # The mean of both directions, and how their contrasts differ.
        layers += [*(across + down) / 2, np.abs(across[0] - down[0])]
    pixel_counts = layout.sum_cells(valid)
    if feature_set.colour:
        layers += [layout.sum_cells(band * valid) / np.maximum(pixel_counts, 1) for band in bands]
    return np.where(pixel_counts[..., None] > 0, np.stack(layers, axis=-1), np.nan)


def _ngtdm_layers(levels: Ints, valid: Mask, layout: CellLayout) -> Floats:
    maps = compute_feature_maps(levels, valid, Neighbourhood(), layout.window_px, layout.side_px)
    maps[0] = 1 / maps[0]  # coarseness is unbounded on calm water
    # Three features scale with the count of pixels, which the scene's edge and no-data cut down.
    filled = window_means(valid.astype(np.float64), (layout.window_px,) * 2, layout.side_px)
    full_size = maps / np.maximum(filled, 1e-9) ** _PIXEL_COUNT_POWERS
    return np.asarray(np.log(full_size + _NGTDM_FLOORS))


def _horizontal_glcm_layers(levels: Ints, valid: Mask, layout: CellLayout) -> Floats:
    """Return each window's log contrast, homogeneity and log variance, over pairs with data."""
    # Wide integers make it compute in float64.
    glcm = horizontal_texture(levels.astype(int), layout.window_px, layout.side_px, valid)
    log_contrast, log_variance = np.log(np.array([glcm.contrast, glcm.deviation**2]) + _GLCM_FLOOR)
    return np.array([log_contrast, glcm.homogeneity, log_variance])


class GaussianClassifier:
    """Gaussian maximum likelihood, which needs few examples and takes a large scene in seconds.

    All classes are equally likely, since the sizes of the polygons say nothing of the scene. Each
    class is a mixture of one Gaussian: scikit-learn's quadratic discriminant would be the same
    model, but it refuses a class with fewer cells than features.
    """

    def __init__(self, features: Floats, codes: Ints) -> None:
        self._scales = np.sqrt(features.var(axis=0) + 1e-10)
        self._codes = np.unique(codes).astype(np.uint8)
        # With one component the starting estimate is exact, so no iteration is needed.
        options = {"reg_covar": _RIDGE, "init_params": "random", "max_iter": 0, "random_state": 0}
        self._gaussians = [
            GaussianMixture(**options).fit(features[codes == code] / self._scales)
            for code in self._codes
        ]

    def predict(self, features: Floats) -> Ints:
        """Return the likeliest code for each row of (n, features); 0 where a feature is NaN."""
        scaled = np.nan_to_num(features / self._scales, copy=False)
        best = np.argmax([gaussian.score_samples(scaled) for gaussian in self._gaussians], axis=0)
        return np.where(np.isnan(features).any(axis=-1), np.uint8(0), self._codes[best])


@dataclass(frozen=True)
class LabelledCells:
    """One row for each labelled cell: its features, class from 1, polygon, and (row, column)."""

    features: Floats
    codes: Ints
    polygons: Ints
    cells: Ints


def cross_validate(
    examples: LabelledCells, classes: tuple[str, ...], feature_set: FeatureSet
) -> dict[str, Any]:
    """Predict each block of ground from the others, and return the accuracy for the report.

    Training leaves out every cell whose window overlaps a window of the block under test.
    """
    features, codes = examples.features, examples.codes
    blocks = _assign_blocks(examples, classes)
    overlap_cells = (feature_set.window_px - 1) // feature_set.cell_px
    predicted = np.zeros_like(codes)
    for block in np.unique(blocks):
        test = blocks == block
        train = ~_dilate_cells(examples.cells, test, overlap_cells)
        learnable = np.bincount(codes[train], minlength=len(classes) + 1) >= MIN_CELLS_PER_CLASS
        train, test = train & learnable[codes], test & learnable[codes]
        if learnable.sum() > 1 and test.any():
            model = GaussianClassifier(features[train], codes[train])
            predicted[test] = model.predict(features[test])
    tested = predicted > 0
    for code, name in enumerate(classes, 1):
        if code not in codes[tested]:
            log.warning("%r could not be tested; label more of it, elsewhere", name)
    accuracy = _measure_accuracy(codes[tested], predicted[tested], classes)
    return {"blocks": len(np.unique(blocks)), **accuracy}


def _measure_accuracy(labelled: Ints, predicted: Ints, classes: tuple[str, ...]) -> dict[str, Any]:
    """Score the predictions. The confusion matrix has a row for each labelled class."""
    confusion, kappa = np.zeros((len(classes),) * 2, np.int64), None
    if len(labelled):
        confusion = confusion_matrix(labelled, predicted, labels=range(1, len(classes) + 1))
    if len(np.union1d(labelled, predicted)) > 1:  # kappa is undefined for a single class
        kappa = round(float(cohen_kappa_score(labelled, predicted)), 4)
    correct = np.diag(confusion).tolist()
    recall, precision = (map(rounded_ratio, correct, confusion.sum(axis)) for axis in (1, 0))
    return {
        "cells": len(labelled),
        "overall": rounded_ratio(sum(correct), len(labelled)),
        "kappa": kappa,
        "recall": dict(zip(classes, recall, strict=True)),
        "precision": dict(zip(classes, precision, strict=True)),
        "confusion": confusion.tolist(),
    }


def _assign_blocks(examples: LabelledCells, classes: tuple[str, ...]) -> Ints:
    """Return each cell's block: that of its polygon's centre.

    A polygon is not divided, since one part of a field is too like another to test on. A class
    that lies in one block only has to be halved all the same.
    """
    cells = examples.cells - examples.cells.min(axis=0)
    sizes = np.maximum(np.bincount(examples.polygons), 1)
    centres = np.array([np.bincount(examples.polygons, along) / sizes for along in cells.T])
    rows, columns = (centres * _BLOCKS_ACROSS / (cells.max() + 1)).astype(np.int64)
    blocks: Ints = (rows * _BLOCKS_ACROSS + columns)[examples.polygons]
    for code, name in enumerate(classes, 1):
        in_class = examples.codes == code
        if np.ptp(blocks[in_class]) == 0:
            log.warning("%r is labelled in one place only, so its accuracy flatters it", name)
            along = cells[:, np.ptp(cells[in_class], axis=0).argmax()]
            blocks[in_class & (along > np.median(along[in_class]))] = _BLOCKS_ACROSS**2 + code
    return blocks


def _dilate_cells(cells: Ints, chosen: Mask, reach: int) -> Mask:
    """Tell which of `cells`, (n, 2), are within `reach` rows and columns of a chosen one.

    It works on the list, since a mask would need memory for the whole scene.
    """
    width = int(cells[:, 1].max()) + 2 * reach + 1
    keys, steps = cells[:, 0] * width + cells[:, 1], np.arange(-reach, reach + 1)
    return np.isin(keys, keys[chosen, None] + (steps[:, None] * width + steps).ravel())
