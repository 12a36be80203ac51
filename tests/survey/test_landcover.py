"""`survey landcover` and its classifier, on a rendered scene."""

import json

import cv2
import numpy as np
import pytest
import rasterio
from rasterio import Affine
from rasterio.crs import CRS
from skimage.feature import graycomatrix, graycoprops

from floodeye.cli.survey import landcover
from floodeye.errors import UsageError
from floodeye.survey import classifier
from floodeye.survey.classifier import CellRaster, FeatureSet, compute_cell_features
from floodeye.survey.grid import RasterGrid
from floodeye.survey.landcover import map_land_cover, read_labels
from floodeye.survey.ngtdm import Quantiser
from floodeye.survey.outputs import write_geojson, write_geotiff
from floodeye.survey.raster import open_raster

# Three upright stripes of one brightness, which only texture can tell apart.
GRID = RasterGrid(91, 119, Affine(2, 0, 500_000, 0, -2, 4_000_000), CRS.from_epsg(32633))
TRUTH = np.broadcast_to(np.repeat([1, 3, 4], 40)[:119], GRID.shape)
NOISE = np.random.default_rng(0).uniform(-1, 1, GRID.shape)
SCENE = (1000 + NOISE * np.array([0, 0, 0, 60, 400])[TRUTH]).astype(np.uint16)
SCENE[40:44, 50:70] = 9
BOXES = [
    (name, left, top)
    for name, left in [("Water ", 6), ("grassland", 46), ("urban", 86)]
    for top in (3, 60)
]


def square(left, top, side=27):
    ring = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]) * side + (left, top)
    return {"type": "Polygon", "coordinates": [GRID.to_map(ring).tolist()]}


def save(path, values, grid=GRID, nodata=9):
    with write_geotiff(path, grid, values.dtype.name, nodata) as write:
        write(grid.whole, values)
    return path


@pytest.fixture
def run(tmp_path, capsys):
    def run_landcover(boxes=BOXES, scene=SCENE, as_json=True, **options):
        shapes = [(square(*place), {"Class": name}) for name, *place in boxes]
        write_geojson(tmp_path / "labels.geojson", shapes, GRID.crs)
        image = save(tmp_path / "scene.tif", scene)
        landcover(image, tmp_path / "labels.geojson", tmp_path, as_json=as_json, **options)
        return (json.loads if as_json else str)(capsys.readouterr().out)

    return run_landcover


def mapped(folder):
    with rasterio.open(folder / "landcover.tif") as written:
        assert (written.crs, written.transform, written.nodata) == (GRID.crs, GRID.transform, 0)
        return written.read(1)


def test_texture_alone_finds_the_classes_and_leaves_no_data_out(run, tmp_path):
    report, codes = run(), mapped(tmp_path)
    assert (codes == TRUTH).mean() > 0.88
    assert ((codes == 0) == (SCENE == 9)).all()
    assert report["accuracy"]["overall"] > 0.97
    assert np.sum(report["accuracy"]["confusion"], axis=1).tolist() == [162] * 3
    assert report["classes"]["urban"] == {"code": 4, "area_m2": 4 * (codes == 4).sum()}


def test_tiles_leave_no_seams(run, tmp_path):
    whole = run(glcm=True, colour=True, window=8)
    with open_raster(tmp_path / "scene.tif") as raster:
        scene = CellRaster(raster, FeatureSet(8, True, True, tile_px=45))
        labels = read_labels(tmp_path / "labels.geojson", GRID.crs)
        assert map_land_cover(scene, labels, None, tmp_path / "tiled") == whole
    assert (mapped(tmp_path / "tiled") == mapped(tmp_path)).all()


def test_labels_that_contradict_each_other_elsewhere_score_badly(run):
    crossed = [("water", 6, 3), ("urban", 86, 3), ("urban", 6, 60), ("water", 86, 60)]
    assert run(crossed)["accuracy"]["overall"] < 0.1


def test_one_polygon_a_class_is_halved_and_said_to_flatter(run, caplog):
    assert "accuracy on 6 blocks" in run(BOXES[::2], as_json=False)
    assert "'urban' is labelled in one place only" in caplog.text


