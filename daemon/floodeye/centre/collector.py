"""Collect the stations' messages: store each, then acknowledge it; watch for silence and gaps."""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from datetime import UTC, datetime

from floodeye.centre import alarms
from floodeye.centre.alarms import CentreTimeouts
from floodeye.centre.change import Change
from floodeye.centre.config import CLIENT_ID
from floodeye.centre.database import CentreDatabaseError
from floodeye.centre.incidents import review_incidents
from floodeye.centre.intake import CentreIntake, StationMessage
from floodeye.centre.records import CENTRE
from floodeye.centre.state import MAX_ASKED, MAX_TRIES, StationState
from floodeye.centre.store import CentreStore
from floodeye.config.services import Mqtt
from floodeye.errors import ConfigError, FloodeyeError
from floodeye.mqtt.connection import Connection, ReceivedMessage
from floodeye.mqtt.errors import LoginRefusedError, explain_error

log = logging.getLogger(__name__)

ECHO_S = 3.0  # for the centre's probe to come back
_ALARM_TOPICS = ("alarm/+", "status")
_OTHER_TOPICS = (
    *("level/+", "flow/+", "waves/+", "snapshot/+", "evidence/+"),
    *("config/state", "command/result"),
)
# The supplied access rules let a centre write to any station's `command`, and none has this id.
_PROBE_TOPIC, _PROBE = f"floodeye/{CENTRE}/command", f'{{"station":"{CENTRE}"}}'.encode()
_PROBE_EVERY_S = 10.0
_KEEPALIVE_S = 15
_TIMEOUT_S = 15.0  # for the answer to the login, and again to the subscription
_MAX_BATCH_MESSAGES, _MAX_BATCH_BYTES = 500, 8_000_000
_RETRY_S = 1.0
_REVIEW_EVERY_S = 0.5
_BUSY_BATCH = 5  # this many messages show that the broker's queue is not yet empty
_MAX_CATCH_UP_S = 300.0
_CLOCK_STEP_S = 30.0
_RECOVERY_S = 2.0  # without a failed write, before the database counts as mended
_MAX_IDLE_QUEUE = 20  # a station with no more than this queued has no backlog
_NOTHING_RECEIVED = (
    "the broker took the login, but has passed nothing on, not even the centre's own probe. "
    "Check that its access rules let this user read floodeye/#, and the user name's letter case"
)

RequestReadings = Callable[[str, str, int, int], object]
"""Takes the station, the series, and the first and last seq. It may block."""
RequestEvents = Callable[[str, int, int], object]
"""Takes the station, and the first and last number. It may block."""


