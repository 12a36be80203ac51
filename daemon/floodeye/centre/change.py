"""Collect what one transaction changes, and write it."""

import uuid
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime
from typing import Any, Literal

from sqlalchemy import Connection

from floodeye.centre import tables
from floodeye.centre.history import add_entry
from floodeye.centre.pictures import add_pictures
from floodeye.centre.readings import add_readings
from floodeye.centre.records import DUPLICATE_ID
from floodeye.centre.state import Life, StationState, save_states
from floodeye.centre.waves import add_waves
from floodeye.config.alarms import Severity, highest_severity
from floodeye.notify.incidents import Member, OpenAlarm, apply_entry, reconcile
from floodeye.notify.notice import SILENCE, AlarmEntry
from floodeye.notify.routes import Route
from floodeye.payloads import AlarmPayload, LevelPayload, SnapshotPayload, WavesPayload


class Change:
    """The pending writes of one transaction, at the time `now`.

    `change[station]` is a station's state with these writes applied. `before` is never modified.
    """

    def __init__(
        self, before: dict[str, StationState], now: datetime, routes: Collection[Route] = ()
    ) -> None:
        self.now, self.before, self.routes = now, before, routes
        self.states: dict[str, StationState] = {}
        self.levels: list[LevelPayload] = []
        self.waves: list[WavesPayload] = []
        self.entries: list[tuple[AlarmEntry, bool]] = []  # and whether to notify people of it
        self.jpegs: dict[tuple[str, str], bytes] = {}  # the latest, by station and camera
        self.pictures: list[SnapshotPayload] = []

    def __contains__(self, station: str) -> bool:
        return station in self.states or station in self.before

    def __getitem__(self, station: str) -> StationState:
        known = self.states.get(station) or self.before.get(station)
        return known or StationState(station, Life(self.now))

    def set(self, station: str, **fields: Any) -> None:
        """Replace fields of a station's state. An unknown station is created."""
        self.states[station] = replace(self[station], **fields)

    def count(self, station: str, counter: str, number: int = 1) -> None:
        """Add to one of a station's counts of faulty messages."""
        counts = self[station].counts
        self.set(station, counts=counts | {counter: counts.get(counter, 0) + number})

    def announce(
        self,
        about: tuple[str, str, Severity],
        state: Literal["raised", "cleared"],
        message: str,
        update: str | None = None,
        event: AlarmPayload | None = None,
        reach: Severity | None = None,
        notify: bool = True,
        by: str | None = None,
    ) -> str:
        """Add the centre's own entry about (station, alarm, severity), and return its id."""
        station, alarm, severity = about
        entry = AlarmEntry(
            id=str(uuid.uuid4()),
            station=station,
            alarm=alarm,
            state=state,
            update=update,
            severity=severity,
            time=self.now,
            received=self.now,
            message=message,
            event=event,
            reach=reach,
            by=by,
        )
        self.entries.append((entry, notify))
        return entry.id

    def has_entries(self, station: str) -> bool:
        """Tell whether there are entries about a station, which its incidents do not show yet."""
        return any(entry.station == station for entry, _ in self.entries)

    def reconcile_incidents(self, station: str) -> None:
        """Make a station's incidents hold exactly its raised alarms."""
        state = self[station]
        incidents = reconcile(state.incidents, _list_open_alarms(state), self.now)
        if incidents is not state.incidents:
            self.set(station, incidents=incidents)

    def write(self, connection: Connection) -> None:
        """Store everything, and queue notices for the routes. Repeats are counted and dropped."""
        if self.levels:
            for station, repeats in add_readings(connection, self.levels).items():
                self.count(station, "repeat", repeats)
        add_waves(connection, self.waves)
        self._write_entries(connection)
        for station in list(self.states):
            self.reconcile_incidents(station)
        snapshots = [
            {"station": station, "camera": camera, "jpeg": jpeg}
            for (station, camera), jpeg in self.jpegs.items()
        ]
        tables.upsert(connection, tables.snapshots, snapshots)
        add_pictures(connection, self.pictures, self.now)
        save_states(connection, self.states.values(), self.before)

    def _write_entries(self, connection: Connection) -> None:
        last_notified: dict[tuple[str, str], AlarmEntry] = {}
        for entry, notify in self.entries:
            if not self._add_entry(connection, entry, notify):
                self.count(entry.station, "repeat")
            elif notify and not (entry.superseded and entry.update == "repeat"):
                last_notified[entry.station, entry.alarm] = entry
        for entry in last_notified.values():
            if restatement := self._restate(entry):
                self._add_entry(connection, restatement, True)

    def _add_entry(self, connection: Connection, entry: AlarmEntry, notify: bool) -> bool:
        """Store an entry, and let it change its incident. Return False if it was stored already."""
        before = self[entry.station].incidents
        incidents, entry = apply_entry(before, entry)
        if not add_entry(connection, entry, [one.name for one in self.routes if notify]):
            return False
        if incidents is not before:
            self.set(entry.station, incidents=incidents)
        return True

    def _restate(self, last: AlarmEntry) -> AlarmEntry | None:
        """Return an entry with the alarm's present state, if people would last hear old news."""
        present = self[last.station].alarms.get(last.alarm)
        if not last.superseded or present is None or present.id == last.id or present.past:
            return None
        return replace(
            last,
            id=str(uuid.uuid4()),
            state=present.state,
            update="restated",
            severity=present.severity,
            time=self.now,
            message=present.message,
            event=present,
            superseded=False,
            reach=highest_severity(last.reach or last.severity, present.severity),
        )


def _list_open_alarms(state: StationState) -> list[OpenAlarm]:
    """List the alarms that need an answer: not a retired station's, nor those of a backlog."""
    if state.retired_by is not None:
        return []
    events = (one for one in state.alarms.values() if one.state == "raised" and not one.past)
    found = list(map(OpenAlarm.from_event, events))
    if silence := state.silence:
        found.append(OpenAlarm(SILENCE, "", Member(silence.severity), silence.acknowledged_by))
    if state.sender.has_twin:
        found.append(OpenAlarm(DUPLICATE_ID, "", Member("warning")))
    return found
