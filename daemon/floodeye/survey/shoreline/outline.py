"""The shoreline as lines. The edge of the picture or of its data is no shore."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from contourpy import contour_generator

from floodeye.arrays import Floats
from floodeye.survey.grid import TILE_PX, Box, Grid
from floodeye.survey.progress import Track
from floodeye.survey.raster import Raster
from floodeye.survey.shoreline.masks import NO_DATA, read_mask

JUST_UNDER_HALF = 0.49  # so that water which touches at a corner is one body


def shorelines(mask: Raster, track: Track, tile_px: int = TILE_PX) -> Iterator[Floats]:
    """Lines of (column, row), midway between water and land pixels, whole across tiles."""
    tiles = track(mask.grid.tiles(tile_px), "Tracing")
    return map(_corners, _joined(piece for tile in tiles for piece in _pieces(mask, tile.core)))


def feature(line: Floats, grid: Grid) -> tuple[dict[str, Any], dict[str, Any]]:
    length_m = float(np.hypot(*(np.diff(line, axis=0) * grid.pixel_m).T).sum())
    geometry = {"type": "LineString", "coordinates": grid.to_map(line).tolist()}
    return geometry, {"length_m": round(length_m, 2)}


def _pieces(mask: Raster, core: Box) -> Iterator[Floats]:
    box = replace(mask.grid.padded(core, 1), top=core.top, left=core.left)
    values = read_mask(mask, mask.grid, box)
    if min(box.shape) < 2 or values.min() == values.max():
        return
    seen = np.ma.masked_array(values, values == NO_DATA)
    tracer = contour_generator(z=seen, corner_mask=False, line_type="Separate")
    for line in tracer.lines(JUST_UNDER_HALF):
        yield np.rint(np.asarray(line) * 2) / 2 + (box.left + 0.5, box.top + 0.5)


def _joined(pieces: Iterable[Floats]) -> Iterator[Floats]:
    """All pieces keep the water on the same side, so one's end is the next one's start."""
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


def _corners(line: Floats) -> Floats:
    turns = np.diff(line, n=2, axis=0).any(axis=1)
    return np.asarray(line[np.concatenate([[True], turns, [True]])])
