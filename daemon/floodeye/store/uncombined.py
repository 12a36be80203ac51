"""Readings that wait for the other gauges of a combined level."""

from collections.abc import Collection
from datetime import UTC, datetime

from floodeye.readings import Reading
from floodeye.store.database import Database
from floodeye.store.readings import parse


class Uncombined:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, combined: str, reading: Reading, now: datetime) -> None:
        self._database.execute(
            "INSERT INTO uncombined (combined, seq, since_s) VALUES (?, ?, ?)",
            *(combined, reading.seq, now.timestamp()),
        )

    def waiting(self, combined: str) -> dict[Reading, datetime]:
        """Each reading, and when it began to wait."""
        rows = self._database.execute(
            "SELECT payload, since_s FROM uncombined JOIN readings USING (seq) "
            "WHERE combined = ? ORDER BY seq",
            combined,
        )
        return {
            reading: datetime.fromtimestamp(since_s, UTC)
            for payload, since_s in rows
            if (reading := parse(payload))
        }

    def remove(self, combined: str, reading: Reading) -> None:
        self._database.execute(
            "DELETE FROM uncombined WHERE combined = ? AND seq = ?", combined, reading.seq
        )

    def keep_only(self, members: Collection[tuple[str, str]]) -> None:
        """Forget what waits for any but these pairs of a combined id and a gauge id."""
        rows = self._database.execute(
            "SELECT combined, gauge, seq FROM uncombined JOIN readings USING (seq)"
        )
        for combined, gauge, seq in rows:
            if (combined, gauge) not in members:
                self._database.execute(
                    "DELETE FROM uncombined WHERE combined = ? AND seq = ?", combined, seq
                )
