"""The times of a burst's frames, which a velocity needs: true ones, or none."""

from datetime import UTC, datetime

import numpy as np
import pytest

from floodeye.capture.burst import CutShortError
from floodeye.capture.files import group_bursts, open_burst
from floodeye.capture.live import LiveCamera
from floodeye.config.cameras import Camera
from tests.capture.footage import picture, write_still, write_video


def read_times_s(burst):
    return [burst.frame_times_s[index] for index, _ in enumerate(burst.frames())]


def write_stills(folder, fractions):
    paths = [folder / f"{index}.jpg" for index in range(len(fractions))]
    for path, fraction in zip(paths, fractions, strict=True):
        write_still(path, DateTimeOriginal="2026:01:01 12:00:00", SubsecTimeOriginal=fraction)
    return paths


@pytest.mark.parametrize(
    ("fractions", "times_s"),
    [
        (["100", "167", "233"], [0, 0.067, 0.133]),
        (["1", "3", "5"], [0, 0.2, 0.4]),
        (["10", "13", "17"], []),  # rounded to a third of the gap
        (["10", "10", "20"], []),
    ],
)
def test_stills_have_times_only_if_they_are_exact(tmp_path, fractions, times_s):
    (files,) = group_bursts(write_stills(tmp_path, fractions), None, UTC)
    assert list(files.times_s) == times_s


def test_a_still_that_is_cut_short_does_not_give_its_time_to_the_next(tmp_path):
    paths = write_stills(tmp_path, ["1", "3", "5"])
    paths[1].write_bytes(paths[1].read_bytes()[:-200])
    burst = next(group_bursts(paths, None, UTC)).burst()
    with pytest.raises(CutShortError):
        list(burst.frames())
    assert burst.frame_times_s == [0, 0.4]


@pytest.mark.parametrize("is_live", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "is_timed"), [("a.mkv", True), ("a.h264", False)])
def test_a_video_gives_the_times_that_it_stores(tmp_path, name, is_timed, is_live):
    write_video(path := tmp_path / name, [picture(seed) for seed in range(5)])
    burst = open_burst(path)
    if is_live:
        camera = Camera(id="a", source=["cat", str(path)], warmup_s=0, burst_fps=60, timeout_s=120)
        burst = LiveCamera(camera).capture(datetime.now(UTC))
    times_s = read_times_s(burst)
    assert times_s
    assert times_s == (
        pytest.approx(np.arange(5) / 10)
        if is_timed
        else pytest.approx([np.nan] * len(times_s), nan_ok=True)
    )
