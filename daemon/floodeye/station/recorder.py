"""Commit, then send: the one place where readings, alarms and their messages are written."""

import logging
import uuid
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Any

from floodeye.config.model import Config
from floodeye.link.topics import Topics
from floodeye.readings import Reading, utc_text
from floodeye.station.combiner import Combiner
from floodeye.station.evidence import Evidence, Picture, views_of
from floodeye.station.upkeep import Upkeep
from floodeye.store.alarms import AlarmLog
from floodeye.store.database import Database
from floodeye.store.facts import Facts
from floodeye.store.outbox import Outbox, Priority
from floodeye.store.readings import ReadingLog
from floodeye.warning.engine import step
from floodeye.warning.events import AlarmEvent, AlarmState

log = logging.getLogger(__name__)


class Recorder:
    """What it records has no state in memory, so a failed transaction leaves nothing to undo."""

    def __init__(
        self,
        database: Database,
        config: Config,
        on_commit: Callable[[], None],
        clock: Callable[[], datetime] = lambda: datetime.now(UTC),
    ) -> None:
        self._database = database
        self._topics = Topics(config.station.id)
        self._rules = config.alarms
        self._gauges = {one.id for one in config.gauges} | {one.id for one in config.combined}
        self._on_commit = on_commit
        self._clock = clock
        self._combiner = Combiner(database, config.combined)
        self._readings = ReadingLog(database)
        self._alarms = AlarmLog(database)
        self._outbox = Outbox(database)
        self._evidence = Evidence(database, config, on_commit)
        self._upkeep = Upkeep(database, config, self._evidence)

    def record(
        self,
        readings: Iterable[Reading],
        mark_taken: Callable[[], None],
        picture: Picture | None = None,
    ) -> None:
        """Commit one burst: its readings, what they cause, and its source's note of it.

        `picture` draws a reading's overlay. It is called after the commit, and only if needed.
        """
        measured, note = list(readings), self._database.postpone(mark_taken)
        numbered, events = self._database.atomically(lambda: self._write(measured, note))
        if not numbered:
            return
        self._on_commit()
        for reading in numbered:
            log.info("%s", _summary(reading))
        for event in events.values():
            log.warning("%s", event.message)
        try:
            self._evidence.keep(views_of(measured, numbered, picture), events, self._clock())
        except Exception:  # a picture is never worth the station
            log.exception("Cannot make the picture of reading #%d", numbered[0].seq)

    def record_overdue(self) -> None:
        """Call every second or so: a combined level must not wait long for a silent camera."""
        self.record([], lambda: None)

    def forget_removed_gauges(self) -> None:
        with self._database.transaction():
            self._combiner.forget_removed()

    def withdraw_removed_alarms(self) -> None:
        """An alarm deleted from the configuration would stay raised at the broker for ever."""
        with self._database.transaction():
            for alarm in sorted(self._alarms.states().keys() - {rule.id for rule in self._rules}):
                log.warning("Alarm %s is no longer configured; withdrawing it", alarm)
                self._alarms.forget(alarm)
                self._outbox.add(self._topics.alarm(alarm, None), Priority.ALARM)
        self._on_commit()

    def tidy(self) -> None:
        """Call about once a minute: it keeps the quota, and returns to a disk that recovered."""
        was_in_memory = self._database.fault
        self._upkeep.tidy(self._clock())
        if was_in_memory:
            self._on_commit()  # the backlog on disk may be within reach again

    def health(self) -> dict[str, Any]:
        return self._upkeep.health(self._clock())

    def latest(self) -> dict[str, dict[str, Any]]:
        """By gauge, the payloads of its `last` and `last_good` reading; None where it has none."""
        stored = self._readings.latest()
        nothing = {"last": None, "last_good": None}
        return {gauge: stored.get(gauge, nothing) for gauge in sorted(self._gauges)}

    def alarm_states(self) -> dict[str, AlarmState]:
        """Of every configured alarm, by id."""
        stored = self._alarms.states()
        return {rule.id: stored.get(rule.id, AlarmState()) for rule in self._rules}

    def raised(self) -> bool:
        return any(state.raised for state in self.alarm_states().values())

    def _write(
        self, readings: list[Reading], mark_taken: Callable[[], None]
    ) -> tuple[list[Reading], dict[str, AlarmEvent]]:
        numbered = [self._add_reading(reading) for reading in readings]
        combined = self._combiner.advance(numbered, self._clock())
        numbered += [self._add_reading(reading) for reading in combined]
        caused = [event for reading in numbered for event in self._advance_alarms(reading)]
        events = {self._add_event(event): event for event in caused}
        mark_taken()
        return numbered, events

    def _add_reading(self, reading: Reading) -> Reading:
        numbered = self._readings.append(reading)
        message = self._topics.level(numbered, Facts(self._database).series())
        self._outbox.add(message, Priority.READING)
        return numbered

    def _advance_alarms(self, reading: Reading) -> list[AlarmEvent]:
        states, now = self._alarms.states(), self._clock()
        events: list[AlarmEvent] = []
        for rule in self._rules:
            before = states.get(rule.id, AlarmState())
            after, caused = step(rule, before, reading, now)
            if after != before:
                self._alarms.save(rule.id, after)
            events += caused
        return events

    def _add_event(self, event: AlarmEvent) -> str:
        # Random, so that ids stay unique when a station starts again on a new card.
        event_id = str(uuid.uuid4())
        payload = event.payload(event_id)
        self._alarms.append(event.rule.id, payload)
        self._outbox.add(self._topics.alarm(event.rule.id, payload), Priority.ALARM)
        return event_id


def _summary(reading: Reading) -> str:
    bound = "" if reading.range == "within" else f"{reading.range} "
    level = "no level" if reading.level_m is None else f"{bound}{reading.level_m:.3f} m"
    quality = ", ".join([reading.quality, *reading.reasons])
    return f"#{reading.seq} {reading.gauge} {utc_text(reading.time)} {level} ({quality})"
