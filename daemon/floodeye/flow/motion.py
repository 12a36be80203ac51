"""How fast the water's pattern moves through the picture, on a grid of cells.

Every cell is tried with several sizes of window and several spacings of frames, and takes the one
that measures it best. That is all in pixels, so it needs no survey and no level.
"""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal, NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from floodeye.arrays import Floats, Frame, Ints, Mask, Vectors
from floodeye.flow.correlation import (
    MAX_SHIFT_PX,
    MID_GREY,
    WINDOW_PX,
    Peaks,
    Spacing,
    correlate_windows,
)

NoFlowReason = Literal["too_few_frames", "frame_rate", "no_tracers", "precipitation"]
ADVICE = {
    "too_few_frames": "A velocity needs four frames or more, with their times",
    "frame_rate": "The water changes too much from frame to frame; take more frames a second",
    "no_tracers": "No current is seen: the water is still, or has no pattern to follow",
    "precipitation": "Falling rain or snow hides the water's motion",
    "section_unmeasured": "Too little of the section has a velocity; check that it is in the "
    "picture, on the control points' grid, or choose one nearer the camera",
}
"""Why there is no velocity or no discharge, and what to do, by each reason's name."""

CELL_PX = WINDOW_PX // 2
MIN_FRAMES = 4
MIN_CELLS = 6
_ENOUGH_FRAMES = 30
_HALVINGS = 3  # so the largest shift between two frames is 8 times MAX_SHIFT_PX
_DETAIL_PX = 7
_SPACING_TOLERANCE = 0.12
_LONGEST_SHARE = 0.85  # of the clip, for a spacing
_MIN_SALIENCE, _WORTH_A_CLOSER_LOOK = 6.0, 4.5  # noise reaches about 4
_MIN_SHIFT_PX = 2.5  # any nearer, a peak is pushed outwards by its own mirror image
_AGREEMENT = 0.3  # between spacings, and between neighbours, as a share of the speed
_MIN_NEIGHBOURS = 3
_GROUND_RATIO = 3.0  # of still detail to changing detail
_MIN_CHANGE = 2.0  # variance in grey levels, above that of a sensor's noise
_SLOW_INTERVAL_S = 0.1  # a river keeps its pattern for at least this long


@dataclass(frozen=True, eq=False)
class Motion:
    """The motion at each cell of a grid (rows, columns); NaN where none was measured.

    `centres` and `px_per_s` are in the frames' pixels. `window_px` and `interval_s` are what each
    cell was measured with, and `error` is its relative standard error. `reason` says why there is
    no motion at all.
    """

    centres: Vectors
    px_per_s: Vectors
    error: Floats
    window_px: Floats
    interval_s: Floats
    reason: NoFlowReason | None = None
    cell_px: float = CELL_PX

    @property
    def measured(self) -> Mask:
        """Which cells have a motion."""
        return np.isfinite(self.px_per_s)

    def enlarged(self, factor: float) -> "Motion":
        """Return the motion in the pixels of frames that are so many times larger."""
        return replace(
            self,
            centres=(self.centres + 0.5 + 0.5j) * factor - 0.5 - 0.5j,
            px_per_s=self.px_per_s * factor,
            window_px=self.window_px * factor,
            cell_px=self.cell_px * factor,
        )


class _Trial(NamedTuple):
    """What one size of window and one spacing give at each cell; `strength` is 0 for nothing."""

    px_per_s: Vectors
    strength: Floats
    halvings: int
    spacing: Spacing


