"""A whole station with no broker: its page, its commands and its process."""

import json
import re
import signal
import subprocess
import sys
from contextlib import closing, contextmanager
from datetime import UTC, datetime

import httpx
import numpy as np
import pytest

from floodeye.config.cross_checks import advise_on_delivery
from floodeye.errors import RefusedError
from floodeye.remote.config import StationFile, outline_config
from floodeye.remote.overlay import check_overlay
from floodeye.station.doctor import try_targets
from floodeye.station.loop import MainLoop
from floodeye.station.settings import ConfigSource
from floodeye.station.view import PageServer
from floodeye.store.database import Facts
from floodeye.supervisor import Supervisor
from floodeye.web.station.app import serve_station
from tests.brokers import HOST
from tests.receivers import mail_server, ntfy_server, webhook
from tests.records import reading
from tests.remote.test_config import FILE
from tests.stations import ask_status, good_clock, write_rendered_site
from tests.waiting import wait_until

# The rendered river is always above this.
WET = '[[alarms]]\nid = "wet"\ngauge = "quay"\nkind = "above"\nseverity = "watch"\nlevel_m = 0.1\n'
BARE = re.sub(r"(?m)^mqtt = .*", "", FILE)


def hook_section(url, id_="hook", extra=""):
    return f'[[webhooks]]\nid = "{id_}"\nurl = "{url}"\n{extra}\n'


def mail_section(mailbox, name, extra=""):
    return (
        f'[[emails]]\nid = "{name}"\nhost = "{HOST}"\nport = {mailbox.port}\nsecurity = "none"\n'
        f'sender = "gauge@example.org"\nto = "{name}@example.org"\nevery_event = false\n{extra}\n'
    )


def read(folder, text):
    (folder / "station.toml").write_text(text)
    return StationFile.read(folder / "station.toml", daemon=True)


@contextmanager
def running(path, database):
    """Run a station and its page in this process. It measures only when it is asked to."""
    source = ConfigSource(StationFile.read(path, daemon=True), Facts(database))
    pages = PageServer(serve_station)
    with closing(MainLoop(source, database, Supervisor(), good_clock, pages)) as loop:
        loop.attach(station := loop.build_first())
        with station.running(Supervisor()):
            url = wait_until(pages.find_url, "the page")
            with httpx.Client(base_url=url, trust_env=False, timeout=120) as client:
                yield station, client


def flood(station, level_m):
    made = reading(level_m, station="demo", gauge="quay", time=datetime.now(UTC))
    station.recorder.record([made], lambda _: np.full((48, 64, 3), 99, np.uint8))


def test_an_alarm_escalates_and_is_acknowledged_by_its_link_and_then_on_the_page(
    tmp_path, database
):
    (tmp_path / "password").write_text("high water")
    with mail_server() as mailbox, webhook(503) as hook:
        targets = mail_section(mailbox, "warden") + mail_section(mailbox, "mayor", "after_s = 0.1")
        web = '[web]\nport = 0\npassword_file = "password"\n'
        path = write_rendered_site(tmp_path, None, extra=targets + hook_section(hook.url) + web)
        with running(path, database) as (station, client):
            flood(station, 1.5)
            wait_until(lambda: mailbox.taken, "the first mail")
            wait_until(lambda: station.tick_alarms(station.health()) or mailbox.taken[1:], "more")
            assert [to for (to,), _ in mailbox.taken] == ["warden@example.org", "mayor@example.org"]
            text = mailbox.taken[1][1].get_body(["plain"]).get_content()
            link = re.search(r"http://\S+/a/[\w-]+", text)[0]

            assert 'name="round" value="1"' in client.get(link).text
            assert client.get(f"{link}/picture.jpg").content[:2] == b"\xff\xd8"
            assert station.alarms.states()["watch"].acknowledged_by is None
            assert client.post(link, data={"round": 1}).status_code == 303
            assert station.alarms.states()["watch"].acknowledged_by == "mayor@example.org"

            flood(station, 2.2)
            flood(station, 2.2)  # which confirms the jump
            (incident,) = station.alarms.incidents.list_open()
            button, seen = f"/incidents/{incident.id}/acknowledge", {"round": 2}
            assert client.post(button, data=seen).status_code == 401
            assert client.post("/exercise").status_code == 401
            client.auth = "Ana", "high water"
            assert button in client.get("/").text
            assert client.post(button, data={"round": 1}).status_code == 400
            assert client.post(button, data=seen).status_code == 303
            assert station.alarms.states()["warning"].acknowledged_by == "Ana"

            wait_until(lambda: station.notifier.targets()[0].fault, "the webhook to fail")
            page, metrics = client.get("/").text, client.get("/metrics").text
            assert "HTTP 503" in page
            assert not any(text in page + metrics for text in (button, "s3cret", incident.key))
            assert 'target_working{station="demo",target="webhook hook"} 0\n' in metrics
            assert "broker_connected" not in metrics
            assert client.get("/healthz").json() == {"status": "degraded"}
            assert client.post("/exercise").status_code == 303
            wait_until(lambda: "EXERCISE" in mailbox.taken[-1][1]["Subject"], "the test alarm")
    assert station.outbox.depth() == 0


@pytest.mark.parametrize(
    ("extra", "keys"),
    [
        ("", ["notices"]),
        (hook_section("http://127.0.0.1/"), []),
        (hook_section("http://127.0.0.1/") + "[homeassistant]", ["homeassistant"]),
        (hook_section("http://127.0.0.1/", extra="after_s = 60"), ["webhooks[hook].after_s"]),
        (hook_section("http://127.0.0.1/", extra='stations = ["x"]'), ["webhooks[hook].stations"]),
        ('[[notices]]\nid = "phone"\nurl = "ntfy://127.0.0.1/t"\n[web]', ["web.public_url"]),
    ],
)
def test_what_would_keep_an_alarm_from_people_is_explained(tmp_path, extra, keys):
    config = read(tmp_path, f"{BARE}\n{extra}").config
    assert sorted(one.key for one in advise_on_delivery(config)) == sorted([*keys, "remote"])


