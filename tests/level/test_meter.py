"""Any region, reference and stated level gives a sound reading. NumPy's warnings are errors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.level.overlay import draw_overlay
from floodeye.level.quality import Estimate
from floodeye.sim.scene import Scene
from tests.level.meters import meter_for, observe
from tests.walls import wall_over_water

ROWS = np.indices((160, 200))[0]
MARKS = [[100, 10, 1.5], [100, 150, 0.1]]
pictures = st.one_of(
    st.integers(0, 160).map(lambda row: wall_over_water(row > ROWS)),
    st.sampled_from([0, 128, 255]).map(lambda shade: np.full(ROWS.shape, shade, np.uint8)),
)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    corner=st.tuples(st.integers(0, 100), st.integers(0, 70)),
    size=st.tuples(st.integers(10, 80), st.integers(25, 85)),
    slant=st.integers(0, 19),
    stated_m=st.none() | st.floats(-1, 3),
    reference=pictures,
    frames=st.lists(pictures, min_size=1, max_size=2),
    method=st.sampled_from(["default", "published"]),
)
@pytest.mark.slow
def test_a_reading_is_sound(
    tmp_path_factory, corner, size, slant, stated_m, reference, frames, method
):
    (left, top), (right, foot) = corner, np.add(corner, size)
    region = [[left, top], [right, top], [right + slant, foot], [left + slant, foot]]
    keys = f'method = "{method}"'
    if stated_m is not None:
        keys += f"\nreference_level_m = {stated_m}"
    meter = meter_for(tmp_path_factory.mktemp("site"), reference, region, MARKS, gauge=keys)
    seen = observe(meter, frames)
    reading, gauge = seen.reading, seen.gauge
    assert seen.overlay() is not None
    if reading.quality == "blind":
        assert reading.reasons
    else:
        assert gauge.low_m - 1e-3 <= reading.level_m <= gauge.high_m + 1e-3
        assert 0 < reading.sigma_m < 3


@pytest.mark.parametrize("stated_m", np.linspace(0.29, 0.31, 5).tolist())
def test_no_stated_level_blinds_a_gauge(tmp_path, stated_m):
    region, keys = [[60, 10], [140, 10], [140, 150], [60, 150]], f"reference_level_m = {stated_m}"
    bend = np.maximum(np.abs(np.arange(200) - 100) - 50, 0) / 3
    meter = meter_for(tmp_path, wall_over_water(130 + bend > ROWS), region, MARKS, gauge=keys)
    reading = observe(meter, [wall_over_water(80 + bend > ROWS)]).reading
    assert reading.level_m == pytest.approx(0.8, abs=0.02)


@pytest.mark.slow
def test_the_published_method_reads_a_level_and_keeps_the_usual_checks(tmp_path):
    scene = Scene("natural")
    meter = meter_for(
        tmp_path, scene.frame(0.2), scene.region, scene.marks, gauge='method = "published"'
    )
    default = meter_for(tmp_path, scene.frame(0.2), scene.region, scene.marks)
    frames = list(scene.frames(1.5, 6))
    levels_m = [observe(one, frames).reading.level_m for one in (meter, default)]
    assert levels_m[0] != levels_m[1]
    assert levels_m[0] == pytest.approx(levels_m[1], abs=0.3)
    assert observe(meter, [frames[0] // 60]).reading.reasons == ("dark",)
    assert observe(meter, scene.frames(4.6, 3)).reading.range == "above"


@pytest.mark.parametrize("shade", [0, 255])
def test_the_outline_shows_on_black_and_on_white(tmp_path, shade):
    region, blank = (
        [[60, 60], [140, 60], [140, 150], [60, 150]],
        np.full((160, 200, 3), shade, "u1"),
    )
    gauge = meter_for(tmp_path, blank, region, MARKS).gauges["wall"]
    overlay = draw_overlay(blank, np.eye(2, 3), gauge.level_rows, Estimate.blind("fog"), "")
    scale = overlay.shape[1] / 200
    left_side = overlay[round(130 * scale), round(55 * scale) : round(65 * scale)]
    assert np.abs(left_side.astype(int) - shade).mean(axis=1).max() > 100
