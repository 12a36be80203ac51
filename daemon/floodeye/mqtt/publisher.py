"""Carry a station's outbox to the broker, most urgent first, and reconnect after every failure.

A message leaves the outbox only once the broker has acknowledged it. See "Delivery" in
docs/mqtt.md.
"""

import logging
import random
import re
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Protocol

from floodeye.config.services import Mqtt
from floodeye.errors import ConfigError
from floodeye.mqtt.connection import Connection, ReceivedMessage, WakeupSocket
from floodeye.mqtt.errors import OversizeError, PublishRefusedError, explain_error
from floodeye.rates import TokenBucket, backoff_s
from floodeye.store.outbox import Message, Outbox, OutboxEntry
from floodeye.store.schema import Priority

log = logging.getLogger(__name__)

WINDOW = 10  # messages in flight; alarms may use as many again, so they never wait for room
TIMEOUT_S = 30.0  # for the broker's answer
FIRST_RETRY_S, MAX_RETRY_S = 1.0, 15.0
MAX_CONNECT_S = 300.0  # DNS, each address, TLS and the login all have a timeout of their own
IDLE_S = 5.0  # between checks of the keep-alive
STOP_S = 1.0  # for the last messages, and again for the last status
UNSUBSCRIBED_S = 900.0  # without remote control, after an oversized message
LOSSES_TO_SUSPECT = 2  # connections lost with a message in flight, before it is sent alone
FIRST_HOLD_S, MAX_HOLD_S = 60.0, 900.0  # before a message that broke a connection is tried again
_FLOW_TOPIC = re.compile(r"floodeye/[^/]+/flow/.*")
_ESSENTIAL_TOPIC = re.compile(r"floodeye/[^/]+/(status|level/.*|alarm/.*)")


class StatusSource(Protocol):
    """The station's status messages. They describe the present, so they skip the outbox."""

    def online(self) -> Message: ...
    def stopped(self) -> Message: ...
    def lost(self) -> Message: ...


@dataclass(frozen=True)
class RemoteSubscription:
    """The topics of remote control, and who receives their messages.

    `on_message(topic, payload)` runs on the publisher's thread, so it must only queue the message.
    A payload far over `max_payload_bytes` is never received.
    """

    topics: tuple[str, ...]
    on_message: Callable[[str, bytes], None]
    max_payload_bytes: int


