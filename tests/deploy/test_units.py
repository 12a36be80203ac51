import json
import subprocess
import sys

import pytest

from tests.needs import CHECKOUT, FLOODEYE, program

UNITS = CHECKOUT / "systemd"
SERVICES = ["floodeye.service", "floodeye-once.service"]


def analyze(*arguments):
    command = [program("systemd-analyze"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def sandbox(name):
    text = (UNITS / name).read_text()
    return text[text.index("User=") :].partition("[Install]")[0].strip()


def allowed_calls(names):
    groups = [name for name in names if name.startswith("@")]
    calls = set(names) - set(groups)
    if groups:
        lines = analyze("syscall-filter", *groups).stdout.splitlines()
        members = [line.strip() for line in lines if line.startswith(" ") and "#" not in line]
        calls |= allowed_calls(members)
    return calls


def test_the_units_verify_without_a_remark(tmp_path):
    for unit in UNITS.iterdir():
        text = unit.read_text().replace("/opt/floodeye/current/bin/floodeye", str(FLOODEYE))
        (tmp_path / unit.name).write_text(text)
    done = analyze("verify", "--man=no", *tmp_path.iterdir())
    remarks = [line for line in done.stderr.splitlines() if "floodeye" in line]
    assert (done.returncode, remarks) == (0, [])


@pytest.mark.parametrize("name", [*SERVICES, "floodeye-centre.service"])
def test_exposure_is_at_most_3(name):
    done = analyze("security", "--offline=true", "--threshold=30", UNITS / name)
    assert done.returncode == 0, done.stdout + done.stderr


def test_both_services_have_the_same_sandbox():
    assert sandbox(SERVICES[0]) == sandbox(SERVICES[1])


def test_the_call_filter_lets_a_station_work_and_nothing_more(tmp_path):
    lines = sandbox(SERVICES[0]).splitlines()
    [names] = [line.split("=")[1].split() for line in lines if line.startswith("SystemCallFilter")]
    assert not {"ProtectClock", "MemoryDenyWriteExecute"} & {line.split("=")[0] for line in lines}
    done = subprocess.run(
        [sys.executable, CHECKOUT / "tests/deploy/filtered.py", *allowed_calls(names)],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {"clock": True, "child": "child", "filtered": True}
