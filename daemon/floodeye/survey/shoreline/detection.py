"""Write the water mask of one scene, tile by tile. The size of the tiles changes no pixel of it.

Thresholds and the merge rule are fixed once for the scene. Three passes follow: grade the pixels
and merge segments; decide on each segment; keep the bodies of water that are large enough.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np

from floodeye.arrays import Floats, Ints, Mask
from floodeye.errors import UsageError
from floodeye.survey import Track, no_progress
from floodeye.survey.grid import TILE_PX, Box, RasterGrid, Tile
from floodeye.survey.outputs import write_geotiff
from floodeye.survey.raster import Raster
from floodeye.survey.shoreline.alternatives import Alternative, find_alternatives
from floodeye.survey.shoreline.pixels import BANDS, EPSILON, Pixels, WaterIndex, read_window
from floodeye.survey.shoreline.segments import (
    CELL_MARGIN_PX,
    CELL_PX,
    MergeRule,
    SegmentPairs,
    find_segment_pairs,
    find_segments,
    group_nodes,
    min_segment_px,
)
from floodeye.survey.shoreline.swir import SwirThresholds, find_swir_thresholds
from floodeye.survey.shoreline.thresholds import WaterThresholds, find_thresholds, is_all_water

Thresholds = WaterThresholds | SwirThresholds

DRY, WATER, NO_DATA = 0, 1, 255  # values of a mask
MASK_COLOURS = {DRY: (235, 225, 200), WATER: (0, 120, 255)}
UNSEEN, FIRM_LAND, LAND, LIKELY_WATER, SURE_WATER = range(5)  # grades of a pixel

SAMPLE_PX = 1_000_000
BLOCK_PX = 512
MERGE_RULE_BLOCKS = 12
ALL_WATER_SHARE = 0.95  # a segment with this much water is all water
FIRM_LAND_MARGIN = 0.6  # of the way from the thresholds to typical land
MIN_SHADOW_ROUGHNESS = 0.15  # open water stays under this, ripples and sensor noise included
MAX_SHADOW_BRIGHTNESS = 0.5  # of the land's; weedy ponds are as rough as shade, but lighter
MAX_SHADOW_INDEX = 0.4  # NDWI, and MNDWI where there is SWIR
UNPLACED_PIXEL_M = 10.0  # assumed for the smallest area in a picture with no georeference
MIN_SHADOW_INNER_PX = 4


@dataclass(frozen=True)
class ShorelineSettings:
    """The options of `floodeye survey shoreline`. `tile_px` is a multiple of CELL_PX."""

    index: WaterIndex | None = None
    threshold: float | None = None
    merge: bool = True
    tile_px: int = TILE_PX

    def choose_index(self, *scenes: Raster) -> WaterIndex:
        """Return the given index, else MNDWI if all scenes have SWIR and no threshold is given."""
        by_swir = self.threshold is None and all("swir" in scene.bands for scene in scenes)
        return self.index or (WaterIndex.MNDWI if by_swir else WaterIndex.NDWI)


@dataclass(frozen=True)
class Detection:
    """What decided a mask. `thresholds` is None if the scene was not split."""

    index: WaterIndex
    thresholds: Thresholds | None
    alternatives: list[Alternative]
    """The plausible thresholds; none if the user gave one."""


def detect_water(
    raster: Raster, path: Path, settings: ShorelineSettings, track: Track = no_progress
) -> Detection:
    """Write the mask to `path`, and return what decided it."""
    index, given = settings.choose_index(raster), settings.threshold
    scene = sample_scene(raster, track, with_swir=index is WaterIndex.MNDWI)
    sample = scene.sample
    thresholds: Thresholds | None = None
    if index is WaterIndex.MNDWI and given is None:
        thresholds, all_water = find_swir_thresholds(sample), True
        if thresholds is None and np.isinf(sample.white_level):
            index = WaterIndex.NDWI  # in unknown units, only NDWI tells open water from snow
    if index is not WaterIndex.MNDWI or given is not None:
        thresholds = find_thresholds(sample, index, given)
        all_water = is_all_water(sample, index, given)
    if thresholds:
        _write_split_mask(scene, path, thresholds, settings, track)
        likely = thresholds.is_likely(sample, thresholds.margin)
    else:
        value, likely = WATER if all_water else DRY, np.full(sample.valid.shape, all_water)
        uniform = (
            (tile.core, np.where(scene.read(tile.core).valid, value, NO_DATA))
            for tile in track(raster.grid.tiles(), "Writing")
        )
        write_mask(path, raster.grid, uniform)
    return Detection(index, thresholds, find_alternatives(sample, likely) if given is None else [])


def _write_split_mask(
    scene: "SampledScene",
    path: Path,
    thresholds: Thresholds,
    settings: ShorelineSettings,
    track: Track,
) -> None:
    grid = scene.raster.grid
    rule = scene.fit_merge_rule(track) if settings.merge else None
    boxes = [tile.core for tile in grid.tiles(settings.tile_px)]
    # Beside the result, since the system's temporary folder may be held in memory.
    with TemporaryDirectory(prefix=".shoreline-", dir=path.parent) as scratch:
        segments = RegionStitcher(Path(scratch, "segments"))
        for box in track(boxes, "Segmenting"):
            segments.add(box, *_segment_tile(scene, box, thresholds, rule))
        segments.join()
        bodies = RegionStitcher(Path(scratch, "bodies"))
        for box in track(boxes, "Finding water"):
            labels, sums, grades = segments.load(box)
            water = _decide_water(labels, sums, grades, thresholds)
            bodies.add(box, _label_regions(water), [water, water & (grades == SURE_WATER)], grades)
        bodies.join()
        masks = ((box, _keep_bodies(bodies, box, scene.min_px)) for box in track(boxes, "Writing"))
        write_mask(path, grid, masks)


def write_mask(path: Path, grid: RasterGrid, pieces: Iterable[tuple[Box, Ints]]) -> None:
    """Write a water mask from its pieces: 1 for water, 0 for land and 255 for no data."""
    with write_geotiff(
        path, grid, "uint8", NO_DATA, names=["water"], colours=MASK_COLOURS
    ) as write:
        for box, values in pieces:
            write(box, values)


@dataclass(frozen=True)
class SampledScene:
    """A raster with the statistics that are fixed once for all of it, so that its tiles agree."""

    raster: Raster
    sample: Pixels
    white: Floats
    """Full brightness in each band: the 99th percentile of visible brightness, or of NIR."""
    blocks: list[Box]
    """The blocks that hold data."""

    @property
    def min_px(self) -> int:
        """The smallest area of a segment or a body of water."""
        grid = self.raster.grid
        return min_segment_px(UNPLACED_PIXEL_M if grid.in_pixels else math.sqrt(grid.pixel_area_m2))

    def read(self, box: Box) -> Pixels:
        """Read a box, with the same bands as the sample."""
        return read_window(self.raster, box, with_swir=self.sample.has_swir)

    def segment(self, window: Pixels) -> Ints:
        """Label the mean-shift segments of a window."""
        scaled = window.bands[: len(BANDS)] / self.white
        visible = (np.moveaxis(np.clip(scaled[:3], 0, 1), 0, -1) * 255).astype(np.uint8)
        layers = np.concatenate([scaled, window.ndwi[None]])
        return find_segments(visible, layers, window.valid, self.min_px)

    def pair_segments(self, window: Pixels, labels: Ints) -> SegmentPairs:
        """List the neighbouring segments of a window."""
        return find_segment_pairs(
            labels, window.bands[: len(BANDS)] / self.white, window.ndwi, window.valid
        )

    def fit_merge_rule(self, track: Track) -> MergeRule:
        """Fit the rule to some blocks, drawn with a fixed seed: a regular step might line up."""
        chosen = np.random.default_rng(0).permutation(len(self.blocks))[:MERGE_RULE_BLOCKS]
        terms = []
        for number in track(list(chosen), "Scoring borders"):
            window = self.read(self.blocks[number])
            terms.append(self.pair_segments(window, self.segment(window)).terms)
        return MergeRule.fit(np.concatenate(terms))


def sample_scene(raster: Raster, track: Track, *, with_swir: bool = False) -> SampledScene:
    """Draw up to about SAMPLE_PX pixels evenly from a raster."""
    step = math.ceil(math.sqrt(raster.grid.rows * raster.grid.columns / SAMPLE_PX))
    samples, blocks = [], []
    for tile in track(raster.grid.tiles(BLOCK_PX), "Sampling"):
        window = read_window(raster, tile.core, with_swir=with_swir)
        if window.valid.any():
            layers = (*window.bands, window.roughness)
            valid = window.valid[::step, ::step]
            samples.append(np.stack([layer[::step, ::step][valid] for layer in layers]))
            blocks.append(tile.core)
    if not any(block.size for block in samples):
        raise UsageError(f"{raster.path}: holds next to no data; check its no-data value")
    drawn = np.concatenate(samples, axis=1)
    sample = Pixels(drawn[:-1], np.ones(drawn.shape[1], bool), drawn[-1])
    visible, nir = (float(np.percentile(v, 99)) + EPSILON for v in (sample.brightness, sample.nir))
    white = np.array([visible, visible, visible, nir], np.float32)[:, None, None]
    return SampledScene(raster, sample, white, blocks)


def _segment_tile(
    scene: SampledScene, core: Box, thresholds: Thresholds, rule: MergeRule | None
) -> tuple[Ints, list[Floats], Ints]:
    """Return a tile's merged segments, the layers that `_decide_water` sums, and its grades."""
    # One more cell on each side, with its margin, scores the borders that leave the tile.
    grid = scene.raster.grid
    near, far = grid.pad(core, CELL_PX), grid.pad(core, CELL_PX + CELL_MARGIN_PX)
    box = replace(far, top=near.top, left=near.left)
    tile = Tile(overlap_next_tiles(grid, core), box)
    window = scene.read(box)
    labels = scene.segment(window) if window.valid.any() else np.zeros(box.shape, np.int32)
    if rule and window.valid.any():
        # Segments further out were cut short by the window, and must not join any.
        labels = rule.merge(labels, scene.pair_segments(window, labels).among(tile.crop(labels)))
    grades = _grade_pixels(window, thresholds, scene.min_px)
    wet = grades >= LIKELY_WATER
    # The step at a bank is no texture, so only pixels with water all round them count.
    inner = cv2.erode(wet.astype(np.uint8), np.ones((5, 5), np.uint8))
    wetness = np.maximum(window.ndwi, window.mndwi) if window.has_swir else window.ndwi
    appearance = (inner * layer for layer in (window.roughness, window.brightness, wetness))
    layers = [grades != UNSEEN, wet, inner, *appearance]
    return tile.crop(labels), [tile.crop(layer) for layer in layers], tile.crop(grades)


