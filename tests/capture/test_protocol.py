import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.capture.protocol import LazyFrame, select_frames


def selected_times(stream_s, arrived_s, frames=16):
    offered = (LazyFrame(s, a, lambda: 0) for s, a in zip(stream_s, arrived_s, strict=True))
    return np.array([time_s for time_s, *_ in select_frames(offered, frames, 4.0, 1.0)])


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.floats(4, 60), st.floats(0, 1e5))
def test_any_faster_camera_gives_the_set_rate(fps, start_s):
    times_s = np.arange(400) / fps
    taken_s = selected_times(start_s + times_s, times_s)
    assert taken_s[0] == pytest.approx(1, abs=0.51 / fps)
    assert taken_s == pytest.approx(taken_s[0] + np.arange(16) / 4, abs=0.51 / fps)


def test_old_frames_sent_in_a_rush_do_not_misdate_the_burst():
    taken_s = np.arange(200) / 20
    assert selected_times(taken_s, 100 + np.maximum(taken_s, 0.8))[0] == pytest.approx(101)


@pytest.mark.parametrize("jump_s", [-1000, 1000])
def test_a_jump_of_the_camera_s_clock_is_bridged(jump_s):
    times_s = np.arange(200) / 20
    assert np.diff(selected_times(times_s + jump_s * (times_s > 2), times_s)) == pytest.approx(
        [0.25] * 15
    )


def test_a_slow_camera_gives_fewer_frames_rather_than_a_late_reading():
    assert len(selected_times(np.arange(30.0), np.arange(30.0))) == 10


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.floats(2, 60), st.floats(0, 8), st.floats(3, 100), st.floats(0, 2))
def test_a_single_frame_is_never_from_a_camera_s_backlog(fps, backlog_s, speed, warmup_s):
    taken_s = np.arange(1000) / fps - backlog_s
    arrived_s = np.maximum(taken_s, (taken_s + backlog_s) / speed)
    offered = (
        LazyFrame(s + 77, a, lambda s=s: s, buffered=True)
        for s, a in zip(taken_s, arrived_s, strict=True)
    )
    ((time_s, true_s, _),) = select_frames(offered, 1, 4.0, warmup_s)
    assert true_s >= warmup_s - 1e-9
    assert time_s == pytest.approx(true_s)


def test_a_camera_with_a_fast_clock_still_gives_frames():
    offered = (LazyFrame(k / 10, k / 20, lambda: 0, buffered=True) for k in range(400))
    assert len(list(select_frames(offered, 16, 4.0, 1.0))) == 16
