"""Receive signed messages at a running station, and carry out commands.

Loaded only where a key is trusted. `reload.py` applies the configurations that arrive.
"""

import logging
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

from floodeye.errors import FloodeyeError, RefusedError, UsageError
from floodeye.mqtt.topics import Topics
from floodeye.remote.config import outline_config
from floodeye.remote.messages import (
    Acknowledge,
    Command,
    Exercise,
    Measure,
    Resend,
    ResendEvents,
    SendPictures,
    Snapshot,
)
from floodeye.remote.receiver import RemoteResponder, RemoteVerifier, ReplayGuard, VerifiedMessage
from floodeye.station.settings import ConfigSource
from floodeye.station.station import RunningStation
from floodeye.store.alarms import AlarmLog
from floodeye.store.database import Database, Facts
from floodeye.store.outbox import Message, Outbox
from floodeye.store.readings import ReadingLog
from floodeye.store.schema import Priority
from floodeye.store.waves import WaveLog
from floodeye.supervisor import Supervisor

log = logging.getLogger(__name__)

VERIFYING_S = 10.0
COMMANDS_AT_ONCE = 10  # then the tick gets its turn
MAX_RESENT = 10_000  # waiting at once: a week at one a minute, and 3 MB of a metered link
MAX_RESENT_EVENTS = 500
_BATCH = 200  # rows a transaction: an alarm never waits for more
_INTERRUPTED = "the station stopped or lost power before the change had proved itself"


class RemoteControl:
    """For the main thread only. It lasts as long as the list of trusted keys stays the same."""

    def __init__(
        self,
        source: ConfigSource,
        database: Database,
        supervisor: Supervisor,
        station: RunningStation,
    ) -> None:
        identity, keys = station.config.station, station.config.remote.trusted_keys
        self._source, self._database, self._topics = source, database, Topics(identity.id)
        self.responder = RemoteResponder(identity.id, database)
        self.verifier = RemoteVerifier(identity.id, keys, self.responder.refuse)
        self._guard = ReplayGuard(identity.data_dir, Facts(database))
        if source.state.outcome == "applying":
            source.conclude("rolled_back", _INTERRUPTED)
        self.announce(station)
        self._thread = supervisor.spawn("remote control", self.verifier.run)

    def close(self) -> None:
        self.verifier.close()
        self._thread.join(VERIFYING_S)

    def has_work(self) -> bool:
        """Tell whether a command or a new configuration has arrived, once all is verified."""
        self.verifier.wait_until_verified(VERIFYING_S)
        known = self._source.state.digest
        return bool(self.verifier.commands) or any(c.digest != known for c in self.verifier.configs)

    def announce(self, station: RunningStation) -> Message:
        """Queue the `config/state` message, and return it."""
        state = self._source.state
        fields = state.model_dump(exclude={"version", "overlay"})
        if misfit := self._source.misfit:
            fields["reason"] = "; ".join(filter(None, [state.reason, misfit]))
        return self.responder.state(fields, outline_config(station.config, station.ranges_m))

    def obey_commands(self, station: RunningStation) -> None:
        """Carry out the commands that have arrived, and queue their results."""
        for _ in range(min(len(self.verifier.commands), COMMANDS_AT_ONCE)):
            self._obey(self.verifier.commands.popleft(), station)

    def _obey(self, signed: VerifiedMessage[Command], station: RunningStation) -> None:
        command, clock = signed.body, station.health().clock
        try:
            self._guard.admit(command, clock.time, clock.trusted)
        except RefusedError as error:
            self.responder.refuse("command", signed.digest, str(error), command)
            return
        try:
            count = self._carry_out(command, station)
        except FloodeyeError as error:
            log.warning("Command %s from %s failed: %s", command.action, command.by, error)
            self.responder.result(signed.digest, command, outcome="failed", reason=str(error))
        else:
            log.info("Command %s from %s is done", command.action, command.by)
            self.responder.result(signed.digest, command, outcome="done", count=count)

    def _carry_out(self, command: Command, station: RunningStation) -> int | None:
        """Return the number of messages queued, for the commands that send stored ones."""
        database, topics = self._database, self._topics
        match command:
            case Measure():
                station.measure_now(command.camera)
            case Snapshot():
                station.request_snapshot(command.camera)
            case SendPictures():
                evidence, now = station.recorder.evidence, datetime.now(UTC)
                return evidence.send_stored(command.gauge, command.times, command.within_s, now)
            case Acknowledge():
                station.alarms.acknowledge(command.alarm, command.by, command.event_id)
            case Exercise():
                station.alarms.exercise(command.alarm)
            case Resend(start=datetime() as start, end=datetime() as end):
                return resend_readings(database, topics, start, end)
            case Resend(first_seq=int() as first, last_seq=int() as last):
                return resend_readings(database, topics, first, last, command.series)
            case ResendEvents():
                return resend_events(database, topics, command.first_number, command.last_number)
        return None


def resend_readings(
    database: Database,
    topics: Topics,
    start: datetime | int,
    end: datetime | int,
    series: str | None = None,
) -> int:
    """Queue again the readings between two times or two `seq`, both included. Return how many.

    The wave records that they ended go with them.
    """
    readings, outbox = ReadingLog(database), Outbox(database)
    if isinstance(start, datetime) and isinstance(end, datetime) and start <= end:
        seqs = readings.seqs_by_time(start, end, MAX_RESENT + 1)
    elif isinstance(start, int) and isinstance(end, int) and start <= end:
        seqs = readings.seqs_in_range(start, end, series, MAX_RESENT + 1)
    else:
        raise UsageError(
            f"Cannot resend from {start} to {end}; give two times or two seq, in order."
        )
    _check_room(len(seqs), outbox)

    def queue(batch: list[int]) -> int:
        found = list(readings.with_series(batch))
        for reading, its_series in found:
            outbox.add(topics.level(reading, its_series), Priority.RESENT)
        for waves in WaveLog(database).ended_by(batch):
            payload = waves.encode(vars(waves))
            outbox.add(topics.message(f"waves/{waves.rig}", payload), Priority.RESENT)
        return len(found)

    batches = (seqs[at : at + _BATCH] for at in range(0, len(seqs), _BATCH))
    return sum(database.atomically(partial(queue, batch)) for batch in batches)


def resend_events(database: Database, topics: Topics, first: int, last: int) -> int:
    """Queue again, not retained, the alarm events between two numbers. Return how many."""
    outbox = Outbox(database)

    def queue() -> int:
        events = AlarmLog(database).events_between(first, last, MAX_RESENT_EVENTS)
        _check_room(len(events), outbox)
        for event in events:
            message = topics.alarm(event["alarm"], event | {"resent": True})
            outbox.add(replace(message, retain=False), Priority.RESENT)
        return len(events)

    return database.atomically(queue)


def _check_room(count: int, outbox: Outbox) -> None:
    if count > MAX_RESENT:
        raise UsageError(f"That range holds over {MAX_RESENT} readings; ask for it in parts.")
    if count + (waiting := outbox.waiting(Priority.RESENT)) > MAX_RESENT:
        raise UsageError(f"{waiting} readings still wait to be resent; ask again when they are in.")
