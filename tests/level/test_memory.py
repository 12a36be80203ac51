"""What a site remembers, and what it must never learn."""

import zipfile
from dataclasses import replace
from datetime import timedelta

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.config.load import load_config
from floodeye.errors import FloodeyeError
from floodeye.level.memory import (
    MAX_PICTURES,
    MemoryFile,
    RememberedPicture,
    encode_jpeg,
    offer_picture,
)
from floodeye.level.meter import learn_from_burst
from floodeye.sim.camera import DAY, NIGHT, Conditions
from floodeye.sim.scene import Scene
from tests import degrade
from tests.level.meters import NOON, meter_for, observe

SCENE = Scene("wall", seed=3)
LIGHTS = DAY, NIGHT, Conditions(sun=1)


@pytest.fixture
def meter(tmp_path):
    return meter_for(tmp_path, SCENE.frame(0.2), SCENE.region, SCENE.marks)


def memory_file(folder):
    return MemoryFile(load_config(folder / "station.toml"), "eye")


def picture(shade, day=0, fullness=0.2):
    jpeg = encode_jpeg(np.full((24, 32, 3), shade, np.uint8))
    return RememberedPicture(jpeg, NOON + timedelta(days=day), np.eye(3), 1, fullness)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.tuples(*[st.integers(0, 255)] * 3), st.floats(0, 1)), max_size=40))
def test_memory_is_bounded_and_never_shrinks(offers):
    kept = []
    for day, (colour, fullness) in enumerate(offers):
        count, kept = len(kept), offer_picture(kept, picture(colour, day, fullness))
        assert max(count, 1) <= len(kept) <= MAX_PICTURES


@pytest.mark.parametrize("flood_m", [2.6, 4.6], ids=["high", "drowned"])
@pytest.mark.slow
def test_a_flood_that_stays_for_a_week_is_not_learned_as_ground(meter, flood_m):
    bursts = [list(SCENE.frames(flood_m, 3, light)) for light in LIGHTS]
    first = [observe(meter, burst).reading for burst in bursts]
    for turn in range(9):
        seen = observe(meter, bursts[turn % 3], time=NOON + timedelta(days=turn))
        learn_from_burst(meter, [seen])
        assert seen.reading.range == first[turn % 3].range
        assert seen.reading.level_m == pytest.approx(min(flood_m, seen.gauge.high_m), abs=0.06)
    assert meter.site.memory
    assert observe(meter, SCENE.frames(0.8, 3)).reading.level_m == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("wrong_m", [0.0, 3.0])
def test_a_wrong_reading_that_is_fed_back_moves_no_level(meter, wrong_m):
    seen = observe(meter, SCENE.frames(1.5, 3, NIGHT))
    wrong = replace(seen.reading, level_m=wrong_m, quality="good", reasons=())
    assert learn_from_burst(meter, [replace(seen, reading=wrong)])
    for level_m in (0.6, 1.5, 2.4):
        reading = observe(meter, SCENE.frames(level_m, 3, NIGHT)).reading
        assert reading.level_m == pytest.approx(level_m, abs=0.05)


def test_a_doubtful_picture_is_not_learned(meter):
    assert not learn_from_burst(meter, [observe(meter, SCENE.frames(1.5, 3), degrade.darken(0.11))])


def test_memory_outlasts_a_failed_write_but_not_its_reference(meter, tmp_path, monkeypatch):
    memory_file(tmp_path).write([picture(50), picture(200)])

    def power_cut(_descriptor):
        raise OSError(5, "Input/output error")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", power_cut)
        with pytest.raises(FloodeyeError):
            memory_file(tmp_path).write([picture(99)])
    assert [one.frame()[0, 0, 0] for one in memory_file(tmp_path).read()] == [50, 200]
    cv2.imwrite(tmp_path / "reference.png", SCENE.frame(0.3))
    assert memory_file(tmp_path).read() == []


def test_a_cut_or_newer_file_is_passed_over(meter, tmp_path, caplog):
    file = memory_file(tmp_path)
    file.write([picture(50)])
    whole = file.path.read_bytes()
    with zipfile.ZipFile(file.path) as archive:
        index = archive.read("index.json").replace(b'"version":1', b'"version":2')
    with zipfile.ZipFile(file.path, "w") as archive:
        archive.writestr("index.json", index)
    assert file.read() == []
    for length in range(0, len(whole) - 1, 37):
        file.path.write_bytes(whole[:length])
        assert file.read() == []
    assert "damaged, or from a newer floodeye" in caplog.text


@pytest.mark.slow
def test_a_further_reference_serves_a_bank_that_has_changed(tmp_path):
    winter = Scene("wall", seed=4)
    cv2.imwrite(tmp_path / "winter.png", winter.frame(0.2))
    further = 'further_references = [{ file = "winter.png", same_aim = true }]'
    alone, helped = (
        observe(
            meter_for(tmp_path, SCENE.frame(0.2), SCENE.region, SCENE.marks, keys),
            winter.frames(1.5, 3),
            degrade.move(12, 9),
        )
        for keys in ("", further)
    )
    assert (
        helped.record.alignment.registration.support
        > 2 * alone.record.alignment.registration.support
    )
    assert helped.reading.quality == "good"
    assert helped.reading.level_m == pytest.approx(1.5, abs=0.04)
