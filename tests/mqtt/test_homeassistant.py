import json
import re
from datetime import datetime, timedelta
from types import SimpleNamespace

import pytest
from jinja2 import StrictUndefined
from jinja2.sandbox import ImmutableSandboxedEnvironment

from floodeye.alarms.events import AlarmEvent
from floodeye.config.load import parse_config, read_station_file
from floodeye.errors import ConfigError
from floodeye.mqtt.homeassistant import build_discovery_messages
from floodeye.mqtt.topics import Topics
from floodeye.station.status import StatusMessages
from tests.needs import CHECKOUT
from tests.records import START, level_alarm, reading

TOPICS = Topics("ford")


def station(name="ford", **sections):
    data = read_station_file(CHECKOUT / "config" / "station.toml")
    return parse_config(data | {"station": {"id": name}, "homeassistant": {}} | sections, CHECKOUT)


def as_timestamp(value, *default):
    if value is None:
        return default[0]
    return (datetime.fromisoformat(value) if isinstance(value, str) else value).timestamp()


class Entity:
    """Renders a component's templates with the names that Home Assistant gives them."""

    def __init__(self, key, **sections):
        self.component = json.loads(build_discovery_messages(station(**sections))[0].payload)[
            "components"
        ][key]
        self.attributes = {}

    def hear(self, message, minute=0):
        assert message.topic == self.component["state_topic"]
        names = {
            "this": SimpleNamespace(attributes=self.attributes),
            "now": lambda: START + timedelta(minutes=minute),
            "as_timestamp": as_timestamp,
        } | ({"value_json": json.loads(message.payload)} if message.payload else {})
        jinja = ImmutableSandboxedEnvironment(undefined=StrictUndefined)
        if template := self.component.get("json_attributes_template"):
            self.attributes = json.loads(jinja.from_string(template).render(names))
        return jinja.from_string(self.component["value_template"]).render(names)


def level(*values, **changes):
    return TOPICS.level(reading(*values, **changes), "series")


@pytest.mark.parametrize(
    ("message", "shown", "word"),
    [
        (level(0.0), "0.0", "good"),
        (level(1.5, quality="suspect"), "1.5", "suspect"),
        (level(3.0, range="above"), "3.0", "above"),
        (level(None), "None", "blind"),
    ],
)
def test_a_reading_replaces_the_last_level(message, shown, word):
    sensor, quality = Entity("level_staff"), Entity("quality_staff")
    assert sensor.hear(level(1.0, -5)) == "1.0"
    assert (sensor.hear(message), quality.hear(message)) == (shown, word)
    assert word in quality.component["options"]


def test_a_level_expires_after_three_slots_even_if_it_has_only_just_arrived():
    assert Entity("level_staff").component["expire_after"] == 900
    assert [Entity("level_staff").hear(level(1.0), now) for now in (15, 16)] == ["1.0", "None"]


def test_a_backlog_does_not_replace_the_newest_reading():
    sensor = Entity("level_staff")
    shown = [sensor.hear(one) for one in (level(2.0), level(0.5, -600), level(1.9, -5))]
    assert (shown, sensor.attributes["level_m"]) == (["2.0"] * 3, 2.0)


def test_a_reading_dated_in_the_future_does_not_hold_off_the_next():
    sensor = Entity("level_staff")
    sensor.hear(level(2.0, 10_000))
    assert sensor.hear(level(1.0)) == "1.0"


@pytest.mark.parametrize(("state", "shown"), [("raised", "ON"), ("cleared", "OFF"), (None, "None")])
def test_an_alarm_follows_its_events(state, shown):
    fields = {"station": "ford", "time": START, "message": "", "episode": "1"}
    event = state and AlarmEvent(rule=level_alarm(), state=state, **fields).payload("id")
    assert Entity("alarm_bankfull").hear(TOPICS.alarm("bankfull", event)) == shown


def test_a_sleeping_station_is_connected_and_a_lost_one_is_not():
    awake, sleeper = StatusMessages(station(), dict), StatusMessages(station(), dict, sleeps=True)
    messages = awake.online(), sleeper.stopped(), awake.stopped(), awake.lost()
    assert [Entity("connection").hear(one) for one in messages] == ["ON", "ON", "OFF", "OFF"]


def test_ids_are_valid_there_and_stay_apart():
    messages = [
        build_discovery_messages(station(name))[0]
        for name in ("a.b", "a_b", "a_2eb", "a._b", "a_.b")
    ]
    assert len({message.topic for message in messages}) == len(messages)
    for message in messages:
        assert re.fullmatch(r"homeassistant/device/floodeye/[\w-]+/config", message.topic)
        assert message.retain
    components = [
        each for one in messages for each in json.loads(one.payload)["components"].items()
    ]
    assert len({component["unique_id"] for _, component in components}) == len(components)
    assert all(re.fullmatch(r"[\w-]+", key) for key, _ in components)


def test_nothing_is_announced_without_the_section():
    assert build_discovery_messages(station(homeassistant=None)) == []


@pytest.mark.parametrize("prefix", ["", "a/#", "a/", "$SYS", "floodeye/weir"])
def test_a_prefix_must_be_a_topic_of_its_own(prefix):
    with pytest.raises(ConfigError, match=r"homeassistant\.discovery_prefix"):
        station(homeassistant={"discovery_prefix": prefix})


def test_only_a_gauge_with_a_flow_has_its_sensors():
    gauge = read_station_file(CHECKOUT / "config" / "station.toml")["gauges"][0]
    with pytest.raises(KeyError):
        Entity(f"discharge_{gauge['id']}")
    section = {"points": [[0, 0, 2], [5, 0, 0], [10, 0, 2]]}
    gauges = [gauge | {"flow": {"section": section}}]
    flow = {"velocity_m_s": 1.5, "discharge_m3_s": 12.0, "discharge_source": "measured"}
    day, night = reading(1.0, gauge=gauge["id"], **flow), reading(1.0, 1, gauge=gauge["id"])
    for name, shown in (("velocity", "1.5"), ("discharge", "12.0")):
        entity = Entity(f"{name}_{gauge['id']}", gauges=gauges, alarms=[])
        assert entity.hear(TOPICS.flow(day, "series")) == shown
        assert entity.hear(TOPICS.flow(night, "series"), minute=1) == "None"
