"""Orienting a pair from its pictures, and saving it."""

import cv2
import numpy as np
import pytest
from typer.testing import CliRunner

from floodeye.cli.calibrate import calibrate
from floodeye.errors import FloodeyeError, UsageError
from floodeye.stereo.calibration import OrientedPair, orient, prepare_footage, save_pair
from floodeye.stereo.footage import open_footage
from floodeye.stereo.geometry import CameraPair, default_grid
from floodeye.stereo.orientation import relative_pose
from tests.needs import real_data
from tests.seas import write_calibrations
from tests.stereo.recorded import SEA, TRUE, frames, write_folders


@pytest.mark.parametrize("order", [1, -1])
def test_the_pose_and_height_come_from_the_pictures_whichever_is_left(tmp_path, order):
    true = CameraPair(*(TRUE.first, TRUE.second)[::order])
    save_pair(OrientedPair(true, 0), tmp_path)
    pair = orient(tmp_path, 1.0, [frames(n)[::order] for n in (0, 6, 13)], afresh=True).pair
    assert relative_pose(pair).shift == pytest.approx(relative_pose(true).shift, abs=0.02)
    assert pair.middle_m == pytest.approx([0, 0, 5], abs=0.2)
    assert pair.first.pose.rotation == pytest.approx(true.first.pose.rotation, abs=0.03)


def test_a_saved_datum_shows_a_risen_river(tmp_path):
    write_calibrations(SEA, tmp_path / "lenses")
    left, right = write_folders(tmp_path, 0, 4)
    words = f"stereo {left} {right} --calibration {tmp_path}/lenses --baseline 1 --level-m 12"
    result = CliRunner().invoke(calibrate, [*words.split(), "--out", str(tmp_path / "rig")])
    assert result.exit_code == 0, result.output
    risen = orient(tmp_path / "rig", None, [SEA.frames(t, 0.5) for t in (0, 0.6)])
    assert risen.pair.middle_m[2] == pytest.approx(17, abs=0.2)
    assert risen.level_m == pytest.approx(12.5, abs=0.06)


def test_swapped_cameras_one_camera_twice_and_a_wrong_baseline_are_refused(tmp_path):
    write_calibrations(SEA, tmp_path)
    with pytest.raises(FloodeyeError, match=r"swapped|fit one pose"):
        orient(tmp_path, None, [frames(0)[::-1]])
    with pytest.raises(FloodeyeError, match=r"no depth|fit one pose"):
        orient(tmp_path, 1.0, [(frames(0)[0],) * 2], afresh=True)
    with pytest.raises(UsageError, match=r"1\.000 m apart"):
        orient(tmp_path, 2.0, [frames(0)])


def test_the_default_grid_covers_the_view_and_has_a_limit():
    grid = default_grid(TRUE, 0.0)
    assert grid.y_m[0] < 7 < 12 < grid.y_m[-1] < 41
    with pytest.raises(UsageError, match="over the limit"):
        default_grid(TRUE, 0.0, cell_m=0.001)
    with pytest.raises(UsageError, match="no water in common"):
        default_grid(TRUE, 6.0)


@pytest.mark.slow
def test_real_surf_is_one_frame_out_of_step_and_gives_the_reference_pose():
    surf = real_data("surf")
    footage, oriented = prepare_footage(
        open_footage(surf / "cam0", surf / "cam1"), surf, 1.0, samples=2
    )
    relative = relative_pose(oriented.pair)
    assert footage.offset_s == 1
    assert relative.shift == pytest.approx([-0.997, 0.002, -0.071], abs=0.01)
    turn = np.degrees(cv2.Rodrigues(relative.rotation)[0].ravel())
    assert turn == pytest.approx([-0.26, -2.71, -0.48], abs=0.1)
