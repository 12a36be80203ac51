import csv
import errno
import re
import shutil
import subprocess

import pytest
from lxml import etree

from floodeye.cli.export import write_export
from floodeye.errors import FloodeyeError
from floodeye.store import history
from floodeye.store.history import StoredSeries
from floodeye.store.readings import ReadingLog
from tests.needs import CHECKOUT, FLOODEYE
from tests.records import reading


def store_readings(database, *readings):
    database.atomically(lambda: [ReadingLog(database).append(one) for one in readings])


@pytest.fixture
def export(tmp_path, database):
    """Runs the command on a database that is open for writing, at a station in Zurich."""
    config = shutil.copy(CHECKOUT / "config" / "station.toml", tmp_path)
    store_readings(database, reading(3.0, 24 * 60), reading(1.0), reading(2.0, 5, gauge="removed"))

    def run(*options):
        command = [FLOODEYE, "export", "--config", config, *options]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)

    return run


def levels(result):
    assert result.returncode == 0, result.stderr
    return [row["level_m"] for row in csv.DictReader(result.stdout.splitlines())]


def test_every_stored_gauge_is_exported_in_time_order(export):
    assert levels(export()) == ["2.0", "1.0", "3.0"]


def test_a_gauge_and_a_day_can_be_chosen(export):
    assert levels(export("--gauge", "staff", "--from", "4.7.2024", "--to", "2024-07-04")) == ["1.0"]


def test_an_xml_file_is_fews_and_replaces_an_earlier_export(export, tmp_path):
    for options, count in [((), 2), (("--gauge", "staff"), 1)]:
        assert export("--out", "levels.XML", *options).returncode == 0
        assert len(etree.parse(tmp_path / "levels.XML").findall("{*}series")) == count


@pytest.mark.parametrize(
    ("options", "status", "advice"),
    [
        (("--gauge", "staf"), 2, 'did you mean "staff"'),
        (("--from", "2030-01-01", "--out", "a.csv"), 1, "staff from 2024-07-04T00:00:00Z"),
        (("--out", "station.toml"), 2, "floodeye did not write it"),
        (("--out", "absent/a.csv"), 2, "there is no folder"),
        (("--out", "data"), 2, "is a folder"),
    ],
)
def test_a_mistake_gets_advice_and_no_file(export, tmp_path, options, status, advice):
    result = export(*options)
    assert (result.returncode, result.stdout) == (status, "")
    assert advice in result.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"station.toml", "data"}


def test_pages_miss_nothing_while_the_station_writes(database, monkeypatch):
    monkeypatch.setattr(history, "PAGE_ROWS", 2)
    store_readings(database, *(reading(1.0, minute // 3) for minute in range(7)))
    seen = []
    for one in StoredSeries(database.path.parent).series("staff").readings:
        seen.append(one.seq)
        store_readings(database, reading(2.0, 1))
    assert seen == [1, 2, 3, 4, 5, 6, 7]


def test_a_garbled_reading_is_reported_and_left_out(database, caplog):
    store_readings(database, reading(1.0), reading(2.0, 1))
    database.execute("UPDATE readings SET payload = '{' WHERE seq = 1")
    stored = StoredSeries(database.path.parent).series("staff")
    assert [(one.level_m, one.time) for one in stored.readings] == [(2.0, stored.start)]
    assert "Reading 1 is garbled" in caplog.text


def test_a_failure_half_way_leaves_the_old_file_alone(tmp_path):
    def pieces():
        yield "new" * 10_000
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(FloodeyeError, match=r"a\.csv: No space"):
        write_export(tmp_path / "a.csv", pieces())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_flow_is_exported_only_for_a_gauge_that_has_it(export, database):
    flow = {"velocity_m_s": 1.5, "discharge_m3_s": 50.0, "discharge_source": "measured"}
    store_readings(database, reading(1.2, 10, **flow))
    assert "discharge" not in export("--gauge", "removed").stdout
    rows = csv.DictReader(export().stdout.splitlines())
    assert [row["discharge_m3_s"] for row in rows] == ["", "", "50.0", ""]
    found = re.findall(r"<parameterId>(.*)<.*\s*<qualifierId>(\w+)", export("--format=fews").stdout)
    assert found == [("H.obs", "removed"), *((f"{one}.obs", "staff") for one in "HQV")]
