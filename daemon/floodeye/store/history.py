"""Long queries for the station's page and for exports, which must not delay a commit."""

import json
import logging
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any

from floodeye.formats.export import Series
from floodeye.payloads import WavesPayload
from floodeye.readings import Reading, utc_text
from floodeye.store.database import Database, Queries
from floodeye.store.file import ReadOnlyDatabase, StoreError
from floodeye.store.readings import ReadingLog, parse_reading
from floodeye.store.waves import WaveLog

log = logging.getLogger(__name__)

PLOT_SLOTS = 240
MAX_NEIGHBOURS = 1000
CACHE_S = 300
# One long query would keep the daemon from cutting back its write-ahead log.
PAGE_ROWS = 2000
_PAGE = """
    SELECT time, seq, payload FROM readings
    WHERE gauge = ? AND (time, seq) > (?, ?) AND time <= ? AND +seq <= ?
    ORDER BY time {order}, seq {order} LIMIT ?
"""
_EARLIEST, _LATEST = "", "~"  # before and after every time, as text
# With one min() or max(), SQLite gives the other columns of the row that has it.
_EXTREMES = """
    SELECT payload, {pick}(json_extract(payload, '$.{field}')) FROM readings
    WHERE gauge = ? AND time BETWEEN ? AND ? AND json_valid(payload){only}
    GROUP BY CAST(strftime('%s', time) / ? AS INTEGER), json_extract(payload, '$.quality')
"""
_PICKS = (
    {"pick": "min", "field": "level_m", "only": ""},
    {"pick": "max", "field": "level_m", "only": ""},
    # A drowned gauge's level no longer marks the flood's peak.
    {"pick": "max", "field": "discharge_m3_s", "only": " AND instr(payload, 'discharge_m3_s')"},
)


class History:
    """Past readings and alarm events of a running station."""

    def __init__(self, database: Database) -> None:
        self._database, self._reader = database, ReadOnlyDatabase(database.path.parent)
        self._cached_extremes = lru_cache(maxsize=4)(self._extremes)

    @property
    def _queries(self) -> Queries:
        return self._database if self._database.fault else self._reader  # a fault: it is in memory

    def reading(self, seq: int) -> Reading | None:
        """Return the reading of one `seq`."""
        return ReadingLog(self._queries).get(seq)

    def thinned(self, gauge: str, start: datetime, end: datetime) -> list[Reading]:
        """Return the highest and lowest of each quality in each slot of time, for a plot."""
        span = end - start
        if span <= timedelta(days=1):
            found = self._extremes(gauge, start, end, span / PLOT_SLOTS)
        else:  # too much to read again at every refresh, so only its last minutes are
            split = end - timedelta(seconds=end.timestamp() % CACHE_S)
            found = self._cached_extremes(gauge, split - span, split, span / PLOT_SLOTS)
            found |= self._extremes(gauge, split, end, span / PLOT_SLOTS)
        return sorted(found, key=lambda one: (one.time, one.seq))

    def waves(self, rig: str, start: datetime, end: datetime) -> list[WavesPayload]:
        """Return a rig's wave records, thinned for a plot."""
        return WaveLog(self._queries).highest(rig, start, end)

    def before(self, reading: Reading, span_s: float) -> list[Reading]:
        """Return the gauge's readings with a level in the span up to a reading, newest first."""
        return ReadingLog(self._queries).before(reading, span_s)

    def first_time(self, gauge: str) -> datetime | None:
        """Return the time of a gauge's oldest reading."""
        return next(iter(self._times(gauge, "ASC", 1)), None)

    def last_times(self, gauge: str, count: int) -> list[datetime]:
        """Return the times of a gauge's newest readings, newest first."""
        return self._times(gauge, "DESC", count)

    def neighbours(self, reading: Reading, later: bool) -> Iterator[Reading]:
        """Yield the gauge's readings on one side of this one, the nearest first."""
        side, order = (">", "ASC") if later else ("<", "DESC")
        rows = self._queries.execute(
            f"SELECT payload FROM readings WHERE gauge = ? AND (time, seq) {side} (?, ?) "
            f"ORDER BY time {order}, seq {order} LIMIT {MAX_NEIGHBOURS}",
            reading.gauge,
            utc_text(reading.time),
            reading.seq,
        )
        return (one for (payload,) in rows if (one := parse_reading(payload)))

    def alarm_events(self, count: int) -> list[dict[str, Any]]:
        """Return payloads, newest first and without repeats, with `time` as a datetime."""
        rows = self._queries.execute(
            "SELECT payload FROM alarm_events WHERE CASE WHEN json_valid(payload) THEN "
            "json_extract(payload, '$.update') IS NOT 'repeat' END ORDER BY number DESC LIMIT ?",
            count,
        )
        events = [json.loads(payload) for (payload,) in rows]
        return [event | {"time": datetime.fromisoformat(event["time"])} for event in events]

    def _extremes(
        self, gauge: str, start: datetime, end: datetime, step: timedelta
    ) -> frozenset[Reading]:
        values = gauge, utc_text(start), utc_text(end), step.total_seconds()
        return frozenset(
            reading
            for keys in _PICKS
            for payload, _ in self._queries.execute(_EXTREMES.format(**keys), *values)
            if (reading := parse_reading(payload))
        )

    def _times(self, gauge: str, order: str, count: int) -> list[datetime]:
        sql = f"SELECT payload FROM readings WHERE gauge = ? ORDER BY time {order} LIMIT ?"
        rows = self._queries.execute(sql, gauge, count)
        return [one.time for (payload,) in rows if (one := parse_reading(payload))]


