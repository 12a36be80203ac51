"""Write the surfaces as CF NetCDF: `surfaces.nc`, and a copy that WASS's tools open.

The first is in the classic format, which only appends and counts a record once it is whole, so it
survives a killed writer. WASS's `wassncplot` needs a group, which only NetCDF-4 has, and a killed
writer can leave that unreadable. So the copy gets its name only once it is closed.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import cv2
import netCDF4
import numpy as np

from floodeye import __version__
from floodeye.arrays import Floats, Frame
from floodeye.calibration.lens import Lens
from floodeye.calibration.pose import Viewpoint
from floodeye.errors import FloodeyeError
from floodeye.images import fit_shape, resize_image, to_grey
from floodeye.stereo.footage import FootageClock
from floodeye.stereo.geometry import WaterGrid, WaterSurface
from floodeye.stereo.plots import CameraFrame, ColourScale

FORMAT_VERSION = 2
WASS_FILE = "wass.nc"
_GRID_DIMENSIONS = ("time", "y", "x")
_NO_CORRELATION = -128
_STATUS_FLAGS = "matched interpolated unmatched out_of_view"
_CACHE_BYTES = 1 << 20  # a record is written once, so the library's large cache only holds memory

_PICTURE_PX = 1280
_JPEG_QUALITIES = (80, 50, 20, 1)
_STEPS_PER_MM = 16  # finer steps would only spoil the compression


@dataclass(frozen=True, eq=False)
class MeasuredEpoch:
    """One epoch's surface and what it was made from. `seconds` is the time spent matching.

    `water_coverage` is the share of the water seen that was matched.
    """

    number: int
    time_s: float
    skew_s: float
    seconds: float
    surface: WaterSurface
    photos: Sequence[CameraFrame]
    water_coverage: float


@dataclass(frozen=True)
class SurfaceLayout:
    """What a run's surfaces share. `level_m` is the water's level as the orientation found it."""

    grid: WaterGrid
    clock: FootageClock
    baseline_m: float
    level_m: float


class SurfaceFile:
    """Surfaces over time, complete on disk after every epoch. `view` takes the pictures."""

    def __init__(self, path: Path, layout: SurfaceLayout, view: Viewpoint) -> None:
        self._path, self._timed, self._whole = path, layout.clock.timed, False
        self._copy_path = path.with_name(f"{WASS_FILE}.part")
        with self._reporting_errors():
            self._files = classic, copy = (
                netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET"),
                netCDF4.Dataset(self._copy_path, "w", format="NETCDF4"),
            )
            for file in self._files:
                file.set_fill_off()
                _define_surfaces(file, layout)
            self._wass = WassVariables(copy, layout, view)
            for file in self._files:
                file.set_auto_maskandscale(False)
            classic.sync()

    def add(self, epoch: MeasuredEpoch, elevation_m: Floats) -> None:
        """Append an epoch. Cells that `elevation_m` has beyond the surface's own are flagged."""
        surface = epoch.surface
        matched = np.isfinite(surface.elevation_m)
        correlation = np.rint(surface.correlation * 100)
        status = np.select([matched, np.isfinite(elevation_m), surface.visible], [0, 1, 2], 3)
        record = {
            "time": epoch.time_s,
            "skew": epoch.skew_s if self._timed else np.nan,
            "points": surface.points,
            "coverage": surface.coverage,
            "water_coverage": epoch.water_coverage,
            "seen_coverage": surface.seen_coverage,
            "elevation": elevation_m.astype(np.float32),
            "correlation": np.nan_to_num(correlation, nan=_NO_CORRELATION).astype(np.int8),
            "status": status.astype(np.int8),
        }
        self._whole = False
        with self._reporting_errors():
            index = len(self._files[0].dimensions["time"])
            for file in self._files:
                for name, value in record.items():
                    file[name][index] = value
            self._files[0].sync()
            self._wass.add(index, elevation_m, epoch.photos[0].frame)
        self._whole = True

    def close(self) -> None:
        """Give the copy its name, unless writing an epoch failed."""
        try:
            with self._reporting_errors():
                for file in self._files:
                    file.close()
                if self._whole:
                    with self._copy_path.open("rb") as copy:
                        os.fsync(copy.fileno())
                    self._copy_path.replace(self._path.with_name(WASS_FILE))
        finally:
            self._copy_path.unlink(missing_ok=True)

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:  # how the library reports a full disk
            raise FloodeyeError(f"cannot write {self._path}: {error}") from error


