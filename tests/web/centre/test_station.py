"""The centre's page of a station, and its pictures."""

import base64
import html
import re
from datetime import timedelta

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from playwright.sync_api import expect

from floodeye.centre.database import CentreDatabaseError
from floodeye.errors import FloodeyeError
from floodeye.readings import utc_text
from floodeye.web.viewer import AlarmChange, list_floods
from tests.boards import HIGH, in_minutes, served_board
from tests.browsers import PHONE, browser_page, log_client_in, log_in
from tests.records import START

PICTURES = "/api/v1/stations/ford/gauges/staff/pictures"
FEET = {"name": "Mill Ford", "river": "Wye", "units": "ft", "local_timezone": "Asia/Kathmandu"}
LONG_WAIT = {"timeout": 60_000}


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def minute(count):
    return utc_text(START + timedelta(minutes=count))


def send_picture(board, time, topic="snapshot", camera="mast", shade=0, **fields):
    jpeg = cv2.imencode(".jpg", np.full((9, 16, 3), shade, np.uint8))[1].tobytes()
    fields = {"camera": camera, "time": time, "event_id": None} | fields
    board.say("ford", f"{topic}/{camera}", **fields, jpeg_base64=base64.b64encode(jpeg).decode())
    return jpeg


def listed(board, first, last):
    answer = board.client.get(PICTURES, params={"from": minute(first), "to": minute(last)})
    return answer.json()["pictures"]


def test_the_page_has_its_record_forecast_waves_and_revision(board):
    for at, level_m in ((-200, 0.5), (-2, 1.0), (-1, 1.2), (0, 1.4)):
        board.level("ford", level_m, at)
    board.config("ford", [HIGH, "junk", {"id": 5}, HIGH | {"id": "odd", "level_m": [1]}])
    arrival = {"expected": in_minutes(9), "earliest": in_minutes(5), "latest": in_minutes(15)}
    board.alarm("ford", "soon", kind="forecast", threshold_m=2.0, forecast=arrival)
    waves = {"rig": "staff", "seq": 4, "series": "s", "time": in_minutes(0), "duration_s": 600}
    waves |= {"epochs": 9, "quality": "good", "reasons": [], "coverage": 0.5, "skew_s": 0}
    waves |= {"mean_level_m": 1.4, "significant_height_m": 0.31, "peak_period_s": None}
    board.say("ford", "waves/staff", **waves, spectrum=None)

    day, hour = (board.client.get(f"/stations/ford?span={span}").text for span in ("24h", "1h"))
    assert 'class="forecast"' in day
    assert ('class="mark good"' in day, 'class="mark good"' in hour) == (True, False)
    for text in ("high 2 m", "Forecast: 2.00 m at", "Waves 0.31 m", "Revision 3 is in force"):
        assert text in words(day)
    assert day.count("/threshold") == 1
    for query in ("span=x", "from=soon", "from=2024-03-02&to=2024-03-01"):
        assert board.client.get(f"/stations/ford?{query}").status_code == 400
    assert board.client.get("/stations/absent").status_code == 404
    board.silence("ford")
    silent = board.client.get("/stations/ford").text
    assert 'class="forecast"' not in silent
    assert "Unknown no contact Last known, not current : 1.40 m" in words(silent)


def test_a_centre_with_no_key_offers_only_what_it_can_do(tmp_path):
    with served_board(tmp_path, can_sign=False) as board:
        board.status("ford")
        board.config("ford")
        board.alarm("ford")
        board.silence("ford")
        page = board.client.get("/stations/ford").text
    assert "no signing key" in page
    actions = re.findall(r'action="/api/v1/stations/ford/(\w+)', page)
    assert actions == ["incidents", "incidents", "retire"]


def test_text_from_a_station_stays_text(board):
    markup = '<script>alert("x")</script>'
    board.level("ford", 1.0, source=markup)
    board.alarm("ford", message=markup, acknowledged_by=markup)
    clock = {"trusted": False, "synchronised": None, "fault": markup}
    board.status("ford", version="<script>", clock=clock, site={"name": markup, "river": markup})
    board.config("ford", outcome="refused", reason=markup)
    result = {"time": in_minutes(0), "outcome": "failed", "action": markup, "reason": markup}
    board.say("ford", "command/result", **result)
    page = board.client.get("/stations/ford").text
    assert ("&lt;script&gt;" in page, "<script>" in page) == (True, False)


