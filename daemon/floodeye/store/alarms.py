"""The state of each alarm, and every event that it has announced."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from floodeye.alarms.events import AlarmState
from floodeye.store.database import Database, Facts


class AlarmLog:
    """The stored states, definitions and events of a station's alarms."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def states(self) -> dict[str, AlarmState]:
        """Return the states by alarm id. An alarm that has seen nothing yet is absent."""
        rows = self._database.execute("SELECT id, state FROM alarms")
        return {alarm: _parse_state(state) for alarm, state in rows}

    def save(self, alarm: str, state: AlarmState) -> None:
        """Store an alarm's state."""
        self._database.execute(
            "INSERT OR REPLACE INTO alarms (id, state) VALUES (?, ?)",
            alarm,
            json.dumps(state.record()),
        )

    def forget(self, alarm: str) -> None:
        """Delete an alarm's state. Its events stay."""
        self._database.execute("DELETE FROM alarms WHERE id = ?", alarm)

    def definitions(self) -> dict[str, dict[str, Any]]:
        """Return each alarm as it was last configured. Version 0.1 stored only kind and gauge."""
        facts, known = Facts(self._database), {}
        with suppress(ValueError, TypeError):
            return dict(json.loads(facts.get("alarm_rules")))
        for alarm in self.states():
            if meaning := facts.get(f"meaning.{alarm}"):
                kind, _, gauge = str(meaning).partition(" ")
                known[alarm] = {"kind": kind, "gauge": None if gauge == "None" else gauge}
        return known

    def save_definitions(self, definitions: Mapping[str, Mapping[str, Any]]) -> None:
        """Store the alarms as they are now configured, by id."""
        Facts(self._database).set("alarm_rules", json.dumps(definitions))

    def events_since(self, alarm: str, event_id: str) -> list[dict[str, Any]]:
        """Return an alarm's event of this id and all later ones. Empty if the id is unknown."""
        rows = self._database.execute(
            "SELECT payload FROM alarm_events WHERE alarm = ?1 AND json_valid(payload) AND "
            "number >= (SELECT max(number) FROM alarm_events WHERE alarm = ?1 AND "
            "CASE WHEN json_valid(payload) THEN json_extract(payload, '$.id') END = ?2) "
            "ORDER BY number",
            alarm,
            event_id,
        )
        return [json.loads(payload) for (payload,) in rows]

    def newest(self, alarm: str) -> dict[str, Any] | None:
        """Return an alarm's newest event that is not about the past, if one is still kept."""
        rows = self._database.execute(
            "SELECT number, payload FROM alarm_events WHERE alarm = ? AND CASE WHEN "
            "json_valid(payload) THEN json_extract(payload, '$.past') IS NULL END "
            "ORDER BY number DESC LIMIT 1",
            alarm,
        )
        return next((json.loads(payload) | {"number": number} for number, payload in rows), None)

    def append(self, alarm: str, event: dict[str, Any]) -> dict[str, Any]:
        """Store an event, and return it with its `number`."""
        sql = "INSERT INTO alarm_events (alarm, payload) VALUES (?, ?)"
        self._database.execute(sql, alarm, json.dumps(event))
        return event | {"number": self.event_range()[1]}

    def event_range(self) -> tuple[int, int]:
        """Return the numbers of the first and the last stored event, or 0 for none."""
        first, last = self._database.execute(
            "SELECT (SELECT min(number) FROM alarm_events), (SELECT max(number) FROM alarm_events)"
        )[0]
        return first or 0, last or 0

    def events_between(self, first: int, last: int, limit: int) -> list[dict[str, Any]]:
        """Return the newest `limit` events in a range of numbers, oldest first."""
        rows = self._database.execute(
            "SELECT number, payload FROM alarm_events WHERE number BETWEEN ? AND ? "
            "AND json_valid(payload) ORDER BY number DESC LIMIT ?",
            first,
            last,
            limit,
        )
        return [json.loads(payload) | {"number": number} for number, payload in reversed(rows)]


def _parse_state(text: str) -> AlarmState:
    try:
        return AlarmState.from_record(json.loads(text))
    except (ValueError, KeyError, TypeError):
        # SQLite does not notice a garbled value. Starting afresh, any danger is announced again.
        return AlarmState()
