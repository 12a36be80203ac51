"""Normalised correlation along every ray at once, and its peaks."""

from dataclasses import dataclass

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Mask
from floodeye.stereo.texture import BLANK
from floodeye.stereo.threads import in_parallel

_BAND_ROWS = 64  # of pixels: a band's products stay in the processor's cache


@dataclass(frozen=True)
class Stage:
    """One step from coarse to fine. Sizes are (columns, rows)."""

    level: int  # of the pyramid
    block_px: tuple[int, int]  # one ray for each block of this level's pixels
    window: tuple[int, int]  # in blocks
    reach: int  # steps of one pixel, each way

    @property
    def step_px(self) -> int:
        return 1 << self.level

    def shape(self, size: tuple[int, int]) -> tuple[int, int]:
        """Rows and columns of rays on a lattice of this size."""
        columns, rows = ((size[i] >> self.level) // self.block_px[i] for i in (0, 1))
        return rows, columns


@dataclass(frozen=True, eq=False)
class Peaks:
    """`step` counts from the first trial. A peak at either end of the trials has no contrast."""

    step: Floats
    correlation: Floats
    contrast: Floats

    def sharp(self, min_correlation: float, min_contrast: float) -> Mask:
        high = self.correlation >= min_correlation
        return np.asarray(high & (self.contrast >= max(min_contrast, 1e-6)))


def correlate(textures: tuple[Frame, Frame], parallax_px: Floats, stage: Stage) -> Floats:
    """Scores (trials, rows, columns) at each step around a surface.

    The textures are warped on to the surface once, so windows follow its slope, and each trial
    only slides them apart. Their local mean is already zero.
    """
    height, width = textures[0].shape
    pad = (stage.reach + 1) // 2
    half = cv2.resize(parallax_px * (0.5 / stage.step_px), (width, height))
    sums = np.empty((2 * stage.reach + 3, *parallax_px.shape), np.float32)
    x, y = np.meshgrid(*(np.arange(n, dtype=np.float32) for n in (width, _BAND_ROWS)))

    def sum_band(top: int) -> None:
        band = slice(top, top + _BAND_ROWS)
        rows = len(half[band])
        first = _warped(textures[0][band], x[:rows] + half[band], y[:rows], pad)
        second = _warped(textures[1][band], x[:rows] - half[band], y[:rows], pad)
        out = sums[:, top // stage.block_px[1] : (top + rows) // stage.block_px[1]]
        _sum_products(first, second, stage.reach, out)

    in_parallel(sum_band, range(0, height, _BAND_ROWS))
    for plane in sums:
        cv2.blur(plane, stage.window, dst=plane)
    scores: Floats = sums[:-2]
    scores *= 1 / np.sqrt((sums[-2] + 1) * (sums[-1] + 1))
    return scores


def _warped(texture: Frame, x: Floats, y: Floats, pad: int) -> Floats:
    warped = cv2.remap(texture, x, y, cv2.INTER_LINEAR, borderValue=(BLANK,))
    padded = cv2.copyMakeBorder(warped, 0, 0, pad, pad, cv2.BORDER_CONSTANT, value=(BLANK,))
    centred = padded.astype(np.float32)
    centred -= BLANK
    return centred


def _sum_products(first: Floats, second: Floats, reach: int, out: Floats) -> None:
    """Block means of each trial's product, then of each texture's square."""
    pad = (reach + 1) // 2
    width = first.shape[1] - 2 * pad
    # Opposite trials mirror each other, so equal textures give a peak at exactly zero.
    slides = [((k + 1) // 2, (k + 1) // 2 - k) for k in range(-reach, reach + 1)]
    factors = [(first[:, pad + a :], second[:, pad + b :]) for a, b in slides]
    factors += [(first[:, pad:],) * 2, (second[:, pad:],) * 2]
    for plane, (a, b) in zip(out, factors, strict=True):
        product = cv2.multiply(a[:, :width], b[:, :width])
        if width > 2 * plane.shape[1]:  # halving has a fast path
            product = cv2.resize(product, None, None, 0.5, 0.5, cv2.INTER_AREA)
        cv2.resize(product, plane.shape[::-1], plane)


def peaks(scores: Floats) -> Peaks:
    """The highest score on each ray, placed between steps by a parabola."""
    best = scores.max(axis=0)
    index = np.zeros(best.shape, np.int16)
    for trial in range(1, len(scores)):
        np.maximum(index, (scores[trial] == best) * np.int16(trial), out=index)
    inner = np.clip(index, 1, len(scores) - 2)
    flat = inner.astype(np.intp) * best.size + np.arange(best.size).reshape(best.shape)
    before, after = scores.take(flat - best.size), scores.take(flat + best.size)
    bend = np.maximum(2 * best - before - after, 1e-6)
    contrast = (best - scores.min(axis=0)) * (index == inner)
    return Peaks(inner + (after - before) / (2 * bend), best, contrast)
