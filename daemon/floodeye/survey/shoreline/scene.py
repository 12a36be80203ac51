"""Everything that is settled once for a whole scene, so that its tiles agree."""

import math
from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats, Ints
from floodeye.errors import UsageError
from floodeye.survey.grid import Box
from floodeye.survey.progress import Track
from floodeye.survey.raster import Raster
from floodeye.survey.shoreline.edges import edge_strength
from floodeye.survey.shoreline.merging import MergeRule, Neighbours, neighbours
from floodeye.survey.shoreline.pixels import BANDS, TINY, Pixels
from floodeye.survey.shoreline.segments import segment, smallest_area_px
from floodeye.survey.shoreline.thresholds import Sample

SAMPLE_PX = 1_000_000
BLOCK_PX = 512
MERGE_BLOCKS = 12


@dataclass(frozen=True)
class Scene:
    raster: Raster
    sample: Sample
    white: tuple[float, float]
    """The 99th percentiles of visible brightness and of NIR, which stand for full brightness."""
    blocks: list[Box]
    """Those that hold data."""

    @property
    def smallest_px(self) -> int:
        return smallest_area_px(math.sqrt(self.raster.grid.pixel_area_m2))

    def segments(self, pixels: Pixels) -> Ints:
        visible = np.moveaxis(np.clip(self._scaled(pixels)[:3], 0, 1), 0, -1)
        layers = np.concatenate([self._scaled(pixels), pixels.ndwi[None]])
        return segment((visible * 255).astype(np.uint8), layers, pixels.valid, self.smallest_px)

    def neighbours(self, pixels: Pixels, labels: Ints) -> Neighbours:
        return neighbours(labels, self._scaled(pixels), edge_strength(pixels.ndwi), pixels.valid)

    def merge_rule(self, track: Track) -> MergeRule:
        """From blocks drawn evenly over the scene; the fixed seed keeps them out of columns."""
        drawn = np.random.default_rng(0).permutation(len(self.blocks))[:MERGE_BLOCKS]
        terms = []
        for number in track(list(drawn), "Scoring borders"):
            pixels = read_pixels(self.raster, self.blocks[number])
            terms.append(self.neighbours(pixels, self.segments(pixels)).terms)
        return MergeRule.fitted(np.concatenate(terms))

    def _scaled(self, pixels: Pixels) -> Floats:
        return pixels.bands / np.array(self.white, np.float32)[[0, 0, 0, 1], None, None]


def read_pixels(raster: Raster, box: Box) -> Pixels:
    patch = raster.read(BANDS, box)
    return Pixels.of(patch.values, patch.valid)


def sample_scene(raster: Raster, track: Track) -> Scene:
    step = math.ceil(math.sqrt(raster.grid.rows * raster.grid.columns / SAMPLE_PX))
    drawn, blocks = [], []
    for tile in track(raster.grid.tiles(BLOCK_PX), "Sampling"):
        pixels = read_pixels(raster, tile.core)
        if pixels.valid.any():
            layers = (pixels.ndwi, pixels.nir, pixels.roughness, pixels.brightness)
            chosen = pixels.valid[::step, ::step]
            drawn.append(np.stack([layer[::step, ::step][chosen] for layer in layers]))
            blocks.append(tile.core)
    if not any(block.size for block in drawn):
        raise UsageError(f"{raster.path}: holds next to no data; check its no-data value")
    ndwi, nir, roughness, visible = np.concatenate(drawn, axis=1)
    white = float(np.percentile(visible, 99)) + TINY, float(np.percentile(nir, 99)) + TINY
    return Scene(raster, Sample(ndwi, nir, roughness, visible), white, blocks)
