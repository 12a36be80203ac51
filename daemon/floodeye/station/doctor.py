"""Try a station's cameras, gauges, disk, broker, targets and clock, for `floodeye doctor`."""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from floodeye.arrays import Frame
from floodeye.capture.burst import Burst, CutShortError
from floodeye.capture.files import FileBurst, group_bursts, stat_or_none
from floodeye.capture.live import make_live_camera
from floodeye.capture.skipped import SkippedFiles
from floodeye.capture.stills import find_media
from floodeye.capture.uploads import QUIET_S, hold_file, watch_rewrites
from floodeye.config.cameras import Camera
from floodeye.config.cross_checks import advise_on_delivery
from floodeye.config.errors import Problem
from floodeye.config.gauges import Rig
from floodeye.config.model import MB, Config
from floodeye.config.services import Mqtt
from floodeye.errors import CaptureError, ConfigError, FloodeyeError
from floodeye.level.memory import MemoryFile
from floodeye.level.meter import Meter
from floodeye.level.reference import ReferenceGuard
from floodeye.mqtt.probe import UNPROVEN_ADVICE, probe_broker
from floodeye.readings import Reading, utc_text
from floodeye.station.health import check_clock, last_written
from floodeye.station.notices import HEARTBEAT, open_targets
from floodeye.stereo.live.rig import LiveRig, RigReport
from floodeye.store.database import Facts
from floodeye.store.file import ReadOnlyDatabase, StoreError, is_locked
from floodeye.text import printable

STALE = timedelta(hours=3)
AHEAD = timedelta(minutes=5)
MIN_FREE_MB = 50

_OVERLAY = "Draw the reading on a picture with `floodeye measure`; see docs/method.md."
GAUGE_FIXES = {
    "dark": "Check the lamp and the camera's night mode.",
    "glare": "Fit a hood, move the lamp away from the lens, or lower the exposure.",
    "fog": "If the air is clear, look for condensation in the housing.",
    "blur": "Wipe the lens and check the focus.",
    "blocked": "Clear the lens or the gauge.",
    "damaged": "Check the link from the camera; over a weak one, prefer H.264 or snapshots.",
    "snow": "Wait for the thaw, or put the gauge on a wall that sheds snow.",
    "frozen": "Restart the camera or its recorder.",
    "camera_moved": "Aim the camera as in the reference, or take a new one and mark it again.",
    "unregistered": "Too little ground matches. Unless the site is flooded, renew the reference.",
    "resolution_changed": "Restore the camera's picture size, or take a new reference.",
    "no_clear_line": "Take longer bursts, renew the reference, or choose a plainer stretch.",
    "not_level": "Look for debris, ice or a shadow, then check the marks or the survey.",
}
RIG_FIXES = {
    "camera_lost": "Check the camera's power and cable, then its `source`, user name and password.",
    "out_of_sync": "Trigger the cameras together, set `offset_s`, or use one side-by-side stream.",
    "camera_moved": "Fasten both cameras, and calibrate the rig again.",
    "tilted": "If it is the water that slopes, raise `water_slope_deg` instead.",
    "poor_coverage": "Wipe both lenses. Check the order of `calibrations`, and `usual_level_m`.",
    "few_epochs": "The board is too slow for this grid: raise `cell_m`, or lower `reach_m`.",
    "not_level": "Cover the banks with `exclusions`. If there are none, calibrate the rig again.",
    "dark": "Check the lamp and the cameras' night mode.",
    "frozen": "Restart the cameras or their recorder.",
    "resolution_changed": "Restore the picture size, or calibrate in the mode that they run in.",
}


@dataclass(frozen=True)
class CheckResult:
    """What one check found. `fix` is empty where `seen` needs none, or already gives it."""

    verdict: Literal["ok", "warn", "FAIL"]
    part: str
    seen: str
    fix: str = ""

    def __str__(self) -> str:
        lines = [f"{self.verdict:<5} {self.part}: {self.seen}", *filter(None, [self.fix])]
        return "\n      ".join(printable(line, " ") for line in lines)


