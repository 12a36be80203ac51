"""Deliver one target's durable queue of notices, in order, backing off while the target fails."""

import heapq
import logging
import threading
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Protocol

from floodeye.alarms.wording import describe_exercise
from floodeye.display import Site
from floodeye.errors import FloodeyeError
from floodeye.notify.incidents import Incident
from floodeye.notify.links import LinkMaker
from floodeye.notify.notice import AlarmEntry, Notice, Situation, write_bulletin
from floodeye.notify.routes import Route
from floodeye.payloads import AlarmPayload
from floodeye.rates import backoff_s

log = logging.getLogger(__name__)

FIRST_RETRY_S, MAX_RETRY_S = 2.0, 120.0
MAX_REJECTIONS = 5  # of one notice, which would otherwise block all behind it
PICTURE_WAIT_S = 3.0  # a picture follows its alarm, which must not wait for long
_POLL_S, _PICTURE_POLL_S = 5.0, 0.1
_MAX_REMEMBERED = 10_000


class DeliveryError(FloodeyeError):
    """A delivery failed. The text is safe to log and show: it quotes nothing from the target."""


class RejectedError(DeliveryError):
    """The target works, but will not take this bulletin."""


@dataclass(frozen=True)
class Backoff:
    """When a failing target is next tried. It is stored, so that restarts do not hammer one."""

    failures: int = 0  # in a row
    due: float = 0.0  # seconds since 1970
    fault: str | None = None  # why the last delivery failed

    def after_failure(self, fault: str, now_s: float) -> "Backoff":
        """Return the back-off that follows one more failure."""
        failures = self.failures + 1
        return Backoff(failures, now_s + backoff_s(failures, FIRST_RETRY_S, MAX_RETRY_S), fault)

    def remaining_s(self, now_s: float) -> float:
        """Return the time left to wait. It is bounded, in case the clock has been set back."""
        return min(max(self.due - now_s, 0), MAX_RETRY_S)


class NoticeQueue(Protocol):
    """Durable storage for each channel's notices. Methods raise FloodeyeError while it fails."""

    def subscribe(self, route: Route, arrived: threading.Event) -> None:
        """Queue new entries for the route from now on, and set `arrived` after storing any."""

    def pending(self, channel: str) -> list[Notice]:
        """Return the channel's next notices, each station's in order."""

    def remove(self, notice: Notice) -> None:
        """Remove a notice that was delivered, or is not to be."""

    def load_backoff(self, channel: str) -> Backoff:
        """Return the channel's stored back-off, or an empty one."""

    def save_backoff(self, channel: str, backoff: Backoff) -> None:
        """Store the channel's back-off."""

    def describe(self, entry: AlarmEntry) -> Situation:
        """Return what can be found out about an entry. This never fails."""

    def find_incident(self, entry: AlarmEntry) -> Incident | None:
        """Return an entry's incident, if that is still open. This never fails."""


