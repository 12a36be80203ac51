"""Stored readings, found again for a centre that missed them."""

from collections.abc import Iterator
from datetime import datetime

from floodeye.readings import Reading, utc_text
from floodeye.store.reader import Queries
from floodeye.store.readings import parse

_LARGEST_SEQ = 2**63 - 1


class Stored:
    def __init__(self, database: Queries) -> None:
        self._database = database

    def seqs_by_time(self, start: datetime, end: datetime, most: int) -> list[int]:
        """Both ends are included. Naming the gauges lets SQLite use its index."""
        where = "gauge IN (SELECT gauge FROM latest) AND time BETWEEN ? AND ?"
        return self._seqs(where, most, utc_text(start), utc_text(end))

    def seqs_in_range(self, first: int, last: int, series: str | None, most: int) -> list[int]:
        ends = [min(max(seq, 0), _LARGEST_SEQ) for seq in (first, last)]
        return self._seqs(
            "seq BETWEEN ? AND ? AND series = coalesce(?, series)", most, *ends, series
        )

    def with_series(self, seqs: list[int]) -> Iterator[tuple[Reading, str]]:
        marks = ", ".join("?" * len(seqs))
        sql = f"SELECT payload, series FROM readings WHERE seq IN ({marks}) ORDER BY seq"
        for payload, series in self._database.execute(sql, *seqs):
            if reading := parse(payload):
                yield reading, series

    def _seqs(self, where: str, most: int, *values: object) -> list[int]:
        sql = f"SELECT seq FROM readings WHERE {where} LIMIT ?"
        return sorted(seq for (seq,) in self._database.execute(sql, *values, most))