def test_the_level_and_the_alarm_show_while_the_database_is_away(board, monkeypatch):
    def fail(*_, **__):
        raise CentreDatabaseError("database: gone")

    board.level("ford", 2.1)
    board.alarm("ford")
    monkeypatch.setattr(board.store.database, "rows", fail)
    page = words(board.client.get("/stations/ford").text)
    assert re.search("2.10 m.*Warning high water.*does not answer", page)


def test_a_lakes_volume_and_outflow_stand_under_its_level(board):
    board.level("ford", 2.0, volume_m3=2.5e6, outflow_m3_per_s=120.0, outflow_sigma_m3_per_s=13.0)
    page = words(board.client.get("/stations/ford").text)
    assert "2,500,000 m³ stored; net outflow 120.00 m³/s ±13.00" in page


def test_a_site_in_feet_is_shown_and_edited_in_feet_and_local_time(board):
    board.status("ford", site=FEET)
    board.config("ford")
    board.level("ford", 1.524, time="2024-03-01T00:15:00Z")
    page = board.client.get("/stations/ford?from=2024-03-01T05:59&to=2024-03-01T06:01").text
    assert '"1 Mar 2024 06:00:00 +0545","5.00 ft"' in html.unescape(page)
    assert "high 6.56 ft" in words(page)

    log_client_in(board.client, board.access)
    action = re.search(r'action="([^"]+/threshold[^"]*)', page)[1]
    for url, value in ((action, "10"), (action, "2,5 m"), (action.removesuffix("/ft"), "10")):
        board.client.post(url, json={"value": value, "revision": 3})
    assert [asked[2] for asked in board.actions.asked] == pytest.approx([3.048, 2.5, 10])


def test_a_fetched_picture_is_kept_but_never_becomes_the_latest(board):
    latest = send_picture(board, minute(0), shade=10)
    fetched = send_picture(board, minute(30), "evidence", shade=200)
    send_picture(board, minute(24), camera="roof", gauges=["other"])
    assert board.client.get("/api/v1/stations/ford/cameras/mast/snapshot.jpg").content == latest
    [nearest] = listed(board, 25, 25)
    assert (nearest["time"], board.client.get(nearest["url"]).content) == (minute(30), fetched)
    assert [one["time"] for one in listed(board, 0, 60)] == [minute(0), minute(30)]
    assert listed(board, 211, 211) == []
    for query in ("from=x&to=1", "from=2&to=1", "from=0001-01-01T00:00Z&to=1", ""):
        assert board.client.get(f"{PICTURES}?{query}").status_code == 400


def test_a_station_is_asked_only_for_what_is_lacking_and_only_if_it_can_answer(board):
    def fetch(first, last):
        return board.client.post(PICTURES, params={"from": minute(first), "to": minute(last)})

    asked = []
    board.actions.request_pictures = lambda *arguments: asked.append(arguments[2:4]) or 0
    log_client_in(board.client, board.access)
    board.status("ford")
    assert "too old" in fetch(0, 0).text
    board.status("ford", trusted_keys=[])
    send_picture(board, minute(5))
    assert fetch(5, 5).json()["count"] == 0
    assert "no nearer picture" in fetch(0, 0).text
    fetch(0, 240)
    (near, within_s), (spread, half_slot_s) = asked
    assert (near, within_s, half_slot_s) == ([START], 299, 300)
    assert sorted(map(utc_text, spread)) == [minute(at) for at in range(15, 240, 10)]
    board.silence("ford")
    assert "out of contact" in fetch(0, 0).text
    board.actions.can_sign = False
    assert "no signing key" in fetch(0, 0).text