def overlap_next_tiles(grid: RasterGrid, core: Box) -> Box:
    """Extend a tile by one pixel into the tiles to its right and below."""
    return replace(grid.pad(core, 1), top=core.top, left=core.left)


def _grade_pixels(window: Pixels, thresholds: Thresholds, min_px: int) -> Ints:
    grades = np.full(window.valid.shape, LAND, np.uint8)
    grades[thresholds.is_likely(window, thresholds.margin)] = LIKELY_WATER
    grades[thresholds.is_sure(window)] = SURE_WATER
    grades[~window.valid] = UNSEEN
    # Clear land in a piece of some size is never filled: 5 % of a sea could hold a breakwater.
    dry = grades == LAND
    pieces = _label_regions(dry)
    # A piece that leaves a tile's halo has CELL_PX pixels inside it, so every tile agrees.
    is_large = np.bincount(pieces.ravel()) >= min(min_px, CELL_PX)
    grades[dry & is_large[pieces] & ~thresholds.is_likely(window, FIRM_LAND_MARGIN)] = FIRM_LAND
    return grades


def _decide_water(labels: Ints, sums: Floats, grades: Ints, thresholds: Thresholds) -> Mask:
    """Mark the water: fill the segments that are nearly all water, and drop those of shadow."""
    valid_px, wet_px, inner_px = sums[:3]
    filled = (wet_px >= ALL_WATER_SHARE * valid_px)[labels] & (grades == LAND)
    # Shadow is dark, and about as textured as the land in the sun.
    roughness, brightness, wetness = sums[3:] / inner_px.clip(1)
    is_shadow = (
        (inner_px >= MIN_SHADOW_INNER_PX)
        & (roughness > max(MIN_SHADOW_ROUGHNESS, 0.75 * thresholds.land_roughness))
        & (brightness < MAX_SHADOW_BRIGHTNESS * thresholds.land_brightness)
        & (wetness < MAX_SHADOW_INDEX)
    )
    return np.asarray(((grades >= LIKELY_WATER) | filled) & ~is_shadow[labels])


