"""A rig as the daemon and the doctor use it: its place in the world, and its records.

Each record runs in `floodeye.stereo.live.process`, so that no crash or load of stereo matching
reaches the daemon.
"""

import hashlib
import os
import pickle
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from io import BufferedReader

import numpy as np
from pydantic import TypeAdapter

from floodeye.arrays import Frame
from floodeye.calibration.pose import Viewpoint
from floodeye.capture.supervisor import ChildProcess
from floodeye.config.cameras import Calibration, Camera
from floodeye.config.gauges import Rig
from floodeye.config.model import Config
from floodeye.errors import CaptureError, ConfigError, UsageError
from floodeye.formats.calibrations import lens_from_record, pose_from_record, read_calibration
from floodeye.readings import Quality, Reading, Waves
from floodeye.stereo.geometry import CameraPair, WaterGrid, default_grid
from floodeye.stereo.live.tilt import TiltMemory

Size = tuple[int, int]

_STARTUP_S = 60.0  # to load the matcher, at low priority on a busy board
_MAX_CELLS = 1_000_000
_TILT_JSON = TypeAdapter(TiltMemory)


@dataclass(frozen=True)
class RigJob:
    """What a rig's process needs for one record. `level_m` is where to look for the water first."""

    rig: Rig
    cameras: tuple[Camera, ...]
    calibrations: tuple[Calibration, Calibration]
    level_m: float
    tilt: TiltMemory = field(default_factory=TiltMemory)


@dataclass(frozen=True, eq=False)
class RigReport:
    """The level over a few seconds. The last of a record also has its waves, if any were wanted."""

    time: datetime
    quality: Quality
    reasons: tuple[str, ...] = ()
    epochs: int = 0
    level_m: float | None = None
    sigma_m: float | None = None
    detail: str = ""  # for the log and the doctor
    picture: Frame | None = None
    is_last: bool = False
    waves: Waves | None = None
    tilt: TiltMemory | None = None  # after this level, if that saw the water


@dataclass(frozen=True, eq=False)
class RigSite:
    """A rig's place in the world. A level is a height in the world less `zero_m`.

    The poses are the datum: nothing here is fitted to the water.
    """

    pair: CameraPair
    grid: WaterGrid
    zero_m: float


class LiveRig:
    """A configured rig, which makes one record at a time.

    Raises `ConfigError` if its calibrations cannot be used. They are read once, here.
    `tilt_json` is what `dump_tilt` gave in an earlier run; a new calibration makes it void.
    """

    def __init__(self, config: Config, rig: Rig, tilt_json: str = "") -> None:
        self._station = config.station.id
        job = load_rig_job(config, rig)
        self._job = replace(job, tilt=_restore_tilt(job, tilt_json))
        self._process: ChildProcess[RigReport] | None = None
        self._closed = False
        self._last_m = rig.usual_level_m
        self.id, self.record_s, self.deadline_s = rig.id, rig.record_s, report_timeout_s(self._job)

    def record(self) -> Generator[RigReport, None, None]:
        """Run one record, and yield its reports: at least one, and exactly one that `is_last`."""
        try:
            process = self._process = self._start()
        except OSError as error:
            yield failure_report(f"cannot start its process: {error.strerror}")
            return
        if self._closed:
            process.kill()
        try:
            while not (report := self._next_report(process)).is_last:
                yield report
        finally:
            process.kill()  # its captures end as their pipes close
        yield report

    def _start(self) -> ChildProcess[RigReport]:
        return ChildProcess(
            "floodeye.stereo.live.process",
            self._job,
            _read_reports,
            name="its process",
            environment=os.environ,
            new_session=False,  # a session gets a fair share of the CPU, whatever its niceness
            keep_stderr=True,
        )

    def _next_report(self, process: ChildProcess[RigReport]) -> RigReport:
        try:
            report = process.receive(self.deadline_s)
        except TimeoutError:
            report = failure_report(f"no result within {self.deadline_s:g} s; raise cell_m")
        except CaptureError as error:
            report = failure_report(str(error))
        assert report is not None  # nothing is asked for after the last
        self._update_expected_level(report)
        self._job = replace(self._job, tilt=report.tilt or self._job.tilt)
        return report

    def _update_expected_level(self, report: RigReport) -> None:
        """Look where the water last was; while blind, there and at its usual level by turns."""
        if report.quality == "good" and report.level_m is not None:
            self._last_m = report.level_m
        tried_last = report.quality == "blind" and self._job.level_m == self._last_m
        level_m = self._job.rig.usual_level_m if tried_last else self._last_m
        self._job = replace(self._job, level_m=level_m)

    def reading(self, report: RigReport) -> Reading:
        """Convert a report to the rig's reading."""
        return Reading(
            station=self._station,
            gauge=self.id,
            time=report.time,
            source=" + ".join(camera.label for camera in self._job.cameras),
            frames=report.epochs,
            level_m=report.level_m,
            sigma_m=report.sigma_m,
            quality=report.quality,
            reasons=report.reasons,
        )

    def dump_tilt(self) -> str:
        """Return what the rig has seen of the water's slope, as JSON."""
        return _TILT_JSON.dump_json(self._job.tilt).decode()

    def close(self) -> None:
        """End the record at once. Any thread may call it."""
        self._closed = True
        if process := self._process:
            process.kill()


