import re
import subprocess

import pytest

from tests.config.sample import STATION, write_site
from tests.needs import FLOODEYE

SECOND_CAMERA = '[[cameras]]\nid = "roof"\nsource = "sim:flod"\nreference = "absent.png"\n'


def check(folder, text):
    command = [FLOODEYE, "check", "--config", write_site(folder, text)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def test_a_good_file_shows_what_each_gauge_sees_and_nothing_is_written(tmp_path):
    done = check(tmp_path, STATION)
    assert (done.returncode, done.stderr) == (0, "")
    seen = re.search(r"gauge creek: sees (\S+) to (\S+) m, (\S+) mm a pixel", done.stdout)
    assert [float(figure) for figure in seen.groups()] == pytest.approx([0.1, 1.1, 5], abs=0.03)
    read_m = re.search(r"the reference reads (\S+) ", done.stdout)[1]
    assert float(read_m) == pytest.approx(0.3, abs=0.01)
    assert not (tmp_path / "data").exists()


def test_warnings_leave_the_file_valid(tmp_path):
    done = check(tmp_path, STATION.partition("[mqtt]")[0].replace("0.75", "75"))
    assert done.returncode == 0
    assert "valid, with 2 warnings" in done.stdout
    assert "warning: notices: there is no target and no broker, so NOBODY IS WARNED" in done.stderr
    assert "warning: alarms[high].level_m: 75.000 m is outside" in done.stderr


def test_an_alarm_beyond_its_rating_is_said_to_be_raised_early(tmp_path):
    (tmp_path / "rating.csv").write_text("level (m),discharge (m3/s)\n0.2,1\n0.5,4\n1,10\n")
    text = STATION.replace("[schedule]", '[gauges.rating]\nfile = "rating.csv"\n[schedule]')
    alarm = 'id = "spate"\ngauge = "creek"\nkind = "discharge"\nseverity = "watch"\n'
    done = check(tmp_path, f"{text}[[alarms]]\n{alarm}discharge_m3_s = 31\n")
    assert re.search(r"alarms\[spate\].* ends at 30 m3/s.* early, as unconfirmed", done.stderr)


def test_errors_exit_with_status_2_and_no_traceback(tmp_path):
    done = check(tmp_path, STATION.replace("every_s", "evry_s").replace("warning", "warnung"))
    assert (done.returncode, done.stdout) == (2, "")
    assert len(done.stderr.splitlines()) == 3
    assert 'schedule.evry_s: unknown key; did you mean "every_s"?' in done.stderr


def test_the_faults_of_all_cameras_come_together(tmp_path):
    done = check(tmp_path, STATION.replace("[200, 220]", "[2000, 220]") + SECOND_CAMERA)
    assert done.returncode == 2
    assert "gauges[creek].region: " in done.stderr
    assert "cameras[roof].reference: " in done.stderr
    assert 'cameras[roof].source: unknown simulation; did you mean "sim:flood"?' in done.stderr


def test_an_alarm_may_watch_a_combined_gauge(tmp_path):
    first = STATION[STATION.index("[[gauges]]") : STATION.index("[schedule]")]
    combined = '[[combined]]\nid = "river"\ngauges = ["creek", "twin"]\n'
    text = STATION.replace('gauge = "creek"', 'gauge = "river"')
    done = check(tmp_path, text + first.replace("creek", "twin") + combined)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("host", "unencrypted"), [("broker.invalid", ["mqtt.url"]), ("127.0.0.1", [])]
)
def test_a_missing_program_and_password_file_are_warnings(tmp_path, host, unencrypted):
    text = STATION.replace('"inbox"', '["no-such-program"]')
    text = re.sub(r'mqtt://[^"]+', f"mqtt://{host}", text)
    done = check(tmp_path, text + 'username = "weir"\npassword_file = "hunter2"\n')
    assert done.returncode == 0
    warned = re.findall(r"warning: (\S+):", done.stderr)
    assert warned == ["cameras[mast].source", "mqtt.password_file", *unencrypted]
    assert "hunter2" not in done.stderr


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("220]", "120]", "the region is dry|no clear waterline"),
        (", 20]", ", 190]", "looks like water"),
        ("[120, ", "[190, ", "only 1. px wide"),
        ('camera = "mast"', 'camera = "mast"\nreference_level_m = 0.7', "is 0.700 m, but"),
    ],
)
def test_a_region_that_cannot_work_is_found_in_the_reference(tmp_path, old, new, advice):
    done = check(tmp_path, STATION.replace(old, new))
    assert done.returncode == 0
    assert re.search(rf"warning: gauges\[creek\]: .*({advice})", done.stderr)
