"""The station's site, targets, centre and page in the set-up, and starting it."""

import os
import re
import stat
import subprocess
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.config.load import load_config
from floodeye.errors import UsageError
from floodeye.station.status import query_status
from floodeye.store.file import is_locked
from floodeye.web.setup import running
from floodeye.web.setup.broker import read_block
from floodeye.web.setup.draft import StationDraft
from floodeye.web.setup.site import read_position, set_site
from tests.brokers import free_port
from tests.needs import FLOODEYE
from tests.receivers import mail_server, ntfy_server
from tests.waiting import wait_until
from tests.web.setup.helpers import setup_client
from tests.web.setup.test_app import HIGHER, comments, write_station

KEY, OLD_KEY = (f"ed25519:{letter * 42}A=" for letter in "BC")
BLOCK = f"""[station]
id = "weir-7"
data_dir = "/elsewhere"

[mqtt]
url = "mqtts://centre.invalid:8883"
username = "weir-7"
password_file = "mqtt.password"

[remote]
trusted_keys = [
  "{KEY}",
]
trusted_hosts = ["elsewhere.invalid"]
"""


def write_runnable(folder, more=""):
    config = write_station(folder)
    (folder / "inbox").mkdir(exist_ok=True)
    config.write_text(f"{config.read_text()}\n[schedule]\nevery_s = 300\n{more}")
    return config


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize(
    "text",
    [
        "46.95, -7.45",
        " (46.95,\u00a0\u22127.45) ",
        "46,95 -7,45",
        "46,95, -7,45",
        "46,95;-7,45",
        "46.95° N, 7.45° W",
        "46°57'00\"N 7°27'00.0\"W",
        "46º 57\u2032 0\u2033 n, 7º 27\u2032 0\u2033 w",
        "N 46° 57,000' W 007° 27,000'",
        "46° 57' -7° 27'",
        "7.45W 46.95N",
        "46 57 0 N 7 27 0 W",
    ],
)
def test_coordinates_are_read_as_people_paste_them(text):
    assert read_position(text) == (46.95, -7.45)


@pytest.mark.parametrize(
    "text",
    ["46,95", "46.95", "95, 7", "46N 7S", "-46S 7E", "46°61'N 7°E", "46.5°30'N 7°E", "1, 2, 3"],
)
def test_coordinates_that_could_be_misread_are_refused(text):
    with pytest.raises(UsageError, match=r"coordinates|latitude"):
        read_position(text)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(
    st.integers(-324_000, 324_000),
    st.integers(-648_000, 648_000),
    st.text("019.,-°' NE[]=\"\n", max_size=30),
)
def test_every_spelling_of_a_place_gives_that_place(north_s, east_s, noise):
    def spell(seconds, sides):
        size = abs(seconds)
        return f"{size // 3600}°{size // 60 % 60}'{size % 60}\"{sides[seconds < 0]}"

    place = north_s / 3600, east_s / 3600
    decimal = "{:.6f} {:.6f}".format(*place)
    for text in (f"{spell(north_s, 'NS')} {spell(east_s, 'EW')}", decimal.replace(".", ",")):
        assert read_position(text) == pytest.approx(place, abs=1e-6)
    for read in (read_position, read_block):
        with pytest.raises(UsageError):
            read(f"{noise}?")


def test_a_new_stations_id_and_camera_clock_follow_its_name_and_zone(tmp_path):
    draft = StationDraft(tmp_path / "station.toml", tmp_path)
    set_site(draft, {"name": "Mühle Süd", "zone": "Europe/Zurich", "id": "station"})
    station = draft.config(cameras=[]).station
    assert (station.id, station.timezone) == ("muhle-sud", "Europe/Zurich")
    old = StationDraft(write_station(tmp_path), tmp_path)
    set_site(old, {"name": "Mühle Süd", "zone": "Europe/Zurich", "id": "mill"})
    station = old.config().station
    assert (station.id, station.timezone, station.local_timezone) == (
        "mill",
        "UTC",
        "Europe/Zurich",
    )


def test_in_feet_a_bare_level_is_feet_and_older_ones_keep_their_meaning(tmp_path):
    config = write_station(tmp_path)
    before = load_config(config).gauges
    with setup_client(config) as user:
        user.post_marking("bank")
        user.post_ok("/station", units="ft")
        assert " ft, at" in user.post_marking("bank")["summary"]
        assert 'value="1.0 m"' in user.get_page("/alarms")
        assert "unit has changed" in user.post("/alarm", unit="m", **HIGHER)["error"]
        user.post_ok("/alarm", **HIGHER | {"level_m": "3,5"})
        assert 'value="3.5"' in user.get_page("/alarms")
        user.post_ok("/save")
        user.post_marking("bank")
        assert "Saved in" in user.get_page("/save")
    saved = load_config(config)
    assert (saved.alarms[0].level_m, saved.gauges) == (1.0668, before)


