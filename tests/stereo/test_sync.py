"""Finding and refusing footage that is out of step."""

import pytest

from floodeye.stereo.footage import open_footage
from floodeye.stereo.sync import SyncError, synchronise
from tests.stereo.recorded import LENSES, frames, write_folders, write_video


@pytest.mark.slow
def test_an_offset_between_videos_is_found_despite_a_dropped_frame(tmp_path):
    left = write_video(tmp_path / "a.mp4", {n: frames(n)[0] for n in range(14) if n != 9})
    right = write_video(tmp_path / "b.mkv", {n: frames(n + 5)[1] for n in range(10)})
    footage, _ = synchronise(open_footage(left, right), LENSES)
    assert footage.offset_s == pytest.approx(0.5)
    assert [round(10 * epoch.time_s) for epoch in footage] == [5, 6, 7, 8, 10, 11, 12, 13]


def test_folders_whose_numbers_lie_are_refused_with_the_offset(tmp_path):
    with pytest.raises(SyncError, match=r"2 frames early.*--offset=0\.2"):
        synchronise(open_footage(*write_folders(tmp_path, 2, 4), fps=10), LENSES)


def test_frames_taken_between_the_others_are_refused(tmp_path):
    with pytest.raises(SyncError, match="nearest frames"):
        synchronise(open_footage(*write_folders(tmp_path, 0.42), fps=10), LENSES)


def test_timestamps_that_disagree_are_refused(tmp_path):
    with pytest.raises(SyncError, match=r"usual skew is 30\.0 ms"):
        synchronise(open_footage(*write_folders(tmp_path, 0), fps=10, offset_s=0.03), LENSES)
