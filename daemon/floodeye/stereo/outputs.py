"""Write the results of `floodeye stereo`: surfaces, point clouds, series and pictures."""

import json
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from floodeye.arrays import Floats
from floodeye.stereo.coverage import CoverageRecord
from floodeye.stereo.footage import FootageClock
from floodeye.stereo.geometry import WaterGrid, WaterSurface
from floodeye.stereo.gridding import fill_small_holes
from floodeye.stereo.plots import (
    Animation,
    CameraFrame,
    grid_points,
    make_orthophoto,
    subdivide_grid,
    write_picture,
)
from floodeye.stereo.statistics import MIN_RECORD_S, Spectrum, WaveRecord, WaveSummary
from floodeye.stereo.surface_file import MeasuredEpoch, SurfaceFile, SurfaceLayout

_OUTPUT_FILES = (
    "surfaces.nc", "surface.mp4", "surface.png", "surface.ply", "surface-[0-9]*[0-9].ply",
    "orthophoto.png", "orthophoto.pgw", "series.csv", "spectrum.csv", "summary.json",
    "wass.nc", "wass.nc.part",
)  # fmt: skip

_PLY_TYPES = {"double": "<f8", "float": "<f4", "uchar": "u1"}


@dataclass(frozen=True)
class OutputOptions:
    """The optional outputs: series at `probes`, filled holes, and a cloud every so many epochs."""

    probes: Sequence[tuple[float, float]] = ()
    fill: bool = False
    ply_every: int | None = None


class ResultFolder(ExitStack):
    """The output folder of one run.

    It is not touched until the first epoch, so a run that cannot start spares the last results.
    """

    def __init__(self, folder: Path, layout: SurfaceLayout, options: OutputOptions) -> None:
        super().__init__()
        self._folder, self._layout, self._options = folder, layout, options
        self._grid, self.clock = layout.grid, layout.clock
        self._record, self.coverage = WaveRecord(layout.grid, options.probes), CoverageRecord()
        self._best: MeasuredEpoch | None = None
        self._series: SeriesFile | None = None

    def add(self, epoch: MeasuredEpoch) -> None:
        """Append an epoch to every file that grows with the record."""
        if self._best is None:
            self._open(epoch)
        if self._best is None or epoch.surface.points > self._best.surface.points:
            self._best = epoch
        elevation_m, every = self._elevation_for_output(epoch), self._options.ply_every
        self._surfaces.add(epoch, elevation_m)
        self.coverage.add(epoch.water_coverage)
        self._animation.add(epoch.time_s, elevation_m)
        at_probes_m = self._record.add(epoch.time_s, epoch.surface)
        if self._series:
            self._series.add(epoch.number, epoch.time_s, at_probes_m)
        if every and epoch.number % every == 0:
            path = self._folder / f"surface-{epoch.number:06d}.ply"
            write_ply(path, epoch.surface, elevation_m, epoch.photos)

    def finish(self, complete: bool, notes: Sequence[str]) -> WaveSummary:
        """Write the statistics, and the stills of the epoch with the most points."""
        summary = self._summary()
        if self._best is None:
            return summary
        text = json.dumps(self._summary_json(summary, self._best, complete, notes), indent=2)
        (self._folder / "summary.json").write_text(text + "\n", "ascii")
        if summary.spectrum:
            write_spectrum(self._folder / "spectrum.csv", summary.spectrum)
        if self._best.surface.points:
            self._write_stills(self._best)
        return summary

    def _summary(self) -> WaveSummary:
        summary = self._record.summary()
        if self.clock.timed or summary.mean_level_m is None:
            return summary
        reason = (
            f"no wave statistics: they need {MIN_RECORD_S:.0f} s of footage at a known rate (--fps)"
        )
        return replace(
            summary, significant_height_m=None, peak_period_s=None, spectrum=None, reasons=(reason,)
        )

    def _open(self, first: MeasuredEpoch) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        for stale in [path for name in _OUTPUT_FILES for path in self._folder.glob(name)]:
            stale.unlink()
        grids = SurfaceFile(self._folder / "surfaces.nc", self._layout, first.photos[0].view)
        self._surfaces = self.enter_context(closing(grids))
        video = Animation(self._folder / "surface.mp4", self._grid, self.clock)
        self._animation = self.enter_context(closing(video))
        if self._options.probes:
            series = SeriesFile(self._folder / "series.csv", self.clock, self._options.probes)
            self._series = self.enter_context(closing(series))

    def _elevation_for_output(self, epoch: MeasuredEpoch) -> Floats:
        return fill_small_holes(epoch.surface) if self._options.fill else epoch.surface.elevation_m

    def _write_stills(self, epoch: MeasuredEpoch) -> None:
        elevation_m, surface = self._elevation_for_output(epoch), epoch.surface
        write_ply(self._folder / "surface.ply", surface, elevation_m, epoch.photos)
        write_orthophoto(self._folder / "orthophoto.png", self._grid, elevation_m, epoch.photos)
        title = (
            f"At {self.clock.label(epoch.time_s)}.  {surface.points:,} points in cells of "
            f"{self._grid.cell_m:.3g} m.  Baseline {self._layout.baseline_m:.3g} m."
        )
        if self._options.fill:
            title += "  Small holes are interpolated."
        write_picture(self._folder / "surface.png", self._grid, elevation_m, epoch.photos[0], title)

    def _summary_json(
        self, summary: WaveSummary, shown: MeasuredEpoch, complete: bool, notes: Sequence[str]
    ) -> dict[str, Any]:
        figures = {
            "duration_s": summary.duration_s if self.clock.timed else None,
            "coverage": summary.coverage,
            "water_coverage": self.coverage.mean,
            "mean_level_m": summary.mean_level_m,
            "sigma_m": summary.sigma_m,
            "significant_height_m": summary.significant_height_m,
            "peak_period_s": summary.peak_period_s,
            "noise_m": summary.spectrum.noise_m if summary.spectrum else None,
        }
        return {
            "format_version": 2,
            "start": self.clock.stamp(0),
            "complete": complete,
            "epochs": summary.epochs,
            **{name: None if value is None else round(value, 4) for name, value in figures.items()},
            "reasons": summary.reasons,
            "sparse_epochs": self.coverage.sparse_epochs,
            "warnings": self.coverage.warnings(summary.significant_height_m is not None),
            "shown_epoch": shown.number,
            "notes": notes,
        }


