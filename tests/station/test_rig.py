import json
import os
import shutil
import signal
import threading
from contextlib import closing, suppress
from datetime import timedelta
from pathlib import Path

import pytest

from floodeye.alarms import station_faults
from floodeye.alarms.events import AlarmState
from floodeye.config.load import load_config
from floodeye.messages import read_message
from floodeye.stereo.live.rig import LiveRig
from floodeye.store.database import Facts
from floodeye.store.file import ReadOnlyDatabase
from floodeye.store.waves import WaveLog
from tests.brokers import Broker
from tests.records import START, reading
from tests.rigs import SeaCameras
from tests.seas import small_sea, write_calibrations
from tests.stations import Station, backdate, write_rendered_site
from tests.waiting import wait_until

ALARM = '[[alarms]]\nid = "{0}"\ngauge = "{0}"\nkind = "above"\nlevel_m = {1}\nseverity = "watch"\n'


@pytest.fixture
def cameras():
    with closing(SeaCameras(small_sea())) as cameras:
        yield cameras


@pytest.fixture
def mosquitto(tmp_path):
    broker = Broker(tmp_path / "broker").start()
    yield broker
    broker.stop()


def find_rig_process(parent_pid):
    for listing in Path(f"/proc/{parent_pid}/task").glob("*/children"):
        with suppress(OSError):  # a thread or a child may end meanwhile
            for pid in listing.read_text().split():
                if b"stereo.live.process" in Path(f"/proc/{pid}/cmdline").read_bytes():
                    return int(pid)
    return None


@pytest.mark.slow
def test_a_rig_warns_early_in_a_long_record_and_once_frozen_delays_no_gauge(
    tmp_path, cameras, mosquitto
):
    cameras.level_m = 1.0
    rig = cameras.write_station(tmp_path, mosquitto.url, rig="record_s = 3600").read_text()
    path = write_rendered_site(tmp_path, mosquitto.url, "every_s = 1", rig[rig.index("[[rigs]]") :])
    config = load_config(path)
    alarms = ALARM.format("sea", 0.7) + ALARM.format(gauge := config.gauges[0].id, -100)
    path.write_text(path.read_text().replace("sim:flash", "inbox") + alarms)
    (tmp_path / "inbox").mkdir()
    heard, station = mosquitto.subscribe(), Station(path, tmp_path / "log")
    try:
        heard.wait_for("floodeye/demo/snapshot/sea")
        assert heard.wait_for("floodeye/demo/alarm/sea")[0]["level_m"] == pytest.approx(1, abs=0.1)
        pid = find_rig_process(station.process.pid)
        assert os.getpriority(os.PRIO_PROCESS, pid) == 19
        os.kill(pid, signal.SIGSTOP)
        backdate(shutil.copy(config.cameras[0].reference, tmp_path / "inbox"))
        heard.wait_for(f"floodeye/demo/alarm/{gauge}")
        assert find_rig_process(station.process.pid) == pid
        assert not heard.payloads("floodeye/demo/waves/sea")
    finally:
        assert station.stop() == 0
    wait_until(lambda: has_ended(pid), "the rig's process to end")


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    except OSError:
        return True


@pytest.mark.slow
def test_once_sends_a_records_waves_with_its_last_level(tmp_path, cameras, mosquitto):
    path = cameras.write_station(tmp_path, mosquitto.url, rig="record_s = 1")
    heard, station = mosquitto.subscribe(), Station(path, tmp_path / "log", "--once")
    assert station.process.wait(120) == 0, station.log
    heard.wait_for(topic := "floodeye/pier/waves/sea")
    waves = read_message(topic, json.dumps(heard.payloads(topic)[-1]).encode())
    assert waves.seq == heard.payloads("floodeye/pier/level/sea")[-1]["seq"]
    assert waves.mean_level_m == pytest.approx(0, abs=0.1)
    assert waves.significant_height_m is None
    database = ReadOnlyDatabase(load_config(path).station.data_dir)
    assert list(WaveLog(database).between("sea")) == [waves]
    assert json.loads(Facts(database).get("tilt.sea"))["planes"]


def test_a_process_that_crashes_is_a_blind_reading_that_says_how(tmp_path, cameras):
    config = load_config(cameras.write_station(tmp_path, "mqtt://127.0.0.1:1"))
    rig = LiveRig(config, config.rigs[0])

    def crash():
        os.kill(wait_until(lambda: find_rig_process(os.getpid()), "a start"), signal.SIGUSR1)

    threading.Thread(target=crash).start()
    *_, report = rig.record()
    assert (report.quality, report.reasons) == ("blind", ("stereo_stalled",))
    assert report.detail == "its process crashed with SIGUSR1"


def test_a_process_that_gives_nothing_in_time_is_a_blind_reading(tmp_path, cameras, monkeypatch):
    config = load_config(cameras.write_station(tmp_path, "mqtt://127.0.0.1:1"))
    monkeypatch.setattr("floodeye.stereo.live.rig.report_timeout_s", lambda _job: 0.01)
    (report,) = LiveRig(config, config.rigs[0]).record()
    assert (report.quality, report.reasons) == ("blind", ("stereo_stalled",))


def test_the_usual_slope_outlives_a_restart_but_not_a_calibration(tmp_path, cameras):
    config = load_config(cameras.write_station(tmp_path, "mqtt://127.0.0.1:1"))

    def restart(stored):
        return json.loads(LiveRig(config, config.rigs[0], stored).dump_tilt())

    usual = {"slope": [0.0, 0.004], "error": [0.0, 0.0], "foot_m": 0.1}
    stored = json.dumps(restart("garbled") | {"usual": usual})
    assert restart(stored)["usual"] == usual
    write_calibrations(small_sea(down_deg=30.5), tmp_path)
    assert restart(stored)["usual"] is None


def test_a_lasting_tilt_raises_the_rigs_camera_moved_alarm(tmp_path, cameras):
    config = load_config(cameras.write_station(tmp_path, "mqtt://127.0.0.1:1"))
    rule = next(one for one in station_faults.station_rules(config) if one.kind == "camera_moved")
    last = reading(0.1, gauge="sea", quality="suspect", reasons=("camera_moved", "tilted"))
    condition, state = (
        station_faults.StationCondition({"sea": last}),
        AlarmState(faulty_since=START),
    )
    outcome = station_faults.step(rule, state, condition, config, START + timedelta(hours=1))
    assert "the whole rig has tilted" in outcome.events[0].message
