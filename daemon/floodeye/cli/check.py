"""`floodeye check`: validate a station file, compile its gauges and warn of likely mistakes."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from floodeye.cli.common import ConfigOption
from floodeye.errors import ConfigError, UsageError
from floodeye.text import one_line, suggestion

if TYPE_CHECKING:
    from pathlib import Path

    from floodeye.config.cameras import Camera
    from floodeye.config.errors import Problem
    from floodeye.config.gauges import Rig
    from floodeye.config.model import Config
    from floodeye.level.gauge import CompiledGauge
    from floodeye.level.lakes import Lake
    from floodeye.level.meter import Meter
    from floodeye.level.reference import ReferenceCheck


def check(config: ConfigOption) -> None:
    """Validate a station file, touching no camera, broker or target."""
    from floodeye.level.reference import check_reference
    from floodeye.remote.config import StationFile, overlay_record_file

    file = StationFile.read(config)
    station = file.config
    if station.remote.trusted_keys:  # an overlay that no longer fits would refuse a reload
        station = file.with_overlay(overlay_record_file(station.station.data_dir).read().overlay)
    meters = _compile_meters(station, config)
    gauges = {name: gauge for meter in meters for name, gauge in meter.gauges.items()}
    trials = {name: check_reference(meter, name) for meter in meters for name in meter.gauges}
    rigs = [_describe_rig(station, rig) for rig in station.rigs]
    warnings = list(_find_warnings(station, meters, gauges, trials))
    flows = _describe_flows(station, config, meters, warnings)

    for line in _describe_conversions(file.data):
        print(line)
    for name, gauge in gauges.items():
        print(
            f"gauge {name}: sees {gauge.low_m:.3f} to {gauge.high_m:.3f} m, "
            f"{1000 * gauge.height_map.m_per_px:.1f} mm a pixel",
            f"  the reference reads {trials[name].estimate}",
            *flows.get(name, ()),
            sep="\n",
            flush=True,
        )
    for line in rigs:
        print(line, flush=True)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    noun = "warning" if len(warnings) == 1 else "warnings"
    count = f", with {len(warnings)} {noun}" if warnings else ""
    print(f"{config} is valid{count}.")


def _describe_conversions(data: object) -> Iterator[str]:
    """Yield what each length that a valid file gives with a unit comes to."""
    from floodeye.config.errors import name_place
    from floodeye.config.lengths import find_typed_lengths

    for length in find_typed_lengths(data):
        value = f"{round(length.convert(), 6):.14g} {length.unit}"
        yield f"{name_place(data, length.steps)}: {one_line(length.text)} is {value}"


def _compile_meters(config: Config, path: Path) -> list[Meter]:
    """Compile every camera's gauges as the daemon would, and report all that fail."""
    from floodeye.config.errors import make_config_error
    from floodeye.level.meter import Meter

    meters: list[Meter] = []
    problems: list[str] = []
    for camera in config.cameras:
        if config.serves_only_rigs(camera):
            continue
        problems += _check_scenario(camera)
        try:
            meters.append(Meter(config, camera.id))
        except ConfigError as error:
            problems += str(error).splitlines()
    if problems:
        raise make_config_error(path, problems)
    return meters


def _describe_flows(
    config: Config, path: Path, meters: list[Meter], warnings: list[object]
) -> dict[str, list[str]]:
    """Return a line for each gauge with a section, on what it will measure. Add to `warnings`."""
    from floodeye.config.errors import make_config_error
    from floodeye.flow.gauge import FlowMeter

    lines: dict[str, list[str]] = {}
    for meter in meters:
        try:
            flow = FlowMeter(config, meter)
        except ConfigError as error:
            raise make_config_error(path, [str(error)]) from None
        lines |= {name: [f"  measures no flow: {why}"] for name, why in flow.unfit.items()}
        for name, gauge in flow.gauges.items():
            level_m = (meter.gauges[name].low_m + meter.gauges[name].high_m) / 2
            what = f"velocity and discharge, at alpha {gauge.alpha:g}"
            if not gauge.is_dry(level_m) and gauge.has_one_bank(level_m):
                what = "velocity, but no discharge: its section has only one bank"
            lines[name] = [f"  measures {what}"]
            warnings += [f"gauges[{name}]: {text}" for text in flow.advise(name, level_m)]
    return lines