def test_the_doctor_reads_the_secrets_and_sends_nothing(tmp_path):
    def verdicts(extra):
        found = try_targets(read(tmp_path, f"{BARE}\n{extra}").config)
        return {one.part: one.verdict for one in found if one.part != "remote"}

    assert verdicts("") == {"notices": "FAIL"}
    with webhook() as hook:
        lost = '[[webhooks]]\nid = "lost"\nurl_file = "absent"\n'
        found = verdicts(f'{hook_section(hook.url)}{lost}[heartbeat]\nurl = "{hook.url}"')
    assert found == {"webhook hook": "ok", "heartbeat": "ok", "webhooks[lost]": "FAIL"}
    assert hook.tries == hook.calls == []


def test_an_overlay_neither_sees_nor_touches_targets_nor_brings_back_a_broker(tmp_path):
    for section in ("notices", "webhooks", "emails", "heartbeat"):
        with pytest.raises(RefusedError, match=f"^{section}: cannot be set remotely$"):
            check_overlay({section: [{"id": "hook", "remove": True}]})
    with pytest.raises(RefusedError):
        check_overlay({"unset": ["webhooks"]})
    hook = hook_section("http://127.0.0.1/s3cret")
    assert "s3cret" not in str(outline_config(read(tmp_path, f"{FILE}\n{hook}").config))
    overlay = {"mqtt": {"url": "mqtt://127.0.0.1"}, "schedule": {"every_s": 77}}
    config = read(tmp_path, f"{BARE}\n{hook}").with_overlay(overlay)
    assert (config.mqtt, config.schedule.every_s, len(config.webhooks)) == (None, 77, 1)


@pytest.mark.slow
def test_a_station_with_no_target_loads_nothing_to_send_with(tmp_path):
    code = """import sys, pathlib
from floodeye.station.daemon import run_once
from floodeye.supervisor import Supervisor
run_once(pathlib.Path(sys.argv[1]), Supervisor(), 600)
print(*sys.modules)"""
    command = [sys.executable, "-c", code, write_rendered_site(tmp_path, None)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert not {"httpx", "apprise", "requests", "smtplib"} & set(done.stdout.split())
    assert "NOBODY IS WARNED" in done.stderr


@pytest.mark.slow
def test_a_kill_before_delivery_loses_nothing_and_a_waking_says_what_is_left(
    tmp_path, start_station
):
    with webhook(503) as hook:
        extra = f'{WET}{hook_section(hook.url)}[heartbeat]\nurl = "{hook.url}"'
        path = write_rendered_site(tmp_path, None, extra=extra)
        station = start_station(path)
        station.wait_for_log("Cannot deliver to webhook hook")
        status = ask_status(path).stdout
        assert "webhook hook: FAILING: it answered HTTP 503; notices waiting: 1" in status
        station.stop(signal.SIGKILL)

        hook.calls.clear()
        waking = start_station(path, "--once", "--time-limit", "1")
        assert waking.process.wait(180) == 1
        assert "webhook hook had not taken everything (it answered HTTP 503)" in waking.log
        assert hook.calls == []

        hook.status = 204
        last = start_station(path, "--once", "--time-limit", "170")
        assert last.process.wait(180) == 0, last.log
    assert [(one["alarm"], one["id"]) for one in hook.taken] == [("wet", hook.tries[0][2]["id"])]
    assert len(hook.calls) == 1
    assert "s3cret" not in station.log + status + waking.log + last.log


@pytest.mark.slow
def test_a_phone_gets_the_picture_and_a_broker_that_is_added_later_learns_the_alarm(
    tmp_path, broker, start_station
):
    def reload(broker_url, extra, expected):
        count = station.log.count(expected)
        write_rendered_site(tmp_path, broker_url, extra=WET + extra)
        station.process.send_signal(signal.SIGHUP)
        wait_until(lambda: station.log.count(expected) > count, lambda: station.log)

    with webhook() as hook, ntfy_server() as ntfy, closing(broker.subscribe()) as heard:
        targets = f'{hook_section(hook.url)}[heartbeat]\nurl = "{hook.url}"\n'
        targets += f'[[notices]]\nid = "phone"\nurl = "{ntfy.url}"\n[web]\nport = 0\n'
        path = write_rendered_site(tmp_path, None, extra=WET + targets)
        station = start_station(path)
        wait_until(lambda: hook.taken and hook.calls and ntfy.taken, lambda: station.log)
        (kept,) = wait_until(lambda: list(tmp_path.glob("data/evidence/alarm/*/*.jpg")), "it")
        assert ntfy.taken[0].attachment == kept.read_bytes()

        reload(None, '[[webhooks]]\nid = "new"\nurl_file = "absent"', "Not reloaded")
        reload(broker.url, targets, "Reloaded")
        heard.wait_for("floodeye/demo/alarm/wet")
        assert heard.payloads("floodeye/demo/alarm/wet")[0]["id"] == hook.taken[0]["event_id"]

        reload(None, targets, "Reloaded")
        wait_until(lambda: heard.payloads("floodeye/demo/status")[-1]["state"] == "offline", "it")
        report = json.loads(ask_status(path, "--json").stdout)
        assert (report["link"], report["raised"]) == (None, ["wet"])
        assert report["targets"][1] == {"name": "webhook hook", "fault": None, "waiting": 0}
        assert station.stop() == 0
    assert len({one["id"] for one in hook.taken}) == 1
