"""Velocities on a rendered river of known speed."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.calibration.lens import Lens
from floodeye.calibration.pose import Pose, Viewpoint
from floodeye.errors import UsageError
from floodeye.flow import clips
from floodeye.flow.clips import measure_frames
from floodeye.flow.velocity import LevelPlane, fit_plane, to_velocities
from tests.rendering.current import HALF_WIDTH_M, Current

SMALL = {"size": (320, 176), "height_m": 10.0}
AT_25_FPS = np.arange(24) / 25


def measure(river, frames):
    x, y, east, north = river.control_points().T
    found = measure_frames(frames)
    return found, to_velocities(found.motion, fit_plane(x + 1j * y, east + 1j * north))


def check_speed(river, frames, tolerance=0.02):
    _, field = measure(river, frames)
    ratio = field.m_per_s / (1j * river.speed_at(field.places.real))
    assert len(ratio) > 40
    assert np.median(ratio.real) == pytest.approx(1, abs=tolerance)
    assert abs(np.median(ratio.imag)) < 0.02
    if river.banks:
        assert np.abs(field.places.real).max() < HALF_WIDTH_M + 0.3  # half a cell


@pytest.mark.parametrize(("speed_m_s", "fps"), [(0.1, 10), (0.5, 25), (5, 25), (2, 4)])
def test_the_speed_is_within_two_percent(speed_m_s, fps):
    river = Current(speed_m_s, **SMALL)
    check_speed(river, river.frames(np.arange(24) / fps))


@pytest.mark.parametrize(
    "trouble",
    [
        {"tilt_deg": 50, "height_m": 7, "shear": 0.5, "life_s": 1.5},
        {"shake_px": 1.5, "drift_px_s": 10},
        {"rain": 150, "reflection": 30},
        {"banks": False},
    ],
    ids=lambda trouble: "+".join(trouble),
)
def test_the_speed_holds_in_a_difficult_view(trouble):
    river = Current(1.0, **SMALL | trouble)
    check_speed(river, river.frames(AT_25_FPS))


@pytest.mark.parametrize(
    ("trouble", "reason"),
    [
        ({"life_s": 0.2, "reflection": 30}, "no_tracers"),
        ({"shake_px": 2, "drift_px_s": 12}, "no_tracers"),
        ({"rain": 200}, "no_tracers"),
        ({"rain": 300, "fall_px_s": 150}, "precipitation"),
    ],
)
def test_still_water_gives_no_current(trouble, reason):
    river = Current(0.0, **SMALL | trouble)
    found, field = measure(river, river.frames(AT_25_FPS))
    assert (found.motion.reason, field.speed_m_s) == (reason, None)


def test_too_low_a_frame_rate_gives_nothing_rather_than_the_slow_edges():
    river = Current(3.0, shear=0.9, life_s=0.3, **SMALL)
    found, field = measure(river, river.frames(np.arange(12) / 2))
    assert (found.motion.reason, field.speed_m_s) == ("frame_rate", None)


def test_uneven_and_missing_frames_count_by_their_true_times():
    river = Current(2.0, **SMALL)
    check_speed(river, river.frames(np.cumsum(np.random.default_rng(0).uniform(0.02, 0.08, 30))))


def test_frames_that_a_recorder_repeats_to_raise_the_rate_are_left_out():
    river = Current(4.0, **SMALL)
    taken = [frame for frame, _ in river.frames(AT_25_FPS)]
    check_speed(river, ((taken[n * 25 // 30], n / 30) for n in range(28)))


def test_an_oversampled_burst_gives_the_same_speed():
    river = Current(1.5, **SMALL)
    check_speed(river, river.frames(np.arange(60) / 30))


def test_a_long_burst_is_measured_in_clips_that_share_the_first_frames_place(monkeypatch):
    monkeypatch.setattr(clips, "MAX_CLIP_FRAMES", 10)
    river = Current(2.0, drift_px_s=25, **SMALL)
    frames = list(river.frames(np.arange(32) / 25))
    check_speed(river, frames)
    assert measure_frames(frames).frames == 30  # the last two make no clip


@pytest.mark.parametrize("count", [1, 3])
def test_a_few_frames_give_no_velocity(count):
    found = measure_frames(Current(**SMALL).frames(AT_25_FPS[:count]))
    assert found.motion.reason == "too_few_frames"


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(0, 65), st.floats(3, 100), st.floats(-3e6, 3e6))
def test_control_points_and_a_calibration_give_the_same_plane(tilt_deg, height_m, offset_m):
    river = Current(tilt_deg=tilt_deg, height_m=height_m)
    x, y, east, north = river.control_points().T
    position = np.array([offset_m, -offset_m, 400 + height_m])
    view = Viewpoint(Lens.centred(river.size, river.focal_px), Pose(river.rotation, position))
    origin, pixels = complex(*position[:2]), np.array([200 + 150j, 300 + 220j])
    truth = np.dot([1, 1j], river.ground_at(pixels.real, pixels.imag))
    fitted = fit_plane(x + 1j * y, east + 1j * north + origin)
    for plane in (fitted, LevelPlane(view, 400, np.eye(3))):
        assert plane.to_ground(pixels) - origin == pytest.approx(truth, abs=1e-4 * height_m)
        assert plane.to_pixels(truth + origin) == pytest.approx(pixels, abs=0.05)


@pytest.mark.parametrize(
    ("places", "advice"),
    [
        ([0, 10, 10 + 5j], "four or more"),
        ([0, 5, 10, 5j], "on one line"),
        ([0, 10, 5j, 10 + 5j], "belongs to its point"),
        ([0, 10, 10 + 5j, 5j, 8 + 1j], "not lie on one plane"),
    ],
)
def test_control_points_that_give_no_plane_are_refused(places, advice):
    pixels = np.array([500j, 900 + 500j, 900, 0, 450 + 250j])[: len(places)]
    with pytest.raises(UsageError, match=advice):
        fit_plane(pixels, np.array(places, complex))