def measure_motion(frames: Frame, times_s: Floats) -> Motion:
    """Measure steadied grey frames (frames, rows, columns), taken at rising times.

    The frames are overwritten.
    """
    shape = _grid_shape(frames.shape[1:])
    row, column = np.indices(shape) * CELL_PX + (WINDOW_PX - 1) / 2
    centres, nothing = column + 1j * row, np.full(shape, np.nan)

    def refuse(reason: NoFlowReason) -> Motion:
        return Motion(centres, nothing + 0j, nothing, nothing, nothing, reason)

    if len(frames) < MIN_FRAMES or not (spacings := choose_spacings(times_s)):
        return refuse("too_few_frames")
    if centres.size < MIN_CELLS:
        return refuse("no_tracers")
    pyramid = _Pyramid(frames)
    trials = pyramid.try_all(centres, times_s)
    chosen, is_found = _choose_trials(trials)
    px_per_s = np.where(is_found, np.choose(chosen, [one.px_per_s for one in trials]), np.nan)
    texture = pyramid.describe_cells(shape, spacings[0])

    # A window reaches beyond its cell, and so on to the bank.
    is_found &= texture.change > np.where(texture.is_ground, 0.6, 0.1) * cv2.blur(
        texture.change, (3, 3)
    )
    for cell in zip(*np.nonzero(is_found & texture.is_ground), strict=True):
        spacing = trials[chosen[cell]].spacing
        is_found[cell] = pyramid.shows_shift(centres[cell], px_per_s[cell], spacing)
    is_falling = _find_precipitation(np.where(is_found, px_per_s, np.nan), texture.is_ground)
    is_found &= _agrees_with_neighbours(np.where(is_found & ~is_falling, px_per_s, np.nan))
    is_found &= _follows_its_surroundings(np.where(is_found, px_per_s, np.nan))
    is_found &= ~_find_specks(is_found, texture.is_ground)

    # With too few frames a second, only the slow edges would be measured.
    lost = np.sum(texture.is_fleeting & ~is_found)
    if spacings[0].interval_s > _SLOW_INTERVAL_S and lost > max(is_found.sum(), MIN_CELLS):
        return refuse("frame_rate")
    if is_found.sum() < MIN_CELLS:
        return refuse("precipitation" if is_falling.any() else "no_tracers")
    scale = np.array([2.0**one.halvings for one in trials])[chosen]
    interval_s = np.array([one.spacing.interval_s for one in trials])[chosen]
    px_per_s = np.where(is_found, px_per_s, np.nan)
    strength = np.choose(chosen, [one.strength for one in trials])
    error_px = scale * np.hypot(0.03, 2 / np.maximum(strength, 1))
    error = error_px / (np.abs(px_per_s) * interval_s)
    return Motion(centres, px_per_s, error, scale * WINDOW_PX, interval_s)


def choose_spacings(times_s: Floats) -> list[Spacing]:
    """Pair the frames at their usual interval, at twice that, and so on, by their true times."""
    intervals_s = np.diff(times_s)
    alike = np.abs(intervals_s[:, None] - intervals_s) <= _SPACING_TOLERANCE * intervals_s[:, None]
    usual_s = float(intervals_s[alike[alike.sum(axis=1).argmax()]].mean())
    longest_s = _LONGEST_SHARE * (times_s[-1] - times_s[0])
    steps = [2**n for n in range(10) if 2**n * usual_s <= longest_s]
    if steps and longest_s / usual_s >= 1.3 * steps[-1] + 1:  # the slowest water needs the longest
        steps.append(int(longest_s / usual_s))
    spacings = []
    for target_s in np.multiply(steps, usual_s):
        later = np.abs(times_s - times_s[:, None] - target_s).argmin(axis=1)
        gaps_s = times_s[later] - times_s
        tolerance_s = min(_SPACING_TOLERANCE * target_s, 0.6 * np.median(intervals_s))
        earlier = np.flatnonzero(np.abs(gaps_s - target_s) <= tolerance_s)
        if len(earlier) >= 2:
            spacings.append(Spacing(earlier, later[earlier], float(gaps_s[earlier].mean())))
    return spacings


class _Texture(NamedTuple):
    """What each cell looks like. `change` is the variance of its detail over time."""

    change: Floats
    is_ground: Mask  # or a sharp reflection, or a bed under clear water
    is_fleeting: Mask  # it changes, and no frame resembles the one before


