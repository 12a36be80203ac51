"""The page of a station whose readings the test supplies."""

import re
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from floodeye.config.load import load_config
from floodeye.readings import Waves
from floodeye.station import worker
from floodeye.station.station import RunningStation
from floodeye.station.view import LiveView
from floodeye.store.database import Database
from floodeye.web.station.app import serve_station
from tests.records import reading
from tests.rigs import write_calibrations
from tests.seas import small_sea
from tests.stations import INBOX, good_clock, write_rendered_site

RIG_AND_PAGE = """
[[cameras]]
id = "pair"
source = "http://127.0.0.1/never-opened"

[[rigs]]
id = "sea"
cameras = ["pair"]
calibrations = ["first.json", "second.json"]

[web]
port = 0
"""


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")  # neither cameras nor the link are started
    (folder / "images").mkdir()
    write_calibrations(small_sea(), folder)
    return load_config(
        write_rendered_site(folder, "mqtt://127.0.0.1", extra=INBOX + RIG_AND_PAGE), True
    )


@pytest.fixture
def station(config, tmp_path):
    with closing(Database(tmp_path)) as database:
        view = LiveView(RunningStation(config, database, good_clock), database)

        def record(level_m, age_s=0, waves=None, **changes):
            time = datetime.now(UTC) - timedelta(seconds=age_s)
            made = reading(level_m, time=time, **{"gauge": "quay"} | changes)
            picture = np.full((48, 64, 3), 50 * (level_m or 0), np.uint8)
            view.station.recorder.record([made], lambda _: picture, waves)

        with (
            serve_station(config.web, None, lambda: view) as url,
            httpx.Client(base_url=url, trust_env=False) as client,
        ):
            yield SimpleNamespace(record=record, get=client.get, view=view)


def shown_levels(station):
    """Return the large level on the page, and the level among the metrics."""
    large = re.search(r'class="level[^"]*">([^<]*)', station.get("/").text)[1].strip()
    exported = re.search(r"(?m)^floodeye_level_meters\S+ (.*)", station.get("/metrics").text)
    return large, exported and float(exported[1])


def test_only_a_fresh_level_is_shown_or_exported_as_current(station):
    absent = ("Unknown", None)
    assert shown_levels(station) == absent
    station.record(0.7, age_s=1900)
    assert shown_levels(station) == absent
    assert "31 min ago" in station.get("/").text
    station.record(0.8, age_s=1700)
    assert shown_levels(station) == ("0.800 m", 0.8)
    station.record(None, reasons=("too_dark",))
    assert shown_levels(station) == absent
    assert "too dark" in station.get("/").text
    assert "Level unknown" in station.get("/").text
    station.record(3.5, range="above")
    assert shown_levels(station) == ("≥ 3.500 m", 3.5)
    station.record(0.9, age_s=-3600)
    assert shown_levels(station) == absent


def test_an_alarm_shows_with_who_acknowledged_it_as_text(station):
    for age_s in (2, 1):
        station.record(2.2, age_s)
    station.view.station.alarms.acknowledge("warning", "<i>Ana")
    page = station.get("/").text
    assert "<title>WARNING: demo" in page
    assert "acknowledged by &lt;i&gt;Ana" in page
    assert "<i>" not in page
    metrics = station.get("/metrics").text
    assert 'alarm="warning",severity="warning"} 1\n' in metrics
    assert 'alarm="emergency",severity="emergency"} 0\n' in metrics


def test_the_newest_picture_is_drawn_and_a_past_reading_leads_to_those_kept(station):
    for level_m, age_s in ((0.1, 200), (0.5, 100), (1.0, 0)):
        station.record(level_m, age_s)
    newest = re.search(r'img src="(/readings/3/[^"]+)', station.get("/").text)[1]
    kept = station.get("/readings/1/picture.jpg").content
    assert station.get(newest).content[:2] == kept[:2] == b"\xff\xd8"
    assert station.get(newest).content != kept
    between = station.get("/readings/2").text
    assert "No picture of this reading" in between
    assert re.findall(r'href="/readings/(\d)', between) == ["1", "3"]
    for path in ("/readings/2/picture.jpg", "/readings/9"):
        assert station.get(path).status_code == 404
    for path in (f"/readings/{2**70}", "/readings/x", "/?span=1y"):
        assert station.get(path).status_code == 400


def test_thinning_keeps_a_brief_crest_and_a_blind_reading(station):
    for age_s in range(40, 0, -1):
        station.record({20: 1.1, 30: None}.get(age_s, 0.5), age_s)
    for days in (1, 30):
        now = datetime.now(UTC)
        kept = station.view.history.thinned("quay", now - timedelta(days=days), now)
        assert {one.level_m for one in kept} == {None, 0.5, 1.1}
        assert len(kept) <= 6


