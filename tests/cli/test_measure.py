import csv
import json
import os
import signal
import subprocess
import sys
from unittest.mock import Mock

import cv2
import numpy as np
import pytest
from typer.testing import CliRunner

from floodeye import __version__
from floodeye.archive import workers
from floodeye.archive.measure import Measurer
from floodeye.archive.resume import settings_digest
from floodeye.cli.main import app
from floodeye.config.load import load_config
from floodeye.errors import FloodeyeError, UsageError
from tests.capture.footage import write_video
from tests.needs import FLOODEYE
from tests.walls import wall_over_water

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
    """At a centimetre a pixel."""
    rows, columns = np.indices((240, 160))
    # Beside the gauge the bank comes nearer, so that the line is no seam across the picture.
    dry = rows < 220 - 100 * level_m + np.maximum(np.abs(columns - 80) - 50, 0)
    return cv2.cvtColor(wall_over_water(dry), cv2.COLOR_GRAY2BGR)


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


@pytest.mark.slow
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


@pytest.mark.slow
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
        ("north --overlays station.toml", "is a file; name a folder"),
    ],
)
def test_bad_usage_names_the_fault(site, args, message):
    (site / "field.csv").write_text("time,level\n")
    with pytest.raises(UsageError, match=message):
        measure(*args.split())


