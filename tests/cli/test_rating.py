import json
import shutil

import cv2
import pytest
from typer.testing import CliRunner

from floodeye.cli.main import app
from floodeye.errors import FloodeyeError, UsageError
from floodeye.formats.ratings import read_rating
from floodeye.store.readings import ReadingLog
from tests.needs import CHECKOUT
from tests.records import START, reading

LEVELS_M = [0.8 + 0.25 * step for step in range(9)]


def discharge(level_m):
    return round(10 * (level_m - 0.5) ** 2, 3)


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture
def gaugings(tmp_path):
    rows = [f"2024-05-1{day},{m},{discharge(m)}" for day, m in enumerate(LEVELS_M)]
    rows += ["2024-05-20,1.5,100", "2019-05-20,3.5,90"]
    (tmp_path / "g.csv").write_text("\n".join(["date,level (m),discharge (m3/s)", *rows]))
    return tmp_path / "g.csv"


def test_gaugings_of_a_period_give_a_rating_a_plot_and_a_summary(gaugings, tmp_path):
    lines = run("rating", gaugings, "--out", tmp_path / "r.json", "--from", "2024-01-01").split(
        "\n"
    )
    assert lines[0].startswith("Q = ")
    assert lines[0].endswith("from 0.80 m to 2.80 m")
    assert lines[1].startswith("9 pairs, from 0.9")
    assert lines[3] == "Left out as outliers: 100 m3/s at 1.50 m"
    assert read_rating(tmp_path / "r.json").discharge_at(2) == pytest.approx(22.5, rel=0.01)
    assert cv2.imread(str(tmp_path / "r.png")).shape[:2] == (720, 1200)


@pytest.mark.slow
def test_stored_pairs_and_their_export_give_the_same_rating(tmp_path, database):
    config = shutil.copy(CHECKOUT / "config" / "station.toml", tmp_path)
    readings = [
        reading(
            level_m,
            2 * index + offset,
            discharge_m3_s=discharge(level_m) * factor,
            discharge_sigma_m3_s=discharge(level_m) / 10,
            discharge_source=source,
        )
        for index, level_m in enumerate(LEVELS_M)
        for offset, (factor, source) in enumerate([(1, "measured"), (2, "rated")])
    ]
    database.atomically(lambda: [ReadingLog(database).append(one) for one in readings])
    options = "--out", tmp_path / "r.json", "--json", "--gauge", "staff"
    stored = json.loads(run("rating", "--config", config, *options))
    assert (stored["pairs"], stored["outliers"], stored["gauged_m"]) == (9, 0, [0.8, 2.8])
    assert stored["segments"][0]["exponent"] == pytest.approx(2, abs=0.05)
    run("export", "--config", config, "--out", tmp_path / "e.csv")
    assert json.loads(run("rating", tmp_path / "e.csv", *options)) == stored
    with pytest.raises(FloodeyeError, match=r"no measured discharge .* in that period"):
        run("rating", "--config", config, *options, "--from", f"{START.year + 1}-01-01")
    with pytest.raises(UsageError, match="give one of pier, staff"):
        run("rating", "--config", config, *options[:2])


def test_nothing_is_overwritten_by_a_mistake_or_a_refusal(gaugings, tmp_path):
    out = tmp_path / "r.json"
    out.write_text('{"format": "floodeye-calibration"}')
    with pytest.raises(UsageError, match="floodeye did not write it"):
        run("rating", gaugings, "--out", out)
    out.write_text('{"format": "floodeye-rating"}')
    with pytest.raises(FloodeyeError, match="there are 1"):
        run("rating", gaugings, "--out", out, "--to", "2020-01-01")
    assert out.read_text() == '{"format": "floodeye-rating"}'
    assert not out.with_suffix(".png").exists()