def test_each_flood_is_listed_once_with_its_worst_severity(board):
    board.level("ford", 2.1)
    story = [("high", "raised", 0), ("top", "raised", 20), ("top", "cleared", 30)]
    story += [("high", "cleared", 40), ("dry", "raised", 90), ("high", "raised", 600)]
    for alarm, state, at in story:
        odd = {"top": {"severity": "emergency"}, "dry": {"kind": "below"}}.get(alarm, {})
        odd |= {"seq": at, "series": "s", "episode": "second" if at == 600 else "first"}
        board.alarm("ford", alarm, state=state, time=minute(at), **odd)
    page = html.unescape(board.client.get("/stations/ford").text)
    assert re.findall(r'gauge=staff&([^"]+)#play">.*?>(\w+)', page) == [
        (f"from={minute(540)}", "Warning"),
        (f"from={minute(-20)}&to={minute(60)}", "Emergency"),
    ]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.sampled_from("abc"), st.booleans()), max_size=20))
def test_floods_cover_exactly_the_times_with_a_raised_alarm(story):
    changes, raised, wet = [], set(), []
    for at, (alarm, is_raised) in enumerate(story):
        changes.append(AlarmChange(START + timedelta(at), alarm, "above", is_raised, "watch"))
        raised = raised | {alarm} if is_raised else raised - {alarm}
        wet.append(bool(raised))
    floods = list_floods(changes, raised)
    for change, is_wet in zip(changes, wet, strict=True):
        covering = [
            f for f in floods if f.start <= change.time and (change.time < f.end or not f.is_over)
        ]
        assert len(covering) == is_wet


@pytest.mark.slow
def test_a_click_shows_its_picture_and_a_flood_plays_through_refreshes(board):
    def send_stored(_station, _gauge, times, _within_s, _by):
        send_picture(board, utc_text(times[0]), "evidence")
        return 1

    board.status("ford", trusted_keys=[])
    board.config("ford")
    for at in range(0, 50, 10):
        board.level("ford", 1 + at / 100, time=minute(at))
    for at in (0, 17, 40):
        send_picture(board, minute(at))
    board.alarm("ford", time=minute(10))
    board.alarm("ford", time=minute(30), state="cleared")
    with browser_page(1280, 800) as page:
        caption, chart = page.locator("#past figcaption"), page.locator("#chart")
        page.goto(f"{board.url}/stations/ford?from={minute(0)}&to={minute(40)}")
        picture, plot = page.locator("#latest").bounding_box(), chart.bounding_box()
        assert picture["x"] + picture["width"] < plot["x"]
        assert max(box["y"] + box["height"] for box in (picture, plot)) < 800
        page.locator(".overlay").click(force=True)  # in the middle, at 20 minutes
        expect(caption).to_contain_text("3 min before the chosen reading", **LONG_WAIT)
        board.level("ford", 1.5, time=minute(35))
        expect(page.locator("[data-cursor*='1.500 m']")).to_have_count(1, **LONG_WAIT)
        expect(chart.locator("output")).to_contain_text("1.200 m")

        log_in(page, board.access.login_link)
        board.actions.request_pictures = send_stored
        page.goto(f"{board.url}/stations/ford")
        page.locator("#floods a").click()
        expect(page.locator("#frame")).to_have_value("2", **LONG_WAIT)
        expect(chart.locator("output")).to_contain_text("1.400 m", **LONG_WAIT)
        for key in ("Home", "ArrowRight", "Enter"):
            chart.press(key)
        expect(caption).to_have_text("4 Jul 2024 00:10:00 UTC", **LONG_WAIT)

        page.set_viewport_size({"width": PHONE, "height": 800})
        page.locator("#configuration summary").click()
        field = page.get_by_label("New threshold of high")
        field.press_sequentially("1.")
        board.config("ford", [HIGH | {"level_m": 2.2}], revision=4, running_revision=4)
        expect(page.locator("#configuration")).to_contain_text("Revision 4", **LONG_WAIT)
        page.keyboard.type("5")
        questions = []
        page.on("dialog", lambda dialog: (questions.append(dialog.message), dialog.accept()))
        board.actions.answer = FloodeyeError("Revision 5 was refused: <b>no</b>")
        page.keyboard.press("Enter")
        expect(page.locator("#outcomes .emergency")).to_contain_text("<b>no</b>", **LONG_WAIT)
        assert questions == ["Change high at ford from 2.2 to 1.5 m?"]
        assert board.actions.asked == [("ford", "high", 1.5, "Officer", 4, False)]
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE
