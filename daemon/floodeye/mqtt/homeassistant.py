"""Announce a station to Home Assistant as a device whose entities read the ordinary topics."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from floodeye import __version__
from floodeye.alarms.station_faults import station_rules
from floodeye.config.gauges import Combined, Gauge, Rig
from floodeye.config.model import Config
from floodeye.readings import FLOW_FIELDS
from floodeye.store.outbox import Message

_MISSED_SLOTS, _MIN_EXPIRY_S = 3, 300.0
_LEVEL_ATTRIBUTES = ("time", "level_m", "sigma_m", "range", "quality", "reasons")
_WAVE_SENSORS = (
    ("wave_height", "significant_height_m", "distance", "m"),
    ("wave_period", "peak_period_s", "duration", "s"),
)
_WAVE_ATTRIBUTES = ("time", "quality", "significant_height_m", "peak_period_s")
_DISCHARGE_ATTRIBUTES = (
    "time",
    "discharge_m3_s",
    "discharge_sigma_m3_s",
    "discharge_source",
    "flow_reasons",
)
_VELOCITY_ATTRIBUTES = ("time", "velocity_m_s", "flow_reasons")
# Sets `r` to the newer of the received and the shown reading: a backlog follows the newest reading,
# and must not replace it. A shown reading that is dated in the future is always replaced.
_NEWEST_TEMPLATE = (
    "{% set clock = as_timestamp(now()) %}"
    "{% set held = as_timestamp(this.attributes.get('time'), 0) %}"
    "{% set r = this.attributes if as_timestamp(value_json.time) < held <= clock "
    "else value_json %}"
)
# `None` makes an entity unknown. A withdrawn alarm's payload is empty, and so not JSON.
_ALARM_TEMPLATE = (
    "{{ None if value_json is not defined else 'ON' if value_json.state == 'raised' else 'OFF' }}"
)
_CONNECTED_TEMPLATE = (
    "{{ 'ON' if value_json.state == 'online' or value_json.get('reason') == 'sleeping' "
    "else 'OFF' }}"
)

Component = dict[str, Any]


def build_discovery_messages(config: Config) -> list[Message]:
    """Return the retained discovery messages: none without a `[homeassistant]` section."""
    if config.homeassistant is None:
        return []
    station = config.station.id
    device = {
        "device": {"identifiers": [f"floodeye/{station}"], "name": station, "model": "floodeye"},
        "origin": {"name": "floodeye", "sw_version": __version__},
        "qos": 1,
        "components": {
            _object_id(key): {"unique_id": f"floodeye/{station}/{key}", **component}
            for key, component in _components(config, f"floodeye/{station}")
        },
    }
    topic = f"{config.homeassistant.discovery_prefix}/device/floodeye/{_object_id(station)}/config"
    return [Message(topic, json.dumps(device, separators=(",", ":")).encode(), retain=True)]


def _components(config: Config, root: str) -> Iterator[tuple[str, Component]]:
    expiry_s = _expiry_s(config)
    for gauge in config.level_ids:
        yield f"level_{gauge}", _level_sensor(gauge, root, expiry_s)
        yield f"quality_{gauge}", _quality_sensor(gauge, root, expiry_s)
    for rig in config.rigs:
        if rig.record_s:
            yield from _wave_sensors(rig.id, root, expiry_s + math.ceil(rig.record_s))
    yield from _flow_sensors(config, root, expiry_s)
    for alarm in config.alarms:
        yield f"alarm_{alarm.id}", _alarm_sensor(alarm.id, root)
    for rule in station_rules(config):
        name = f"{rule.gauge or rule.camera or ''} {rule.kind.replace('_', ' ')} alarm".strip()
        problem = {"name": name, "device_class": "problem", "entity_category": "diagnostic"}
        yield f"alarm_{rule.id}", _alarm_sensor(rule.id, root) | problem
    yield "connection", _connection_sensor(root)


def _level_sensor(gauge: str, root: str, expiry_s: int) -> Component:
    return _sensor(f"{root}/level/{gauge}", "r.level_m", _LEVEL_ATTRIBUTES, expiry_s) | {
        "name": f"{gauge} level",
        "device_class": "distance",
        "state_class": "measurement",
        "unit_of_measurement": "m",
        "suggested_display_precision": 3,
    }


def _quality_sensor(gauge: str, root: str, expiry_s: int) -> Component:
    word = "(r.quality if r.range == 'within' else r.range)"
    return _sensor(f"{root}/level/{gauge}", word, _LEVEL_ATTRIBUTES, expiry_s) | {
        "name": f"{gauge} quality",
        "device_class": "enum",
        "options": ["good", "suspect", "blind", "above", "below"],
    }


def _sensor(topic: str, value: str, attributes: tuple[str, ...], expiry_s: int) -> Component:
    """Return a sensor that shows the template expression `value` of a topic's newest message."""
    # `expire_after` counts from arrival, so the template also checks the message's own age.
    shown = f"{value} if clock - as_timestamp(r.time) <= {expiry_s} else None"
    # A reading leaves out the fields of a flow that it lacks.
    fields = ", ".join(
        f"'{name}': r.get('{name}')" if name in FLOW_FIELDS else f"'{name}': r.{name}"
        for name in attributes
    )
    return {
        "platform": "sensor",
        "state_topic": topic,
        "value_template": _NEWEST_TEMPLATE + "{{ " + shown + " }}",
        "json_attributes_topic": topic,
        "json_attributes_template": _NEWEST_TEMPLATE + "{{ {" + fields + "} | tojson }}",
        "expire_after": expiry_s,
    }


