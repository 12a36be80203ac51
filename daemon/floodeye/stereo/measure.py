"""Measure recorded footage from one pair, or from several that overlap, on one grid."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

import numpy as np

from floodeye.arrays import Frame, Mask
from floodeye.errors import UsageError
from floodeye.stereo.calibration import OrientedPair
from floodeye.stereo.coverage import classify_cells, water_coverage
from floodeye.stereo.footage import Footage
from floodeye.stereo.geometry import MAX_CELLS, WaterGrid, WaterSurface, default_grid
from floodeye.stereo.gridding import merge_surfaces
from floodeye.stereo.matching import Matcher
from floodeye.stereo.pairing import TOLERANCE_S, Epoch, pair_frames
from floodeye.stereo.plots import CameraFrame
from floodeye.stereo.surface_file import MeasuredEpoch

log = logging.getLogger(__name__)

T = TypeVar("T")
Corners = tuple[tuple[float, float], tuple[float, float]]

_WAVE_REACH_BASELINES, _WAVE_REACH_HEIGHTS = 60, 15


@dataclass(frozen=True, eq=False)
class OrientedFootage:
    """One pair's synchronised footage, and its cameras."""

    footage: Footage
    oriented: OrientedPair


def shared_grid(
    recordings: Sequence[OrientedFootage],
    area: Corners | None,
    reach_m: float | None,
    cell_m: float | None,
) -> WaterGrid:
    """Return a grid over `area`, or else over all that the pairs see."""
    rigs = [recording.oriented for recording in recordings]
    grids = [default_grid(rig.pair, rig.level_m, reach_m, None if area else cell_m) for rig in rigs]
    if reach_m is None and area is None:
        grids += [grid for rig in rigs for grid in _wave_study_grids(rig)]
    ends = np.array([(grid.x_m[end], grid.y_m[end]) for grid in grids for end in (0, -1)])
    (x0, y0), (x1, y1) = area or (ends.min(axis=0), ends.max(axis=0))
    cell_m = cell_m or grids[0].cell_m
    rows, columns = (math.ceil(side / cell_m - 1e-6) + 1 for side in (y1 - y0, x1 - x0))
    if rows * columns > MAX_CELLS:
        raise UsageError(
            f"a grid of {rows:,} x {columns:,} cells is over the limit of {MAX_CELLS:,}; "
            "give a larger --cell or a smaller --area"
        )
    return WaterGrid((float(x0), float(y0)), cell_m, (rows, columns))


def _wave_study_grids(rig: OrientedPair) -> Iterator[WaterGrid]:
    """Yield a grid that reaches further than a gauge's: a study of waves needs whole crests."""
    height_m = float(rig.pair.middle_m[2]) - rig.level_m
    reach_m = min(_WAVE_REACH_BASELINES * rig.pair.baseline_m, _WAVE_REACH_HEIGHTS * height_m)
    with suppress(UsageError):  # a long lens sees no water so near, and keeps its usual grid
        yield default_grid(rig.pair, rig.level_m, reach_m)


def check_mergeable(recordings: Sequence[OrientedFootage]) -> None:
    """Raise `UsageError` unless all pairs share one survey and overlap in time."""
    main, *others = recordings
    for other in others:
        path = other.footage.first.path
        if not (main.oriented.surveyed and other.oriented.surveyed):
            raise UsageError(
                "--pair: every calibration folder needs poses in one survey, or the pairs cannot "
                "share a grid; run `floodeye calibrate pose` for each camera"
            )
        if other.footage.timed != main.footage.timed:
            raise UsageError(f"--pair: {path} or the first pair has no times; give --fps")
        lag_s = _lag_s(main.footage, other.footage)
        ours = ((epoch.time_s, None) for epoch in main.footage.schedule)
        theirs = ((epoch.time_s, None) for epoch in other.footage.schedule)
        if next(pair_frames(ours, theirs, _tolerance_s(main.footage), lag_s), None) is None:
            raise UsageError(f"--pair: no frame of {path} was taken with one of the first pair's")


def ground_cells(recordings: Sequence[OrientedFootage], grid: WaterGrid) -> Mask:
    """Return the cells where a pair sees ground, and no other pair sees water."""
    found = [
        classify_cells(one.oriented.pair, grid, one.oriented.level_m, one.footage.samples(2))
        for one in recordings
    ]
    water, ground = np.any(found, axis=0)
    return np.asarray(ground & ~water)


def measure_epochs(
    recordings: Sequence[OrientedFootage],
    matchers: Sequence[Matcher],
    ground: Mask,
    max_epochs: int | None,
) -> Iterator[MeasuredEpoch]:
    """Yield a surface for each of the first pair's epochs, merged with any other pair's."""
    compared = False
    for number, epochs in enumerate(
        _read_ahead(islice(_simultaneous_epochs(recordings), max_epochs))
    ):
        began = time.perf_counter()
        surfaces = [matchers[n].match(epoch.first, epoch.second) for n, epoch in epochs.items()]
        surface = merge_surfaces(surfaces) if len(surfaces) > 1 else surfaces[0]
        seconds = time.perf_counter() - began
        if len(surfaces) > 1 and not compared:
            compared = _log_overlap(surfaces)
        photos = [
            CameraFrame(recordings[n].oriented.pair.first, at.first) for n, at in epochs.items()
        ]
        first, coverage = epochs[0], water_coverage(surface, ground)
        yield MeasuredEpoch(number, first.time_s, first.skew_s, seconds, surface, photos, coverage)


def _simultaneous_epochs(
    recordings: Sequence[OrientedFootage],
) -> Iterator[dict[int, Epoch[Frame]]]:
    main, *others = (recording.footage for recording in recordings)
    streams, lags_s = [iter(other) for other in others], [_lag_s(main, other) for other in others]
    heads, tolerance_s = [next(stream, None) for stream in streams], _tolerance_s(main)
    for epoch in main:
        found = {0: epoch}
        for n, (stream, lag_s) in enumerate(zip(streams, lags_s, strict=True)):
            while (head := heads[n]) and head.time_s + lag_s < epoch.time_s - tolerance_s:
                heads[n] = next(stream, None)
            if head and head.time_s + lag_s <= epoch.time_s + tolerance_s:
                found[n + 1] = head
        yield found


def _lag_s(main: Footage, other: Footage) -> float:
    """A video's date is good to a second at best, so videos are taken to start together."""
    if main.start and other.start and not (main.first.is_video or other.first.is_video):
        return (other.start - main.start).total_seconds()
    return 0.0


def _tolerance_s(main: Footage) -> float:
    return main.tolerance_s or min(TOLERANCE_S, 0.49 * main.interval_s)


def _log_overlap(surfaces: Sequence[WaterSurface]) -> bool:
    heights = np.stack([surface.elevation_m for surface in surfaces])
    shared = heights[:, np.isfinite(heights).sum(axis=0) > 1]
    if shared.size:
        apart_m = np.median(np.nanmax(shared, axis=0) - np.nanmin(shared, axis=0))
        log.info(
            "the pairs share %d cells, and differ by a median %.3f m", shared.shape[1], apart_m
        )
    return bool(shared.size)


def _read_ahead(items: Iterator[T]) -> Iterator[T]:
    """Decode the next frames while these are matched."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = reader.submit(next, items, None)
            yield item
