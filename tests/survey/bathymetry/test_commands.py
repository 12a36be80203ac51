"""The three commands, on a small rendered lagoon whose depth is known everywhere."""

import json
import pickle
import zipfile

import numpy as np
import pytest
import rasterio
from rasterio.warp import transform
from typer.testing import CliRunner

from floodeye.cli.bathymetry import bathymetry
from floodeye.errors import UsageError
from floodeye.survey.bathymetry import NetworkShape, TrainingSchedule
from floodeye.survey.bathymetry.dataset import (
    TEST,
    TRAIN,
    TrainingImage,
    TrainingSet,
    read_training_set,
)
from floodeye.survey.bathymetry.prepare import GLINT, LAND, NO_DATA, UNFAMILIAR, open_orthoimage
from tests.needs import package
from tests.survey.deliveries import write_assets, write_band

PLACE = rasterio.Affine(2, 0, 500_000, 0, -2, 5_000_000)
ROWS, COLUMNS = np.indices((61, 75))
DEPTH = 3 + 2 * np.sin(ROWS / 7) * np.cos(COLUMNS / 9)
BANDS = ("blue", "green", "red", "nir")


def scene():
    bed = np.where((ROWS // 5 + COLUMNS // 6) % 2, 1.0, 0.6)
    fading = np.array([0.1, 0.25, 0.6, 5])[:, None, None]
    bands = 100 + 1500 * bed * np.exp(-fading * DEPTH)
    bands[3, :, :4] = 3000  # land
    bands[:, 30, 40] += 2000  # glint
    bands[:, 0, 70:] = -1  # no data
    bands[:, 55:, 70:] = np.array([150, 120, 100, 100])[:, None, None]  # deep water
    return bands


def write_image(path, bands, names=BANDS):
    size = {"count": len(bands), "height": 61, "width": 75, "dtype": "float32", "nodata": -1}
    with rasterio.open(path, "w", crs="EPSG:32632", transform=PLACE, **size) as file:
        file.write(bands.astype("float32"))
        file.descriptions = names
    return path


def write_soundings(path, header="x,y,depth", row=lambda x, y, d: f"{x},{y},{d}"):
    pixels = [(r, c) for r in range(2, 54, 2) for c in range(6, 68, 3)]
    lines = [row(*rasterio.transform.xy(PLACE, r, c), DEPTH[r, c]) for r, c in pixels]
    path.write_text("\n".join([header, *lines]))
    return path


def run(*words):
    result = CliRunner().invoke(bathymetry, [*map(str, words), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def prepare(folder, *words, **table):
    image = write_image(folder / "image.tif", scene())
    soundings = write_soundings(folder / "soundings.csv", **table)
    return run("prepare", image, "--soundings", soundings, "--out", folder / "set", *words)


def read(path):
    with rasterio.open(path) as file:
        assert (file.crs, file.transform) == ("EPSG:32632", PLACE)
        return file.read(1, masked=True)


@pytest.fixture(scope="module")
def torch():
    package("torch")
    import torch

    torch.set_num_threads(1)
    return torch


@pytest.fixture(scope="module")
def trained(tmp_path_factory, torch):
    folder = tmp_path_factory.mktemp("lagoon")
    prepare(folder)
    small = ("--width", 8, "--levels", 1, "--patch-px", 8, "--steps", 80)
    run("train", folder / "set", "--out", folder, *small)
    return folder


def test_a_model_maps_the_water_of_an_image_with_other_band_order(trained, tmp_path):
    report = json.loads((trained / "report.json").read_text())
    assert report["unet"]["rmse_m"] < 0.3
    assert report["unet"]["count"] == report["log_ratio"]["count"] > 50
    image = write_image(tmp_path / "turned.tif", scene()[::-1], BANDS[::-1])
    run("predict", image, "--model", trained / "model.npz", "--out", tmp_path, "--water-level", 90)
    depth, flags, bed = (read(tmp_path / f"{name}.tif") for name in ("depth", "flags", "bed"))
    assert np.ma.median(abs(depth - DEPTH)) < 0.3
    assert np.ma.allclose(bed, 90 - depth)
    kinds = flags.data[[9, 30, 0, 58], [1, 40, 72, 72]]
    assert kinds.tolist() == [LAND, GLINT, NO_DATA, UNFAMILIAR]
    assert (depth.mask == np.isin(flags.data, (LAND, GLINT, NO_DATA))).all()
    assert (trained / "errors.png").exists()
    assert (tmp_path / "preview.png").exists()


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_tiles_meet_without_seams(trained, levels):
    from floodeye.survey.bathymetry.training import train_model

    model = train_model(
        read_training_set(trained / "set"),
        NetworkShape(width=4, levels=levels),
        TrainingSchedule(steps=1),
    )
    for weights in model.network.parameters():
        weights.data.abs_()  # so that no far pixel's effect dies on the way
    bands = np.random.default_rng(0).uniform(500, 2000, (4, 21, 150))
    np.testing.assert_allclose(model.predict(bands, 32), model.predict(bands), rtol=2e-5)


def test_a_scene_in_small_tiles_equals_the_whole(trained, tmp_path, monkeypatch):
    from floodeye.survey.bathymetry import mapping
    from floodeye.survey.bathymetry.model import load_model

    monkeypatch.setattr(mapping, "_draw_depths", lambda *_: None)
    model = load_model(trained / "model.npz")
    with open_orthoimage(trained / "image.tif", None, None) as image:
        mapping.map_depths(model, image, tmp_path, tile_px=32)
        whole = model.predict(image.read(image.raster.grid.whole)[0])
    assert abs(read(tmp_path / "depth.tif") - whole).max() < 1e-4


def test_training_repeats_and_reads_only_usable_training_depths(torch):
    from floodeye.survey.bathymetry.training import train_model

    area, usable = np.where(ROWS < 30, TRAIN, TEST), COLUMNS % 4 > 0

    def predicted(hidden_m, seed=0):
        target = np.where((area == TRAIN) & usable, DEPTH, hidden_m)
        data = TrainingSet(
            ("green",), "depth", (TrainingImage("", scene()[1:2], target, usable, area),)
        )
        model = train_model(
            data, NetworkShape(width=4), TrainingSchedule(steps=3, patch_px=16, seed=seed)
        )
        return model.predict(scene()[1:2, :8, :8])

    assert (predicted(1) == predicted(99)).all()
    assert (predicted(1) != predicted(1, seed=1)).any()


def test_fine_tuning_starts_from_the_weights(trained, tmp_path):
    prepare(tmp_path, "--test-share", 0)
    words = ("--fine-tune", trained / "model.npz", "--steps", 2, "--out", tmp_path)
    assert "unet" not in run("train", tmp_path / "set", *words)
    with np.load(trained / "model.npz") as old, np.load(tmp_path / "model.npz") as new:
        assert 0 < abs(old["last.weight"] - new["last.weight"]).max() < 0.01


def test_an_image_that_lacks_a_band_is_refused(trained, tmp_path):
    words = ("--model", trained / "model.npz", "--out", tmp_path, "--bands", "coastal,g,r,nir")
    with pytest.raises(UsageError, match="lacks blue"):
        run("predict", trained / "image.tif", *words)


def test_pickled_cut_and_newer_models_are_refused(trained, tmp_path):
    from floodeye.survey.bathymetry.model import load_model

    good = trained / "model.npz"
    (tmp_path / "pickled").write_bytes(pickle.dumps({"version": 1}))
    (tmp_path / "cut").write_bytes(good.read_bytes()[:5000])
    with zipfile.ZipFile(good) as old, zipfile.ZipFile(tmp_path / "newer", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"version": 1', b'"version": 2'))
    for path in tmp_path.iterdir():
        with pytest.raises(UsageError, match="not a depth model of version 1"):
            load_model(path)


def test_test_blocks_keep_clear_of_training_pixels(tmp_path):
    report = prepare(tmp_path, "--block-m", 30)
    (sample,) = read_training_set(tmp_path / "set").images
    apart = abs(np.argwhere(sample.mark_known(TRAIN))[:, None] - sample.checks[:, :2]).max(axis=2)
    assert apart.min() > 2
    assert 0.2 < report["test_soundings"] / 546 < 0.3


def test_a_split_column_stands_and_shared_pixels_are_counted(tmp_path):
    def thrice(x, y, _):
        return f"{x},{y},1,train\n{x},{y},2,Train\n{x},{y},9,TEST"

    report = prepare(tmp_path, header="x,y,depth,split", row=thrice)
    (sample,) = read_training_set(tmp_path / "set").images
    assert report["test_soundings"] == report["test_soundings_in_train_pixels"] == 546
    assert set(sample.target[sample.mark_known(TRAIN)]) == {1.5}


def in_degrees(x, y, depth):
    (lon,), (lat,) = transform("EPSG:32632", "EPSG:4326", [x], [y])
    return f"{lat},{lon},{depth}"


@pytest.mark.parametrize(
    ("header", "row", "words"),
    [
        ("x,y,depth", lambda x, y, d: f"{x},{y},{-d}", ()),
        ("E;N;Depth (cm)", lambda x, y, d: f"{x};{y};{100 * d:.2f}".replace(".", ","), ()),
        ("x,y,z", lambda x, y, d: f"{x},{y},{400 - d}", ("--water-level", 400)),
        ("lat,lon,depth", in_degrees, ()),
    ],
)
def test_soundings_read_alike_however_they_are_written(tmp_path, header, row, words):
    prepare(tmp_path, *words, header=header, row=row)
    (sample,) = read_training_set(tmp_path / "set").images
    assert abs(sample.target - DEPTH)[sample.mark_known(TRAIN)].max() < 1e-3


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("x,y,z", lambda x, y, d: f"{x},{y},{d}", "give --water-level"),
        ("x,y,depth", lambda x, y, d: f"{x},{y},{d - 3}", "give them one sign"),
        ("x,y,depth", lambda x, y, d: f"{y},{x},{d}", "no sounding lies in the image"),
        ("x,y,depth", lambda x, y, d: f"{x},{y},{d * 1000}", "name the unit"),
        ("x,y,depth,split", lambda x, y, d: f"{x},{y},{d},dev", "line 2.*train or test"),
        ("x,y,depth,split", lambda x, y, d: f"{x},{y},{d},test", "no training sounding"),
    ],
)
def test_doubtful_soundings_are_refused(tmp_path, header, row, message):
    with pytest.raises(UsageError, match=message):
        prepare(tmp_path, header=header, row=row)


def test_without_infrared_the_water_must_be_given(tmp_path):
    with pytest.raises(UsageError, match="give --water"):
        prepare(tmp_path, "--bands", "b,g,r,-")
    mask = write_image(tmp_path / "water.tif", (ROWS < 27)[None], ("water",))
    report = prepare(tmp_path, "--bands", "b,g,r,-", "--water", mask, "--test-share", 0)
    assert report["train_soundings"] == report["left_out"]["land_glint_or_no_data"] == 273


def test_a_product_is_prepared_without_its_clouds(tmp_path):
    rows = [f"{500_055},{5_299_995 - 10 * row},2" for row in range(30)]
    (tmp_path / "a.csv").write_text("\n".join(["x,y,depth", *rows]))
    words = "--soundings", tmp_path / "a.csv", "--out", tmp_path / "set", "--test-share", 0
    report = run("prepare", write_assets(tmp_path / "scene"), *words)
    assert (report["train_soundings"], report["cloud_share"]) == (18, 0.4)
    assert run("prepare", tmp_path / "scene", *words, "--no-cloud-mask")["train_soundings"] == 30


def test_a_picture_is_prepared_in_pixels(tmp_path):
    image = write_band(tmp_path / "a.tif", scene().clip(0), names=BANDS, west=None)
    rows = [f"{c + 0.5},{-r - 0.5},{DEPTH[r, c]}" for r in range(2, 54, 2) for c in (10, 50)]
    (tmp_path / "a.csv").write_text("\n".join(["x_px,y_px,depth", *rows]))
    words = "prepare", image, "--soundings", tmp_path / "a.csv", "--out", tmp_path / "set"
    assert run(*words)["split"] == "blocks of 8 px"
    data = read_training_set(tmp_path / "set")
    known = np.isfinite(target := data.images[0].target)
    assert (data.pixel_m, known.any()) == (None, True)
    assert np.abs(target - DEPTH)[known].max() < 1e-5
    with pytest.raises(UsageError, match="no scale"):
        run(*words, "--block-m", 10)
    (tmp_path / "a.csv").write_text("lon,lat,depth\n9,45,2\n")
    with pytest.raises(UsageError, match="latitudes cannot be placed"):
        run(*words)
