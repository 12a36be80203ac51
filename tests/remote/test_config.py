"""The station's file under an overlay, and what is kept on disk."""

import json
import subprocess
import sys

import pytest

from floodeye.errors import ConfigError
from floodeye.remote.config import (
    OverlayRecord,
    StationFile,
    load_effective_config,
    outline_config,
    overlay_record_file,
)
from floodeye.station.settings import ConfigSource
from floodeye.store.database import Facts
from tests.rivers import write_river_site

KEY = "ed25519:" + "A" * 43 + "="
FILE = f"""
station = {{ id = "ford" }}
schedule = {{ every_s = 900 }}
mqtt = {{ url = "mqtts://old.example", username = "u-ser", password_file = "secret.txt" }}
remote = {{ trusted_keys = ["{KEY}"], trusted_hosts = ["New.example"] }}
alarms = [{{ id = "high", gauge = "staff", kind = "above", severity = "watch", level_m = 1 }}]

[[cameras]]
id = "cam"
source = "rtsp://cam.example/live?token=hidden"
reference = "reference.png"
username = "u-ser"
password_file = "secret.txt"

[[gauges]]
id = "staff"
camera = "cam"
region = [[10, 10], [90, 10], [90, 190], [10, 190]]
surface = {{ kind = "marks", marks = [[50, 20, 2.0], [50, 180, 0.0]] }}
"""
OVERLAY = {"schedule": {"every_s": 60}, "alarms": [{"id": "high", "level_m": 1.5}]}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "station.toml").write_text(FILE)
    overlay_record_file(tmp_path / "data").write(OverlayRecord(running_revision=3, overlay=OVERLAY))
    return tmp_path / "station.toml"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_overlay_counts_only_while_a_key_is_trusted(path):
    assert load_effective_config(path).alarms[0].level_m == 1.5
    edit(path, f'"{KEY}"', "")
    assert load_effective_config(path).alarms[0].level_m == 1


def test_the_daemon_does_not_load_cryptography_by_itself():
    code = "import sys, floodeye.station.daemon; sys.exit('cryptography' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_an_edit_that_the_overlay_no_longer_fits_is_refused_live_but_runs_at_boot(path, database):
    running = ConfigSource(StationFile.read(path, True), Facts(database))
    edit(path, '"high"', '"flood"')
    with pytest.raises(ConfigError, match=r"alarms\[high\]"):
        running.read_again()
    booted = ConfigSource(StationFile.read(path, True), Facts(database))
    config = booted.build_first(lambda config: config)
    assert (config.schedule.every_s, [alarm.id for alarm in config.alarms]) == (60, ["flood"])
    assert "revision 3 is in force only in part" in booted.misfit


@pytest.mark.parametrize("station", ['id = "weir"', 'id = "ford", data_dir = "other"'])
def test_a_reload_cannot_change_who_or_where_the_station_is(path, database, station):
    settings = ConfigSource(StationFile.read(path, True), Facts(database))
    edit(path, 'id = "ford"', station)
    with pytest.raises(ConfigError, match="only with a restart"):
        settings.read_again()


@pytest.mark.parametrize(
    ("overlay", "problem"),
    [
        ({"mqtt": {"url": "mqtts://other.example"}}, "to another host"),
        ({"mqtt": {"url": "mqtt://old.example"}}, "without TLS"),
        ({"mqtt": {"url": "ws://new.example"}}, "without TLS"),
        ({"cameras": [{"id": "cam", "source": "http://other.example/"}]}, "to another host"),
    ],
)
def test_a_stored_password_does_not_follow_an_address_elsewhere(path, overlay, problem):
    with pytest.raises(ConfigError, match=problem):
        StationFile.read(path).with_overlay(overlay)


def test_a_password_may_stay_with_its_host_or_go_to_a_listed_one(path):
    camera = {"id": "cam", "source": "rtsp://cam.example:8554/sub"}
    overlay = {"mqtt": {"url": "mqtts://new.example"}, "cameras": [camera]}
    assert StationFile.read(path).with_overlay(overlay).mqtt.host == "new.example"


def test_the_published_outline_has_thresholds_but_no_login_or_path(path):
    shown = outline_config(load_effective_config(path))
    assert shown["alarms"][0]["level_m"] == 1.5
    for private in ("u-ser", "secret", "hidden", str(path.parent)):
        assert private not in json.dumps(shown)


def test_the_outline_has_the_settings_of_flow_but_not_its_file(tmp_path):
    path = write_river_site(tmp_path, '[mqtt]\nurl = "mqtt://127.0.0.1"\n')
    assert "flow" not in outline_config(load_effective_config(path))["gauges"][0]
    with path.open("a") as file:
        file.write('[gauges.flow]\nalpha = 0.7\nsection = { file = "bed.csv" }\n')
    shown = outline_config(load_effective_config(path))
    assert shown["gauges"][0]["flow"].items() >= {"enabled": True, "alpha": 0.7}.items()
    assert "bed.csv" not in json.dumps(shown)


def test_a_damaged_file_is_replaced_by_its_copy_in_the_database(tmp_path, database):
    slot = overlay_record_file(tmp_path / "data", Facts(database))
    slot.write(OverlayRecord(revision=7))
    (tmp_path / "data/remote/config.json").write_bytes(b"\0\xff")
    assert slot.read().revision == 7
