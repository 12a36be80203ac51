"""The wheel holds all that the command needs: it runs with the checkout out of reach."""

import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from tests.config.sample import STATION, write_site
from tests.needs import CHECKOUT


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def environment_with_the_dependencies(folder):
    """Borrow this environment's libraries. Its own .pth files, and so the checkout, stay out."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "bin"


@pytest.mark.slow
def test_the_wheel_installs_and_runs_outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    # With no format named, `build` makes the wheel from the source archive, testing both.
    run(sys.executable, "-m", "build", "--no-isolation", "-o", "dist", CHECKOUT, cwd=tmp_path)
    [wheel] = tmp_path.glob("dist/*.whl")
    source = CHECKOUT / "daemon"
    page_files = {
        str(path.relative_to(source))
        for pattern in ("templates/*", "static/*")
        for path in (source / "floodeye/web").rglob(pattern)
    }
    with zipfile.ZipFile(wheel) as archive:
        assert "floodeye/web/templates/base.html" in page_files
        assert page_files <= set(archive.namelist())
        assert archive.getinfo("floodeye/level/water.onnx").file_size <= 10_000_000
    programs = environment_with_the_dependencies(tmp_path / "env")
    python = programs / "python"
    offline = ["--no-index", "--no-deps", "--no-compile", "--ignore-installed"]
    run(python, "-m", "pip", "install", *offline, wheel, cwd=tmp_path)

    origin = run(python, "-c", "import floodeye; print(floodeye.__file__)", cwd=tmp_path)
    assert Path(origin.strip()).resolve().is_relative_to(tmp_path.resolve())
    station = write_site(tmp_path, STATION)
    assert "creek" in run(programs / "floodeye", "check", "--config", station, cwd=tmp_path)
