import subprocess

import cv2
import numpy as np
import pytest

from tests.cameras import http_server
from tests.needs import FLOODEYE


@pytest.mark.slow
def test_a_snapshot_makes_the_reference_and_never_replaces_it(tmp_path):
    def snapshot(name):
        command = [FLOODEYE, "snapshot", "--config", "station.toml", "--out", name]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    with http_server(tmp_path) as server:
        (tmp_path / "station.toml").write_text(
            f'[station]\nid = "ford"\n[[cameras]]\nid = "mast"\nsource = "{server.url()}"\n'
            'reference = "reference.png"\nwarmup_s = 0\n'
        )
        done = snapshot("reference.png")
        assert done.returncode == 0, done.stderr
        assert np.median(cv2.imread(tmp_path / "reference.png")) == pytest.approx(60, abs=2)
        assert snapshot("reference.png").returncode == 2
    lost = snapshot("later.jpg")
    assert (lost.returncode, "hunter2" in lost.stderr) == (1, False)
    assert "Connection refused" in lost.stderr
