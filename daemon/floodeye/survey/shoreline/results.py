"""Run a shoreline survey: masks, their shorelines, the change between two dates, and scores."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from contourpy import contour_generator
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.warp import transform_bounds
from scipy.spatial import KDTree

from floodeye.arrays import Floats, Ints, Mask
from floodeye.errors import UsageError
from floodeye.survey import Track, no_progress
from floodeye.survey.grid import TILE_PX, Box, RasterGrid, is_on_earth
from floodeye.survey.outputs import (
    PREVIEW_PX,
    add_legend,
    render_scene,
    rounded_ratio,
    tint,
    write_geojson,
    write_geotiff,
    write_json,
    write_png,
)
from floodeye.survey.raster import Raster, open_raster
from floodeye.survey.shoreline.alternatives import shares_disagree
from floodeye.survey.shoreline.detection import (
    DRY,
    MASK_COLOURS,
    NO_DATA,
    WATER,
    Detection,
    ShorelineSettings,
    detect_water,
    overlap_next_tiles,
)
from floodeye.survey.shoreline.pixels import WaterIndex
from floodeye.survey.shoreline.thresholds import WaterThresholds

log = logging.getLogger(__name__)

RASTER_FILES = ("water.tif", "water-later.tif", "change.tif")
GAINED, LOST = 2, 3  # values of a change map, besides those of a mask
SCORE_BAND_PX = 100  # wide, with the reference's shore down its middle
_COLOURS = MASK_COLOURS | {GAINED: (255, 220, 0), LOST: (230, 0, 120)}
_CONTOUR_LEVEL = 0.49  # just under a half, so that water which touches at a corner is one body


def check_inputs(
    image: Raster, later: Raster | None, reference: Raster | None, index: WaterIndex
) -> None:
    """Raise a UsageError for a file that does not fit, before any work is done."""
    for scene in filter(None, (image, later)):
        _check_bands(scene, index)
        scene.require_clear()
    for other in filter(None, (later, reference)):
        _check_alignable(image, other)
    if reference:
        _check_reference(reference)


def _check_bands(scene: Raster, index: WaterIndex) -> None:
    if set(scene.band_names) == {"red", "green", "blue"}:
        raise UsageError(
            f"{scene.path}: has only red, green and blue, and water is found by near infrared; for "
            "a colour-infrared picture give --bands nir,red,green, else try `survey landcover`"
        )
    scene.require_bands("green", "red", "nir", *(["swir"] if index is WaterIndex.MNDWI else []))


def _check_alignable(first: Raster, other: Raster) -> None:
    if other.grid.matches(first.grid):
        return
    if not (is_on_earth(first.grid.crs) and is_on_earth(other.grid.crs)):
        raise UsageError(
            f"{other.path}: is not on the grid of {first.path}, and one of them has no coordinate "
            "system to align them by; assign it one"
        )
    a, b = (
        np.reshape(transform_bounds(raster.grid.crs, "EPSG:4326", *raster.dataset.bounds), (2, 2))
        for raster in (first, other)
    )
    if (a.min(axis=0) >= b.max(axis=0)).any() or (b.min(axis=0) >= a.max(axis=0)).any():
        raise UsageError(f"{other.path}: shares no ground with {first.path}; is it the right file?")


def _check_reference(reference: Raster) -> None:
    overview = reference.read_overview([1])
    values = np.unique(overview.values[0][overview.valid])
    if reference.dataset.count > 1 or not np.isin(values, (DRY, WATER, -1, NO_DATA)).all():
        raise UsageError(
            f"{reference.path}: not a water mask; it needs one band, with 1 for water, 0 for land "
            "and -1, 255 or its no-data value for the rest"
        )
    if NO_DATA in values and WATER not in values:
        raise UsageError(f"{reference.path}: has 255 but no 1; save it with 1 for water")


def survey_shoreline(
    image: Raster,
    later: Raster | None,
    reference: Raster | None,
    out: Path,
    settings: ShorelineSettings,
    track: Track,
) -> dict[str, Any]:
    """Write the masks, shorelines, previews and report to `out`, and return the report."""
    # With one index for both dates, a difference between indices is not taken for change.
    settings = replace(settings, index=settings.choose_index(*filter(None, (image, later))))
    report = {"version": 1} | _survey_date(image, out, "", settings, track)
    with open_raster(out / "water.tif") as mask:
        if reference:
            report["reference"] = asdict(score_mask(mask, reference, track))
        if later:
            report["later"] = _survey_date(later, out, "-later", settings, track)
            if not later.grid.matches(mask.grid):
                log.info("%s: aligned to the grid of %s, by nearest pixel", later.path, image.path)
            report["change"] = _survey_change(image, mask, out, track)
    write_json(out / "shoreline.json", report)
    return report


def _survey_date(
    image: Raster, out: Path, suffix: str, settings: ShorelineSettings, track: Track
) -> dict[str, Any]:
    path = out / f"water{suffix}.tif"
    detection = detect_water(image, path, settings, track)
    with open_raster(path) as mask:
        areas_m2 = _measure_areas_m2(mask)
        length_m = _write_shorelines(out / f"shoreline{suffix}.geojson", mask, track)
        _write_preview(out / f"shoreline{suffix}.png", image, mask, {"water": WATER})
    water, land, grid = areas_m2[WATER], areas_m2[DRY], image.grid
    scene = "shore" if water and land else "only_water" if water else "no_water"
    share = rounded_ratio(water, water + land) or 0.0
    return {
        "image": str(image.path),
        "scene": scene,
        **_report_thresholds(detection),
        f"water_{grid.area_unit}": round(water, 1),
        f"land_{grid.area_unit}": round(land, 1),
        f"shoreline_{grid.length_unit}": round(length_m, 1),
        **image.cloud_report,
        "water_share": share,
        **_report_doubt(image, detection, share, scene != "shore" and settings.threshold is None),
    }


def _report_thresholds(detection: Detection) -> dict[str, Any]:
    """Return the index and its thresholds; None for each that the mask does not depend on."""
    index, found = detection.index, detection.thresholds
    limits = {"mndwi": found.mndwi if found else None, "ndwi": None, "nir": None}
    if isinstance(found, WaterThresholds):
        limits["ndwi"] = found.ndwi if index is WaterIndex.NDWI else None
        limits["nir"] = found.nir if np.isfinite(found.nir) else None
    rounded = {f"{name}_threshold": value and round(value, 4) for name, value in limits.items()}
    return {"index": str(index), **rounded}


def _report_doubt(
    image: Raster, detection: Detection, share: float, is_unsplit: bool
) -> dict[str, Any]:
    """Return the range of plausible shares of water, and warn if it is wide or has no shore."""
    others = detection.alternatives
    shares = [share, *(other.water_share for other in others)]
    low, high, warning = min(shares), max(shares), None
    if is_uncertain := shares_disagree(low, high):
        farthest = max(others, key=lambda other: abs(other.water_share - share))
        warning = (
            f"plausible thresholds find {low:.1%} to {high:.1%} water, and this mask has "
            f"{share:.1%}; look at the preview, and for {farthest.water_share:.1%} give "
            f"{farthest.flags}"
        )
    elif is_unsplit:
        warning = (
            f"no shore found, and plausible thresholds find {low:.1%} to {high:.1%} water; if the "
            f"preview is wrong, give --index {detection.index} and a --threshold"
        )
    if warning:
        log.warning("%s: %s", image.path, warning)
    return {
        "water_share_range": [low, high],
        "uncertain": is_uncertain,
        "alternatives": [asdict(other) | {"flags": other.flags} for other in others],
        "warning": warning,
    }


def _survey_change(image: Raster, mask: Raster, out: Path, track: Track) -> dict[str, Any]:
    """Map the land gained and lost between the two dates, on the earlier one's grid."""
    path, grid = out / "change.tif", mask.grid
    with (
        open_raster(out / "water-later.tif") as later_mask,
        write_geotiff(path, grid, "uint8", NO_DATA, names=["change"], colours=_COLOURS) as write,
    ):
        for tile in track(grid.tiles(), "Comparing"):
            before, after = (_read_mask(source, grid, tile.core) for source in (mask, later_mask))
            values = np.where(before == after, before, np.where(after == DRY, GAINED, LOST))
            write(tile.core, np.where((before == NO_DATA) | (after == NO_DATA), NO_DATA, values))
    with open_raster(path) as change:
        areas_m2 = _measure_areas_m2(change)
        legend = {"water on both dates": WATER, "land gained": GAINED, "land lost": LOST}
        _write_preview(out / "change.png", image, change, legend)
    return {
        f"land_gained_{grid.area_unit}": round(areas_m2[GAINED], 1),
        f"land_lost_{grid.area_unit}": round(areas_m2[LOST], 1),
        f"compared_{grid.area_unit}": round(areas_m2.sum(), 1),
    }