class Collector:
    """The centre's main loop. It outlasts outages of the broker and of the database.

    While it is not `connected`, `fault` says why and no level is current.
    """

    def __init__(
        self,
        store: CentreStore,
        mqtt: Mqtt,
        request_readings: RequestReadings | None = None,
        request_events: RequestEvents | None = None,
        *,
        client_id: str = CLIENT_ID,
        timeouts: CentreTimeouts | None = None,
    ) -> None:
        self.connected = False
        self.fault: str | None = None
        self.cannot_store = False
        self._store, self._mqtt, self._client_id = store, mqtt, client_id
        self._request_readings, self._request_events = request_readings, request_events
        self._timeouts = timeouts or CentreTimeouts()
        self._intake = CentreIntake(store)
        self._stopping = threading.Event()
        self._listening_since: datetime | None = None

    @property
    def refused(self) -> Mapping[str, int]:
        """The number of messages refused since the start, by cause."""
        return dict(self._intake.refused)

    def run(self) -> None:
        """Collect until `stop`."""
        # A request waits on the network, which must not delay an alarm.
        requester = threading.Thread(target=self._request_gaps, name="gaps", daemon=True)
        requester.start()
        try:
            while not self._stopping.is_set():
                self._connect_and_collect()
                self._stopping.wait(_RETRY_S)
        finally:
            self.stop()
            requester.join(_RETRY_S)

    def stop(self) -> None:
        """Make `run` end. Any thread may call it."""
        self._stopping.set()

    def _connect_and_collect(self) -> None:
        """Collect until any failure, then hang up: the broker keeps all that is unacknowledged."""
        try:
            self._store.check_writable()
            with closing(StationFeed(self._mqtt, self._client_id)) as feed:
                feed.open()
                self._collect(feed)
        except OSError as error:
            self._report(f"no link to the broker: {explain_error(error, self._mqtt)}")
        except (CentreDatabaseError, ConfigError) as error:
            self.cannot_store = self.cannot_store or isinstance(error, CentreDatabaseError)
            self._report(str(error))
        finally:
            self._mark_disconnected()

    def _collect(self, feed: "StationFeed") -> None:
        opened_at, reviewed = time.monotonic(), datetime.now(UTC)
        while not self._stopping.is_set():
            messages = feed.batch(0.1)
            now = datetime.now(UTC)
            if messages:
                self._intake.take(messages, now)
            feed.acknowledge()
            open_s = time.monotonic() - opened_at
            # A small write may succeed on a full disk, so it takes a while to be sure.
            self.cannot_store = self.cannot_store and open_s < _RECOVERY_S
            if feed.is_subscribed and feed.is_receiving:
                if not (self.connected or self.cannot_store):
                    self._mark_connected(now)
            elif feed.is_subscribed and open_s > ECHO_S:
                self._mark_disconnected()
                self._report(_NOTHING_RECEIVED)
            # What the broker queued looks live but is not, so silence is judged only after it.
            caught_up = len(messages) < _BUSY_BATCH and open_s > _REVIEW_EVERY_S
            if self.connected and (caught_up or open_s > _MAX_CATCH_UP_S):
                self._listening_since = self._listening_since or now
            if (passed_s := abs((now - reviewed).total_seconds())) >= _REVIEW_EVERY_S:
                self._review(now, clock_stepped=passed_s > _CLOCK_STEP_S)
                reviewed = now

    def _mark_connected(self, now: datetime) -> None:
        log.info("Collecting from %s", self._mqtt.host)
        self._store.review(now, listening=True)
        self.connected, self.fault = True, None

    def _mark_disconnected(self) -> None:
        self.connected, self._listening_since = False, None
        if not self.cannot_store:  # otherwise the standby store keeps the views
            self._store.review(datetime.now(UTC), listening=False)

    def _review(self, now: datetime, clock_stepped: bool) -> None:
        if self._listening_since:
            if clock_stepped:  # or the machine was suspended, and did not listen
                self._listening_since = now
            with self._store.changing(now) as change:
                review_alarms(change, self._timeouts, self._listening_since)
        if not self.cannot_store:
            self._store.review(now, self.connected)

    def _request_gaps(self) -> None:
        while self._request_readings and not self._stopping.wait(_REVIEW_EVERY_S):
            if not self._listening_since:
                continue
            store, now = self._store, datetime.now(UTC)
            with suppress(CentreDatabaseError):  # the main loop reports it
                if self._request_events:
                    request_missing_events(
                        store, self._request_events, now, self._timeouts.event_gap_s
                    )
                request_missing_readings(store, self._request_readings, now, self._timeouts.gap_s)

    def _report(self, cause: str) -> None:
        if cause != self.fault:
            log.error("Not collecting: %s", cause)
        self.fault = cause


class StationFeed:
    """Every station's messages on one connection, in batches that are acknowledged by hand.

    It is for one thread, and raises OSError when the connection fails. The session is persistent,
    so the broker queues messages while the centre is away. With `alarms_only` it receives just
    events and statuses, and leaves no session behind.
    """

    def __init__(self, broker: Mqtt, client_id: str, alarms_only: bool = False) -> None:
        suffixes = _ALARM_TOPICS if alarms_only else _ALARM_TOPICS + _OTHER_TOPICS
        self._topics = [f"floodeye/+/{suffix}" for suffix in suffixes]
        # Always MQTT 3.1.1: a broker need not resume a session under another version.
        self._connection = Connection(
            broker,
            client_id,
            _TIMEOUT_S,
            self._hold,
            keepalive_s=_KEEPALIVE_S,
            persistent=not alarms_only,
            manual_ack=True,
        )
        self._held: list[ReceivedMessage] = []
        self._held_bytes = 0
        self._opened_at = self._probed_at = self._received_at = -math.inf
        self._has_echoed = False

    @property
    def is_subscribed(self) -> bool:
        """Whether the broker has granted the subscription."""
        return self._connection.is_subscribed

    @property
    def is_receiving(self) -> bool:
        """Whether the broker is known to pass messages on. A subscription alone proves nothing.

        The centre sends itself a probe now and then. Where it may not, any message is proof.
        """
        silent_s = time.monotonic() - self._received_at
        return silent_s < (2 * _PROBE_EVERY_S + ECHO_S if self._has_echoed else math.inf)

    def open(self) -> None:
        """Log in and subscribe. Queued messages may arrive before the subscription is granted."""
        self._connection.open()
        self._connection.subscribe([*self._topics, _PROBE_TOPIC])
        self._opened_at = time.monotonic()

    def batch(self, wait_s: float) -> list[StationMessage]:
        """Return the messages not yet acknowledged, waiting up to `wait_s` for the first."""
        if self.is_subscribed and time.monotonic() - self._probed_at > _PROBE_EVERY_S:
            self._probed_at = time.monotonic()
            self._connection.publish_unacknowledged(_PROBE_TOPIC, _PROBE)
        self._connection.poll(wait_s)
        count = 0
        while count < len(self._held) < _MAX_BATCH_MESSAGES and self._held_bytes < _MAX_BATCH_BYTES:
            count = len(self._held)
            self._connection.poll(0)
        if self._connection.refused_subscriptions - {_PROBE_TOPIC}:
            raise LoginRefusedError("the broker does not let this login read floodeye/#")
        if not self.is_subscribed and time.monotonic() - self._opened_at > _TIMEOUT_S:
            raise TimeoutError("the broker does not answer")
        return [StationMessage(one.topic, one.payload, one.retained) for one in self._held]

    def acknowledge(self) -> None:
        """Let the broker forget the last batch. Call it only once that is stored."""
        self._connection.acknowledge(self._held)
        self._held, self._held_bytes = [], 0

    def close(self) -> None:
        """Log out. The broker keeps what was not acknowledged."""
        self._connection.disconnect()

    def _hold(self, message: ReceivedMessage) -> None:
        self._received_at = time.monotonic()
        if message.topic == _PROBE_TOPIC:
            self._has_echoed = True
            self._connection.acknowledge([message])  # in case another client sent it at QoS 1
        else:
            self._held.append(message)
            self._held_bytes += len(message.payload)


