"""Remote control and reloading from the outside: the real daemon, against Mosquitto."""

import base64
import json
import signal
from datetime import UTC, datetime, timedelta

import cv2
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from floodeye.centre.actions import OperatorActions
from floodeye.config.services import Mqtt
from floodeye.remote.overlay import attachment_name
from floodeye.remote.signing import digest, format_public_key, sign
from tests.brokers import Broker
from tests.stations import ask_status, write_rendered_site
from tests.waiting import wait_until

KEY = Ed25519PrivateKey.from_private_bytes(bytes(32))
LOW = {"alarms": [{"id": "watch", "level_m": -5}]}


class Centre:
    def __init__(self, broker):
        self.ear = broker.subscribe()

    def send(self, topic, kind, body):
        payload = sign(json.dumps(body | {"by": "duty"}).encode(), KEY, "demo", kind)
        self.ear.client.publish(f"floodeye/demo/{topic}", payload, 1, retain=kind == "config")
        self.ear.catch_up()
        return digest(payload)

    def push(self, revision, overlay, **more):
        body = {"revision": revision, "time": "2030-01-01T00:00:00Z", "overlay": overlay}
        return self.send("config/set", "config", body | more)

    def answer(self, name, outcome, topic="config/state"):
        def answers():
            return [one for one in self.ear.payloads(f"floodeye/demo/{topic}") if one]

        def found():
            return [a for a in answers() if (a["digest"], a["outcome"]) == (name, outcome)]

        return wait_until(found, lambda: f"{outcome} in {answers()}")[-1]


@pytest.fixture
def config(tmp_path, broker):
    remote = f'\n[remote]\ntrusted_keys = ["{format_public_key(KEY)}"]\n'
    return write_rendered_site(tmp_path, broker.url, "every_s = 86400", remote)


@pytest.fixture
def other_broker(tmp_path):
    broker = Broker(tmp_path / "other")
    yield broker
    broker.stop()


@pytest.mark.slow
def test_changes_commands_and_reloads_reach_a_running_station(config, broker, start_station):
    centre, station = Centre(broker), start_station(config)
    centre.ear.wait_for("floodeye/demo/level/quay")
    state = centre.answer(centre.push(2, LOW), "applied")
    assert state["config"]["alarms"][0]["level_m"] == -5
    centre.ear.wait_for("floodeye/demo/alarm/watch")
    assert "replayed" in centre.answer(centre.push(1, {}), "refused")["reason"]

    another_shape = cv2.copyMakeBorder(cv2.imread(config.parent / "reference.png"), 0, 200, 0, 0, 4)
    picture = cv2.imencode(".jpg", another_shape)[1].tobytes()
    name = attachment_name(picture, "jpg")
    overlay = {
        "cameras": [{"id": "bridge", "reference": {"attachment": name}}],
        "alarms": [{"id": "watch", "remove": True}],
    }
    attachments = {name: base64.b64encode(picture).decode()}
    state = centre.answer(centre.push(3, overlay, attachments=attachments), "refused")
    assert "still has the old marks" in state["reason"]
    marks = [[0, 300, 0.0], [600, 300, 0.0], [0, 100, 2.0], [600, 100, 2.0]]
    overlay["gauges"] = [{"id": "quay", "surface": {"kind": "marks", "marks": marks}}]
    state = centre.answer(centre.push(4, overlay, attachments=attachments), "rolled_back")
    assert "camera bridge gave no picture" in state["reason"]
    assert (state["revision"], state["running_revision"]) == (4, 2)
    assert not list((config.parent / "data/remote/files").iterdir())

    expires = (datetime.now(UTC) + timedelta(minutes=9)).isoformat()
    command = {"id": "c1", "expires": expires, "action": "acknowledge", "alarm": "watch"}
    for outcome in ("done", "refused"):
        centre.answer(centre.send("command", "command", command), outcome, "command/result")

    text = config.read_text()
    config.write_text(text + "[broken")
    station.process.send_signal(signal.SIGHUP)
    station.wait_for_log("Not reloaded")
    config.write_text(text.replace("every_s = 86400", "every_s = 43200\nfast_every_s = 600"))
    station.process.send_signal(signal.SIGHUP)
    station.wait_for_log("Reloaded")
    report = json.loads(ask_status(config, "--json").stdout)
    assert (report["every_s"], report["raised"]) == (600, ["watch"])
    assert report["remote"]["running_revision"] == 2
    assert "offline" not in {s["state"] for s in centre.ear.payloads("floodeye/demo/status")}
    assert station.log.count("revision 4 from") == 1
    assert station.stop() == 0


@pytest.mark.slow
def test_a_move_to_a_dead_broker_is_undone_even_after_a_kill_and_a_live_one_is_kept(
    config, broker, other_broker, start_station
):
    centre, move = Centre(broker), {"mqtt": {"url": other_broker.url}}
    station, sent = start_station(config), centre.push(1, move)
    centre.answer(sent, "applying")
    station.stop(signal.SIGKILL)
    station = start_station(config)
    assert "lost power" in centre.answer(sent, "rolled_back")["reason"]
    assert other_broker.url in centre.answer(centre.push(2, move), "rolled_back")["reason"]
    assert "revision 1 from" not in station.log

    new_centre = Centre(other_broker.start())
    sent = centre.push(3, move)
    assert centre.answer(sent, "applied") == new_centre.answer(sent, "applied")


@pytest.mark.slow
def test_a_sleeping_station_catches_up_and_keeps_the_change_without_its_database(
    config, broker, start_station
):
    centre = Centre(broker)
    picture = (config.parent / "reference.png").read_bytes()
    name = attachment_name(picture, "png")
    overlay = LOW | {"cameras": [{"id": "bridge", "reference": {"attachment": name}}]}
    sent = centre.push(1, overlay, attachments={name: base64.b64encode(picture).decode()})
    assert start_station(config, "--once").process.wait(120) == 0
    centre.answer(sent, "applied")
    centre.ear.wait_for("floodeye/demo/alarm/watch")

    for path in (config.parent / "reference.png", *config.parent.glob("data/floodeye.db*")):
        path.unlink()
    station = start_station(config, "--once")
    assert station.process.wait(120) == 0
    assert "revision" not in station.log
    assert "Refused" not in station.log
    assert json.loads(ask_status(config, "--json").stdout)["raised"] == ["watch"]


@pytest.mark.slow
def test_a_station_sends_a_first_picture_unasked_and_a_stored_one_on_command(
    config, broker, start_station
):
    ear = broker.subscribe()
    start_station(config)
    [first] = ear.wait_for("floodeye/demo/snapshot/bridge")
    assert (first["routine"], first["gauges"]) == (True, ["quay"])
    actions, time = OperatorActions(Mqtt(url=broker.url), KEY, wait_s=60), first["time"]
    later = [datetime.fromisoformat(time) + timedelta(minutes=1)]
    assert [actions.request_pictures("demo", "quay", later, s, "Bo") for s in (59, 60)] == [0, 1]
    assert [one["time"] for one in ear.wait_for("floodeye/demo/evidence/bridge")] == [time]