class StoredSeries:
    """The readings that were stored when this was created, for an export."""

    def __init__(self, data_dir: Path) -> None:
        self._reader = ReadOnlyDatabase(data_dir)
        ((self._last_seq,),) = self._reader.execute("SELECT max(seq) FROM readings")
        self._identity = self._file_identity()

    def gauges(self) -> list[str]:
        """List the gauges with readings, also those that the configuration no longer has."""
        rows = self._reader.execute("SELECT DISTINCT gauge FROM readings ORDER BY gauge")
        return [gauge for (gauge,) in rows]

    def series(
        self, gauge: str, start: datetime | None = None, end: datetime | None = None
    ) -> Series | None:
        """Return a gauge's readings between two times, both included. None if it has none."""
        since, until = utc_text(start) if start else _EARLIEST, utc_text(end) if end else _LATEST
        first = next(self._edge(gauge, since, until, "ASC"), None)
        last = next(self._edge(gauge, since, until, "DESC"), None)
        if first is None or last is None:
            return None
        readings = self._readings(gauge, since, until)
        return Series(first.station, gauge, first.time, last.time, readings)

    def _edge(self, gauge: str, since: str, until: str, order: str) -> Iterator[Reading]:
        rows = self._page(gauge, (since, -1), until, order)
        return (reading for *_, payload in rows if (reading := parse_reading(payload)))

    def _readings(self, gauge: str, since: str, until: str) -> Iterator[Reading]:
        after = (since, -1)
        while rows := self._page(gauge, after, until):
            for _, seq, payload in rows:
                if reading := parse_reading(payload):
                    yield reading
                else:
                    log.warning("Reading %d is garbled in the database, and is left out", seq)
            after = rows[-1][:2]

    def _page(
        self, gauge: str, after: tuple[str, int], until: str, order: str = "ASC"
    ) -> list[tuple[str, int, str]]:
        sql = _PAGE.format(order=order)
        rows = self._reader.execute(sql, gauge, *after, until, self._last_seq, PAGE_ROWS)
        if self._file_identity() != self._identity:
            raise StoreError(f"The station replaced {self._reader.path} meanwhile; export again.")
        return rows

    def _file_identity(self) -> int:
        return self._reader.path.stat().st_ino