def _read_mask(mask: Raster, grid: RasterGrid, box: Box) -> Ints:
    """Read a box of `grid` from the nearest pixels of a mask, which may lie on another grid."""
    if mask.grid.matches(grid):
        patch = mask.read([1], box)
        # GIS programs often declare 0 as no-data, which would leave a mask without land.
        values = np.where(patch.valid | (mask.dataset.nodata == DRY), patch.values[0], -1)
    else:
        with WarpedVRT(
            mask.dataset,
            resampling=Resampling.nearest,
            crs=grid.crs,
            transform=grid.crop(box).transform,
            height=box.shape[0],
            width=box.shape[1],
            src_nodata=mask.dataset.nodata or None,
            nodata=-1,
            dtype="float32",
        ) as warped:
            values = warped.read(1)
    return np.where((values == DRY) | (values == WATER), values, NO_DATA).astype(np.uint8)


def _measure_areas_m2(classes: Raster) -> Floats:
    """Return the area under each value of a mask or a change map."""
    areas_m2 = np.zeros(NO_DATA + 1)
    for tile in classes.grid.tiles():
        patch = classes.read([1], tile.core)
        counts = np.bincount(patch.values[0][patch.valid].astype(np.uint8), minlength=NO_DATA + 1)
        areas_m2 += counts * patch.grid.pixel_area_m2
    return areas_m2


