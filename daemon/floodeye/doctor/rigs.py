"""Take one level from a rig."""

from floodeye.config.model import Config
from floodeye.config.rigs import Rig
from floodeye.doctor.findings import Finding
from floodeye.errors import ConfigError
from floodeye.store.lock import is_held
from floodeye.waves.live import LiveRig
from floodeye.waves.worker_wire import Report

_FIXES = {
    "camera_lost": "Check the camera's power and cable, then its `source`, user name and password.",
    "out_of_sync": "Trigger the cameras together, set `offset_s`, or use one side-by-side stream.",
    "camera_moved": "Fasten both cameras, and calibrate the rig again.",
    "poor_coverage": "Wipe both lenses. Check the order of `calibrations`, and `usual_level_m`.",
    "few_epochs": "The board is too slow for this grid: raise `cell_m`, or lower `reach_m`.",
    "not_level": "Cover the banks with `exclusions`. If there are none, calibrate the rig again.",
    "dark": "Check the lamp and the cameras' night mode.",
    "frozen": "Restart the cameras or their recorder.",
    "resolution_changed": "Restore the picture size, or calibrate in the mode that they run in.",
}


def try_rig(config: Config, rig: Rig) -> Finding:
    part = f"rig {rig.id}"
    try:
        live = LiveRig(config, rig.model_copy(update={"record_s": 0.0}))
    except ConfigError as error:
        return Finding("FAIL", f"calibration of {rig.id}", str(error))
    is_exclusive = any(one.kind in ("device", "command") for one in config.cameras_of(rig))
    if is_exclusive and is_held(config.station.data_dir):
        fix = "See `floodeye status`, or stop the station and try again."
        return Finding("warn", part, "not tried, as the running station could lose a record", fix)
    (report,) = live.record()
    return _judge(part, report)


def _judge(part: str, report: Report) -> Finding:
    reasons = f" ({', '.join(report.reasons)})" if report.reasons else ""
    fix = " ".join(_FIXES[reason] for reason in report.reasons if reason in _FIXES)
    if report.level_m is None:
        return Finding("FAIL", part, f"blind{reasons}: {report.detail}", fix)
    seen = f"{report.level_m:.3f} m, {report.quality}{reasons}; {report.detail}"
    if report.quality != "good":
        return Finding("warn", part, seen, fix)
    return Finding("ok", part, f"{seen}; compare the level with the water")
