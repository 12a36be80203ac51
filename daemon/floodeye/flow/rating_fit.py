"""Fit a stage-discharge curve, Q = a (h - h0)^b, to gaugings in log space.

For given offsets and a given break, log Q is linear in log a and the exponents, and has a closed
form. So the offsets, the break and the scatter that the gaugings' own errors leave unexplained are
tried on a grid, and each trial is weighed by how probable it makes the gaugings. The best trial is
the curve, and the spread of all is its band. A linearised band would be too narrow, since h0 and b
can stand in for each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from floodeye.arrays import Floats, Mask
from floodeye.config.rating import MAX_EXTRAPOLATION
from floodeye.errors import FloodeyeError
from floodeye.flow.discharge import SHARED_ERROR
from floodeye.formats.gaugings import Gauging
from floodeye.formats.ratings import Curve, Segment
from floodeye.numeric import robust_sigma

MIN_PAIRS = 6
MIN_SEGMENT_PAIRS = 4
MIN_SPAN_M, MIN_RATIO = 0.05, 2.0  # of the levels, and of the highest discharge to the lowest
EXPONENTS = (0.9, 4.5)  # a wide channel has 1.67, a weir 1.5 and a V-notch 2.5
MAX_SCATTER, MAX_LOOP, MAX_OUTLIER_SHARE = 0.25, 0.25, 0.25
_BINS, _PER_BIN = 30, 10
_USUAL_ERROR, _MIN_ERROR = 0.025, 0.01  # relative sigmas of a gauging
_USUAL_EXPONENT, _EXPONENT_SIGMA = 1.8, 0.7
_UNEXPLAINED = np.geomspace(0.005, 0.7, 14)  # the relative sigmas that are tried
_LOG_PRIOR = 0.5 * np.log(_UNEXPLAINED)  # few gaugings must not pass for proof of a small one
_TAIL_FACTOR = 1.15  # the scatter is only estimated, so two plain sigmas would hold under 95 %
_BREAK_ODDS = 100.0
_OUTLIER_SIGMAS, _MIN_OUTLIER = 4.0, 0.1
_LIMB_S, _LIMB_M = 6 * 3600, 0.02  # pairs this close in time, and far in level, show a rise or fall
_UNSTABLE = "Tide, backwater or a shifting bed does that; for a shift, fit one period with --from"


@dataclass(frozen=True, eq=False)
class Fit:
    """A curve, the pairs with flow behind it, and which of those are outliers.

    `scatter` is the relative standard deviation of the others about the curve.
    """

    curve: Curve
    gaugings: list[Gauging]
    is_outlier: Mask
    scatter: float


class _Pairs(NamedTuple):
    """Levels in rising order, log discharges, and the relative sigma that each has alone."""

    level_m: Floats
    log_q: Floats
    sigma: Floats

    def select(self, chosen: Mask) -> "_Pairs":
        return _Pairs(self.level_m[chosen], self.log_q[chosen], self.sigma[chosen])


class _Trials:
    """Linear fits for each shape (h0, break, upper h0) and each unexplained scatter."""

    def __init__(self, pairs: _Pairs, shapes: Floats, trust: Floats) -> None:
        self.shapes = shapes
        weight = trust[:, None] / (pairs.sigma[:, None] ** 2 + _UNEXPLAINED**2)
        self._total = total = weight.sum(axis=0)
        x, z = self._terms(pairs.level_m)
        y = pairs.log_q[None]
        self._means = mx, mz, my = [one @ weight / total for one in (x, z, y)]
        prior = _EXPONENT_SIGMA**-2
        xx, zz = x**2 @ weight - total * mx**2 + prior, z**2 @ weight - total * mz**2 + prior
        xz = (x * z) @ weight - total * mx * mz
        xy = (x * y) @ weight - total * mx * my + prior * _USUAL_EXPONENT
        zy = (z * y) @ weight - total * mz * my + prior * _USUAL_EXPONENT
        determinant = xx * zz - xz**2
        self._covariance = zz / determinant, -xz / determinant, xx / determinant
        self._slopes = (zz * xy - xz * zy) / determinant, (xx * zy - xz * xy) / determinant
        misfit = y**2 @ weight - total * my**2 - self._slopes[0] * xy - self._slopes[1] * zy
        self.log_odds = (np.log(weight).sum(axis=0) - np.log(total * determinant) - misfit) / 2
        self.log_odds += _LOG_PRIOR
        self._best = np.unravel_index(self.log_odds.argmax(), self.log_odds.shape)

    def _terms(self, level_m: Floats) -> tuple[Floats, Floats]:
        """Return what the lower and the upper exponent multiply, as (shapes, levels)."""
        zero_m, break_m, upper_zero_m = self.shapes.T[:, :, None]
        lower = np.log(np.maximum(np.minimum(level_m, break_m) - zero_m, 1e-9))
        upper = np.log((np.maximum(level_m, break_m) - upper_zero_m) / (break_m - upper_zero_m))
        return lower, upper

    @property
    def shape(self) -> Floats:
        """The best trial's h0, break and upper h0."""
        return np.asarray(self.shapes[self._best[0]])

    @property
    def exponents(self) -> list[float]:
        """The best trial's lower and upper exponent."""
        return [float(slope[self._best]) for slope in self._slopes]

    def predict(self, level_m: Floats) -> Floats:
        """Return the best trial's log discharges."""
        log_q = self._means[2][0, self._best[1]]
        terms = self._terms(level_m)
        for term, mean, slope in zip(terms, self._means[:2], self.exponents, strict=True):
            log_q = log_q + slope * (term[self._best[0]] - mean[self._best])
        return np.asarray(log_q)

    def sigma_at(self, level_m: float) -> float:
        """Return how far the true log discharge may lie from the best trial's, as one sigma."""
        levels_m = np.array([level_m])
        x, z = (t - mean for t, mean in zip(self._terms(levels_m), self._means[:2], strict=True))
        log_q = self._means[2] + self._slopes[0] * x + self._slopes[1] * z
        xx, xz, zz = self._covariance
        variance = 1 / self._total + xx * x**2 + 2 * xz * x * z + zz * z**2 + _UNEXPLAINED**2
        variance += (log_q - self.predict(levels_m)) ** 2
        odds = np.exp(self.log_odds - self.log_odds.max())
        return _TAIL_FACTOR * float(np.sqrt(np.average(variance, weights=odds)))