def test_training_shares_no_pixel_with_the_block_under_test(monkeypatch):
    cells = np.argwhere(np.ones((12, 24)))
    examples = classifier.LabelledCells(cells * 1.0, cells[:, 0] // 6 + 1, cells[:, 1] // 12, cells)
    gaps_px = []

    class Measuring(classifier.GaussianClassifier):
        def __init__(self, features, codes):
            super().__init__(features, codes)
            self.trained = features

        def predict(self, features):
            gaps_px.append(3 * np.abs(features[:, None] - self.trained).max(axis=2).min())
            return super().predict(features)

    monkeypatch.setattr(classifier, "GaussianClassifier", Measuring)
    classifier.cross_validate(examples, ("a", "b"), FeatureSet(window_px=9))
    assert gaps_px == [9, 9]


def test_a_class_may_have_fewer_cells_than_there_are_features():
    features = np.random.default_rng(0).normal(size=(20, 15)) + np.repeat([0, 5], 10)[:, None]
    codes = np.repeat([1, 4], 10)
    assert (classifier.GaussianClassifier(features, codes).predict(features) == codes).all()


def test_classes_too_small_to_test_have_no_accuracy(caplog):
    cells = np.argwhere(np.ones((2, 10)))
    examples = classifier.LabelledCells(cells * 1.0, cells[:, 0] + 1, cells[:, 0], cells)
    report = classifier.cross_validate(examples, ("a", "b"), FeatureSet())
    assert (report["cells"], report["overall"], report["kappa"]) == (0, None, None)
    assert "'a' could not be tested" in caplog.text


def test_colour_tells_apart_what_texture_cannot(run):
    scene = np.where(TRUTH == 1, 500, 1500).astype(np.uint16)
    assert run(BOXES[:4], scene)["accuracy"]["overall"] == 0.5
    assert run(BOXES[:4], scene, colour=True)["accuracy"]["overall"] == 1


def test_a_window_cut_short_by_no_data_looks_like_a_full_one():
    values, quantiser, feature_set = NOISE[:60, :60], Quantiser(-1, 1, 8), FeatureSet(window_px=60)
    half = np.broadcast_to(np.arange(60) < 30, values.shape)
    full, cut = (
        compute_cell_features(values[None], quantiser.quantise(values, valid), valid, feature_set)
        for valid in (half | True, half)
    )
    np.testing.assert_allclose(cut, full, atol=0.2)  # logarithms: half the pixels would be 0.69


def test_cooccurrence_agrees_with_scikit_image():
    values, valid = NOISE[:9, :9], np.ones((9, 9), bool)
    levels = Quantiser(-1, 1, 64).quantise(values, valid)
    found = compute_cell_features(values[None], levels, valid, FeatureSet(glcm=True))[0, 0, 5:]
    pairs = graycomatrix(levels, [1], [0, np.pi / 2], 65, True, True)
    contrast = np.log(graycoprops(pairs, "contrast")[0] + 0.05)
    wanted = [contrast.mean(), graycoprops(pairs, "homogeneity").mean(), np.ptp(contrast)]
    assert found[[0, 1, 3]] == pytest.approx(wanted)


@pytest.mark.parametrize("coarser", [1, 2])
def test_flooded_area_is_totalled_by_class_on_any_grid(run, tmp_path, coarser):
    water = np.zeros(GRID.shape, np.uint8)
    water[:50], water[80:] = 1, 255
    small = water[::coarser, ::coarser]
    grid = RasterGrid(
        *small.shape, Affine(2 * coarser, 0, 500_000, 0, -2 * coarser, 4_000_000), GRID.crs
    )
    report = run(flood=save(tmp_path / "flood.tif", small, grid, 255))
    codes = mapped(tmp_path)
    for areas in report["classes"].values():
        assert areas["flooded_m2"] == 4 * (codes[:50] == areas["code"]).sum() > 0
        assert areas["unseen_m2"] == 4 * (codes[80:] == areas["code"]).sum() > 0
    assert report["unclassified"]["flooded_m2"] == 4 * 80


def test_a_mask_that_would_hide_the_flood_is_refused(run, tmp_path):
    ones = np.ones(GRID.shape, np.uint8)
    away = RasterGrid(*GRID.shape, Affine(2, 0, 509_000, 0, -2, 4_000_000), GRID.crs)
    with pytest.raises(UsageError, match="holds the value 255"):
        run(flood=save(tmp_path / "flood.tif", ones * 255))
    with pytest.raises(UsageError, match="no data over the image"):
        run(flood=save(tmp_path / "flood.tif", ones, away))


@pytest.mark.parametrize(
    ("boxes", "words"),
    [
        (BOXES[:2], "label 2 to 12 classes, not 1"),
        ([*BOXES, (None, 0, 0)], "feature 7: no class name"),
        ([*BOXES, ("forest", 0, 45, 6)], "'forest' covers 4 cells"),
        ([*BOXES[1:], ("forest", *BOXES[1][1:])], "'water' covers 0 cells"),
        ([("a", 900, 0), ("b", 0, 900)], "no polygon covers a cell"),
    ],
)
def test_labels_that_cannot_teach_are_refused(run, tmp_path, boxes, words):
    with pytest.raises(UsageError, match=words):
        run(boxes)
    assert not (tmp_path / "landcover.tif").exists()


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_picture_is_mapped_in_pixels(tmp_path):
    cv2.imwrite(str(tmp_path / "a.png"), SCENE)
    ring = np.array([(0, 0), (27, 0), (27, 27), (0, 27), (0, 0)])
    shapes = [  # with negative rows, as QGIS saves them
        ({"type": "Polygon", "coordinates": [((ring + place) * (1, -1)).tolist()]}, {"class": name})
        for name, *place in BOXES
    ]
    write_geojson(tmp_path / "a.geojson", shapes, None)
    with open_raster(tmp_path / "a.png") as raster:
        labels = read_labels(tmp_path / "a.geojson", None, in_pixels=True)
        report = map_land_cover(CellRaster(raster, FeatureSet()), labels, None, tmp_path)
    with rasterio.open(tmp_path / "landcover.tif") as written:
        codes = written.read(1)
        assert (written.crs, written.transform.is_identity) == (None, True)
    assert (codes == TRUTH).mean() > 0.8
    assert report["classes"]["urban"] == {"code": 4, "area_px": (codes == 4).sum()}
