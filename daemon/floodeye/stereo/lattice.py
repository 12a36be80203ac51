"""Rays from the middle of the base, even in the picture, and where the cameras see along them.

The rays are the pixels of an imaginary camera whose rows run along the base. Both frames are
warped on to it as if the water were flat at `level_m`. A point that slides along a ray then moves
half its *parallax* to the right in the left camera's warped frame, and half to the left in the
other's. Positions are kept relative to the base's middle, so float32 serves in a national grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from floodeye.arrays import Floats, Mask
from floodeye.errors import UsageError
from floodeye.geometry.pose import Viewpoint
from floodeye.stereo.pair import Pair
from floodeye.stereo.settings import Exclusion

_MARGIN_PX = 24
_MULTIPLE_PX = 16  # so that every stage's blocks tile the lattice
_WIDEST_SLOPE = 2.0
_LEAST_DISPARITY_PX = 1.0


@dataclass(frozen=True, eq=False)
class Lattice:
    """`axes` takes world axes to (first camera to second, across, forward)."""

    pair: Pair
    level_m: float
    axes: Floats
    focal_px: float
    corner_px: tuple[float, float]
    size: tuple[int, int]

    @property
    def clearance_m(self) -> float:
        return float(self.pair.middle_m[2]) - self.level_m

    def rays(self, shape: tuple[int, ...]) -> Floats:
        """World directions (rows, columns, 3) through the centres of equal blocks of pixels."""
        across, down = (
            ((np.arange(count) + 0.5) * side / count - 0.5 + corner) / self.focal_px
            for count, side, corner in zip(shape[::-1], self.size, self.corner_px, strict=True)
        )
        rows = down[:, None, None] * self.axes[1] + self.axes[2]
        return np.asarray(rows + across[:, None] * self.axes[0])

    def flat_disparity_px(self, shape: tuple[int, ...]) -> Floats:
        """Of water at `level_m`; NaN at and above the horizon."""
        scale = self.focal_px * self.pair.baseline_m / self.clearance_m
        disparity = -self.rays(shape)[..., 2] * scale
        return np.where(disparity > _LEAST_DISPARITY_PX, disparity, np.nan).astype(np.float32)

    def flat_points(self, shape: tuple[int, ...]) -> Floats:
        """Where the rays meet `level_m`, in the world, (n, 3)."""
        depth = self.focal_px * self.pair.baseline_m / self.flat_disparity_px(shape)
        return np.asarray(self.rays(shape) * depth[..., None] + self.pair.middle_m).reshape(-1, 3)

    def rise_m(self, parallax_px: Floats, flat_disparity_px: Floats) -> Floats:
        """Height above `level_m`."""
        disparity = np.maximum(flat_disparity_px + parallax_px, _LEAST_DISPARITY_PX / 2)
        return np.asarray(self.clearance_m * parallax_px / disparity)


def lattice_over(pair: Pair, level_m: float, points: Floats) -> Lattice:
    """The smallest lattice that holds the world points (n, 3)."""
    axes = _axes(pair)
    focal = (pair.first.lens.focal_px + pair.second.lens.focal_px) / 2
    local = (points - pair.middle_m) @ axes.T
    pixels = focal * np.clip(local[:, :2] / local[:, 2:], -_WIDEST_SLOPE, _WIDEST_SLOPE)
    corner = np.floor(pixels.min(axis=0)) - _MARGIN_PX
    size = np.ceil((pixels.max(axis=0) + _MARGIN_PX - corner) / _MULTIPLE_PX) * _MULTIPLE_PX
    return Lattice(pair, level_m, axes, focal, (corner[0], corner[1]), (int(size[0]), int(size[1])))


def _axes(pair: Pair) -> Floats:
    first, second = pair.first.pose, pair.second.pose
    across = np.cross(first.rotation[2] + second.rotation[2], second.position - first.position)
    if np.linalg.norm(across) <= pair.baseline_m:
        raise UsageError(
            "the cameras must stand side by side and look the same way, across their base; "
            "check their calibration"
        )
    along = (second.position - first.position) / pair.baseline_m
    across /= np.linalg.norm(across)
    return np.array([along, across, np.cross(along, across)])


def seen(view: Viewpoint, points: Floats, exclusions: Sequence[Exclusion] = ()) -> Mask:
    """Which world points (n, 3) are in the picture, and outside the exclusions."""
    pixels = view.project(points)
    (x, y), (width, height) = pixels.T, view.lens.size
    inside = (x >= 0) & (y >= 0) & (x <= width - 1) & (y <= height - 1)
    for exclusion in exclusions:
        inside &= ~exclusion.contains(points if exclusion.on_ground else pixels)
    return np.asarray(inside)


def pixel_maps(lattice: Lattice, view: Viewpoint) -> tuple[Floats, Floats]:
    """For each pixel of the lattice, the raw frame's x and y; outside it where there is none."""
    width, height = lattice.size
    pixels = view.project(lattice.flat_points((height // 4, width // 4)))
    coarse = pixels.reshape(height // 4, width // 4, 2).astype(np.float32)
    x, y = (np.nan_to_num(cv2.resize(coarse[..., i], lattice.size), nan=-9) for i in (0, 1))
    return x, y