def _define_surfaces(file: netCDF4.Dataset, layout: SurfaceLayout) -> None:
    file.setncatts(
        {
            "Conventions": "CF-1.8",
            "title": "Water surface from stereo cameras",
            "source": f"floodeye {__version__}",
            "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} floodeye stereo",
            "floodeye_format_version": np.int32(FORMAT_VERSION),
            "baseline_m": layout.baseline_m,
        }
    )
    for name, size in zip(_GRID_DIMENSIONS, (None, *layout.grid.shape), strict=True):
        file.createDimension(name, size)
    _define(file, "time", "f8", ("time",), **_time_attributes(layout.clock))
    for name in "xy":
        standard = f"projection_{name}_coordinate"
        _define(file, name, "f8", (name,), standard_name=standard, units="m", axis=name.upper())
    _define(
        file, "elevation", "f4", _GRID_DIMENSIONS, np.nan,
        standard_name="water_surface_height_above_reference_datum", units="m",
        long_name="surface elevation", ancillary_variables="correlation status",
    )  # fmt: skip
    _define(
        file, "correlation", "i1", _GRID_DIMENSIONS, _NO_CORRELATION,
        long_name="correlation of the two views", units="1", scale_factor=np.float32(0.01),
    )  # fmt: skip
    _define(
        file, "status", "i1", _GRID_DIMENSIONS, long_name="origin of the elevation",
        flag_values=np.arange(4, dtype=np.int8), flag_meanings=_STATUS_FLAGS,
    )  # fmt: skip
    for name, kind, meaning in (
        ("points", "i4", "matched cells"),
        ("coverage", "f4", "share of cells in view"),
        ("water_coverage", "f4", "share of cells of water in view"),
        ("seen_coverage", "f4", "share of the area of the grid in the pictures"),
    ):
        _define(file, name, kind, ("time",), long_name=meaning, units="1")
    _define(
        file, "skew", "f4", ("time",), np.nan, long_name="time between the two frames", units="s"
    )
    file["x"][:], file["y"][:] = layout.grid.x_m, layout.grid.y_m


def _define(
    file: netCDF4.Dataset,
    name: str,
    kind: str,
    axes: tuple[str, ...],
    fill: Any = None,
    **attributes: Any,
) -> Any:
    """Create a variable. In NetCDF-4 an array is compressed, one record at a time."""
    packing: dict[str, Any] = {}
    if file.data_model == "NETCDF4" and len(axes) > 1:
        dimensions = (file.dimensions[axis] for axis in axes)
        chunk = [1 if one.isunlimited() else len(one) for one in dimensions]
        packing = {"zlib": True, "complevel": 1, "chunksizes": chunk, "chunk_cache": _CACHE_BYTES}
    variable = file.createVariable(name, kind, axes, fill_value=fill, **packing)
    variable.setncatts(attributes)
    return variable


def _time_attributes(clock: FootageClock) -> dict[str, str]:
    if not clock.timed:
        return {"long_name": "frames since the first, whose rate is unknown", "units": "1"}
    if clock.start is None:
        return {"long_name": "time since the first frame, whose date is unknown", "units": "s"}
    since = f"seconds since {clock.start.astimezone(UTC):%Y-%m-%d %H:%M:%S.%f}"
    return {"standard_name": "time", "units": since, "calendar": "standard", "axis": "T"}


