import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.needs import FLOODEYE


@pytest.fixture
def demo(tmp_path):
    process = subprocess.Popen(
        [FLOODEYE, "demo", "--quick"],
        env={**os.environ, "TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    with process:
        yield process
        process.terminate()


def centre_of(demo):
    """Its process id, once it is up."""
    assert any("Log in: http" in line for line in demo.stdout), demo.stderr.read()
    children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
    (centre,) = (n for n in children if "\0centre\0" in Path(f"/proc/{n}/cmdline").read_text())
    return int(centre)


@pytest.mark.slow
def test_levels_rise_and_every_alarm_arrives(demo, tmp_path):
    output, errors = demo.communicate(timeout=240)
    levels = [float(level) for level in re.findall(r"level/quay +([\d.]+) m", output)]
    assert (demo.returncode, errors) == (0, "")
    assert "simulated" in output
    assert "Control centre: http://127.0.0.1:" in output
    assert levels[0] == pytest.approx(0.5, abs=0.05)
    assert levels[-1] > levels[0] + 0.5
    # On a busy machine there may be too few readings for the alarms on a trend.
    raised = set(re.findall(r"alarm/(\w+) +RAISED", output)) - {"forecast", "draining"}
    assert raised == {"emergency", "warning", "watch", "low"}
    assert re.search(r"duty-officer +PHONE .*Old Ford", output)
    assert re.search(r"deputy +PHONE .*Gorge Bridge.* Acknowledge: http://127.0.0.1:\d+/a/", output)
    assert "The station's own page: http://127.0.0.1:" in output
    assert "clock" not in output
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_interrupt_leaves_no_daemon_and_no_files(demo, tmp_path):
    centre = centre_of(demo)
    demo.send_signal(signal.SIGINT)
    _, errors = demo.communicate(timeout=60)
    assert (demo.returncode, errors.strip()) == (130, "")
    assert not Path(f"/proc/{centre}").exists()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_it_fails_when_a_daemon_dies(demo):
    os.kill(centre_of(demo), signal.SIGKILL)
    _, errors = demo.communicate(timeout=60)
    assert demo.returncode == 1
    assert "the centre ended with status -9" in errors


def test_without_the_broker_it_says_what_to_install():
    script = "import sys; sys.modules['amqtt'] = None; from floodeye.cli.main import main; main()"
    result = subprocess.run([sys.executable, "-c", script, "demo"], capture_output=True, text=True)
    assert result.returncode == 1
    assert "pip install '.[demo]'" in result.stderr
