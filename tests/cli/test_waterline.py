import csv
import subprocess

import cv2
import numpy as np
import pytest

from floodeye.waterline.outline import SMOOTH
from tests.needs import FLOODEYE
from tests.waterline.scenes import SHAPE, beyond, river

WATER = beyond(90) > 0


@pytest.fixture
def waterline(tmp_path):
    (tmp_path / "burst").mkdir()
    for index, frame in enumerate(river(WATER)):
        cv2.imwrite(str(tmp_path / "burst" / f"{index}.png"), frame)

    def run(arguments):
        command = [FLOODEYE, "waterline", *arguments.split()]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)

    return run


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "--water 100,200 --method published --stride 4"])
def test_it_writes_a_mask_an_overlay_and_the_line(waterline, tmp_path, options):
    done = waterline(f"burst --out new/out {options}")
    assert (done.returncode, done.stderr) == (0, "")
    out = tmp_path / "new/out"
    mask = cv2.imread(str(out / "mask.png"), cv2.IMREAD_UNCHANGED)
    assert np.mean(mask != WATER * 255) < 0.05
    drawn = cv2.imread(str(out / "overlay.png")).astype(int)[100:, 150:]
    assert drawn[-1, :, 0].mean() > drawn[-1, :, 2].mean()
    assert drawn[0, :, 0].mean() < drawn[0, :, 2].mean()
    assert np.abs(drawn - SMOOTH).sum(axis=2).min() < 100
    assert drawn.min(axis=2).max() > 230
    rows = list(csv.DictReader((out / "waterline.csv").read_text().splitlines()))
    heights = [float(row["y_px"]) for row in rows if row["line"] == "1"]
    assert np.median(heights) == pytest.approx(120, abs=3)


def test_one_still_is_enough(waterline, tmp_path):
    assert waterline("burst/0.png --out out").returncode == 0
    assert np.mean((cv2.imread(tmp_path / "out/mask.png", 0) > 0) != WATER) < 0.03


def test_a_picture_with_no_bank_fails_and_writes_nothing(waterline, tmp_path):
    cv2.imwrite(str(tmp_path / "fog.png"), np.full(SHAPE, 180, np.uint8))
    done = waterline("fog.png --out out")
    assert done.returncode == 1
    assert "fog.png: found no water" in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("burst --out out --water 12", "X,Y"),
        ("burst --out out --water 900,10", "320 x 240"),
        ("burst --out out --window 7", "--method published"),
        ("burst --out burst", "another folder"),
        ("burst --out burst/0.png", "name a folder"),
    ],
)
def test_bad_usage_says_what_to_do(waterline, arguments, advice):
    done = waterline(arguments)
    assert done.returncode == 2
    assert advice in done.stderr
    assert "Traceback" not in done.stderr
