"""Discharge on the centre's pages, in its API and in its exports."""

import csv
import html
import json
import re

import pytest
from playwright.sync_api import expect

from floodeye.display import Display
from floodeye.formats.export import CSV_COLUMNS
from floodeye.web.flow import FlowWords, describe_flow
from floodeye.web.hydrograph import render_hydrograph
from tests.boards import served_board
from tests.browsers import PHONE, browser_page
from tests.centre.test_flow import MEASURED, RATED, TOO_SLOW
from tests.records import reading
from tests.web.centre.test_station import FEET, words

READINGS = "/api/v1/stations/ford/gauges/staff/readings"
EXTRAPOLATED = RATED | {"discharge_source": "extrapolated"}
ON_BOUND = {"range": "above", "flow_reasons": ("level_bound",)}


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, ("", "", "", (), "")),
        (MEASURED, ("50 m³/s", "±4", "1.50 m/s", (), "")),
        (MEASURED | ON_BOUND, ("50 m³/s", "±4", "1.50 m/s", ("uncertain",), "")),
        (EXTRAPOLATED | ON_BOUND, ("≥ 40 m³/s", "", "", ("extrapolated",), "")),
        (RATED | {"flow_reasons": ("beyond_rating",)}, ("≥ 40 m³/s", "", "", ("rated",), "")),
        (RATED | {"range": "below"}, ("≤ 40 m³/s", "", "", ("rated",), "")),
        (RATED | {"quality": "suspect"}, ("40 m³/s", "±6", "", ("rated", "uncertain"), "")),
        (RATED | TOO_SLOW, ("40 m³/s", "±6", "", ("rated",), "frame rate too low")),
        ({"flow_reasons": ("too_few_frames",)}, ("", "", "", (), "")),  # of a single picture
        ({"flow_reasons": ("no_tracers",)}, ("", "", "", (), "")),
        (RATED | {"discharge_m3_s": 0.0}, ("0 m³/s", "±6", "", ("rated",), "")),
    ],
)
def test_a_discharge_is_worded_with_all_that_qualifies_it(fields, expected):
    assert describe_flow(reading(1.0, **fields), Display()) == FlowWords(*expected)


def test_the_plot_draws_each_source_in_its_own_line_and_joins_no_gap():
    flows = [MEASURED, MEASURED, RATED, EXTRAPOLATED, {}, RATED, MEASURED, RATED, RATED | ON_BOUND]
    readings = [reading(1.0, minute, **one) for minute, one in enumerate(flows)]
    page = render_hydrograph(readings, display=Display(unit="ft"), cursor=True, of_discharge=True)
    paths = dict(re.findall(r'class="trace (\w+)" d="([^"]*)"', page))
    minutes = {
        name: [[float(x) / 12.5 for x in re.findall(r"([\d.]+),", run)] for run in d.split("M")[1:]]
        for name, d in paths.items()
    }
    assert minutes == {
        "measured": [[0, 1], [6]],
        "rated": [[1, 2], [5, 6], [6, 7]],
        "extrapolated": [[2, 3]],
    }
    assert set(re.findall(r'class="mark (\w+)" x="([\d.]+)', page)) == {
        ("blind", "50.0"),
        ("good", "75.0"),
        ("above", "100.0"),
    }
    assert "ft³/s 1,000 1,500 2,000" in words(page)
    cursor = json.loads(html.unescape(re.search(r'data-cursor="([^"]*)', page)[1]))["readings"]
    assert [row[3] for row in cursor[3:5]] == ["3.28 ft · 1,410 ft³/s, extrapolated", "3.28 ft"]
    assert "No discharge" in render_hydrograph([reading(1.0)], of_discharge=True)


def test_every_page_and_export_gives_a_current_discharge_and_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr("floodeye.web.cache.FRESH_S", 0)
    monkeypatch.setattr("floodeye.web.cache._MAX_PAUSE_S", 0)
    with served_board(tmp_path, public={"stations": ["ford"]}) as board:
        get = board.client.get
        board.status("ford", site=FEET, every_s=600)
        board.level("ford", 1.0, -20)
        assert get(f"{READINGS}.csv").text.splitlines()[0] == ",".join(CSV_COLUMNS)
        assert "Discharge" not in get("/stations/ford").text
        board.level("ford", 1.1, -10, **MEASURED)
        page = words(get("/stations/ford?show=discharge&span=1h").text)
        assert "1,770 ft³/s ±140 4.92 ft/s" in page
        board.level("ford", 1.2, -5)
        assert "1,770 ft³/s at " in words(get("/").text)
        board.level("ford", 1.2, **RATED | TOO_SLOW)
        assert "±210 rated Not measured: frame rate too low" in words(get("/stations/ford").text)
        for path in ("/", "/public", "/public/stations/ford"):
            assert "1,410 ft³/s rated" in words(get(path).text)
        current = get("/api/v1/stations/ford").json()["gauges"][0]["current"]
        assert current.items() >= (RATED | {"flow_reasons": ["frame_rate"]}).items()
        public = get("/public/stations.json").json()["stations"][0]
        assert (public["discharge_m3_s"], public["discharge_source"]) == (40, "rated")

        rows = list(csv.DictReader(get(f"{READINGS}.csv?corrected=true").text.splitlines()))
        assert [row["corrected_discharge_m3_s"] for row in rows] == ["", "50.0", "", "40.0"]
        listed = get(f"{READINGS}?corrected=true").json()["readings"]
        assert listed[1].items() >= (MEASURED | {"corrected_discharge_m3_s": 50}).items()
        assert not any("discharge" in key for key in listed[0])
        board.silence("ford")
        for path in ("/", "/public", "/stations/ford"):
            assert "³/s" not in words(get(path).text)


def test_an_alarm_on_discharge_is_shown_in_cubic_feet(board):
    board.status("ford", site=FEET, every_s=600)
    board.level("ford", 1.1, **MEASURED)
    rule = {"id": "big", "gauge": "staff", "kind": "discharge", "severity": "warning"}
    board.config("ford", [rule | {"discharge_m3_s": 28.316846592}])
    board.alarm("ford", "big", kind="discharge", discharge_m3_s=50.0, discharge_source="rated")
    page = board.client.get("/stations/ford?show=discharge").text
    for text in ("big 1,000 ft³/s", " 1000 ft3/s", "with a discharge of 1,770 ft3/s (rated)"):
        assert text in words(page)
    assert "big 1,000" not in words(board.client.get("/stations/ford").text)


@pytest.mark.slow
def test_the_plot_stays_on_discharge_while_its_period_changes(board):
    for minute in range(-20, 1):
        board.level("ford", 1.0, minute, **RATED)
    with browser_page(PHONE) as page:
        page.set_default_timeout(60_000)
        page.goto(f"{board.url}/stations/ford?span=6h")
        page.get_by_role("link", name="Discharge").click()
        page.wait_for_url("**show=discharge&span=6h")
        page.get_by_role("link", name="1 h").click()
        page.wait_for_url("**show=discharge&span=1h")
        page.locator("#chart").press("Home")
        expect(page.locator("output")).to_contain_text("1.000 m · 40 m³/s, rated", timeout=60_000)
        box = page.locator("#chart").bounding_box()
        page.mouse.move(box["x"] + 100, box["y"] + 80)
        page.mouse.down()
        page.mouse.move(box["x"] + 250, box["y"] + 80)
        page.mouse.up()
        page.wait_for_url("**show=discharge&from=*")
