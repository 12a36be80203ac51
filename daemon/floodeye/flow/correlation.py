"""Ensemble correlation: how far the pattern in a window moves between frames.

The correlation planes of all pairs of frames are summed before the peak is sought, so tracers
too faint for one pair still count. Only the plane's odd part is kept, which is the correlation at a
shift less that at the opposite shift. Whatever flickers or sways in place then cancels: standing
waves, reflections, reeds, the rings of raindrops and what is left of the camera's shake.

The transforms are matrix products, which skip the frequencies that hold only noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from floodeye.arrays import Floats, Frame, Ints, Vectors
from floodeye.numeric import MAD_TO_SIGMA

WINDOW_PX = 32
MAX_SHIFT_PX = 12
MID_GREY = 128
_LONG_SHARE = 0.3  # of the frames, for a spacing
_MAX_CYCLES = 10  # in a window: finer detail is mostly noise and compression
_SMOOTHING_PX = 0.7
_NOISE_FLOOR = 0.02  # of the mean power: weaker frequencies are not amplified further
_MAX_ELONGATION = 5.0  # of a peak. A straight edge gives a ridge, and no motion along itself
_BATCH_PX, _BATCH_FRAMES = 256, 12  # of a row of windows at once, to stay in the processor's cache


class Spacing(NamedTuple):
    """The pairs of frames, by index, that are about `interval_s` apart."""

    earlier: Ints
    later: Ints
    interval_s: float


class Peaks(NamedTuple):
    """For each spacing and window, the shift in pixels and its peak's ratio to the noise.

    `strength` is 0 where the peak's shape gives no shift; `salience` is the ratio regardless.
    """

    shift_px: Vectors
    strength: Floats
    salience: Floats


_TAPER = np.sin(np.pi * (np.arange(WINDOW_PX) + 0.5) / WINDOW_PX)
_SHIFTS = np.arange(-MAX_SHIFT_PX - 1, MAX_SHIFT_PX + 2)
_CYCLES = np.arange(_MAX_CYCLES + 1)
_ANGLES = 2 * np.pi * np.outer(_CYCLES, np.arange(WINDOW_PX)) / WINDOW_PX
_COS, _SIN = ((wave(_ANGLES) * _TAPER).astype(np.float32) for wave in (np.cos, np.sin))
_DOWN = np.stack([_COS, _SIN], axis=1).reshape(-1, WINDOW_PX)
# From the cosine and sine parts of one frequency down, to all across at plus and minus that one.
_ACROSS_REAL = np.block([[_COS.T, _COS.T], [-_SIN.T, _SIN.T]])
_ACROSS_IMAGINARY = np.block([[-_SIN.T, -_SIN.T], [-_COS.T, _COS.T]])
# The share of a window that still overlaps its twin after each shift.
_OVERLAP = np.correlate(_TAPER, _TAPER, "full")[WINDOW_PX - 1 + _SHIFTS] / np.sum(_TAPER**2)
_OVERLAPS = np.outer(_OVERLAP, _OVERLAP).astype(np.float32)


def _make_inverse() -> Floats:
    """Return the matrix from a cross-spectrum's imaginary part to the smoothed, odd plane."""
    down, sign, across = np.meshgrid(_CYCLES, [1, -1], _CYCLES, indexing="ij")
    y, x = (sign * down).ravel() / WINDOW_PX, across.ravel() / WINDOW_PX
    weight = np.exp(-2 * (np.pi * _SMOOTHING_PX) ** 2 * (x**2 + y**2))
    weight *= np.hypot(down, across).ravel() <= _MAX_CYCLES + 0.5
    weight *= (np.where(down, 1, 0.5) * np.where(across, 1, 0.5)).ravel()  # these occur twice
    phase = 2 * np.pi * (y[:, None, None] * _SHIFTS[:, None] + x[:, None, None] * _SHIFTS)
    return np.asarray(-weight[:, None] * np.sin(phase).reshape(len(x), -1), np.float32)


_INVERSE = _make_inverse()


