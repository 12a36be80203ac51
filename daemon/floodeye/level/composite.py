"""Stabilise the frames of a burst, and average them: waves blur and the bank stays sharp."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Mask
from floodeye.images import to_grey

_MAX_TRACKED_SIDE_PX = 720  # frames are halved until they are no longer than this
_CELLS = 300  # one corner a cell, so that a motion's support measures its area
_PATCH_PX = 11
_MIN_CORNER_STRENGTH = 3e-5  # smaller eigenvalue, on OpenCV's scale; fainter is sensor noise
_MIN_CORRELATION = 0.8  # correlation of a patch with itself in the later frame
_AGREEMENT_PX = 0.2  # in the halved frame
_MIN_POINTS = 8
TEXT_CELLS = 0.07 * _CELLS  # a clock and a logo together cover fewer
_STILL_PX = 0.2  # in the whole frame; less than this is not worth the blur of resampling

_GAIN_SAMPLES = 2000


@dataclass(frozen=True)
class Composite:
    """The mean of a burst, and what moved in it. All arrays are float32.

    `mean` has the frames' shape, and the exposure of the first. `activity` is each pixel's standard
    deviation over time, in grey levels; None for one frame.
    """

    mean: Floats
    activity: Floats | None
    frames: int


class Averager:
    """A running mean of registered images of one size, in constant memory."""

    def __init__(self) -> None:
        self.frames = 0

    def add(self, image: Frame) -> None:
        """Add a uint8 or float32 image, grey or colour, on the scale of 0 to 255."""
        if not self.frames:
            self._start(image)
        elif image.shape != self._sum.shape:
            raise ValueError(f"an image of shape {image.shape} among {self._sum.shape}")
        else:
            self._accumulate(image)
        self.frames += 1

    def composite(self) -> Composite:
        """Return the composite of the images added so far."""
        if not self.frames:
            raise ValueError("no image was added")
        mean = self._sum / np.float32(self._exposure)
        return Composite(mean, self._activity() if self.frames > 1 else None, self.frames)

    def _start(self, image: Frame) -> None:
        self._sum: Floats = image.astype(np.float32)
        self._exposure = 1.0
        # Sums of differences from the first image keep their precision in float32.
        self._first: Floats = to_grey(image).astype(np.float32)
        self._changes: Floats = np.zeros(self._first.shape, np.float32)
        self._squares: Floats = np.zeros(self._first.shape, np.float32)

    def _accumulate(self, image: Frame) -> None:
        brightness = to_grey(image)
        gain = _exposure_gain(self._first, brightness)
        cv2.accumulate(image, self._sum)
        self._exposure += gain
        change = brightness.astype(np.float32)
        cv2.addWeighted(change, 1 / gain, self._first, -1, 0, dst=change)
        cv2.accumulate(change, self._changes)
        cv2.accumulateSquare(change, self._squares)

    def _activity(self) -> Floats:
        scatter = self._squares - self._changes**2 / self.frames
        activity: Floats = np.sqrt(np.maximum(scatter, 0) / (self.frames - 1))
        return activity


def _exposure_gain(first: Floats, later: Floats) -> float:
    """Return how many times brighter `later` is, judged where neither is black or burnt out."""
    step = max(1, int(np.sqrt(first.size / _GAIN_SAMPLES)))
    before, after = first[::step, ::step], later[::step, ::step]
    usable = (np.minimum(before, after) > 8) & (np.maximum(before, after) < 250)
    return float(np.median(after[usable] / before[usable])) if usable.sum() >= 16 else 1.0


class Stabiliser:
    """A tracker of the camera's shake since the frame `first`. It does no work until asked.

    Most of the picture may be moving water, so the commonest motion is not the camera's. Ground is
    told from water and reeds by keeping its pattern, and from burnt-in text by its extent.
    """

    def __init__(self, first: Frame) -> None:
        self._first = first
        self._halvings = max(0, int(np.ceil(np.log2(max(first.shape[:2]) / _MAX_TRACKED_SIDE_PX))))

    def motion(self, frame: Frame) -> Floats:
        """Return the (2, 3) matrix that takes pixels of the first frame to pixels of `frame`.

        It is exactly the identity where the camera stood still, or nothing can be tracked.
        """
        if frame.shape[:2] != self._first.shape[:2] or len(self._corners) < _MIN_POINTS:
            return np.eye(2, 3)
        corners = self._corners
        moved, correlation = track_corners(self._small, self._shrink(frame), corners, corners)
        kept = correlation > 0
        found = _find_ground_motion(corners[kept], moved[kept], correlation[kept])
        if found is None:
            return np.eye(2, 3)
        motion = np.column_stack([found[:, :2], found[:, 2] * 2**self._halvings])
        return motion if _max_shift_px(motion, frame.shape) > _STILL_PX else np.eye(2, 3)

    def stabilise(self, frame: Frame) -> Frame:
        """Warp `frame` into the geometry of the first."""
        motion = self.motion(frame)
        if np.array_equal(motion, np.eye(2, 3)):
            return frame
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        size = frame.shape[1], frame.shape[0]
        return cv2.warpAffine(frame, motion, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)

    @cached_property
    def _small(self) -> Frame:
        return self._shrink(self._first)

    @cached_property
    def _corners(self) -> Floats:
        return find_corners(self._small)

    def _shrink(self, frame: Frame) -> Frame:
        small = to_grey(frame)
        for _ in range(self._halvings):
            small = cv2.pyrDown(small)
        return small


def find_corners(image: Frame) -> Floats:
    """Return the strongest corner of each cell of a grid, as (n, 2) x and y."""
    side = max(6, int(np.sqrt(image.size / _CELLS)))
    edge = _PATCH_PX // 2 + 1
    rows, columns = (max(0, length - 2 * edge) // side for length in image.shape)
    strength = cv2.cornerMinEigenVal(image, 5)[edge:, edge:][: rows * side, : columns * side]
    cells = strength.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(-1, side * side)
    row, column = np.divmod(np.arange(len(cells)), max(columns, 1))
    down, across = np.divmod(cells.argmax(axis=1), side)
    corners = np.column_stack([column * side + across, row * side + down]) + edge
    distinct: Floats = corners[cells.max(axis=1) > _MIN_CORNER_STRENGTH].astype(np.float32)
    return distinct


def track_corners(
    first: Frame, later: Frame, corners: Floats, guess: Floats
) -> tuple[Floats, Floats]:
    """Return where corners (n, 2) are in a later frame, searching from `guess`.

    With that comes each one's correlation, which is 0 unless it has kept its pattern.
    """
    # The tracker takes a change of exposure for motion.
    later = cv2.convertScaleAbs(later, alpha=cv2.mean(first)[0] / max(cv2.mean(later)[0], 1))
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        first,
        later,
        corners,
        guess.copy(),
        winSize=(_PATCH_PX, _PATCH_PX),
        maxLevel=2,
        criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.02),
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    correlation = np.sum(
        _normalised_patches(first, corners) * _normalised_patches(later, moved), axis=1
    )
    return moved, np.where((found.ravel() == 1) & (correlation > _MIN_CORRELATION), correlation, 0)


def _normalised_patches(image: Frame, centres: Floats) -> Floats:
    """Return a row of zero mean and unit length for the patch around each centre."""
    down, across = np.indices((_PATCH_PX, _PATCH_PX), np.float32).reshape(2, -1) - _PATCH_PX // 2
    x, y = centres[:, :1] + across, centres[:, 1:] + down
    patches: Floats = cv2.remap(image, x, y, cv2.INTER_LINEAR).astype(np.float32)
    patches -= patches.mean(axis=1, keepdims=True)
    patches /= np.linalg.norm(patches, axis=1, keepdims=True) + 1e-6
    return patches


def _find_ground_motion(before: Floats, after: Floats, correlation: Floats) -> Floats | None:
    """Return the motion of the most rigid large group of points, or None if none is believed."""
    groups = list(_find_rigid_groups(before, after))
    if not groups:
        return None
    change = 1.003 - correlation  # the margin keeps a perfect match from counting without bound
    large = [group for group in groups if group[1].sum() > TEXT_CELLS]
    if large:
        return min(large, key=lambda g: np.median(change[g[1]]) / g[1].sum() ** 0.25)[0]
    # So few points may all be on one patch of water: believe them only if nearly all agree.
    motion, members = groups[0]
    return motion if members.mean() > 0.7 and np.median(correlation[members]) > 0.95 else None


def _find_rigid_groups(before: Floats, after: Floats) -> Iterator[tuple[Floats, Mask]]:
    """Yield up to three sets of points that move as one, each with its motion."""
    remaining = np.linalg.norm(after - before, axis=1) > _AGREEMENT_PX / 4
    if (~remaining).sum() > TEXT_CELLS and remaining.mean() < 0.5:
        yield np.eye(2, 3), ~remaining
        return
    remaining[:] = True
    for _ in range(3):
        if remaining.sum() < _MIN_POINTS:
            return
        motion, agree = cv2.estimateAffinePartial2D(
            before[remaining], after[remaining], ransacReprojThreshold=_AGREEMENT_PX, maxIters=200
        )
        if agree is None or agree.sum() < _MIN_POINTS:
            return
        members = np.zeros_like(remaining)
        members[remaining] = agree.ravel() == 1
        remaining &= ~members
        yield _simplify_motion(motion, before[members], after[members]), members


def _simplify_motion(motion: Floats, before: Floats, after: Floats) -> Floats:
    """Prefer a shift unless a turn fits much better: one fitted on a bank errs at the other."""
    shift = np.median(after - before, axis=0)
    shift_error = np.linalg.norm(after - before - shift, axis=1).mean()
    turn_error = np.linalg.norm(after - before @ motion[:, :2].T - motion[:, 2], axis=1).mean()
    return (
        motion if turn_error < 0.75 * shift_error - 0.005 else np.column_stack([np.eye(2), shift])
    )


def _max_shift_px(motion: Floats, shape: tuple[int, ...]) -> float:
    """Return the farthest that the motion carries a corner of the frame."""
    corners = np.array([[x, y, 1] for x in (0, shape[1]) for y in (0, shape[0])])
    return float(np.linalg.norm(corners @ (motion - np.eye(2, 3)).T, axis=1).max())
