"""The files of a run, read back by the tools that users read them with."""

import json
import shutil
from datetime import UTC, datetime

import av
import cv2
import netCDF4
import numpy as np
import pytest
import xarray

from floodeye.calibration.lens import Lens
from floodeye.calibration.pose import Pose, Viewpoint
from floodeye.errors import FloodeyeError
from floodeye.formats.point_clouds import read_ply
from floodeye.stereo import plots
from floodeye.stereo.footage import FootageClock
from floodeye.stereo.geometry import WaterGrid, WaterSurface
from floodeye.stereo.outputs import OutputOptions, ResultFolder
from floodeye.stereo.plots import CameraFrame
from floodeye.stereo.surface_file import MeasuredEpoch, SurfaceLayout, WassVariables

EAST, NORTH = 512_000.0, 5_400_000.0
GRID = WaterGrid((EAST, NORTH), 0.1, (30, 40))
START = FootageClock(datetime(2025, 7, 4, 10, tzinfo=UTC))
LAYOUT = SurfaceLayout(GRID, START, 1.5, 0.75)
MARK = np.array([[EAST + 3.0, NORTH + 2.4, 1.0]])
VIEW = Viewpoint(
    Lens.centred((321, 241), 200.0, k1=-0.2),
    Pose(np.diag([1.0, -1.0, -1.0]), np.array([EAST + 2, NORTH + 1.5, 5.0])),
)


def epoch(number):
    """Level water with a small hole and a wide empty strip, and a red mark at `MARK`."""
    elevation = np.full(GRID.shape, 1.0 + number / 100)
    elevation[10:12, 10:12] = elevation[:, :6] = np.nan
    frame = np.full((241, 321, 3), 90, np.uint8)
    cv2.circle(frame, np.rint(VIEW.project(MARK)[0]).astype(int), 4, (0, 0, 255), -1)
    surface = WaterSurface(GRID, elevation, elevation * 0 + 0.87, np.ones(GRID.shape, bool))
    return MeasuredEpoch(number, number / 8, 0.002, 0.05, surface, [CameraFrame(VIEW, frame)], 0.8)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    (folder / "spectrum.csv").write_text("of an earlier run")
    wanted = OutputOptions([(EAST + 2, NORTH + 2), (EAST + 1, NORTH + 1)], fill=True, ply_every=2)
    with ResultFolder(folder, LAYOUT, wanted) as results:
        for number in range(3):
            results.add(epoch(number))
        results.finish(True, [])
    return folder


def test_netcdf_is_whole_after_every_epoch_and_keeps_empty_cells(tmp_path):
    with ResultFolder(tmp_path, LAYOUT, OutputOptions()) as results:
        for number in range(2):
            results.add(epoch(number))
            shutil.copy(tmp_path / "surfaces.nc", tmp_path / "as-killed.nc")
            data = xarray.load_dataset(tmp_path / "as-killed.nc")
            assert data.sizes["time"] == number + 1
    assert data.time[1] == np.datetime64("2025-07-04T10:00:00.125")
    assert data.x[1] == EAST + 0.1
    np.testing.assert_allclose(data.elevation[1], epoch(1).surface.elevation_m)
    np.testing.assert_allclose(data.correlation[1], epoch(1).surface.correlation, 1e-6)


def test_the_finished_file_holds_all_that_the_classic_one_did(tmp_path):
    with ResultFolder(tmp_path, LAYOUT, OutputOptions()) as results:
        results.add(epoch(0))
        shutil.copy(tmp_path / "surfaces.nc", tmp_path / "as-killed.nc")
    assert (tmp_path / "as-killed.nc").read_bytes().startswith(b"CDF")
    classic, final = (xarray.load_dataset(tmp_path / n) for n in ("as-killed.nc", "wass.nc"))
    xarray.testing.assert_identical(
        final[list(classic)].assign_attrs(history=classic.history), classic
    )
    assert final.water_coverage[0] == pytest.approx(0.8)
    assert "Z" in final
    assert not list(tmp_path.glob("*.part"))


