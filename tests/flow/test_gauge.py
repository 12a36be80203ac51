"""A gauge's flow: which frames count, on which plane, and when it is doubted or withheld."""

import csv
import io
import math
from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from floodeye.capture.burst import Burst
from floodeye.cli.main import app
from floodeye.config.load import load_config
from floodeye.errors import ConfigError
from floodeye.flow.clips import MotionMeter, measure_frames
from floodeye.flow.gauge import BurstFrames, FlowMeter
from floodeye.level.meter import Meter
from floodeye.level.quality import Estimate, make_reading, mark_frozen
from tests.rivers import (
    BED,
    DISCHARGE_M3_S,
    LEVEL_M,
    RIVER,
    SPEED_M_S,
    river_frames,
    write_river_site,
    write_river_video,
)

NOON = datetime(2026, 1, 1, 12, tzinfo=UTC)
TIMES_S = np.arange(8) / 15
GOOD = Estimate(LEVEL_M, 0.01)


@pytest.fixture(scope="module")
def motion():
    return measure_frames(RIVER.frames(TIMES_S))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("river")


def open_meter(folder, *keys, **more):
    config = load_config(write_river_site(folder, *keys, **more))
    site = SimpleNamespace(camera=config.cameras[0], shape=RIVER.size[::-1])
    return FlowMeter(config, SimpleNamespace(site=site, gauges=["river"]))


@pytest.fixture
def measure(folder, motion, monkeypatch):
    monkeypatch.setattr(MotionMeter, "measure", lambda *_: motion)

    def measure(estimate=GOOD, *keys, **more):
        meter, burst = open_meter(folder, *keys, **more), Burst(NOON, "a", None, False, False, [0])
        (frames := meter.collect(burst)).add(0, np.zeros(RIVER.size[::-1], np.uint8))
        return meter.measure(frames, [make_reading(estimate, burst, "ford", "river")], {})[0]

    return measure


def test_a_section_of_its_own_and_alpha_give_the_discharge(measure):
    keys = f"[gauges.flow]\nalpha = 1\nsection = {{ points = {BED} }}"
    reading = measure(GOOD, keys, bed=BED[:2])
    assert reading.discharge_m3_s == pytest.approx(DISCHARGE_M3_S / 0.85, rel=0.02)
    assert reading.flow_reasons == ()


LOW_BANK = [*BED[:3], [3.6, 3, -0.4]]


@pytest.mark.parametrize(
    ("estimate", "bed", "reasons", "has_velocity", "has_discharge"),
    [
        (Estimate(LEVEL_M, 0.01, "above"), BED, ("level_bound",), True, True),
        (Estimate(LEVEL_M, 0.01, reasons=("fog",)), BED, ("level_doubtful",), True, True),
        (GOOD, LOW_BANK, ("section_open",), True, True),
        (GOOD, BED[:3], ("one_bank",), True, False),
        (Estimate(LEVEL_M, 0.01, "below"), BED, ("no_level",), False, False),
        (Estimate(0.5, 0.01), BED, ("section_dry",), False, False),
        (GOOD, [[x, 40, z] for x, _, z in BED], ("section_unmeasured",), False, False),
    ],
)
def test_what_is_doubted_or_withheld(measure, estimate, bed, reasons, has_velocity, has_discharge):
    reading = measure(estimate, bed=bed)
    assert reading.flow_reasons == reasons
    assert reading.velocity_m_s == (pytest.approx(SPEED_M_S, rel=0.02) if has_velocity else None)
    assert (reading.discharge_source == "measured") == has_discharge


def test_nothing_is_taken_from_the_camera_s_exclusions(measure, folder):
    camera = "exclusions = [[[0, 0], [330, 0], [330, 270], [0, 270]]]"
    assert measure(camera=camera).flow_reasons == ("section_unmeasured",)
    assert "outside the camera's" in next(open_meter(folder, camera=camera).advise("river", 2))
    assert not list(open_meter(folder).advise("river", 2))


