"""The sending commands against Mosquitto. Each test plays the station's part itself."""

import base64
import json
import os
import subprocess
from datetime import UTC, datetime

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from floodeye.cli.remote import remote
from floodeye.config.services import Mqtt
from floodeye.remote.client import RemoteSession
from floodeye.remote.draft import OverlayDraft
from floodeye.remote.messages import open_command, open_config
from floodeye.remote.push import (
    RaceError,
    await_outcome,
    fetch_retained,
    is_overtaken,
    prepare_push,
    send_push,
)
from floodeye.remote.signing import (
    Signer,
    UntrustedKeyError,
    create_key,
    digest,
    format_public_key,
    read_key,
)
from tests.needs import FLOODEYE

SET = "floodeye/marsh/config/set"


class Operator:
    def __init__(self, broker, folder):
        self.broker, self.folder, self.key = broker, folder, folder / "centre.key"
        self.trusted = [format_public_key(create_key(self.key))]
        self.subscriber = broker.subscribe()

    def run(self, command, *words):
        shared = ["marsh", "--broker", self.broker.url, "--key", self.key]
        return CliRunner().invoke(remote, [command, *map(str, [*shared, *words])])

    def push(self, text, *words):
        (self.folder / "overlay.toml").write_text(text)
        return self.run("push", self.folder / "overlay.toml", "--wait", 0, *words)

    def sent(self):
        self.subscriber.catch_up()
        payload = [heard.payload for heard in self.subscriber.heard if heard.topic == SET][-1]
        return open_config(payload, self.trusted, "marsh")

    def publish(self, suffix, payload, retain=False):
        self.subscriber.client.publish(f"floodeye/marsh/{suffix}", json.dumps(payload), 1, retain)

    def answer(self, suffix, reply, **fields):
        def respond(_client, _data, message):
            self.asked = message.payload
            head = {"station": "marsh", "time": "2025-07-04T02:00:00Z"}
            self.publish(reply, head | {"digest": digest(message.payload)} | fields, True)

        self.subscriber.client.message_callback_add(f"floodeye/marsh/{suffix}", respond)

    def answer_pushes(self, outcome, reason=None):
        fields = {"revision": 1, "running_revision": 0, "outcome": outcome, "reason": reason}
        self.answer("config/set", "config/state", **fields)


@pytest.fixture
def centre(broker, tmp_path, monkeypatch):
    monkeypatch.setattr("floodeye.remote.client._SETTLE_S", 0)  # Mosquitto needs none
    return Operator(broker, tmp_path)


def test_pushes_for_an_offline_station_wait_at_the_broker_and_can_be_rolled_back(centre):
    assert centre.push("schedule.every_s = 60").exit_code == 3
    assert "~ schedule.every_s = 60 -> 30" in centre.push("schedule.every_s = 30").stdout
    centre.run("rollback", "--wait", 0)
    assert (centre.sent().revision, centre.sent().overlay) == (3, {"schedule": {"every_s": 60}})
    assert "schedule.every_s = 60" in centre.run("show").stdout
    centre.run("rollback", "--to-local", "--wait", 0)
    assert (centre.sent().revision, centre.sent().overlay) == (4, {})


@pytest.mark.parametrize(
    ("outcome", "status"), [("applied", 0), ("refused", 1), ("rolled_back", 1)]
)
def test_the_exit_status_tells_the_outcome_and_the_reason_stays_text(centre, outcome, status):
    centre.answer_pushes(outcome, "why\x1b[2J[red]")
    result = centre.push("schedule.every_s = 60", "--wait", 60)
    assert result.exit_code == status
    assert f"Revision 1 {outcome.replace('_', ' ')}: why\\x1b[2J[red]" in result.stdout


def test_a_refused_overlay_is_not_what_the_next_push_is_compared_with(centre):
    centre.answer_pushes("refused")
    centre.push("schedule.every_s = 60", "--wait", 60)
    assert "+ schedule.every_s = 30" in centre.push("schedule.every_s = 30", "--dry-run").stdout


def test_the_difference_gives_running_values_and_points_out_an_unknown_id(centre):
    fields = {"revision": 1, "running_revision": 1, "outcome": "applied"}
    config = {"alarms": [{"id": "high", "level_m": 1.2}]}
    centre.answer("config/set", "config/state", **fields, config=config)
    centre.push("schedule.every_s = 60", "--wait", 60)
    text = 'alarms = [{id = "high", level_m = 2}, {id = "HIGH", remove = true}]'
    shown = centre.push(text, "--dry-run").stdout
    assert "alarms[high].level_m = 2  (now 1.2)" in shown
    assert "alarms[HIGH].remove = true  (the station has no entry" in shown


def test_an_empty_file_does_not_drop_the_overlay(centre):
    assert "--to-local" in str(centre.push("").exception)
    assert not centre.subscriber.heard


def test_an_altered_retained_message_is_not_built_on(centre):
    centre.push("schedule.every_s = 60")
    (envelope,) = centre.subscriber.wait_for(SET)
    body = envelope["body"].replace('"revision":1', '"revision":900')
    centre.publish("config/set", envelope | {"body": body}, retain=True)
    centre.subscriber.catch_up()
    assert "No earlier overlay" in str(centre.run("rollback").exception)
    assert "altered" in centre.push("schedule.every_s = 30").stderr
    assert (centre.sent().revision, centre.sent().previous) == (1, {})


