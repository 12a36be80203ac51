"""The last stage: the finest match of each ray, checked against its neighbours."""

from dataclasses import replace

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Mask
from floodeye.stereo.correlation import Peaks, Stage, correlate, peaks
from floodeye.stereo.growing import Matches, coherent
from floodeye.stereo.settings import Settings

# Shares of the thresholds. The search is short here, and chance matches weaken as a window grows.
_OWN_SHARE = 0.8
_WIDE_SHARE = 0.35
_WIDE_WINDOW = (7, 3)  # in pairs of rays
_WIDE_RELIEF_PX = 5.0  # more than this under a wide window is an edge, which it would smear
_ISLAND = 16  # own windows, or about two wide ones: a smaller patch may be chance
_NEIGHBOURS = (9, 3)
_LEAST_SUPPORT = 0.65
_MOST_SCATTER_PX = 0.55


def finish(textures: tuple[Frame, Frame], around: Floats, stage: Stage, rules: Settings) -> Matches:
    """A ray whose own window is in doubt takes a wider one, where the surface is smooth."""
    scores = correlate(textures, around, stage)
    own, wide = peaks(scores), _widened(scores)
    sure = own.sharp(rules.min_correlation * _OWN_SHARE, rules.min_contrast)
    fair = wide.sharp(rules.min_correlation * _WIDE_SHARE, rules.min_contrast / 2) & _smooth(around)
    parallax = around + (np.where(sure, own.step, wide.step) - stage.reach) * stage.step_px
    correlation = np.where(sure, own.correlation, wide.correlation)
    found = _agreed(Matches(parallax, correlation, coherent(parallax, sure | fair, stage)))
    return replace(found, accepted=coherent(found.parallax_px, found.accepted, stage, _ISLAND))


def _widened(scores: Floats) -> Peaks:
    """The peaks of the scores' local mean, which is smooth enough to find at half the size."""
    halved = [cv2.resize(plane, None, None, 0.5, 0.5, cv2.INTER_AREA) for plane in scores]
    found = peaks(np.stack([cv2.blur(plane, _WIDE_WINDOW) for plane in halved]))
    size = scores.shape[:0:-1]
    contrast = cv2.resize(found.contrast, size, interpolation=cv2.INTER_NEAREST)
    return Peaks(cv2.resize(found.step, size), cv2.resize(found.correlation, size), contrast)


def _smooth(parallax_px: Floats) -> Mask:
    window = np.ones([2 * side + 1 for side in _WIDE_WINDOW[::-1]], np.uint8)
    return np.asarray(cv2.morphologyEx(parallax_px, cv2.MORPH_GRADIENT, window) < _WIDE_RELIEF_PX)


def _agreed(found: Matches) -> Matches:
    """Average neighbours by their precision, and drop those that scatter, as glints do."""
    explained = np.clip(found.correlation, 0.1, 0.95) ** 2
    weight = found.accepted * explained / (1 - explained)
    total = cv2.blur(weight, _NEIGHBOURS) + 1e-6
    mean = cv2.blur(found.parallax_px * weight, _NEIGHBOURS) / total
    variance = cv2.blur((found.parallax_px - mean) ** 2 * weight, _NEIGHBOURS) / total
    support = cv2.blur(found.accepted.astype(np.float32), _NEIGHBOURS)
    agreed = (variance < _MOST_SCATTER_PX**2) & (support > _LEAST_SUPPORT)
    return Matches(mean, found.correlation, found.accepted & agreed)
