"""The recent levels that the centre keeps in memory."""

from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.centre.recent import MAX_POINTS, MAX_READINGS, RecentLevels
from floodeye.readings import Reading
from tests.boards import served_board
from tests.waiting import wait_until

START = datetime(2024, 7, 4, tzinfo=UTC)


def reading(time_s, level_m, **changes):
    fields = {"station": "ford", "gauge": "staff", "source": "", "frames": 1, "sigma_m": 0.01}
    fields["quality"] = "blind" if level_m is None else "good"
    return Reading(time=START + timedelta(seconds=time_s), level_m=level_m, **fields | changes)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.randoms(use_true_random=True), st.integers(1, 140), st.integers(1, 60))
def test_the_crest_and_both_ends_are_kept_in_any_order_of_arrival(rng, every_s, batch):
    levels = [None if rng.random() < 0.3 else rng.uniform(0, 5) for _ in range(300)]
    readings = [reading(index * every_s, level_m) for index, level_m in enumerate(levels)]
    arriving = rng.sample(readings + readings[:20], 320)
    recent = RecentLevels()
    for end in range(batch, 320 + batch, batch):
        latest = max(arriving[:end], key=lambda one: one.time)
        recent = recent.with_readings(arriving[end - batch : end], latest)
        assert len(recent.points) <= MAX_POINTS
        assert len(recent.readings) <= MAX_READINGS

    real = [(one.time.timestamp(), one.level_m) for one in readings]
    seen = sorted((point for point in real if point[1] is not None), key=lambda point: point[1])
    assert {real[0], real[-1], seen[0], seen[-1]} <= set(recent.points) <= set(real)
    assert list(recent.points) == sorted(recent.points)


@pytest.mark.parametrize("every_s", [10, 600, 3600])
def test_the_rate_follows_a_turn_at_any_pace(every_s):
    recent = RecentLevels()
    for step in range(-50, 230):
        latest = reading(step * every_s, 5 - 0.4 * abs(step) * every_s / 3600)
        recent = recent.with_readings([latest], latest)
    assert recent.rate_m_per_h == pytest.approx(-0.4)
    assert recent.points[-1][0] - recent.points[0][0] <= 12 * 3600
    assert recent.with_readings([], reading(230 * every_s, None)).rate_m_per_h is None


def test_a_restart_loads_the_same_points_and_rate(tmp_path):
    with served_board(tmp_path) as board:
        for minute in (-800, -300, -20, -10, 0):
            board.level("ford", 9 + minute / 100, minute)
        (before,) = board.store.station("ford").gauges
    with served_board(tmp_path) as board:
        wait_until(lambda: board.store.station("ford").gauges[0].points, "the recent levels")
        assert board.store.station("ford").gauges == (before,)
    assert (len(before.points), before.rate_m_per_h) == (4, pytest.approx(0.6, abs=0.02))
