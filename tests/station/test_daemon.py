"""`floodeye run` from the outside, against a real Mosquitto."""

import shutil
import signal
import sqlite3
from contextlib import closing

import cv2
import numpy as np
import pytest

from tests.stations import backdate, copy_site
from tests.waiting import wait_until

SIMULATED = """
station = {{ id = "ford", data_dir = "data" }}
schedule = {{ every_s = 0.5 }}
mqtt = {{ url = "{url}" }}
cameras = [{{ id = "cam", source = "sim:flood", reference = "reference.png" }}]

[[gauges]]
id = "staff"
camera = "cam"
region = [[10, 10], [90, 10], [90, 190], [10, 190]]
surface = {{ kind = "marks", marks = [[50, 20, 2.0], [50, 180, 0.0]] }}
"""


def wait_for_seqs(centre, topic, count):
    """The readings in `seq` order: after an outage the newest arrives first."""

    def by_seq():
        return {reading["seq"]: reading for reading in centre.payloads(topic)}

    wait_until(lambda: by_seq().keys() >= {*range(1, count + 1)}, lambda: f"more than {by_seq()}")
    return [reading for _, reading in sorted(by_seq().items())]


def wait_for_will(centre):
    def offline():
        return [s for s in centre.payloads("floodeye/ford/status") if s["state"] == "offline"]

    return wait_until(offline, "the last will")[0]


@pytest.fixture
def simulated(tmp_path, idle_broker):
    """A station whose levels do not matter: its reference is not the rendered scene."""
    noise = np.random.default_rng(0).integers(0, 255, (200, 100), np.uint8)
    cv2.imwrite(str(tmp_path / "reference.png"), noise)
    (tmp_path / "station.toml").write_text(SIMULATED.format(url=idle_broker.url))
    return tmp_path / "station.toml"


@pytest.mark.slow
def test_the_marsh_gives_32_readings_and_one_alarm_and_a_restart_repeats_nothing(
    tmp_path, broker, start_station
):
    config = copy_site("marsh", tmp_path, broker.url)
    pictures = sorted((config.parent / "images").iterdir())
    centre = broker.subscribe()
    station = start_station(config)
    readings = wait_for_seqs(centre, "floodeye/marsh/level/creek", 32)
    assert station.stop() == 0
    assert [(r["seq"], r["source"]) for r in readings] == [
        (seq, picture.name) for seq, picture in enumerate(pictures, start=1)
    ]
    assert readings[0]["time"] == "2012-05-31T22:00:00Z"
    assert {heard.qos for heard in centre.heard} == {1}

    # The newest picture is taken last, so any repeat would arrive before it.
    backdate(shutil.copy(pictures[-1], pictures[-1].with_name("NRmarshDN-12-07-01-00-00.jpg")))
    station = start_station(config)
    wait_for_seqs(centre, "floodeye/marsh/level/creek", 33)
    assert station.stop() == 0
    centre.catch_up()
    assert {r["seq"] for r in centre.payloads("floodeye/marsh/level/creek")} == {*range(1, 34)}
    raised, cleared = {e["id"]: e for e in centre.payloads("floodeye/marsh/alarm/high")}.values()
    assert (raised["state"], cleared["state"]) == ("raised", "cleared")
    assert raised["level_m"] > 0.75 > cleared["level_m"]
    assert raised["id"] != cleared["id"]

    latecomer = broker.subscribe()
    assert latecomer.payloads("floodeye/marsh/alarm/high") == [cleared]
    assert [s["reason"] for s in latecomer.payloads("floodeye/marsh/status")] == ["stopped"]
    assert latecomer.payloads("floodeye/marsh/level/#") == []


@pytest.mark.slow
def test_readings_made_with_no_broker_outlast_a_kill_and_arrive_later(
    simulated, idle_broker, start_station
):
    station = start_station(simulated)
    station.wait_for_log("#2 staff")
    station.stop(signal.SIGKILL)

    centre = idle_broker.start().subscribe()
    station = start_station(simulated)
    readings = wait_for_seqs(centre, "floodeye/ford/level/staff", 4)
    assert [(r["seq"], r["simulated"]) for r in readings[:4]] == [(n, True) for n in (1, 2, 3, 4)]

    station.stop(signal.SIGKILL)
    online, will = centre.wait_for("floodeye/ford/status")[0], wait_for_will(centre)
    assert (online["state"], online["simulated"]) == ("online", True)
    assert (will["state"], will["reason"]) == ("offline", "lost")


@pytest.mark.slow
def test_sigterm_gives_status_0_while_the_broker_hangs(simulated, broker, start_station):
    broker.process.send_signal(signal.SIGSTOP)
    station = start_station(simulated)
    station.wait_for_log("#1 staff")
    assert station.stop() == 0
    assert "Traceback" not in station.log


def test_a_failure_in_a_cycle_ends_the_daemon_with_status_1(simulated, broker, start_station):
    centre = broker.subscribe()
    station = start_station(simulated)
    centre.wait_for("floodeye/ford/level/staff")
    with closing(
        sqlite3.connect(simulated.parent / "data" / "floodeye.db", timeout=60)
    ) as database:
        database.execute("DROP TABLE readings")
    assert station.process.wait(60) == 1
    assert "Cannot use the database" in station.log
    assert wait_for_will(centre)["reason"] == "lost"
