"""Run `floodeye stereo`, printing a row for each epoch on stdout and a summary on stderr."""

import json
import logging
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import typer

from floodeye.cli.common import progress_bar
from floodeye.cli.stereo import PairSource, StereoRequest
from floodeye.errors import FloodeyeError
from floodeye.stereo.calibration import prepare_footage
from floodeye.stereo.correlation import MatchSettings
from floodeye.stereo.coverage import MIN_COVERAGE, CoverageRecord
from floodeye.stereo.footage import FootageClock, open_footage
from floodeye.stereo.geometry import WaterGrid
from floodeye.stereo.lattice import Exclusion
from floodeye.stereo.matching import Matcher
from floodeye.stereo.measure import (
    OrientedFootage,
    check_mergeable,
    ground_cells,
    measure_epochs,
    shared_grid,
)
from floodeye.stereo.outputs import OutputOptions, ResultFolder
from floodeye.stereo.seeds import Seed, check_seeds, read_seeds
from floodeye.stereo.statistics import WaveSummary
from floodeye.stereo.surface_file import MeasuredEpoch, SurfaceLayout

log = logging.getLogger(__name__)

_HEADING = "epoch        time  skew_ms   points  coverage  median_m  seconds  of_water"


def run_stereo(request: StereoRequest) -> None:
    """Orient the cameras, match every epoch, and write and print the results."""
    settings = MatchSettings(min_correlation=request.min_correlation, window_px=request.window_px)
    seeds = [Seed(pixels, "--seed") for pixels in request.seeds]
    seeds += read_seeds(request.seed_table) if request.seed_table else []
    recordings = [_open_pair(source, request) for source in request.sources]
    check_mergeable(recordings)
    grid = shared_grid(recordings, request.area, request.reach_m, request.cell_m)
    notes = [*(line for one in recordings for line in one.oriented.report), _describe_grid(grid)]
    for note in notes:
        log.info("%s", note)
    footage, oriented = recordings[0].footage, recordings[0].oriented
    check_seeds(seeds, oriented.pair)
    clock = FootageClock(footage.start, footage.timed)
    layout = SurfaceLayout(grid, clock, oriented.pair.baseline_m, oriented.level_m)
    options = OutputOptions(request.probes, request.fill, request.ply_every)
    results = ResultFolder(request.out, layout, options)
    matchers = _make_matchers(recordings, grid, request, settings, seeds)
    epochs = measure_epochs(recordings, matchers, ground_cells(recordings, grid), request.epochs)
    total = min(len(footage), request.epochs or len(footage))
    with _stop_signals() as stops:
        failure = _write_epochs(epochs, total, results, request.json, stops)
        summary = results.finish(not (stops or failure), notes)
    if summary.epochs:
        _print_summary(summary, results.coverage, clock, request.out)
    if failure:
        raise failure
    if stops:
        raise typer.Exit(128 + stops[0])
    if summary.mean_level_m is None:
        raise FloodeyeError("no water was matched; check the calibration, grid and exclusions")


def _write_epochs(
    epochs: Iterator[MeasuredEpoch],
    total: int,
    results: ResultFolder,
    as_json: bool,
    stops: list[int],
) -> FloodeyeError | None:
    """Write and print each epoch, and return any error instead of raising it.

    Footage that breaks off late must not cost the statistics of all that came before.
    """
    try:
        with results, progress_bar() as progress:
            for epoch in progress.track(epochs, total, description="Matching"):
                results.add(epoch)
                (_print_json if as_json else _print_row)(epoch, results.clock)
                if epoch.water_coverage < MIN_COVERAGE and results.coverage.sparse_epochs == 1:
                    _warn_of_sparse_epoch(epoch)
                if stops:
                    break
    except FloodeyeError as error:
        return error
    return None


def _warn_of_sparse_epoch(epoch: MeasuredEpoch) -> None:
    log.warning(
        "epoch %d matched only %.1f%% of the water seen, which is too low for wave statistics; "
        "later such epochs are counted at the end",
        epoch.number,
        100 * epoch.water_coverage,
    )


