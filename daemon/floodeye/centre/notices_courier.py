"""Work off one target's queue, in order."""

import logging
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import get_args

from floodeye.centre.notices_backoff import Backoff, load_backoff, save_backoff
from floodeye.centre.notices_delivery import Channel, DeliveryError, RejectedError
from floodeye.centre.notices_wording import bulletin
from floodeye.centre.records import Entry, Notice
from floodeye.centre.store import Store, StoreError
from floodeye.config.alarms import Severity

log = logging.getLogger(__name__)

MOST_REJECTIONS = 5  # of one notice, which would otherwise block all behind it
_LOOK_AGAIN_S = 5.0
_RANKS = get_args(Severity)


@dataclass(frozen=True)
class Route:
    """`name` keys the queue, and is fit to show."""

    name: str
    channel: Channel
    min_severity: Severity


class Courier:
    """`run` needs a thread of its own, so that a dead target delays no other."""

    def __init__(self, store: Store, route: Route) -> None:
        self._store, self.route = store, route
        self.backoff = load_backoff(store.database, route.name)
        self._stopping, self._woken = threading.Event(), threading.Event()
        self._unsettled: int | None = None  # sent, but the database would not note it
        self._rejections = 0

    def wake(self) -> None:
        self._woken.set()

    def stop(self) -> None:
        self._stopping.set()
        self.wake()

    def run(self) -> None:
        while not self._stopping.wait(self.backoff.left_s(time.time())):
            self._woken.clear()
            is_busy = False
            with suppress(StoreError):  # the collector reports it
                is_busy = self._work()
            if not is_busy and not self._stopping.is_set():
                self._woken.wait(_LOOK_AGAIN_S)

    def _work(self) -> bool:
        notices = self._store.notices.pending(self.route.name)
        stale = _stale_repeats(notices)
        for notice in notices:
            is_news = notice.number not in stale and notice.number != self._unsettled
            is_due = is_news and self._is_wanted(notice.entry)
            if self._stopping.is_set() or (is_due and not self._send(notice.entry)):
                break
            self._unsettled = notice.number
            self._store.notices.settle(notice)
            self._unsettled = None
        return bool(notices)

    def _is_wanted(self, entry: Entry) -> bool:
        return _RANKS.index(entry.severity) >= _RANKS.index(self.route.min_severity)

    def _send(self, entry: Entry) -> bool:
        """True once it is done with."""
        view = self._store.station(entry.station)
        news = bulletin(entry, bool(view and view.simulated), datetime.now(UTC))
        try:
            self.route.channel.deliver(news)
        except DeliveryError as error:
            return self._failed(entry, error)
        if self.backoff.fault:
            log.info("Delivering to %s again", self.route.name)
        self._rejections = 0
        self._remember(Backoff())
        return True

    def _failed(self, entry: Entry, error: DeliveryError) -> bool:
        if str(error) != self.backoff.fault:
            log.error("Cannot deliver to %s: %s. Trying again", self.route.name, error)
        self._rejections += isinstance(error, RejectedError)
        if self._rejections < MOST_REJECTIONS:
            self._remember(self.backoff.after(str(error), time.time()))
            return False
        log.error("Gave up telling %s of %s at %s", self.route.name, entry.alarm, entry.station)
        self._rejections = 0
        self._remember(Backoff(fault=f"a notice was given up: {error}"))
        return True

    def _remember(self, backoff: Backoff) -> None:
        if backoff != self.backoff:
            self.backoff = backoff
            with suppress(StoreError):  # it still holds until a restart
                save_backoff(self._store.database, self.route.name, backoff)


def _stale_repeats(notices: list[Notice]) -> set[int]:
    """Reminders that newer news has overtaken. An outage piles them up, and they would bury it."""
    current = [one for one in notices if not one.entry.superseded]
    newest = {(one.entry.station, one.entry.alarm): one.number for one in current}
    repeats = {one.number for one in notices if one.entry.update == "repeat"}
    return repeats - set(newest.values())