def load_rig_job(config: Config, rig: Rig) -> RigJob:
    """Read a rig's calibrations. Raises `ConfigError` if they or the grid cannot be used."""
    try:
        first, second = (read_calibration(path) for path in rig.calibrations)
        job = RigJob(rig, config.cameras_of(rig), (first, second), rig.usual_level_m)
        build_rig_site(job)
    except UsageError as error:
        raise ConfigError(f"rigs[{rig.id}]: {error}") from None
    return job


def build_rig_site(job: RigJob, sizes: tuple[Size, Size] | None = None) -> RigSite:
    """Place the cameras and the grid, for frames of `sizes` or else of the calibrated sizes."""
    rig, zero_m = job.rig, _common_zero_m(job)
    pair = CameraPair(*map(_viewpoint, job.calibrations, sizes or (None, None)))
    if pair.baseline_m < 0.01:
        raise UsageError("both calibrations give one place; name each view's own")
    if pair.middle_m[2] - zero_m <= rig.usual_level_m:
        raise UsageError("usual_level_m is above the cameras; give it in the calibrations' datum")
    grid = default_grid(pair, rig.usual_level_m + zero_m, rig.reach_m, rig.cell_m)
    if np.prod(grid.shape) > _MAX_CELLS:
        raise UsageError(f"the grid has over {_MAX_CELLS:,} cells; raise cell_m, or lower reach_m")
    return RigSite(pair, grid, zero_m)


def report_timeout_s(job: RigJob) -> float:
    """Return the longest wait for a report."""
    return max(camera.deadline_s for camera in job.cameras) + job.rig.level_s + _STARTUP_S


def failure_report(detail: str, reason: str = "stereo_stalled") -> RigReport:
    """Return a blind report that ends the record."""
    return RigReport(datetime.now(UTC), "blind", (reason,), detail=detail, is_last=True)


def _read_reports(pipe: BufferedReader) -> Iterator[RigReport]:
    """Yield reports up to the last. The pickles come by a private pipe from this same program."""
    while not (report := pickle.load(pipe)).is_last:
        yield report
    yield report


def _restore_tilt(job: RigJob, tilt_json: str) -> TiltMemory:
    poses = [_viewpoint(one, None).pose for one in job.calibrations]
    numbers = np.concatenate([np.append(pose.rotation, pose.position) for pose in poses])
    digest = hashlib.sha256((numbers.round(6) + 0.0).tobytes()).hexdigest()[:16]
    with suppress(ValueError):  # there is none, or it is garbled
        if (memory := _TILT_JSON.validate_json(tilt_json)).calibration == digest:
            return memory
    return TiltMemory(digest)


def _common_zero_m(job: RigJob) -> float:
    zeros_m = set()
    for path, calibration in zip(job.rig.calibrations, job.calibrations, strict=True):
        if calibration.pose is None:
            raise UsageError(f"{path} has a lens but no pose; see docs/stereo.md")
        zeros_m.add(calibration.pose.gauge_zero_m)
    if len(zeros_m) > 1:
        raise UsageError("the calibrations differ in gauge_zero_m; give both the same")
    return zeros_m.pop()


def _viewpoint(calibration: Calibration, size: Size | None) -> Viewpoint:
    assert calibration.pose is not None
    try:
        return Viewpoint(
            lens_from_record(calibration.lens, size), pose_from_record(calibration.pose)
        )
    except UsageError:
        shapes = [f"{w} x {h}" for w, h in filter(None, (size, calibration.lens.size_px))]
        message = "a view is {}, which is not the shape of its calibration's {}".format(*shapes)
        raise CaptureError(message, "resolution_changed") from None