def review_alarms(change: Change, timeouts: CentreTimeouts, listening_since: datetime) -> None:
    """Advance every station's silence and alarms to the time of `change`."""
    alarms.raise_silences(change, timeouts, listening_since)
    for station in list(change.before):
        alarms.review_station(change, station, listening_since)
        review_incidents(change, station)


def request_missing_readings(
    store: CentreStore, request: RequestReadings, now: datetime, quiet_s: float
) -> None:
    """Request missing readings: at most one range for each series of each station."""
    for state in store.states():
        for series, ledger in state.ledgers.items():
            is_due = ledger.due(now, quiet_s) and _can_answer(store, state)
            if is_due and (seqs := _record_request(store, state.id, series, now, quiet_s)):
                try:
                    request(state.id, series, *seqs)
                except FloodeyeError as error:
                    log.warning("Could not ask %s for missing readings: %s", state.id, error)


def request_missing_events(
    store: CentreStore, request: RequestEvents, now: datetime, quiet_s: float
) -> None:
    """Request missing alarm events: at most one range for each station."""
    for state in store.states():
        is_due = state.event_ledger and state.event_ledger.due(now, quiet_s)
        if not (is_due and _can_answer(store, state)):
            continue
        with store.changing(now) as change:
            ledger = change[state.id].event_ledger
            if not (ledger and (gap := ledger.due(now, quiet_s))):
                continue
            change.set(state.id, event_ledger=ledger.with_request(gap, now))
        try:
            request(state.id, gap.first, gap.last)
        except FloodeyeError as error:
            log.warning("Could not ask %s for missing alarm events: %s", state.id, error)


def _can_answer(store: CentreStore, state: StationState) -> bool:
    """Tell whether a station is online, and has no backlog that may yet fill the gap."""
    view, status = store.station(state.id), state.status
    if view is None or (status and (status.queue_depth or 0) > _MAX_IDLE_QUEUE):
        return False
    # Before its first live message, a retained status is all that is known of a station.
    is_said_online = status is not None and status.state == "online" and state.life.heard is None
    return view.contact == "online" or (view.contact == "unknown" and is_said_online)


def _record_request(
    store: CentreStore, station: str, series: str, now: datetime, quiet_s: float
) -> tuple[int, int] | None:
    """Return the first and last seq to request, or None if none is due or the gap is given up.

    The attempt is stored before it is made, so that restarts do not multiply requests.
    """
    with store.changing(now) as change:
        ledgers = change[station].ledgers
        if series not in ledgers or not (gap := ledgers[series].due(now, quiet_s)):
            return None
        change.set(station, ledgers=ledgers | {series: ledgers[series].with_request(gap, now)})
        if gap.tries >= MAX_TRIES:
            log.warning("%s did not send readings %s to %s again", station, gap.first, gap.last)
            change.count(station, "given_up", gap.size)
            return None
    return max(gap.first, gap.last - MAX_ASKED + 1), gap.last
