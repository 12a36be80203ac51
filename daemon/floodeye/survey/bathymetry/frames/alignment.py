"""Lay a second camera's band on the first camera's frame, by a homography."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.survey.bathymetry.frames.pictures import Picture

FEWEST_TIES = 25
_FEATURES = 1500
_SPREAD = 0.15


@dataclass(frozen=True, eq=False)
class Alignment:
    """For each frame, the homography from the second camera's pixels to the first's."""

    homographies: tuple[Floats, ...]
    residual_px: float


def find_ties(second: Floats, first: Floats) -> Floats:
    """(n, 2, 2): features' pixels in the second picture and in the first. Some are wrong."""
    sift: Any = cv2.SIFT.create(_FEATURES, 3, 0.02, 10, 1.6, enable_precise_upscale=True)
    (here, ours), (there, theirs) = (sift.detectAndCompute(_grey(b), None) for b in (second, first))
    if min(len(here), len(there)) < 2:
        return np.empty((0, 2, 2))
    pairs = cv2.BFMatcher().knnMatch(ours, theirs, k=2)
    clear = [best for best, next_best in pairs if best.distance < 0.75 * next_best.distance]
    return np.array([(here[m.queryIdx].pt, there[m.trainIdx].pt) for m in clear]).reshape(-1, 2, 2)


def align(ties: Sequence[Floats], size: tuple[int, int]) -> Alignment | None:
    """One homography for the rigid pair, since open water has no features to match.

    A frame whose own ties show that the pair moved, or fired apart, gets its own.
    """
    if (shared := _fit(np.concatenate(ties), size)) is None:
        return None
    homographies = tuple(_for_frame(shared, each, size) for each in ties)
    errors = np.concatenate([_errors_px(*each) for each in zip(homographies, ties, strict=True)])
    return Alignment(homographies, float(np.median(errors)))


def warp(second: Picture, homography: Floats, size: tuple[int, int]) -> Picture:
    """The margin that the second camera does not cover is NaN."""

    def moved(layer: Floats) -> Floats:
        return cv2.warpPerspective(layer.astype(np.float32), homography, size)

    covered = moved(np.ones(second.glint.shape)) > 0.999
    bands = np.where(covered, [moved(band) for band in second.bands], np.float32(np.nan))
    return Picture(bands, moved(second.glint) > 0.5)


def _for_frame(shared: Floats, ties: Floats, size: tuple[int, int]) -> Floats:
    if len(ties) < FEWEST_TIES or np.median(_errors_px(shared, ties)) < _inlier_px(size):
        return shared
    own = _fit(ties, size)
    return shared if own is None else own


def _fit(ties: Floats, size: tuple[int, int]) -> Floats | None:
    """None unless enough ties agree, over enough of the frame to hold its corners."""
    if len(ties) < FEWEST_TIES:
        return None
    homography, _ = cv2.findHomography(ties[:, 0], ties[:, 1], cv2.RANSAC, _inlier_px(size))
    if homography is None:
        return None
    agreed = np.unique(ties[_errors_px(homography, ties) < _inlier_px(size), 1], axis=0)
    if len(agreed) < max(FEWEST_TIES, 0.2 * len(ties)):
        return None
    covered = cv2.contourArea(cv2.convexHull(agreed.astype(np.float32)))
    return homography if covered > _SPREAD * size[0] * size[1] else None


def _inlier_px(size: tuple[int, int]) -> float:
    """Two lenses distort differently, by more pixels in a larger frame."""
    return max(1.5, 0.002 * max(size))


def _errors_px(homography: Floats, ties: Floats) -> Floats:
    moved = np.column_stack([ties[:, 0], np.ones(len(ties))]) @ homography.T
    return np.asarray(np.linalg.norm(moved[:, :2] / moved[:, 2:] - ties[:, 1], axis=1))


def _grey(band: Floats) -> Frame:
    known = np.nan_to_num(band)
    low, high = np.percentile(known, (1, 99))
    return np.asarray(np.clip((known - low) / max(high - low, 1e-9), 0, 1) * 255, np.uint8)
