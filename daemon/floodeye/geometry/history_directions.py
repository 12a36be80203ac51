"""The directions in which a bank may rise: square to the straight edges that come and go on it."""

from collections.abc import Iterable

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame

# A gauge sees a line only within a few degrees of its own idea of level.
ANGLES_DEG = np.arange(0, 180, 1.0)
APART_DEG = 6
MOST_PIXELS = 60_000


def likely_directions(
    frames: Iterable[Frame], region: Floats, shape: tuple[int, ...], count: int
) -> Floats:
    """`count` angles, clockwise from the top of a picture of `shape`, and their opposites."""
    pixels = _pixels(region, shape)
    greys = [_grey(frame, pixels) for frame in frames if frame.shape[:2] == shape[:2]]
    if not greys or not len(pixels):
        return np.array([0.0, 90.0, 180.0, 270.0])
    changes = np.array(greys) - np.median(greys, axis=0)
    scores = np.array([_sharpness(changes, pixels, angle) for angle in np.radians(ANGLES_DEG)])
    best = []
    for _ in range(count):
        best.append(ANGLES_DEG[scores.argmax()])
        scores[np.abs((ANGLES_DEG - best[-1] + 90) % 180 - 90) < APART_DEG] = -1
    return np.concatenate([best, np.add(best, 180)])


def _pixels(region: Floats, shape: tuple[int, ...]) -> Floats:
    inside = np.zeros(shape[:2], np.uint8)
    cv2.fillPoly(inside, [np.clip(region, -1, max(shape)).round().astype(np.int32)], 1)
    pixels = np.argwhere(inside)[:, ::-1]
    return np.random.default_rng(0).permutation(pixels)[:MOST_PIXELS]


def _grey(frame: Frame, pixels: Floats) -> Floats:
    """In units of its own contrast, so that night and day compare."""
    grey = np.atleast_3d(frame)[pixels[:, 1], pixels[:, 0]].mean(axis=1)
    return np.asarray((grey - grey.mean()) / (grey.std() + 1)) if len(grey) else grey


def _sharpness(changes: Floats, pixels: Floats, angle: float) -> float:
    """The sum over the pictures of the largest step that runs right across the region."""
    rows = np.rint(pixels @ [np.sin(angle), -np.cos(angle)]).astype(int)
    rows -= rows.min()
    counts = np.bincount(rows)
    wide = counts >= max(3, np.percentile(counts, 75) / 2)
    means = np.array([np.bincount(rows, change) for change in changes]) / np.maximum(counts, 1)
    steps = np.abs(means[:, 2:] - means[:, :-2]) * (wide[2:] & wide[:-2])
    return float(steps.max(axis=1, initial=0).sum())
