"""Commit, then send: the one place where readings, alarms and their messages are written."""

import logging
import uuid
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime

from floodeye.config.alarms import LevelAlarm
from floodeye.config.combined import Combined
from floodeye.link.topics import Topics
from floodeye.readings import Reading, utc_text
from floodeye.station.combiner import Combiner
from floodeye.store.alarms import AlarmLog
from floodeye.store.database import Database
from floodeye.store.outbox import Outbox, Priority
from floodeye.store.readings import ReadingLog
from floodeye.warning.engine import step
from floodeye.warning.events import AlarmEvent, AlarmState

log = logging.getLogger(__name__)


class Recorder:
    """It keeps no state in memory, so a failed transaction leaves nothing to undo."""

    def __init__(
        self,
        database: Database,
        topics: Topics,
        rules: Sequence[LevelAlarm],
        on_commit: Callable[[], None],
        combined: Sequence[Combined] = (),
        clock: Callable[[], datetime] = lambda: datetime.now(UTC),
    ) -> None:
        self._database = database
        self._topics = topics
        self._rules = rules
        self._on_commit = on_commit
        self._clock = clock
        self._combiner = Combiner(database, combined)
        self._readings = ReadingLog(database)
        self._alarms = AlarmLog(database)
        self._outbox = Outbox(database)

    def record(self, readings: Iterable[Reading], mark_taken: Callable[[], None]) -> None:
        """Commit one burst: its readings, what they cause, and its source's note of it."""
        with self._database.transaction():
            numbered = [self._add_reading(reading) for reading in readings]
            combined = self._combiner.advance(numbered, self._clock())
            numbered += [self._add_reading(reading) for reading in combined]
            events = [event for reading in numbered for event in self._advance_alarms(reading)]
            mark_taken()
        if numbered:
            self._on_commit()
        for reading in numbered:
            log.info("%s", _summary(reading))
        for event in events:
            log.warning("%s", event.message)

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

    def _add_reading(self, reading: Reading) -> Reading:
        numbered = self._readings.append(reading)
        self._outbox.add(self._topics.level(numbered), Priority.READING)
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
        for event in events:
            self._add_event(event)
        return events

    def _add_event(self, event: AlarmEvent) -> None:
        # Random, so that ids stay unique when a station starts again on a new card.
        payload = event.payload(str(uuid.uuid4()))
        self._alarms.append(event.rule.id, payload)
        self._outbox.add(self._topics.alarm(event.rule.id, payload), Priority.ALARM)


def _summary(reading: Reading) -> str:
    bound = "" if reading.range == "within" else f"{reading.range} "
    level = "no level" if reading.level_m is None else f"{bound}{reading.level_m:.3f} m"
    quality = ", ".join([reading.quality, *reading.reasons])
    return f"#{reading.seq} {reading.gauge} {utc_text(reading.time)} {level} ({quality})"