def run_checks(config: Config) -> Iterator[CheckResult]:
    """Run every check, in the order that a reading travels. One failure stops no other."""
    if config.schedule is None:
        yield CheckResult("FAIL", "schedule", "there is none", "Add [schedule] with every_s.")
    for camera in config.cameras:
        if not config.serves_only_rigs(camera):
            yield from try_camera(config, camera)
    yield from (try_rig(config, rig) for rig in config.rigs)
    if not config.alarms:
        yield CheckResult(
            "warn", "alarms", "there are none", "Add [[alarms]], or nobody is warned."
        )
    yield try_disk(config)
    if config.mqtt:
        yield _try_broker(config.mqtt, config.station.id)
    yield from try_targets(config)
    yield try_clock(config)


def judge_reading(reading: Reading) -> CheckResult:
    """Judge a gauge's calibration by a trial reading."""
    part, reasons = f"gauge {reading.gauge}", ", ".join(reading.reasons)
    fix = " ".join(dict.fromkeys(GAUGE_FIXES.get(reason, _OVERLAY) for reason in reading.reasons))
    if reading.level_m is None:
        return CheckResult("FAIL", part, f"blind ({reasons})", fix)
    level = f"{reading.level_m:.3f} m, {reading.quality}" + (f" ({reasons})" if reasons else "")
    if reading.range != "within":
        fix += " If the water is in the picture, extend the gauge's region to it."
        return CheckResult("warn", part, f"{reading.range} its range, at {level}", fix.strip())
    if reading.quality != "good":
        return CheckResult("warn", part, level, fix)
    return CheckResult("ok", part, f"{level}; compare it with the water")


class _ObservedBurst:
    """A meter turns a failure into a blind reading; this keeps the cause."""

    def __init__(self, burst: Burst) -> None:
        self._frames = burst.frames
        self.burst = replace(burst, frames=self._watch)
        self.count, self.size = 0, ""
        self.failure: CaptureError | None = None

    def _watch(self) -> Iterator[Frame]:
        try:
            for frame in self._frames():
                self.count, self.size = self.count + 1, f"{frame.shape[1]} x {frame.shape[0]}"
                yield frame
        except CaptureError as error:
            self.failure = error
            raise


def try_camera(config: Config, camera: Camera) -> Iterator[CheckResult]:
    """Take one burst from a camera, and read its gauges."""
    meter = None
    try:
        reference = ReferenceGuard(config, camera)
        if reference.fault:
            yield CheckResult("FAIL", f"reference of {camera.id}", reference.fault)
        meter = Meter(reference.config, camera.id)
        meter.site.memory = MemoryFile(reference.config, camera.id).read()
    except ConfigError as error:
        yield CheckResult("FAIL", f"calibration of {camera.id}", str(error))
    if _is_exclusive(camera) and is_locked(config.station.data_dir):
        seen = "not tried, as the running station could lose a burst"
        fix = "See `floodeye status`, or stop the station and try again."
        yield CheckResult("warn", f"camera {camera.id}", seen, fix)
        return
    skipped = SkippedFiles()
    try:
        with ExitStack() as stack:
            burst = _take_burst(config, camera, stack, skipped)
            yield from _try_burst(camera, _ObservedBurst(burst), meter)
    except (FloodeyeError, OSError) as error:
        yield CheckResult("FAIL", f"camera {camera.id}", str(error), _camera_fix(camera))
    for kind, line in skipped.describe().items():
        fix = kind.fix and f"{kind.fix[0].upper()}{kind.fix[1:]}."
        yield CheckResult("warn" if fix else "ok", f"inbox of {camera.id}", f"skips {line}", fix)


def _try_burst(
    camera: Camera, observed: _ObservedBurst, meter: Meter | None
) -> Iterator[CheckResult]:
    observations = meter.measure(observed.burst) if meter else []
    if not observed.count and not observed.failure:
        for _ in observed.burst.frames():
            pass
    if isinstance(observed.failure, CutShortError):
        yield CheckResult("warn", f"camera {camera.id}", str(observed.failure), _camera_fix(camera))
    elif observed.failure:
        raise observed.failure
    else:
        yield _judge_burst(camera, observed)
    yield from (judge_reading(observation.reading) for observation in observations)