def fit_rating(
    gaugings: Sequence[Gauging], break_m: float | None = None, may_break: bool = True
) -> Fit:
    """Fit a curve of one or two segments. Raises FloodeyeError if the gaugings give none.

    Without `break_m`, there is a second segment only if `may_break` and the gaugings demand it.
    """
    if sum(one.discharge_m3_s < 0 for one in gaugings) > 0.1 * len(gaugings):
        raise _refusal("the flow often reverses, as with a tide, so the level does not give it")
    flowing = sorted((one for one in gaugings if one.discharge_m3_s > 0), key=lambda one: one[:2])
    every = _to_pairs(flowing)
    _check_range(every)
    is_sampled = _thin(every)
    pairs = every.select(is_sampled)
    ranks = [values.argsort().argsort() for values in pairs[:2]]
    if np.corrcoef(np.array(ranks, float))[0, 1] < 0.5:
        raise _refusal(f"the discharge does not rise with the level. {_UNSTABLE}")
    trials, is_kept = _choose_model(pairs, break_m, may_break)
    residuals = pairs.log_q - trials.predict(pairs.level_m)
    every_residual = every.log_q - trials.predict(every.level_m)
    _check_loop(flowing, every_residual)
    scatter = float(np.sqrt(np.mean(residuals[is_kept] ** 2)))
    if scatter > MAX_SCATTER or np.mean(~is_kept) > MAX_OUTLIER_SHARE:
        raise _refusal(f"the pairs scatter by {residuals.std():.0%} about any curve. {_UNSTABLE}")
    _check_range(pairs.select(is_kept))
    if not _is_plausible(trials):
        found = max(trials.exponents, key=lambda exponent: abs(exponent - sum(EXPONENTS) / 2))
        raise _refusal(
            f"the exponent would be {found:.2f}, where rivers have {EXPONENTS[0]} to "
            f"{EXPONENTS[1]}. Check the columns, or name a change of control with --break"
        )
    is_outlier = np.abs(every_residual) > _outlier_limit(every.sigma, residuals, pairs.sigma)
    is_outlier |= every.level_m <= trials.shape[0]
    is_outlier[is_sampled] = ~is_kept
    shared = SHARED_ERROR if any(one.by_camera for one in flowing) else 0.0
    return Fit(_to_curve(trials, every.select(~is_outlier), shared), flowing, is_outlier, scatter)


def _refusal(reason: str) -> FloodeyeError:
    return FloodeyeError(f"No rating: {reason}.")


def _to_pairs(gaugings: Sequence[Gauging]) -> _Pairs:
    level_m, discharge, sigma, level_sigma_m = np.reshape([g[:4] for g in gaugings], (-1, 4)).T
    shared = SHARED_ERROR * np.array([one.by_camera for one in gaugings])
    variance = np.where(sigma > 0, np.minimum(sigma / discharge, 10) ** 2 - shared**2, np.nan)
    usual = _USUAL_ERROR**2 if np.isnan(variance).all() else np.nanmedian(variance)
    variance = np.maximum(np.where(sigma > 0, variance, usual), _MIN_ERROR**2)
    log_q = np.log(discharge)
    if len(level_m) and np.ptp(level_m) > 0:  # a level's error counts by the curve's mean slope
        variance += (level_sigma_m * np.ptp(log_q) / np.ptp(level_m)) ** 2
    return _Pairs(level_m, log_q, np.sqrt(variance))


