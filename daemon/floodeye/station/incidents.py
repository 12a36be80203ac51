"""Keep a station's incidents in its database, and queue the notices that its alarms give."""

import json
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from pydantic import TypeAdapter

from floodeye.config.alarms import SEVERITIES, Severity, highest_severity
from floodeye.notify import incidents
from floodeye.notify.incidents import Incident, OpenAlarm, apply_entry, find_incident, make_entry
from floodeye.notify.notice import ENTRY_JSON, AlarmEntry, IncidentNews
from floodeye.notify.routes import Route, list_delays_s
from floodeye.payloads import AlarmPayload
from floodeye.store.alarms import AlarmLog
from floodeye.store.database import Database, Facts
from floodeye.store.notices import NoticeLog
from floodeye.store.readings import ReadingLog

_FACT = "incidents"
_ENTRY_FIELDS = "id", "station", "alarm", "state", "severity", "message"
_ESSENTIAL_FIELDS = (
    *_ENTRY_FIELDS,
    *("kind", "time", "gauge", "confirmed", "episode", "update", "acknowledged_by", "past"),
)


@dataclass(frozen=True)
class _Record:
    """What is stored, as JSON under these field names."""

    incidents: dict[str, Incident] = field(default_factory=dict)  # by topic
    reach: dict[str, Severity] = field(default_factory=dict)  # the highest of each raised alarm


_RECORD_JSON = TypeAdapter(_Record)