def correlate_windows(frames: Frame, corners: Ints, spacings: Sequence[Spacing]) -> Peaks:
    """Find the shift in each window, at each spacing. The results are (spacings, windows).

    `frames` (frames, rows, columns) are high-pass filtered, about `MID_GREY`. `corners` (n, 2)
    holds each window's top row and left column, row by row.
    """
    spectra = np.empty((len(spacings), len(corners), len(_INVERSE)), np.float32)
    _, firsts = np.unique(corners // (1, _BATCH_PX), axis=0, return_index=True)
    for batch in map(slice, firsts, [*firsts[1:], len(corners)]):
        top, lefts = corners[batch.start, 0], corners[batch, 1]
        strip = frames[:, top : top + WINDOW_PX, lefts[0] : lefts[-1] + WINDOW_PX]
        spectra[:, batch] = _cross_spectra(*_transform(strip, lefts - lefts[0]), spacings)
    found = [_find_peaks(one @ _INVERSE) for one in spectra]
    return Peaks(*map(np.array, zip(*found, strict=True)))


def _transform(strip: Frame, lefts: Ints) -> tuple[Floats, Floats]:
    """Return the real and imaginary spectra (frames, windows, frequencies) of a row of windows."""
    spectra = np.empty((2, len(strip), len(lefts), len(_INVERSE)), np.float32)
    for start in range(0, len(strip), _BATCH_FRAMES):
        batch = np.s_[start : start + _BATCH_FRAMES]
        columns = _DOWN @ (strip[batch] - np.float32(MID_GREY))
        windows = np.stack([columns[:, :, left : left + WINDOW_PX] for left in lefts], axis=1)
        for across, out in zip((_ACROSS_REAL, _ACROSS_IMAGINARY), spectra[:, batch], strict=True):
            np.matmul(windows.reshape(-1, len(across)), across, out.reshape(-1, across.shape[1]))
    return spectra[0], spectra[1]


def _cross_spectra(real: Floats, imaginary: Floats, spacings: Sequence[Spacing]) -> list[Floats]:
    """Return for each spacing the imaginary part of each window's summed cross-spectrum.

    It is half whitened, which sharpens the peak and evens out streaks.
    """
    # What stands still adds only noise, so the mean goes. But water so slow that it needs a long
    # spacing is itself in the mean, and would come out too slow.
    still = real.mean(axis=0), imaginary.mean(axis=0)
    real -= still[0]
    imaginary -= still[1]
    moving = (_sum_products(real, real) + _sum_products(imaginary, imaginary)) / len(real)
    weights = _whiten(moving), _whiten(moving + still[0] ** 2 + still[1] ** 2)
    spectra = []
    for spacing in spacings:
        earlier, later = _as_slice(spacing.earlier), _as_slice(spacing.later)
        cross = _sum_products(imaginary[later], real[earlier])
        cross -= _sum_products(real[later], imaginary[earlier])
        if is_long := spacing.later[0] - spacing.earlier[0] > _LONG_SHARE * len(real):
            cross += still[0] * np.sum(imaginary[later] - imaginary[earlier], axis=0)
            cross -= still[1] * np.sum(real[later] - real[earlier], axis=0)
        spectra.append(cross * weights[bool(is_long)])
    return spectra


def _whiten(power: Floats) -> Floats:
    return np.asarray((power + _NOISE_FLOOR * power.mean(axis=1, keepdims=True) + 1e-6) ** -0.5)


def _sum_products(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("twk,twk->wk", first, second))


def _as_slice(indices: Ints) -> slice | Ints:
    """Return consecutive indices as a slice, which needs no copy."""
    is_run = indices[-1] - indices[0] + 1 == len(indices)
    return slice(indices[0], indices[-1] + 1) if is_run else indices


def _find_peaks(flat_planes: Floats) -> Peaks:
    """Locate each plane's highest peak by a Gaussian through its nine values."""
    side, each = len(_SHIFTS), np.arange(len(flat_planes))
    planes = flat_planes.reshape(-1, side, side)
    inner = planes[:, 1:-1, 1:-1].reshape(len(planes), (side - 2) ** 2)
    row, column = np.array(np.divmod(inner.argmax(axis=1), side - 2)) + 1
    height = np.maximum(planes[each, row, column], 1e-9)

    sample = np.s_[: side // 2 * side : 3]  # the other half is its mirror image
    spread = np.median(np.abs(flat_planes[:, sample]) / np.sqrt(_OVERLAPS.ravel()[sample]), axis=1)
    salience = height / (MAD_TO_SIGMA * spread * np.sqrt(_OVERLAPS[row, column]) + 1e-6)

    near = np.arange(-1, 2)
    rows, columns = row[:, None, None] + near[:, None], column[:, None, None] + near
    values = planes[each[:, None, None], rows, columns] / _OVERLAPS[rows, columns]
    z = np.log(np.maximum(values, 0.1 * height[:, None, None])).transpose(1, 2, 0)
    slope_x, slope_y = (z[1, 2] - z[1, 0]) / 2, (z[2, 1] - z[0, 1]) / 2
    xx, yy = 2 * z[1, 1] - z[1, 0] - z[1, 2], 2 * z[1, 1] - z[0, 1] - z[2, 1]
    xy = (z[0, 2] + z[2, 0] - z[0, 0] - z[2, 2]) / 4
    determinant = xx * yy - xy**2
    is_round = (xx > 0) & (determinant * _MAX_ELONGATION**2 > (xx + yy) ** 2)
    offset = (yy * slope_x - xy * slope_y) + 1j * (xx * slope_y - xy * slope_x)
    offset /= np.where(is_round, determinant, 1)
    is_found = is_round & (np.abs(offset) < 1.2)
    shift_px = _SHIFTS[column] + 1j * _SHIFTS[row] + np.where(is_found, offset, 0)
    return Peaks(shift_px, np.where(is_found, salience, 0), salience)