class Publisher:
    """The station's publisher. `run` needs a thread of its own; any thread may call the rest.

    Create it before anything is added to the outbox: what is there already counts as a backlog.
    """

    def __init__(
        self,
        broker: Mqtt,
        client_id: str,
        outbox: Outbox,
        status: StatusSource,
        timeout_s: float = TIMEOUT_S,
    ) -> None:
        self.connected = False
        self.has_connected = False
        self.proven = False  # a message is known to have passed the broker's access rules
        self.fault: str | None = None  # why there is no connection, and the fix
        self.subscription: RemoteSubscription | None = None  # set it before `run`
        self.has_successor = False  # another publisher follows at once, so a stop is not announced
        self._broker, self._client_id, self._timeout_s = broker, client_id, timeout_s
        self._outbox, self._status = outbox, status
        self._last_id_at_start = outbox.last_id()
        self._refusals = _Refusals()
        self._wakeup = WakeupSocket()
        self._stopping = threading.Event()
        self._status_due = threading.Event()
        self._all_sent = threading.Event()
        self._is_orderly = True
        self._was_refused = False
        self._unsubscribed_until = 0.0
        self._failures = 0  # in a row
        self._progress_due_at = time.monotonic()

    @property
    def refused_topics(self) -> frozenset[str]:
        """The inessential topics that the broker refuses. Their messages are dropped."""
        return self._refusals.topics | self._refusals.suspended_topics()

    def wake(self) -> None:
        """Tell the publisher that the outbox has new messages."""
        self._wakeup.wake()

    def refresh_status(self) -> None:
        """Have the present status published."""
        self._status_due.set()
        self.wake()

    def wait_until_sent(self, timeout_s: float) -> bool:
        """Wait until the broker has acknowledged all that it will take. True if none is left."""
        deadline = time.monotonic() + timeout_s
        while True:
            self._all_sent.clear()
            self.wake()
            if not self._all_sent.wait(max(deadline - time.monotonic(), 0)):
                return False
            waiting = self._outbox.first(1).keys()
            if waiting <= self._refusals.held_keys():
                return not waiting

    def is_alive_within(self, seconds: float) -> bool:
        """Tell whether the thread is at most this late. An absent broker does not make it late."""
        return time.monotonic() - self._progress_due_at <= seconds

    def stop(self, orderly: bool = True) -> None:
        """Make `run` send what it can in a moment, and end. Unless `orderly`, the will is sent."""
        self._is_orderly = orderly
        self._stopping.set()
        self.wake()

    def run(self) -> None:
        """Connect and publish until `stop`."""
        while not self._stopping.is_set():
            try:
                self._connect_and_publish()
            except OSError as error:
                self._back_off(explain_error(error, self._broker))
            except ConfigError as error:  # a password or certificate may yet be put in place
                self._back_off(str(error))

    def _connect_and_publish(self) -> None:
        self._expect_progress_within(MAX_CONNECT_S)
        will = self._status.lost()
        remote = self.subscription if time.monotonic() >= self._unsubscribed_until else None
        connection = Connection(
            self._broker,
            self._client_id,
            self._timeout_s,
            self._pass_on,
            try_version_5=True,
            max_payload_bytes=remote.max_payload_bytes if remote else 0,
        )
        with closing(connection):
            connection.open(will)
            connection.subscribe(remote.topics if remote else (), echo_topic=will.topic)
            try:
                self._publish(connection, must_resubscribe=remote is not self.subscription)
            except OversizeError:  # it may be retained, and would then come with every connection
                self._unsubscribed_until = time.monotonic() + UNSUBSCRIBED_S
                raise
            except PublishRefusedError:
                self._was_refused = True
                raise
            except OSError:
                self._note_lost_connection(connection.in_flight)
                raise
            finally:
                self.connected = self.proven = False

    def _pass_on(self, message: ReceivedMessage) -> None:
        if self.subscription:
            self.subscription.on_message(message.topic, message.payload)

    def _publish(self, connection: Connection, must_resubscribe: bool) -> None:
        """Publish until `stop`, or until it is time to reconnect with remote control."""
        backlog_end = self._outbox.last_id() if self.fault else self._last_id_at_start
        self._status_due.clear()
        order = SendOrder(
            self._outbox, self._status.online, backlog_end, self._broker.backlog_per_s
        )
        window = _SendWindow(connection, self._outbox, order, self._refusals)
        while not self._stopping.is_set():
            self._expect_progress_within(IDLE_S)
            may_resubscribe = must_resubscribe and time.monotonic() >= self._unsubscribed_until
            if may_resubscribe and window.is_done():
                connection.disconnect()
                return
            if self._status_due.is_set():
                self._status_due.clear()
                order.refresh_status(with_states=not connection.can_retain)
            window.fill()
            self._update_connected(connection, window)
            if window.is_done() and connection.caught_up:
                self._all_sent.set()
            window.collect_answers(IDLE_S, self._wakeup)
            self._wakeup.clear()  # before the outbox is read again, so that no wake-up is missed
            if connection.refused_subscriptions:
                connection.refused_subscriptions.clear()
                log.error("The broker refuses the remote control topics; check its access rules")
        window.flush(STOP_S)
        if self._is_orderly:
            self._log_out(connection)

    def _update_connected(self, connection: Connection, window: "_SendWindow") -> None:
        """Count as connected once the broker takes a message, or after a refusal all of them."""
        self.proven = connection.is_proven
        if self.connected or not connection.has_delivered:
            return
        if not self._was_refused or window.is_done():
            self.connected, self.has_connected, self.fault = True, True, None
            self._failures, self._was_refused = 0, False
            log.info("Connected to %s; %d messages wait", self._broker.url, self._outbox.depth())

    def _log_out(self, connection: Connection) -> None:
        deadline = time.monotonic() + STOP_S
        if not self.has_successor:
            connection.publish(OutboxEntry(self._status.stopped()))
        while connection.in_flight and time.monotonic() < deadline:
            self._outbox.remove(connection.poll(deadline - time.monotonic()))
        if not connection.in_flight:  # otherwise the will has to say "offline"
            connection.disconnect()

    def _note_lost_connection(self, in_flight: list[OutboxEntry]) -> None:
        if not (entry := self._refusals.blame(in_flight)):
            return
        outcome = "the message is kept for a later try"
        if entry.priority == Priority.SNAPSHOT:
            outcome = "the picture is dropped"
            self._outbox.remove([entry])
            self._refusals.forget(entry)
        elif self._refusals.suspend(entry):
            outcome = f"that topic is left out for {MAX_HOLD_S / 60:g} minutes"
        log.error(
            "The broker will not take %d bytes on %s; %s. Check its size limit and access rules.",
            len(entry.message.payload),
            entry.message.topic,
            outcome,
        )

    def _back_off(self, cause: str) -> None:
        if cause != self.fault:  # once a cause, so that a month's outage does not fill the journal
            log.warning("No link to %s: %s. Messages wait on disk.", self._broker.url, cause)
        self.fault = cause
        self._failures += 1
        wait_s = backoff_s(self._failures, FIRST_RETRY_S, MAX_RETRY_S)
        self._expect_progress_within(wait_s)
        # The jitter keeps a fleet from returning to a restarted broker all at once.
        self._stopping.wait(wait_s * random.uniform(0.5, 1))

    def _expect_progress_within(self, seconds: float) -> None:
        self._progress_due_at = time.monotonic() + seconds