def _write_preview(path: Path, image: Raster, classes: Raster, legend: Mapping[str, int]) -> None:
    picture, overview = render_scene(image), classes.read_overview([1], PREVIEW_PX)
    values, colours = overview.values[0], _COLOURS | {NO_DATA: (150, 150, 150)}
    if not overview.valid.all():
        values[~overview.valid], legend = NO_DATA, {**legend, "cloud or no data": NO_DATA}
    for value in legend.values():
        picture = tint(picture, values == value, colours[value], 0.6)
    write_png(path, add_legend(picture, {name: colours[value] for name, value in legend.items()}))


def _write_shorelines(path: Path, mask: Raster, track: Track) -> float:
    """Write a mask's shorelines as GeoJSON, and return their total length in metres."""
    grid, lengths_m = mask.grid, []

    def features() -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        for line in trace_shorelines(mask, track):
            length_m = round(float(np.hypot(*(np.diff(line, axis=0) * grid.pixel_m).T).sum()), 2)
            lengths_m.append(length_m)
            geometry = {"type": "LineString", "coordinates": grid.to_map(line).tolist()}
            yield geometry, {f"length_{grid.length_unit}": length_m}

    write_geojson(path, features(), grid.crs)
    return float(sum(lengths_m))


def trace_shorelines(
    mask: Raster, track: Track = no_progress, tile_px: int = TILE_PX
) -> Iterator[Floats]:
    """Yield lines of (column, row), midway between water and land pixels, whole across tiles.

    The edge of the picture or of its data is no shore. Only a line's ends and corners are kept.
    """
    tiles = track(mask.grid.tiles(tile_px), "Tracing")
    for line in _join_lines(piece for tile in tiles for piece in _trace_tile(mask, tile.core)):
        is_corner = np.diff(line, n=2, axis=0).any(axis=1)
        yield line[np.concatenate([[True], is_corner, [True]])]


def _trace_tile(mask: Raster, core: Box) -> Iterator[Floats]:
    box = overlap_next_tiles(mask.grid, core)
    values = _read_mask(mask, mask.grid, box)
    if min(box.shape) < 2 or values.min() == values.max():
        return
    known = np.ma.masked_array(values, values == NO_DATA)
    contours = contour_generator(z=known, corner_mask=False, line_type="Separate")
    for line in contours.lines(_CONTOUR_LEVEL):
        yield np.rint(np.asarray(line) * 2) / 2 + (box.left + 0.5, box.top + 0.5)


