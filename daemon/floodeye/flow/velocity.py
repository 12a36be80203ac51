"""Turn motion in the picture into velocities on the water's plane.

Pixels are x + iy, and places on the plane are east + i north, in metres.
"""

from dataclasses import dataclass
from typing import Protocol

import cv2
import numpy as np

from floodeye.arrays import Floats, Vectors
from floodeye.calibration.pose import Viewpoint
from floodeye.errors import UsageError
from floodeye.flow.motion import Motion

MAX_SPEED_M_S = 20.0  # beyond any river
_MAX_ERROR = 0.25  # of a cell's speed
_MAX_CELL_STRETCH = 1.5  # nearer the horizon, one window covers water at very different distances
_MAX_MISS_SHARE = 0.02  # of the control points' spread in the picture


class WaterPlane(Protocol):
    """The water's surface, as a camera sees it. Both ways give NaN for what it cannot see."""

    def to_ground(self, pixels: Vectors) -> Vectors:
        """Return the places that pixels show."""

    def to_pixels(self, places: Vectors) -> Vectors:
        """Return the pixels that show places."""


@dataclass(frozen=True, eq=False)
class ControlPlane:
    """A `WaterPlane` through control points. `matrix` takes pixels to places less `origin`."""

    matrix: Floats
    origin: complex

    def to_ground(self, pixels: Vectors) -> Vectors:
        return _transform(self.matrix, pixels) + self.origin

    def to_pixels(self, places: Vectors) -> Vectors:
        return _transform(np.linalg.inv(self.matrix), places - self.origin)


def fit_plane(pixels: Vectors, places: Vectors) -> ControlPlane:
    """Fit a plane to four or more points on the water. Raises UsageError if they give none."""
    if len(pixels) < 4:
        raise UsageError(f"has {len(pixels)} points; give four or more, round the water")
    origin = complex(places.mean())  # a national grid's numbers would swamp the fit
    matrix = None
    if all(_spans_an_area(one) for one in (pixels, places)):
        matrix, _ = cv2.findHomography(_to_columns(pixels), _to_columns(places - origin))
    if matrix is None or abs(np.linalg.det(matrix)) < 1e-18:
        raise UsageError("its points lie on one line; add some on the other bank")
    depth = _to_columns(pixels) @ matrix[2, :2] + matrix[2, 2]
    plane = ControlPlane(matrix * np.sign(depth[0]), origin)
    miss_px = np.abs(plane.to_pixels(places) - pixels)
    if not np.all(depth * depth[0] > 0) or not np.isfinite(miss_px).all():
        raise UsageError("no camera sees its points so; check that each pixel belongs to its point")
    if miss_px.max() > _MAX_MISS_SHARE * 2 * np.abs(pixels - pixels.mean()).max():
        raise UsageError(
            f"its points do not lie on one plane: the best fit misses point {miss_px.argmax() + 1} "
            f"by {miss_px.max():.0f} px. Check each, and give only points at the water's level"
        )
    return plane


def _spans_an_area(points: Vectors) -> bool:
    """Tell whether the points are off one line, even without any one of them."""
    rests = (np.delete(points, index) for index in range(len(points)))
    spreads = (np.linalg.svd(_to_columns(one - one.mean()), compute_uv=False) for one in rests)
    return all(across > 0.002 * along for along, across in spreads)


@dataclass(frozen=True, eq=False)
class LevelPlane:
    """The `WaterPlane` at an elevation, seen by a calibrated camera.

    `placement` (3, 3) takes the calibration's pixels to the frame's, where the camera has moved.
    """

    view: Viewpoint
    elevation_m: float
    placement: Floats

    def to_ground(self, pixels: Vectors) -> Vectors:
        own = _transform(np.linalg.inv(self.placement), pixels.ravel())
        rays, (east, north, height) = self.view.rays(_to_columns(own)), self.view.pose.position
        reach = (self.elevation_m - height) / np.where(rays[:, 2] < 0, rays[:, 2], np.nan)
        places = complex(east, north) + (rays[:, 0] + 1j * rays[:, 1]) * reach
        return np.where(reach > 0, places, np.nan).reshape(pixels.shape)

    def to_pixels(self, places: Vectors) -> Vectors:
        points = np.column_stack([_to_columns(places), np.full(places.size, self.elevation_m)])
        x, y = self.view.project(points).T
        return _transform(self.placement, x + 1j * y).reshape(places.shape)


@dataclass(frozen=True, eq=False)
class VelocityField:
    """The surface velocity in each cell that was measured.

    `sides_m` (2, cells) are the cell's two sides on the water. `sigma_m_s` is only the random
    error of the correlation; `window_px` and `interval_s` are what that used.
    """

    pixels: Vectors
    places: Vectors
    m_per_s: Vectors
    sigma_m_s: Floats
    sides_m: Vectors
    window_px: Floats
    interval_s: Floats

    @property
    def speed_m_s(self) -> float | None:
        """The median speed of the cells, or None if there are none."""
        return float(np.median(np.abs(self.m_per_s))) if len(self.m_per_s) else None


def to_velocities(motion: Motion, plane: WaterPlane) -> VelocityField:
    """Project the measured cells on to the plane, leaving out those too near its horizon."""
    found = motion.measured
    pixels, interval_s, window_px = (
        motion.centres[found],
        motion.interval_s[found],
        motion.window_px[found],
    )
    shift_px = motion.px_per_s[found] * interval_s

    def span(step_px: Vectors | complex, at: Vectors = pixels) -> Vectors:
        return plane.to_ground(at + step_px / 2) - plane.to_ground(at - step_px / 2)

    m_per_s = span(shift_px) / interval_s
    sides_m = np.array([span(motion.cell_px), span(1j * motion.cell_px)])
    m_per_px = np.abs(sides_m).max(axis=0) / motion.cell_px
    sigma_m_s = motion.error[found] * np.abs(shift_px) * m_per_px / interval_s
    top, bottom = (np.abs(span(1j, pixels + 0.25j * side * window_px)) for side in (-1, 1))
    is_kept = np.maximum(top, bottom) < _MAX_CELL_STRETCH * np.minimum(top, bottom)
    is_kept &= (np.abs(m_per_s) < MAX_SPEED_M_S) & (sigma_m_s < _MAX_ERROR * np.abs(m_per_s))
    values = pixels, plane.to_ground(pixels), m_per_s, sigma_m_s, sides_m, window_px, interval_s
    return VelocityField(*(one[..., is_kept] for one in values))


def _transform(matrix: Floats, points: Vectors) -> Vectors:
    """Apply a homography; NaN beyond its horizon."""
    x, y, depth = (row[0] * points.real + row[1] * points.imag + row[2] for row in matrix)
    scale = 1 / np.where(depth > 0, depth, np.nan)
    return np.asarray(x * scale + 1j * (y * scale))


def _to_columns(points: Vectors) -> Floats:
    return np.column_stack([points.real.ravel(), points.imag.ravel()])
