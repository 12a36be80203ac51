"""Sentinel-2 and Landsat products as they are delivered, and pictures with no georeference."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from floodeye.errors import UsageError
from floodeye.survey import missions, staging
from floodeye.survey.raster import open_raster
from tests.needs import real_data
from tests.survey.deliveries import (
    CLEAR,
    CLOUD,
    FILL,
    NAMES,
    REFLECTANCE,
    SCL,
    TILE,
    sentinel_metadata,
    stored,
    write_assets,
    write_band,
    write_landsat,
    write_safe,
)

MTL = "GROUP = A\n GROUP = B\n  C = -0.2\n END_GROUP = B\nEND_GROUP ="


@pytest.fixture(scope="module")
def safe(tmp_path_factory):
    return write_safe(tmp_path_factory.mktemp("safe"))


def check(path, valid=CLEAR, expected=REFLECTANCE, **options):
    with open_raster(path, **options) as raster:
        patch = raster.read(NAMES)
        assert (raster.band_names, raster.grid.pixel_m) == (NAMES, (10, 10))
        assert (patch.valid == valid).all()
        assert np.abs(patch.values - expected)[:, valid].max() < 1.1e-4
        assert raster.cloud_share == (0.4 if valid is CLEAR else None)


def refuse(path, words, bands=None):
    with pytest.raises(UsageError, match=words), open_raster(path, bands):
        pass


@pytest.mark.slow
@pytest.mark.parametrize("part", ["..", "MTD_MSIL2A.xml", "*/*/*/R20m/*B8A*", "*/*/IMG_DATA"])
def test_a_safe_tree_is_read_from_any_of_its_parts(safe, part):
    check(next(safe.glob(part)))


@pytest.mark.parametrize("kind", ["zip", "tar", pytest.param("gztar", marks=pytest.mark.slow)])
def test_an_archive_is_read_and_a_cut_one_is_refused(safe, tmp_path, kind):
    archive = tmp_path / shutil.make_archive(str(tmp_path / "scene"), kind, safe.parent)
    check(archive)
    archive.write_bytes(archive.read_bytes()[: archive.stat().st_size // 3 + 7])
    refuse(archive, "cut short")


def test_the_cloud_mask_can_be_left_off_and_bands_chosen(safe):
    check(safe, ~FILL, cloud_mask=False)
    with open_raster(safe, "B8A,g") as raster:
        assert raster.bands == {"nir": 1, "green": 2}
        assert raster.read(["nir"]).values.max() == pytest.approx(0.6777)


@pytest.mark.slow
def test_level_1c_has_its_clouds_in_a_raster_or_in_outlines(tmp_path):
    root = write_safe(tmp_path, "1C")
    check(root)
    mask = next(root.rglob("MSK_CLASSI*"))
    mask.unlink()
    ring = "500000 5300000 500360 5300000 500360 5299880 500000 5299880 500000 5300000"
    gml = f'<eop:Mask><gml:Polygon><gml:posList srsDimension="2">{ring}</gml:posList></eop:Mask>'
    mask.with_name("MSK_CLOUDS_B00.gml").write_text(gml)
    check(root)
    mask.with_name("MSK_CLOUDS_B00.gml").write_text(gml[:70])
    refuse(root, "MSK_CLOUDS_B00.gml: damaged")


@pytest.mark.parametrize("names", ["B02 B03 B04 B8A B11 SCL", "blue green red nir swir16 scl"])
@pytest.mark.parametrize("offset", [-1000, 0])
def test_without_metadata_the_darkest_values_tell_the_offset(tmp_path, caplog, names, offset):
    write_assets(tmp_path, names, stored(offset=offset / 1e4))
    check(tmp_path, expected=REFLECTANCE.clip(None if offset else 0))
    assert f"assumed scale 1/10000 and offset {offset}, as the darkest" in caplog.text


def test_an_offset_is_not_taken_off_twice(tmp_path, caplog):
    write_assets(tmp_path, values=stored(offset=0))
    (tmp_path / "MTD_MSIL2A.xml").write_text(sentinel_metadata())
    check(tmp_path, expected=REFLECTANCE.clip(0))
    assert "taken off already" in caplog.text


@pytest.mark.parametrize(
    ("metadata", "names", "floor", "factors"),
    [
        (sentinel_metadata(offset=-500, scale=5000), "_N0300_", 0, (2e-4, -0.1)),
        (sentinel_metadata(offset=0), "", 2000, (1e-4, 0)),
        ("", "_N0301_", 2000, (1e-4, 0)),
        ("", "20190601T101559_N0500_", 0, (1e-4, -0.1)),
        ("", TILE, 0, (1e-4, -0.1)),
    ],
    ids=range(5),
)
def test_metadata_and_names_come_before_the_darkest_values(metadata, names, floor, factors):
    found = missions.scale_sentinel(["b8a"], missions.Metadata("m", metadata), names, floor, True)
    assert found.factors == [factors]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.sampled_from([sentinel_metadata(), MTL, '{"A": {"B": "-0.2"}, "C": {}}']), st.data())
def test_metadata_that_is_cut_anywhere_is_refused(text, data):
    missions.Metadata("MTD.xml", text).check_whole()
    metadata = missions.Metadata("MTD.xml", text[: data.draw(st.integers(0, len(text) - 1))])
    with pytest.raises(UsageError, match=r"MTD\.xml: its scale or offset is damaged"):
        metadata.check_whole()


@pytest.mark.parametrize(
    "kind",
    ["LC08 L2SP txt", "LC09 L1TP xml", "LE07 L2SP json", "LT05 L1TP txt", "LT04 L2SP", "LC08 L1GT"],
)
def test_landsat_is_read_by_its_sensor_and_level(tmp_path, kind):
    check(write_landsat(tmp_path, *[*kind.split(), None][:3]))


def test_landsat_assets_are_read_by_their_names(tmp_path):
    check(write_assets(tmp_path, "blue green red nir08 swir16 qa_pixel", stored(2.75e-5, -0.2)))


def test_bands_with_only_names_are_told_by_their_pixels(tmp_path):
    check(write_assets(tmp_path / "a", " ".join(NAMES)), ~FILL)
    for step, values, nir in [(3, stored(2.75e-5, -0.2), 0.35), (4, stored(), 4500)]:
        for name, band in zip(NAMES, values, strict=True):
            write_band(tmp_path / f"b/{name}.tif", band, step)
        with open_raster(tmp_path / "b") as raster:
            assert raster.read(["nir"]).values.max() == pytest.approx(nir, abs=1e-4)


def test_a_stack_is_read_by_its_band_numbers_unless_alone(tmp_path):
    labels = ("B2", "B3", "B4", "B8", "B11", "SCL")
    path = write_band(tmp_path / "a.tif", np.array([*stored(), SCL]), names=labels)
    check(path)
    check(write_band(tmp_path / "b.tif", stored()), ~FILL, bands="B02,B03,B04,B08,B11")
    check(write_band(tmp_path / "c.tif", REFLECTANCE * ~FILL, 1, "float32", labels[:5]), ~FILL)
    with open_raster(path, alone=True) as raster:
        assert raster.read(["b8"]).values.max() == 4500


def test_strips_of_coarse_bands_land_on_the_right_pixels(tmp_path, monkeypatch):
    monkeypatch.setattr(staging, "_STRIP_PX", 5)
    swir = np.random.default_rng(0).integers(1000, 3000, (12, 12)).repeat(3, 0).repeat(3, 1)
    write_band(write_assets(tmp_path) / "B11.tif", swir, 3)
    check(tmp_path, expected=np.array([*REFLECTANCE[:4], swir / 1e4 - 0.1]))


def test_fill_in_one_band_and_saturation_are_no_data(tmp_path):
    values, valid = stored(), ~FILL
    values[1, 0, 0], values[3, 0, 1], valid[0, :2] = 0, 65535, False
    check(write_assets(tmp_path, "B02 B03 B04 B08 B11", values), valid)


def test_two_scenes_are_refused_unless_a_file_names_one(tmp_path):
    write_landsat(write_landsat(tmp_path), "LE07", metadata=None)
    refuse(tmp_path, "holds 2 scenes, such as LC08_L2SP_017036_20130419 and LE07")
    check(next(tmp_path.glob("LE07*SR_B2.TIF")))
    check(next(tmp_path.glob("*MTL.txt")))


@pytest.mark.parametrize("suffix", [".tif", pytest.param(".jp2", marks=pytest.mark.slow)])
def test_a_missing_cut_or_misplaced_band_is_named(tmp_path, suffix):
    band = write_assets(tmp_path, suffix=suffix) / f"B08{suffix}"
    whole = write_band(band, np.random.default_rng(0).integers(1, 9999, FILL.shape)).read_bytes()
    for length in (0, len(whole) - 500):
        band.write_bytes(whole[:length])
        refuse(tmp_path, f"B08{suffix}: .*copy it again")
    write_band(band, stored()[3], west=500_100)
    refuse(tmp_path, f"B08{suffix}: covers other ground")
    band.unlink()
    refuse(tmp_path, r"lacks the nir band \(B8 or B8A\)")


def test_jpeg_2000_that_lacks_its_last_blocks_is_refused(tmp_path):
    noise = np.random.default_rng(0).integers(1, 9999, (2, 96, 96))
    for name, values in [("B03.jp2", noise[0]), ("B08.jp2", noise[1]), ("both.jp2", noise)]:
        write_band(tmp_path / name, values)
    for path in (tmp_path / "B08.jp2", tmp_path / "both.jp2"):
        with open_raster(path, "green,nir") as raster:
            assert (
                np.ptp(raster.read(["nir"]).values[0] / raster.dataset.scales[1] - noise[1]) < 0.1
            )
        path.write_bytes(path.read_bytes()[:-3000])
        refuse(path, f"{path.name}: damaged", "green,nir")


def test_what_cannot_be_told_is_not_guessed(tmp_path):
    refuse(tmp_path, "holds no band files")
    refuse(write_assets(tmp_path / "a", "B2 B3 B4 B5"), "do not say which")
    refuse(write_landsat(tmp_path / "b", "LT05", "L1TP", None), "put the scene's MTL file")


def test_a_picture_is_in_pixels_and_upright(tmp_path):
    picture = Image.fromarray(np.dstack([CLOUD * 200, CLEAR * 200, FILL * 200]).astype("u1")[:, :9])
    exif = Image.Exif()
    exif[274] = 6
    picture.rotate(90, expand=True).save(tmp_path / "a.jpg", exif=exif, subsampling=0, quality=99)
    picture.quantize(8).save(tmp_path / "b.png")
    picture.save(tmp_path / "a.png")
    picture.save(tmp_path / "a.tif")
    for path in tmp_path.iterdir():
        with open_raster(path) as raster:
            assert (raster.grid.in_pixels, raster.grid.area_unit) == (True, "px")
            assert ((raster.read(["red"]).values[0] > 100) == CLOUD[:, :9]).all()
    with pytest.raises(UsageError, match="no position"), open_raster(path, georeferenced=True):
        pass
    (tmp_path / "a.pgw").write_text("2\n0\n0\n-2\n100\n200\n")
    with open_raster(tmp_path / "a.png") as raster:
        assert (raster.grid.pixel_m, raster.band_names) == ((2, 2), ("red", "green", "blue"))
    for path in (tmp_path / "a.png", tmp_path / "a.jpg"):
        path.write_bytes(path.read_bytes()[:-30])
        refuse(path, "copy it again")


@pytest.mark.slow
def test_the_real_products_open_as_reflectance():
    with open_raster(real_data("multispectral/sentinel2")) as raster:
        patch = raster.read_overview(["red", "nir"])
        assert raster.cloud_share == pytest.approx(0.7, abs=0.01)
        assert np.median(patch.values[:, patch.valid], axis=1) == pytest.approx(
            [0.03, 0.39], abs=0.01
        )
    with (
        open_raster(real_data("multispectral/landsat8")) as raster,
        pytest.raises(UsageError, match="cloud hides all of it"),
    ):
        raster.require_clear()
