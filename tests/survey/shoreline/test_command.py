"""`survey shoreline` from its files to its results."""

import json

import cv2
import numpy as np
import pytest
from rasterio.warp import transform
from typer.testing import CliRunner

from floodeye.cli.survey import survey
from floodeye.errors import UsageError
from tests.survey.shoreline.scenes import CROP, SEA, SILT, coast, ground, read, run, save


def test_the_shore_is_placed_on_the_map_and_gaps_in_the_data_are_no_shore(tmp_path):
    bands = coast()
    bands[:, 80:] = bands[:, 10:20, 10:20] = -9999
    report, mask = run(tmp_path, bands[::-1], nodata=-9999, order="n,r,g,b")
    assert (mask[80:] == 255).all()
    assert report["water_m2"] == (80 * 40 - 100) * 4
    assert report["shoreline_m"] == 79 * 2
    (line,) = json.loads((tmp_path / "out/shoreline.geojson").read_text())["features"]
    east, _ = transform("EPSG:4326", "EPSG:32630", *np.transpose(line["geometry"]["coordinates"]))
    assert east == pytest.approx([500_080] * 2, abs=0.01)


def test_a_reference_three_pixels_off_gives_the_papers_metrics(tmp_path):
    truth = save(tmp_path / "truth.tif", np.tile(np.arange(96) < 43, (96, 1)), nodata=0)
    scores = run(tmp_path, coast(), "--reference", truth)[0]["reference"]
    assert (scores["displacement_px"], scores["displacement_m"], scores["precision"]) == (3, 6, 1)
    assert scores["recall"] == scores["iou"] == round(40 / 43, 4)
    assert scores["accuracy"] == round(90 / 93, 4)


@pytest.mark.parametrize(("columns", "gained", "lost"), [(25, 5, 0), (37, 0, 7)])
def test_two_dates_on_different_grids_are_aligned(tmp_path, columns, gained, lost):
    later = save(tmp_path / "later.tif", coast(columns), east_m=20)
    change = run(tmp_path, coast(), later)[0]["change"]
    assert list(change.values()) == [96 * 4 * width for width in (gained, lost, 86)]
    assert (read(tmp_path / "out/change.tif")[:, :10] == 255).all()


def flood(columns, water=SILT):
    return np.dstack([ground(water, (64, columns), 0.005), ground(CROP, (64, 96 - columns))])


@pytest.mark.parametrize(
    ("words", "index"),
    [
        ("", "mndwi"),
        ("--index ndwi", "ndwi"),
        ("--threshold 0", "ndwi"),
        ("--index mndwi --threshold 0.4", "mndwi"),
    ],
)
def test_swir_is_used_unless_the_options_say_otherwise(tmp_path, words, index):
    report, _ = run(tmp_path, flood(48), *words.split(), order="b,g,r,n,swir")
    assert (report["index"], report["water_share"], report["warning"]) == (index, 0.5, None)


def test_mndwi_without_swir_is_refused(tmp_path):
    with pytest.raises(UsageError, match="swir"):
        run(tmp_path, coast(), "--index", "mndwi")


def test_a_doubtful_flood_is_reported_with_the_flags_that_map_it(tmp_path, caplog):
    bands = flood(48, water=(1300, 1350, 1400, 1450, 100))[:4]
    report, _ = run(tmp_path, bands)
    assert (report["scene"], report["uncertain"]) == ("no_water", True)
    assert report["water_share_range"] == pytest.approx([0, 0.5], abs=0.01)
    flags = report["alternatives"][-1]["flags"]
    assert flags in report["warning"]
    assert report["warning"] in caplog.text
    assert run(tmp_path, bands, *flags.split())[0]["water_share"] == 0.5


def test_a_gap_on_either_date_is_no_change_and_both_dates_use_one_index(tmp_path):
    before, after = flood(48), flood(60)[:4]
    before[:, :10] = after[:, 50:] = np.nan
    later = save(tmp_path / "later.tif", after)
    report, _ = run(tmp_path, before, later, "--later-bands", "b,g,r,n", order="b,g,r,n,swir")
    assert report["index"] == report["later"]["index"] == "ndwi"
    assert list(report["change"].values()) == [0, 40 * 12 * 4, 40 * 96 * 4]


def test_a_colour_infrared_picture_is_measured_in_pixels(tmp_path):
    path = tmp_path / "picture.png"
    cv2.imwrite(str(path), np.dstack(coast()[1:] / 16).astype(np.uint8))
    words = ["shoreline", str(path), "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(survey, [*words, "--bands", "nir,red,green"])
    assert "water 3,840 px, land 5,376 px, shoreline 95 px" in result.stdout
    with pytest.raises(UsageError, match="near infrared"):
        CliRunner().invoke(survey, words, catch_exceptions=False)


def test_open_water_has_no_shoreline(tmp_path):
    report, _ = run(tmp_path, ground(SEA))
    assert (report["scene"], report["shoreline_m"]) == ("only_water", 0)


@pytest.mark.parametrize("words", ["--index nir", "--index NIR --threshold 900", "--threshold 0"])
def test_other_thresholds_find_the_same_coast(tmp_path, words):
    assert run(tmp_path, coast(), *words.split())[1].sum() == 96 * 40


@pytest.mark.parametrize(
    ("flags", "other", "message"),
    [
        ([], {"east_m": 9000}, "shares no ground"),
        ([], {"east_m": 20, "crs": None}, "no coordinate system"),
        (["--reference"], {}, "not a water mask"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_before_any_work(tmp_path, flags, other, message):
    with pytest.raises(UsageError, match=message):
        run(tmp_path, coast(), *flags, save(tmp_path / "other.tif", coast(), **other))
    assert not (tmp_path / "out").exists()


def test_an_input_is_never_replaced_by_a_result(tmp_path):
    (tmp_path / "out").mkdir()
    truth = save(tmp_path / "out/water.tif", np.ones((96, 96)))
    with pytest.raises(UsageError, match="would mix results and input"):
        run(tmp_path, coast(), "--reference", truth)
    assert read(truth).all()


def test_an_empty_image_is_refused(tmp_path):
    with pytest.raises(UsageError, match="no data"):
        run(tmp_path, np.zeros((4, 8, 8)))
