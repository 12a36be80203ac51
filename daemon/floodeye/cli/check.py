"""`floodeye check`: validate a station file."""

import sys
from typing import TYPE_CHECKING

from floodeye.cli.options import ConfigOption
from floodeye.errors import ConfigError

if TYPE_CHECKING:
    from pathlib import Path

    from floodeye.config.cameras import Camera
    from floodeye.config.model import Config
    from floodeye.gauging.gauge import Gauge


def check(config: ConfigOption) -> None:
    """Validate a station file, touching no camera or broker."""
    from floodeye.config.advice import daemon_advice, range_advice
    from floodeye.remote.effective import StationFile
    from floodeye.remote.memory import standing_slot

    file = StationFile.read(config)
    station = file.config
    if station.remote.trusted_keys:  # an overlay that no longer fits would refuse a reload
        station = file.under(standing_slot(station.station.data_dir).read().overlay)
    gauges = _compile(station, config)
    warnings = list(daemon_advice(station))
    warnings += range_advice(station, {name: (g.low_m, g.high_m) for name, g in gauges.items()})
    for name, seen in gauges.items():
        print(
            f"gauge {name}: sees {seen.low_m:.3f} to {seen.high_m:.3f} m, "
            f"{1000 * seen.height_map.m_per_px:.1f} mm a pixel",
            flush=True,
        )
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    count = f", with {len(warnings)} warning{'s' * (len(warnings) > 1)}" if warnings else ""
    print(f"{config} is valid{count}.")


def _compile(config: "Config", path: "Path") -> dict[str, "Gauge"]:
    """Compile every camera's gauges as the daemon would, and report all that fail."""
    from floodeye.config.problems import config_error
    from floodeye.measuring.meter import Meter

    gauges: dict[str, Gauge] = {}
    problems: list[str] = []
    for camera in config.cameras:
        problems += _scenario_problems(camera)
        try:
            gauges |= Meter(config, camera.id).gauges
        except ConfigError as error:
            problems += str(error).splitlines()
    if problems:
        raise config_error(path, problems)
    return gauges


def _scenario_problems(camera: "Camera") -> list[str]:
    if camera.simulation is None:
        return []
    from floodeye.config.names import suggestion
    from floodeye.sim.source import SCENARIOS

    if camera.simulation in SCENARIOS:
        return []
    advice = suggestion(camera.source, [f"sim:{name}" for name in SCENARIOS])
    return [f"cameras[{camera.id}].source: unknown simulation; {advice}"]
