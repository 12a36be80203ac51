"""The readings that the station has made, as far back as its quota reaches."""

import json
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from pydantic import TypeAdapter

from floodeye.alarms.timeline import Timeline
from floodeye.payloads import encode_reading
from floodeye.readings import Reading, utc_text
from floodeye.store.database import Facts, Queries

_TIMELINE = TypeAdapter(Timeline)
_UNTHINNED_READINGS = 120  # of a history; older ones are thinned
_THINNED_STEP = 1 / 30  # between thinned readings, as a share of their age
_LARGEST_SEQ = 2**63 - 1

_NEXT_SEQ = """
    SELECT 1 + max(
        coalesce((SELECT seq FROM sqlite_sequence WHERE name = 'readings'), 0),
        coalesce((SELECT max(seq) FROM readings), 0)
    )
"""
_UPDATE_LATEST = """
    INSERT INTO latest (gauge, last, last_good) VALUES (?, ?, ?) ON CONFLICT (gauge)
    DO UPDATE SET last = excluded.last, last_good = coalesce(excluded.last_good, last_good)
"""


class LatestReadings(NamedTuple):
    """A gauge's newest reading and its newest good one. Late readings never count."""

    last: Reading | None = None
    last_good: Reading | None = None


class ReadingLog:
    """The table of readings. A row whose payload is garbled is passed over."""

    def __init__(self, database: Queries) -> None:
        self._database = database

    def append(self, reading: Reading) -> Reading:
        """Store a reading, and return it with the next `seq`. Call it within a transaction."""
        reading = replace(reading, seq=self._database.execute(_NEXT_SEQ)[0][0])
        payload = json.dumps(encode_reading(reading))
        self._database.execute(
            "INSERT INTO readings (seq, gauge, time, payload, series) "
            "VALUES (?, ?, ?, ?, (SELECT value FROM facts WHERE key = 'series'))",
            reading.seq,
            reading.gauge,
            utc_text(reading.moment),
            payload,
        )
        if not reading.late:
            good = payload if reading.quality == "good" else None
            self._database.execute(_UPDATE_LATEST, reading.gauge, payload, good)
        return reading

    def update(self, reading: Reading) -> tuple[Reading, str] | None:
        """Replace a stored reading, within a transaction. Return it with its series, if it is kept.

        Its `seq` may have risen meanwhile, if the database has come back from memory.
        """
        rows = self._database.execute(
            "SELECT seq, series, payload FROM readings WHERE gauge = ? AND time = ? AND seq >= ? "
            "ORDER BY seq LIMIT 1",
            *(reading.gauge, utc_text(reading.moment), reading.seq),
        )
        if not rows:
            return None
        ((seq, series, old),) = rows
        reading = replace(reading, seq=seq)
        new = json.dumps(encode_reading(reading))
        self._database.execute("UPDATE readings SET payload = ? WHERE seq = ?", new, seq)
        for column in LatestReadings._fields:
            self._database.execute(f"UPDATE latest SET {column} = ? WHERE {column} = ?", new, old)
        return reading, series

    def latest(self) -> dict[str, LatestReadings]:
        """Return the latest readings of each gauge that has any."""
        rows = self._database.execute("SELECT gauge, last, last_good FROM latest")
        return {
            gauge: LatestReadings(parse_reading(last), parse_reading(last_good))
            for gauge, last, last_good in rows
        }

    def get(self, seq: int) -> Reading | None:
        """Return the reading of one `seq`."""
        return next(iter(self._select("seq = ?", seq)), None)

    def last(self, gauge: str, until: datetime) -> Reading | None:
        """Return a gauge's last reading up to a time."""
        where = "gauge = ? AND time <= ? ORDER BY time DESC, seq DESC LIMIT 1"
        return next(iter(self._select(where, gauge, utc_text(until))), None)

    def between(self, gauge: str, start: datetime, end: datetime) -> list[Reading]:
        """Return a gauge's readings in time order, both ends included."""
        where = "gauge = ? AND time BETWEEN ? AND ? ORDER BY time, seq"
        return self._select(where, gauge, utc_text(start), utc_text(end))

    def before(self, reading: Reading, span_s: float) -> list[Reading]:
        """Return the gauge's readings with a level in the span up to a reading, newest first.

        A dense series is thinned more as it gets older, so the cost hardly grows with the rate.
        """
        where = (
            f"gauge = ? AND time BETWEEN ? AND ? AND {_field('level_m')} IS NOT NULL "
            "ORDER BY time DESC, seq DESC LIMIT ?"
        )
        start = utc_text(reading.moment - timedelta(seconds=span_s))

        def newest(until: datetime, count: int) -> list[Reading]:
            return self._select(where, reading.gauge, start, utc_text(until), count)

        found = newest(reading.moment, _UNTHINNED_READINGS)
        while len(found) >= _UNTHINNED_READINGS:
            step = max((reading.moment - found[-1].moment) * _THINNED_STEP, timedelta(seconds=1))
            if not (older := newest(found[-1].moment - step, 1)):
                break
            found += older
        return found

    def gap_at(self, gauge: str, time: datetime) -> timedelta:
        """Return the length of the gap in which a time falls, among readings that were not late."""
        where = f"gauge = ? AND time {{}} ? AND {_field('late')} IS NULL ORDER BY time {{}} LIMIT 1"
        before = self._select(where.format("<=", "DESC"), gauge, utc_text(time))
        after = self._select(where.format(">=", "ASC"), gauge, utc_text(time))
        return after[0].moment - before[0].moment if before and after else timedelta(0)

    def timeline(self, gauge: str) -> Timeline:
        """Return what is known of the times of an inbox gauge's pictures."""
        try:
            return _TIMELINE.validate_json(Facts(self._database).get(f"timeline.{gauge}"))
        except ValueError:  # none yet, or garbled
            last = self.latest().get(gauge, LatestReadings()).last
            return Timeline(last if last and last.frames else None)

    def save_timeline(self, gauge: str, timeline: Timeline) -> None:
        """Store a gauge's timeline."""
        Facts(self._database).set(f"timeline.{gauge}", _TIMELINE.dump_json(timeline).decode())

    def seqs_by_time(self, start: datetime, end: datetime, limit: int) -> list[int]:
        """Find the readings of all gauges between two times, both included."""
        # Naming the gauges lets SQLite use its index.
        where = "gauge IN (SELECT gauge FROM latest) AND time BETWEEN ? AND ?"
        return self._seqs(where, limit, utc_text(start), utc_text(end))

    def seqs_in_range(self, first: int, last: int, series: str | None, limit: int) -> list[int]:
        """Find the readings between two `seq`, both included, in one series or in any."""
        ends = [min(max(seq, 0), _LARGEST_SEQ) for seq in (first, last)]
        where = "seq BETWEEN ? AND ? AND series = coalesce(?, series)"
        return self._seqs(where, limit, *ends, series)

    def with_series(self, seqs: list[int]) -> Iterator[tuple[Reading, str]]:
        """Yield these readings in order, each with its series."""
        marks = ", ".join("?" * len(seqs))
        sql = f"SELECT payload, series FROM readings WHERE seq IN ({marks}) ORDER BY seq"
        for payload, series in self._database.execute(sql, *seqs):
            if reading := parse_reading(payload):
                yield reading, series

    def _seqs(self, where: str, limit: int, *values: object) -> list[int]:
        sql = f"SELECT seq FROM readings WHERE {where} LIMIT ?"
        return sorted(seq for (seq,) in self._database.execute(sql, *values, limit))

    def _select(self, where: str, *values: object) -> list[Reading]:
        rows = self._database.execute(f"SELECT payload FROM readings WHERE {where}", *values)
        return [reading for (payload,) in rows if (reading := parse_reading(payload))]


@lru_cache(maxsize=1024)  # each reading's history is mostly that of the one before
def parse_reading(payload: str | None) -> Reading | None:
    """Parse a stored payload. Return None if it is garbled, which SQLite does not notice."""
    try:
        return Reading.from_payload(json.loads(payload)) if payload else None
    except (ValueError, KeyError, TypeError):
        return None


def _field(name: str) -> str:
    """Return SQL for one field of a payload, which is null if the payload is garbled."""
    return f"CASE WHEN json_valid(payload) THEN json_extract(payload, '$.{name}') END"
