"""The committed schemas, held against the models, the manual and a running station."""

import json
import re
import signal
import subprocess
from datetime import timedelta

import pytest
from jsonschema import Draft202012Validator, ValidationError

from floodeye.config.load import read_station_file
from floodeye.messages import MODELS, read_message, schema_text
from floodeye.mqtt.topics import Topics
from floodeye.readings import utc_text
from tests.needs import CHECKOUT, FLOODEYE, STATION_EXAMPLES
from tests.records import START, reading
from tests.stations import write_rendered_site
from tests.waiting import wait_until

SCHEMAS = CHECKOUT / "schemas"
MANUAL = CHECKOUT / "docs" / "mqtt.md"
TOPICS = {
    "level/<gauge>": "level",
    "alarm/<alarm>": "alarm",
    "snapshot/<camera>": "snapshot",
    "status": "status",
    "config/set": "config-set",
    "config/state": "config-state",
    "command": "command",
    "command/result": "command-result",
}
SIGNED = ("config-set", "command")


def alarm(name, kind, keys):
    head = f'id = "{name}"\ngauge = "quay"\nseverity = "watch"\nkind = "{kind}"'
    return f"\n[[alarms]]\n{head}\n{keys}\n"


def floodeye(*arguments):
    result = subprocess.run([FLOODEYE, *arguments], capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def objects(name):
    """The committed schema, and the models within it."""
    schema = json.loads((SCHEMAS / f"{name}.schema.json").read_text())
    return schema, [
        one for one in (schema, *schema.get("$defs", {}).values()) if "properties" in one
    ]


def hold(name, payload):
    """Stricter than a reader: a field that the schema lacks is an error."""
    schema, models = objects(name)
    for model in models:
        model["additionalProperties"] = False
    Draft202012Validator(schema).validate(payload)


def hold_message(heard):
    """Returns the topic as the manual spells it."""
    tail = heard.topic.removeprefix("floodeye/demo/")
    if tail == "cap":
        return tail  # XML, with a schema of its own
    (topic,) = (one for one in TOPICS if re.fullmatch(re.sub("<.*>", "[^/]+", one), tail))
    payload = json.loads(heard.payload)
    if TOPICS[topic] in SIGNED:
        hold("envelope", payload)
        payload = json.loads(payload["body"])
    else:
        assert read_message(heard.topic, heard.payload).station == "demo"
    hold(TOPICS[topic], payload)
    return topic


def test_the_committed_schemas_are_current():
    committed = {path.name: path.read_text() for path in SCHEMAS.glob("*.json")}
    made = {f"{name}.schema.json": schema_text(name) for name in MODELS}
    assert committed == made, "renew them: floodeye schema --out schemas"
    for text in made.values():
        Draft202012Validator.check_schema(json.loads(text))


def test_the_command_prints_and_writes_them(tmp_path):
    floodeye("schema", "--out", tmp_path)
    assert len(list(tmp_path.iterdir())) == len(MODELS)
    assert floodeye("schema", "level") == (tmp_path / "level.schema.json").read_text()


@pytest.mark.parametrize("example", STATION_EXAMPLES, ids=lambda p: p.name)
def test_the_example_station_files_fit(example):
    hold("config", read_station_file(example))


def test_a_field_that_the_model_lacks_is_caught():
    payload = json.loads(Topics("ford").level(reading(1.0), "series").payload)
    with pytest.raises(ValidationError, match="novel"):
        hold("level", payload | {"novel": 1})


@pytest.mark.slow
def test_all_that_a_real_station_says_and_hears_fits(tmp_path, broker, start_station):
    key, overlay = tmp_path / "remote.key", tmp_path / "overlay.toml"
    overlay.write_text("[schedule]\nevery_s = 600\n")
    extra = alarm("wet", "above", "level_m = -1") + "[homeassistant]\n"
    extra += floodeye("remote", "keygen", "--out", key)
    listener = broker.subscribe()
    station = start_station(write_rendered_site(tmp_path, broker.url, extra=extra))
    listener.wait_for("floodeye/demo/snapshot/+")
    for command, *rest in [("ack", "wet"), ("test-alarm",), ("push", overlay)]:
        floodeye("remote", command, "demo", *rest, "--broker", broker.url, "--key", key)
    (device,) = broker.subscribe("homeassistant/#").wait_for("homeassistant/#")
    station.stop(signal.SIGKILL)
    wait_until(lambda: listener.payloads("+/+/status")[-1].get("reason") == "lost", "the will")

    assert {hold_message(heard) for heard in listener.heard} == {*TOPICS, "cap"}
    topics = {heard.topic for heard in listener.heard}
    for entity in ("level_quay", "alarm_wet", "connection"):
        assert device["components"][entity]["state_topic"] in topics


def test_the_events_of_trend_alarms_fit(tmp_path):
    extra = alarm("up", "rise", "rate_m_per_h = 0.3\nwindow_s = 900")
    extra += alarm("down", "fall", "rate_m_per_h = 0.3\nwindow_s = 900")
    extra += alarm("soon", "forecast", "level_m = 1.1\nhorizon_s = 3600")
    config, levels = (
        write_rendered_site(tmp_path, "mqtt://127.0.0.1", extra=extra),
        tmp_path / "a.csv",
    )
    crest = [(START + timedelta(minutes=5 * n), max(0, 1.5 - abs(n - 40) / 20)) for n in range(90)]
    levels.write_text("time,level_m\n" + "".join(f"{utc_text(t)},{m:.2f}\n" for t, m in crest))
    lines = floodeye("backtest", levels, "--config", config, "--gauge", "quay", "--json")
    events = [json.loads(line) for line in lines.splitlines()]
    for event in events:
        hold("alarm", event)
        assert read_message(f"floodeye/demo/alarm/{event['alarm']}", json.dumps(event).encode())
    assert {event["kind"] for event in events} == {"above", "rise", "fall", "forecast"}
    assert any("forecast" in event for event in events)


@pytest.mark.parametrize(("topic", "name"), TOPICS.items())
def test_the_manual_names_every_topic_and_field(topic, name):
    manual = MANUAL.read_text(encoding="utf-8")
    section = re.search(rf"(?ms)^### `{topic}`\n(.*?)^##", manual)[1]
    fields = {field for model in objects(name)[1] for field in model["properties"]}
    assert f"\n| `{topic}` |" in manual
    assert fields - set(re.findall(r'[`"](\w+)[`"]', section)) == set()
