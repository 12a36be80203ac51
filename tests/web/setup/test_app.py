"""The set-up, through its routes and its draft."""

import errno
import json
import re
import stat
import tomllib
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import pytest

from floodeye.config.base import read_secret
from floodeye.config.load import load_config
from floodeye.errors import UsageError
from floodeye.sim.scene import Scene
from floodeye.web.setup.draft import StationDraft
from floodeye.web.setup.settings import read_number, read_seconds
from floodeye.web.setup.toml_edit import assign, delete_entry, find_entry
from tests import cameras, surveys
from tests.brokers import Broker
from tests.needs import CHECKOUT
from tests.web.setup.helpers import setup_client

SCENE = Scene("natural")
EXAMPLE = (CHECKOUT / "config" / "station.toml").read_text()
STATION = {"timezone": "UTC"}
FILE = """# Zürich, by the mill
[station]
id = "mill"  # ours

[[cameras]]
id = "up"
source = {source}
reference = "old.png"
burst_frames = 3

[[gauges]]
id = "bank"
camera = "up"
region = {region}
reference_level_m = -0.2
surface = {{ kind = "marks", marks = {marks} }}

[[alarms]]
id = "high"
gauge = "bank"
kind = "above"
level_m = 1.0  # the road
hold_s = 60
severity = "watch"
"""
HIGHER = {"alarm": "high", "gauge": "bank", "kind": "above", "level_m": "1,1", "severity": "watch"}


@cache
def frame(level_m):
    return SCENE.frame(level_m)


def write_station(folder, source='"inbox"', encoding="utf-8", newline="\n"):
    cv2.imwrite(folder / "old.png", frame(-0.2))
    region, marks = (np.round(one, 2).tolist() for one in (SCENE.region, SCENE.marks))
    text = FILE.format(source=source, region=region, marks=marks)
    (folder / "station.toml").write_text(text, encoding, newline=newline)
    return folder / "station.toml"


def comments(text):
    return sorted(line.partition("#")[2] for line in text.splitlines() if "#" in line)


@pytest.mark.parametrize("text", ["1,250", " 1.25 ", "+1,25", "125e-2"])
def test_a_level_may_have_a_decimal_comma(text):
    assert read_number(text, "It") == 1.25


@pytest.mark.parametrize("text", ["", "nan", "1,2,3", "125 cm", "1e999"])
def test_a_level_that_is_no_number_is_refused(text):
    with pytest.raises(UsageError, match="The level"):
        read_number(text, "The level")


def test_seconds_with_a_separator_are_not_taken_for_a_fraction():
    with pytest.raises(UsageError, match="two ways"):
        read_seconds("1,800", "It")


def test_comments_outlive_the_marks_and_entries_beside_them(tmp_path):
    text = EXAMPLE.replace("[470, 580, 1.5],", "[470, 580, 1.5],  # the rivet")
    (tmp_path / "station.toml").write_text(text)
    draft, marks = StationDraft(tmp_path / "station.toml", tmp_path), [[470, 580, 1.5], [1.5, 2, 3]]
    with draft.editing() as document:
        assign(find_entry(document, "gauges", "staff")["surface"], marks=marks)
    draft.text = delete_entry(delete_entry(draft.text, "gauges", "pier"), "alarms", "intake-dry")
    assert comments(draft.text) == comments(text)
    assert "[470, 580, 1.5],  # the rivet" in draft.text
    assert [one["surface"]["marks"] for one in draft.data["gauges"]] == [marks]
    assert len(draft.ids("alarms")) == len(tomllib.loads(text)["alarms"]) - 1


def test_a_new_key_stays_clear_of_a_section_that_is_commented_out(tmp_path):
    (tmp_path / "station.toml").write_text(EXAMPLE)
    draft = StationDraft(tmp_path / "station.toml", tmp_path)
    with draft.editing() as document:
        assign(document["schedule"], fast_every_s=30)
    data = tomllib.loads(draft.text.replace("# [storage]", "[storage]"))
    assert (data["schedule"]["fast_every_s"], data["storage"]) == (30, {})


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("cp1252", "\n")])
def test_an_edit_changes_one_value_and_keeps_a_backup(tmp_path, encoding, newline):
    config = write_station(tmp_path, encoding=encoding, newline=newline)
    before = config.read_bytes()
    config.chmod(0o640)
    with setup_client(config) as user:
        user.post_marking("bank")
        user.post_ok("/alarm", **HIGHER)
        assert config.read_bytes() == before
        user.post_ok("/save")
    assert config.read_bytes().decode() == before.decode(encoding).replace("1.0  #", "1.1  #")
    assert [one.read_bytes() for one in tmp_path.glob("*.bak")] == [before]
    assert stat.S_IMODE(config.stat().st_mode) == 0o640


