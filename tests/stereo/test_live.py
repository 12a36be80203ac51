from itertools import count

import cv2
import numpy as np
import pytest

from floodeye.config.gauges import Rig
from floodeye.errors import CaptureError
from floodeye.formats.calibrations import read_calibration
from floodeye.stereo.correlation import CORRELATION_RANGE, WINDOW_RANGE_PX
from floodeye.stereo.geometry import WaterSurface
from floodeye.stereo.live.epochs import DroppingQueue, FrameCounts
from floodeye.stereo.live.level import LevelWindow
from floodeye.stereo.live.record import LiveRecord
from floodeye.stereo.live.rig import RigJob
from floodeye.stereo.pairing import Epoch
from tests.seas import SMALL_GRID, small_sea, true_pair, write_calibrations

SEA = small_sea()


class FakeEpochs:
    """One frame in `pairing` finds a partner."""

    successive = ()

    def __init__(self, frames, pairing=1):
        self._frames, self._pairing, self._ticks, self._tick = frames, pairing, count(1), 1

    def get(self, _wait_s):
        self._tick = next(self._ticks)
        epoch = Epoch(self._tick / 4, 0.0, *self._frames(self._tick / 4))
        self.successive = (*self.successive[-1:], epoch)
        return epoch

    def counts(self):
        return FrameCounts((self._tick * self._pairing,) * 2, self._tick)


@pytest.fixture
def record(tmp_path):
    def run(epochs, record_s=1, sea=SEA, **keys):
        paths = write_calibrations(sea, tmp_path)
        timing = {"level_s": 1, "record_s": record_s} | keys
        rig = Rig(id="sea", cameras=("a", "b"), calibrations=paths, cell_m=0.2, **timing)
        return list(
            LiveRecord(RigJob(rig, (), tuple(map(read_calibration, paths)), 0), epochs).reports()
        )

    return run


def test_a_flood_is_measured_against_the_fixed_datum_and_a_short_record_has_no_height(record):
    first, last = record(FakeEpochs(lambda time_s: SEA.frames(time_s, 2.0)), record_s=2)
    assert (first.quality, first.waves, first.is_last) == ("good", None, False)
    assert abs(first.level_m - 2.0) < 2 * first.sigma_m < 0.2
    assert (last.waves.significant_height_m, last.waves.reasons) == (None, ("short_record",))


CALM = small_sea(0.02)


def tilted(time_s, degrees, level_m=0.0):
    """Return the calm sea as a rig sees it that has turned about its base."""
    turn, frames = cv2.Rodrigues(np.radians([degrees, 0, 0]))[0], CALM.frames(time_s, level_m)
    to_pixels = [camera.matrix @ camera.rotation for camera in CALM.cameras]
    return [
        cv2.warpPerspective(frame, to @ turn @ np.linalg.inv(to), (320, 240), flags=cv2.INTER_CUBIC)
        for frame, to in zip(frames, to_pixels, strict=True)
    ]


@pytest.mark.parametrize(("degrees", "level_m"), [(2, 0.0), (-2, 0.5)])
def test_a_tilt_neither_makes_a_flood_nor_hides_one(record, degrees, level_m):
    (report,) = record(FakeEpochs(lambda t: tilted(t, degrees, level_m)), 0, CALM)
    assert (report.quality, report.reasons[-2:]) == ("suspect", ("camera_moved", "tilted"))
    assert report.level_m == pytest.approx(level_m, abs=0.05)  # uncorrected, it is 0.4 m off
    assert report.tilt.tilt_deg == pytest.approx(2, abs=0.2)


def test_a_tilt_during_a_record_ends_it_with_no_waves(record):
    first, last = record(FakeEpochs(lambda t: tilted(t, 2 * (t > 1))), 300, CALM)
    assert (first.quality, last.quality) == ("good", "suspect")
    assert (last.waves.quality, last.waves.mean_level_m) == ("blind", None)
    assert "tilted" in last.waves.reasons


def test_the_threshold_reaches_the_matcher_and_the_keys_have_its_ranges(record):
    (report,) = record(FakeEpochs(SEA.frames), 0, min_correlation=0.99, window_px=32)
    assert "poor_coverage" in report.reasons
    for key, limits in (("window_px", WINDOW_RANGE_PX), ("min_correlation", CORRELATION_RANGE)):
        low, high = Rig.model_fields[key].metadata
        assert (low.ge, high.le) == limits


def moved(time_s):
    first, second = SEA.frames(time_s)
    return first, np.roll(second, 4, axis=0)


def lost(_time_s):
    raise CaptureError("no picture", "camera_lost")


@pytest.mark.parametrize(
    ("reason", "frames", "pairing"),
    [
        ("out_of_sync", SEA.frames, 3),
        ("out_of_sync", lambda time_s: (SEA.frames(time_s)[0], SEA.frames(time_s - 0.25)[1]), 1),
        ("camera_moved", moved, 1),
        ("camera_lost", lost, 1),
        ("frozen", lambda _: SEA.frames(0), 1),
        ("dark", lambda time_s: [frame // 200 for frame in SEA.frames(time_s)], 1),
        ("poor_coverage", lambda time_s: (SEA.frames(time_s)[0], SEA.frames(time_s + 7)[1]), 1),
        ("resolution_changed", lambda time_s: [frame[:200] for frame in SEA.frames(time_s)], 1),
    ],
)
def test_a_rig_that_cannot_be_trusted_is_blind_and_says_why(record, reason, frames, pairing):
    (report,) = record(FakeEpochs(frames, pairing), record_s=300)
    assert (report.quality, report.reasons, report.level_m) == ("blind", (reason,), None)
    assert (report.waves.quality, report.waves.mean_level_m) == ("blind", None)


def test_a_bank_in_the_grid_makes_the_level_suspect_and_widens_its_sigma():
    window, heights = LevelWindow(SMALL_GRID), np.zeros(SMALL_GRID.shape)
    heights[:20] = 0.6
    for _ in range(4):
        window.add(WaterSurface(SMALL_GRID, heights, heights + 0.3, heights < 1))
    verdict = window.verdict(true_pair(SEA), 0.1)
    assert (verdict.quality, verdict.reasons) == ("suspect", ("not_level",))
    assert verdict.sigma_m > verdict.height_m


def test_a_slow_consumer_gets_the_newest_and_the_rest_is_forgotten():
    queue = DroppingQueue(2)
    for item in range(1000):
        queue.put(item)
    assert [queue.get(0) for _ in range(3)] == [998, 999, None]