def _keep_bodies(bodies: "RegionStitcher", core: Box, min_px: int) -> Ints:
    """Return a tile's mask, of the bodies that are large enough and hold enough sure water."""
    labels, (area_px, sure_px), grades = bodies.load(core)
    kept = (area_px >= min_px) & (sure_px >= min_px / 2)
    mask = np.where(grades == UNSEEN, NO_DATA, kept[labels].astype(np.uint8))
    return mask[: core.shape[0], : core.shape[1]]


def _label_regions(mask: Mask) -> Ints:
    """Label a mask's regions from 1. Corners connect, since a ditch may run diagonally."""
    return np.asarray(cv2.connectedComponents(mask.astype(np.uint8), connectivity=8)[1])


class RegionStitcher:
    """Sums over regions that span tiles, with only the regions on tile edges held in memory.

    `add` every tile in reading order, `join`, then `load` each. A tile's arrays reach one pixel
    into the tiles to its right and below. Regions that share such a pixel are one region.
    """

    def __init__(self, scratch: Path) -> None:
        scratch.mkdir()
        self._scratch = scratch
        # Each region on a tile's edge is a node of a graph, which links it to the next tile's.
        self._node_count = 0
        self._node_sums: list[Floats] = []
        self._links = [np.zeros((2, 0), np.int64)]
        self._edge_labels: dict[Box, tuple[Ints, int]] = {}  # with the first one's node
        self._unlinked_sides: dict[tuple[int, int, str], Ints] = {}

    def add(self, core: Box, labels: Ints, layers: Sequence[Floats], grades: Ints) -> None:
        """Sum `layers` by label over a tile's core, and store them with its labels and grades."""
        own, count = np.s_[: core.shape[0], : core.shape[1]], int(labels.max()) + 1
        flat = labels[own].ravel()
        sums = np.stack([np.bincount(flat, layer[own].ravel(), count) for layer in layers], axis=1)
        np.savez_compressed(self._path(core), labels=labels, sums=sums, grades=grades)

        on_edge = np.unique(np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]]))
        nodes = np.zeros(count, np.int64)
        nodes[on_edge] = self._node_count + np.arange(len(on_edge))
        self._edge_labels[core] = on_edge, self._node_count
        self._node_sums.append(sums[on_edge])
        self._node_count += len(on_edge)

        for side, line in (("top", labels[0]), ("left", labels[:, 0])):
            if (earlier := self._unlinked_sides.pop((core.top, core.left, side), None)) is not None:
                self._links.append(np.unique(np.stack([earlier, nodes[line]]), axis=1))
        self._unlinked_sides[core.bottom, core.left, "top"] = nodes[labels[-1]]
        self._unlinked_sides[core.top, core.right, "left"] = nodes[labels[:, -1]]

    def join(self) -> None:
        """Add up the sums of the regions that span tiles."""
        group = group_nodes(self._node_count, *np.concatenate(self._links, axis=1))
        layers = np.concatenate(self._node_sums).T
        self._totals = np.stack([np.bincount(group, layer)[group] for layer in layers], axis=1)

    def load(self, core: Box) -> tuple[Ints, Floats, Ints]:
        """Return a tile's labels, the whole scene's sums as (layers, labels), and its grades."""
        with np.load(self._path(core)) as saved:
            labels, sums, grades = saved["labels"], saved["sums"], saved["grades"]
        on_edge, first_node = self._edge_labels[core]
        sums[on_edge] = self._totals[first_node : first_node + len(on_edge)]
        return labels, sums.T, grades

    def _path(self, core: Box) -> Path:
        return self._scratch / f"{core.top}-{core.left}.npz"