def test_neither_a_half_typed_mark_nor_anothers_edit_is_saved_over(tmp_path):
    config = write_station(tmp_path)
    with setup_client(config) as user:
        marks = user.get_marking("bank")[0]["marks"]
        assert "is empty" in user.post_marking("bank", marks=[*marks, [5, 5, ""]])["problem"]
        assert "is empty" in user.post("/save")["error"]
        user.post_marking("bank", marks=marks)
        user.post_ok("/alarm", **HIGHER)
        config.write_text(theirs := config.read_text() + "# theirs\n")
        assert "changed by someone else" in user.post("/save")["error"]
    assert config.read_text() == theirs


def test_marks_follow_a_new_reference_and_must_be_confirmed(tmp_path):
    config = write_station(tmp_path)
    old, picture = load_config(config).gauges[0], (tmp_path / "old.png").read_bytes()
    cv2.imwrite(tmp_path / "new.png", np.roll(frame(-0.2), (-4, 7), (0, 1)))
    with setup_client(config) as user:
        drawn, edition = user.get_marking("bank")
        user.post_ok("/camera", camera="up", file="new.png", look="yes", **STATION)
        user.post_ok("/reference", camera="up")
        late = user.post("/marking", gauge="bank", edition=edition, marking=json.dumps(drawn))
        assert "load it again" in late["error"]
        user.post_marking("bank")
        assert "Check each" in user.post("/save")["error"]
        user.post_marking("bank", check="")
        user.post_ok("/save")
    new = load_config(config).gauges[0]
    assert np.abs(np.subtract(new.surface.marks, old.surface.marks) - (7, -4, 0)).max() < 0.3
    assert new.reference_level_m is None
    assert (tmp_path / "old.png").read_bytes() == picture


def test_passwords_reach_only_private_files_and_their_own_servers(tmp_path, caplog):
    config, broker = write_station(tmp_path), Broker(tmp_path / "broker").start()
    camera = cameras.http_server(tmp_path)
    try:
        camera.start()
        with setup_client(config) as user:
            user.post_ok("/camera", camera="up", source=camera.url(), look="yes", **STATION)
            login = {"username": "mill", "password": "hunter2"}
            assert (
                "Connected" in user.post_ok("/broker", url=broker.url, test="yes", **login)["said"]
            )
            moved = user.post("/broker", url="mqtt://127.0.0.1:1", username="mill")
            assert "another server" in moved["error"]
            user.post_ok("/save")
            pages = [user.get_page(path) for path in ("/", "/broker", "/save")]
    finally:
        broker.stop()
        camera.kill()
    assert "hunter2" not in "".join([*pages, config.read_text(), caplog.text])
    saved = load_config(config)
    for section, password in ((saved.cameras[0], cameras.PASSWORD), (saved.mqtt, "hunter2")):
        assert read_secret(section.password_file, None).get_secret_value() == password
        assert stat.S_IMODE(section.password_file.stat().st_mode) == 0o600


def test_a_page_sets_no_command_and_reads_only_pictures(tmp_path):
    config = write_station(tmp_path, source='["grab", "--key", "hunter2"]')
    (tmp_path / "notes.txt").write_text("private")
    (tmp_path / "link.png").symlink_to(tmp_path / "notes.txt")
    with setup_client(config) as user:
        assert "hunter2" not in user.get_page("/")
        for name in ("notes.txt", "link.png", "absent.png"):
            answer = user.post("/camera", camera="up", file=name, look="yes", **STATION)
            assert "no picture or video" in answer["error"]
        user.post_ok("/camera", camera="up", **STATION)
        user.post_ok(
            "/camera", name="two", source='["true"]', file="old.png", look="yes", **STATION
        )
        user.post_ok("/reference", camera="two", name="other")
        user.post_ok("/gauge/remove", gauge="other")
        user.post_ok("/save")
    assert [one.kind for one in load_config(config).cameras] == ["command", "inbox"]


@pytest.mark.slow
def test_control_points_and_a_section_give_a_level_despite_a_blunder(tmp_path):
    config, points = write_station(tmp_path), surveys.control_points(SCENE)
    points.world[2, 0] += 1
    controls = [
        [*pixel, *(f"{value:.3f}".replace(".", ",") for value in world)]
        for pixel, world in zip(points.pixels.tolist(), points.world, strict=True)
    ]
    section = surveys.section(SCENE.cross_section)
    survey = surveys.write_csv(tmp_path / "survey.csv", "x,y,z", section)
    cv2.imwrite(tmp_path / "later.png", frame(0.6))
    with setup_client(config) as user:
        shown = user.post_marking("bank", kind="cross_section", controls=controls, gauge_zero="412")
        assert (shown["blunder"], shown["problem"]) == (2, "Upload the survey of the ground")
        user.post_ok("/survey", {"survey": survey}, gauge="bank")
        assert user.post_marking("bank")["lines"]
        user.post_ok("/trial", {"upload": tmp_path / "later.png"}, gauge="bank")
        level_m = user.get_page("/trial").partition('class="level">')[2].split()[0]
        assert float(level_m) == pytest.approx(0.6, abs=0.03)
        user.post_ok("/save")
        assert user.post_marking("bank")["blunder"] == 2  # from the points kept beside the file
        assert "Saved in" in user.get_page("/save")


