"""Warn of settings that are valid, but probably not what the user wants."""

import math
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path

from floodeye.config.alarms import BRIDGE_S, AlarmRule, AlarmWithLevel, ForecastAlarm, RateAlarm
from floodeye.config.cameras import Camera
from floodeye.config.cross_checks import check_daemon_sections
from floodeye.config.errors import ConfigNode, Problem
from floodeye.config.model import Config
from floodeye.config.services import Mqtt, Web, is_loopback

MIN_FLOW_FPS, MIN_FLOW_FRAMES = 10.0, 10


def advise_on_daemon(config: Config) -> Iterator[Problem]:
    """Yield what would hamper `floodeye run` on this machine, for the present user."""
    yield from check_daemon_sections(ConfigNode(config.model_dump(), Config))
    data_dir = config.station.data_dir
    if not _can_write(data_dir):
        yield Problem("station.data_dir", f"this user cannot write in a folder {data_dir}")
    for camera in config.cameras:
        key = f"cameras[{camera.id}]"
        yield from (Problem(f"{key}.source", text) for text in _advise_on_source(camera))
        yield from _advise_on_files(key, camera)
        yield from _advise_on_flow(key, camera) if camera.id in config.flow_cameras else ()
        if camera.id not in config.source_by_gauge.values() and not config.serves_only_rigs(camera):
            yield Problem(key, "no gauge uses this camera, so it measures nothing")
    if config.mqtt:
        yield from _advise_on_files("mqtt", config.mqtt)
        has_password = config.mqtt.password_file or config.mqtt.password_credential
        if has_password and not (config.mqtt.tls or is_loopback(config.mqtt.host)):
            yield Problem("mqtt.url", "sends the password unencrypted; use mqtts:// or wss://")
    if config.web:
        yield from _advise_on_files("web", config.web)
    if not config.alarms:
        yield Problem("alarms", "there are none, so this station would never warn")
    if config.schedule:
        for alarm in config.level_alarms:
            yield from advise_on_window(alarm, config.schedule.every_s)


def advise_on_ranges(
    config: Config, ranges_m: Mapping[str, tuple[float, float]]
) -> Iterator[Problem]:
    """Yield gaps in combined gauges, and alarms that lie outside their gauge's range.

    `ranges_m` holds the lowest and the highest level that each gauge sees.
    """
    ranges_m = {rig.id: (-math.inf, math.inf) for rig in config.rigs} | dict(ranges_m)
    for combined in config.combined:
        (low_m, high_m), *higher = sorted(ranges_m[gauge] for gauge in combined.gauges)
        for foot_m, top_m in higher:
            if foot_m > high_m:
                yield Problem(
                    f"combined[{combined.id}].gauges",
                    f"none sees {high_m:.3f} to {foot_m:.3f} m; "
                    "check that they share a datum, or extend a region",
                )
            high_m = max(high_m, top_m)
        ranges_m[combined.id] = low_m, high_m
    for alarm in config.level_alarms:
        yield from advise_on_alarm(alarm, *ranges_m[alarm.gauge])


def advise_on_alarm(alarm: AlarmRule, low_m: float, high_m: float) -> Iterator[Problem]:
    """Yield a warning if an alarm is raised or cleared outside `low_m` to `high_m`."""
    if not isinstance(alarm, AlarmWithLevel):
        return
    upward = alarm.side == "above"
    key, seen = f"alarms[{alarm.id}]", f"the {low_m:.3f} to {high_m:.3f} m that its gauge sees"
    clear_m = alarm.level_m + (-alarm.hysteresis_m if upward else alarm.hysteresis_m)
    if not low_m <= alarm.level_m <= high_m:
        early = (alarm.level_m > high_m) == upward
        effect = (
            "as soon as the water leaves that range"
            if early
            else "only once the water is in that range, and never clear"
        )
        yield Problem(
            f"{key}.level_m",
            f"{alarm.level_m:.3f} m is outside {seen}, so it would be raised {effect}; "
            "check the unit and datum, or extend the region",
        )
    elif not low_m <= clear_m <= high_m:
        yield Problem(
            f"{key}.hysteresis_m",
            f"the alarm clears at {clear_m:.3f} m, outside {seen}, so it would never clear; "
            "make it smaller, or extend the region",
        )


def advise_on_window(
    alarm: AlarmRule, every_s: float, interval: str = "schedule.every_s"
) -> Iterator[Problem]:
    """Yield a warning if readings every `every_s` are too sparse for an alarm's trend.

    `interval` is what the message calls that interval.
    """
    if not isinstance(alarm, RateAlarm | ForecastAlarm):
        return
    window_s = alarm.lookback_s
    if every_s > window_s + BRIDGE_S:
        effect = "no two readings are close enough to give a trend"
    elif every_s > window_s and alarm.window_s:
        effect = f"the rate is taken over {every_s:g} s, and a shorter surge is missed"
    else:
        return
    yield Problem(
        f"alarms[{alarm.id}].window_s",
        f"{window_s:g} s is shorter than {interval}, so {effect}; "
        "lengthen it, or measure more often",
    )


def _advise_on_source(camera: Camera) -> Iterator[str]:
    if camera.folder and not os.access(f"{camera.folder}/", os.R_OK | os.X_OK):
        yield f"{camera.folder} is not a folder this user can read"
    if camera.kind in ("device", "video") and not os.access(str(camera.source), os.R_OK):
        yield f"{camera.source} is absent, or this user cannot read it"
    if camera.kind == "command" and not shutil.which(camera.source[0]):
        yield f"{camera.label} is not a program this user can run; install it, or give its path"
    if camera.simulation:
        yield "is simulated; no real river is watched"


def _advise_on_flow(key: str, camera: Camera) -> Iterator[Problem]:
    """Yield what would keep a live camera's bursts from giving a velocity."""
    otherwise = "or give its gauges flow.enabled = false"
    if camera.kind == "http":
        yield Problem(
            f"{key}.source",
            f"pictures over HTTP have no exact times, so give no velocity; use RTSP, {otherwise}",
        )
    elif camera.kind not in ("inbox", "sim"):
        if camera.burst_fps < MIN_FLOW_FPS:
            yield Problem(
                f"{key}.burst_fps",
                f"{camera.burst_fps:g} frames a second are too few for the velocity of most "
                f"rivers; set {MIN_FLOW_FPS:g} or more, {otherwise}",
            )
        if camera.burst_frames < MIN_FLOW_FRAMES:
            yield Problem(
                f"{key}.burst_frames",
                f"{camera.burst_frames} is too few for a velocity; set {MIN_FLOW_FRAMES} or more, "
                f"{otherwise}",
            )


def _advise_on_files(key: str, section: Camera | Mqtt | Web) -> Iterator[Problem]:
    """Yield the section's unreadable files. No path is quoted: it may be the password itself."""
    for name in ("password_file", "ca_file", "cert_file", "key_file"):
        path = getattr(section, name, None)
        if path and not (os.access(path, os.R_OK) and path.is_file()):
            yield Problem(f"{key}.{name}", "is not a file this user can read")


def _can_write(folder: Path) -> bool:
    """Tell whether a folder is writable, or could be made."""
    existing = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)
