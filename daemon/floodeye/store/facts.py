"""Small named values that outlast a restart: the series, counters and budgets."""

from typing import Any

from floodeye.store.reader import Queries


class Facts:
    def __init__(self, database: Queries) -> None:
        self._database = database

    def get(self, key: str, default: Any = None) -> Any:
        rows = self._database.execute("SELECT value FROM facts WHERE key = ?", key)
        return rows[0][0] if rows else default

    def set(self, key: str, value: str | float | bytes) -> None:
        self._database.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", key, value)

    def add(self, key: str, amount: int) -> None:
        if amount:
            self._database.execute(
                "INSERT INTO facts VALUES (?, ?) "
                "ON CONFLICT (key) DO UPDATE SET value = value + excluded.value",
                *(key, amount),
            )

    def series(self) -> str:
        """The random id within which a `seq` is never given twice."""
        return str(self.get("series"))