class SendOrder:
    """The order in which messages go out on one connection.

    Rows up to the id `backlog_end` waited through an outage, and are paced at `per_s`. Later ones
    are fresh. Each connection starts with the status, and repeats every retained state.
    """

    def __init__(
        self, outbox: Outbox, status: Callable[[], Message], backlog_end: int, per_s: float
    ) -> None:
        self._outbox, self._status, self._backlog_end = outbox, status, backlog_end
        self._pace = TokenBucket(WINDOW, per_s)
        self._due_status: OutboxEntry | None = OutboxEntry(status())
        outbox.forget_withdrawn()
        waiting = {entry.message.topic for entry in outbox.newest()}
        self._states_to_repeat = outbox.retained().keys() - waiting
        self._newest_in_backlog = outbox.newest(backlog_end)  # of each topic

    def refresh_status(self, with_states: bool = False) -> None:
        """Queue the status. `with_states` adds the retained states, for a broker keeping none."""
        self._due_status = OutboxEntry(self._status())
        if with_states:
            retained = self._outbox.retained()
            self._states_to_repeat |= {topic for topic in retained if retained[topic].payload}

    def pause_s(self) -> float:
        """Return the time until the backlog may send another full window."""
        return self._pace.wait_s(time.monotonic(), WINDOW)

    def next(self, skip: set[int | str], backlog: bool) -> OutboxEntry | None:
        """Return the most urgent message whose key is not in `skip`.

        The paced messages count only with `backlog`. Only a topic's present state is retained.
        """
        candidates = (entry for entry in self._candidates(skip, backlog) if entry.key not in skip)
        entry = next(candidates, None)
        if entry is None or entry.id is None or not entry.message.retain:
            return entry
        message = entry.message
        present = self._outbox.retained().get(message.topic, message)
        return replace(entry, message=replace(message, retain=message == present))

    def sent(self, entry: OutboxEntry) -> None:
        """Record that a message from `next` has been published."""
        topic = entry.message.topic
        if entry is self._due_status:
            self._due_status = None
        is_old = entry.priority > Priority.CAP and (entry.id or 0) <= self._backlog_end
        if is_old or entry.priority == Priority.RESENT:
            self._pace.take(time.monotonic())
        self._newest_in_backlog = [one for one in self._newest_in_backlog if one.id != entry.id]
        if entry.message.retain:
            self._states_to_repeat.discard(topic)
        elif topic in self._outbox.retained():
            # An older event is followed by the state, for subscribers that believe the last one.
            self._states_to_repeat.add(topic)

    def _candidates(self, skip: set[int | str], backlog: bool) -> Iterator[OutboxEntry]:
        count, end, outbox = len(skip) + 1, self._backlog_end, self._outbox
        if self._due_status:
            yield self._due_status
        yield from self._newest(Priority.ALARM)
        yield from outbox.oldest(Priority.ALARM, count, after=end)
        old_events = outbox.oldest(Priority.ALARM, count, up_to=end)
        yield from self._states(
            but={one.message.topic for one in old_events if one.key not in skip}
        )
        yield from outbox.oldest(Priority.CAP, count)
        yield from self._newest(Priority.READING)
        yield from outbox.oldest(Priority.READING, count, after=end)
        yield from old_events
        yield from self._newest(Priority.SNAPSHOT)
        yield from outbox.oldest(Priority.SNAPSHOT, count, after=end)
        if backlog:
            yield from outbox.oldest(Priority.READING, count, up_to=end)
            yield from outbox.oldest(Priority.RESENT, count)
            yield from outbox.oldest(Priority.SNAPSHOT, count, up_to=end)

    def _newest(self, priority: Priority) -> list[OutboxEntry]:
        return [entry for entry in self._newest_in_backlog if entry.priority == priority]

    def _states(self, but: set[str]) -> list[OutboxEntry]:
        """Read the states to repeat afresh, so that one never follows a newer one."""
        due = self._states_to_repeat - but
        retained = self._outbox.retained() if due else {}
        return [OutboxEntry(message) for topic, message in retained.items() if topic in due]