def test_a_full_disk_leaves_the_classic_file(tmp_path, monkeypatch):
    def fail(*_):
        raise RuntimeError("NetCDF: HDF error")

    with ResultFolder(tmp_path, LAYOUT, OutputOptions()) as results:
        results.add(epoch(0))
        monkeypatch.setattr(WassVariables, "add", fail)
        with pytest.raises(FloodeyeError, match=r"cannot write .*surfaces\.nc"):
            results.add(epoch(1))
    data = xarray.load_dataset(tmp_path / "surfaces.nc")
    assert (data.sizes["time"], "Z" in data) == (2, False)
    assert not list(tmp_path.glob("*.part"))


def test_the_surfaces_stay_open_to_a_reader_of_classic_netcdf(folder):
    assert "elevation" in xarray.load_dataset(folder / "surfaces.nc", engine="scipy")


def test_wass_finds_its_variables_and_a_grid_point_on_its_pixel(folder):
    """The steps are those of wassncplot, in its single precision."""
    with netCDF4.Dataset(folder / "wass.nc") as file:
        meta = file["meta"]
        assert (file["scale"][0], file["Z"].dimensions) == (1.5, ("count", "X", "Y"))
        x, y, z = (
            np.array(one[:]) / 1000 for one in (file["X_grid"], file["Y_grid"], file["Z"][0])
        )
        point = np.float32([x[24, 30], y[24, 30], z[24, 30] - meta.zmean, 1])
        np.testing.assert_allclose(point[:3] + meta.origin_m, MARK[0], rtol=0, atol=1e-4)
        assert np.isnan(z[:, :6]).all()
        assert meta.zmin < z[24, 30] < meta.zmax < 0.5
        u, v, depth, _ = np.float32(meta["P0plane"][:]) @ point
        picture, mask = (cv2.imdecode(file[name][2], 0) for name in ("cam0images", "cam0masks"))
        assert picture.shape == (meta.image_height, meta.image_width)
    pixel = (np.array([u, v]) / depth + 1) / 2 * picture.shape[::-1]
    mark = np.argwhere(np.abs(picture - 76.0) < 5).mean(axis=0)[::-1]
    assert pixel == pytest.approx((210, 75), abs=0.01)  # 1.5 px from where the lens puts it
    assert mark == pytest.approx(pixel, abs=0.6)
    assert depth > 1
    assert mask.all()


def test_only_small_holes_are_filled_and_they_are_flagged(folder):
    first = xarray.load_dataset(folder / "surfaces.nc").isel(time=0)
    interpolated = first.status.flag_meanings.split().index("interpolated")
    assert first.elevation.to_numpy()[first.status == interpolated] == pytest.approx([1.0] * 4)
    assert first.elevation[:, :6].isnull().all()


def test_the_world_file_puts_a_mark_where_it_lies(folder):
    picture = cv2.imread(folder / "orthophoto.png", cv2.IMREAD_UNCHANGED)
    dx, _, _, dy, x, y = np.loadtxt(folder / "orthophoto.pgw")
    row, column = np.argwhere(picture[..., 2] > 200).mean(axis=0)
    assert (x + dx * column, y + dy * row) == pytest.approx(MARK[0, :2], abs=0.01)
    assert not picture[:, :20, 3].any()


def test_clouds_keep_national_grid_coordinates(folder):
    assert len(list(folder.glob("*.ply"))) == 3
    points = read_ply(folder / "surface-000002.ply")
    assert points.min(axis=0) == pytest.approx((EAST + 0.6, NORTH, 1.02), abs=1e-4)


def test_series_hold_measurements_only(folder):
    rows = (folder / "series.csv").read_text().splitlines()
    assert rows[2] == "1,2025-07-04T10:00:00.125Z,0.1250,1.0100,"


def test_a_short_record_has_a_level_and_no_spectrum(folder):
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["mean_level_m"], summary["significant_height_m"]) == (1.01, None)
    assert not (folder / "spectrum.csv").exists()


def test_the_animation_runs_in_real_time_up_to_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "MAX_VIDEO_FRAMES", 3)
    with ResultFolder(tmp_path, LAYOUT, OutputOptions()) as results:
        for number in range(5):
            results.add(epoch(number))
    with av.open(tmp_path / "surface.mp4") as video:
        assert [frame.time for frame in video.decode()] == pytest.approx([0, 0.125, 0.25])