@pytest.mark.slow
def test_lengths_with_units_and_a_chainage_in_feet_are_saved_in_metres(tmp_path):
    config, points = write_station(tmp_path), surveys.control_points(SCENE)
    controls = [
        [*pixel, *(f"{value / 0.3048:.4f} ft" for value in world)]
        for pixel, world in zip(points.pixels.tolist(), points.world, strict=True)
    ]
    section = surveys.section(SCENE.cross_section)
    rows = np.column_stack([SCENE.cross_section[:, 0], section[:, 2]]) / 0.3048
    survey = surveys.write_csv(tmp_path / "survey.csv", "Offset,RL", rows)
    keys = ("start_east", "start_north", "end_east", "end_north")
    ends = dict(zip(keys, map(str, section[[0, -1], :2].ravel()), strict=True))
    with setup_client(config) as user:
        user.post_marking("bank", kind="cross_section", controls=controls, gauge_zero="41200 cm")
        user.post_ok("/survey", {"survey": survey}, gauge="bank")
        assert "no place on the grid" in user.post_marking("bank")["problem"]
        assert "in feet it would fit" in user.post_marking("bank", **ends)["problem"]
        assert user.post_marking("bank", unit="ft", reference_level="-8 in")["lines"]
        user.post_ok("/alarm", **HIGHER | {"level_m": "3' 6\""})
        user.post_ok("/save")
    saved = tomllib.loads(config.read_text())
    assert saved["alarms"][0]["level_m"] == 1.0668
    assert saved["gauges"][0]["reference_level_m"] == -0.2032
    assert saved["gauges"][0]["surface"]["start_m"] == section[0, :2].tolist()


@pytest.mark.slow
def test_the_trial_shows_a_spread_of_pictures_and_one_can_become_the_reference(tmp_path):
    config = write_station(tmp_path)
    (tmp_path / "inbox").mkdir(exist_ok=True)
    for day in range(1, 13):
        cv2.imwrite(tmp_path / f"inbox/202407{day:02}_120000.png", frame(day % 3 * 0.5))
    with setup_client(config) as user:
        user.post_ok("/trial", gauge="bank")
        page = user.get_page("/trial?gauge=bank")
        assert len(set(re.findall(r"/sample\?[^\"]*number=\d+", page))) == 8
        assert user.client.get("/sample?gauge=bank&number=7").content[:2] == b"\xff\xd8"
        user.post_ok("/sample", gauge="bank", number="7")
        user.post_marking("bank", check="")
        user.post_ok("/save")
    reference = cv2.imread(load_config(config).cameras[0].reference)
    assert np.abs(reference - frame(0.0).astype(int)).mean() < 3


def test_a_failed_save_leaves_no_new_file_and_can_be_repeated(tmp_path, monkeypatch):
    config = write_station(tmp_path)
    before, replace = config.read_bytes(), Path.replace

    def refuse_station_file(source, target):
        if target.name == config.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(source, target)

    (tmp_path / "mqtt.password").symlink_to(tmp_path / "elsewhere")
    with setup_client(config) as user:
        user.post_ok("/broker", url="mqtt://127.0.0.1", username="mill", password="hunter2")
        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", refuse_station_file)
            assert "No space left" in user.post("/save")["error"]
        assert (config.read_bytes(), list(tmp_path.glob("mqtt-*"))) == (before, [])
        user.post_ok("/save")
    assert load_config(config).mqtt.password_file.name == "mqtt-2.password"
    assert not (tmp_path / "elsewhere").exists()  # the broken link was not followed


def test_a_pin_is_stored_and_a_new_one_needs_the_password_again(tmp_path):
    config = write_station(tmp_path)
    form = {"camera": "up", "username": "ana", "certificate_sha256": "ab" * 32, **STATION}
    with setup_client(config) as user:
        user.post_ok("/camera", source="https://cam/a", password="pw", legacy_tls="yes", **form)
        assert "ab" * 32 in user.get_page("/")
        user.post_ok("/camera", legacy_tls="yes", **form)
        other = user.post("/camera", **form | {"certificate_sha256": "cd" * 32})
        assert "type the password again" in other["error"]
        user.post_ok("/save")
        saved = load_config(config).cameras[0]
        assert (saved.certificate_sha256, saved.legacy_tls) == (":".join(["AB"] * 32), True)
        user.post_ok("/camera", source="rtsp://cam/a", password="pw", **form)
        user.post_ok("/save")
    assert load_config(config).cameras[0].certificate_sha256 is None
