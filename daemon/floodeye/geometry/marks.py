"""A surface from marks: pixels of known level on a staff or a plane wall.

A pinhole camera sees the level of a plane as a ratio of two linear functions of the pixel,
h = (a.p + c) / (d.p + 1). Marks along a line fix that along the line alone; the lines of equal
level are then taken to cross it squarely.
"""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats
from floodeye.errors import ConfigError

# Marks that stray from their line by less than this share of its length are on one staff.
STAFF_WIDTH = 0.05
STAFF_WIDTH_PX = 2.0
# Perspective may change the scale by this much over the marks; more is a mistyped mark.
LEAST_DEPTH = 0.3
BLUNDER_PX = 8.0


@dataclass(frozen=True, eq=False)
class MarkedPlane:
    """A `Surface`. `axes` (2, 1 or 2) takes pixels about `centre` to the fit's coordinates."""

    centre: Floats
    axes: Floats
    rise: Floats
    perspective: Floats
    datum_m: float

    def __call__(self, pixels: Floats) -> Floats:
        position = (pixels - self.centre) @ self.axes
        depth = 1 + position @ self.perspective
        depth = np.where(depth > 0.05, depth, np.nan)  # beyond the plane's horizon
        return np.asarray(self.datum_m + (position @ self.rise[:-1] + self.rise[-1]) / depth)


def fit_marks(marks: Floats) -> tuple[MarkedPlane, float]:
    """The plane through marks (n, 3) of x, y and level, and their scatter about it in metres."""
    pixels, levels_m = marks[:, :2], marks[:, 2]
    if np.ptp(levels_m) == 0:
        raise ConfigError("surface.marks: all have the same level; add one higher or lower")
    centre = pixels.mean(axis=0)
    plane = _fit(centre, _axes(pixels - centre), pixels, levels_m)
    residuals_m = plane(pixels) - levels_m
    _refuse_blunder(plane, marks, residuals_m)
    spare = len(marks) - len(plane.rise) - np.count_nonzero(plane.perspective)
    return plane, float(np.sqrt(np.sum(residuals_m**2) / spare)) if spare > 0 else 0.0


def _axes(offsets: Floats) -> Floats:
    directions = np.linalg.svd(offsets, full_matrices=False)[2].T
    length, width = np.ptp(offsets @ directions, axis=0)
    if length < 2:
        raise ConfigError("surface.marks: all are at one pixel; spread them up the gauge")
    on_staff = width < max(STAFF_WIDTH * length, STAFF_WIDTH_PX)
    return np.asarray(directions[:, : 1 if on_staff else 2] / length)


def _fit(centre: Floats, axes: Floats, pixels: Floats, levels_m: Floats) -> MarkedPlane:
    position = (pixels - centre) @ axes
    datum_m, span_m = float(levels_m.mean()), float(np.ptp(levels_m))
    level = (levels_m - datum_m) / span_m
    affine = np.column_stack([position, np.ones(len(position))])
    projective = np.column_stack([affine, -level[:, None] * position])
    # Marks often fix only part of the perspective (four corners of a wall, say). The small
    # penalty leaves the rest at none, where least squares alone would fit the clicks' error.
    count = axes.shape[1]
    penalty = np.column_stack([np.zeros((count, count + 1)), 0.002 * np.eye(count)])
    solution = np.linalg.lstsq(
        np.vstack([projective, penalty]), np.concatenate([level, np.zeros(count)])
    )[0]
    rise, perspective = solution[: count + 1], solution[count + 1 :]
    if len(level) <= count + 1 or (1 + position @ perspective).min() < LEAST_DEPTH:
        rise, perspective = np.linalg.lstsq(affine, level)[0], np.zeros(count)
    return MarkedPlane(centre, axes, rise * span_m, perspective, datum_m)


def _refuse_blunder(plane: MarkedPlane, marks: Floats, residuals_m: Floats) -> None:
    m_per_px = np.linalg.norm(plane.axes @ plane.rise[:-1])
    worst = int(np.argmax(np.abs(residuals_m)))
    if abs(residuals_m[worst]) > max(BLUNDER_PX * m_per_px, 0.02 * np.ptp(marks[:, 2])):
        raise ConfigError(
            f"surface.marks: they do not lie on one staff or plane; {marks[worst].tolist()} is "
            f"{abs(residuals_m[worst]):.3f} m from the best fit. Check each mark's pixel and level"
        )