def test_waves_are_shown_and_exported_only_while_fresh(station):
    sea = Waves(duration_s=60, epochs=9, quality="good", significant_height_m=0.4)
    for age_s, is_fresh in ((7200, False), (0, True)):
        station.record(0.5, age_s, sea, gauge="sea")
        assert (">0.40 m<" in station.get("/").text) == is_fresh
        assert ('rig="sea"} 0.4\n' in station.get("/metrics").text) == is_fresh


def test_a_rigs_plot_switches_to_its_wave_history(station):
    for age_s, height_m in ((240, 0.4), (120, 1.25), (0, 0.7)):
        sea = {"significant_height_m": height_m, "peak_period_s": 4 * height_m}
        station.record(
            0.5, age_s, Waves(duration_s=60, epochs=9, quality="good", **sea), gauge="sea"
        )
    assert "show=waves" in station.get("/?gauge=sea").text
    assert "show=waves" not in station.get("/?gauge=quay").text
    for show, title in (("waves", "Significant wave height from"), ("period", "Peak period from")):
        page = station.get(f"/?gauge=sea&show={show}").text
        assert title in page
        assert re.search(r"0\.40 m .{6} 1\.6 s.*1\.25 m .{6} 5\.0 s.*0\.70 m", page)


def test_a_folder_is_judged_by_the_pace_at_which_it_fills(station):
    for hours in (3, 2, 1):
        station.record(0.5, hours * 3600, gauge="staff")

    def is_current(hours_on):
        levels = station.view.levels(datetime.now(UTC) + timedelta(hours=hours_on))
        return any(level.current for level in levels)

    assert (is_current(0), is_current(1.1)) == (True, False)


def test_the_health_check_fails_only_for_a_stall(station, monkeypatch):
    answer = station.get("/healthz")
    assert (answer.status_code, answer.json()) == (200, {"status": "degraded"})
    monkeypatch.setattr(worker, "GRACE_S", -1e6)
    assert station.get("/healthz").status_code == 503


def test_a_lakes_volume_and_inflow_stand_under_its_level(station):
    station.record(1.0, volume_m3=2.5e6, outflow_m3_per_s=-3.0, outflow_sigma_m3_per_s=0.4)
    assert re.search(r"2,500,000 m³ stored;\s+net inflow 3.00 m³/s", station.get("/").text)


def test_a_click_and_a_flood_find_the_stations_own_pictures(station):
    for level_m, age_s in ((0.1, 2000), (2.2, 1000), (2.2, 990), (2.3, 900), (2.3, 0)):
        station.record(level_m, age_s)
    now_s = datetime.now(UTC).timestamp()

    def pages(first_s, last_s):
        period = {"from": int(now_s - first_s), "to": int(now_s - last_s)}
        found = station.get("/gauges/quay/pictures", params=period).json()["pictures"]
        assert all(station.get(one["url"]).content[:2] == b"\xff\xd8" for one in found)
        return [one["page"] for one in found]

    assert pages(1800, 1800) == ["/readings/1"]
    assert pages(0, 0) == pages(3000, 0)[-1:] == ["/readings/5"]
    page = station.get("/").text
    assert (page.count("#play"), "0.40 m to emergency" in page) == (1, True)
    assert station.get("/gauges/absent/pictures?from=1&to=2").status_code == 400
    assert station.get("/?from=2001-01-01").status_code == 400


def test_a_flow_is_shown_and_exported_until_the_next_is_overdue(station):
    def shown():
        large = re.search(r'title="Discharge">([^<]*)', station.get("/").text)
        pattern = r"(?m)^floodeye_(?:discharge_cubic|velocity)_meters_per_second\S+ (.*)"
        return large and large[1], re.findall(pattern, station.get("/metrics").text)

    flow = {"velocity_m_s": 1.5, "discharge_m3_s": 50.0, "discharge_source": "measured"}
    station.record(0.8, age_s=600, **flow)
    assert shown() == ("50 m³/s", ["1.5", "50"])
    assert 'class="trace measured"' in station.get("/?show=discharge").text
    station.record(0.8, age_s=300)
    assert shown() == (None, [])
    station.record(0.8)
    assert shown() == ("50 m³/s", ["1.5", "50"])
    station.record(None)
    assert shown() == (None, [])
    station.record(None, velocity_m_s=2.5, flow_reasons=("level_doubtful",))
    station.record(None)
    assert shown() == (None, ["2.5"])
