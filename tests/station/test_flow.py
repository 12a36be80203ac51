"""Velocity and discharge at a station, from a rendered river of known speed."""

import json
import subprocess
import sys
import threading
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import count

import numpy as np
import pytest

from floodeye.capture.burst import Burst
from floodeye.config.load import load_config
from floodeye.flow.clips import Clip, MotionMeter
from floodeye.level.meter import Meter
from floodeye.level.quality import Estimate
from floodeye.station.station import RunningStation
from floodeye.station.view import ReadingPictures
from floodeye.store.history import History
from floodeye.store.readings import ReadingLog
from floodeye.supervisor import Supervisor
from tests.recorders import queued
from tests.rivers import (
    DISCHARGE_M3_S,
    LEVEL_M,
    RIVER,
    SPEED_M_S,
    river_frames,
    write_river_site,
    write_river_video,
)
from tests.stations import ask_status, good_clock, write_rendered_site
from tests.waiting import wait_until

RATING = '[gauges.rating]\nfile = "rating.csv"\n'
ALARMS = """
[[alarms]]
id = "high"
gauge = "river"
kind = "above"
severity = "warning"
level_m = 1.5

[[alarms]]
id = "much"
gauge = "river"
kind = "discharge"
severity = "warning"
discharge_m3_s = 7
"""


def write_site(folder, extra=""):
    (folder / "rating.csv").write_text("level,discharge\n1.2,1\n2,5\n3,12\n")
    return write_river_site(folder, RATING + ALARMS + extra)


@pytest.mark.slow
def test_a_video_in_the_inbox_gives_its_discharge_and_a_slow_one_says_why_not(
    tmp_path, broker, start_station
):
    config, heard = write_site(tmp_path, f'[mqtt]\nurl = "{broker.url}"\n'), broker.subscribe()
    fast = replace(RIVER, speed_m_s=4, life_s=0.3)
    write_river_video(tmp_path / "inbox" / "20260101_120000.mp4", fps=2, river=fast)
    write_river_video(tmp_path / "inbox" / "20260101_121000.mp4", start_s=3)
    station = start_station(config, "--once", "--time-limit", "300")
    assert station.process.wait(300) == 0, station.log
    heard.catch_up()

    levels = heard.payloads("floodeye/ford/level/river")
    slow, good = heard.payloads("floodeye/ford/flow/river")
    assert [one["discharge_source"] for one in levels] == ["rated", "rated"]
    assert slow == levels[0] | {"flow_reasons": ["frame_rate"]}
    assert (good["seq"], good["series"]) == (levels[1]["seq"], levels[1]["series"])
    assert (good["discharge_source"], good["measured_share"]) == ("measured", 1)
    assert good["velocity_m_s"] == pytest.approx(SPEED_M_S, rel=0.02)
    assert good["discharge_m3_s"] == pytest.approx(DISCHARGE_M3_S, rel=0.05)
    assert heard.payloads("floodeye/ford/alarm/much")[0]["state"] == "raised"
    assert f"{good['discharge_m3_s']:g} m3/s measured" in ask_status(config).stdout


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The configuration, and what the level found in one burst with its frames."""
    config = load_config(write_site(tmp_path_factory.mktemp("river")), daemon=True)
    frames = list(river_frames(np.arange(5) / 15))
    (seen,) = Meter(config, "bridge").measure(Burst(datetime.now(UTC), "a", lambda: iter(frames)))
    return config, seen, frames


@pytest.fixture
def station(site, database, monkeypatch):
    """A running station. Its `take` processes a burst, whose level is given and not measured."""
    config, seen, frames = site
    numbers, start = count(), datetime.now(UTC) - timedelta(minutes=10)

    def take(level_m=LEVEL_M):
        def measure(_meter, burst, on_frame):
            for index, frame in enumerate(burst.frames()):
                on_frame(index, frame)
            estimate = Estimate(level_m, 0.01) if level_m else Estimate.blind("no_clear_line")
            keys = {"level_m": level_m, "quality": estimate.quality, "reasons": estimate.reasons}
            reading = replace(seen.reading, time=burst.time, **keys)
            return [replace(seen, reading=reading, record=replace(seen.record, fingerprint=()))]

        monkeypatch.setattr(Meter, "measure", measure)
        time = start + timedelta(seconds=10 * next(numbers))
        burst = Burst(time, "a", lambda: iter(frames), frame_times_s=np.arange(5) / 15)
        station.workers["bridge"].process(burst)

    station = RunningStation(config, database, good_clock)
    with station.running(Supervisor()):
        database.has_broker, station.take = True, take
        yield station


def flows(database, number):
    wait_until(lambda: len(queued(database, "flow")) >= number, "the flows")
    return queued(database, "flow")


def raised(database):
    return {one["alarm"] for one in queued(database, "alarm") if one["state"] == "raised"}


@pytest.fixture
def hang(monkeypatch):
    """Two events: that the flow's thread is stuck, and one that frees it."""
    stuck, freed, measure = threading.Event(), threading.Event(), MotionMeter.measure

    def wait(*given):
        stuck.set()
        freed.wait(120)
        return measure(*given)

    monkeypatch.setattr(MotionMeter, "measure", wait)
    yield stuck, freed
    freed.set()