class SeriesFile:
    """The heights at chosen points as CSV: a row for each epoch, on disk at once."""

    def __init__(
        self, path: Path, clock: FootageClock, probes: Sequence[tuple[float, float]]
    ) -> None:
        self._clock = clock
        self._file = path.open("w", buffering=1, encoding="ascii")
        names = (f"z_m_at_{x:.10g}_{y:.10g}" for x, y in probes)
        print("epoch", "time", "time_s", *names, sep=",", file=self._file)

    def add(self, number: int, time_s: float, elevations_m: Floats) -> None:
        """Append a row. A cell is blank where the point was not matched."""
        cells = (f"{z:.4f}" if np.isfinite(z) else "" for z in elevations_m)
        seconds = f"{time_s:.4f}" if self._clock.timed else ""
        print(number, self._clock.stamp(time_s) or "", seconds, *cells, sep=",", file=self._file)

    def close(self) -> None:
        self._file.close()


def write_spectrum(path: Path, spectrum: Spectrum) -> None:
    """Write a wave spectrum as CSV."""
    table = np.column_stack([spectrum.frequency_hz, spectrum.density_m2_per_hz])
    np.savetxt(path, table, "%.6g", ",", header="frequency_hz,density_m2_per_hz", comments="")


def write_ply(
    path: Path, surface: WaterSurface, elevation_m: Floats, photos: Sequence[CameraFrame]
) -> None:
    """Write a surface as a coloured point cloud.

    Coordinates are doubles, because a float holds those of a national grid to half a metre.
    """
    kept = np.isfinite(elevation_m)
    x, y, z = grid_points(surface.grid, elevation_m)[kept].T
    blue, green, red, _ = make_orthophoto(surface.grid, elevation_m, photos, surface.grid)[kept].T
    columns = [
        ("double", "x", x),
        ("double", "y", y),
        ("double", "z", z),
        ("uchar", "red", red),
        ("uchar", "green", green),
        ("uchar", "blue", blue),
        ("float", "correlation", np.nan_to_num(surface.correlation[kept])),
        ("uchar", "interpolated", np.isnan(surface.elevation_m[kept])),
    ]
    vertices = np.empty(len(x), [(name, _PLY_TYPES[kind]) for kind, name, _ in columns])
    for _, name, values in columns:
        vertices[name] = values
    header = [
        "ply",
        "format binary_little_endian 1.0",
        "comment floodeye surface, format 1, metres",
        f"element vertex {len(x)}",
        *(f"property {kind} {name}" for kind, name, _ in columns),
        "end_header\n",
    ]
    path.write_bytes("\n".join(header).encode() + vertices.tobytes())


def write_orthophoto(
    path: Path, grid: WaterGrid, elevation_m: Floats, photos: Sequence[CameraFrame]
) -> None:
    """Write an orthophoto as a PNG with a world file, by which a GIS puts it in place."""
    fine = subdivide_grid(grid)
    north_up = make_orthophoto(grid, elevation_m, photos, fine)[::-1]
    path.write_bytes(cv2.imencode(".png", north_up)[1].tobytes())
    terms = fine.cell_m, 0, 0, -fine.cell_m, fine.x_m[0], fine.y_m[-1]
    path.with_suffix(".pgw").write_text("".join(f"{term:.9f}\n" for term in terms), "ascii")
