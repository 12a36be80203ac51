"""Water masks of rendered scenes and of a real flood."""

from dataclasses import astuple

import numpy as np
import pytest

from floodeye.survey import no_progress
from floodeye.survey.raster import open_raster
from floodeye.survey.shoreline.detection import ShorelineSettings, detect_water, sample_scene
from floodeye.survey.shoreline.pixels import read_window
from floodeye.survey.shoreline.results import score_mask, trace_shorelines
from floodeye.survey.shoreline.thresholds import find_otsu_threshold
from tests.needs import real_data
from tests.survey.shoreline.scenes import (
    CROP,
    FLOODED_CROP,
    GRASS,
    SEA,
    SHADE,
    SILT,
    SNOW,
    SOIL,
    THIN_CLOUD,
    WET_SAND,
    coast,
    ground,
    read,
    save,
)


@pytest.fixture
def water(tmp_path):
    def find_water(bands, **settings):
        names = "b,g,r,n" + (",swir" if len(bands) == 5 else "")
        with open_raster(save(tmp_path / "scene.tif", bands), names) as raster:
            detect_water(raster, tmp_path / "water.tif", ShorelineSettings(**settings))
        return read(tmp_path / "water.tif")

    return find_water


def test_the_threshold_lies_in_the_middle_of_a_gap_in_the_histogram():
    assert find_otsu_threshold(np.repeat([0.0, 1, 9, 10], 50)) == pytest.approx(5, abs=0.04)
    assert find_otsu_threshold(np.full(9, 3.0)) == pytest.approx(3)


def test_fields_of_two_kinds_hold_no_water(water):
    assert not water(np.dstack([ground(GRASS), ground(SOIL)])).any()


def test_deep_and_shallow_water_hold_no_land(water):
    assert water(np.dstack([ground(SEA), ground((900, 1500, 800, 180))])).all()


@pytest.mark.parametrize(("around", "spot"), [(GRASS, SEA), (SEA, GRASS)])
def test_a_lone_pond_or_islet_is_found(water, around, spot):
    bands = ground(around)
    bands[:, 20:30, 60:70] = ground(spot, (10, 10))
    mask = water(bands) == (spot is SEA)
    assert mask[20:30, 60:70].all()
    assert mask.sum() == 100


def test_bare_soil_beside_a_small_lake_is_land(water):
    bands = np.dstack([coast(15), ground(SOIL, (96, 40))])
    assert water(bands).sum() == 96 * 15


def strips(*kinds_and_widths):
    return np.dstack([ground(kind, (64, width)) for kind, width in kinds_and_widths])


@pytest.mark.parametrize("count", [4, 5])
@pytest.mark.parametrize(("silt", "sand", "crop"), [(40, 20, 40), (3, 0, 125), (95, 0, 5)])
def test_muddy_water_is_told_from_wet_sand_at_any_share(water, count, silt, sand, crop):
    mask = water(strips((SILT, silt), (WET_SAND, sand), (CROP, crop))[:count])
    assert mask[:, :silt].all()
    assert mask[:, silt:].mean() < 0.01


def test_a_clear_sea_does_not_hide_a_muddy_flood(water):
    bands = np.dstack([ground(SEA, (64, 60)), strips((SILT, 20), (CROP, 40))[:4]])
    assert (water(bands) == (np.arange(120) < 80)).all()


@pytest.mark.parametrize("scale", [1, 1e-4])
def test_swir_finds_flooded_crops_but_not_snow_or_thin_cloud(water, scale):
    bands = strips((FLOODED_CROP, 20), (CROP, 60), (SNOW, 20), (THIN_CLOUD, 20))
    assert (water(bands * scale) == (np.arange(120) < 20)).all()


@pytest.mark.parametrize("scale", [1, 1e-4])
@pytest.mark.parametrize(("kind", "expected"), [(SILT, 1), (SNOW, 0), (WET_SAND, 0)])
def test_one_kind_of_ground_is_not_split_by_swir(water, scale, kind, expected):
    assert (water(ground(kind, (32, 32)) * scale) == expected).all()