def _wave_sensors(rig: str, root: str, expiry_s: int) -> Iterator[tuple[str, Component]]:
    for key, field, device_class, unit in _WAVE_SENSORS:
        sensor = _sensor(f"{root}/waves/{rig}", f"r.{field}", _WAVE_ATTRIBUTES, expiry_s)
        description = {
            "name": f"{rig} {key.replace('_', ' ')}",
            "device_class": device_class,
            "state_class": "measurement",
            "unit_of_measurement": unit,
        }
        yield f"{key}_{rig}", sensor | description


def _flow_sensors(config: Config, root: str, expiry_s: int) -> Iterator[tuple[str, Component]]:
    measured = {gauge.id for gauge in config.gauges if gauge.measures_flow}
    entries: list[Gauge | Rig | Combined] = [*config.gauges, *config.rigs, *config.combined]
    for gauge in (entry.id for entry in entries if entry.id in measured or entry.rating):
        topic = f"{root}/{'flow' if gauge in measured else 'level'}/{gauge}"
        # It has no device class, since not every Home Assistant knows this unit as a flow rate.
        sensor = _sensor(topic, "r.get('discharge_m3_s')", _DISCHARGE_ATTRIBUTES, expiry_s)
        sensor |= {"name": f"{gauge} discharge", "unit_of_measurement": "m\u00b3/s"}
        yield f"discharge_{gauge}", sensor | {"state_class": "measurement"}
        if gauge in measured:
            sensor = _sensor(topic, "r.get('velocity_m_s')", _VELOCITY_ATTRIBUTES, expiry_s)
            sensor |= {"name": f"{gauge} velocity", "unit_of_measurement": "m/s"}
            sensor |= {"device_class": "speed", "state_class": "measurement"}
            yield f"velocity_{gauge}", sensor


def _alarm_sensor(alarm: str, root: str) -> Component:
    """Return a sensor with no availability, so an alarm outlasts the loss of its station."""
    return {
        "platform": "binary_sensor",
        "name": f"{alarm} alarm",
        "device_class": "safety",
        "state_topic": f"{root}/alarm/{alarm}",
        "value_template": _ALARM_TEMPLATE,
    }


def _connection_sensor(root: str) -> Component:
    return {
        "platform": "binary_sensor",
        "name": "Connection",
        "device_class": "connectivity",
        "entity_category": "diagnostic",
        "state_topic": f"{root}/status",
        "value_template": _CONNECTED_TEMPLATE,
    }


def _expiry_s(config: Config) -> int:
    assert config.homeassistant is not None
    every_s = config.schedule.every_s if config.schedule else 0
    usual_s = max(_MISSED_SLOTS * every_s, _MIN_EXPIRY_S)
    return math.ceil(config.homeassistant.expire_after_s or usual_s)


def _object_id(name: str) -> str:
    """Escape dots, which Home Assistant forbids. No id starts with `_`, so none can collide."""
    if "." not in name:
        return name
    return "_" + re.sub(r"[._]", lambda found: f"_{ord(found[0]):x}", name)