def _open_pair(source: PairSource, request: StereoRequest) -> OrientedFootage:
    footage = open_footage(
        source.left, source.right, request.fps, request.tolerance_s, source.offset_s
    )
    return OrientedFootage(*prepare_footage(footage, source.calibration, source.baseline_m))


def _make_matchers(
    recordings: Sequence[OrientedFootage],
    grid: WaterGrid,
    request: StereoRequest,
    settings: MatchSettings,
    seeds: Sequence[Seed],
) -> list[Matcher]:
    on_ground = [Exclusion(corners, on_ground=True) for corners in request.excluded_m]
    in_first = [*on_ground, *map(Exclusion, request.excluded_px)]
    return [
        Matcher(
            one.oriented.pair,
            grid,
            one.oriented.level_m,
            settings,
            exclusions=on_ground if n else in_first,
            seeds=[] if n else [seed.pixels for seed in seeds],
        )
        for n, one in enumerate(recordings)
    ]


def _describe_grid(grid: WaterGrid) -> str:
    return (
        f"grid: x {grid.x_m[0]:.2f} to {grid.x_m[-1]:.2f}, y {grid.y_m[0]:.2f} to "
        f"{grid.y_m[-1]:.2f}, in cells of {grid.cell_m:g} m"
    )


@contextmanager
def _stop_signals() -> Iterator[list[int]]:
    """Collect stop signals.

    The first lets the epoch and the files finish; a second acts at once.
    """
    stops: list[int] = []

    def note(number: int, _: object) -> None:
        stops.append(number)
        signal.signal(number, signal.SIG_DFL)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stops
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _print_json(epoch: MeasuredEpoch, clock: FootageClock) -> None:
    line = {
        "epoch": epoch.number,
        "time": clock.stamp(epoch.time_s),
        "time_s": clock.seconds(epoch.time_s),
        "skew_s": clock.seconds(epoch.skew_s),
        "points": epoch.surface.points,
        "rays": epoch.surface.rays,
        "coverage": round(epoch.surface.coverage, 4),
        "water_coverage": round(epoch.water_coverage, 4),
        "seen_coverage": round(epoch.surface.seen_coverage, 4),
        "sparse": epoch.water_coverage < MIN_COVERAGE,
        "median_m": _median_m(epoch),
        "seconds": round(epoch.seconds, 4),
    }
    print(json.dumps(line), flush=True)


def _print_row(epoch: MeasuredEpoch, clock: FootageClock) -> None:
    if epoch.number == 0:
        print(_HEADING)
    median_m = _median_m(epoch)
    skew_ms = f"{epoch.skew_s * 1000:.1f}" if clock.timed else "-"
    print(
        f"{epoch.number:5d} {clock.label(epoch.time_s):>11} {skew_ms:>8} "
        f"{epoch.surface.points:8d} {epoch.surface.coverage:9.1%} "
        f"{'-' if median_m is None else f'{median_m:.3f}':>9} {epoch.seconds:8.3f} "
        f"{epoch.water_coverage:9.1%}",
        flush=True,
    )


def _print_summary(
    summary: WaveSummary, coverage: CoverageRecord, clock: FootageClock, out: Path
) -> None:
    span = f", over {summary.duration_s:.1f} s" if clock.timed else ""
    lines = [
        f"epochs: {summary.epochs}{span}",
        f"coverage: {coverage.mean:.1%} of the water seen, {summary.coverage:.1%} of all in view",
    ]
    if summary.mean_level_m is not None:
        lines.append(f"mean level: {summary.mean_level_m:.3f} m +/- {summary.sigma_m:.3f} m")
    if summary.significant_height_m is not None:
        lines.append(f"significant wave height: {summary.significant_height_m:.3f} m")
    if summary.peak_period_s is not None:
        lines.append(f"peak period: {summary.peak_period_s:.2f} s")
    lines += summary.reasons
    lines += [
        f"warning: {text}" for text in coverage.warnings(summary.significant_height_m is not None)
    ]
    print(*lines, f"results are in {out}", sep="\n", file=sys.stderr)


def _median_m(epoch: MeasuredEpoch) -> float | None:
    heights = epoch.surface.elevation_m
    heights = heights[np.isfinite(heights)]
    return round(float(np.median(heights)), 4) if len(heights) else None