class WassVariables:
    """The surfaces and the first camera's pictures under WASS's names, in a NetCDF-4 file.

    `wassncplot` draws in single precision, with colours about zero. So its coordinates count from
    the whole kilometre nearest the camera, and its heights from the water's level.
    """

    def __init__(self, file: netCDF4.Dataset, layout: SurfaceLayout, view: Viewpoint) -> None:
        self._file, self._level_m, self._extreme_m = file, layout.level_m, 0.0
        origin_m = np.append(view.pose.position[:2].round(-3) + 0.0, layout.level_m)
        self._shape = rows, columns = fit_shape(view.lens.size[::-1], _PICTURE_PX)
        matrix, self._map = _undistortion(view.lens, self._shape)
        self._define_variables(layout, origin_m)

        # From metres to the picture, whose sides run from -1 to 1, and to depth in baselines.
        to_unit = np.array([[2 / columns, 0, -1], [0, 2 / rows, -1], [0, 0, 1]])
        to_camera = np.column_stack([view.pose.rotation, view.pose.to_camera(origin_m)])
        projection = to_unit @ matrix @ to_camera / layout.baseline_m
        self._meta = meta = file.createGroup("meta")
        meta.createDimension("V4", 4)
        _define(meta, "P0plane", "f8", ("V4", "V4"))[:] = np.vstack([projection, [0, 0, 0, 1]])
        meta.setncatts(
            {
                "generator": "floodeye",
                "baseline": layout.baseline_m,
                "origin_m": origin_m,
                "stereo_image_index": 0,
                "image_width": columns,
                "image_height": rows,
                "zmean": 0.0,  # the tool lowers the surface by this, but not the camera
            }
        )

    def add(self, index: int, elevation_m: Floats, frame: Frame) -> None:
        """Write an epoch's heights and its picture, and widen the colours' range to hold them."""
        file, rise_m = self._file, elevation_m - self._level_m
        file["count"][index] = file["workdir"][index] = index
        file["Z"][index] = np.rint(rise_m * 1000 * _STEPS_PER_MM) / _STEPS_PER_MM
        small = resize_image(to_grey(frame), self._shape)
        self._put_picture("cam0images", index, cv2.remap(small, self._map, None, cv2.INTER_LINEAR))
        self._put_picture("cam0masks", index, np.full((1, 1), 255, np.uint8), ".png")
        scale = ColourScale.spanning(rise_m if np.isfinite(rise_m).any() else np.zeros(1))
        self._extreme_m = max(self._extreme_m, -scale.low_m, scale.high_m)
        self._meta.setncatts({"zmin": -self._extreme_m, "zmax": self._extreme_m})

    def _define_variables(self, layout: SurfaceLayout, origin_m: Floats) -> None:
        """WASS's X counts rows. Its pictures vary in length, which xarray cannot read."""
        file, grid = self._file, layout.grid
        sizes = {"count": None, "X": grid.shape[0], "Y": grid.shape[1], "mask_byte": 128}
        for name, size in (sizes | {"image_byte": self._map.size // 8 + 1024}).items():
            file.createDimension(name, size)
        _define(file, "scale", "f8", (), long_name="baseline", units="m")[...] = layout.baseline_m
        for name in ("count", "workdir"):
            _define(file, name, "i4", ("count",), long_name="epoch", units="1")
        places_m = np.meshgrid(grid.x_m - origin_m[0], grid.y_m - origin_m[1])
        for axis, place_m in zip("XY", places_m, strict=True):
            words = {"long_name": f"{axis.lower()} from meta's origin_m", "units": "millimeter"}
            _define(file, f"{axis}_grid", "f8", ("X", "Y"), **words)[:] = 1000 * place_m
        _define(
            file, "Z", "f4", ("count", "X", "Y"), np.nan,
            long_name="elevation from meta's origin_m", units="millimeter",
        )  # fmt: skip
        for name, axis, meaning in (
            ("cam0images", "image_byte", "undistorted picture as JPEG, padded with zeros"),
            ("cam0masks", "mask_byte", "mask that hides nothing, as PNG, padded with zeros"),
        ):
            _define(file, name, "u1", ("count", axis), long_name=meaning)

    def _put_picture(self, name: str, index: int, picture: Frame, suffix: str = ".jpg") -> None:
        """Store a picture at the best quality that fits its row."""
        room = self._file[name].shape[1]
        for quality in _JPEG_QUALITIES:
            options = [cv2.IMWRITE_JPEG_QUALITY, quality] if suffix == ".jpg" else []
            data = cv2.imencode(suffix, picture, options)[1].ravel()
            if len(data) <= room:
                break
        self._file[name][index] = np.pad(data, (0, room))[:room]


def _undistortion(lens: Lens, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """Return the lens's matrix for pictures of `shape`, and the map that undistorts them."""
    x, y = shape[1] / lens.size[0], shape[0] / lens.size[1]
    matrix = np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]]) @ lens.matrix
    pixels = np.dstack([*np.indices(shape)[::-1], np.ones(shape)]).reshape(-1, 3)
    seen = Lens(shape[::-1], matrix, lens.distortion).project(pixels @ np.linalg.inv(matrix).T)
    return matrix, np.nan_to_num(seen, nan=-9).reshape(*shape, 2).astype(np.float32)
