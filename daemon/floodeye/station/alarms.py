"""Run the alarm engine on a station's stored state, and queue what its events give to send."""

import json
import logging
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from floodeye.alarms import engine, lifecycle, revision, station_faults
from floodeye.alarms.cap import Alert, to_xml
from floodeye.alarms.events import (
    SIGNIFICANT_UPDATES,
    AlarmEvent,
    AlarmState,
    Outcome,
    Rule,
    StationRule,
)
from floodeye.alarms.flow_rules import flow_value
from floodeye.alarms.rules import examine_waves
from floodeye.alarms.wording import describe_rule
from floodeye.config.alarms import AlarmRule, AlarmWithLevel, FlowAlarm, WaveAlarm
from floodeye.config.model import Config
from floodeye.errors import UsageError
from floodeye.mqtt.topics import Topics
from floodeye.notify.incidents import Member, OpenAlarm
from floodeye.payloads import ThresholdStatus
from floodeye.readings import Reading, Waves
from floodeye.station.evidence import EvidenceImages
from floodeye.station.incidents import StationIncidents
from floodeye.store.alarms import AlarmLog
from floodeye.store.database import Database, Facts
from floodeye.store.outbox import Outbox
from floodeye.store.readings import LatestReadings, ReadingLog
from floodeye.store.schema import Priority

log = logging.getLogger(__name__)

EventsById = dict[str, AlarmEvent]

_LAST_LEVEL_S = 86_400.0  # how far back a new threshold looks for a level
_MAX_CAP_REFERENCES = 10  # a receiver that missed a message must still find the one that it has
_SECOND, _MINUTE = timedelta(seconds=1), timedelta(minutes=1)


