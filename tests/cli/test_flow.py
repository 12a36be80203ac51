import json
import subprocess
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest

from floodeye.calibration.lens import Lens
from floodeye.calibration.pose import Pose
from floodeye.config.cameras import Calibration
from floodeye.formats.calibrations import lens_to_record, pose_to_record, write_calibration
from tests.needs import FLOODEYE, real_data
from tests.rendering.current import Current

RIVER = Current(1.5, size=(320, 176), tilt_deg=30)
TIMES_MS = np.delete(np.arange(20) * 40, [4, 5, 11])


def flow(folder, arguments):
    command = [FLOODEYE, "flow", "--out", "out", *arguments.split()]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=240)


def read_cells(folder):
    return np.genfromtxt(folder / "out/velocities.csv", delimiter=",", names=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A video with frames missing, the first of them as a folder, and the survey."""
    folder = tmp_path_factory.mktemp("flow")
    (folder / "frames").mkdir()
    with av.open(folder / "river.mkv", "w") as video:
        stream = video.add_stream("ffv1", 25, width=320, height=176, pix_fmt="yuv420p")
        stream.time_base = stream.codec_context.time_base = Fraction(1, 1000)
        for index, (picture, time_s) in enumerate(RIVER.frames(TIMES_MS / 1000)):
            frame = av.VideoFrame.from_ndarray(picture, format="gray")
            frame.pts, frame.time_base = round(1000 * time_s), stream.time_base
            video.mux(stream.encode(frame))
            if index < 4:
                cv2.imwrite(str(folder / f"frames/{index}.png"), picture)
        video.mux(stream.encode())
    header = "x_px,y_px,east_m,north_m"
    np.savetxt(
        folder / "points.csv", RIVER.control_points(), "%.4f", ",", header=header, comments=""
    )
    (folder / "section.csv").write_text("east_m,north_m,z_m\n-4,6,100\n0,6,98\n4,6,100\n")
    lens = lens_to_record(Lens.centred(RIVER.size, RIVER.focal_px))
    pose = pose_to_record(Pose(RIVER.rotation, np.array([0, 0, 110.0])))
    write_calibration(folder / "camera.json", Calibration(lens=lens, pose=pose))
    return folder


@pytest.mark.parametrize("survey", ["--points points.csv", "--calibration camera.json"])
def test_a_video_gives_velocities_a_discharge_and_a_picture(site, survey):
    done = flow(site, f"river.mkv {survey} --section section.csv --level 100 --alpha 0.8 --json")
    result, cells = json.loads(done.stdout), read_cells(site)
    assert (done.returncode, done.stderr) == (0, "")
    assert result["speed_m_s"] == pytest.approx(1.5, rel=0.02)
    assert result["discharge_m3_s"] == pytest.approx(0.8 * 1.5 * 8, rel=0.02)
    assert np.median(cells["north_m_s"]) == pytest.approx(1.5, rel=0.02)
    assert cv2.imread(str(site / "out/flow.jpg")).shape[1] == 1280
    assert (site / "out/profile.csv").read_text().startswith("chainage_m,depth_m,surface_m_s,")


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("frames --points points.csv", "give their rate with --fps"),
        ("frames/0.png --points points.csv", "is one picture"),
        ("river.mkv --points points.csv --section section.csv --level 2", "section.csv: it is dry"),
        ("river.mkv --calibration camera.json --level 200", "camera.json: its camera would be"),
    ],
)
def test_a_mistake_is_explained(site, arguments, advice):
    done = flow(site, arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert advice in done.stderr


def test_a_section_out_of_view_gives_no_discharge_and_says_why(site):
    (site / "far.csv").write_text("east_m,north_m,z_m\n-4,90,100\n0,90,98\n4,90,100\n")
    done = flow(site, "frames --fps 25 --points points.csv --section far.csv --level 100 --json")
    result = json.loads(done.stdout)
    assert (result["discharge_m3_s"], result["reason"]) == (None, "section_unmeasured")
    assert "Too little of the section" in done.stderr


@pytest.mark.slow
def test_a_real_canal_agrees_with_the_speeds_that_usgs_published(tmp_path):
    data = real_data("flow/wellton")
    result = json.loads(
        flow(tmp_path, f"{data}/video.mp4 --points {data}/points.csv --json").stdout
    )
    cells, (x, y, published) = (
        read_cells(tmp_path),
        np.loadtxt(data / "published.csv", delimiter=",", skiprows=1).T,
    )
    nearest = np.hypot(cells["x_px"] - x[:, None], cells["y_px"] - y[:, None]).argmin(axis=1)
    ours = cells["speed_m_s"][nearest]
    for speed_m_s in (np.median(ours), result["speed_m_s"]):
        assert speed_m_s == pytest.approx(np.median(published), rel=0.03)
    assert np.median(np.abs(ours - published)) <= 0.04


@pytest.mark.slow
def test_a_real_river_agrees_with_the_discharge_that_river_published(tmp_path):
    data = real_data("flow/pisco")
    survey = f"--points {data}/points.csv --section {data}/section.csv --level 1.765"
    result = json.loads(flow(tmp_path, f"{data}/video.mp4 {survey} --alpha 1 --json").stdout)
    assert result["discharge_m3_s"] == pytest.approx(50.5, rel=0.1)