def test_targets_are_tested_and_saved_privately_beside_the_files_own(tmp_path, caplog):
    own = '\n# the mayor\n[[notices]]\nid = "phone"\nurl = "ntfy://127.0.0.1:1/0ld"  # hers\n'
    config = write_runnable(tmp_path, own)
    before = config.read_text()
    with ntfy_server() as ntfy, mail_server() as mailbox, setup_client(config) as user:
        topic = re.search('name="topic" value="(.*?)"', user.get_page("/notices"))[1]
        phone = {"kind": "ntfy", "topic": topic, "server": f"http://{ntfy.address}/"}
        assert "Sent" in user.post_ok("/target/test", **phone)["said"]
        assert [(one.topic, one.attachment[:2]) for one in ntfy.taken] == [(topic, b"\xff\xd8")]
        user.post_ok("/target", **phone, after_min="7,5", min_severity="warning")
        user.post_ok("/target", kind="apprise", name="Fire Brigade", address=f' "{ntfy.url}" ')
        ntfy.status = 403
        failure = user.post("/target/test", section="notices", target="fire-brigade")["error"]
        assert failure.startswith("Not sent to fire-brigade")
        mail = {"kind": "email", "host": f"127.0.0.1:{mailbox.port}", "security": "none"}
        mail["to"] = "Duty <duty@example.org>; b@example.org"
        user.post_ok("/target/test", **mail)
        assert [to for to, _ in mailbox.taken] == [["duty@example.org"], ["b@example.org"]]
        user.post_ok("/target", **mail, username="me@example.org", password="hunter2")
        refusal = user.post("/target", kind="apprise", address="nosuch://s3cret")["error"]
        user.post_ok("/save")
        shown = [user.get_page("/notices"), user.get_page("/save"), failure, refusal, caplog.text]
    assert "No phone can reach" in shown[1]
    assert not re.search(f"{topic}|s3cret|hunter2|/0ld", "".join(shown))
    assert not re.search(f"{topic}|s3cret|hunter2", config.read_text())
    assert set(comments(before)) <= set(comments(config.read_text()))
    saved = load_config(config)
    assert [(one.id, one.after_s, one.min_severity) for one in saved.notices] == [
        ("phone", 0, "watch"),
        ("phone-2", 450, "warning"),
        ("fire-brigade", 0, "watch"),
    ]
    secrets = saved.notices[1].url_file, saved.notices[2].url_file, saved.emails[0].password_file
    assert [mode(one) for one in secrets] == [0o600] * 3
    assert secrets[1].read_text() == f"{ntfy.url}\n"


def test_the_centres_block_is_taken_from_a_mail_and_gives_only_its_own_keys(tmp_path):
    config = write_runnable(tmp_path, f'\n[remote]\ntrusted_keys = ["{OLD_KEY}"]\n')
    curly = re.sub('"(.*?)"', "\u201c\\1\u201d", BLOCK).replace(" = ", "\u00a0= ")
    mailed = "Here it is:\r\n```toml\r\n> " + curly.replace("\n", "\r\n> ") + "```\r\nRegards"
    with setup_client(config) as user:
        assert "password" in user.post("/broker", block=mailed)["error"]
        private = BLOCK.replace("[remote]", 'ca_file = "ca.crt"\n[remote]')
        assert "upload" in user.post("/broker", block=private, password="hunter2")["error"]
        assert "hunter2" not in user.post("/broker", block='[mqtt]\nurl = "hunter2')["error"]
        user.post_ok("/broker", block=mailed, password="hunter2")
        user.post_ok("/save")
        saved = load_config(config)
        user.post_ok("/broker/remove")
        user.post_ok("/save")
    assert (saved.station.id, saved.station.data_dir) == ("weir-7", tmp_path / "data")
    assert (saved.mqtt.url, saved.mqtt.username) == ("mqtts://centre.invalid:8883", "weir-7")
    assert saved.mqtt.password_file.read_text() == "hunter2\n"
    assert (saved.remote.trusted_keys, saved.remote.trusted_hosts) == ((OLD_KEY, KEY), ())
    assert load_config(config).mqtt is None


