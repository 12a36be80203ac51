"""`floodeye centre` as a whole."""

import json
import subprocess

import httpx
import pytest

from floodeye.centre.collector import Collector
from floodeye.centre.config import load_centre_config
from floodeye.centre.lock import lock_database
from floodeye.centre.service import read_parts, running_centre
from floodeye.errors import FloodeyeError
from floodeye.remote.signing import create_key
from floodeye.supervisor import Supervisor
from tests.centre.test_flow import MEASURED, flow
from tests.needs import FLOODEYE
from tests.postgres import PASSWORD
from tests.receivers import webhook
from tests.waiting import wait_until

ALARM = {
    **{"id": "e1", "station": "ford", "alarm": "high", "kind": "above", "state": "raised"},
    **{"severity": "warning", "time": "2025-07-04T02:00:00Z", "message": "The water is high."},
    **{"gauge": "pier", "level_m": 2.1, "confirmed": True, "episode": "e1"},
}


def write_config(folder, broker_url="mqtt://127.0.0.1:1", extra=""):
    (folder / "centre.toml").write_text(f'[mqtt]\nurl = "{broker_url}"\n[web]\nport = 0\n{extra}')
    return folder / "centre.toml"


@pytest.mark.slow
def test_an_alarm_goes_on_failures_show_in_health_and_sigterm_is_a_clean_end(tmp_path, broker):
    broker.subscribe().client.publish("floodeye/ford/alarm/high", json.dumps(ALARM), 1, True)
    measured = flow(1, **MEASURED)
    broker.subscribe().client.publish(measured.topic, measured.payload, 1, True)
    with webhook(500) as hook:
        config = write_config(
            tmp_path, broker.url, f'[[webhooks]]\nid = "chat"\nurl = "{hook.url}"'
        )
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([FLOODEYE, "centre", "--config", config], **pipes) as centre:
            try:
                url = centre.stdout.readline().split()[-1]
                with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
                    wait_until(lambda: "HTTP 500" in client.get("/").text, "the fault to show")
                    readings = "/api/v1/stations/marsh/gauges/creek/readings"
                    wait_until(lambda: "velocity_m_s" in client.get(readings).text, "the flow")
                    assert client.get("/healthz").json()["notices"] is False
                with pytest.raises(FloodeyeError, match="Another centre"):
                    lock_database(tmp_path / "centre.db", None).__enter__()
            finally:
                centre.terminate()
            _, log = centre.communicate(timeout=60)
    assert centre.returncode == 0
    assert hook.tries[0][2]["level_m"] == 2.1
    assert "Read-only" in log
    assert "s3cret" not in log


def test_a_part_that_ends_takes_the_centre_with_it(tmp_path, monkeypatch):
    monkeypatch.setattr(Collector, "run", lambda _: None)
    config, supervisor = load_centre_config(write_config(tmp_path)), Supervisor()
    with (
        running_centre(config, read_parts(config, []), supervisor),
        pytest.raises(FloodeyeError, match="stopped: the collector"),
    ):
        supervisor.keeps_running(60)


def test_one_centre_holds_postgresql_also_after_the_server_restarts(postgres):
    url = f"postgresql://centre@127.0.0.1:{postgres.port}/postgres"
    with lock_database(url, PASSWORD) as renew:
        renew()
        postgres.stop()
        renew()
        renew()
        postgres.start()
        renew()
        with pytest.raises(FloodeyeError, match="Another centre"):
            lock_database(url, PASSWORD).__enter__()


def test_the_key_may_be_a_systemd_credential(tmp_path, monkeypatch):
    create_key(tmp_path / "credentials" / "secret_key")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / "credentials"))
    config = load_centre_config(
        write_config(tmp_path, extra='[signing]\nkey_credential = "secret_key"')
    )
    assert read_parts(config, []).actions.can_sign


def test_every_unreadable_secret_is_named(tmp_path):
    extra = '[signing]\nkey_file = "absent"\n[[webhooks]]\nid = "chat"\nurl_file = "absent"'
    read_parts(load_centre_config(write_config(tmp_path, extra=extra)), problems := [])
    assert [one.key for one in problems] == ["signing", "webhooks[chat]"]
