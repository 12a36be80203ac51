"""Surfaces over time as CF NetCDF, complete on disk after every epoch.

The classic format is used because it only appends, and counts a record once it is whole. The
HDF5-based one compresses, but a writer that is killed can leave it unreadable.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from floodeye import __version__
from floodeye.arrays import Floats
from floodeye.errors import FloodeyeError
from floodeye.stereo.surface import Grid, Surface
from floodeye.waves.timeline import Timeline

FORMAT_VERSION = 1
_MAP = ("time", "y", "x")
_NO_CORRELATION = -128
_FLAGS = "matched interpolated unmatched out_of_view"


class SurfaceFile:
    def __init__(self, path: Path, grid: Grid, timeline: Timeline, baseline_m: float) -> None:
        self._path, self._timed = path, timeline.timed
        with self._writing():
            self._file = netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET")
            self._file.set_fill_off()
            self._describe(baseline_m)
            self._axes(grid, timeline)
            self._variables()
            self._file.set_auto_maskandscale(False)
            self._file["x"][:], self._file["y"][:] = grid.x_m, grid.y_m
            self._file.sync()

    def add(self, time_s: float, skew_s: float, surface: Surface, elevation_m: Floats) -> None:
        """`elevation_m` is the surface's own, or has more cells, which are flagged."""
        matched = np.isfinite(surface.elevation_m)
        correlation = np.rint(surface.correlation * 100)
        status = np.select([matched, np.isfinite(elevation_m), surface.visible], [0, 1, 2], 3)
        record = {
            "time": time_s,
            "skew": skew_s if self._timed else np.nan,
            "points": surface.points,
            "coverage": surface.coverage,
            "elevation": elevation_m.astype(np.float32),
            "correlation": np.nan_to_num(correlation, nan=_NO_CORRELATION).astype(np.int8),
            "status": status.astype(np.int8),
        }
        with self._writing():
            index = len(self._file.dimensions["time"])
            for name, value in record.items():
                self._file[name][index] = value
            self._file.sync()

    def close(self) -> None:
        with self._writing():
            self._file.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:  # how the library reports a full disk
            raise FloodeyeError(f"cannot write {self._path}: {error}") from error

    def _describe(self, baseline_m: float) -> None:
        self._file.setncatts(
            {
                "Conventions": "CF-1.8",
                "title": "Water surface from stereo cameras",
                "source": f"floodeye {__version__}",
                "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} floodeye stereo",
                "floodeye_format_version": np.int32(FORMAT_VERSION),
                "baseline_m": baseline_m,
            }
        )

    def _axes(self, grid: Grid, timeline: Timeline) -> None:
        for name, size in zip(_MAP, (None, *grid.shape), strict=True):
            self._file.createDimension(name, size)
        self._define("time", "f8", ("time",), **_time_attributes(timeline))
        for name in "xy":
            standard = f"projection_{name}_coordinate"
            self._define(name, "f8", (name,), standard_name=standard, units="m", axis=name.upper())

    def _variables(self) -> None:
        self._define(
            "elevation", "f4", _MAP, np.nan,
            standard_name="water_surface_height_above_reference_datum", units="m",
            long_name="surface elevation", ancillary_variables="correlation status",
        )  # fmt: skip
        self._define(
            "correlation", "i1", _MAP, _NO_CORRELATION,
            long_name="correlation of the two views", units="1", scale_factor=np.float32(0.01),
        )  # fmt: skip
        self._define(
            "status", "i1", _MAP, long_name="origin of the elevation",
            flag_values=np.arange(4, dtype=np.int8), flag_meanings=_FLAGS,
        )  # fmt: skip
        self._define("points", "i4", ("time",), long_name="matched cells", units="1")
        self._define("coverage", "f4", ("time",), long_name="share of cells in view", units="1")
        self._define(
            "skew", "f4", ("time",), np.nan, long_name="time between the two frames", units="s"
        )

    def _define(
        self, name: str, kind: str, axes: tuple[str, ...], fill: Any = None, **attributes: Any
    ) -> None:
        self._file.createVariable(name, kind, axes, fill_value=fill).setncatts(attributes)


def _time_attributes(timeline: Timeline) -> dict[str, str]:
    if not timeline.timed:
        return {"long_name": "frames since the first, whose rate is unknown", "units": "1"}
    if timeline.start is None:
        return {"long_name": "time since the first frame, whose date is unknown", "units": "s"}
    since = f"seconds since {timeline.start.astimezone(UTC):%Y-%m-%d %H:%M:%S.%f}"
    return {"standard_name": "time", "units": since, "calendar": "standard", "axis": "T"}
