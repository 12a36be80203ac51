"""The station's metrics, in Prometheus's text format.

A value that is not current is left out, so that no dashboard shows it as current.
"""

from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import islice
from typing import get_args

from floodeye import __version__
from floodeye.config.model import MB
from floodeye.formats.discharge import (
    FLOW_WAIT_S,
    discharge_range,
    has_flow,
    is_flow_doubted,
    is_flow_final,
    may_stand_in,
)
from floodeye.readings import DischargeSource, Quality, Range, Reading
from floodeye.station.health import CameraState
from floodeye.station.view import GaugeState, LiveView

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
HELP = {
    "info": "The version, and whether the pictures are simulated.",
    "level_meters": "The water level, or its bound. Absent when blind or stale.",
    "level_sigma_meters": "The standard uncertainty of the current level.",
    "level_current": "1 if the last reading is recent and has a level.",
    "level_quality": "1 for the quality of the last reading, while it is recent.",
    "level_range": "1 for where the current level lies against the gauge's range.",
    "discharge_cubic_meters_per_second": "The discharge, or its bound. Absent when stale.",
    "discharge_sigma_cubic_meters_per_second": "The standard uncertainty of the discharge.",
    "discharge_source": "1 for how the current discharge was found.",
    "discharge_range": "1 for whether the current discharge is a value, or a bound.",
    "velocity_meters_per_second": "The surface velocity across the section. Absent when stale.",
    "flow_uncertain": "1 while the level or the section puts the current flow in doubt.",
    "reading_timestamp_seconds": "When the last reading was made.",
    "wave_height_meters": "The significant wave height. Absent when blind or stale.",
    "wave_period_seconds": "The peak wave period. Absent when blind or stale.",
    "alarm_raised": "1 while the alarm is raised.",
    "camera_state": "1 for the state of the camera or rig.",
    "broker_connected": "1 while the broker is connected.",
    "queued_messages": "Messages that wait for the broker.",
    "target_working": "0 while a target of notices, or the heartbeat, fails.",
    "queued_notices": "Notices that wait for the target.",
    "can_warn": "1 while the station measures, and its broker or a target works.",
    "incident_acknowledged": "0 while an open incident awaits its acknowledgement.",
    "clock_trusted": "1 while the clock can be trusted.",
    "disk_writable": "0 while readings are kept in memory only.",
    "disk_used_bytes": "What the station's data takes.",
    "disk_free_bytes": "Room on the disk of the station's data.",
}

_EARLIER_READINGS, _EARLIER_SPAN = 3, timedelta(minutes=65)  # in which a flow is sought

_Metric = tuple[str, dict[str, str], float | None]  # name, labels, value


def format_metrics(view: LiveView, now: datetime) -> str:
    """Return the body of `/metrics`. No label can hold a character to be escaped."""
    samples: list[_Metric] = []
    for level in view.levels(now):
        samples += _level_metrics(level)
        if (flow := find_present_flow(view, level, now)) and has_flow(flow):
            samples += _flow_metrics(flow)
    samples += [*_wave_metrics(view, now), *_health_metrics(view)]
    lines: dict[str, list[str]] = {}
    for name, own_labels, value in samples:
        if value is not None:
            pairs = ({"station": view.config.station.id} | own_labels).items()
            labels = ",".join(f'{key}="{text}"' for key, text in pairs)
            lines.setdefault(name, []).append(f"floodeye_{name}{{{labels}}} {value:.15g}\n")
    return "".join(
        f"# HELP floodeye_{name} {HELP[name]}\n# TYPE floodeye_{name} gauge\n{''.join(found)}"
        for name, found in lines.items()
    )


def find_present_flow(view: LiveView, level: GaugeState, now: datetime) -> Reading | None:
    """Return the last reading if it is fresh or, while its flow is awaited, one just before."""
    last = level.last if level.is_fresh else None
    if not last or is_flow_final(last) or (now - last.moment).total_seconds() > FLOW_WAIT_S:
        return last
    earlier = islice(view.history.neighbours(last, later=False), _EARLIER_READINGS)
    recent = (one for one in earlier if last.moment - one.moment <= _EARLIER_SPAN)
    final = next(filter(is_flow_final, recent), None)
    return final if final and may_stand_in(final, last) else last


def _flow_metrics(flow: Reading) -> Iterator[_Metric]:
    gauge = {"gauge": flow.gauge}
    yield "velocity_meters_per_second", gauge, flow.velocity_m_s
    yield "flow_uncertain", gauge, is_flow_doubted(flow)
    if flow.discharge_m3_s is not None:
        yield "discharge_cubic_meters_per_second", gauge, flow.discharge_m3_s
        yield "discharge_sigma_cubic_meters_per_second", gauge, flow.discharge_sigma_m3_s
        for source in get_args(DischargeSource):
            yield "discharge_source", gauge | {"source": source}, flow.discharge_source == source
        for place in get_args(Range):
            yield "discharge_range", gauge | {"range": place}, discharge_range(flow) == place


def _level_metrics(level: GaugeState) -> Iterator[_Metric]:
    gauge = {"gauge": level.gauge}
    yield "level_current", gauge, level.current is not None
    if last := level.last:
        yield "reading_timestamp_seconds", gauge, last.time.timestamp()
        for quality in get_args(Quality) if level.is_fresh else ():
            yield "level_quality", gauge | {"quality": quality}, last.quality == quality
    if current := level.current:
        yield "level_meters", gauge, current.level_m
        yield "level_sigma_meters", gauge, current.sigma_m
        for place in get_args(Range):
            yield "level_range", gauge | {"range": place}, current.range == place


def _wave_metrics(view: LiveView, now: datetime) -> Iterator[_Metric]:
    for rig in view.config.rigs:
        if (waves := view.waves(rig.id, now)) and waves["is_fresh"]:
            yield "wave_height_meters", {"rig": rig.id}, waves["significant_height_m"]
            yield "wave_period_seconds", {"rig": rig.id}, waves["peak_period_s"]


def _health_metrics(view: LiveView) -> Iterator[_Metric]:
    station = view.station
    health = station.health()
    simulated = any(camera.simulation for camera in view.config.cameras)
    yield "info", {"version": __version__, "simulated": str(simulated).lower()}, 1
    for rule, state in view.alarms():
        yield "alarm_raised", {"alarm": rule.id, "severity": rule.severity}, state.raised
    for name, camera in health.cameras.items():
        for word in get_args(CameraState):
            yield "camera_state", {"camera": name, "state": word}, camera.state == word
    if station.publisher:
        yield "broker_connected", {}, station.publisher.connected
        yield "queued_messages", {}, station.outbox.depth()
    for target in station.notifier.targets():
        yield "target_working", {"target": target.name}, not target.fault
        yield "queued_notices", {"target": target.name}, target.waiting
    yield "can_warn", {}, station.can_warn(health)
    for incident in station.alarms.incidents.list_open():
        labels = {"topic": incident.topic, "severity": incident.severity}
        yield "incident_acknowledged", labels, incident.acknowledged_by is not None
    yield "clock_trusted", {}, health.clock.trusted
    yield "disk_writable", {}, not health.disk["fault"]
    for which in ("used", "free"):
        size_mb = health.disk[f"{which}_mb"]
        yield f"disk_{which}_bytes", {}, size_mb and round(size_mb * MB)