def test_a_colleagues_overlay_is_built_on_only_with_their_key(centre, tmp_path):
    theirs = format_public_key(create_key(tmp_path / "other.key"))
    centre.push("schedule.every_s = 60", "--key", tmp_path / "other.key")
    assert "--trust" in str(centre.push("schedule.every_s = 30").exception)
    assert "60 -> 30" in centre.push("schedule.every_s = 30", "--trust", theirs).stdout


def test_both_of_two_racing_operators_notice(centre):
    signer = Signer(read_key(centre.key), "Ana")
    with RemoteSession(Mqtt(url=centre.broker.url), "marsh") as session:
        retained = fetch_retained(session, centre.trusted)
        stale = prepare_push(OverlayDraft(), retained, signer, "marsh")
        first = prepare_push(OverlayDraft({"schedule": {"every_s": 9}}), retained, signer, "marsh")
        send_push(session, first)
        with pytest.raises(RaceError):
            send_push(session, stale)
        centre.push("schedule.every_s = 30")
        assert await_outcome(session, first, 60) is None
        assert is_overtaken(session, first)


def test_pictures_too_large_to_travel_together_cost_only_the_rollback(centre, tmp_path):
    for seed in (1, 2):
        noise = np.random.default_rng(seed).integers(0, 256, (900, 900), dtype=np.uint8)
        Image.fromarray(noise).save(tmp_path / "new.png")
        result = centre.push('cameras = [{id = "c", reference = "new.png"}]')
    assert "push the old file again" in result.stderr
    (attached,) = centre.sent().attachments.values()
    assert base64.b64decode(attached) == (tmp_path / "new.png").read_bytes()


def test_resend_takes_a_time_with_an_offset_and_reports_the_count(centre):
    centre.answer("command", "command/result", outcome="done", count=7)
    result = centre.run("resend", "--start", "2025-07-04 02:00+02:00", "--end", "2025-07-05")
    assert (result.exit_code, result.stdout[-3:]) == (0, " 7\n")
    command = open_command(centre.asked, centre.trusted, "marsh")
    assert command.start == datetime(2025, 7, 4, tzinfo=UTC)


def test_an_unanswered_command_is_not_called_done(centre):
    result = centre.run("ack", "high", "--wait", 0)
    assert (result.exit_code, "offline" in result.stdout) == (3, True)


def test_at_a_terminal_nothing_is_sent_without_consent(centre):
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"n\n")
    options = ["--to-local", "--wait", "0", "--broker", centre.broker.url, "--key", centre.key]
    command = [FLOODEYE, "remote", "rollback", "marsh", *options]
    done = subprocess.run(command, stdin=terminal, capture_output=True, text=True, timeout=60)
    os.close(keyboard)
    os.close(terminal)
    centre.subscriber.catch_up()
    assert "Send it?" in done.stderr
    assert (done.returncode, centre.subscriber.heard) == (1, [])


@pytest.mark.parametrize(
    "status",
    [
        {"state": "online", "trusted_keys": []},
        {"state": "offline", "trusted_keys": ["AAAAAAA="]},
        {"state": "online"},  # release 0.1, with no config/state
    ],
)
def test_a_missing_key_is_explained_without_the_wait_and_all_is_still_sent(
    centre, monkeypatch, status
):
    monkeypatch.setattr("floodeye.remote.client.UNTRUSTED_WAIT_S", 0)
    centre.publish("status", status, retain=True)
    centre.subscriber.catch_up()
    line = f'trusted_keys = ["{centre.trusted[0]}"]'
    for result in (
        centre.run("ack", "high", "--wait", 86_400),
        centre.push("schedule.every_s = 60", "--wait", 86_400),
    ):
        assert (result.exit_code, result.stdout.endswith(f"{line}\n")) == (3, True)
        assert ("keeping the keys" in result.stdout) == bool(status.get("trusted_keys"))
    assert centre.sent().revision == 1
    assert len(centre.subscriber.payloads("floodeye/marsh/command")) == 1
    assert line in centre.run("show").stderr


def test_a_status_that_is_out_of_date_blocks_nothing(centre, monkeypatch):
    monkeypatch.setattr("floodeye.remote.client.UNTRUSTED_WAIT_S", 60)
    centre.publish("status", {"state": "online", "trusted_keys": []}, retain=True)
    centre.answer("command", "command/result", outcome="done")
    centre.answer_pushes("applied")
    centre.subscriber.catch_up()
    assert centre.run("ack", "high").exit_code == 0
    assert centre.push("schedule.every_s = 60", "--wait", 60).exit_code == 0


def test_a_listed_key_gets_the_whole_wait(centre, monkeypatch):
    monkeypatch.setattr("floodeye.remote.client.UNTRUSTED_WAIT_S", 0)
    centre.publish("status", {"state": "online", "trusted_keys": [centre.trusted[0][-8:]]}, True)
    centre.subscriber.catch_up()
    assert "No answer in 0.1 s" in centre.run("ack", "high", "--wait", 0.1).stdout


def test_a_refused_key_comes_with_the_line_to_paste(centre):
    reason = str(UntrustedKeyError(centre.trusted[0]))
    centre.answer("command", "command/result", outcome="refused", reason=reason)
    centre.answer_pushes("refused", reason)
    for result in (centre.run("ack", "high"), centre.push("schedule.every_s = 60", "--wait", 60)):
        assert result.exit_code == 1
        assert f'trusted_keys = ["{centre.trusted[0]}"]' in result.stdout


def test_a_key_file_that_is_not_there_says_how_to_make_one(centre, tmp_path):
    error = centre.run("ack", "high", "--key", tmp_path / "my key").exception
    assert f"floodeye remote keygen --out '{tmp_path}/my key'" in str(error)
