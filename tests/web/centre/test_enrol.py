import html
import re
import signal
import tomllib
from contextlib import suppress
from functools import partial

import pytest
import tomlkit

from floodeye.centre.actions import OperatorActions
from floodeye.errors import FloodeyeError
from floodeye.remote.signing import create_key, format_public_key, read_key
from tests.boards import served_board
from tests.browsers import PHONE, browser_page, log_client_in, log_in
from tests.stations import Station, write_rendered_site
from tests.waiting import wait_until

COLLEAGUE = "ed25519:" + "A" * 43 + "="
CERTIFICATE = "-----BEGIN CERTIFICATE-----\nTUlJ\n-----END CERTIFICATE-----\n"


def ask(board, station, **query):
    return board.client.get("/enrol", params={"station": station} | query, follow_redirects=True)


def block_of(page):
    return html.unescape(re.search(r'<pre id="block"[^>]*>(.*?)</pre>', page.text, re.S)[1])


@pytest.fixture
def centre(tmp_path):
    key = format_public_key(create_key(tmp_path / "centre.key"))
    (tmp_path / "password").write_text("the centre's secret")
    (tmp_path / "ca.pem").write_text(CERTIFICATE + (tmp_path / "centre.key").read_text())
    mqtt = {"url": "mqtts://localhost", "username": "hq", "ca_file": str(tmp_path / "ca.pem")}
    with served_board(
        tmp_path,
        mqtt=mqtt | {"password_file": str(tmp_path / "password")},
        web={"public_url": "https://floods.example.org"},
        signing={"key_file": str(tmp_path / "centre.key"), "trusted_keys": [COLLEAGUE, key]},
    ) as board:
        assert board.client.get("/enrol").status_code == 401
        log_client_in(board.client, board.access)
        board.key = key
        yield board


def test_the_block_has_the_outside_address_and_every_key_but_no_secret(centre):
    page = ask(centre, " ford ")
    assert tomllib.loads(block_of(page)) == {
        "station": {"id": "ford"},
        "mqtt": {
            "url": "mqtts://floods.example.org:8883",
            "username": "ford",
            "password_file": "mqtt.password",
            "ca_file": "ca.crt",
        },
        "remote": {"trusted_keys": [centre.key, COLLEAGUE]},
    }
    assert "floodeye.passwords ford\n" in page.text
    assert ("guessed" in page.text, "secret" in page.text) == (True, False)
    assert centre.client.get("/enrol/ca.crt").text == CERTIFICATE
    local = ask(centre, "ford", broker="mqtt://localhost")
    assert ("own machine" in local.text, "ca_file" in block_of(local)) == (True, False)
    for station, broker, why in [
        ("a; b", "", "letters, digits"),
        ("hq", "", "own name"),
        ("ford", "broker.example.org", "must look like"),
        ("ford", "mqtt://me:hunter2@example.org", "must not hold"),
    ]:
        page = ask(centre, station, broker=broker)
        assert (page.status_code, why in page.text) == (400, True)
        assert not re.search('hunter2|id="block"', page.text)


def test_it_follows_a_new_station_and_flags_an_id_in_use(centre):
    page = ask(centre, "ford")
    assert "Not heard yet" in page.text
    for fields, words in [
        ({}, "Does not trust this centre"),  # release 0.1, with no config/state
        ({"trusted_keys": [COLLEAGUE[-8:]]}, "Does not trust this centre"),
        ({"trusted_keys": [centre.key[-8:]]}, "Trusts this centre"),
    ]:
        centre.status("ford", **fields)
        text = centre.client.get(page.url).text
        assert (words in text, "In contact" in text, "in use" in text) == (True, True, False)
    assert "This id is in use" in ask(centre, "ford").text
    assert "only in letter case" in ask(centre, "Ford").text


def test_without_a_key_it_says_how_to_make_one(board):
    log_client_in(board.client, board.access)
    page = ask(board, "ford")
    assert "floodeye remote keygen --out" in page.text
    assert tomllib.loads(block_of(page))["mqtt"] == {"url": "mqtt://127.0.0.1"}


@pytest.mark.slow
def test_a_station_obeys_once_the_copied_block_is_in_its_file(tmp_path, broker):
    create_key(key_file := tmp_path / "centre.key")
    mqtt = {"url": broker.url, "username": "centre"}
    with (
        served_board(tmp_path, mqtt=mqtt, signing={"key_file": str(key_file)}) as board,
        browser_page(PHONE) as page,
    ):
        page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        log_in(page, board.access.login_link)
        page.goto(f"{board.url}/enrol")
        page.get_by_label("Station id").fill("ford")
        page.keyboard.press("Enter")
        page.get_by_role("button", name="Copy settings").click()
        page.get_by_role("button", name="Copied").wait_for()
        block = tomllib.loads(page.evaluate("navigator.clipboard.readText()"))
    (tmp_path / "site").mkdir()
    config, ear = write_rendered_site(tmp_path / "site", broker.url), broker.subscribe()
    (config.parent / "mqtt.password").write_text("chosen at the broker")

    def command(wait_s):
        actions = OperatorActions(board.config_file.mqtt, read_key(key_file), wait_s=wait_s)
        return actions.request_snapshot("ford", "bridge", "Bo")

    def is_obeyed():
        with suppress(FloodeyeError):  # the station may not have subscribed yet
            return command(wait_s=3)
        return False

    def paste(*sections):
        file = tomllib.loads(config.read_text())
        config.write_text(tomlkit.dumps(file | {s: file.get(s, {}) | block[s] for s in sections}))

    paste("station", "mqtt")
    station = Station(config, tmp_path / "station.log")
    try:
        ear.wait_for("floodeye/ford/status")
        with pytest.raises(FloodeyeError, match="does not trust this key") as refusal:
            command(wait_s=600)
        assert tomllib.loads(str(refusal.value).rpartition(": ")[2]) == block["remote"]
        paste("remote")
        station.process.send_signal(signal.SIGHUP)
        statuses = partial(ear.payloads, "floodeye/ford/status")
        wait_until(lambda: statuses()[-1].get("trusted_keys"), "a status with the key", 60)
        wait_until(is_obeyed, "the command")
        ear.wait_for("floodeye/ford/snapshot/bridge")
    finally:
        station.stop()
