"""What counts as the water seen, and when its coverage is warned of."""

import numpy as np
import pytest

from floodeye.level.water import WaterMap
from floodeye.stereo import coverage
from floodeye.stereo.coverage import CoverageRecord, classify_cells, water_coverage
from floodeye.stereo.geometry import WaterSurface
from tests.seas import SMALL_GRID, small_sea, true_pair


@pytest.mark.parametrize(
    ("log_odds", "samples", "has_ground"), [(-5, 2, True), (5, 2, False), (-5, 1, False)]
)
def test_ground_must_look_like_ground_and_stand_still(monkeypatch, log_odds, samples, has_ground):
    """The pictures' lower halves stand still, and the upper are dark water: only noise."""
    verdict = WaterMap(np.full((8, 8), log_odds, np.float32), np.zeros((8, 8)), (0, 0, 320, 240))
    monkeypatch.setattr(coverage, "find_water", lambda *_: verdict)
    rng, pair = np.random.default_rng(0), true_pair(small_sea())
    frames = rng.integers(10, 13, (samples, 2, 240, 320), np.uint8)
    frames[:, :, 120:] = rng.integers(0, 255, (120, 320))
    water, ground = classify_cells(pair, SMALL_GRID, 0.0, frames)
    assert (water ^ ground).all()
    assert ground[SMALL_GRID.y_m < 8.5].mean() == has_ground  # the middle row shows y = 8.66
    assert water[SMALL_GRID.y_m > 9.3].all()


def test_matched_ground_is_not_water_and_unmatched_water_counts():
    heights, visible, ground = np.full((50, 41), np.nan), *np.zeros((2, 50, 41), bool)
    heights[:15], visible[:30], ground[:10] = 0, True, True
    surface = WaterSurface(SMALL_GRID, heights, heights, visible)
    assert (surface.coverage, water_coverage(surface, ground)) == (0.5, 0.25)


@pytest.mark.parametrize(
    ("shares", "has_height", "words"),
    [
        ([0.18, 0.38], False, "too low for wave statistics: 28.0% of the water seen"),
        ([0.4, 0.5], True, "do not rely on this wave height"),
        ([0.9, 0.9, 0.2, 0.9], False, "in 1 of 4 epochs"),
        ([0.7, 0.7], True, "may be a quarter out"),
        ([0.7, 0.7], False, None),
        ([0.8, 0.9], True, None),
    ],
)
def test_sparse_records_and_epochs_are_warned_of(shares, has_height, words):
    record = CoverageRecord()
    for share in shares:
        record.add(share)
    warnings = record.warnings(has_height)
    assert [words in text and "--reach" in text for text in warnings] == [True] * bool(words)
