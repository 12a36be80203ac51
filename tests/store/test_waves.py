"""A station's wave history: its limits, its resending and its export."""

import json
import sqlite3
from contextlib import closing
from xml.etree import ElementTree

from typer.testing import CliRunner

from floodeye.cli.main import app
from floodeye.config.load import load_config
from floodeye.mqtt.topics import Topics
from floodeye.readings import Waves
from floodeye.station.remote import resend_readings
from floodeye.store import quota
from floodeye.store.database import Database
from floodeye.store.file import ReadOnlyDatabase
from floodeye.store.outbox import Outbox
from floodeye.store.schema import Priority
from floodeye.store.waves import WaveLog
from tests.recorders import recorder
from tests.records import START, reading
from tests.stations import write_rendered_site


def record(database, *heights_m, first=0):
    station = recorder(database)
    for index, height_m in enumerate(heights_m, first):
        sea = {"significant_height_m": height_m, "peak_period_s": height_m and 6.5}
        waves = Waves(duration_s=300, epochs=9, quality="good" if height_m else "blind", **sea)
        station.record([reading(1.0, 600 * index)], waves=waves)
    return station


def heights(database):
    return [one.significant_height_m for one in WaveLog(database).between("staff")]


def test_records_are_thinned_to_their_peaks_and_garbled_ones_left_out(database):
    record(database, 0.5, 2.0, None, 0.7, 0.9)
    database.execute("UPDATE waves SET payload = 'x' WHERE seq = 5")
    assert heights(database) == [0.5, 2.0, None, 0.7]
    plotted = WaveLog(database).highest("staff", START, START.replace(year=2100))
    assert [one.significant_height_m for one in plotted] == [2.0, None]


def test_records_leave_with_their_readings(database, monkeypatch):
    station = record(database, 0.1, 0.2, 0.3)
    monkeypatch.setattr(quota, "RECENT_ROWS", 2)
    monkeypatch.setattr(station.folder, "_quota_bytes", 0)
    station.folder.enforce_quota()
    assert heights(database) == [0.2, 0.3]


def test_records_made_while_the_file_is_out_of_reach_are_written_back(database):
    record(database, 0.1)
    database.execute("PRAGMA query_only = ON")
    record(database, 0.2, first=1)
    assert database.fault
    assert heights(database) == [0.1, 0.2]
    database.recover()
    assert heights(ReadOnlyDatabase(database.path.parent)) == [0.1, 0.2]


def test_the_migration_keeps_the_one_record_that_format_1_had(tmp_path):
    with closing(Database(tmp_path)) as database:
        record(database, 0.1, 0.2)
    with closing(sqlite3.connect(database.path)) as old:
        old.executescript("DROP TABLE waves; DROP TABLE notices; PRAGMA user_version = 1")
    assert WaveLog(ReadOnlyDatabase(tmp_path)).rigs() == []
    with closing(Database(tmp_path)) as database:
        assert heights(database) == [0.2]


def test_a_record_is_resent_with_its_reading_as_it_was_first_sent(database):
    record(database, 0.1, 0.2, 0.3)
    assert resend_readings(database, Topics("ford"), 2, 2) == 1
    first, again = (
        [
            (one.message.topic, json.loads(one.message.payload))
            for one in Outbox(database).oldest(p, 9)
        ]
        for p in (Priority.READING, Priority.RESENT)
    )
    assert again == first[2:4]


def test_export_gives_records_as_csv_and_for_fews(tmp_path):
    path = write_rendered_site(tmp_path, "mqtt://127.0.0.1:1")
    with closing(Database(load_config(path).station.data_dir)) as database:
        record(database, 0.5, None)

    def export(*options):
        return CliRunner().invoke(app, ["export", "--config", str(path), "--waves", *options])

    rows = [line.split(",")[3:7] for line in export().stdout.splitlines()]
    assert rows[1:] == [["0.5", "6.5", "1", "good"], ["", "", "9", "blind"]]
    events = ElementTree.fromstring(export("--format", "fews").stdout_bytes).findall(".//{*}event")
    assert [one.get("value") for one in events] == ["0.5", "NaN", "6.5", "NaN"]
    assert "not a rig" in str(export("--gauge", "staf").exception)
    assert "No wave records" in str(export("--from", "2090-01-01").exception)