def test_a_frozen_picture_in_an_archive_doubts_its_flow_and_then_has_none(measure):
    once, twice = (mark_frozen(measure(), repeats) for repeats in (1, 2))
    assert (once.discharge_source, once.flow_reasons) == ("measured", ("level_doubtful",))
    assert (twice.velocity_m_s, twice.discharge_m3_s) == (None, None)


def test_a_plumb_wall_or_a_switch_leaves_the_level_alone_unless_flow_was_asked_for(folder):
    wall = [[-4, 3, 1], [-4, 3, -1]]
    assert list(open_meter(folder, bed=wall).unfit) == ["river"]
    assert not open_meter(folder, "[gauges.flow]\nenabled = false").gauges
    with pytest.raises(ConfigError, match=r"gauges\[river\].surface: .* give flow.section"):
        open_meter(folder, "[gauges.flow]\nalpha = 0.9", bed=wall)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.sampled_from([0.04, 0.04, 0.1, 0, -1, 60, math.nan]), max_size=10))
def test_frames_count_only_until_their_clock_breaks(steps_s):
    times_s = np.cumsum([5, *steps_s])
    frames = BurstFrames(Burst(NOON, "a", None, frame_times_s=times_s), (8, 8), pytest.fail)
    for index in range(len(times_s) + 1):
        frames.add(index, np.zeros((8, 8), np.uint8))
    steady = next((at for at, step in enumerate(steps_s) if not 0 < step < 1), len(steps_s))
    assert list(frames.clip.take()[1]) == list(times_s[: steady + 1])


@pytest.mark.slow
def test_larger_shifted_frames_give_the_same_flow_without_a_damaged_one(folder):
    config = load_config(write_river_site(folder))
    meter = Meter(config, "bridge")
    flow, shift = FlowMeter(config, meter), np.array([[1.5, 0, 14], [0, 1.5, 0]])
    pictures = [
        cv2.warpAffine(one, shift, (720, 405), borderMode=cv2.BORDER_REFLECT)
        for one in river_frames(TIMES_S)
    ]
    pictures[3][200:] = 128  # as a decoder fills a frame that was cut short

    def measure(times_s):
        frames = flow.collect(
            burst := Burst(NOON, "a", lambda: iter(pictures), False, False, times_s)
        )
        frames.close(seen := meter.measure(burst, frames.add))
        kept = len(frames.clip or ())
        return kept, flow.measure(frames, [replace(seen[0].reading, level_m=LEVEL_M)], {})[0]

    kept, reading = measure(TIMES_S)
    assert (kept, reading.frames) == (7, 7)
    assert reading.discharge_m3_s == pytest.approx(DISCHARGE_M3_S, rel=0.02)
    assert measure(())[1].flow_reasons == ("no_frame_times",)


@pytest.mark.slow
def test_measure_and_check_report_the_flow(tmp_path):
    config = str(write_river_site(tmp_path))
    video = write_river_video(tmp_path / "20260101_120000.mp4")
    command = [
        "measure",
        str(video),
        "--csv",
        "--config",
        config,
        "--resume",
        str(tmp_path / "done"),
    ]
    first, resumed = (CliRunner().invoke(app, command).stdout for _ in range(2))
    (row,) = csv.DictReader(io.StringIO(first))
    assert float(row["discharge_m3_s"]) == pytest.approx(DISCHARGE_M3_S, rel=0.05)
    assert (row["discharge_source"], row["flow_reasons"], resumed) == ("measured", "", first)

    file = tmp_path / "station.toml"
    file.write_text(file.read_text().replace('"inbox"', f'"{video.name}"'))
    result = CliRunner().invoke(app, ["check", "--config", config])
    assert "measures velocity and discharge" in result.stdout
    assert "burst_fps: 4 frames a second are too few" in result.stderr
