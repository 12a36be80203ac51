"""Accuracy on blocks of ground that the classifier was not trained on."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from floodeye.arrays import Floats, Ints, Mask
from floodeye.survey.landcover.classifier import Classifier
from floodeye.survey.landcover.describing import Recipe

log = logging.getLogger(__name__)

FEWEST_CELLS = 10  # of a class, to learn it from
_BLOCKS = 8  # along the longer side of the labelled ground


@dataclass(frozen=True)
class Examples:
    """One row a labelled cell: features, class from 1, polygon, and row and column in cells."""

    features: Floats
    codes: Ints
    polygons: Ints
    cells: Ints


@dataclass(frozen=True)
class Accuracy:
    """`confusion` counts cells: a row for each labelled class, a column for each predicted."""

    classes: tuple[str, ...]
    confusion: Ints
    blocks: int

    def summary(self) -> dict[str, Any]:
        right, labelled = np.diag(self.confusion), self.confusion.sum(axis=1)
        predicted, total = self.confusion.sum(axis=0), int(self.confusion.sum())
        chance = float(labelled @ predicted) / max(total, 1)
        return {
            "blocks": self.blocks,
            "cells": total,
            "overall": _share(right.sum(), total),
            "kappa": _share(right.sum() - chance, total - chance),
            "recall": dict(zip(self.classes, map(_share, right, labelled), strict=True)),
            "precision": dict(zip(self.classes, map(_share, right, predicted), strict=True)),
            "confusion": self.confusion.tolist(),
        }


def cross_validate(examples: Examples, classes: tuple[str, ...], recipe: Recipe) -> Accuracy:
    """Predict each block from the others, less every cell whose window overlaps one of its own."""
    confusion = np.zeros((len(classes),) * 2, np.int64)
    blocks = _blocks(examples, classes)
    for block in np.unique(blocks):
        held = blocks == block
        train = ~near(examples.cells, held, (recipe.window_px - 1) // recipe.cell_px)
        learnt = np.bincount(examples.codes[train], minlength=len(classes) + 1) >= FEWEST_CELLS
        train, held = train & learnt[examples.codes], held & learnt[examples.codes]
        if learnt.sum() > 1:
            model = Classifier(examples.features[train], examples.codes[train])
            found = model.predict(examples.features[held])
            np.add.at(confusion, (examples.codes[held] - 1, found - 1), 1)
    for index in np.flatnonzero(confusion.sum(axis=1) == 0):
        log.warning("%r could not be tested; label more of it, elsewhere", classes[index])
    return Accuracy(classes, confusion, len(np.unique(blocks)))


def near(cells: Ints, held: Mask, reach: int) -> Mask:
    """Which cells are within `reach` rows and columns of a held one."""
    width = int(cells[:, 1].max()) + 2 * reach + 1
    keys, steps = cells[:, 0] * width + cells[:, 1], np.arange(-reach, reach + 1)
    return np.isin(keys, keys[held, None] + (steps[:, None] * width + steps).ravel())


def _blocks(examples: Examples, classes: tuple[str, ...]) -> Ints:
    """A polygon goes whole to the block of its middle: one field is too like itself to test on."""
    cells = examples.cells - examples.cells.min(axis=0)
    sizes = np.maximum(np.bincount(examples.polygons), 1)
    middles = np.array([np.bincount(examples.polygons, along) / sizes for along in cells.T])
    rows, columns = (middles * _BLOCKS / (cells.max() + 1)).astype(np.int64)
    blocks: Ints = (rows * _BLOCKS + columns)[examples.polygons]
    for code, name in enumerate(classes, 1):
        own = examples.codes == code
        if np.ptp(blocks[own]) == 0:
            log.warning("%r is labelled in one place only, so its accuracy flatters it", name)
            along = cells[:, np.ptp(cells[own], axis=0).argmax()]
            blocks[own & (along > np.median(along[own]))] = _BLOCKS**2 + code
    return blocks


def _share(part: float, whole: float) -> float | None:
    return round(float(part / whole), 4) if whole else None