def test_bad_usage_exits_with_2_and_no_traceback(site):
    done = subprocess.run(command("gone"), capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (2, "floodeye: gone: no such file or folder\n")


def measure_after(setup, *args):
    """Run the command in a process that first runs the Python code `setup`."""
    script = f"from floodeye.cli.main import main\n{setup}\nmain()"
    words = [sys.executable, "-c", script, *command(*args)[1:]]
    return subprocess.run(words, capture_output=True, text=True)


@pytest.mark.parametrize(
    "allocation", ["np.empty(2**60, 'u1')", "cv2.resize(np.zeros((2, 2, 4)), (2**26, 2**26))"]
)
def test_running_out_of_memory_exits_with_1_and_the_fix(site, allocation):
    setup = (
        "import cv2, numpy as np; from floodeye.level.meter import Meter\n"
        f"Meter.measure = lambda *_: {allocation}"
    )
    done = measure_after(setup, "north")
    assert done.returncode == 1
    assert done.stderr.startswith("floodeye: out of memory; close other programs")


def test_only_opencvs_failed_allocations_count_as_a_lack_of_memory(site, monkeypatch):
    monkeypatch.setattr(Measurer, "__call__", Mock(side_effect=cv2.error("std::bad_alloc")))
    with pytest.raises(FloodeyeError, match="out of memory"):
        measure("north")
    monkeypatch.setattr(Measurer, "__call__", Mock(side_effect=cv2.error("Assertion failed")))
    with pytest.raises(cv2.error):
        measure("north")


def test_a_killed_worker_exits_with_1_and_the_fix(site):
    setup = (
        "import functools, signal, floodeye.cli.measure as command\n"
        "command.log_to_stderr = functools.partial(signal.raise_signal, signal.SIGKILL)"
    )
    done = measure_after(setup, "north", "--jobs", "2")
    assert done.returncode == 1
    assert "try fewer --jobs" in done.stderr
    assert "Traceback" not in done.stderr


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


def test_two_cameras_combine_into_one_level(site):
    with (site / "two.toml").open("a") as file:
        file.write('[[combined]]\nid = "river"\ngauges = ["north-wall", "south-wall"]\n')
    cv2.imwrite("south/20240102_1000.png", wall(0.5))
    cv2.imwrite("south/20240102_1100.png", wall(1.7))
    river = [one for one in readings(".", "--plot", config="two.toml") if one["gauge"] == "river"]
    assert [one["level_m"] for one in river] == pytest.approx([0.5, 1.7, 1.5], abs=0.02)
    assert ["disagreement" in one["reasons"] for one in river] == [False, True, False]


@pytest.fixture
def frozen(site):
    """The last picture comes twice more."""
    for hour in (13, 14):
        os.link("north/a_20240102_1200.PNG", f"north/20240102_{hour}00.png")
    expected = readings("north")
    assert ["frozen" in one["reasons"] for one in expected] == [False] * 3 + [True] * 2
    return expected


@pytest.fixture
def measured(monkeypatch):
    """The names of the bursts that get measured."""
    names, real = [], Measurer.__call__

    def noting(self, task):
        names.append(task.files.paths[0].name)
        return real(self, task)

    monkeypatch.setattr(Measurer, "__call__", noting)
    return names


def test_resuming_measures_only_what_is_new_or_changed(site, frozen, measured):
    readings("north/a_20240102_1200.PNG", "north/b_20240102_1100.PNG", "--resume", "done")
    os.utime("north/b_20240102_1100.PNG", (1e9, 1e9))
    measured.clear()
    assert readings("north", "--resume", "done") == frozen
    assert [name[-8:-4] for name in measured] == ["1000", "1100", "1300", "1400"]


@pytest.mark.slow
def test_a_killed_run_with_a_torn_last_write_resumes_to_the_same_result(site, frozen, measured):
    setup = (
        "import os; from floodeye.cli import measure_report\n"
        "def add(_, one): one.seq == 4 and os.kill(os.getpid(), 9)\n"
        "measure_report.ReadingPrinter.add = add"
    )
    killed = measure_after(setup, "north", "--resume", "p")
    assert killed.returncode == -signal.SIGKILL
    os.truncate("p-wal", (site / "p-wal").stat().st_size - 100)
    assert readings("north", "--resume", "p") == frozen
    assert measured == ["20240102_1300.png", "20240102_1400.png"]


def test_resuming_notices_another_reference_or_gauge(site):
    readings("north", "--resume", "done")
    text = (site / "station.toml").read_text()
    (site / "other.toml").write_text(text.replace("2.0]", "2.1]"))
    with pytest.raises(UsageError, match="have changed"):
        readings("north", "--resume", "done", config="other.toml")
    cv2.imwrite("reference.png", wall(0.2))
    with pytest.raises(UsageError, match="have changed"):
        readings("north", "--resume", "done")


def test_resuming_leaves_a_foreign_file_alone(site):
    before = (site / "two.toml").read_bytes()
    with pytest.raises(UsageError, match=r"cannot use two\.toml"):
        readings("north", "--resume", "two.toml")
    assert (site / "two.toml").read_bytes() == before


@pytest.fixture
def cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as local:
        yield local.scheduler_address


@pytest.mark.slow
def test_a_cluster_gives_the_same_results(site, frozen, cluster):
    (site / "north/20240102_1500.jpg").write_bytes(b"\xff\xd8\xff")
    assert readings("north", "--dask", cluster, "--resume", "done") == readings("north")


@pytest.mark.parametrize("lost", ["north/b_20240102_1100.PNG", "reference.png"])
def test_a_worker_that_cannot_see_a_file_ends_the_run(site, cluster, monkeypatch, lost):
    real = workers.map_in_order

    def after_losing(*args):
        (site / lost).unlink()
        return real(*args)

    monkeypatch.setattr(workers, "map_in_order", after_losing)
    with pytest.raises(FloodeyeError, match="under the same path"):
        readings("north", "--dask", cluster)


def test_dask_without_its_extra_says_what_to_install(site, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(UsageError, match=r"'\.\[dask\]"):
        readings("north", "--dask", "127.0.0.1:8786")


def test_a_gauge_with_a_basin_gives_volume_and_outflow(site):
    (site / "lake.csv").write_text("level,area,volume\n0,7200,0\n2,7200,14400\n")
    with (site / "station.toml").open("a") as file:
        file.write('basin = { file = "lake.csv", window_s = 7200 }\n')
    first, _, last = csv.DictReader(measure("north", "--csv").splitlines())
    assert float(first["volume_m3"]) == pytest.approx(3600, abs=150)
    assert first["outflow_m3_per_s"] == ""
    assert float(last["outflow_m3_per_s"]) == pytest.approx(-1, abs=0.05)


def test_the_digest_in_a_progress_file_is_that_of_the_first_release(site):
    (site / "reference.png").write_bytes(b"any picture")
    assert settings_digest(load_config(site / "station.toml"))[:16] == "f9de3e10557e8116"
