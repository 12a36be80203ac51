"""An alarm's way from a real station, through the centre and an escalation, to its link."""

import re
import subprocess
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from floodeye.notify.links import LinkMaker
from floodeye.notify.routes import Route
from floodeye.notify.sender import NoticeSender
from floodeye.remote.signing import create_key, format_public_key
from tests.boards import served_board
from tests.browsers import PHONE, browser_page
from tests.needs import FLOODEYE
from tests.receivers import ntfy_server
from tests.stations import Station, write_rendered_site
from tests.waiting import wait_until

CENTRE = """
[mqtt]
url = "{broker}"
[web]
port = 0
[signing]
key_file = "centre.key"
[[stations]]
id = "demo"
name = "Old Bridge"
[[notices]]
id = "duty"
url = "{duty}"
[[notices]]
id = "deputy"
url = "{deputy}"
after_s = 5
[[notices]]
id = "director"
url = "{director}"
after_s = 3600
"""


@pytest.mark.slow
def test_an_unanswered_alarm_escalates_and_is_acknowledged_by_its_link(tmp_path, broker):
    key = format_public_key(create_key(tmp_path / "centre.key"))
    config = write_rendered_site(tmp_path, broker.url, extra=f'[remote]\ntrusted_keys = ["{key}"]')
    # The water stands over all three thresholds from the first reading on.
    text = re.sub(r"level_m = .*", "level_m = 0.3", config.read_text())
    config.write_text(text.replace("sim:flash", "sim:calm"))
    subscriber = broker.subscribe()
    with ntfy_server() as duty, ntfy_server() as deputy, ntfy_server() as director:
        urls = {"duty": duty.url, "deputy": deputy.url, "director": director.url}
        (tmp_path / "centre.toml").write_text(CENTRE.format(broker=broker.url, **urls))
        command = [FLOODEYE, "centre", "--config", tmp_path / "centre.toml"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as centre:
            url = centre.stdout.readline().split()[-1]
            client = httpx.Client(base_url=url, trust_env=False, timeout=60)
            wait_until(lambda: client.get("/healthz").json()["collecting"], "the centre")
            station = Station(config, tmp_path / "station.log")
            try:
                follow_the_alarm(client, duty, deputy)
                for alarm in ("watch", "warning", "emergency"):
                    wait_until(lambda alarm=alarm: is_acknowledged(subscriber, alarm), alarm)
            finally:
                station.stop()
                centre.terminate()
    assert not director.tries
    assert ["acknowledged" in one.message for one in deputy.taken[1:]] == [True]


def is_acknowledged(subscriber, alarm):
    events = subscriber.payloads(f"floodeye/demo/alarm/{alarm}")
    return events and events[-1].get("acknowledged_by") == "Kim (deputy)"


def follow_the_alarm(client, duty, deputy):
    def find_incident():
        (incident,) = client.get("/api/v1/stations/demo").json()["incidents"]
        return incident

    wait_until(lambda: deputy.taken, "the escalation")
    first, escalated = duty.taken[0], deputy.taken[0]
    assert "Old Bridge" in first.message
    assert re.search(r"0\.\d\d m", first.message)
    assert first.click != escalated.click
    wait_until(lambda: len(find_incident()["alarms"]) == 3, "all three alarms")
    wait_until(lambda: client.get(f"{escalated.click}/picture.jpg").is_success, "the picture")
    with browser_page(PHONE) as page:
        page.goto(escalated.click)
        assert page.get_by_role("img", name="waterline").evaluate("img => img.naturalWidth")
        assert find_incident()["acknowledged_by"] is None
        page.get_by_label("Your name").fill("Kim")
        page.get_by_role("button", name="Acknowledge").click()
        page.get_by_role("status").filter(has_text="Kim (deputy)").wait_for()
    assert find_incident()["acknowledged_by"] == "Kim (deputy)"
    wait_until(lambda: deputy.taken[1:] and "Kim" in duty.taken[-1].message, "the answer")


def test_a_link_expires_and_one_for_a_milder_flood_cannot_acknowledge_a_worse(tmp_path):
    with served_board(tmp_path, can_sign=False) as board:
        NoticeSender(Route("notice duty", None, "watch", recipient="duty"), board.store.notices)
        board.alarm("ford")

        def incident():
            return board.store.station("ford").incidents[0]

        links, now = LinkMaker(lambda: board.url, 60), datetime.now(UTC)
        old = links.make_link(incident(), "duty", now - timedelta(seconds=62))
        link = links.make_link(incident(), "duty", now + timedelta(hours=1))
        stranger = links.make_link(incident(), "removed", now + timedelta(hours=1))
        for refused in (old, stranger):
            assert board.client.get(refused).status_code == 410
            assert board.client.post(refused, data={"round": 1}).status_code == 410

        board.alarm("ford", "higher", severity="emergency")
        board.level("ford", 3.45)
        assert re.search("EMERGENCY.* ford is at 3.45 m", board.client.get(link).text)
        assert board.client.post(link, data={"round": 1}).status_code == 400
        assert incident().acknowledged_by is None
        assert board.client.post(link, data={"round": 2}).status_code == 303
        assert incident().acknowledged_by == "duty"

        for alarm in ("high", "higher"):
            board.alarm("ford", alarm, state="cleared")
        assert board.client.get(link).status_code == 410
