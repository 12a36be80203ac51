"""The shoreline on the real scenes: scores, altered copies, and crops surveyed alone.

python benchmarks/survey_shoreline.py
"""

import os
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio

from floodeye.survey.outputs import write_geotiff
from floodeye.survey.raster import open_raster
from floodeye.survey.shoreline.alternatives import shares_disagree
from floodeye.survey.shoreline.detection import ShorelineSettings, detect_water, write_mask
from floodeye.survey.shoreline.pixels import BANDS, WaterIndex, read_window
from floodeye.survey.shoreline.results import score_mask, trace_shorelines
from floodeye.survey.shoreline.thresholds import find_otsu_threshold

DATA = Path(os.environ.get("FLOODEYE_DATA", Path(__file__).parents[2] / "shared" / "data"))
SCENES = {
    "multispectral/flood_bgrn.tif": "b,g,r,n",
    "multispectral/harbour_bgrn.tif": "b,g,r,n",
    "multispectral/olinda_landsat7.tif": "b,g,r,n,-,-",
    "multispectral/lakes_2012_rgbn.tif": "r,g,b,n",
    "multispectral/lakes_2020_rgbn.tif": "r,g,b,n",
    "reef/reef_bgrn.tif": "b,g,r,n",
}
CROP_PX = 64
MUDDY = DATA / "multispectral/muddy_flood"
LABELLED_CROP_PX = 128


def water(raster, path, **settings):
    detect_water(raster, path, ShorelineSettings(**settings))
    with open_raster(path) as mask:
        return mask.read([1]).values[0] == 1, len(list(trace_shorelines(mask)))


def flood(path):
    def show(name):
        with (
            open_raster(path) as mask,
            open_raster(DATA / "multispectral/flood_label.tif") as label,
        ):
            print(f"{name:14}", asdict(score_mask(mask, label)))

    with open_raster(DATA / "multispectral/flood_bgrn.tif") as raster:
        pixels = read_window(raster, raster.grid.whole)
        plain = pixels.ndwi > find_otsu_threshold(pixels.ndwi[pixels.valid])
        write_mask(path, raster.grid, [(raster.grid.whole, plain)])
        show("NDWI and Otsu")
        variants = {"NIR": {"index": WaterIndex.NIR}, "unmerged": {"merge": False}, "default": {}}
        for name, settings in variants.items():
            water(raster, path, **settings)
            show(name)


def iou(found, truth):
    return round(
        float((found & (truth == 1)).sum() / ((found | (truth == 1)) & (truth >= 0)).sum()), 3
    )


def survey_values(values, grid, path):
    """Return the mask of these bands, and whether it is reported as uncertain."""
    copy = path.with_name("copy.tif")
    with write_geotiff(copy, grid, "float32", None, names=[*BANDS, "swir"][: len(values)]) as write:
        write(grid.whole, values)
    with open_raster(copy) as raster:
        others = detect_water(raster, path, ShorelineSettings(merge=False)).alternatives
    with open_raster(path) as mask:
        found = mask.read([1]).values[0] == 1
    shares = [float(found.mean()), *(other.water_share for other in others)]
    return found, shares_disagree(min(shares), max(shares))


def muddy_flood(path):
    """Score the chip, copies with other air, silt and noise, and its crops."""
    with open_raster(MUDDY / "India_900498_S2Hand.tif") as raster:
        values, grid = raster.read([*BANDS, "swir"]).values, raster.grid
    with rasterio.open(MUDDY / "India_900498_LabelHand.tif") as label:
        truth = label.read(1)
    haze, silt = np.reshape([[75, 45, 28, 12, 2], [0, 5, 20, 25, 0]], (2, 5, 1, 1)) / 1000
    copies = {
        "as it is": values,
        "no haze": values - haze,
        "more haze": 0.85 * values + haze,
        "3 % noise": values * np.random.default_rng(0).normal(1, 0.03, truth.shape),
        "more silt": values + silt * (truth == 1),
        "twice that": values + 2 * silt * (truth == 1),
    }
    for count in (4, 5):
        for name, copy in copies.items():
            found, uncertain = survey_values(copy[:count], grid, path)
            print(f"muddy flood, {count} bands, {name}: IoU {iou(found, truth)}, {uncertain=}")
        wrong = []
        for box in (tile.core for tile in grid.tiles(LABELLED_CROP_PX)):
            found = survey_values(values[:count, *box.slices], grid.crop(box), path)[0]
            wrong.append((found != truth[box.slices])[truth[box.slices] >= 0].mean())
        print(f"  {len(wrong)} crops: {np.mean(wrong):.1%} wrong, at worst {max(wrong):.1%}")


def sentinel2(path):
    """Score a product against ESA's classes: 6 is water, and 7 is unclassified."""
    folder = DATA / "multispectral/sentinel2"
    with rasterio.open(next(folder.glob("*_SCL_*"))) as source:
        classes = source.read(1)
    truth = np.where(np.isin(classes, (2, 4, 5, 6, 7, 11)), classes == 6, -1)
    with open_raster(folder) as raster:
        for index in (WaterIndex.MNDWI, WaterIndex.NDWI):
            found = water(raster, path, index=index)[0]
            classified = iou(found, np.where(classes == 7, -1, truth))
            print(f"Sentinel-2, {index}: IoU {iou(found, truth)}; {classified} without class 7")


def crop_errors(raster, whole, path):
    """Return the share of wrong pixels in each crop that is all land or all water in the scene."""
    errors, crop = {False: [], True: []}, path.with_name("crop.tif")
    for tile in raster.grid.tiles(CROP_PX):
        part = whole[tile.core.slices]
        if part.size == CROP_PX**2 and part.min() == part.max():
            patch = raster.read(BANDS, tile.core)
            with write_geotiff(crop, patch.grid, "float32", None, names=BANDS) as write:
                write(patch.grid.whole, patch.values)
            with open_raster(crop) as small:
                errors[bool(part.max())].append((water(small, path)[0] != part).mean())
    return errors


def scene(name, path):
    with open_raster(DATA / name, SCENES[name]) as raster:
        (whole, lines), (_, unmerged) = water(raster, path), water(raster, path, merge=False)
        seams = (water(raster, path, tile_px=128)[0] != whole).sum()
        print(f"{name}: {lines} lines, {unmerged} unmerged; {seams} px differ in 128 px tiles")
        for wet, errors in crop_errors(raster, whole, path).items():
            wrong = np.round([error for error in errors if error], 3)
            print(f"  {len(errors)} crops of {'water' if wet else 'land'}, shares wrong: {wrong}")


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        flood(Path(folder, "water.tif"))
        muddy_flood(Path(folder, "water.tif"))
        sentinel2(Path(folder, "water.tif"))
        for name in SCENES:
            scene(name, Path(folder, "water.tif"))