class _Pyramid:
    """The frames' detail at their own size and at each halving, with its means."""

    def __init__(self, frames: Frame) -> None:
        self._stacks: list[Frame] = []
        while len(self._stacks) < _HALVINGS and min(frames.shape[1:]) >= 2 * WINDOW_PX:
            rows, columns = frames.shape[1] // 2, frames.shape[2] // 2
            even = frames[:, : 2 * rows, : 2 * columns]
            self._stacks.append(frames)
            frames = np.array([cv2.resize(one, (columns, rows)) for one in even])
        self._stacks.append(frames)
        # Broad features give a broad peak, which the window's taper pulls towards no shift.
        for frame in chain(*self._stacks):
            cv2.addWeighted(
                frame, 1, cv2.blur(frame, (_DETAIL_PX, _DETAIL_PX)), -1, MID_GREY, frame
            )
        self._stills = [_average(stack) for stack in self._stacks[:2]]

    def try_all(self, centres: Vectors, times_s: Floats) -> list[_Trial]:
        """Correlate at every size, the largest windows first.

        The finest costs most. So it is tried only where the one before sees motion, and on every
        second frame if the water is slow enough for that.
        """
        trials: list[_Trial] = []
        is_promising = np.full(centres.shape, len(self._stacks) == 1)
        for halvings in reversed(range(len(self._stacks))):
            step = 2 if not halvings and _is_oversampled(trials, times_s) else 1
            frames, spacings = self._stacks[halvings][::step], choose_spacings(times_s[::step])
            shape = _grid_shape(frames.shape[1:])
            cells = np.argwhere(np.ones(shape) if halvings else is_promising)
            if not (len(cells) and spacings):
                continue
            used = spacings[:1] if halvings > 1 else spacings  # large windows are for fast water
            peaks = correlate_windows(frames, cells * CELL_PX, used)
            size_px = np.abs(peaks.shift_px)
            is_valid = (peaks.strength > _MIN_SALIENCE) & (size_px > _MIN_SHIFT_PX)
            is_valid &= size_px < MAX_SHIFT_PX
            is_valid[1:] &= _follows_shorter_spacing(peaks, used)
            spread = _Spreader(cells, shape, centres, halvings)
            for spacing, shift_px, strength in zip(
                used, peaks.shift_px, peaks.strength * is_valid, strict=True
            ):
                px_per_s = shift_px * 2**halvings / spacing.interval_s
                pairs = Spacing(step * spacing.earlier, step * spacing.later, spacing.interval_s)
                trials.append(_Trial(*spread.interpolate(px_per_s, strength), halvings, pairs))
            if halvings == 1:
                is_moving = peaks.salience.max(axis=0) > _WORTH_A_CLOSER_LOOK
                is_promising = spread.sample(is_moving) > 0.2
        return trials

    def describe_cells(self, shape: tuple[int, int], spacing: Spacing) -> _Texture:
        """Judge each cell by the detail at its centre, in a few pairs of frames."""
        halvings = min(1, len(self._stacks) - 1)
        frames, still = self._stacks[halvings], self._stills[halvings]
        change, kept = np.zeros_like(still), np.zeros_like(still)
        pairs = np.column_stack(spacing[:2])[:: max(1, len(spacing.earlier) // 8)]
        for pair in pairs:
            earlier, later = (frames[index] - still for index in pair)
            change += earlier * earlier + later * later
            kept += 2 * earlier * later
        side = CELL_PX >> halvings
        inner = np.s_[side // 2 :, side // 2 :]
        size = shape[0] * side, shape[1] * side
        still, change, kept = (
            cv2.resize(one[inner][: size[0], : size[1]], shape[::-1], interpolation=cv2.INTER_AREA)
            for one in ((still - MID_GREY) ** 2, change / (2 * len(pairs)), kept / (2 * len(pairs)))
        )
        is_ground = still > _GROUND_RATIO * change
        return _Texture(
            change, is_ground, ~is_ground & (change > _MIN_CHANGE) & (kept < 0.1 * change)
        )

    def shows_shift(self, centre: complex, px_per_s: complex, spacing: Spacing) -> bool:
        """Tell whether one cell's own pixels follow a motion, by a t-test over the pairs."""
        frames, still = self._stacks[0], self._stills[0]
        half = px_per_s * spacing.interval_s / 2
        corner = centre - (1 + 1j) * (CELL_PX - 1) / 2
        blocks = []
        for point in (corner - half, corner + half):
            top, left = round(point.imag), round(point.real)
            box = np.s_[max(top, 0) : top + CELL_PX, max(left, 0) : left + CELL_PX]
            if still[box].shape != (CELL_PX, CELL_PX):
                return False
            block = (frames[:, *box] - still[box]).reshape(len(frames), -1)
            blocks.append(block - block.mean(axis=1, keepdims=True))
        (up, down), (earlier, later, _) = blocks, spacing
        excess = np.sum(up[earlier] * down[later] - down[earlier] * up[later], axis=1)
        return bool(excess.mean() * np.sqrt(len(excess)) > 3 * excess.std())


class _Spreader:
    """Carries values from some cells of a halved picture's grid to the full picture's cells."""

    def __init__(
        self, cells: Ints, shape: tuple[int, int], centres: Vectors, halvings: int
    ) -> None:
        self._cells, self._shape = tuple(cells.T), shape
        place = ((centres + 0.5 + 0.5j) / 2**halvings - (1 + 1j) * WINDOW_PX / 2) / CELL_PX
        self._x, self._y = place.real.astype(np.float32), place.imag.astype(np.float32)

    def sample(self, values: Floats | Mask) -> Floats:
        """Interpolate bilinearly, with 0 for the other cells."""
        grid = np.zeros(self._shape, np.float32)
        grid[self._cells] = values
        return cv2.remap(grid, self._x, self._y, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)

    def interpolate(self, vectors: Vectors, strength: Floats) -> tuple[Vectors, Floats]:
        """Interpolate among the cells with a strength, where those are near and agree."""
        is_valid = strength > 0
        weight = self.sample(is_valid)
        x, y, square, mean_strength = (
            self.sample(one * is_valid) / np.maximum(weight, 1e-6)
            for one in (vectors.real, vectors.imag, np.abs(vectors) ** 2, strength)
        )
        agrees = square <= (x * x + y * y) * (1 + _AGREEMENT**2)
        return x + 1j * y, np.where((weight > 0.5) & agrees, mean_strength, 0)


def _is_oversampled(trials: list[_Trial], times_s: Floats) -> bool:
    """Tell whether half the frames would still be many, and keep the fastest water within reach."""
    if len(times_s) < 2 * _ENOUGH_FRAMES or not trials:
        return False
    speeds = np.concatenate([np.abs(one.px_per_s[one.strength > 0]) for one in trials])
    interval_s = 2 * np.median(np.diff(times_s))
    return len(speeds) > 0 and bool(np.percentile(speeds, 98) * interval_s < 0.7 * MAX_SHIFT_PX)


def _follows_shorter_spacing(peaks: Peaks, spacings: list[Spacing]) -> Mask:
    """Tell for each spacing but the first whether the one before shows the same motion.

    A pattern that repeats itself, or sways, can match after a long time by chance.
    """
    intervals_s = np.array([one.interval_s for one in spacings])[:, None]
    expected_px = peaks.shift_px[1:] * intervals_s[:-1] / intervals_s[1:]
    is_near = np.abs(peaks.shift_px[:-1] - expected_px) < _MIN_SHIFT_PX
    return np.asarray(is_near & (peaks.salience[:-1] > _WORTH_A_CLOSER_LOOK))


def _choose_trials(trials: list[_Trial]) -> tuple[Ints, Mask]:
    """Return the index of each cell's best trial, and whether it has any.

    A shift beyond a window's reach leaves a weak false peak, so only trials that agree with the
    strongest count. Of those, the smallest window with the most exact shift wins.
    """
    vectors, strength = (
        np.array([t.px_per_s for t in trials]),
        np.array([t.strength for t in trials]),
    )
    scale = np.array([2.0**one.halvings for one in trials])[:, None, None]
    interval_s = np.array([one.spacing.interval_s for one in trials])[:, None, None]
    # Four times the area doubles the strength for no better reason.
    strongest = np.take_along_axis(vectors, (strength / scale).argmax(axis=0)[None], axis=0)
    agrees = np.abs(vectors - strongest) <= _AGREEMENT * np.abs(strongest)
    shift_px = np.abs(vectors) * interval_s / scale
    merit = agrees * np.minimum(strength, 4 * _MIN_SALIENCE) * shift_px / scale**2
    return merit.argmax(axis=0), merit.max(axis=0) > 0


def _find_precipitation(px_per_s: Vectors, is_ground: Mask) -> Mask:
    """Find the cells that show falling rain or snow, which moves in front of the ground too."""
    over_ground = px_per_s[is_ground & np.isfinite(px_per_s)]
    if len(over_ground) < max(MIN_CELLS, 0.3 * is_ground.sum()):
        return np.zeros_like(is_ground)
    fall = np.median(over_ground.real) + 1j * np.median(over_ground.imag)
    is_alike = np.abs(px_per_s - fall) <= _AGREEMENT / 2 * np.abs(fall)
    is_general = (
        is_alike[is_ground].sum() >= 0.3 * is_ground.sum() and fall.imag > abs(fall.real) / 2
    )
    return np.asarray(is_alike & is_general)


def _agrees_with_neighbours(px_per_s: Vectors) -> Mask:
    """Keep the cells that several of their eight neighbours bear out."""
    padded = np.pad(px_per_s, 1, constant_values=np.nan)
    around = sliding_window_view(padded, (3, 3))
    own = px_per_s[..., None, None]
    agrees = np.abs(around - own) <= _AGREEMENT * np.maximum(np.abs(own), np.abs(around))
    return np.asarray(agrees.sum(axis=(2, 3)) > _MIN_NEIGHBOURS)


def _follows_its_surroundings(px_per_s: Vectors) -> Mask:
    """Keep the cells that head within 60 degrees of those round them.

    One large window gives its false peak to several cells, which then bear each other out.
    """
    heading = np.nan_to_num(np.exp(1j * np.angle(px_per_s)))
    around = sum(
        unit * cv2.blur(one, (9, 9)) for unit, one in ((1, heading.real), (1j, heading.imag))
    )
    return np.asarray((heading * np.conj(around)).real > 0.5 * np.abs(around))


def _find_specks(is_found: Mask, is_ground: Mask) -> Mask:
    """Find the small patches that move on the ground, apart from the water: a shadow, a car."""
    count, patches = cv2.connectedComponents(is_found.astype(np.uint8))
    sizes = np.bincount(patches[is_found], minlength=count)
    on_ground = np.bincount(patches[is_found & is_ground], minlength=count)
    return np.asarray(((sizes < 0.1 * sizes.max()) & (on_ground > sizes / 2))[patches])


def _grid_shape(picture_shape: tuple[int, ...]) -> tuple[int, int]:
    rows, columns = (max(0, (side - WINDOW_PX) // CELL_PX + 1) for side in picture_shape)
    return rows, columns


def _average(frames: Frame) -> Floats:
    total = np.zeros(frames.shape[1:], np.float32)
    for frame in frames:
        cv2.accumulate(frame, total)
    return total / np.float32(len(frames))