def _check_range(pairs: _Pairs) -> None:
    if (count := len(pairs.level_m)) < MIN_PAIRS:
        raise _refusal(f"it takes {MIN_PAIRS} sound pairs with flow, and there are {count}")
    span_m, ratio = np.ptp(pairs.level_m), np.exp(np.ptp(pairs.log_q))
    if span_m < MIN_SPAN_M or ratio < MIN_RATIO:
        raise _refusal(
            f"the levels span only {span_m:.2f} m, and the discharges a factor of {ratio:.1f}. It "
            f"takes {MIN_SPAN_M} m and a factor of {MIN_RATIO:g}; add pairs at other levels"
        )
    if len(np.unique(_find_bins(pairs))) < MIN_SEGMENT_PAIRS:
        raise _refusal(f"the pairs lie at under {MIN_SEGMENT_PAIRS} levels; add some between them")


def _find_bins(pairs: _Pairs) -> Floats:
    """Return each pair's band of level. The lower bands are narrower, as the curve is steeper."""
    share = (pairs.level_m - pairs.level_m[0]) / np.ptp(pairs.level_m)
    return np.asarray(np.minimum(np.floor(_BINS * np.sqrt(share)), _BINS - 1))


def _thin(pairs: _Pairs) -> Mask:
    """Keep an even sample of each band of level, so that months of low water count as a few."""
    bins, is_kept = _find_bins(pairs), np.zeros(len(pairs.level_m), bool)
    for number in np.unique(bins):
        members = np.flatnonzero(bins == number)
        members = members[pairs.log_q[members].argsort()]
        is_kept[members[((np.arange(_PER_BIN) + 0.5) * len(members) / _PER_BIN).astype(int)]] = True
    return is_kept


def _choose_model(pairs: _Pairs, break_m: float | None, may_break: bool) -> tuple[_Trials, Mask]:
    """Return the trials of one or of two segments, and which pairs are no outliers to them."""
    levels_m, enough = pairs.level_m, MIN_SEGMENT_PAIRS
    if break_m is not None:
        breaks_m = break_m, break_m
        if _has_room(levels_m, break_m):
            is_kept = _find_inliers(pairs, breaks_m)
            if _has_room(levels_m[is_kept], break_m):
                return _search(pairs.select(is_kept), breaks_m)[0], is_kept
        raise _refusal(f"--break needs {enough} pairs on each side of it")
    breaks_m = levels_m[enough - 1], levels_m[-enough]
    is_kept = _find_inliers(pairs, None)
    if may_break and len(levels_m) >= 2.5 * enough:
        # The gaugings of an overbank flood look like outliers to a single segment.
        is_kept_by_two = _find_inliers(pairs, breaks_m)
        either = pairs.select(is_kept | is_kept_by_two)
        if _search(either, breaks_m)[1] - _search(either, None)[1] > np.log(_BREAK_ODDS):
            two = _search(pairs.select(is_kept_by_two), breaks_m)[0]
            if _is_plausible(two) and _has_room(levels_m[is_kept_by_two], two.shape[1]):
                return two, is_kept_by_two
    _check_range(pairs.select(is_kept))
    return _search(pairs.select(is_kept), None)[0], is_kept


def _has_room(levels_m: Floats, break_m: float) -> bool:
    return bool(min(np.sum(levels_m < break_m), np.sum(levels_m > break_m)) >= MIN_SEGMENT_PAIRS)


def _search(
    pairs: _Pairs, breaks_m: tuple[float, float] | None, trust: Floats | None = None
) -> tuple[_Trials, float]:
    """Return trials on a grid that was narrowed to the probable shapes, and the log evidence."""
    low_m, span_m = pairs.level_m[0], np.ptp(pairs.level_m)
    trust = np.ones(len(pairs.level_m)) if trust is None else trust
    first_m, last_m = breaks_m or (low_m + 1000 * span_m,) * 2  # a break that is never reached
    counts = np.array((12, 14 if last_m > first_m else 1, 10) if breaks_m else (40, 1, 1))
    start, size = np.zeros(3), np.ones(3)  # a box in the unit cube of the three priors
    for _ in range(3):
        step = size / counts
        cube = start + step * (np.indices(tuple(counts)).reshape(3, -1).T + 0.5)
        break_m = first_m + (last_m - first_m) * cube[:, 1]
        zero_m = low_m - 0.002 * span_m * 2500 ** cube[:, 0]
        upper_zero_m = break_m - 0.02 * span_m * 150 ** cube[:, 2]
        trials = _Trials(pairs, np.column_stack([zero_m, break_m, upper_zero_m]), trust)
        log_odds = np.logaddexp.reduce(trials.log_odds, axis=1)
        likely = cube[log_odds > log_odds.max() - 7]
        start = np.maximum(likely.min(axis=0) - step, 0)
        size = np.minimum(likely.max(axis=0) + step, 1) - start
    return trials, float(np.logaddexp.reduce(log_odds) + np.log(step).sum())