def test_level_alarms_pass_a_stuck_flow_and_only_the_newest_burst_waits(station, database, hang):
    stuck, freed = hang
    station.take()
    assert stuck.wait(60)
    for _ in range(3):
        station.take()
    assert (raised(database), queued(database, "flow")) == ({"high"}, [])
    freed.set()
    found = [(one["seq"], one["discharge_source"]) for one in flows(database, 4)]
    assert found == [(1, "measured"), (2, "rated"), (3, "rated"), (4, "measured")]
    stored = ReadingLog(database)
    assert stored.get(2).flow_reasons == ("passed_over",)
    assert stored.latest()["river"] == (stored.get(4),) * 2
    assert stored.get(4).discharge_m3_s == pytest.approx(DISCHARGE_M3_S, rel=0.03)


def test_a_flow_that_never_ends_is_given_up_and_the_rating_still_warns(station, database, hang):
    station.take(2.6)
    assert hang[0].wait(60)
    station.take(2.6)
    station.flows["bridge"].give_up(3600)
    assert raised(database) == {"high"}
    station.flows["bridge"].give_up(0)
    assert [one["flow_reasons"] for one in queued(database, "flow")] == [["passed_over"]] * 2
    assert raised(database) == {"high", "much"}


@pytest.mark.parametrize("broken", [(Clip, "add"), (MotionMeter, "measure")])
def test_a_bug_in_flow_is_logged_once_and_leaves_the_level(
    station, database, monkeypatch, caplog, broken
):
    monkeypatch.setattr(*broken, lambda *_: 1 / 0)
    for number in (1, 2):
        station.take()
        last = flows(database, number)[-1]
        assert (last["quality"], last["flow_reasons"]) == ("good", ["internal_error"])
    assert raised(database) == {"high"}
    assert caplog.text.count("measuring flow failed") == 1


def test_a_blind_reading_has_a_doubted_velocity_only_after_a_recent_level(station, database):
    for number, level_m in enumerate((None, LEVEL_M, None), start=1):
        station.take(level_m)
        flows(database, number)
    first, _, blind = queued(database, "flow")
    assert (first["flow_reasons"], blind["flow_reasons"]) == (["no_level"], ["level_doubtful"])
    assert blind["velocity_m_s"] == pytest.approx(SPEED_M_S, rel=0.03)
    assert "discharge_m3_s" not in blind


def test_the_newest_picture_is_still_found_once_its_reading_has_a_flow(station, database):
    for number in (1, 2):  # the first has a routine picture on disk
        station.take(1.3)
        flows(database, number)
    pictures, last = (
        ReadingPictures(station.recorder, History(database)),
        ReadingLog(database).get(2),
    )
    assert pictures.newest(last).seq == 2
    assert pictures.jpeg(last).startswith(b"\xff\xd8")


@pytest.mark.slow
def test_a_station_without_a_section_loads_nothing_of_flow(tmp_path):
    script = """
import json, sys
from pathlib import Path
from floodeye.station.daemon import run_once
from floodeye.supervisor import Supervisor
run_once(Path(sys.argv[1]), Supervisor(), 300)
print(json.dumps([name for name in sys.modules if name.startswith("floodeye.flow")]))
"""
    command = [sys.executable, "-c", script, write_rendered_site(tmp_path, None)]
    assert json.loads(subprocess.run(command, capture_output=True, check=True).stdout) == []
