"""`floodeye stereo` as a user runs it."""

import json
import signal

import cv2
import numpy as np
import pytest
import xarray
from typer.testing import CliRunner

from floodeye.cli import stereo_run
from floodeye.cli.main import app
from floodeye.cli.stereo_run import _print_json
from floodeye.errors import UsageError
from floodeye.stereo import matching
from floodeye.stereo.calibration import OrientedPair
from floodeye.stereo.footage import open_footage
from floodeye.stereo.measure import OrientedFootage
from floodeye.stereo.outputs import ResultFolder
from tests.seas import SMALL_GRID, small_sea, true_heights, true_pair

EPOCHS, LEVEL_M = 4, 0.4


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Frame folders at 8 Hz."""
    folder, sea = tmp_path_factory.mktemp("site"), small_sea()
    for number in range(EPOCHS):
        for name, frame in zip(("left", "right"), sea.frames(number / 8, LEVEL_M), strict=True):
            (folder / name).mkdir(exist_ok=True)
            cv2.imwrite(folder / name / f"{number:04d}.png", frame)
    return folder


def arguments(site, out, *more):
    given = ["stereo", site / "left", site / "right", "--calibration", site, "--out", out, *more]
    return [str(word) for word in given]


def test_rendered_waves_are_measured_and_kept_up_to_a_ctrl_c(site, tmp_path, monkeypatch):
    # Orientation has its own tests, and would take most of this one's time.
    footage = open_footage(site / "left", site / "right", fps=8)
    recording = OrientedFootage(
        footage, OrientedPair(true_pair(small_sea()), LEVEL_M, surveyed=True)
    )

    def print_and_interrupt(epoch, clock):
        _print_json(epoch, clock)
        if epoch.number == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(stereo_run, "_open_pair", lambda *_: recording)
    monkeypatch.setattr(stereo_run, "_print_json", print_and_interrupt)
    options = "--json --fps 8 --area=-2,7,2,11.9 --cell 0.1 --exclude-ground 1,6,3,13"
    again = f"{site / 'left'},{site / 'right'},{site}"
    result = CliRunner().invoke(app, arguments(site, tmp_path, *options.split(), "--pair", again))
    assert result.exit_code == 130, result.exception
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert [line["time_s"] for line in lines] == [0, 0.125, 0.25]
    assert all(line["coverage"] > 0.7 and line["seconds"] > 0 for line in lines)
    last = xarray.load_dataset(tmp_path / "surfaces.nc").elevation[-1]
    assert last.count() == lines[-1]["points"]
    assert last.sel(x=slice(1.05, None)).count() == 0
    truth = true_heights(small_sea(), SMALL_GRID, lines[-1]["time_s"], LEVEL_M)
    assert np.nanmedian(abs(last - truth)) < 0.035
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["mean_level_m"] == pytest.approx(LEVEL_M, abs=0.05)
    assert (summary["epochs"], summary["complete"]) == (3, False)
    assert "no wave statistics" in result.stderr
    assert all(line["water_coverage"] == line["coverage"] for line in lines)
    assert "warning" not in result.stderr
    assert summary["warnings"] == []


@pytest.fixture
def run_oriented(site, tmp_path, monkeypatch):
    pair = OrientedPair(true_pair(small_sea()), LEVEL_M, surveyed=True)
    recording = OrientedFootage(open_footage(site / "left", site / "right", fps=8), pair)
    monkeypatch.setattr(stereo_run, "_open_pair", lambda *_: recording)
    monkeypatch.setattr(ResultFolder, "_write_stills", lambda *_: None)  # they are slow
    options = ["--json", "--epochs", "1", "--area=-2,7,2,11.9", "--cell", "0.1"]
    return lambda *more: CliRunner().invoke(app, arguments(site, tmp_path, *options, *more))


def test_a_strict_threshold_holds_and_a_short_sparse_run_is_warned_of(run_oriented, tmp_path):
    result = run_oriented("--threshold", "0.7", "--window", "20")
    line, summary = json.loads(result.stdout), json.loads((tmp_path / "summary.json").read_text())
    assert line["sparse"]
    assert 0 < line["water_coverage"] == summary["water_coverage"] < 0.5
    assert xarray.load_dataset(tmp_path / "surfaces.nc").correlation.min() > 0.69
    assert "too low for wave statistics" in summary["warnings"][0]
    assert f"warning: {summary['warnings'][0]}" in result.stderr


def test_seeds_reach_the_matcher_and_wrong_ones_are_named(run_oriented, tmp_path, monkeypatch):
    pair, spot = true_pair(small_sea()), np.array([[0, 9, LEVEL_M]])
    (x0, y0), (x1, y1) = (view.project(spot)[0] for view in (pair.first, pair.second))
    table = tmp_path / "seeds.csv"
    good = (
        f"Left X (px);Left Y (px);Right X (px);Right Y (px)\n{x0:.1f};{y0:.1f};{x1:.1f};{y1:.1f}\n"
    )
    table.write_text(good.replace(".", ","), "utf-16")
    monkeypatch.setattr(matching, "find_seeds", None)  # the automatic search must not run
    assert json.loads(run_oriented("--seeds", table).stdout)["coverage"] > 0.7
    table.write_text(f"{good}{x0};{y0};{x1};{y1 + 30}\n")
    faults = str(run_oriented("--seeds", table, "--seed", "900,5,6,7").exception).splitlines()
    assert faults[0].startswith("--seed: the seed point 900,5 6,7 is outside the picture")
    assert faults[1].startswith(f"{table}, line 3: ")
    assert len(faults) == 2


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--probe 1,5,2,5", "decimal points"),
        ("--probe nan,1", "X,Y"),
        ("--area 0,0,0,5", "opposite corners"),
        ("--exclude 1,2,3", "each corner"),
        ("--seed 1,2,3", "one in RIGHT"),
        ("--seeds absent.csv", "no such file"),
        ("--window 2", "window is 2"),
        ("--threshold nan", "threshold is nan"),
        ("--cell 0", "--cell is 0"),
        ("--side-by-side", "leave RIGHT out"),
        ("--pair other", "LEFT,RIGHT,DIR"),
    ],
)
def test_a_wrong_option_is_named_and_nothing_is_written(tmp_path, options, complaint):
    result = CliRunner().invoke(app, arguments(tmp_path, tmp_path / "out", *options.split()))
    assert isinstance(result.exception, UsageError)
    assert complaint in str(result.exception)
    assert not (tmp_path / "out").exists()


def test_results_are_not_put_among_the_frames(tmp_path):
    result = CliRunner().invoke(app, arguments(tmp_path, tmp_path / "left"))
    assert "mix results and input" in str(result.exception)
