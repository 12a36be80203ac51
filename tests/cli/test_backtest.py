import json
import subprocess
from datetime import datetime

import pytest

from tests.needs import FLOODEYE, real_data

ALARMS = {
    "rise": 'kind = "rise"\nrate_m_per_h = 0.3\nwindow_s = 900',
    "fall": 'kind = "fall"\nrate_m_per_h = 0.1\nwindow_s = 7200',
    "soon": 'kind = "forecast"\nlevel_m = 6.0\nhorizon_s = 3600',
    "high": 'kind = "above"\nlevel_m = 6.0',
    "much": 'kind = "discharge"\ndischarge_m3_s = "1200 cfs"',
}


def backtest(tmp_path, csv, *options):
    text = '[station]\nid = "ford"\ntimezone = "America/Chicago"\n'
    for name, keys in ALARMS.items():
        text += f'[[alarms]]\nid = "{name}"\ngauge = "river"\nseverity = "warning"\n{keys}\n'
    (tmp_path / "station.toml").write_text(text)
    command = [FLOODEYE, "backtest", csv, "--config", "station.toml", *options]
    return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)


def raised(tmp_path, name):
    done = backtest(tmp_path, real_data(f"hydrographs/{name}.csv"), "--gauge", "river", "--json")
    assert done.returncode == 0, done.stderr
    events = [json.loads(line) for line in done.stdout.splitlines()]
    assert len({event["id"] for event in events}) == len(events)
    assert all(event["confirmed"] for event in events)
    return {a: [e for e in events if (e["alarm"], e["state"]) == (a, "raised")] for a in ALARMS}


def between(start, text, end):
    return (
        datetime.fromisoformat(start) <= datetime.fromisoformat(text) <= datetime.fromisoformat(end)
    )


def test_the_flash_flood_at_hunt_is_foreseen(tmp_path):
    events = raised(tmp_path, "hunt")
    assert between("2025-07-04T00:00-05:00", events["rise"][0]["time"], "2025-07-04T02:10-05:00")
    assert between("2025-07-04T02:00-05:00", events["soon"][0]["time"], "2025-07-04T03:15-05:00")
    forecast = events["soon"][0]["forecast"]
    assert between(forecast["earliest"], "2025-07-04T03:55-05:00", forecast["latest"])


def test_the_wall_of_water_at_kerrville_alarms_on_its_first_row(tmp_path):
    events = raised(tmp_path, "kerrville")
    assert events["rise"][0]["time"] == "2025-07-04T10:30:00Z"
    assert [event["time"] for event in events["high"]] == ["2025-07-04T11:15:00Z"]


def test_the_outburst_of_suicide_basin_is_a_fall(tmp_path):
    first = raised(tmp_path, "suicide_basin")["fall"][0]
    assert between("2026-08-11T12:00-08:00", first["time"], "2026-08-11T16:00-08:00")


@pytest.fixture
def csv(tmp_path):
    (tmp_path / "log.csv").write_text("time,level\n2024-05-01 10:00,100\n2024-05-01 10:15,110\n")
    return "log.csv"


def test_the_table_is_in_local_time_and_the_plot_marks_events(tmp_path, csv):
    done = backtest(tmp_path, csv, "--unit", "cm", "--plot", "a.svg")
    row = " ".join(done.stdout.splitlines()[1].split())
    assert row == "2024-05-01 10:15 rise raised warning 1.100 +0.40"
    assert "the alarm much is left out" in done.stderr
    assert "rise raised" in (tmp_path / "a.svg").read_text()


def test_floodeyes_own_bounds_and_doubts_count_as_on_a_station(tmp_path):
    (tmp_path / "own.csv").write_text(
        "station,gauge,time,level_m,sigma_m,qartod_flag,quality,range,bound_m,reasons,seq,source\n"
        "ford,river,2024-05-01T10:00:00Z,,,3,good,below,6.2,,1,cam\n"
        "ford,weir,2024-05-01T10:00:00Z,7.0,0.01,1,good,within,,,1,cam\n"
        "ford,river,2024-05-01T16:00:00Z,,,9,blind,within,,dark,2,cam\n"
        "ford,river,2024-05-01T22:00:00Z,,,3,suspect,above,6.5,glare,3,cam\n"
    )
    done = backtest(tmp_path, "own.csv", "--plot", "a.svg")
    rows = [" ".join(line.split()) for line in done.stdout.splitlines() if " high " in line]
    assert rows == ["2024-05-01 17:00 high raised (unconfirmed) warning >6.500"]
    assert "1 suspect, 2 only a bound, 1 blind" in done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--column", "3"), "2 'level'"),
        (("--gauge", "rivr"), '"river"'),
        (("--plot", "a.doc"), ".png"),
        (("--unit", "kg"), "unit"),
    ],
)
def test_bad_options_are_explained(tmp_path, csv, options, message):
    done = backtest(tmp_path, csv, *options)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
