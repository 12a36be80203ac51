from datetime import timedelta

import numpy as np
import pytest

from floodeye.errors import FloodeyeError
from floodeye.flow.rating import Rating
from floodeye.flow.rating_fit import fit_rating
from floodeye.formats.gaugings import Gauging
from tests.records import START

LEVELS_M = np.linspace(0.5, 3, 30)


def channel(level_m):
    return 12 * (level_m - 0.3) ** 1.7


def overbank(level_m):
    return channel(level_m) + 60 * np.maximum(level_m - 2, 0) ** 1.6


def gauge(river, levels_m=LEVELS_M, noise=0.03, seed=0, stated=None, **fields):
    errors = np.random.default_rng(seed).normal(0, noise, len(levels_m))
    discharges = river(levels_m) * np.exp(errors)
    return [
        Gauging(float(level_m), float(q), float(q) * (stated or noise), **fields)
        for level_m, q in zip(levels_m, discharges, strict=True)
    ]


def worst_error(fit, river):
    levels_m = np.linspace(*fit.curve.gauged_m, 50)
    return np.abs([fit.curve.discharge_at(m) / river(m) - 1 for m in levels_m]).max()


@pytest.mark.parametrize("datum_m", [0, 1500, -20])
def test_the_equation_of_a_plain_channel_is_found_on_any_datum(datum_m):
    fit = fit_rating(gauge(lambda m: channel(m - datum_m), LEVELS_M + datum_m, noise=0.01))
    (segment,) = fit.curve.segments
    assert (segment.zero_m, segment.exponent) == pytest.approx((datum_m + 0.3, 1.7), abs=0.02)
    assert fit.curve.gauged_m == (datum_m + 0.5, datum_m + 3)
    assert fit.scatter == pytest.approx(0.01, abs=0.003)


def test_a_flood_plain_gets_a_segment_that_joins_the_first():
    fit = fit_rating(gauge(overbank))
    lower, upper = fit.curve.segments
    assert upper.level_m == pytest.approx(2.1, abs=0.15)
    assert lower.discharge_at(upper.level_m) == pytest.approx(upper.discharge_m3_s)
    assert worst_error(fit, overbank) < 0.06
    assert not fit.is_outlier.any()


def test_the_user_may_name_or_forbid_the_break():
    assert fit_rating(gauge(channel), break_m=1.8).curve.segments[1].level_m == 1.8
    assert len(fit_rating(gauge(overbank), may_break=False).curve.segments) == 1
    with pytest.raises(FloodeyeError, match="4 pairs on each side"):
        fit_rating(gauge(channel), break_m=2.9)


@pytest.mark.parametrize("typo", [(1.5, 160), (3.2, 730), (3.2, 7.3), (12.0, 10), (0.12, 10)])
def test_a_mistyped_gauging_is_left_out_and_does_not_extend_the_range(typo):
    fit = fit_rating([*gauge(channel), Gauging(*typo)])
    assert [fit.gaugings[index][:2] for index in np.flatnonzero(fit.is_outlier)] == [typo]
    assert fit.curve.gauged_m == (0.5, 3)
    assert worst_error(fit, channel) < 0.04


def test_rough_gaugings_count_for_less():
    rough = gauge(lambda m: 1.3 * channel(m), LEVELS_M + 0.01, stated=0.3)
    assert worst_error(fit_rating(gauge(channel, noise=0.01) + rough), channel) < 0.02


def test_months_of_low_water_neither_swamp_a_flood_nor_shrink_the_band():
    low_m = np.random.default_rng(1).uniform(0.6, 0.7, 5000)
    camera = {"stated": 0.09, "by_camera": True}
    weedy = gauge(lambda m: channel(m) * (1 + (m - 0.65)), low_m, **camera)  # a false slope
    fit = fit_rating(weedy + gauge(channel, np.linspace(0.9, 3, 8), **camera))
    assert fit.curve.discharge_at(3) == pytest.approx(channel(3), rel=0.05)
    assert fit.curve.gauged_m == (low_m.min(), 3)
    assert 0.086 <= min(sigma for _, sigma in fit.curve.band) < 0.1


def looped():
    phases = np.arange(200) / 4
    levels_m = 1.7 + np.sin(phases)
    discharges = channel(levels_m) * np.exp(0.2 * np.cos(phases))
    times = (START + timedelta(minutes=30 * index) for index in range(200))
    return [Gauging(m, q, time=t) for m, q, t in zip(levels_m, discharges, times, strict=True)]


@pytest.mark.parametrize(
    ("gaugings", "reason"),
    [
        ([], "there are 0"),
        (gauge(channel)[::6], "there are 5"),
        (gauge(channel, np.linspace(2, 2.3, 20)), "add pairs at other levels"),
        (gauge(channel, np.full(9, 2.0), noise=0.5), "span only 0.00 m"),
        (gauge(channel, np.repeat([1.0, 2.0], 10)), "under 4 levels"),
        (gauge(lambda m: channel(4 - m)), "does not rise"),
        (gauge(lambda m: channel(m) - 20), "reverses"),
        (gauge(channel, noise=0.5, stated=0.03), "scatter by"),
        (gauge(lambda m: m**0.5, noise=0.01), "exponent would be 0.5"),
        (gauge(lambda m: m**7, noise=0.01), "exponent would be [67]"),
        (looped(), "form a loop"),
    ],
)
def test_what_gives_no_curve_is_refused_with_the_reason(gaugings, reason):
    with pytest.raises(FloodeyeError, match=reason):
        fit_rating(gaugings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("river", "count", "wander"), [(channel, 8, 0), (channel, 25, 0.06), (overbank, 35, 0)]
)
def test_the_band_holds_the_true_discharge_95_times_in_100(river, count, wander):
    """The river's own relation wanders from day to day, which no gauging's sigma states."""
    scores, beyond, breaks = [], [], 0
    for seed in range(40):
        random = np.random.default_rng(1000 + seed)
        levels_m = random.uniform(0.5, 3, count)
        fit = fit_rating(gauge(river, levels_m, np.hypot(0.04, wander), seed, stated=0.04))
        breaks += len(fit.curve.segments) - 1
        within_m = np.linspace(*fit.curve.gauged_m, 20)
        for found, at_m in ((scores, within_m), (beyond, [1.3 * within_m[-1]])):
            for level_m in at_m:
                rated = Rating(fit.curve).rate(level_m)
                true = river(level_m) * np.exp(random.normal(0, wander))
                found.append(abs(rated.m3_s - true) / rated.sigma_m3_s)
    assert np.mean(np.less(scores, 2)) > 0.94
    assert np.mean(np.less(beyond, 2)) > 0.94
    assert np.median(scores) > 0.2  # nor is it far too wide
    assert breaks >= 38 if river is overbank else breaks <= 1