def _take_burst(config: Config, camera: Camera, stack: ExitStack, skipped: SkippedFiles) -> Burst:
    now = datetime.now(UTC)
    if live := make_live_camera(camera):
        stack.callback(live.close)
        return live.capture(now)
    if camera.simulation is not None:
        from floodeye.sim.scene import SimulatedCamera

        return SimulatedCamera(camera.simulation).capture(now)
    files = find_media([camera.folder] if camera.folder else [], skipped)
    bursts = group_bursts(files, camera.time_format, config.station.zone)
    if newest := max(bursts, key=lambda burst: burst.time, default=None):
        return _hold_if_overwritten(newest)
    raise CaptureError(f"there is no picture or video in {camera.folder}")


def _hold_if_overwritten(files: FileBurst) -> Burst:
    """Return a burst that is safe from a camera that keeps overwriting one file."""
    burst, path = files.burst(), files.paths[0]
    status = stat_or_none(path)
    if len(files.paths) > 1 or not status or abs(time.time() - status.st_mtime) > QUIET_S:
        return burst
    held = hold_file(path, time.sleep)
    if not (held and held.is_sound()):
        held = next((one for one in watch_rewrites(path, time.sleep) if one.is_sound()), None)
    return replace(burst, frames=held.frames) if held else burst


def _judge_burst(camera: Camera, observed: _ObservedBurst) -> CheckResult:
    part, burst = f"camera {camera.id}", observed.burst
    seen = f"{observed.count} frame{'' if observed.count == 1 else 's'} of {observed.size}"
    if burst.simulated:
        return CheckResult("warn", part, f"{seen}, simulated", "Set `source` to a real camera.")
    if camera.folder:
        seen += f"; the newest is {burst.source}, of {utc_text(burst.time)}"
        if not -AHEAD < datetime.now(UTC) - burst.time < STALE:
            fix = "That is not now. Check the uploads, the camera's clock and [station] timezone."
            return CheckResult("warn", part, seen, fix)
    return CheckResult("ok", part, seen)


def _is_exclusive(camera: Camera) -> bool:
    """A device on the board serves one program at a time."""
    return camera.kind in ("device", "command")


def _camera_fix(camera: Camera) -> str:
    if camera.folder:
        return "Check that the camera uploads whole files there, and that this user can read them."
    if camera.kind == "video":
        return "Check that the file is whole, and that this user can read it."
    if _is_exclusive(camera):
        return "Check the cable, that this user is in the group video, and that the camera is free."
    return "Check the camera's power and cable, then its `source`, user name and password."


def try_disk(config: Config) -> CheckResult:
    """Check that the data folder is writable and has room."""
    data_dir = config.station.data_dir
    try:
        _try_writing(data_dir)
        free_mb = shutil.disk_usage(_nearest_existing(data_dir)).free / MB
    except OSError as error:
        fix = (
            "Run this as the station's user, and give that user [station] data_dir. "
            "Free some space if the disk is full; replace a card that has turned read-only."
        )
        seen = f"cannot write in {data_dir}: {error.strerror}"
        return CheckResult("FAIL", "disk", seen, fix)
    seen = f"{data_dir} is writable, with {free_mb:.0f} MB free"
    if free_mb < MIN_FREE_MB:
        return CheckResult("FAIL", "disk", seen, "Free some space, or move [station] data_dir.")
    if free_mb + _used_mb(data_dir) < config.storage.quota_mb:
        fix = "The disk would fill before the quota does. Lower [storage] quota_mb."
        return CheckResult("warn", "disk", seen, fix)
    return CheckResult("ok", "disk", seen)


