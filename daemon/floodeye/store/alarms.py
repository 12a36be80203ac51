"""The state of each alarm, and every event that it has announced."""

import json
from typing import Any

from floodeye.store.database import Database
from floodeye.warning.events import AlarmState


class AlarmLog:
    def __init__(self, database: Database) -> None:
        self._database = database

    def states(self) -> dict[str, AlarmState]:
        """By alarm id. An alarm that was never raised is absent."""
        rows = self._database.execute("SELECT id, state FROM alarms")
        return {alarm: _state(state) for alarm, state in rows}

    def save(self, alarm: str, state: AlarmState) -> None:
        self._database.execute(
            "INSERT OR REPLACE INTO alarms (id, state) VALUES (?, ?)",
            alarm,
            json.dumps(state.record()),
        )

    def forget(self, alarm: str) -> None:
        self._database.execute("DELETE FROM alarms WHERE id = ?", alarm)

    def append(self, alarm: str, event: dict[str, Any]) -> None:
        self._database.execute(
            "INSERT INTO alarm_events (alarm, payload) VALUES (?, ?)", alarm, json.dumps(event)
        )


def _state(text: str) -> AlarmState:
    try:
        return AlarmState.from_record(json.loads(text))
    except (ValueError, KeyError, TypeError):
        # SQLite does not notice a garbled value. Starting afresh, any danger is announced again.
        return AlarmState()
