import itertools
from types import SimpleNamespace

import pytest

from floodeye.capture.burst import Burst
from floodeye.config.load import load_config
from floodeye.errors import CaptureError
from floodeye.level.meter import Meter
from floodeye.sim.scene import SimulatedCamera
from floodeye.station import worker as worker_module
from floodeye.station.recorder import Recorder
from floodeye.station.worker import GRACE_S, CameraWorker
from tests.recorders import queued
from tests.stations import good_clock, write_rendered_site

DEADLINE_S = 20


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = write_rendered_site(tmp_path_factory.mktemp("site"), "mqtt://127.0.0.1:1")
    return load_config(path, daemon=True)


@pytest.fixture
def now_s(monkeypatch):
    """The worker's monotonic clock, which stands still until its one item is changed."""
    now_s = [0]
    monkeypatch.setattr(worker_module, "time", SimpleNamespace(monotonic=lambda: now_s[0]))
    return now_s


@pytest.fixture
def worker(config, database, now_s):
    return CameraWorker(config, config.cameras[0], database, Recorder(database, config), good_clock)


def lost_burst(_camera, now):
    def frames():
        raise CaptureError("no answer", "camera_lost")

    return Burst(now, "lost", frames)


def test_a_stop_cuts_a_long_burst_short_and_records_nothing_of_it(worker, database, monkeypatch):
    seen = []

    def measure(_meter, burst, _on_frame):
        for frame in burst.frames():
            seen.append(frame)
            worker.stop()

    def long_burst(_camera, now):
        return Burst(now, "long", lambda: itertools.repeat("frame", 1000))

    monkeypatch.setattr(SimulatedCamera, "capture", long_burst)
    monkeypatch.setattr(Meter, "measure", measure)
    worker.cycle()
    assert (len(seen), queued(database, "level")) == (1, [])


def test_back_to_back_a_dead_camera_is_tried_ever_less_often_until_it_returns(worker, monkeypatch):
    captures = iter([*[lost_burst] * 7, SimulatedCamera.capture])
    monkeypatch.setattr(SimulatedCamera, "capture", lambda *given: next(captures)(*given))
    worker.set_back_to_back(True)
    pauses_s = [worker.cycle() or worker.pause_s() for _ in range(8)]
    assert pauses_s == [1, 2, 4, 8, 16, 30, 30, 0.1]
    worker.set_back_to_back(False)
    assert worker.pause_s() is None


def test_a_stuck_or_missing_cycle_is_a_stall_but_a_blind_one_or_a_long_wait_is_not(
    worker, now_s, monkeypatch
):
    states, worker.deadline_s = [], DEADLINE_S

    def slow_capture(camera, now):
        for spent_s in (DEADLINE_S + GRACE_S, 1):
            now_s[0] += spent_s
            states.append(worker.health(every_s=900).state)
        return lost_burst(camera, now)

    monkeypatch.setattr(SimulatedCamera, "capture", slow_capture)
    worker.cycle()
    for waited_s in (900 + GRACE_S, 1):
        now_s[0] += waited_s
        states.append(worker.health(every_s=900).state)
    assert states == ["waiting", "stalled", "lost", "stalled"]
