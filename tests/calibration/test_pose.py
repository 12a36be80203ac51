from dataclasses import replace

import numpy as np
import pytest

from floodeye.calibration.lens import Lens
from floodeye.calibration.pose import ControlPoints, fit_pose
from floodeye.errors import UsageError
from floodeye.sim.scene import Scene
from tests.surveys import control_points, to_national_grid, true_view

SCENE = Scene("natural")
VIEW = true_view(SCENE)
LENSES = pytest.mark.parametrize("lens", [VIEW.lens, None], ids=["lens", "no lens"])


def observe(world, view=VIEW):
    world = to_national_grid(world)
    return ControlPoints(tuple(map(str, range(len(world)))), view.project(world), world)


LEVEL = observe([(x, y, 0) for x in (0, 3, 6) for y in (0, 5)])
WALL = observe([(x, 0, z) for x in (0, 3, 6) for z in (0, 3)])
LAYOUTS = {"bank": control_points(SCENE), "level": LEVEL, "wall": WALL}


@LENSES
@pytest.mark.parametrize("layout", LAYOUTS)
def test_exact_points_on_a_national_grid_give_the_camera_to_a_millimetre(layout, lens):
    found = fit_pose(LAYOUTS[layout], SCENE.size, lens)
    assert found.blunder is None
    assert found.fit.view.pose.position == pytest.approx(VIEW.pose.position, abs=1e-3, rel=0)
    assert found.fit.view.lens.focal_px == pytest.approx(VIEW.lens.focal_px, abs=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_honest_noise_is_no_blunder(seed):
    found = fit_pose(control_points(SCENE, 1.0, seed), SCENE.size, VIEW.lens)
    assert found.blunder is None
    assert found.fit.sigma_px == pytest.approx(1, abs=0.45)


@pytest.mark.slow
@LENSES
@pytest.mark.parametrize("slip_m", [(0, 0, 0.3), (9, 0, 0), (0, -100_000, 0)])
def test_a_mistyped_point_is_named_and_left_out(slip_m, lens):
    points = control_points(SCENE, 0.3)
    points.world[4] += slip_m
    found = fit_pose(points, SCENE.size, lens)
    assert found.blunder == 4
    assert found.fit.view.pose.position == pytest.approx(VIEW.pose.position, abs=0.15, rel=0)


@LENSES
@pytest.mark.parametrize("layout", ["bank", "level"])
def test_swapped_easting_and_northing_are_caught(layout, lens):
    with pytest.raises(UsageError, match="swapped"):
        fit_pose(LAYOUTS[layout].mirrored(), SCENE.size, lens)


def test_an_unknown_wide_lens_gets_its_distortion():
    bent = replace(VIEW, lens=Lens.centred(SCENE.size, VIEW.lens.focal_px, -0.35))
    points = observe([(x, y, z) for x in (-1, 3, 7) for y in (0, 4) for z in (-1, 5)], bent)
    assert fit_pose(points, SCENE.size).fit.view.lens.distortion == pytest.approx([-0.35], abs=0.01)


SQUARE_ON = np.array([(x, y, 0.0) for x in (-2, 0, 2) for y in (-1, 1)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("points", "message"),
    [
        (control_points(SCENE, count=3), "give 5 to"),
        (observe([(x, 0, 1) for x in range(6)]), "one line"),
        (replace(WALL, pixels=WALL.pixels * 3), "outside"),
        (replace(WALL, world=WALL.world / [1e5, 1e5, 1]), "degrees"),
        (control_points(SCENE, 20.0), "no single point"),
        (ControlPoints(WALL.names, SQUARE_ON[:, :2] * [90, -90] + 240, SQUARE_ON), "focal length"),
    ],
)
def test_points_that_cannot_give_a_pose_are_refused(points, message):
    with pytest.raises(UsageError, match=message):
        fit_pose(points, SCENE.size)
