"""The watch for a tilt, on exact surfaces."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.stereo.live.tilt import TiltMemory, describe_plane, fit_plane, watch_tilt

PLACES = np.stack(np.meshgrid(np.linspace(-8, 8, 5), np.linspace(15, 45, 16)), -1).reshape(-1, 2)
RANGES = PLACES[:, 1]


def plane(degrees=0.0, level_m=0.0, swell_m=0.0, period_s=14.0, start_s=0.0, shape_m=0.0):
    """Return 5 s of water that slopes away from the rig, with swell in 8 m of depth."""
    times = start_s + np.arange(10)[:, None] / 2
    swell = swell_m * np.sin(2 * np.pi / period_s * (times + RANGES / 9))
    heights = level_m + np.tan(np.radians(degrees)) * RANGES + swell + shape_m
    epochs = np.array([fit_plane(PLACES, row) for row in heights])
    moving_m = float(np.sqrt(heights.var(axis=0).mean()))
    return describe_plane(PLACES, heights.mean(axis=0), moving_m, epochs, 5.0)


def watch(memory, count=1, **water):
    for index in range(count):
        one = replace(plane(**water, start_s=5.0 * index), follows=index > 0)
        memory = watch_tilt(memory, one, 0.3)
    return memory


SETTLED = watch(TiltMemory())


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.floats(0, 1.5), st.floats(6, 25), st.floats(0, 25), st.floats(-2, 4), st.booleans())
def test_no_swell_or_flood_is_a_tilt(swell_m, period_s, start_s, level_m, follows):
    memory, step_s = SETTLED, 5 if follows else 907
    for index in range(8):
        one = plane(0, level_m, swell_m, period_s, start_s + step_s * index)
        memory = watch_tilt(memory, replace(one, follows=follows and index > 0), 0.3)
        assert memory.tilt is None


def test_a_tilt_under_swell_is_found_by_averaging():
    assert watch(SETTLED, 1, degrees=1, swell_m=0.3).tilt is None
    assert watch(SETTLED, 24, degrees=1, swell_m=0.3).tilt_deg == pytest.approx(1, abs=0.1)


def test_a_rivers_own_slope_is_learnt_and_may_change_in_a_flood():
    river = watch(TiltMemory(), degrees=0.2)
    assert (river.tilt, river.level_error_m((0, 30))[0]) == (None, 0)
    assert watch(river, degrees=0.4, level_m=1.5).tilt is None
    turned = watch(river, degrees=0.0)
    assert turned.level_error_m((0, 30))[0] == pytest.approx(-0.105, abs=0.001)
    assert watch(turned, degrees=0.2).tilt is None


def test_set_up_in_surf_and_a_bar_at_low_water_are_no_tilt():
    set_up_m = 0.14 * (45 - RANGES) / 30  # under waves of 1.1 m
    assert watch(SETTLED, 40, swell_m=0.4, period_s=5, shape_m=set_up_m).tilt is None
    assert watch(SETTLED, shape_m=0.2 * (RANGES < 25)).tilt is None


def test_a_creep_is_not_learnt_and_widens_sigma_before_it_is_a_tilt():
    memory = SETTLED
    for degrees in np.arange(0, 0.3, 0.02):
        memory = watch(memory, 2, degrees=degrees)
    assert memory.tilt_deg == pytest.approx(0.28, abs=0.06)
    assert watch(SETTLED, 20, degrees=0.08).level_error_m((0, 30)) == pytest.approx(
        (0, 0.042), abs=3e-3
    )


def test_a_storm_does_not_undo_a_tilt():
    memory = watch(watch(SETTLED, degrees=0.5), 70, degrees=0.5, swell_m=1.5, period_s=8)
    assert memory.tilt_deg == pytest.approx(0.5, abs=0.1)