class AlarmManager:
    """All alarms of a station. Any thread may call it, since its state is in the database."""

    def __init__(
        self,
        database: Database,
        config: Config,
        evidence: EvidenceImages,
        clock: Callable[[], datetime],
    ) -> None:
        self._database, self._evidence, self._clock = database, evidence, clock
        self._config, self._station = config, config.station.id
        rules: list[Rule] = [*config.alarms, *station_faults.station_rules(config)]
        self.rules = {rule.id: rule for rule in rules}
        self._topics = Topics(config.station.id)
        self._log, self._readings = AlarmLog(database), ReadingLog(database)
        self._outbox = Outbox(database)
        self._cap = CapFeed(database, config)
        self.incidents = StationIncidents(database, config.station.id, clock)

    def states(self) -> dict[str, AlarmState]:
        """Return the state of every alarm in force, by id."""
        stored = self._log.states()
        return {alarm: stored.get(alarm, AlarmState()) for alarm in self.rules}

    def water_is_dangerous(self) -> bool:
        """Tell whether an alarm on the water, rather than on the station, is raised."""
        states = self.states()
        return any(states[rule.id].raised for rule in self._config.alarms)

    def summary(self) -> dict[str, Any]:
        """Return the status's fields on alarms, by which a centre checks its own record."""
        states = self.states()
        return {
            "raised": sorted(alarm for alarm, state in states.items() if state.raised),
            "unjudged": self.unjudged(states),
            "rules": {rule.id: describe_rule(rule) for rule in self._config.alarms},
            "thresholds": {
                rule.id: rule.model_dump(include=set(ThresholdStatus.model_fields))
                for rule in self._config.alarms
                if isinstance(rule, AlarmWithLevel)
            },
            "events": self._log.event_range(),
        }

    def unjudged(self, states: Mapping[str, AlarmState]) -> list[str]:
        """List the alarms on the water that are neither raised nor known to be safe."""
        ids = (rule.id for rule in self._config.alarms)
        return sorted(id_ for id_ in ids if not (states[id_].raised or states[id_].is_known_safe))

    def step(
        self, reading: Reading, can_confirm: bool, used: Sequence[Reading] = ()
    ) -> tuple[EventsById, bool]:
        """Advance a gauge's alarms by a reading. Call it within the reading's transaction.

        `used` are the readings that a combined one was made from. Returns the events, and whether
        a confirming burst is wanted.
        """
        return self._step(self._config.level_alarms, reading, can_confirm, used)

    def step_flow(
        self, reading: Reading, can_confirm: bool, used: Sequence[Reading] = ()
    ) -> tuple[EventsById, bool]:
        """Advance a gauge's alarms on discharge and velocity, as `step` does those on its level.

        Call it once for each reading, even one without a flow, within the transaction that makes
        its flow final.
        """
        return self._step(self._config.flow_alarms, reading, can_confirm, used)

    def _step(
        self,
        alarms: Sequence[AlarmRule | FlowAlarm],
        reading: Reading,
        can_confirm: bool,
        used: Sequence[Reading],
    ) -> tuple[EventsById, bool]:
        rules = [rule for rule in alarms if rule.gauge == reading.gauge]
        if not rules:
            return {}, False
        history = self._readings.before(reading, max(map(engine.history_s, rules)))
        states, now, members = self.states(), self._clock(), self._members(reading.gauge, used)
        outcomes = {
            rule.id: engine.step(rule, states[rule.id], reading, history, now, can_confirm, members)
            for rule in rules
        }
        return self._store(states, outcomes), any(one.wants_burst for one in outcomes.values())

    def step_waves(self, waves: Waves, reading: Reading) -> EventsById:
        """Advance the wave alarms. Call it within the transaction of the record's last reading."""
        states, now = self.states(), self._clock()
        outcomes = {
            rule.id: engine.step_waves(rule, states[rule.id], waves, reading, now)
            for rule in self._config.wave_alarms
        }
        return self._store(states, outcomes)

    def tick(self, condition: station_faults.StationCondition) -> None:
        """Advance by time: station alarms, repeats, overdue checks, CAP renewals, escalation."""

        def advance(rule: Rule, state: AlarmState, now: datetime) -> Outcome:
            outcome = Outcome(state)
            if isinstance(rule, StationRule):
                outcome = station_faults.step(rule, state, condition, self._config, now)
            return outcome.then(engine.tick(rule, outcome.state, self._station, now))

        def work() -> EventsById:
            events = self._advance_all(advance)
            states = self.states()
            for alarm, state in states.items():
                if state.raised:
                    self._cap.renew(alarm, self._clock())
            self.incidents.review(self._list_open(states))
            return events

        self._commit(work)

    def give_up_checks(self) -> None:
        """Send unconfirmed every alarm that still awaits a second burst."""

        def advance(rule: Rule, state: AlarmState, now: datetime) -> Outcome:
            if state.check is None:
                return Outcome(state)
            overdue = replace(state.check, asked_at=now - timedelta(seconds=engine.CHECK_WAIT_S))
            return engine.tick(rule, replace(state, check=overdue), self._station, now)

        self._commit(lambda: self._advance_all(advance))

    def acknowledge(self, alarm: str, by: str, event_id: str | None = None) -> None:
        """Stop an alarm's repeats. With `event_id`, only if no significant event has followed."""
        rule = self._rule(alarm)

        def work() -> EventsById:
            states, now = self.states(), self._clock()
            episode = self._episode_seen(alarm, event_id, states[alarm]) if event_id else None
            outcome = lifecycle.acknowledge(rule, states[alarm], self._station, now, by, episode)
            return self._store(states, {alarm: outcome})

        self._commit(work)

    def acknowledge_incident(self, incident_id: str, round_: int, by: str) -> None:
        """Acknowledge an incident as it was in a round, and all its alarms. Raises UsageError."""

        def work() -> EventsById:
            incident = self.incidents.check_round(incident_id, round_)
            states, now = self.states(), self._clock()
            name = incident.acknowledged_by or by
            outcomes = {
                id_: lifecycle.acknowledge(rule, states[id_], self._station, now, name)
                for id_, rule in self.rules.items()
                if id_ in incident.alarms and states[id_].raised
            }
            events = self._store(states, outcomes)
            self.incidents.acknowledge(incident.topic, name)
            return events

        self._commit(work)

    def exercise(self, like: str | None = None) -> None:
        """Send a test alarm, as severe as the alarm `like`. No real alarm is touched."""
        rule = None if like is None else self._rule(like)
        event = lifecycle.make_exercise(self._station, self._clock(), rule)
        self._commit(lambda: self._announce([event]))

    def adopt_rules(self) -> None:
        """Bring the stored states in line with the configuration, and judge what has changed."""
        self._commit(self._adopt_rules)

    def _adopt_rules(self) -> EventsById:
        now, before, stored = self._clock(), self._log.definitions(), self._log.states()
        revised = revision.revise(self.rules, before, stored, self._station, now, self._history)
        for alarm in revised.withdrawn:
            log.info("Alarm %s was removed or redefined; withdrawing its state", alarm)
            self._log.forget(alarm)
            stored.pop(alarm, None)
        for alarm in revised.withdrawn & self.rules.keys():
            self._withdraw(alarm, now)
        outcomes = revised.outcomes
        for alarm in sorted(revised.new):
            judged = self._judge_last(self.rules[alarm], outcomes[alarm].state, now)
            outcomes[alarm] = outcomes[alarm].then(judged)
        events = self._store({id_: stored.get(id_, AlarmState()) for id_ in outcomes}, outcomes)
        # A deleted alarm is withdrawn last, after any alarm that takes its place has been raised.
        for alarm in sorted(revised.withdrawn - self.rules.keys()):
            self._withdraw(alarm, now)
        if (definitions := revision.define_rules(self.rules)) != before:
            self._log.save_definitions(definitions)
        return events

    def _judge_last(self, rule: Rule, state: AlarmState, now: datetime) -> Outcome:
        """Judge the gauge's last level, which a blind reading may have followed."""
        if isinstance(rule, StationRule):
            return Outcome(state)
        if isinstance(rule, WaveAlarm):
            if state.grounds.significant_height_m is None:
                return Outcome(state)
            return engine.judge(rule, state, examine_waves(rule, state.grounds), now)
        if not (last := self._readings.latest().get(rule.gauge, LatestReadings()).last):
            return Outcome(state)
        levels = self._readings.before(last, _LAST_LEVEL_S)
        if isinstance(rule, FlowAlarm):
            levels = [one for one in (last, *levels) if flow_value(rule, one) is not None]
        if not (level := next((one for one in levels if not one.late), None)):
            return Outcome(state)
        newest = self._members(rule.gauge).newest
        members = engine.MemberReadings([one for one in newest.values() if one], newest)
        outcome = engine.step(rule, state, level, self._history(rule, level), now, members=members)
        # A level from before the gauge went blind can raise an alarm, but is no proof of safety.
        is_proof = level.seq == last.seq or outcome.state.danger != state.danger
        return outcome if is_proof else Outcome(state)

    def _history(self, rule: AlarmRule | FlowAlarm, reading: Reading) -> list[Reading]:
        return self._readings.before(reading, engine.history_s(rule))

    def _members(self, gauge: str, used: Sequence[Reading] = ()) -> engine.MemberReadings:
        for rule in self._config.combined:
            if rule.id == gauge:
                latest = self._readings.latest()
                newest = {one: latest.get(one, LatestReadings()).last for one in rule.gauges}
                return engine.MemberReadings(used, newest)
        return engine.NO_MEMBERS

    def _episode_seen(self, alarm: str, event_id: str, state: AlarmState) -> str:
        """Return the episode of the event that someone saw, unless a significant one followed."""
        if not (events := self._log.events_since(alarm, event_id)):
            raise UsageError(f"Alarm {alarm} has no event {event_id!r}; give its newest, or none.")
        seen, *later = events
        is_outdated = any(event.get("update") in SIGNIFICANT_UPDATES for event in later)
        if seen["episode"] == state.episode and is_outdated:
            raise UsageError(f"Alarm {alarm} has news since that event; acknowledge its newest.")
        return str(seen["episode"])

    def _list_open(self, states: Mapping[str, AlarmState]) -> list[OpenAlarm]:
        """List the alarms that need an answer, which those of a backlog do not."""
        found = []
        for id_, rule in self.rules.items():
            if (state := states[id_]).raised and not state.backlog_at:
                by = state.acknowledged_by
                member = Member(rule.severity, state.confirmed, state.episode, bool(by))
                found.append(OpenAlarm(id_, rule.kind, member, by))
        return found

    def _rule(self, alarm: str) -> Rule:
        if alarm not in self.rules:
            raise UsageError(f"There is no alarm {alarm!r}; use one of {', '.join(self.rules)}.")
        return self.rules[alarm]

    def _commit(self, work: Callable[[], EventsById]) -> None:
        if events := self._database.atomically(work):
            for event in events.values():
                log.warning("%s", event.message)
            self._evidence.illustrate(events, self._clock())

    def _advance_all(self, advance: Callable[[Rule, AlarmState, datetime], Outcome]) -> EventsById:
        states, now = self.states(), self._clock()
        outcomes = {id_: advance(rule, states[id_], now) for id_, rule in self.rules.items()}
        return self._store(states, outcomes)

    def _store(self, before: dict[str, AlarmState], outcomes: dict[str, Outcome]) -> EventsById:
        for alarm, outcome in outcomes.items():
            if outcome.state != before[alarm]:  # an idle tick must not wear the card
                self._log.save(alarm, outcome.state)
        return self._announce(event for outcome in outcomes.values() for event in outcome.events)

    def _announce(self, events: Iterable[AlarmEvent]) -> EventsById:
        """Store each event, and queue it for its own topic, for CAP and for the targets."""
        # Ids are random, so that they stay unique when a station starts again on a new card.
        by_id = {str(uuid.uuid4()): event for event in events}
        for event_id, event in by_id.items():
            payload = event.payload(event_id) | {"series": Facts(self._database).series()}
            payload = self._log.append(event.rule.id, payload)
            message = self._topics.alarm(event.rule.id, payload)
            # Nothing ever clears an exercise, so the broker must not retain it.
            self._outbox.add(replace(message, retain=not event.exercise), Priority.ALARM)
            if event.is_significant:
                self._cap.announce(payload, self._clock())
            self.incidents.add_event(payload)
        return by_id

    def _withdraw(self, alarm: str, now: datetime) -> None:
        """Make the broker forget an alarm, which would otherwise stay raised there."""
        message = self._topics.alarm(alarm, None)
        if message.topic in self._outbox.retained():
            self._outbox.add(message, Priority.ALARM)
        self._cap.withdraw(alarm, now)
        self.incidents.withdraw(alarm, self._list_open(self.states()))


