"""The wave records of a station's rigs. Each is kept as long as the reading that ended it."""

import json
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime

from floodeye.payloads import WavesPayload, encode_waves
from floodeye.readings import Reading, Waves, utc_text
from floodeye.store.database import Facts, Queries

_PLOT_SLOTS = 480
_PAGE_ROWS = 500  # one long query would keep the daemon from cutting back its write-ahead log
_SELECT = "SELECT seq, series, payload, time"
# With one max(), SQLite gives the other columns of the row that has it.
_HIGHEST = f"""
    {_SELECT}, max(json_extract(payload, '$.significant_height_m')) FROM waves
    WHERE rig = ? AND time BETWEEN ? AND ? AND json_valid(payload)
    GROUP BY CAST(strftime('%s', time) / ? AS INTEGER), json_extract(payload, '$.quality')
    ORDER BY time
"""
_PAGE = f"""
    {_SELECT} FROM waves WHERE rig = ? AND (time, seq) > (?, ?) AND time <= ?
    ORDER BY time, seq LIMIT {_PAGE_ROWS}
"""


class WaveLog:
    """The table of wave records. A row whose payload is garbled is passed over."""

    def __init__(self, database: Queries) -> None:
        self._database = database

    def append(self, waves: Waves, reading: Reading) -> None:
        """Store the record that a numbered reading ended. Call it within a transaction."""
        payload, facts = json.dumps(encode_waves(waves, reading)), Facts(self._database)
        self._database.execute(
            "INSERT OR REPLACE INTO waves VALUES (?, ?, ?, ?, ?)",
            *(reading.seq, reading.gauge, utc_text(reading.time), facts.series(), payload),
        )
        facts.set(f"waves.{reading.gauge}", payload)  # the quota never takes the last

    def rigs(self) -> list[str]:
        """List the rigs with records. A database that awaits its migration has none."""
        if not self._database.execute("SELECT 1 FROM sqlite_master WHERE name = 'waves'"):
            return []
        return [rig for (rig,) in self._database.execute("SELECT DISTINCT rig FROM waves")]

    def between(
        self, rig: str, start: datetime | None = None, end: datetime | None = None
    ) -> Iterator[WavesPayload]:
        """Yield a rig's records in time order, both ends included."""
        after, until = (utc_text(start) if start else "", -1), utc_text(end) if end else "~"
        while rows := self._database.execute(_PAGE, rig, *after, until):
            yield from _parse(rows)
            after = rows[-1][3], rows[-1][0]

    def highest(self, rig: str, start: datetime, end: datetime) -> list[WavesPayload]:
        """Return the highest record of each quality in each slot of time, for a plot."""
        step_s = max(1.0, (end - start).total_seconds() / _PLOT_SLOTS)
        rows = self._database.execute(_HIGHEST, rig, utc_text(start), utc_text(end), step_s)
        return list(_parse(rows))

    def ended_by(self, seqs: list[int]) -> list[WavesPayload]:
        """Return the records that these readings ended, in order."""
        where = f"seq IN ({', '.join('?' * len(seqs))}) ORDER BY seq"
        return list(_parse(self._database.execute(f"{_SELECT} FROM waves WHERE {where}", *seqs)))


def _parse(rows: list[tuple[int, str, str, str]]) -> Iterator[WavesPayload]:
    for seq, series, payload, *_ in rows:
        with suppress(ValueError, TypeError):
            fields = json.loads(payload) | {"seq": seq, "series": series}
            yield WavesPayload.model_validate_json(json.dumps(fields))
