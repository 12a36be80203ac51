import csv
import json
import os
import signal
import subprocess
import sys

import cv2
import numpy as np
import pytest
from typer.testing import CliRunner

from floodeye import __version__
from floodeye.cli.main import app
from floodeye.errors import UsageError
from tests.capture.footage import write_video
from tests.needs import FLOODEYE

CAMERA = """
[[cameras]]
id = "{0}"
source = "{0}"
reference = "reference.png"
time_format = "%Y%m%d_%H%M"

[[gauges]]
id = "{0}-wall"
camera = "{0}"
region = [[40, 20], [120, 20], [120, 220], [40, 220]]
surface = {{ kind = "marks", marks = [[80, 20, 2.0], [80, 220, 0.0]] }}
"""
LEVELS_M = (0.5, 1.0, 1.5)


def wall(level_m):
    """A pale, rough wall over dark, smooth water, at a centimetre a pixel."""
    frame = np.random.default_rng(0).normal(180, 20, (240, 160))
    frame[round(220 - 100 * level_m) :] = 60
    return cv2.cvtColor(frame.clip(0, 255).astype(np.uint8), cv2.COLOR_GRAY2BGR)


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    head = '[station]\nid = "weir"\ntimezone = "Europe/Zurich"\n'
    (tmp_path / "station.toml").write_text(head + CAMERA.format("north"))
    (tmp_path / "two.toml").write_text(head + CAMERA.format("north") + CAMERA.format("south"))
    cv2.imwrite("reference.png", wall(0.3))
    for folder in ("north", "south"):
        (tmp_path / folder).mkdir()
    for hour, prefix, level_m in zip((10, 11, 12), "cba", LEVELS_M, strict=True):
        cv2.imwrite(f"north/{prefix}_20240102_{hour}00.PNG", wall(level_m))
    return tmp_path


def measure(*args, config="station.toml"):
    result = CliRunner().invoke(app, ["measure", "--config", config, *args], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def readings(*args, **options):
    return [json.loads(line) for line in measure(*args, "--json", **options).splitlines()]


def command(*args):
    return [FLOODEYE, "measure", "--config", "station.toml", *args]


def test_readings_come_numbered_in_time_order_without_the_reference(site):
    found = readings(".")
    assert [(one["seq"], one["time"][11:16]) for one in found] == [
        (1, "09:00"),
        (2, "10:00"),
        (3, "11:00"),
    ]
    assert [one["level_m"] for one in found] == pytest.approx(LEVELS_M, abs=0.02)


def test_a_video_gives_one_reading(site):
    (reading,) = readings(str(write_video(site / "20240102_1300.mp4", [wall(1.2)] * 4)))
    assert (reading["frames"], reading["level_m"]) == (4, pytest.approx(1.2, abs=0.03))


def test_an_unreadable_file_is_blind_and_jobs_change_nothing(site):
    (site / "north/20240102_1030.jpg").write_bytes(b"\xff\xd8\xff")
    done = subprocess.run(
        command("north", "--json", "--jobs", "2"), capture_output=True, text=True, check=True
    )
    found = [json.loads(line) for line in done.stdout.splitlines()]
    assert found == readings("north")
    assert [one["quality"] == "blind" for one in found] == [False, True, False, False]
    assert found[1]["reasons"] == ["unreadable"]
    assert "20240102_1030.jpg" in done.stderr


def test_the_table_shows_names_as_plain_text(site):
    (site / "north/[red]\x1b_20240102_1300.jpg").touch()
    lines = measure("north").splitlines()
    assert lines[0].split()[:3] == ["time", "gauge", "level_m"]
    assert lines[-1].endswith("[red]?_20240102_1300.jpg  (unreadable)")


def test_csv_goes_to_stdout_or_a_file_and_holds_no_formula(site):
    (site / "north/=1+1,_20240102_1300.jpg").touch()
    text = measure("--csv", "north")
    measure("north", "--csv", "out/levels.csv")
    assert (site / "out/levels.csv").read_text() == text
    *rows, blind = csv.DictReader(text.splitlines())
    assert [float(row["level_m"]) for row in rows] == pytest.approx(LEVELS_M, abs=0.02)
    assert (blind["source"], blind["level_m"]) == ("'=1+1,_20240102_1300.jpg", "")


def test_pictures_drawn_into_the_archive_are_not_measured_next_time(site):
    first = readings(".", "--plot", "--overlays", "north/seen")
    overlays = sorted((site / "north/seen").iterdir())
    assert [path.name[:17] for path in overlays] == [f"00000{n}_north-wall" for n in (1, 2, 3)]
    assert cv2.imread("hydrograph.png").std() > 0
    assert readings(".", "--plot") == first
    assert readings(".") == first


def test_folders_tell_cameras_apart(site):
    cv2.imwrite("south/20240102_1030.png", wall(0.8))
    gauges = [one["gauge"] for one in readings(".", config="two.toml")]
    assert gauges == ["north-wall", "south-wall", "north-wall", "north-wall"]


def test_a_file_outside_every_source_needs_the_camera_named(site):
    with pytest.raises(UsageError, match="--camera with one of north, south"):
        readings("reference.png", config="two.toml")
    (reading,) = readings("reference.png", "--camera", "south", config="two.toml")
    assert reading["gauge"] == "south-wall"


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("gone", "no such file"),
        ("south", "no JPEG"),
        ("north --camera east", "give one of north"),
        ("north --json --csv", "both write to stdout"),
        ("north --plot a.gif", "must end in"),
        ("north --plot reference.png", "did not write it"),
        ("north --csv field.csv", "did not write it"),
        ("north --overlays station.toml", "cannot make the folder"),
    ],
)
def test_bad_usage_names_the_fault(site, args, message):
    (site / "field.csv").write_text("time,level\n")
    with pytest.raises(UsageError, match=message):
        measure(*args.split())


def test_bad_usage_exits_with_2_and_no_traceback(site):
    done = subprocess.run(command("gone"), capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (2, "floodeye: gone: no such file or folder\n")


def test_a_closed_pipe_ends_the_run_quietly(site):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(command("north"), stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_ctrl_c_ends_the_run_quietly(site):
    for day in range(1, 29):
        for minute in range(60):  # more rows than a pipe holds, so the run cannot end first
            os.link("reference.png", f"north/202402{day:02}_10{minute:02}.png")
    with subprocess.Popen(
        command("north", "--json"),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate(timeout=60)
    assert (process.returncode, errors) == (130, b"")


def test_the_module_tells_its_version_without_loading_heavy_libraries():
    args = [sys.executable, "-X", "importtime", "-m", "floodeye", "--version"]
    done = subprocess.run(args, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.stdout == f"floodeye {__version__}\n"
    assert "typer" in loaded
    assert not loaded & {"av", "cv2", "matplotlib", "numpy"}
