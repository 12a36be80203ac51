"""Fill a centre's database with a long made-up record, by SQL. Used by centre_pages.py."""

import base64
import io
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

from PIL import Image
from sqlalchemy import text

from benchmarks.centre_rig import EVERY_S, STATIONS
from floodeye.centre.intake import CentreIntake
from floodeye.centre.readings import BUCKET_WIDTHS_S
from floodeye.centre.store import open_store
from tests.centre import made_up

_READINGS = """
INSERT INTO readings (station, gauge, time, seq, series, level_m, sigma_m, range, quality,
    reasons, source, frames, simulated, time_suspect)
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count})
SELECT '{station}', 'creek', {start} + i * {every_s}, i, 'a',
    (abs(i % 4464 - 2232) + abs(i % 250000 - 125000) / 100 + i % 7) / 1000.0,
    0.01, 'within', 'good', '', 'cam', 1, 0, 0 FROM n
"""
# The level in millimetres and the time are packed into one number, so that max() finds both.
_FINEST = """
INSERT INTO extremes
SELECT '{station}', 'creek', {width_s}, start, '{kind}',
    (best / 10000000000 - 100000) / 1000.0, best % 10000000000
FROM (SELECT time - time % {width_s} AS start,
        max(CAST(round({sign} level_m * 1000) + 100000 AS BIGINT) * 10000000000 + time) AS best
    FROM readings WHERE station = '{station}' GROUP BY 1) AS buckets
"""
_COARSER = """
INSERT INTO extremes
SELECT station, gauge, {width_s}, start - start % {width_s}, kind, score, time FROM (
    SELECT *, row_number() OVER (
        PARTITION BY station, start - start % {width_s}, kind ORDER BY score DESC) AS place
    FROM extremes WHERE width_s = {finer_s}) AS ranked WHERE place = 1
"""


def _make_picture_and_thresholds(station, now, jpeg):
    picture = {"camera": "mast", "time": now, "event_id": None, "jpeg_base64": jpeg}
    alarms = [
        {"id": name, "gauge": "creek", "kind": "above", "severity": name, "level_m": level_m}
        for level_m, name in enumerate(("watch", "warning", "emergency"), 2)
    ]
    outline = {"time": now, "revision": 1, "running_revision": 1, "outcome": "applied"}
    return [
        made_up.message("snapshot/mast", station, picture),
        made_up.message("config/state", station, outline | {"config": {"alarms": alarms}}),
    ]


def fill_database(database, readings, events_each=100):
    """Store half the readings on the first station and half over all, and some events on each."""
    now = datetime.now(UTC)
    Image.effect_noise((640, 360), 10).save(picture := io.BytesIO(), "JPEG")
    jpeg = base64.b64encode(picture.getvalue()).decode()
    counts = dict.fromkeys(STATIONS, readings // 2 // len(STATIONS))
    counts[STATIONS[0]] += readings // 2
    with open_store(database) as store:
        for station, count in counts.items():
            _fill_station(store, station, count, int(now.timestamp()) - (count + 1) * EVERY_S)
        for finer_s, width_s in pairwise(BUCKET_WIDTHS_S):
            _run(store, _COARSER.format(finer_s=finer_s, width_s=width_s))
        for station, count in counts.items():
            events = [
                made_up.event(("raised", "cleared")[seq % 2], seq + 1, station, time=now)
                for seq in range(2 * (events_each // 2) + station.endswith("0"))
            ]
            latest = [
                made_up.status(station, time=now),
                made_up.level(count + 1, station, time=now),
                *_make_picture_and_thresholds(station, now, jpeg),
            ]
            CentreIntake(store).take(latest + events, now)
        if not isinstance(database, Path):
            _run(store, "ANALYZE")  # autovacuum does this for a record that grows by itself


def _fill_station(store, station, count, start):
    values = {"station": station, "width_s": BUCKET_WIDTHS_S[0]}
    _run(
        store,
        _READINGS.format(station=station, count=count, start=start, every_s=EVERY_S),
        _FINEST.format(kind="high", sign="", **values),
        _FINEST.format(kind="low", sign="-", **values),
    )


def _run(store, *statements):
    with store.database.transaction() as connection:
        for sql in statements:
            connection.execute(text(sql))
