import random

import pytest

from floodeye.alarms.engine import replay
from floodeye.alarms.trend import present_rate
from tests.alarms.bench import FALL, RISE, SOON, Bench, at
from tests.alarms.calm import RULES, calm_river
from tests.records import reading


def series(levels, every_min=15, start=0, **changes):
    return [reading(one, start + n * every_min, **changes) for n, one in enumerate(levels)]


@pytest.mark.parametrize(
    ("step_m", "sigma_m", "news"), [(0.08, 0.01, ["raised"]), (0.07, 0.01, []), (0.08, 0.03, [])]
)
def test_two_points_raise_if_the_rate_is_reached_and_is_not_noise(step_m, sigma_m, news):
    assert Bench(RISE).feed(*series([1, 1 + step_m], sigma_m=sigma_m)) == news


def test_a_fall_is_not_a_rise():
    falling = series([2 - 0.03 * n for n in range(9)])
    bench = Bench(FALL)
    assert (Bench(RISE).feed(*falling), bench.feed(*falling)) == ([], ["raised"])
    assert bench.events[0].payload("x")["rate_m_per_h"] == -0.12


@pytest.mark.parametrize("rule", [RISE, SOON])
def test_a_wall_of_water_is_no_outlier_among_many_calm_points(rule):
    assert Bench(rule).feed(*series([1.0] * 60 + [1.6], every_min=0.25)) == ["raised"]


@pytest.mark.parametrize("every_min", [1, 5, 15])
def test_the_return_from_a_wild_low_reading_is_no_rise(every_min):
    assert Bench(RISE).feed(*series([1] * 9 + [0.2] + [1] * 20, every_min)) == []


def test_a_vague_reading_weighs_little():
    bench = Bench(RISE)
    bench.feed(reading(1.0), reading(1.3, 5, sigma_m=0.5), reading(1.2, 10), reading(1.3, 15))
    assert bench.state.grounds.rate_m_per_h == pytest.approx(1.2)


def test_waves_beyond_the_stated_sigma_are_no_rise():
    chance = random.Random(1)
    levels = [1 + chance.gauss(0, 0.02) for _ in range(400)]
    assert Bench(RISE).feed(*series(levels, every_min=0.5, sigma_m=0.008)) == []


@pytest.mark.parametrize(("gap_min", "news"), [(60, ["raised"]), (600, [])])
def test_a_trend_crosses_a_short_gap_only(gap_min, news):
    assert Bench(RISE).feed(reading(1), reading(None, 15), reading(9, gap_min)) == news


def test_suspect_readings_alone_give_an_unconfirmed_rise():
    assert Bench(RISE).feed(*series([1, 1.2, 1.4], quality="suspect")) == ["unconfirmed"]


def test_a_gauge_that_drowns_is_a_rise_until_the_water_is_seen_again():
    bench = Bench(RISE)
    assert bench.feed(reading(1.0), *series([1.5] * 20, start=15, range="above")) == ["raised"]
    assert "rising at least 2.00 m an hour" in bench.events[0].message
    assert bench.feed(*series([1.4, 1.3], start=315)) == ["cleared"]


def test_a_rise_clears_only_at_half_its_rate():
    bench = Bench(RISE)
    assert bench.feed(*series([1, 1.1, 1.15, 1.2, 1.25, 1.28])) == ["raised"]
    assert bench.feed(reading(1.31, 90)) == ["cleared"]


def test_a_forecast_gives_the_time_and_stays_raised_while_the_level_is_reached():
    bench = Bench(SOON)
    assert bench.feed(*series([1.0, 1.125, 1.25, 1.375, 1.5])) == ["raised"]
    arrival = bench.events[0].grounds.arrival
    assert at(60) < arrival.earliest < arrival.expected == at(120) < arrival.latest
    assert bench.feed(*series([2.1] * 9 + [1.98] * 9, start=75)) == []
    assert bench.feed(*series([1.9] * 2, start=345)) == ["cleared"]


@pytest.mark.slow
def test_a_calm_year_raises_no_confirmed_alarm():
    events = [event for event in replay(RULES, calm_river(365, 15)) if event.state == "raised"]
    assert {event.rule.id for event in events} == {rule.id for rule in RULES}
    assert not [event.message for event in events if event.confirmed]


def test_the_event_that_clears_a_rise_gives_the_rate_of_the_fall():
    bench = Bench(RISE, hold_s=0)
    assert bench.feed(*series([1, 2, 1.9])) == ["raised", "cleared"]
    assert bench.events[-1].grounds.rate_m_per_h == -0.4


@pytest.mark.parametrize(
    ("readings", "rate_m_per_h"),
    [
        (series([1.0, 1.1, 1.2, 1.3]), 0.4),
        (series([1.3, 1.0], every_min=60), -0.3),
        (series([1.0, 1.004, 0.998, 1.001]), 0),
        (series([1.0] * 30 + [1.6], every_min=1), 1.2),  # a median slope would call it steady
        (series([1.0, 1.02], every_min=1), None),
        (series([1.0]), None),
        (series([1.0, 1.3], every_min=240), None),
        (series([1.0, 1.1]) + series([1.2], start=30, range="above"), None),
    ],
)
def test_people_are_told_a_trend_only_if_the_readings_show_it(readings, rate_m_per_h):
    assert present_rate(readings) == pytest.approx(rate_m_per_h, abs=0.001)
