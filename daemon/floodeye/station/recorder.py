"""Commit a burst's readings, the alarms that they cause and their messages, as one transaction."""

import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cache, partial

from floodeye.alarms.timeline import OUTAGE, place_in_time
from floodeye.arrays import Frame
from floodeye.config.gauges import Combined
from floodeye.config.model import Config
from floodeye.level.combine import ROUND_SPAN, Round, combine_readings
from floodeye.level.lakes import load_lakes
from floodeye.mqtt.topics import Topics
from floodeye.readings import Reading, Waves, describe_flow, utc_text
from floodeye.station.alarms import AlarmManager, EventsById
from floodeye.station.evidence import EvidenceImages, Illustration
from floodeye.station.schedule import MovementDetector, Triggers
from floodeye.store.database import Database, Facts
from floodeye.store.outbox import Outbox
from floodeye.store.pending import UncombinedReadings
from floodeye.store.quota import DataFolder
from floodeye.store.readings import LatestReadings, ReadingLog
from floodeye.store.schema import Priority
from floodeye.store.waves import WaveLog

log = logging.getLogger(__name__)

COMBINE_WAIT = timedelta(seconds=30)  # the most that a silent camera can delay a warning


@dataclass
class _Committed:
    readings: list[Reading]  # numbered: first the burst's own, then any combined ones
    events: EventsById = field(default_factory=dict)
    to_confirm: set[str] = field(default_factory=set)  # gauges that need another burst

    def add(self, gauge: str, events: EventsById, wants_burst: bool) -> None:
        """Take what a step of a gauge's alarms gave."""
        self.events |= events
        if wants_burst:
            self.to_confirm.add(gauge)


