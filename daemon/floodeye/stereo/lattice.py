"""Warp both frames on to one lattice of rays, and reduce them to fine texture.

The rays start at the middle of the base, and are the pixels of an imaginary camera whose rows run
along it. Both frames are warped on to it as if the water were flat at `level_m`. A point that
slides along a ray then moves half its *parallax* to the right in the left camera's warped frame,
and half to the left in the other's. Positions are kept relative to the base's middle, so that
float32 is enough in a national grid.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import cv2
import numpy as np
from numpy.typing import NDArray

from floodeye.arrays import Floats, Frame, Mask
from floodeye.calibration.pose import Viewpoint
from floodeye.errors import UsageError
from floodeye.stereo.geometry import CameraPair

Number = TypeVar("Number", bound=np.integer[Any] | np.floating[Any])
Piece = TypeVar("Piece")
Result = TypeVar("Result")

_MARGIN_PX = 24
_MULTIPLE_PX = 16  # so that every stage's blocks tile the lattice
_MAX_SLOPE = 2.0
_MIN_DISPARITY_PX = 1.0

BLANK = 128
"""The value of no texture."""

_MAX_UNPAIRED_PX = 1_000_000
_CLIPPED_GREY = 250
_FRACTIONS = 256  # of a grey level, kept through the warp: dark water has little more than one
# A pixel less the mean of nine in its row: only detail along the base says anything about height.
_DETAIL_KERNEL = (np.eye(1, 9, 4) - 1 / 9).astype(np.float32)
_STEPS_PER_GREY = (4, 8, 8)  # at each level: a mean of many pixels resolves less than a grey level
_KNEE = 0.5  # grey levels; above it contrast counts by its logarithm
# A glint a hundred times brighter than the ripples beside it must not outvote them.
_CONTRAST_TABLES = [
    np.round(BLANK + 19 * np.arcsinh((np.arange(256) - BLANK) / steps / _KNEE)).astype(np.uint8)
    for steps in _STEPS_PER_GREY
]
_MAX_THREADS = 4


@dataclass(frozen=True)
class Exclusion:
    """An area not to match.

    It is a polygon in the first camera's raw pixels or, if `on_ground`, in world x and y.
    """

    corners: tuple[tuple[float, float], ...]
    on_ground: bool = False

    def contains(self, points: Floats) -> Mask:
        """Tell which points (n, 2 or more) are inside, by counting crossings. NaN is outside."""
        x, y = points[:, 0], points[:, 1]
        inside = np.zeros(len(points), bool)
        ends = (*self.corners[1:], *self.corners[:1])
        for (x0, y0), (x1, y1) in zip(self.corners, ends, strict=True):
            if y0 != y1:
                inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
        return inside


@dataclass(frozen=True, eq=False)
class Lattice:
    """The rays along which heights are measured.

    `axes` takes world axes to (first camera to second, across, forward).
    """

    pair: CameraPair
    level_m: float
    axes: Floats
    focal_px: float
    corner_px: tuple[float, float]
    size: tuple[int, int]

    @property
    def clearance_m(self) -> float:
        """The cameras' height above `level_m`."""
        return float(self.pair.middle_m[2]) - self.level_m

    def rays(self, shape: tuple[int, ...]) -> Floats:
        """Return world directions (rows, columns, 3) through the centres of equal pixel blocks."""
        across, down = (
            ((np.arange(count) + 0.5) * side / count - 0.5 + corner) / self.focal_px
            for count, side, corner in zip(shape[::-1], self.size, self.corner_px, strict=True)
        )
        rows = down[:, None, None] * self.axes[1] + self.axes[2]
        return np.asarray(rows + across[:, None] * self.axes[0])

    def flat_disparity_px(self, shape: tuple[int, ...]) -> Floats:
        """Return the disparity of water at `level_m`; NaN at and above the horizon."""
        scale = self.focal_px * self.pair.baseline_m / self.clearance_m
        disparity = -self.rays(shape)[..., 2] * scale
        return np.where(disparity > _MIN_DISPARITY_PX, disparity, np.nan).astype(np.float32)

    def flat_points(self, shape: tuple[int, ...]) -> Floats:
        """Return the world points (n, 3) where the rays meet `level_m`."""
        depth = self.focal_px * self.pair.baseline_m / self.flat_disparity_px(shape)
        return np.asarray(self.rays(shape) * depth[..., None] + self.pair.middle_m).reshape(-1, 3)

    def project(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the lattice pixels (n, 2) of world points (n, 3), and their parallax."""
        local = (points - self.pair.middle_m) @ self.axes.T
        disparity = self.focal_px * self.pair.baseline_m / local[:, 2]
        parallax = disparity * (points[:, 2] - self.level_m) / self.clearance_m
        return self.focal_px * local[:, :2] / local[:, 2:] - self.corner_px, parallax

    def rise_m(self, parallax_px: Floats, flat_disparity_px: Floats) -> Floats:
        """Convert parallax to height above `level_m`."""
        disparity = np.maximum(flat_disparity_px + parallax_px, _MIN_DISPARITY_PX / 2)
        return np.asarray(self.clearance_m * parallax_px / disparity)


def build_lattice(pair: CameraPair, level_m: float, points: Floats) -> Lattice:
    """Return the smallest lattice that holds the world points (n, 3)."""
    axes = _lattice_axes(pair)
    focal = (pair.first.lens.focal_px + pair.second.lens.focal_px) / 2
    local = (points - pair.middle_m) @ axes.T
    pixels = focal * np.clip(local[:, :2] / local[:, 2:], -_MAX_SLOPE, _MAX_SLOPE)
    corner = np.floor(pixels.min(axis=0)) - _MARGIN_PX
    size = np.ceil((pixels.max(axis=0) + _MARGIN_PX - corner) / _MULTIPLE_PX) * _MULTIPLE_PX
    return Lattice(pair, level_m, axes, focal, (corner[0], corner[1]), (int(size[0]), int(size[1])))


def _lattice_axes(pair: CameraPair) -> Floats:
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


def in_view(view: Viewpoint, points: Floats, exclusions: Sequence[Exclusion] = ()) -> Mask:
    """Tell which world points (n, 3) are in the picture, and outside the exclusions."""
    pixels = view.project(points)
    (x, y), (width, height) = pixels.T, view.lens.size
    inside = (x >= 0) & (y >= 0) & (x <= width - 1) & (y <= height - 1)
    for exclusion in exclusions:
        inside &= ~exclusion.contains(points if exclusion.on_ground else pixels)
    return np.asarray(inside)


def _pixel_maps(lattice: Lattice, view: Viewpoint, rows: int) -> tuple[Floats, Floats]:
    """Map the lattice, in so many rows, to the raw frame's x and y, or outside the frame."""
    width, height = lattice.size
    pixels = view.project(lattice.flat_points((height // 4, width // 4)))
    coarse = pixels.reshape(height // 4, width // 4, 2).astype(np.float32)
    x, y = (np.nan_to_num(cv2.resize(coarse[..., i], (width, rows)), nan=-9) for i in (0, 1))
    return x, y


class TextureMaker:
    """Turns one camera's frames into texture on the lattice, free of exposure and glint.

    `usable` is 255 where the camera sees, on a lattice of a quarter the size.
    """

    def __init__(self, lattice: Lattice, view: Viewpoint, exclusions: Sequence[Exclusion]) -> None:
        width, height = lattice.size
        shape = (height // 4, width // 4)
        inside = in_view(view, lattice.flat_points(shape), exclusions).reshape(shape)
        self.usable: Frame = inside.astype(np.uint8) * 255
        self._size = view.lens.size
        self._pairs_rows = width * height > _MAX_UNPAIRED_PX
        rows = height // 2 if self._pairs_rows else height
        x, y = _pixel_maps(lattice, view, rows)
        along = view.pose.rotation @ lattice.axes[0]
        self._on_side = abs(along[1]) > abs(along[0])  # the lattice's rows are then its columns
        between = 0.5 * self._pairs_rows
        self._maps = (x - between, y) if self._on_side else (x, y - between)
        self._unseen = [
            cv2.resize((~inside).view(np.uint8), size, interpolation=cv2.INTER_NEAREST)
            for size in ((width, rows), (width // 2, height // 2), (width // 4, height // 4))
        ]

    def pyramid(self, frame: Frame) -> list[Frame]:
        """Return a frame's textures, finest first, each half as wide as the last.

        On a large lattice the finest has one row for every two, which nearly halves the work and
        costs little, since only the position along a row measures height.
        """
        if frame.shape[1::-1] != tuple(self._size):
            raise UsageError(
                f"a frame is {frame.shape[1]} x {frame.shape[0]} px, but its lens was calibrated "
                f"at {self._size[0]} x {self._size[1]}; record and calibrate at the same size"
            )
        grey = cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY) if frame.ndim == 3 else frame
        one = other = grey
        if self._pairs_rows:
            one, other = (grey[:, :-1], grey[:, 1:]) if self._on_side else (grey[:-1], grey[1:])
        means = np.add(one, other, dtype=np.uint16)
        means *= _FRACTIONS // 2
        x, y = self._maps
        warped = cv2.remap(means, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        image = warped.astype(np.float32)
        half = cv2.resize(image, self._unseen[1].shape[::-1])
        levels = image, half, halve(half)
        return [_extract_detail(levels[i], i, unseen) for i, unseen in enumerate(self._unseen)]


def halve(image: NDArray[Number]) -> NDArray[Number]:
    """Return the mean of each block of 2 x 2 pixels."""
    return np.asarray(cv2.resize(image, None, None, 0.5, 0.5, cv2.INTER_AREA), image.dtype)


def _extract_detail(image: Floats, level: int, unseen: Frame) -> Frame:
    """Keep fine detail, but none near clipped pixels: a glint lies elsewhere for each camera."""
    kernel = _DETAIL_KERNEL * (_STEPS_PER_GREY[level] / _FRACTIONS)
    detail = cv2.filter2D(image, -1, kernel, delta=BLANK)
    detail = cv2.convertScaleAbs(cv2.threshold(detail, 0, 0, cv2.THRESH_TOZERO, detail)[1])
    clipped = (image >= _CLIPPED_GREY * _FRACTIONS).view(np.uint8)
    blank = cv2.dilate(clipped, np.ones(_DETAIL_KERNEL.shape, np.uint8))
    cv2.copyTo(np.full_like(detail, BLANK), cv2.max(blank, unseen), detail)
    return cv2.LUT(detail, _CONTRAST_TABLES[level])


def map_parallel(work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> list[Result]:
    """Apply `work` to each piece on several cores, and return the results in order.

    OpenCV and NumPy release the interpreter's lock. `cv2.setNumThreads` limits these threads too,
    and none outlives a call.
    """
    threads = min(cv2.getNumThreads(), len(pieces), _MAX_THREADS)
    if threads <= 1:
        return [work(piece) for piece in pieces]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, pieces))
