"""The pictures behind readings and alarms. All of this happens after the alarm is committed."""

import logging
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from functools import cache, partial

from floodeye.arrays import Frame
from floodeye.config.model import Config
from floodeye.config.storage import MB
from floodeye.link.topics import Topics
from floodeye.readings import Reading
from floodeye.station.evidence_jpeg import evidence_jpeg, snapshot_jpeg
from floodeye.store.budget import SnapshotBudget
from floodeye.store.database import Database
from floodeye.store.facts import Facts
from floodeye.store.outbox import Outbox, Priority
from floodeye.store.pictures import Kind, Pictures
from floodeye.store.quota import RESERVE_BYTES, free_bytes
from floodeye.warning.events import AlarmEvent

log = logging.getLogger(__name__)

Picture = Callable[[Reading], Frame | None]
View = tuple[Reading, Callable[[], Frame | None]]

CLEARED_SHARE = 0.5  # of the budget: the rest is kept for alarms being raised
_SAME_MOMENT = timedelta(minutes=5)


class Evidence:
    def __init__(self, database: Database, config: Config, on_queued: Callable[[], None]) -> None:
        self._database = database
        self._on_queued = on_queued
        self._topics = Topics(config.station.id)
        self._every_s = config.storage.evidence_every_s
        self._cameras = {gauge.id: gauge.camera for gauge in config.gauges}
        self._members = {rule.id: rule.gauges for rule in config.combined}
        self._member_views: dict[str, View] = {}  # another camera may complete the round
        self._last_kept: dict[str, datetime] = {}
        self._fault: str | None = None
        self.pictures = Pictures(database.path.parent)
        self.budget = SnapshotBudget(Facts(database), int(config.storage.snapshots_mb_per_day * MB))

    def keep(
        self, views: Mapping[str, View], events: Mapping[str, AlarmEvent], now: datetime
    ) -> None:
        """`views` are the burst's, by gauge, and `events` what it caused, by id."""
        members = {gauge for gauges in self._members.values() for gauge in gauges}
        self._member_views.update({one: views[one] for one in members & views.keys()})
        alarmed: dict[Reading, Frame] = {}
        for event_id, event in sorted(events.items(), key=lambda item: item[1].state != "raised"):
            for reading, draw in self._behind(event.reading, views):
                if (overlay := draw()) is not None:
                    self._send(reading, overlay, event_id, event, now)
                    alarmed |= {reading: overlay, event.reading: overlay}
                    break
        for reading, overlay in alarmed.items():
            self._save("alarm", reading, overlay)
        for reading, draw in views.values():
            if reading not in alarmed and self._is_due(reading) and (overlay := draw()) is not None:
                self._save("routine", reading, overlay)

    def _behind(self, reading: Reading, views: Mapping[str, View]) -> list[View]:
        """The views that could show a reading, the most telling first."""
        if reading.gauge in views:
            return [views[reading.gauge]]
        members = map(self._member_views.get, self._members.get(reading.gauge, ()))
        recent = [one for one in members if one and abs(one[0].time - reading.time) <= _SAME_MOMENT]
        return sorted(recent, key=lambda one: (one[0].level_m is None, one[0].range != "within"))

    def _send(
        self, reading: Reading, overlay: Frame, event_id: str, event: AlarmEvent, now: datetime
    ) -> None:
        jpeg, camera = snapshot_jpeg(overlay), self._cameras[reading.gauge]
        message = self._topics.snapshot(camera, jpeg, reading.time, event_id)
        share = 1.0 if event.state == "raised" else CLEARED_SHARE
        with self._database.transaction():
            if self.budget.spend(len(message.payload), now, share):
                Outbox(self._database).add(message, Priority.SNAPSHOT)
        self._on_queued()

    def _is_due(self, reading: Reading) -> bool:
        last = self._last_kept.get(reading.gauge)
        if last and abs((reading.time - last).total_seconds()) < self._every_s:
            return False
        return (free_bytes(self._database.path.parent) or 0) > RESERVE_BYTES

    def _save(self, kind: Kind, reading: Reading, overlay: Frame) -> None:
        self._last_kept[reading.gauge] = reading.time
        try:
            self.pictures.save(kind, reading, evidence_jpeg(overlay))
        except OSError as error:
            if error.strerror != self._fault:
                log.warning("Cannot keep evidence images: %s", error.strerror)
            self._fault = error.strerror
        else:
            self._fault = None


def views_of(
    measured: Sequence[Reading], numbered: Sequence[Reading], picture: Picture | None
) -> dict[str, View]:
    """By gauge. `picture` is asked at most once a reading, and with the reading as it gave it."""
    if picture is None:
        return {}
    return {
        stored.gauge: (stored, cache(partial(picture, given)))
        for given, stored in zip(measured, numbered, strict=False)
    }
