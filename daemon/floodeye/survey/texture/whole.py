"""The NGTDM of a whole image, tallied tile by tile."""

import logging
import math
from dataclasses import replace

import numpy as np

from floodeye.arrays import Floats, Mask
from floodeye.errors import FloodeyeError
from floodeye.survey.progress import Track, silently
from floodeye.survey.texture.levels import Scale
from floodeye.survey.texture.matrix import LEVEL_COUNT, Matrix, Neighbourhood, matrix
from floodeye.survey.texture.source import Part, Source, read_padded

log = logging.getLogger(__name__)

DEFAULT_LEVELS = 64
_TILE_PX = 1024


def in_levels(source: Source, count: int | None, span: tuple[float, float] | None) -> Source:
    """The source as grey levels: `count` bins over `span`, or over its own range.

    Given neither, whole numbers from 0 to 255 stand as they are.
    """
    scale = Scale(*span, count or DEFAULT_LEVELS) if span else _own_scale(source, count)

    def read(part: Part) -> tuple[Floats, Mask]:
        values, valid = source.read(part)
        levels = scale.levels(values, valid) if scale else np.where(valid, values, 0)
        return levels.astype(np.uint16), valid

    return replace(source, read=read)


def whole_matrix(
    levels: Source, around: Neighbourhood, track: Track = silently, tile_px: int = _TILE_PX
) -> Matrix:
    far, tiles = around.distance_px, _tiles(levels.shape, tile_px)
    total = Matrix(np.zeros(LEVEL_COUNT, np.int64), np.zeros(LEVEL_COUNT))
    for tile in track(tiles, "Counting") if len(tiles) > 1 else tiles:
        rows, columns = (slice(span.start - far, span.stop + far) for span in tile)
        values, valid = read_padded(levels.read, levels.shape, (rows, columns))
        total += matrix(values, valid, around, np.s_[far:-far, far:-far])
    if not total.counts.any():
        raise FloodeyeError(
            f"{levels.path}: no pixel has the neighbours it needs; check the picture's size and "
            "no-data against --mask, --distance and --complete"
        )
    return total


def _own_scale(source: Source, count: int | None) -> Scale | None:
    low, high, whole = math.inf, -math.inf, True
    for values, valid in map(source.read, _tiles(source.shape, _TILE_PX)):
        if (known := values[valid]).size:
            low, high = min(low, float(known.min())), max(high, float(known.max()))
            whole = whole and bool((known == np.floor(known)).all())
    if low > high or (count is None and whole and low >= 0 and high <= 255):
        return None
    if count is None:
        log.info("%s: %g to %g, taken as %d grey levels", source.path, low, high, DEFAULT_LEVELS)
    return Scale(low, high, count or DEFAULT_LEVELS)


def _tiles(shape: tuple[int, int], side: int) -> list[Part]:
    rows, columns = ([slice(at, min(at + side, n)) for at in range(0, n, side)] for n in shape)
    return [(down, across) for down in rows for across in columns]
