"""Watch the centre itself, so that its own failure is never mistaken for calm.

The watchdog notifies the targets when the centre cannot collect, passes alarms on from memory
while it cannot store, and calls an outside heartbeat service for as long as all is well.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Literal

from floodeye.centre import alarms
from floodeye.centre.change import Change
from floodeye.centre.collector import Collector, StationFeed, review_alarms
from floodeye.centre.config import CentreConfig
from floodeye.centre.database import CentreDatabaseError
from floodeye.centre.incidents import review_incidents
from floodeye.centre.intake import CentreIntake
from floodeye.centre.records import CENTRE
from floodeye.centre.store import CentreStore
from floodeye.errors import ConfigError
from floodeye.notify.channels import WebhookChannel
from floodeye.notify.heartbeat import Heartbeat
from floodeye.notify.notice import NOT_COLLECTING_ALARM
from floodeye.notify.sender import NoticeSender

# Long enough for a broker's restart. A frozen broker takes up to 30 s more to notice.
GRACE = timedelta(seconds=20)
REPEAT = timedelta(minutes=30)
_POLL_S = 0.5


class CentreAlarm:
    """The alarm that the centre raises about itself. It goes to every target."""

    def __init__(self, store: CentreStore, standby: CentreStore) -> None:
        self._stores = store, standby
        self._failing_since: datetime | None = None
        self._announced: datetime | None = None

    def update(self, fault: str | None, now: datetime) -> None:
        """Raise, repeat or clear the alarm. `fault` is why the centre is not collecting, if so."""
        if fault is None:
            if self._announced:
                self._announce(now, "cleared", "The control centre is collecting again.")
            self._failing_since = self._announced = None
            return
        self._failing_since = min(self._failing_since or now, now)
        if now - self._failing_since < GRACE:
            return
        if self._announced is None or abs(now - self._announced) >= REPEAT:
            message = f"The control centre is not collecting, and may miss a flood: {fault}."
            self._announce(now, "raised", message, "repeat" if self._announced else None)
            self._announced = now

    def _announce(
        self,
        now: datetime,
        state: Literal["raised", "cleared"],
        message: str,
        update: str | None = None,
    ) -> None:
        """Queue the entry in the first store that can be written."""
        for store in self._stores:
            with suppress(CentreDatabaseError):
                with store.changing(now) as change:
                    change.announce(
                        (CENTRE, NOT_COLLECTING_ALARM, "warning"),
                        state,
                        message,
                        update,
                        reach="emergency",
                    )
                return


class CentreWatchdog:
    """The jobs that watch the centre: its own alarm, the standby session and the heartbeat."""

    def __init__(
        self,
        config: CentreConfig,
        store: CentreStore,
        standby: CentreStore,
        collector: Collector,
        senders: Sequence[NoticeSender],
        heartbeat: WebhookChannel | None,
    ) -> None:
        self._config, self._store, self._standby = config, store, standby
        self._collector, self._senders, self._heartbeat = collector, senders, heartbeat
        self._stopping = threading.Event()

    @property
    def jobs(self) -> dict[str, Callable[[], None]]:
        """The jobs by name. Each runs until `stop` in its own thread, as each may block."""
        jobs = {"the centre's own alarm": self._run_alarm, "the standby": self._run_standby}
        if self._heartbeat and self._config.heartbeat:
            heartbeat = Heartbeat(self._heartbeat.ping, self._config.heartbeat.every_s)
            jobs["the heartbeat"] = partial(heartbeat.run, self._can_warn, self._stopping)
        return jobs

    def stop(self) -> None:
        """Make every job return."""
        self._stopping.set()

    def _run_alarm(self) -> None:
        alarm, collector = CentreAlarm(self._store, self._standby), self._collector
        while not self._stopping.wait(_POLL_S):
            now = datetime.now(UTC)
            alarm.update(None if collector.connected else collector.fault or "no broker", now)
            if collector.fault and not (collector.connected or collector.cannot_store):
                with suppress(CentreDatabaseError), self._store.changing(now) as change:
                    _repeat_all_alarms(change)

    def _run_standby(self) -> None:
        """Listen in a second session while the main one is stalled by a failing database."""
        while not self._stopping.wait(_POLL_S):
            if self._collector.cannot_store:
                self._standby.copy_states(self._store)
                while self._is_standby_needed():
                    with suppress(OSError, ConfigError):  # the collector reports the broker
                        self._listen_on_standby()
                    with self._standby.changing(datetime.now(UTC)) as change:
                        _repeat_all_alarms(change)
                    self._stopping.wait(2 * _POLL_S)

    def _is_standby_needed(self) -> bool:
        return self._collector.cannot_store and not self._stopping.is_set()

    def _listen_on_standby(self) -> None:
        mqtt, intake, since = self._config.mqtt, CentreIntake(self._standby), datetime.now(UTC)
        with closing(StationFeed(mqtt, f"{mqtt.client_id}_standby", alarms_only=True)) as link:
            link.open()
            while self._is_standby_needed():
                messages, now = link.batch(_POLL_S), datetime.now(UTC)
                intake.take(messages, now)
                link.acknowledge()
                with self._standby.changing(now) as change:
                    review_alarms(change, alarms.CentreTimeouts(), since)
                self._standby.review(now, listening=False)

    def _can_warn(self) -> bool:
        """Tell whether the centre is collecting, and not all of its targets fail."""
        faults = [sender.backoff.fault for sender in self._senders]
        return self._collector.connected and not (faults and all(faults))


def _repeat_all_alarms(change: Change) -> None:
    """Repeat and escalate every station's alarms while the collector cannot."""
    for station in list(change.before):
        review_incidents(change, station)
        alarms.repeat_alarms(change, station)
