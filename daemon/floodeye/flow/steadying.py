"""Take a camera's shake and drift out of a clip, without taking the current out with it.

Foam on a slow canal keeps its pattern as well as a wall does, and may fill the picture. So the
ground is the slowest large group of points that move as one, not the commonest or the sharpest.
"""

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Mask, Vectors
from floodeye.images import resize_image
from floodeye.level.composite import TEXT_CELLS, find_corners, track_corners

_STILL_PX, _RIGID_PX, _NEAR_PX = 0.15, 0.3, 1.5  # all in the halved frame
_SAMPLES = 6  # frames in which points are compared
_HYPOTHESES = 150


class Steadier:
    """Warps the clips of one burst, in order, on to its first grey frame."""

    def __init__(self, first: Frame) -> None:
        self._first, self._small = first, cv2.pyrDown(first)
        self._corners = find_corners(self._small)
        self._points = _to_vectors(self._corners)
        self._turn, self._shift = 1 + 0j, 0j  # the last frame's motion: z becomes turn * z + shift
        self.max_shift_px = 0.0

    def steady(self, frames: Frame, times_s: Floats) -> None:
        """Steady frames (frames, rows, columns) in place. With no ground in view they stay."""
        samples = np.unique(np.linspace(0, len(frames) - 1, _SAMPLES).round().astype(int))
        if (
            len(samples) < 2
            or len(self._points) <= TEXT_CELLS
            or self._has_stood_still(frames[samples])
        ):
            return
        tracks = self._track_all(frames)
        ground = _find_ground(self._points, tracks[samples])
        if ground is None:
            return
        if self._is_all_water(ground, tracks[samples]):  # its steady motion is then the current
            travel = np.mean(tracks[-1, ground] - tracks[0, ground])
            tracks -= (travel * (times_s - times_s[0]) / np.ptp(times_s))[:, None]
        for frame, track in zip(frames, tracks, strict=True):
            if (seen := ground & np.isfinite(track)).sum() >= ground.sum() / 3:
                self._turn, self._shift = _fit_similarity(self._points[seen], track[seen])
            self._warp(frame)

    def _has_stood_still(self, frames: Frame) -> bool:
        is_still = np.ones(len(self._points), bool)
        for frame in frames:
            is_still &= np.abs(self._track(frame, self._points) - self._points) < _STILL_PX
        return bool(is_still.sum() > TEXT_CELLS)

    def _track_all(self, frames: Frame) -> Vectors:
        """Return where each corner is in each frame, or NaN. Each search starts from the last."""
        tracks, guess = [], self._turn * self._points + self._shift
        for frame in frames:
            tracks.append(found := self._track(frame, guess))
            if (is_found := np.isfinite(found)).any():
                step = (found - guess)[is_found]
                guess = np.where(
                    is_found, found, guess + np.median(step.real) + 1j * np.median(step.imag)
                )
        return np.array(tracks)

    def _track(self, frame: Frame, guess: Vectors) -> Vectors:
        start = np.column_stack([guess.real, guess.imag]).astype(np.float32)
        moved, correlation = track_corners(self._small, cv2.pyrDown(frame), self._corners, start)
        return np.where(correlation > 0, _to_vectors(moved), np.nan)

    def _is_all_water(self, group: Mask, tracks: Vectors) -> bool:
        """Tell whether a group is all there is to track, and the picture looks alike all over."""
        if group.sum() < 0.9 * np.isfinite(tracks).all(axis=0).sum():
            return False
        grey = self._small.astype(np.float32)
        detail = np.abs(grey - cv2.blur(grey, (7, 7)))
        brightness, contrast = (resize_image(one, (4, 6)) for one in (grey, detail))
        return bool(
            np.ptp(brightness) < 0.15 * brightness.mean() and contrast.max() < 1.6 * contrast.min()
        )

    def _warp(self, frame: Frame) -> None:
        turn, shift = self._turn, 2 * self._shift
        matrix = np.array([[turn.real, -turn.imag, shift.real], [turn.imag, turn.real, shift.imag]])
        rows, columns = frame.shape
        self.max_shift_px = max(
            self.max_shift_px, abs((turn - 1) * complex(columns, rows) / 2 + shift)
        )
        # What has left the picture shows as it was in the first frame, and so stands still.
        flags, edge = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, cv2.BORDER_TRANSPARENT
        frame[:] = cv2.warpAffine(frame, matrix, (columns, rows), self._first.copy(), flags, edge)


def _find_ground(points: Vectors, tracks: Vectors) -> Mask | None:
    """Return the slowest group of points that move as one in all the `tracks` (frames, points).

    A strip of a current moves as one too, but then its neighbours move only a little differently.
    """
    kept = np.flatnonzero(np.isfinite(tracks).all(axis=0))
    if len(kept) <= TEXT_CELLS:
        return None
    start, seen = points[kept], tracks[:, kept]
    a, b = np.random.default_rng(0).integers(len(kept), size=(2, _HYPOTHESES))
    a, b = a[a != b], b[a != b]
    turn = (seen[:, a] - seen[:, b]) / (start[a] - start[b])
    expected = turn[..., None] * (start - start[a, None]) + seen[:, a, None]
    groups = []
    for is_member in np.abs(expected - seen[:, None]).max(axis=0) < _RIGID_PX:
        if is_member.sum() <= TEXT_CELLS / 2:
            continue
        fits = [_fit_similarity(start[is_member], one[is_member]) for one in seen]
        miss_px = np.abs(np.array([t * start + s for t, s in fits]) - seen).max(axis=0)
        members = miss_px < _RIGID_PX
        if members.sum() > max(TEXT_CELLS, 0.6 * np.sum(miss_px < _NEAR_PX)):
            groups.append((float(np.abs(seen - start)[:, members].mean()), members))
    if not groups:
        return None
    # Where a slow current and a drift are alike, the ground is the group round the other.
    limit_px = 4 * min(travel_px for travel_px, _ in groups)
    offset_px = np.abs(start - points.mean())
    slow = [members for travel_px, members in groups if travel_px <= limit_px]
    ground = np.zeros(len(points), bool)
    ground[kept] = max(slow, key=lambda members: offset_px[members].mean())
    return ground


def _fit_similarity(before: Vectors, after: Vectors) -> tuple[complex, complex]:
    """Fit a turn with a change of scale, and a shift, by least squares."""
    offsets = before - before.mean()
    turn = np.vdot(offsets, after) / np.vdot(offsets, offsets)
    return complex(turn), complex(after.mean() - turn * before.mean())


def _to_vectors(points: Floats) -> Vectors:
    return np.asarray(points[:, 0] + 1j * points[:, 1], complex)
