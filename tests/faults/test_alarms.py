"""A live camera, the real daemon and a real broker."""

from contextlib import closing

import pytest

from floodeye.alarms import station_faults
from floodeye.config.load import load_config
from floodeye.store.database import Database
from tests.faults.river import River
from tests.station.test_station import running
from tests.waiting import wait_until

SIZE = (320, 240)


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--once",)])
def test_a_jump_is_checked_at_once_and_not_in_the_next_slot(
    tmp_path, broker, start_station, options
):
    centre, floods = broker.subscribe(), []
    with closing(River(SIZE, lambda: floods)) as river:
        config = river.station_file(tmp_path, broker.url, every_s=900, fast_s=900)
        assert start_station(config, "--once").process.wait(90) == 0
        floods.append(True)
        station = start_station(config, *options)
        (event,) = centre.wait_for("floodeye/ford/alarm/high")
    _, jump, check = sorted(centre.wait_for("floodeye/ford/level/wall", 3), key=lambda r: r["seq"])
    assert (event["confirmed"], event["seq"]) == (True, check["seq"])
    assert jump["level_m"] > 1.5
    assert "another burst" in station.log
    wait_until(lambda: any(one.topic == "floodeye/ford/cap" for one in centre.heard), "CAP")


@pytest.mark.slow
def test_a_lost_camera_alarms_at_the_usual_pace_and_clears_when_it_is_back(
    tmp_path, broker, monkeypatch
):
    monkeypatch.setattr(station_faults, "HOLD_S", 0)
    centre, topic = broker.subscribe(), "floodeye/ford/alarm/_camera_lost.mast"
    with closing(River(SIZE, lambda: False)) as river, closing(Database(tmp_path)) as database:
        path = river.station_file(tmp_path, broker.url, every_s=0.5)
        path.write_text(path.read_text() + "\n[station_alarms]\ncamera_s = 0\n")
        river.is_down = True
        with running(load_config(path, daemon=True), database) as (station, tick):
            wait_until(lambda: tick() or centre.payloads(topic), "the alarm")
            assert station.health().pace.cause is None
            river.is_down = False
            wait_until(lambda: tick() or centre.payloads(topic)[1:], "its clearing")
            centre.wait_for("floodeye/ford/snapshot/mast")
            station.request_snapshot("mast")
            routine, asked = centre.wait_for("floodeye/ford/snapshot/mast", 2)
            assert (routine["routine"], asked["event_id"], "routine" in asked) == (
                True,
                None,
                False,
            )
    assert [event["state"] for event in centre.payloads(topic)] == ["raised", "cleared"]
