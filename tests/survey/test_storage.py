"""`survey storage` on beds of known volume."""

import json
from math import pi

import numpy as np
import pytest
from rasterio import Affine
from rasterio.crs import CRS

from floodeye.cli.survey import storage
from floodeye.errors import UsageError
from floodeye.formats.volumes import read_volumes
from floodeye.survey import no_progress
from floodeye.survey.bed import load_bed
from floodeye.survey.grid import RasterGrid
from floodeye.survey.outputs import write_geotiff
from tests.survey.deliveries import write_band

X, Y = np.meshgrid(np.arange(-60.0, 61, 2), np.arange(60.0, -61, -2))
R = np.hypot(X, Y)
CONE = 100 + R / 10  # holds 100 pi h^3 / 3


@pytest.fixture
def survey(tmp_path, capsys, monkeypatch):
    def run_storage(heights, name="", picture=False, **options):
        model = heights
        if isinstance(heights, np.ndarray):
            place = Affine(2, 0, 500_000 - 61, 0, -2, 61)
            grid, model = (
                RasterGrid(*heights.shape, place, CRS.from_epsg(32633)),
                tmp_path / "bed.tif",
            )
            with write_geotiff(model, grid, "float32", np.nan, names=[name]) as write:
                write(grid.whole, heights)
        if not picture:
            monkeypatch.setattr("floodeye.survey.storage._draw_basin", lambda *_: None)
        storage(model, tmp_path, as_json=True, **options)
        return json.loads(capsys.readouterr().out), read_volumes(tmp_path / "storage.csv")

    return run_storage


def test_a_cone_holds_its_volume_up_to_the_edge_of_the_data(survey, tmp_path):
    report, table = survey(CONE, picture=True)
    assert (report["stop"], report["top_m"]) == ("edge", pytest.approx(106, abs=0.002))
    for depth_m in (2.02, 4, 5.9):
        assert table.volume_m3(100 + depth_m) == pytest.approx(100 * pi * depth_m**3 / 3, rel=0.005)
        assert table.area_m2(100 + depth_m) == pytest.approx(100 * pi * depth_m**2, rel=0.03)
    assert (tmp_path / "storage.png").read_bytes().startswith(b"\x89PNG")


def test_a_dammed_lake_stops_at_its_notch_and_is_preferred_to_the_lower_valley(survey):
    crater = np.where(R <= 40, CONE, 104 - (R - 40))
    crater[(Y == 0) & (X > 0)] = np.minimum(crater, 103.123)[(Y == 0) & (X > 0)]
    report, _ = survey(crater)
    assert (report["stop"], report["top_m"]) == ("spill", pytest.approx(103.123, abs=0.0015))
    assert report["volume_m3"] == pytest.approx(100 * pi * 3.123**3 / 3, rel=0.01)


def test_only_the_basin_of_the_given_point_counts_until_another_joins(survey):
    bed = np.full(R.shape, 110.0)
    bed[5:15, 5:15], bed[5:15, 15:20], bed[5:15, 20:30], bed[40:50, 40:50] = 102, 105, 103, 90
    assert survey(bed)[0]["bottom_m"] == 90
    report, table = survey(bed, at="499990,42")
    assert (report["bottom_m"], table.volume_m3(104)) == (102, 800)
    assert table.volume_m3(106) == 400 * 4 + 200 * 1 + 400 * 3
    assert [hollow["level_m"] for hollow in report["hollows"]] == [105]


def test_depths_cut_off_by_the_image_warn_that_the_table_is_not_the_lakes(survey, caplog):
    survey(np.where(R < 50, 5 - R / 10, np.nan), water_level_m=4500)
    assert not caplog.text
    survey(9 - R / 10, water_level_m=4500)
    assert "ends 3.00 m below the survey's level" in caplog.text


def test_depths_end_at_the_surveys_level_and_holes_are_filled_or_land(survey):
    depths = np.where(R < 50, 8 * (1 - (R / 50) ** 2), np.nan)
    depths[20:24, 20:24] = np.nan
    with pytest.raises(UsageError, match="--water-level-m"):
        survey(depths, "depth_m")
    with pytest.raises(UsageError, match="negative"):
        survey(-depths, water_level_m=4500)
    report, _ = survey(depths, "depth_m", water_level_m=4500)
    assert (report["stop"], report["top_m"], report["filled_m2"]) == ("water_level", 4500, 64)
    assert report["volume_m3"] == pytest.approx(pi * 50**2 * 8 / 2, rel=0.002)
    land, _ = survey(depths, water_level_m=4500, islands=True)
    assert land["area_m2"] == report["area_m2"] - 64


def test_a_point_cloud_gives_the_same_cone(survey, tmp_path):
    xy = np.random.default_rng(1).uniform(-60, 60, (4000, 2))
    np.savetxt(tmp_path / "bed.xyz", np.column_stack([xy, 100 + np.hypot(*xy.T) / 10]), "%.3f")
    _, table = survey(tmp_path / "bed.xyz")
    assert table.volume_m3(104) == pytest.approx(100 * pi * 4**3 / 3, rel=0.02)


@pytest.mark.parametrize(
    ("bed", "options", "fix"),
    [
        (X / 10, {}, "must enclose the lake"),
        (CONE, {"at": "15.0,48.2"}, "middle is 500000,0"),
        (CONE, {"step_m": float("nan")}, "--step-m"),
        (CONE * np.nan, {}, "no cell has a value"),
    ],
)
def test_what_gives_no_table_says_why(survey, bed, options, fix):
    with pytest.raises(UsageError, match=fix):
        survey(bed, **options)


def test_a_model_with_no_position_is_in_pixels_and_no_gauge_takes_its_table(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("floodeye.survey.storage._draw_basin", lambda *_: None)
    model = write_band(tmp_path / "bed.tif", CONE, dtype="float32", west=None)
    storage(model, tmp_path, top_m=104, as_json=True)
    report = json.loads(capsys.readouterr().out)
    assert report["volume_px_m"] == pytest.approx(100 * pi * 4**3 / 3 / 4, rel=0.01)
    assert not [key for key in report if key.endswith(("_m2", "_m3"))]
    with pytest.raises(UsageError, match="area_px"):
        read_volumes(tmp_path / "storage.csv")
    assert load_bed(model, None, 2, tmp_path, no_progress).grid.pixel_area_m2 == 4
    assert not load_bed(model, None, 2, tmp_path, no_progress).grid.in_pixels
    with pytest.raises(UsageError, match="holds no heights"):
        storage(tmp_path, tmp_path / "out")