class StationIncidents:
    """A station's open incidents. Whatever changes them must be called within a transaction."""

    def __init__(self, database: Database, station: str, clock: Callable[[], datetime]) -> None:
        self._station, self._clock = station, clock
        self._facts, self._notices = Facts(database), NoticeLog(database)
        self._events, self._readings = AlarmLog(database), ReadingLog(database)
        self._subscribers: list[tuple[Route, Callable[[], None]]] = []

    def subscribe(self, route: Route, wake: Callable[[], None]) -> None:
        """Queue notices for a route from now on, and call `wake` with each."""
        self._subscribers.append((route, wake))

    def list_open(self) -> list[Incident]:
        """Return the open incidents, the most severe first."""
        found = self._load().incidents.values()
        return sorted(found, key=lambda one: -SEVERITIES.index(one.severity))

    def find(self, incident_id: str) -> Incident | None:
        """Return the open incident of this id, if any."""
        return find_incident(self._load().incidents, incident_id)

    def describe(self, incident: Incident) -> AlarmEntry:
        """Return a reminder of an incident as it is now, to show rather than to send."""
        event = self._present_event(incident)
        return incidents.describe_incident(self._station, incident, event, self._clock())

    def add_event(self, payload: Mapping[str, Any]) -> None:
        """Let an alarm event change its incident, and queue its notices."""
        record = self._load()
        alarm, severity = payload["alarm"], payload["severity"]
        entry = AlarmEntry(
            **{name: payload[name] for name in _ENTRY_FIELDS},
            update=payload.get("update"),
            time=datetime.fromisoformat(payload["time"]),
            received=self._clock(),
            event=_parse_event(payload),
            superseded=payload.get("past", False),
            # Whoever heard of an episode must hear its end.
            reach=highest_severity(severity, record.reach.get(alarm, severity)),
        )
        if entry.is_exercise and payload["gauge"] is None:
            entry = replace(entry, reach=SEVERITIES[-1])  # a plain test goes to every target
        self._queue(self._apply(record, entry))

    def withdraw(self, alarm: str, raised: Iterable[OpenAlarm]) -> None:
        """Take a removed alarm out of its incident. `raised` are the alarms that remain.

        If the danger goes on under another name, nobody is told: it would sound like its end.
        """
        record, now = self._load(), self._clock()
        members = (one.alarms.get(alarm) for one in record.incidents.values())
        if (member := next(filter(None, members), None)) is None:
            return
        entry = AlarmEntry(
            id=str(uuid.uuid4()),
            station=self._station,
            alarm=alarm,
            state="cleared",
            update="withdrawn",
            severity=member.severity,
            time=now,
            received=now,
            message=f"The alarm {alarm} was removed from {self._station} while it was raised. "
            "The danger may not have passed.",
            reach=record.reach.get(alarm),
        )
        entry, event = self._apply(record, entry), self._newest_event(alarm)
        if not (event and any(one.kind == event.kind for one in raised)):
            self._queue(entry)

    def review(self, raised: Iterable[OpenAlarm]) -> None:
        """Make the incidents hold exactly the raised alarms, and escalate those that are due."""
        record, now = self._load(), self._clock()
        routes = [route for route, _ in self._subscribers]
        kept = dict(incidents.reconcile(record.incidents, raised, now))
        for topic, incident in kept.items():
            delays_s = list_delays_s(routes, self._station, incident.severity)
            kept[topic], news = incidents.escalate(incident, delays_s, now)
            self._announce(kept[topic], news)
        self._save(record, kept, record.reach)

    def check_round(self, incident_id: str, round_: int) -> Incident:
        """Return an incident that is as someone saw it. Raises UsageError otherwise."""
        before = self._load().incidents
        incidents.acknowledge(before, incident_id, round_, "")
        return next(one for one in before.values() if one.id == incident_id)

    def acknowledge(self, topic: str, by: str) -> None:
        """Acknowledge an incident, unless an event of one of its alarms has done so already."""
        record = self._load()
        incident = record.incidents[topic]
        after, news = incidents.acknowledge(record.incidents, incident.id, incident.round, by)
        self._announce(after[topic], news)
        self._save(record, after, record.reach)

    def _apply(self, record: _Record, entry: AlarmEntry) -> AlarmEntry:
        after, entry = apply_entry(record.incidents, entry)
        reach = {entry.alarm: entry.reach} if entry.incident and entry.reach else {}
        self._save(record, after, record.reach | reach)
        return entry

    def _announce(self, incident: Incident, news: IncidentNews | None) -> None:
        if news:
            event = self._present_event(incident)
            self._queue(make_entry(self._station, incident, news, event, self._clock()))

    def _queue(self, entry: AlarmEntry) -> None:
        reminds_of = entry.alarm if entry.update == "repeat" else None
        for route, wake in self._subscribers:
            if route.wants(entry):
                text = ENTRY_JSON.dump_json(entry).decode()
                self._notices.add(route.name, text, entry.received.timestamp(), reminds_of)
                wake()  # the sender's query waits for this transaction to end

    def _present_event(self, incident: Incident) -> AlarmPayload | None:
        event = self._newest_event(incident.lead)
        latest = self._readings.latest().get(event.gauge or "") if event else None
        return incidents.update_event(event, latest.last if latest else None)

    def _newest_event(self, alarm: str) -> AlarmPayload | None:
        payload = self._events.newest(alarm)
        return _parse_event(payload) if payload else None

    def _load(self) -> _Record:
        try:
            return _RECORD_JSON.validate_json(self._facts.get(_FACT, "{}"))
        except ValueError:  # garbled; the next review opens the incidents again
            return _Record()

    def _save(
        self, before: _Record, after: incidents.Incidents, reach: Mapping[str, Severity]
    ) -> None:
        raised = {alarm for one in after.values() for alarm in one.alarms}
        record = _Record(dict(after), {id_: one for id_, one in reach.items() if id_ in raised})
        if record != before:  # an idle tick must not wear the card
            self._facts.set(_FACT, _RECORD_JSON.dump_json(record).decode())


def _parse_event(payload: Mapping[str, Any]) -> AlarmPayload | None:
    """Return the model of an event, without its figures if one of those is out of range."""
    bare = {name: payload[name] for name in _ESSENTIAL_FIELDS if name in payload}
    for fields in (payload, bare | {"level_m": None}):
        with suppress(ValueError):
            return AlarmPayload.model_validate_json(json.dumps(fields))
    return None