class _Refusals:
    """What the broker will not take, remembered across connections so that it blocks nothing else.

    MQTT 3.1.1 has no way to refuse one message: a broker closes the connection, as a bad link does.
    So a message is blamed only after several losses, the last with nothing else in flight.
    """

    def __init__(self) -> None:
        self.topics: frozenset[str] = frozenset()  # that an MQTT 5 broker has said it refuses
        self._losses: Counter[int | str] = Counter()
        self._held_until: dict[int | str, float] = {}
        self._suspended_until: dict[str, float] = {}
        self.accepted_topics: set[str] = set()

    def blame(self, in_flight: Sequence[OutboxEntry]) -> OutboxEntry | None:
        """Count a lost connection. Hold back and return the message to blame, if there is one."""
        self._losses.update({entry.key for entry in in_flight})
        if len(in_flight) != 1:
            return None
        (entry,) = in_flight
        if (losses_alone := self._losses[entry.key] - LOSSES_TO_SUSPECT) < 1:
            return None
        hold_s = backoff_s(losses_alone, FIRST_HOLD_S, MAX_HOLD_S)
        self._held_until[entry.key] = time.monotonic() + hold_s
        return entry

    def suspend(self, entry: OutboxEntry) -> bool:
        """Have a blamed message's topic dropped for a while, if it is a flow's that never passed.

        One comes with every reading, and each would break the connection for the levels too.
        """
        topic = entry.message.topic
        if topic in self.accepted_topics or not _FLOW_TOPIC.fullmatch(topic):
            return False
        self._suspended_until[topic] = time.monotonic() + MAX_HOLD_S
        self.forget(entry)
        return True

    def suspended_topics(self) -> set[str]:
        """Return the topics whose messages are dropped unsent. Any thread may call it."""
        now = time.monotonic()
        return {topic for topic, until in self._suspended_until.copy().items() if until > now}

    def forget(self, entry: OutboxEntry) -> None:
        """Clear the record of a message that has left the outbox."""
        self._losses.pop(entry.key, None)
        self._held_until.pop(entry.key, None)

    def is_suspect(self, entry: OutboxEntry) -> bool:
        """Tell whether a message must be sent alone, to learn if it breaks the connection."""
        return self._losses[entry.key] >= LOSSES_TO_SUSPECT

    def held_keys(self) -> set[int | str]:
        """Return the keys of the messages that must not be tried yet. Any thread may call it."""
        now = time.monotonic()
        return {key for key, until in self._held_until.copy().items() if until > now}


@dataclass(frozen=True)
class _SendWindow:
    """The messages in flight on one connection: taken from the outbox, removed once answered."""

    connection: Connection
    outbox: Outbox
    order: SendOrder
    refusals: _Refusals

    def fill(self) -> None:
        """Publish messages while there is room."""
        # The backlog goes a window at a time, so that its acknowledgements can share a commit.
        backlog = not self.connection.in_flight and not self.order.pause_s()
        while (entry := self._next(backlog)) and self._has_room_for(entry):
            if entry.message.topic in self.refusals.suspended_topics():
                self.outbox.remove([entry])
            else:
                self.connection.publish(entry)
            self.order.sent(entry)

    def collect_answers(self, wait_s: float, wakeup: WakeupSocket | None = None) -> None:
        """Wait for the broker, or until the backlog's turn, and remove what it has answered."""
        if not self.connection.in_flight and self._next(backlog=True):
            wait_s = min(wait_s, self.order.pause_s())
        accepted = self.connection.poll(wait_s, wakeup)
        self.outbox.remove(accepted)
        for entry in accepted:
            self.refusals.forget(entry)
            self.refusals.accepted_topics.add(entry.message.topic)
        while self.connection.refused_messages:
            self._handle_refusal(*self.connection.refused_messages.pop(0))

    def flush(self, timeout_s: float) -> None:
        """Publish until nothing is left or `timeout_s` passes."""
        deadline = time.monotonic() + timeout_s
        while not self.is_done() and time.monotonic() < deadline:
            self.fill()
            self.collect_answers(deadline - time.monotonic())

    def is_done(self) -> bool:
        """Tell whether nothing is left but what the broker refuses."""
        return not self.connection.in_flight and not self._next(backlog=True)

    def _handle_refusal(self, entry: OutboxEntry, reason: str) -> None:
        """Drop a refused message, unless it is a status, level or alarm: then the link is down."""
        topic = entry.message.topic
        if _ESSENTIAL_TOPIC.fullmatch(topic) or reason != "Not authorized":
            raise PublishRefusedError(f"the broker refuses {topic} ({reason})")
        if topic not in self.refusals.topics:
            log.error("The broker refuses %s, so it is not sent. Check its access rules.", topic)
        self.refusals.topics |= {topic}
        self.outbox.remove([entry])

    def _next(self, backlog: bool) -> OutboxEntry | None:
        in_flight = {entry.key for entry in self.connection.in_flight}
        return self.order.next(in_flight | self.refusals.held_keys(), backlog)

    def _has_room_for(self, entry: OutboxEntry) -> bool:
        if not (in_flight := self.connection.in_flight):
            return True
        if any(self.refusals.is_suspect(other) for other in (entry, *in_flight)):
            return False
        if entry.priority == Priority.SNAPSHOT:  # an alarm waits behind one picture at most
            return False
        return len(in_flight) < (2 * WINDOW if entry.priority == Priority.ALARM else WINDOW)