class NoticeSender:
    """The sender for one route. Only entries that are stored after it is made are queued for it.

    `fallback` holds the notices that arise while `queue` cannot be written. Give `run` a thread of
    its own, so that a dead target delays no other.
    """

    def __init__(
        self,
        route: Route,
        queue: NoticeQueue,
        fallback: NoticeQueue | None = None,
        links: LinkMaker | None = None,
    ) -> None:
        self.route, self._links = route, links
        self.backoff = queue.load_backoff(route.name)
        self.arrived = threading.Event()
        self._queue = queue
        self._queues = [queue, fallback] if fallback else [queue]
        self._stopping = threading.Event()
        self._rejections = 0
        # An ordered set. A failing queue cannot remove what was sent, and once it has recovered it
        # offers again what the fallback has delivered.
        self._done: dict[tuple[str, str], None] = {}
        for one in self._queues:
            one.subscribe(route, self.arrived)

    def run(self) -> None:
        """Deliver notices as they arrive, until `stop`."""
        while not self._stopping.wait(self.backoff.remaining_s(time.time())):
            self.arrived.clear()
            if not self.send_pending() and not self._stopping.is_set():
                self.arrived.wait(_POLL_S)

    def stop(self) -> None:
        """Make `run` return after the delivery in progress."""
        self._stopping.set()
        self.arrived.set()

    def send_pending(self) -> bool:
        """Deliver the waiting notices until one fails. Return True if more may be waiting."""
        pending = self._fetch_pending()
        wanted = self.route.select([notice.entry for _, notice in pending])
        due = {(entry.station, entry.id) for entry in wanted}
        has_removed = False
        for queue, notice in pending:
            entry = notice.entry
            key = entry.station, entry.id
            is_due = key in due and key not in self._done
            if self._stopping.is_set() or (is_due and not self._send(entry)):
                return True
            self._done[key] = None
            if len(self._done) > _MAX_REMEMBERED:
                del self._done[next(iter(self._done))]
            with suppress(FloodeyeError):  # the queue's owner reports it
                queue.remove(notice)
                has_removed = True
        return has_removed

    def _fetch_pending(self) -> list[tuple[NoticeQueue, Notice]]:
        batches = []
        for queue in self._queues:
            with suppress(FloodeyeError):
                batches.append([(queue, notice) for notice in queue.pending(self.route.name)])
        return list(heapq.merge(*batches, key=lambda pair: pair[1].entry.received))

    def _send(self, entry: AlarmEntry) -> bool:
        """Try once. Return True if the entry was delivered or given up."""
        situation, now = self._queue.describe(entry), datetime.now(UTC)
        if not self.route.pictures:
            situation = replace(situation, picture=None)
        elif situation.picture is None and _is_picture_due(entry, now):
            self._stopping.wait(_PICTURE_POLL_S)
            return False
        try:
            link = self._make_link(entry, now)
            self.route.channel.deliver(write_bulletin(entry, situation, link, now))
        except DeliveryError as error:
            return self._record_failure(entry, error)
        if self.backoff.fault:
            log.info("Delivering to %s again", self.route.name)
        self._rejections = 0
        self._set_backoff(Backoff())
        return True

    def _make_link(self, entry: AlarmEntry, now: datetime) -> str | None:
        if not (self._links and self.route.recipient):
            return None
        incident = self._queue.find_incident(entry)
        if incident is None or incident.acknowledged_by:
            return None
        return self._links.make_link(incident, self.route.recipient, now)

    def _record_failure(self, entry: AlarmEntry, error: DeliveryError) -> bool:
        """Back off, or give the entry up and return True."""
        if str(error) != self.backoff.fault:
            log.error("Cannot deliver to %s: %s. Trying again", self.route.name, error)
        if isinstance(error, RejectedError):
            self._rejections += 1
        if self._rejections < MAX_REJECTIONS:
            self._set_backoff(self.backoff.after_failure(str(error), time.time()))
            return False
        log.error("Gave up telling %s of %s at %s", self.route.name, entry.alarm, entry.station)
        self._rejections = 0
        self._set_backoff(Backoff(fault=f"a notice was given up: {error}"))
        return True

    def _set_backoff(self, backoff: Backoff) -> None:
        if backoff != self.backoff:
            self.backoff = backoff
            with suppress(FloodeyeError):  # it still holds until a restart
                self._queue.save_backoff(self.route.name, backoff)


def send_test(
    route: Route, site: Site, picture: bytes | None = None, station: str = "floodeye"
) -> None:
    """Deliver a test notice at once, past the queue and the route's filters.

    Raises DeliveryError. `station` is the id that a webhook and a mail's subject give.
    """
    now = datetime.now(UTC)
    event = AlarmPayload(
        id=str(uuid.uuid4()),
        station=station,
        alarm="_test",
        kind="test",
        state="raised",
        severity="warning",
        time=now,
        message=describe_exercise(station, None),
        gauge=None,
        level_m=None,
        confirmed=True,
        episode=None,
        exercise=True,
    )
    shared = "id", "station", "alarm", "state", "update", "severity", "time", "message"
    entry = AlarmEntry(**{name: getattr(event, name) for name in shared}, received=now, event=event)
    situation = Situation(site, picture=picture if route.pictures else None)
    route.channel.deliver(write_bulletin(entry, situation, None, now))


def _is_picture_due(entry: AlarmEntry, now: datetime) -> bool:
    """Tell whether a station is about to send the picture behind a new alarm."""
    is_new = entry.state == "raised" and entry.update in (None, "confirmed", "renewed")
    has_reading = entry.event is not None and entry.event.reading_time is not None
    return is_new and has_reading and 0 <= (now - entry.received).total_seconds() < PICTURE_WAIT_S
