"""The water of one scene, tile by tile. The tiles' size changes no pixel of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from floodeye.arrays import Ints
from floodeye.survey.grid import TILE_PX, Box, Tile
from floodeye.survey.progress import Track, silently
from floodeye.survey.raster import Raster
from floodeye.survey.shoreline import rules
from floodeye.survey.shoreline.cells import CELL_PX, MARGIN_PX
from floodeye.survey.shoreline.masks import DRY, NO_DATA, WATER, write_mask
from floodeye.survey.shoreline.merging import MergeRule
from floodeye.survey.shoreline.scene import Scene, read_pixels, sample_scene
from floodeye.survey.shoreline.stitching import Stitcher
from floodeye.survey.shoreline.thresholds import Index, Thresholds, all_water, find_thresholds

Pieces = Iterator[tuple[Box, Ints]]


@dataclass(frozen=True)
class Settings:
    index: Index = Index.NDWI
    threshold: float | None = None
    merge: bool = True
    tile_px: int = TILE_PX
    """A multiple of CELL_PX."""


def detect(
    raster: Raster, path: Path, settings: Settings, track: Track = silently
) -> Thresholds | None:
    """Write the mask to `path`. Gives the thresholds, or None for a scene without a shore."""
    scene = sample_scene(raster, track)
    limits = find_thresholds(scene.sample, settings.index, settings.threshold)
    if limits is None:
        wet = all_water(scene.sample, settings.index, settings.threshold)
        write_mask(path, raster.grid, _uniform(raster, WATER if wet else DRY, track))
        return None
    rule = scene.merge_rule(track) if settings.merge else None
    tiles = raster.grid.tiles(settings.tile_px)
    # Beside the result, since the system's temporary folder may be held in memory.
    with TemporaryDirectory(prefix=".shoreline-", dir=path.parent) as scratch:
        segments, bodies = Stitcher(Path(scratch, "segments")), Stitcher(Path(scratch, "bodies"))
        for tile in track(tiles, "Segmenting"):
            _segment(scene, tile.core, limits, rule, segments)
        segments.join()
        for tile in track(tiles, "Finding water"):
            _find_bodies(tile.core, limits, segments, bodies)
        bodies.join()
        kept = (
            _keep_bodies(tile.core, bodies, scene.smallest_px) for tile in track(tiles, "Writing")
        )
        write_mask(path, raster.grid, kept)
    return limits


def _uniform(raster: Raster, value: int, track: Track) -> Pieces:
    for tile in track(raster.grid.tiles(), "Writing"):
        yield tile.core, np.where(read_pixels(raster, tile.core).valid, value, NO_DATA)


def _segment(
    scene: Scene, core: Box, limits: Thresholds, rule: MergeRule | None, into: Stitcher
) -> None:
    # One cell more on each side, with its margin, scores the borders that leave the tile.
    grid = scene.raster.grid
    near, far = grid.padded(core, CELL_PX), grid.padded(core, CELL_PX + MARGIN_PX)
    window = replace(far, top=near.top, left=near.left)
    pixels = read_pixels(scene.raster, window)
    labels = scene.segments(pixels) if pixels.valid.any() else np.zeros(window.shape, np.int32)
    grades = rules.grade(pixels, limits, scene.smallest_px)
    shared = Tile(replace(grid.padded(core, 1), top=core.top, left=core.left), window)
    if rule and pixels.valid.any():
        # Segments further out were cut short by the window, and may not join any.
        labels = rule.merge(labels, scene.neighbours(pixels, labels).among(shared.crop(labels)))
    layers = [shared.crop(layer) for layer in rules.evidence(pixels, grades)]
    into.add((core.top, core.left), core.shape, shared.crop(labels), layers, shared.crop(grades))


def _find_bodies(core: Box, limits: Thresholds, segments: Stitcher, into: Stitcher) -> None:
    merged, sums, grades = segments.recall((core.top, core.left))
    water = rules.decide(merged, sums, grades, limits)
    layers = [water, water & (grades == rules.SURE)]
    into.add((core.top, core.left), core.shape, rules.patches(water), layers, grades)


def _keep_bodies(core: Box, bodies: Stitcher, smallest_px: int) -> tuple[Box, Ints]:
    """Those that are large enough, and do not rest on doubtful pixels alone."""
    labels, (area_px, sure_px), grades = bodies.recall((core.top, core.left))
    kept = (area_px >= smallest_px) & (sure_px >= smallest_px / 2)
    mask = np.where(grades == rules.UNSEEN, NO_DATA, kept[labels].astype(np.uint8))
    return core, mask[: core.shape[0], : core.shape[1]]
