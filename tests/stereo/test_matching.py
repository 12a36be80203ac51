"""From rendered frames to heights and wave statistics, with glint, noise and unequal exposure."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest

from floodeye.calibration.lens import Lens
from floodeye.calibration.pose import Pose, Viewpoint
from floodeye.errors import UsageError
from floodeye.images import to_grey
from floodeye.stereo.correlation import Matches, MatchSettings
from floodeye.stereo.geometry import CameraPair, WaterGrid, WaterSurface
from floodeye.stereo.gridding import cell_centres, merge_surfaces
from floodeye.stereo.lattice import Exclusion
from floodeye.stereo.matching import FINE, Matcher, MatchGeometry
from floodeye.stereo.statistics import WaveRecord
from tests.seas import SMALL_GRID, small_sea, true_heights, true_pair

SEA = small_sea()
PAIR = true_pair(SEA)
frames = cache(SEA.frames)


def matcher(**options):
    return Matcher(PAIR, SMALL_GRID, 0.0, **options)


def assert_true(surface, time_s=0.0, level_m=0.0):
    errors_m = surface.elevation_m - true_heights(SEA, SMALL_GRID, time_s, level_m)
    assert surface.coverage > 0.7
    assert np.sqrt(np.nanmean(errors_m**2)) < 0.05  # under half a pixel of disparity
    assert abs(np.nanmean(errors_m)) < 0.015


def test_waves_are_tracked_from_one_seeding():
    tracker = matcher()
    for time_s in (0.0, 0.125, 0.25):
        assert_true(tracker.match(*frames(time_s)), time_s)
    assert tracker.seedings == 1


def test_either_camera_may_be_on_the_left():
    assert_true(
        Matcher(CameraPair(PAIR.second, PAIR.first), SMALL_GRID, 0.0).match(*frames(0.0)[::-1])
    )


@pytest.mark.parametrize("guess_m", [-3.0, 1.5])
def test_water_metres_from_the_guess_is_found(guess_m):
    assert_true(Matcher(PAIR, SMALL_GRID, guess_m).match(*frames(0.0)))


def test_a_jump_in_level_is_seeded_afresh():
    tracker = matcher()
    tracker.match(*frames(0.0))
    assert_true(tracker.match(*frames(0.0, 1.2)), level_m=1.2)


def test_returning_to_a_frame_gives_its_heights_again():
    tracker = matcher()
    levels_m = [np.nanmean(tracker.match(*frames(n % 2 / 8)).elevation_m) for n in range(21)]
    assert levels_m[20] == pytest.approx(levels_m[2], abs=0.002)


@pytest.mark.parametrize("kind", ["black", "white", "noise", "other waves"])
def test_frames_with_nothing_in_common_give_no_heights_and_do_no_harm(kind):
    noise = np.random.default_rng(0).integers(0, 255, (2, 240, 320), np.uint8)
    bad = {"black": noise * 0, "white": noise | 255, "noise": noise}
    tracker = matcher()
    tracker.match(*frames(0.0))
    assert tracker.match(*bad.get(kind, (frames(0.0)[0], frames(7.0)[1]))).points == 0
    assert_true(tracker.match(*frames(0.0)))


def test_a_flat_peak_is_rejected():
    assert matcher(settings=MatchSettings(min_contrast=2.0)).match(*frames(0.0)).points == 0


def test_a_national_grid_loses_no_precision():
    shift = np.array([512_345.0, 5_712_345.0, 1800.0])
    views = (
        Viewpoint(view.lens, Pose(view.pose.rotation, view.pose.position + shift))
        for view in (PAIR.first, PAIR.second)
    )
    grid = replace(SMALL_GRID, origin_m=tuple(SMALL_GRID.origin_m + shift[:2]))
    far, near = Matcher(CameraPair(*views), grid, 1800.0), matcher()
    gaps_m = far.match(*frames(0.0)).elevation_m - near.match(*frames(0.0)).elevation_m
    assert np.nanmax(np.abs(gaps_m - 1800)) < 1e-3


@pytest.mark.parametrize("on_ground", [True, False])
def test_an_exclusion_stays_empty(on_ground):
    square = np.array([(-1, 8, 0), (1, 8, 0), (1, 10, 0), (-1, 10, 0)], float)
    corners = square[:, :2] if on_ground else PAIR.first.project(square)
    exclusion = Exclusion(tuple(map(tuple, corners)), on_ground)
    surface = matcher(exclusions=[exclusion]).match(*frames(0.0))
    assert np.isnan(surface.elevation_m[14:27, 13:28]).all()
    assert not surface.visible[14:27, 13:28].any()
    assert surface.points > 500


def test_no_height_is_invented_behind_a_crest():
    geometry = MatchGeometry(PAIR, SMALL_GRID, 0.0, ())
    shape = FINE.shape(geometry.lattice.size)
    crest = (geometry.lattice.flat_points(shape)[:, 1] < 10).reshape(shape)
    parallax = crest * geometry.lattice.flat_disparity_px(shape) * np.float32(0.8 / 4.2)
    surface = geometry.surface(Matches(parallax, np.ones_like(parallax), np.ones(shape, bool)))
    y_m = cell_centres(SMALL_GRID, 0)[:, 1].reshape(SMALL_GRID.shape)[:, 20]
    heights_m = surface.elevation_m[:, 20]
    assert heights_m[(y_m > 7.2) & (y_m < 7.8)] == pytest.approx(0.8, abs=0.01)
    assert np.isnan(heights_m[(y_m > 8.5) & (y_m < 9.9)]).all()
    assert heights_m[y_m > 10.8] == pytest.approx(0, abs=0.01)


def test_a_frame_of_another_size_and_a_grid_out_of_view_are_refused():
    with pytest.raises(UsageError, match="calibrated at 320 x 240"):
        matcher().match(frames(0.0)[0][:100], frames(0.0)[1])
    with pytest.raises(UsageError, match="no view of the grid"):
        Matcher(PAIR, replace(SMALL_GRID, origin_m=(0, -50)), 0.0)


def test_merging_joins_pairs_and_empties_cells_where_they_disagree():
    def surface(heights_m, correlation):
        heights_m = np.array([heights_m])
        return WaterSurface(
            WaterGrid((0, 0), 1, (1, 4)), heights_m, heights_m * 0 + correlation, heights_m > 0
        )

    merged = merge_surfaces(
        [surface([1, 1, 1, np.nan], 0.9), surface([np.nan, 1.1, 2, np.nan], 0.5)]
    )
    np.testing.assert_allclose(merged.elevation_m, [[1, 1.01, np.nan, np.nan]])
    assert merged.coverage == pytest.approx(2 / 3)


def rms(errors_m):
    return np.sqrt(np.nanmean(errors_m**2))


@pytest.mark.parametrize("baseline_m", [1.0, -1.0])
def test_heights_follow_the_waves_whichever_camera_is_on_the_left(baseline_m):
    sea = small_sea(size=(640, 480), baseline_m=baseline_m)  # 1 px of disparity is 7 cm
    matcher = Matcher(true_pair(sea), SMALL_GRID, 0.0)
    for time_s in (0, 0.125):
        surface = matcher.match(*sea.frames(time_s))
        assert surface.coverage > 0.6
        assert rms(surface.elevation_m - true_heights(sea, SMALL_GRID, time_s)) < 0.04


def test_a_rising_level_is_followed():
    sea = small_sea()
    matcher = Matcher(true_pair(sea), SMALL_GRID, 0.0)
    for time_s, level_m in enumerate((0.0, 0.2, 0.4, 0.6)):
        surface = matcher.match(*sea.frames(time_s, level_m))
        above_waves_m = surface.elevation_m - true_heights(sea, SMALL_GRID, time_s)
        assert np.nanmean(above_waves_m) == pytest.approx(level_m, abs=0.03)


def test_a_record_gives_the_height_and_period_of_the_waves():
    sea, times_s = small_sea(), np.arange(32) / 2
    matcher, record = Matcher(true_pair(sea), SMALL_GRID, 0.0), WaveRecord(SMALL_GRID)
    clean = [sea.clean_frames(time_s) for time_s in times_s]
    for epoch in range(64):
        record.add(epoch / 2, matcher.match(*sea.with_noise(clean[epoch % 32], epoch / 2)))
    true_m = 4 * np.std([true_heights(sea, SMALL_GRID, time_s) for time_s in times_s])
    summary = record.summary()
    assert summary.significant_height_m == pytest.approx(true_m, rel=0.05)
    assert summary.peak_period_s == pytest.approx(sea.state.peak_period_s, rel=0.15)
    assert summary.mean_level_m == pytest.approx(0, abs=0.02)


def seed_at(row, column):
    point = cell_centres(SMALL_GRID, 0).reshape(*SMALL_GRID.shape, 3)[row, column]
    point[2] = true_heights(SEA, SMALL_GRID, 0.0)[row, column]
    return tuple(tuple(view.project(point[None])[0].round()) for view in (PAIR.first, PAIR.second))


def test_a_seed_point_finds_water_that_the_search_does_not_reach():
    settings = MatchSettings(search_m=0.01)
    assert Matcher(PAIR, SMALL_GRID, -2.0, settings).match(*frames(0.0)).points == 0
    seeded = Matcher(PAIR, SMALL_GRID, -2.0, settings, seeds=[seed_at(20, 20)])
    assert_true(seeded.match(*frames(0.0)))


@pytest.mark.parametrize(
    ("shift_px", "message"), [((0, 30), "do not meet"), ((900, 0), "outside the picture")]
)
def test_a_seed_point_that_is_not_one_spot_is_refused(shift_px, message):
    first, second = seed_at(20, 20)
    with pytest.raises(UsageError, match=message):
        matcher(seeds=[(first, tuple(np.add(second, shift_px)))])


def test_a_set_threshold_holds_for_every_height():
    surface = matcher(settings=MatchSettings(min_correlation=0.7)).match(*frames(0.0))
    assert np.nanmin(surface.correlation) >= 0.699
    assert 0 < surface.seen_coverage < matcher().match(*frames(0.0)).seen_coverage <= 1


def test_a_set_window_smooths_the_waves_and_a_senseless_one_is_refused():
    narrow, wide = (
        matcher(settings=MatchSettings(window_px=px)).match(*frames(0.0)) for px in (20, 44)
    )
    both = np.isfinite(narrow.elevation_m + wide.elevation_m)
    assert both.sum() > 300
    assert 0 < rms(wide.elevation_m - narrow.elevation_m) < 0.05
    with pytest.raises(UsageError, match="give 8 to 128"):
        MatchSettings(window_px=2)


def murky(frame, seed):
    """Return a frame as a soft lens shows dark water: its fine detail is under the noise."""
    grey = cv2.GaussianBlur(to_grey(frame).astype(np.float32), (0, 0), 1.5)
    noise = np.random.default_rng(seed).normal(0, 1, grey.shape)
    return (10 + 0.08 * grey + noise).round().astype(np.uint8)


@cache
def large_sea():
    sea = small_sea(size=(640, 480))  # 1 px of disparity is 7 cm
    return sea, {time_s: sea.frames(time_s) for time_s in (0, 3.3)}


def test_dark_soft_water_is_matched_in_every_epoch_however_far_apart():
    sea, epochs = large_sea()
    tracker = Matcher(true_pair(sea), SMALL_GRID, 0.0)
    for n, time_s in enumerate((0, 3.3, 0, 3.3)):
        surface = tracker.match(*(murky(f, 2 * n + i) for i, f in enumerate(epochs[time_s])))
        assert surface.coverage > 0.6
        assert rms(surface.elevation_m - true_heights(sea, SMALL_GRID, time_s)) < 0.06


@pytest.mark.parametrize("kind", ["sky", "other waves"])
def test_dark_soft_frames_with_nothing_in_common_give_no_heights(kind):
    sea, epochs = large_sea()
    sky = np.linspace(90, 240, 480 * 640).reshape(480, 640).astype(np.uint8)
    bad = (sky, sky) if kind == "sky" else (epochs[0][0], epochs[3.3][1])
    tracker = Matcher(true_pair(sea), SMALL_GRID, 0.0)
    assert tracker.match(murky(epochs[0][0], 0), murky(epochs[0][1], 1)).points
    assert tracker.match(murky(bad[0], 2), murky(bad[1], 3)).points == 0


def test_water_that_was_hidden_is_found_again_at_once():
    sea, epochs = large_sea()
    first, second = epochs[0]
    hidden = first.copy()
    hidden[:, 300:] = 0
    fresh, tracker = (Matcher(true_pair(sea), SMALL_GRID, 0.0) for _ in range(2))
    whole = fresh.match(first, second).coverage
    assert tracker.match(hidden, second).coverage < 0.6 * whole
    assert tracker.match(first, second).coverage > 0.95 * whole


@pytest.mark.parametrize("on_side", [False, True])
def test_pairing_the_rows_of_a_large_lattice_moves_no_height(monkeypatch, on_side):
    sea, epochs = large_sea()
    pair, pictures = true_pair(sea), epochs[0]
    whole = Matcher(pair, SMALL_GRID, 0.0).match(*pictures)
    monkeypatch.setattr("floodeye.stereo.lattice._MAX_UNPAIRED_PX", 0)
    if on_side:
        pair = turned_on_side(pair)
        pictures = [cv2.rotate(picture, cv2.ROTATE_90_CLOCKWISE) for picture in pictures]
    paired = Matcher(pair, SMALL_GRID, 0.0).match(*pictures)
    assert paired.coverage > 0.75
    assert abs(np.nanmean(paired.elevation_m - whole.elevation_m)) < 0.005
    assert 0 < rms(paired.elevation_m - whole.elevation_m) < 0.015


def turned_on_side(pair):
    turn = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
    views = (
        Viewpoint(
            Lens.centred(view.lens.size[::-1], view.lens.focal_px),
            Pose(turn @ view.pose.rotation, view.pose.position),
        )
        for view in (pair.first, pair.second)
    )
    return CameraPair(*views)