def try_clock(config: Config) -> CheckResult:
    """Check that the clock can be trusted."""
    clock = check_clock(last_written(config.station.data_dir))
    seen = utc_text(clock.time)
    fix = "Run `timedatectl set-ntp true` and allow NTP (UDP 123), or fit a real-time clock."
    if clock.fault:
        seen += f"; {clock.fault}"
        return CheckResult("warn" if clock.plausible else "FAIL", "clock", seen, fix)
    if clock.synchronised:
        return CheckResult("ok", "clock", f"{seen}, synchronised")
    if clock.chip_agrees:
        return CheckResult("ok", "clock", f"{seen}, as the real-time clock has it")
    return CheckResult(
        "warn", "clock", f"{seen}; not known to be synchronised", "See `timedatectl`."
    )


def _try_writing(data_dir: Path) -> None:
    with tempfile.TemporaryFile(dir=_nearest_existing(data_dir), buffering=0) as file:
        file.write(bytes(4096))
        os.fsync(file.fileno())
    # Only asked, never opened: a run as root may have left files that the station cannot write.
    for path in data_dir.glob("floodeye.db*"):
        if not os.access(path, os.W_OK) and path.exists():
            raise PermissionError(0, f"{path.name} is read-only for this user")


def _nearest_existing(folder: Path) -> Path:
    """Return the folder or its nearest existing parent. Made now, it might get the wrong owner."""
    return next(path for path in (folder, *folder.parents) if path.exists())


def _used_mb(folder: Path) -> float:
    total = 0
    for path in folder.rglob("*"):
        try:
            total += path.lstat().st_size
        except OSError:
            continue  # the running station has just dropped it
    return total / MB


def try_rig(config: Config, rig: Rig) -> CheckResult:
    """Take one level from a rig."""
    part, tilt_json = f"rig {rig.id}", ""
    with suppress(StoreError):  # the station has not run yet
        tilt_json = Facts(ReadOnlyDatabase(config.station.data_dir)).get(f"tilt.{rig.id}", "")
    try:
        live = LiveRig(config, rig.model_copy(update={"record_s": 0.0}), tilt_json)
    except ConfigError as error:
        return CheckResult("FAIL", f"calibration of {rig.id}", str(error))
    is_exclusive = any(map(_is_exclusive, config.cameras_of(rig)))
    if is_exclusive and is_locked(config.station.data_dir):
        fix = "See `floodeye status`, or stop the station and try again."
        return CheckResult(
            "warn", part, "not tried, as the running station could lose a record", fix
        )
    (report,) = live.record()
    return _judge_report(part, report)


def _judge_report(part: str, report: RigReport) -> CheckResult:
    reasons = f" ({', '.join(report.reasons)})" if report.reasons else ""
    fix = " ".join(RIG_FIXES[reason] for reason in report.reasons if reason in RIG_FIXES)
    if report.level_m is None:
        return CheckResult("FAIL", part, f"blind{reasons}: {report.detail}", fix)
    seen = f"{report.level_m:.3f} m, {report.quality}{reasons}; {report.detail}"
    if report.quality != "good":
        return CheckResult("warn", part, seen, fix)
    return CheckResult("ok", part, f"{seen}; compare the level with the water")


def try_targets(config: Config) -> Iterator[CheckResult]:
    """Check that alarms have somewhere to go, and read the targets' secrets. Nothing is sent."""
    problems: list[Problem] = []
    routes, heartbeat = open_targets(config, problems)
    names = [route.name for route in routes] + ([HEARTBEAT] if heartbeat else [])
    yield from (
        CheckResult("ok", name, "its settings can be used; nothing was sent") for name in names
    )
    yield from (CheckResult("FAIL", problem.key, problem.message) for problem in problems)
    for problem in advise_on_delivery(config):
        is_fatal = config.warns_nobody and problem.key == "notices"
        yield CheckResult("FAIL" if is_fatal else "warn", problem.key, problem.message)


def _try_broker(mqtt: Mqtt, station: str) -> CheckResult:
    try:
        is_proven = probe_broker(mqtt, station)
    except FloodeyeError as error:
        return CheckResult("FAIL", "broker", str(error))
    if not is_proven:
        return CheckResult("warn", "broker", f"delivery is unproven: {mqtt.url} {UNPROVEN_ADVICE}.")
    return CheckResult("ok", "broker", f"{mqtt.host}:{mqtt.port} accepts this station")