class CapFeed:
    """The `cap` topic: for each alarm a chain of messages, each replacing those before it.

    Its state is in the database, so call it within a transaction.
    """

    def __init__(self, database: Database, config: Config) -> None:
        self._cap = config.cap
        self._topics = Topics(config.station.id)
        self._facts = Facts(database)
        self._outbox = Outbox(database)

    def announce(self, event: Mapping[str, Any], now: datetime) -> None:
        """Queue the message for an alarm event's payload."""
        alert = Alert(event["id"], now, event)
        if event.get("exercise"):  # it replaces nothing, and is never renewed
            self._queue(alert)
        else:
            self._extend_chain(event["alarm"], alert)

    def renew(self, alarm: str, now: datetime) -> None:
        """Send a raised alarm's message again once half its lifetime has passed."""
        last = self._last(alarm)
        if (
            last
            and last.is_open
            and abs(now - last.sent).total_seconds() >= self._cap.expires_s / 2
        ):
            self._extend_chain(alarm, Alert(str(uuid.uuid4()), now, last.event))

    def withdraw(self, alarm: str, now: datetime) -> None:
        """Cancel the open message of an alarm that was removed."""
        if (last := self._last(alarm)) and last.is_open:
            self._extend_chain(alarm, Alert(str(uuid.uuid4()), now, last.event, withdrawn=True))

    def _extend_chain(self, alarm: str, alert: Alert) -> None:
        last = self._last(alarm)
        if last and last.is_open:
            alert = replace(alert, references=last.references)
        if last and -_SECOND < last.sent - alert.sent < _MINUTE:
            alert = replace(alert, sent=last.sent + _SECOND)  # receivers sort by whole seconds
        self._queue(alert)
        references = (*alert.references, alert.reference(self._cap))[-_MAX_CAP_REFERENCES:]
        record = {**vars(alert), "sent": alert.sent.isoformat(), "references": references}
        self._facts.set(f"cap.{alarm}", json.dumps(record))

    def _queue(self, alert: Alert) -> None:
        self._outbox.add(self._topics.cap(to_xml(alert, self._cap)), Priority.CAP)

    def _last(self, alarm: str) -> Alert | None:
        """Return the last message, with itself among its references. None if that is garbled."""
        try:
            record = json.loads(self._facts.get(f"cap.{alarm}"))
            sent, references = datetime.fromisoformat(record["sent"]), tuple(record["references"])
            return Alert(**record | {"sent": sent, "references": references})
        except (ValueError, KeyError, TypeError):
            return None