@pytest.mark.slow
@pytest.mark.parametrize(("count", "min_iou"), [(4, 0.88), (5, 0.93)])
def test_a_real_muddy_flood_is_found_whole_and_in_tiles(water, count, min_iou):
    with open_raster(real_data("multispectral/muddy_flood/India_900498_S2Hand.tif")) as raster:
        bands = raster.read(["blue", "green", "red", "nir", "swir"][:count]).values
    truth = read(real_data("multispectral/muddy_flood/India_900498_LabelHand.tif"))
    mask = water(bands)
    found, wet = (mask == 1) & (truth >= 0), truth == 1
    assert (found & wet).sum() / (found | wet).sum() > min_iou
    assert (water(bands, tile_px=192) == mask).all()


def test_shade_and_puddles_are_dropped_but_a_pond_is_kept(water):
    bands = coast()
    bands[:, 10:30, 60:80] = ground(SHADE, (20, 20), texture=0.12)
    bands[:, 50:70, 60:80] = ground(SHADE, (20, 20), texture=0.005)
    bands[:, 80:84, 60:64] = ground(SEA, (4, 4))
    mask = water(bands)
    assert mask[50:70, 60:80].all()
    assert mask[:, 40:].sum() == 400


def test_glints_are_filled_but_a_jetty_one_pixel_wide_stays(water):
    bands = coast(80)
    bands[3, 5:40:9, 5:70:9] = 2500
    bands[:, 60, 10:80] = np.array(SOIL)[:, None]
    mask = water(bands)
    assert mask[:50, :80].all()
    assert not mask[60, 10:80].any()


def test_merging_joins_the_seas_segments_and_keeps_the_land_out(tmp_path):
    with open_raster(save(tmp_path / "scene.tif", coast(80)), "b,g,r,n") as raster:
        scene, pixels = sample_scene(raster, no_progress), read_window(raster, raster.grid.whole)
        labels = scene.segment(pixels)
        merged = scene.fit_merge_rule(no_progress).merge(
            labels, scene.pair_segments(pixels, labels)
        )
    assert len(np.unique(merged[:, :80])) < len(np.unique(labels[:, :80]))
    assert not np.isin(merged[:, 80:], merged[:, :80]).any()


def test_tiles_leave_no_seams_on_a_real_flood(tmp_path):
    with open_raster(real_data("multispectral/flood_bgrn.tif")) as raster:
        bands = raster.read([1, 2, 3, 4]).values[:, 100:300, 300:493]
    with open_raster(save(tmp_path / "crop.tif", bands, pixel_m=10), "b,g,r,n") as raster:
        detect_water(raster, tmp_path / "whole.tif", ShorelineSettings())
        detect_water(raster, tmp_path / "tiled.tif", ShorelineSettings(tile_px=64))
    assert 0.2 < read(tmp_path / "whole.tif").mean() < 0.8
    assert (read(tmp_path / "whole.tif") == read(tmp_path / "tiled.tif")).all()
    with open_raster(tmp_path / "whole.tif") as mask:
        whole, tiled = (
            sorted(
                np.abs(np.diff(line, axis=0)).sum()
                for line in trace_shorelines(mask, no_progress, size)
            )
            for size in (64, 1024)
        )
    assert whole == tiled


def test_a_real_flood_is_mapped_better_than_by_ndwi_and_otsu(tmp_path):
    with open_raster(real_data("multispectral/flood_bgrn.tif")) as raster:
        detect_water(raster, tmp_path / "water.tif", ShorelineSettings())
    label = real_data("multispectral/flood_label.tif")
    with open_raster(tmp_path / "water.tif") as mask, open_raster(label) as reference:
        scores = score_mask(mask, reference)
        tiled = score_mask(mask, reference, tile_px=200)
    assert astuple(tiled) == pytest.approx(astuple(scores), rel=1e-3)
    assert scores.iou > 0.73