def _find_inliers(pairs: _Pairs, breaks_m: tuple[float, float] | None) -> Mask:
    """Fit again and again, with less trust in the pairs that lie far from the last fit."""
    # A mistyped level would bend the first fit to itself, but its discharge is out of order.
    padded = np.concatenate([np.full(3, -np.inf), pairs.log_q, np.full(3, np.inf)])
    medians = np.median(np.lib.stride_tricks.sliding_window_view(padded, 3), axis=1)
    disorder = np.maximum(medians[:-4] - pairs.log_q, pairs.log_q - medians[4:])
    trust = np.where(disorder > 0.5, 1e-4, 1.0)
    for _ in range(4):
        is_used = trust > 1e-3  # even with little trust, a pair would keep h0 below its level
        _check_range(pairs.select(is_used))
        trials = _search(pairs.select(is_used), breaks_m, trust[is_used])[0]
        residuals = pairs.log_q - trials.predict(pairs.level_m)
        excess = np.abs(residuals) / _outlier_limit(pairs.sigma, residuals, pairs.sigma)
        previous, trust = trust, np.maximum(2 * excess, 1) ** -3
        if np.allclose(trust, previous, rtol=0.3):
            break
    return np.asarray(excess <= 1)


def _outlier_limit(sigma: Floats, residuals: Floats, their_sigma: Floats) -> Floats:
    unexplained = max(robust_sigma(residuals) ** 2 - float(np.median(their_sigma)) ** 2, 0)
    return np.asarray(np.maximum(_OUTLIER_SIGMAS * np.sqrt(sigma**2 + unexplained), _MIN_OUTLIER))


def _is_plausible(trials: _Trials) -> bool:
    return all(EXPONENTS[0] <= exponent <= EXPONENTS[1] for exponent in trials.exponents)


def _check_loop(gaugings: Sequence[Gauging], residuals: Floats) -> None:
    """Refuse a river that carries much more at a level while it rises than while it falls."""
    timed = sorted(
        (one.time.timestamp(), one.level_m, residual)
        for one, residual in zip(gaugings, residuals, strict=True)
        if one.time
    )
    time_s, level_m, ordered = np.reshape(timed, (-1, 3)).T
    rise_m = np.where(time_s[2:] - time_s[:-2] <= _LIMB_S, level_m[2:] - level_m[:-2], 0)
    limbs = [ordered[1:-1][sign * rise_m > _LIMB_M] for sign in (1, -1)]
    if min(map(len, limbs)) >= MIN_PAIRS:
        loop = abs(np.median(limbs[0]) - np.median(limbs[1]))
        if loop > MAX_LOOP:
            raise _refusal(
                f"the pairs form a loop: at one level, rising and falling water differ by "
                f"{np.expm1(loop):.0%}. Tide or backwater does that, and then no level gives the "
                "discharge"
            )


def _to_curve(trials: _Trials, pairs: _Pairs, shared_error: float) -> Curve:
    low_m, high_m = float(pairs.level_m[0]), float(pairs.level_m[-1])
    zero_m, break_m, upper_zero_m = map(float, trials.shape)
    starts = [(low_m, zero_m), *([(break_m, upper_zero_m)] if break_m < high_m else [])]
    segments = tuple(
        Segment(
            level_m=level_m,
            discharge_m3_s=float(np.exp(trials.predict(np.array([level_m]))[0])),
            zero_m=offset_m,
            exponent=exponent,
        )
        for (level_m, offset_m), exponent in zip(starts, trials.exponents, strict=False)
    )
    curve = Curve(segments=segments, gauged_m=(low_m, high_m), band=((low_m, 0),))
    limit_m = curve.level_of(MAX_EXTRAPOLATION * curve.discharge_at(high_m))
    within_m = low_m + (high_m - low_m) * np.linspace(0, 1, 24) ** 2
    band = tuple(
        (round(level_m, 4), round(float(np.hypot(trials.sigma_at(level_m), shared_error)), 4))
        for level_m in map(float, (*within_m, *np.linspace(high_m, limit_m, 9)[1:]))
    )
    return curve.model_copy(update={"band": band})
