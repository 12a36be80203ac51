"""Every reading that the station has made."""

import json
from dataclasses import replace
from datetime import datetime

from floodeye.readings import Reading, utc_text
from floodeye.store.database import Database


class ReadingLog:
    def __init__(self, database: Database) -> None:
        self._database = database

    def append(self, reading: Reading) -> Reading:
        """Give the reading the station's next `seq` and keep it. Call within a transaction."""
        last = self._database.execute("SELECT seq FROM sqlite_sequence WHERE name = 'readings'")
        reading = replace(reading, seq=last[0][0] + 1 if last else 1)
        self._database.execute(
            "INSERT INTO readings (seq, gauge, time, payload) VALUES (?, ?, ?, ?)",
            reading.seq,
            reading.gauge,
            utc_text(reading.time),
            json.dumps(reading.payload()),
        )
        return reading

    def last(self, gauge: str, until: datetime) -> Reading | None:
        rows = self._database.execute(
            "SELECT payload FROM readings WHERE gauge = ? AND time <= ? "
            "ORDER BY time DESC, seq DESC LIMIT 1",
            *(gauge, utc_text(until)),
        )
        return Reading.from_payload(json.loads(rows[0][0])) if rows else None