def test_a_page_for_the_network_needs_a_password_and_a_free_port(tmp_path):
    config, port = write_runnable(tmp_path), free_port()
    form = {"reach": "network", "port": port, "public_url": "https://weir.example.org/"}
    with setup_client(config) as user:
        assert "Nobody is told of alarms" in user.get_page("/save")
        assert "8 characters" in user.post("/page", **form)["error"]
        taken = {"port": user.client.base_url.port, "password": "long enough"}
        assert "is free" in user.post("/page", **form | taken)["error"]
        user.post_ok("/page", **form, password="long enough")
        user.post_ok("/page", **form)
        user.post_ok("/save")
        web = load_config(config).web
        assert "long enough" not in user.get_page("/save")
        user.post_ok("/page", reach="off")
        user.post_ok("/save")
    assert (web.host, web.port, web.public_url) == ("0.0.0.0", port, "https://weir.example.org")
    assert (web.password_file.read_text(), mode(web.password_file)) == ("long enough\n", 0o600)
    assert "web" not in tomllib.loads(config.read_text())


def test_the_service_is_started_only_if_it_runs_this_very_file(tmp_path, monkeypatch):
    config, calls, unit = (
        write_runnable(tmp_path),
        tmp_path / "calls",
        tmp_path / "floodeye.service",
    )
    systemctl = tmp_path / "bin" / "systemctl"
    systemctl.parent.mkdir()
    systemctl.write_text(f'#!/bin/sh\necho "$@" >> {calls}\ncat {unit}\n')
    systemctl.chmod(0o755)
    shown = f"ExecStart={{ argv[]=floodeye run --config {config} ; }}\nUser=root\nJob=\nSubState="
    unit.write_text(f"{shown}auto-restart\n")
    monkeypatch.setenv("PATH", f"{systemctl.parent}:{os.environ['PATH']}")
    monkeypatch.setattr(running, "UNIT_FILE", unit)
    assert running.StationRunner(tmp_path / "other.toml").find_service() is None
    with setup_client(config) as user:
        user.post_ok("/start")
        assert "Stopped" in user.get_page("/running")
        unit.write_text(f"{shown}start\n")
        assert "Starting" in user.get_page("/running")
    assert "enable --now --no-block floodeye.service" in calls.read_text()


@pytest.mark.slow
def test_a_station_that_cannot_start_shows_why(tmp_path):
    config = write_runnable(tmp_path)
    (tmp_path / "data").write_text("a file in the data folder's place")
    with setup_client(config) as user:
        user.post_ok("/start")
        wait_until(lambda: "data folder" in user.get_page("/running"), "the reason")
        wait_until(lambda: "Stopped" in user.get_page("/running"), "the end")


@pytest.mark.slow
def test_a_running_station_is_reloaded_and_neither_doubled_nor_stopped(tmp_path):
    config, data = write_runnable(tmp_path), tmp_path / "data"
    (other := tmp_path / "other.toml").write_text(config.read_text())
    with subprocess.Popen([FLOODEYE, "run", "--config", config.name], cwd=tmp_path) as station:
        try:
            wait_until(lambda: (query_status(data) or {}).get("every_s") == 300, "the station")
            with setup_client(other) as user:
                assert "Another station file" in user.post("/start")["error"]
            with setup_client(config) as user:
                user.post_ok("/schedule", every_s="120")
                user.post_ok("/start")
                wait_until(lambda: (query_status(data) or {}).get("every_s") == 120, "the reload")
                assert "running already" in user.get_page("/running")
            assert is_locked(data)
        finally:
            station.terminate()


def test_an_alarm_on_discharge_is_kept_as_it_is(tmp_path):
    alarm = (
        '[[alarms]]\nid = "spate"\ngauge = "bank"\nkind = "discharge"\n'
        'discharge_m3_s = "1200 cfs"\nseverity = "watch"\n'
    )
    config = write_runnable(tmp_path, alarm)
    (tmp_path / "rating.csv").write_text("level_m,discharge_m3_s\n0,1\n1,30\n2,100\n")
    rating = '[[gauges]]\nrating = { file = "rating.csv" }\n'
    config.write_text(config.read_text().replace("[[gauges]]\n", rating))
    with setup_client(config) as user:
        assert "is kept as it is" in user.get_page("/alarms")
        user.post_ok("/alarm", **HIGHER)
        user.post_ok("/save")
    assert alarm in config.read_text()
    assert load_config(config).level_alarms[0].level_m == 1.1
