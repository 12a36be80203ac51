"""`run`, `run --once` and `status` as a service manager and a technician meet them."""

import json
from datetime import datetime

import pytest

from tests.stations import ask_status, write_rendered_site
from tests.waiting import wait_until


@pytest.mark.slow
def test_a_running_station_reports_to_systemd_the_centre_and_the_technician(
    tmp_path, broker, start_station, systemd
):
    folder = tmp_path / ("longer than a socket's path may be " * 4)
    folder.mkdir()
    config = write_rendered_site(folder, broker.url, "every_s = 900\nstatus_every_s = 1")
    assert "nothing is stored yet" in ask_status(config).stdout
    centre, station = broker.subscribe(), start_station(config)

    def good_status():
        statuses = centre.payloads("floodeye/demo/status")
        return next((s for s in statuses if s["cameras"]["bridge"]["state"] == "ok"), None)

    status = wait_until(good_status, lambda: station.log)
    assert abs(status["gauges"]["quay"]["last_good"]["level_m"] - 0.5) < 0.05
    assert (status["heartbeat_s"], status["every_s"], status["raised"]) == (1, 900, [])
    assert {"queue_depth", "disk", "clock", "version"} <= status.keys()
    running = ask_status(config)
    assert (running.returncode, "Camera bridge  ok" in running.stdout) == (0, True)
    wait_until(lambda: systemd.heard().count("WATCHDOG=1") >= 2, "the watchdog's food")

    assert station.stop() == 0
    assert (systemd.heard()[0], systemd.heard()[-1]) == ("READY=1", "STOPPING=1")
    stopped = ask_status(config, "--json")
    stored = json.loads(stopped.stdout)
    assert (stopped.returncode, stored["state"]) == (1, "offline")
    assert stored["gauges"]["quay"]["last_good"]["seq"] >= 1


@pytest.mark.slow
def test_once_gives_up_in_time_and_the_next_run_delivers_and_says_when_it_wakes(
    tmp_path, idle_broker, start_station
):
    config = write_rendered_site(tmp_path, idle_broker.url)
    station = start_station(config, "--once", "--time-limit", "3")
    assert station.process.wait(60) == 1
    assert "wait for the next run" in station.log
    assert "Traceback" not in station.log

    centre = idle_broker.start().subscribe()
    measured = "#1 quay" in station.log  # on a loaded machine, 3 s may not have been enough
    assert start_station(config, "--once").process.wait(90) == 0
    centre.catch_up()
    readings = centre.payloads("floodeye/demo/level/quay")
    assert {one["seq"] for one in readings} == ({1, 2} if measured else {1})
    asleep = centre.payloads("floodeye/demo/status")[-1]
    assert (asleep["reason"], asleep["heartbeat_s"], asleep["queue_depth"]) == ("sleeping", 900, 0)
    assert asleep["next_time"] > asleep["time"]
    assert datetime.fromisoformat(asleep["next_time"]).timestamp() % 900 == 0