def _join_lines(pieces: Iterable[Floats]) -> Iterator[Floats]:
    """Join pieces end to start, which suffices since all keep the water on the same side."""
    by_start: dict[bytes, Floats] = {}
    by_end: dict[bytes, Floats] = {}
    for line in pieces:
        if (before := by_end.pop(line[0].tobytes(), None)) is not None:
            line = np.concatenate([by_start.pop(before[0].tobytes()), line[1:]])
        if (after := by_start.pop(line[-1].tobytes(), None)) is not None:
            line = np.concatenate([line[:-1], by_end.pop(after[-1].tobytes())])
        if (line[0] == line[-1]).all():
            yield line
        else:
            by_start[line[0].tobytes()] = by_end[line[-1].tobytes()] = line
    yield from by_start.values()


@dataclass(frozen=True)
class MaskScores:
    """IoU over the whole scene, and the paper's metrics in a band along the reference's shore.

    A figure is None where there is nothing to measure, as when a mask has no shore.
    """

    iou: float | None
    precision: float | None
    recall: float | None
    accuracy: float | None
    displacement_px: float | None
    displacement_m: float | None


def score_mask(
    mask: Raster, reference: Raster, track: Track = no_progress, tile_px: int = TILE_PX
) -> MaskScores:
    """Score a mask against a reference mask.

    Outcomes are counted tile by tile; scikit-learn's metrics would need every pixel in memory.
    """
    grid, in_scene, in_band = mask.grid, np.zeros(4, np.int64), np.zeros(4, np.int64)
    found_shores, true_shores = [], []
    for tile in track(grid.tiles(tile_px, SCORE_BAND_PX // 2 + 1), "Scoring"):
        found, truth = (_read_mask(source, grid, tile.padded) for source in (mask, reference))
        truth[found == NO_DATA] = NO_DATA
        shore, known = _mark_shore(truth), tile.crop(truth != NO_DATA)
        away_px = cv2.distanceTransform((~shore).astype("u1"), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        outcome = tile.crop(2 * (truth == WATER) + (found == WATER))
        in_scene += np.bincount(outcome[known], minlength=4)
        in_band += np.bincount(outcome[known & tile.crop(away_px <= SCORE_BAND_PX / 2)], None, 4)
        corner = np.array([tile.core.top, tile.core.left])
        found_shores.append((np.argwhere(tile.crop(_mark_shore(found))) + corner).astype(np.int32))
        true_shores.append((np.argwhere(tile.crop(shore)) + corner).astype(np.int32))
    if not in_scene.any():
        raise UsageError(f"{reference.path}: labels no pixel that the image shows")
    true_land, false_water, missed_water, true_water = in_band.tolist()
    apart_px, apart_m = _measure_displacement(
        true_shores, np.concatenate(found_shores), grid.pixel_m
    )
    return MaskScores(
        rounded_ratio(int(in_scene[3]), int(in_scene[1:].sum())),
        rounded_ratio(true_water, true_water + false_water),
        rounded_ratio(true_water, true_water + missed_water),
        rounded_ratio(true_water + true_land, int(in_band.sum())),
        apart_px,
        None if grid.in_pixels else apart_m,
    )


def _mark_shore(mask: Ints) -> Mask:
    """Mark the water pixels with land on one of their four sides."""
    cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
    return np.asarray((mask == WATER) & (cv2.dilate((mask == DRY).astype(np.uint8), cross) > 0))


def _measure_displacement(
    true_shores: list[Ints], found: Ints, pixel_m: tuple[float, float]
) -> tuple[float | None, float | None]:
    """Return the mean distance from the reference's shore to the found one, in px and in metres."""
    if not len(found):
        return None, None
    tree, total_px, total_m = KDTree(found, leafsize=64, balanced_tree=False), 0.0, 0.0
    for points in true_shores:
        steps: Floats = found[tree.query(points)[1]] - points
        total_px += np.hypot(*steps.T).sum()
        total_m += np.hypot(*(steps * pixel_m[::-1]).T).sum()
    count = sum(map(len, true_shores))
    return rounded_ratio(total_px, count), rounded_ratio(total_m, count)