def _check_scenario(camera: Camera) -> list[str]:
    if camera.simulation is None:
        return []
    from floodeye.sim.scene import SCENARIOS

    if camera.simulation in SCENARIOS:
        return []
    advice = suggestion(camera.source, [f"sim:{name}" for name in SCENARIOS])
    return [f"cameras[{camera.id}].source: unknown simulation; {advice}"]


def _describe_rig(config: Config, rig: Rig) -> str:
    """Set up a rig as the daemon would, and return a line about its geometry."""
    import numpy as np

    from floodeye.stereo.live.level import build_matcher, metres_per_px
    from floodeye.stereo.live.rig import build_rig_site, load_rig_job

    site = build_rig_site(job := load_rig_job(config, rig))
    try:
        build_matcher(job, site)
    except UsageError as error:
        raise ConfigError(f"rigs[{rig.id}]: {error}") from None
    pair, grid = site.pair, site.grid
    centre = np.array([grid.x_m.mean(), grid.y_m.mean(), rig.usual_level_m + site.zero_m])
    return (
        f"rig {rig.id}: a base of {pair.baseline_m:.3f} m at level "
        f"{pair.middle_m[2] - site.zero_m:.3f} m, {grid.shape[1]} x {grid.shape[0]} cells of "
        f"{grid.cell_m:g} m, {1000 * metres_per_px(pair, centre):.1f} mm a pixel at their centre"
    )


def _find_warnings(
    config: Config,
    meters: list[Meter],
    gauges: dict[str, CompiledGauge],
    trials: dict[str, ReferenceCheck],
) -> Iterator[object]:
    """Yield all that is valid, but would hamper the station."""
    from floodeye.config.advice import advise_on_daemon, advise_on_ranges
    from floodeye.config.cross_checks import advise_on_delivery
    from floodeye.flow.rating import load_ratings
    from floodeye.level.lakes import load_lakes
    from floodeye.level.reference import ReferenceGuard

    yield from advise_on_daemon(config)
    yield from advise_on_delivery(config)
    yield from _check_targets(config)
    ranges_m = {name: (gauge.low_m, gauge.high_m) for name, gauge in gauges.items()}
    yield from advise_on_ranges(config, ranges_m)
    for camera in config.cameras:
        if camera.id in config.source_by_gauge.values() and (
            text := ReferenceGuard(config, camera).fault
        ):
            yield text
    for meter in meters:
        yield from meter.site.advice
    for name, trial in trials.items():
        yield from (f"gauges[{name}]: {advice}" for advice in trial.advice)
    for name, lake in load_lakes(config.basins).items():
        yield from _advise_on_basin(config, name, lake, gauges.get(name))
    ratings = load_ratings(config)
    for alarm in config.flow_alarms:
        rating = ratings.get(alarm.gauge)
        if rating and alarm.kind == "discharge" and alarm.discharge_m3_s > rating.max_m3_s:
            yield (
                f"alarms[{alarm.id}].discharge_m3_s: the rating of {alarm.gauge} ends at "
                f"{rating.max_m3_s:.3g} m3/s, so a rated discharge beyond that raises it early, as "
                "unconfirmed; extend the rating"
            )


def _check_targets(config: Config) -> list[Problem]:
    """Return the targets whose address, secret or certificate this user cannot use."""
    problems: list[Problem] = []
    if config.has_targets or config.heartbeat:
        from floodeye.station.notices import open_targets

        open_targets(config, problems)
    return problems


def _advise_on_basin(
    config: Config, name: str, lake: Lake, gauge: CompiledGauge | None
) -> Iterator[str]:
    low_m, high_m = lake.table.levels_m[0], lake.table.levels_m[-1]
    if gauge and (gauge.high_m < low_m or gauge.low_m > high_m):
        yield (
            f"the basin of {name} spans {low_m:.3f} to {high_m:.3f} m, none of which the gauge "
            "sees; set basin.gauge_zero_m to the table's level at the gauge's zero"
        )
    if config.schedule and lake.basin.window_s < 2 * config.schedule.every_s:
        yield (
            f"the basin of {name} needs three readings for an outflow; "
            f"set basin.window_s to {2 * config.schedule.every_s:g} or more"
        )
