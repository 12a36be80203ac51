"""The wave spectrum of elevation series that have gaps, spikes and matching noise.

Blackman and Tukey's method: the autocovariance is averaged over the pairs of samples that exist,
so a gap needs no invented values. Matching noise is taken to be white, and its floor is removed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from floodeye.arrays import Floats, Ints

LEAST_COVER = 0.7
_LONGEST_LAG_S = 64.0
_ALIKE = 3.0  # a probe this much stiller or wilder than most is on land, or mismatched


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One-sided variance density without the noise, whose standard deviation is `noise_m`."""

    frequency_hz: Floats
    density_m2_per_hz: Floats
    variance_m2: float
    noise_m: float
    probes: int

    @property
    def significant_height_m(self) -> float:
        return 4 * float(np.sqrt(self.variance_m2))

    @property
    def peak_period_s(self) -> float:
        """By Young's weighting about the highest bin, which is steadier than the bin itself."""
        hz, density = self.frequency_hz[1:], self.density_m2_per_hz[1:]
        top = int(density.argmax())
        near = np.abs(hz - hz[top]) <= max(0.25 * hz[top], 2.5 * hz[0])
        weights = (density[near] / max(density[top], 1e-30)) ** 4 + 1e-30
        return 1 / float(np.average(hz[near], weights=weights))

    def blended(self, other: "Spectrum", share: float) -> "Spectrum":
        """The average with a later stretch, which makes up `share` of the whole."""
        later = np.interp(self.frequency_hz, other.frequency_hz, other.density_m2_per_hz, right=0)
        return Spectrum(
            self.frequency_hz,
            (1 - share) * self.density_m2_per_hz + share * later,
            (1 - share) * self.variance_m2 + share * other.variance_m2,
            float(np.sqrt((1 - share) * self.noise_m**2 + share * other.noise_m**2)),
            min(self.probes, other.probes),
        )


def wave_spectrum(times_s: Floats, series_m: Floats) -> Spectrum | None:
    """Of rising times (n,) and series (n, probes) with NaN gaps. None if too much is missing."""
    slots = _slots(times_s)
    covered = np.isfinite(series_m).mean(axis=0) >= LEAST_COVER
    if not covered.any() or slots[-1] > 3 * len(slots):
        return None
    waves = _best(_detrended(times_s, _despiked(series_m[:, covered].astype(float))))
    regular = np.full((slots[-1] + 1, waves.shape[1]), np.nan)
    regular[slots] = waves
    step_s = float(times_s[-1] - times_s[0]) / int(slots[-1])
    lags = max(8, min(len(regular) // 3, round(_LONGEST_LAG_S / step_s)))
    return _transformed(_autocovariance(regular, lags), step_s, waves.shape[1])


def _slots(times_s: Floats) -> Ints:
    """Each epoch's place in a regular series, leaving room for dropped frames."""
    steps = np.diff(times_s)
    return np.concatenate([[0], np.maximum(1, np.rint(steps / np.median(steps))).cumsum()]).astype(
        int
    )


def _despiked(series: Floats) -> Floats:
    """A blunder stands far from its neighbours in time, by the measure of the waves too."""
    padded = np.pad(series, ((2, 2), (0, 0)), constant_values=np.nan)
    ordered = np.sort(sliding_window_view(padded, 5, axis=0), axis=-1)  # NaN sorts last
    middle = np.isfinite(ordered).sum(axis=-1, keepdims=True) // 2
    jump = np.abs(series - np.take_along_axis(ordered, middle, axis=-1)[..., 0])
    spread = np.nanmedian(np.abs(series - np.nanmedian(series, axis=0)), axis=0)
    limit = np.maximum(3 * spread, 4 * np.nanquantile(jump, 0.9, axis=0))
    return np.where(jump > limit, np.nan, series)


def _detrended(times_s: Floats, series: Floats) -> Floats:
    """Less each probe's straight line: a tide or a rising river is not a wave."""
    time = np.where(np.isfinite(series), (times_s - times_s[0])[:, None], np.nan)
    time, series = time - np.nanmean(time, axis=0), series - np.nanmean(series, axis=0)
    return np.asarray(series - time * np.nansum(time * series, 0) / np.nansum(time**2, 0))


def _best(waves: Floats) -> Floats:
    """Of the probes that move like most, the fullest: gaps favour troughs, and so lower waves."""
    spread = np.nanstd(waves, axis=0)
    usual = np.quantile(spread, 0.5, method="higher")
    waves = waves[:, (spread >= usual / _ALIKE) & (spread <= usual * _ALIKE)]
    cover = np.isfinite(waves).mean(axis=0)
    return waves[:, cover >= np.quantile(cover, 0.75) - 0.03]


def _autocovariance(series: Floats, lags: int) -> Floats:
    def lagged_sums(values: Floats) -> Floats:
        size = 1 << (len(values) + lags).bit_length()
        power = (np.abs(np.fft.rfft(values, size, axis=0)) ** 2).sum(axis=1)
        return np.fft.irfft(power)[: lags + 1]

    pairs = lagged_sums(np.isfinite(series).astype(float))
    return np.asarray(lagged_sums(np.nan_to_num(series)) / np.maximum(pairs, 1))


def _transformed(covariance: Floats, step_s: float, probes: int) -> Spectrum:
    lags = len(covariance) - 1
    tapered = covariance * np.cos(np.linspace(0, np.pi / 2, lags + 1)) ** 2
    density = 2 * step_s * np.fft.hfft(tapered)[: lags + 1]
    floor = max(0.0, float(np.median(density[lags * 2 // 3 :])))
    noise_m2 = floor / (2 * step_s)
    return Spectrum(
        np.fft.rfftfreq(2 * lags, step_s),
        np.maximum(density - floor, 0),
        max(0.0, float(covariance[0]) - noise_m2),
        float(np.sqrt(noise_m2)),
        probes,
    )