class Recorder:
    """Stores readings and acts on them. Any thread may call it.

    All that it records is in the database, so a failed transaction leaves nothing to undo.
    """

    def __init__(
        self,
        database: Database,
        config: Config,
        clock: Callable[[], datetime] = lambda: datetime.now(UTC),
    ) -> None:
        self._database, self._config, self._clock = database, config, clock
        self._topics = Topics(config.station.id)
        self._readings, self._uncombined = ReadingLog(database), UncombinedReadings(database)
        self._outbox, self._facts = Outbox(database), Facts(database)
        self._lakes = load_lakes(config.basins)
        self._ratings = {}
        if config.has_ratings:
            from floodeye.flow.rating import load_ratings  # most stations never load it

            self._ratings = load_ratings(config)
        self.folder = DataFolder(database, config, clock)
        self.evidence = EvidenceImages(database, config, self.folder)
        self.alarms = AlarmManager(database, config, self.evidence, clock)
        self.triggers = Triggers(config)
        schedule = config.schedule
        self.movement = MovementDetector(schedule.fast_rate_m_per_h if schedule else float("inf"))

    def record(
        self,
        readings: Sequence[Reading],
        draw: Callable[[Reading], Frame | None] | None = None,
        waves: Waves | None = None,
        mark_taken: Callable[[], None] | None = None,
        flow_gauges: Collection[str] = (),
    ) -> list[Reading]:
        """Commit one burst's readings, then deal with its pictures and any confirming burst.

        `draw` gives a reading's overlay; it is called after the commit, at most once, and only if
        needed. `waves` are those of the record that the first reading ends. `mark_taken` notes an
        inbox's files as measured; it runs within the transaction, and may run twice.

        Returns the stored readings of `flow_gauges`, each of which must go to `record_flow`.
        """
        write = partial(self._write, readings, waves, mark_taken, flow_gauges)
        if not (committed := self._database.atomically(write)).readings:
            return []
        for reading in committed.readings:
            log.info("%s", _describe(reading))
        for event in committed.events.values():
            log.warning("%s", event.message)
        own, now = committed.readings[: len(readings)], self._clock()
        illustrations = [
            Illustration(stored, cache(partial(draw, given)))
            for given, stored in zip(readings, own, strict=True)
            if draw
        ]
        self.evidence.add_burst(
            illustrations, committed.readings, committed.to_confirm, committed.events, now
        )
        self.triggers.confirm(committed.to_confirm)
        self.movement.note(own, now)
        return [reading for reading in own if reading.gauge in flow_gauges]

    def record_flow(self, readings: Sequence[Reading]) -> None:
        """Commit recorded readings again with their final flow, and the alarms that it causes."""
        committed = self._database.atomically(lambda: self._write_flow(readings))
        for one in committed.readings:
            log.info("#%s %s flow: %s", one.seq, one.gauge, describe_flow(vars(one)))
        for event in committed.events.values():
            log.warning("%s", event.message)
        self.evidence.illustrate(committed.events, self._clock())
        self.triggers.confirm(committed.to_confirm)

    def record_overdue(self) -> None:
        """Commit the combined levels that have waited too long for a silent camera."""
        self.record([])

    def forget_removed_gauges(self) -> None:
        """Stop waiting with readings of gauges that are no longer part of their combined level."""
        members = {(rule.id, gauge) for rule in self._config.combined for gauge in rule.gauges}
        self._database.atomically(lambda: self._uncombined.keep_only(members))

    def latest(self) -> dict[str, LatestReadings]:
        """Return the latest readings of every gauge, rig and combined level."""
        stored = self._readings.latest()
        return {id_: stored.get(id_, LatestReadings()) for id_ in sorted(self._config.level_ids)}

    def _write(
        self,
        readings: Sequence[Reading],
        waves: Waves | None,
        mark_taken: Callable[[], None] | None,
        flow_gauges: Collection[str],
    ) -> _Committed:
        own = [self._add_reading(reading) for reading in readings]
        due = [pair for rule in self._config.combined for pair in self._combine(rule, own)]
        combined = {self._add_reading(reading): used for reading, used in due}
        committed = _Committed([*own, *combined])
        for reading in committed.readings:
            gauge, used = reading.gauge, combined.get(reading, ())
            can_confirm = self.triggers.can_confirm(gauge)
            committed.add(gauge, *self.alarms.step(reading, can_confirm, used))
            if gauge not in flow_gauges:
                committed.add(gauge, *self.alarms.step_flow(reading, can_confirm, used))
        if waves:
            committed.events |= self._add_waves(waves, own[0])
        if mark_taken:
            mark_taken()
        return committed

    def _write_flow(self, readings: Sequence[Reading]) -> _Committed:
        committed = _Committed(list(readings))
        for reading in readings:
            if stored := self._readings.update(reading):
                self._outbox.add(self._topics.flow(*stored), Priority.READING)
            can_confirm = self.triggers.can_confirm(reading.gauge)
            committed.add(reading.gauge, *self.alarms.step_flow(reading, can_confirm))
        return committed

    def _add_reading(self, reading: Reading) -> Reading:
        gauge = reading.gauge
        if reading.arrived:
            in_outage = self._readings.gap_at(gauge, reading.time) >= OUTAGE
            reading, timeline = place_in_time(reading, self._readings.timeline(gauge), in_outage)
            self._readings.save_timeline(gauge, timeline)
        if lake := self._lakes.get(gauge):
            reading = lake.describe(reading, self._readings.before(reading, lake.history_s))
        if rating := self._ratings.get(gauge):
            reading = rating.describe(reading)
        numbered = self._readings.append(reading)
        self._outbox.add(self._topics.level(numbered, self._facts.series()), Priority.READING)
        return numbered

    def _add_waves(self, waves: Waves, reading: Reading) -> EventsById:
        self._outbox.add(self._topics.waves(waves, reading, self._facts.series()), Priority.READING)
        WaveLog(self._database).append(waves, reading)
        return self.alarms.step_waves(waves, reading)

    def _combine(
        self, rule: Combined, new: Sequence[Reading]
    ) -> Iterator[tuple[Reading, list[Reading]]]:
        """Yield the combined readings that are now due, each with those that it was made from.

        Cameras deliver one after the other, so a member's reading waits for the others.
        """
        now = self._clock()
        for reading in new:
            if reading.gauge in rule.gauges:
                self._uncombined.add(rule.id, reading, now)
        waiting = self._uncombined.waiting(rule.id)
        while waiting:
            round_ = Round.oldest(rule, waiting)
            # A clock that was set back must not prolong the wait.
            is_overdue = any(abs(now - since) >= COMBINE_WAIT for since in waiting.values())
            if not (round_.is_complete or is_overdue):
                return
            for member in round_.members:
                self._uncombined.remove(rule.id, member)
                del waiting[member]
            # A late camera is paired with the others' readings of its moment, or a little newer.
            used = round_.with_stand_ins(
                lambda gauge, at: self._readings.last(gauge, at + ROUND_SPAN)
            )
            is_past = all(member.past for member in round_.members)
            yield replace(combine_readings(rule, used), past=is_past), used


def _describe(reading: Reading) -> str:
    bound = "" if reading.range == "within" else f"{reading.range} "
    level = "no level" if reading.level_m is None else f"{bound}{reading.level_m:.3f} m"
    quality = ", ".join([reading.quality, *reading.reasons])
    late = ", late: a newer picture came before it" if reading.late else ""
    return f"#{reading.seq} {reading.gauge} {utc_text(reading.time)} {level} ({quality}){late}"
