import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.calibration.height_map import build_level_rows, compile_height_map
from floodeye.errors import ConfigError

SQUARE = np.array([[20, 20], [120, 20], [120, 120], [20, 120]], float)


def make_rows(surface, region=SQUARE):
    return build_level_rows(compile_height_map(surface, region, (200, 150)))


@pytest.mark.slow
@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.floats(0, 2 * np.pi), st.floats(0, 0.05), st.sampled_from([0, 5000]))
def test_every_rung_is_one_level_on_a_curved_bank_in_any_direction(angle, curve_m, datum_m):
    def bank(pixels):
        up, along = (pixels @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).T
        return datum_m + 0.01 * up + curve_m * np.sin(along / 20) + curve_m * np.sin(up / 15)

    rows = make_rows(bank)
    levels_m = np.broadcast_to(rows.levels_m[:, None], rows.seen.shape)
    assert bank(rows.pixels[rows.seen]) == pytest.approx(levels_m[rows.seen], abs=0.001)
    assert (np.diff(rows.levels_m) < 0).all()
    assert 90 < len(rows.levels_m) < 150
    assert rows.level_at(rows.row_at(rows.levels_m[40] - 0.004)) == pytest.approx(
        rows.levels_m[40] - 0.004
    )


@pytest.mark.parametrize(
    ("surface", "region", "message"),
    [
        (lambda p: -p[:, 1], SQUARE * 2, "outside the 200 x 150"),
        (lambda p: -p[:, 1], SQUARE / 20, "draw it larger"),
        (lambda p: -p[:, 1], SQUARE * [1, 0.1], "fewer than 16 pixels"),
        (lambda p: abs(p[:, 0] - 70), SQUARE, "one gauge on each bank"),
        (lambda p: p[:, 0] * np.nan, SQUARE, "not seen there"),
        (lambda p: p[:, 0] * 0, SQUARE, "fewer than 16 pixels"),
    ],
)
def test_a_region_that_cannot_be_a_gauge_is_refused(surface, region, message):
    with pytest.raises(ConfigError, match=message):
        make_rows(surface, region)
