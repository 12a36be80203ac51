"""Keep and send the pictures behind readings and alarms, after those are committed."""

import logging
import math
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import cv2
import numpy as np

from floodeye.alarms.events import AlarmEvent
from floodeye.arrays import Frame
from floodeye.config.model import Config
from floodeye.errors import UsageError
from floodeye.mqtt.topics import Topics
from floodeye.readings import Reading
from floodeye.store.alarms import AlarmLog
from floodeye.store.database import Database, Facts
from floodeye.store.images import ImageKind, StoredImage
from floodeye.store.outbox import Message, Outbox, OutboxEntry
from floodeye.store.quota import DataFolder
from floodeye.store.schema import Priority

log = logging.getLogger(__name__)

SNAPSHOT_BYTES, SMALL_BYTES = 40_000, 12_000
# A picture is sent only while the day's total stays within its share of the snapshot budget. So the
# less urgent ones stop first, and the last half is kept for alarms being raised.
CALM_SHARE, STORED_SHARE, FLOOD_SHARE, ASKED_SHARE = 0.2, 0.4, 0.45, 0.5
FLOOD_SPEEDUP = 6  # of routine snapshots, while an alarm on the water is raised
_SMALL_PAYLOAD_BYTES = SMALL_BYTES * 4 // 3 + 300
_MAX_WAITING = 1000
_BUDGET_SPENT = (
    "What is left of today's pictures is kept for alarms; "
    "raise snapshots_mb_per_day in [storage], or ask after midnight UTC."
)
_MIN_SIDE_PX = 64
_SAME_MOMENT = timedelta(minutes=5)


class Illustration(NamedTuple):
    """A stored reading, and a function that draws its overlay or returns None."""

    reading: Reading
    draw: Callable[[], Frame | None]


class EvidenceImages:
    """Saves overlays to disk and queues snapshots for the centre. Overlays are drawn on demand."""

    def __init__(self, database: Database, config: Config, folder: DataFolder) -> None:
        self._database, self._folder = database, folder
        self._topics = Topics(config.station.id)
        self._every_s = config.storage.evidence_every_s
        self._snapshot_every_s = config.storage.snapshot_every_s if config.mqtt else 0
        self._water_alarms = {rule.id for rule in config.alarms}
        self._camera_of = config.source_by_gauge
        self._members = {rule.id: rule.gauges for rule in config.combined}
        self._inboxes = {camera.id for camera in config.cameras if camera.folder}
        self._lock = threading.Lock()
        self.newest: dict[str, Illustration] = {}  # by gauge
        self._newest_of_inbox: dict[str, Illustration] = {}  # an inbox cannot take one on request
        self._awaiting_check: dict[str, tuple[int, list[Illustration]]] = {}  # by gauge, with seq
        self._requested: set[str] = set()  # cameras whose next picture is to be sent
        self._last_saved: dict[str, datetime] = {}
        self._last_error: str | None = None

    def add_burst(
        self,
        illustrations: Sequence[Illustration],
        readings: Sequence[Reading],
        to_confirm: Collection[str],
        events: Mapping[str, AlarmEvent],
        now: datetime,
    ) -> None:
        """Save and send a burst's pictures. `readings` include combined ones; `events` are by id.

        The pictures of the gauges `to_confirm` are held for an alarm that may yet rest on them.
        """
        with self._lock, _logging_errors():
            self.newest |= {one.reading.gauge: one for one in illustrations if one.reading.frames}
            saved = self._illustrate(events, now)
            for reading in readings:
                self._awaiting_check.pop(reading.gauge, None)
                if reading.gauge in to_confirm:
                    self._awaiting_check[reading.gauge] = reading.seq, self._candidates(reading)
            for illustration in illustrations:
                self._answer_request(illustration, now)
            for reading, draw in illustrations:
                is_due = reading.seq not in saved and self._is_routine_due(reading)
                if is_due and (overlay := draw()) is not None:
                    self._save("routine", reading, overlay)
            for illustration in illustrations:
                self._send_routine(illustration, now)

    def illustrate(self, events: Mapping[str, AlarmEvent], now: datetime) -> None:
        """Send the pictures behind events that time or a new configuration caused."""
        with self._lock, _logging_errors():
            self._illustrate(events, now)

    def request_snapshot(self, camera: str, now: datetime) -> None:
        """Send an inbox's newest picture at once, or another camera's next one."""
        if not self._folder.budget.allows(SNAPSHOT_BYTES * 4 // 3, now, ASKED_SHARE):  # as Base64
            raise UsageError(_BUDGET_SPENT)
        if camera not in self._inboxes:
            self._requested.add(camera)
        elif not ((newest := self._newest_of_inbox.get(camera)) and self._send(newest, None, now)):
            raise UsageError(
                f"Camera {camera} is a folder, and no picture has come since the station started."
            )

    def stored(self, gauge: str, start: datetime, end: datetime) -> list[StoredImage]:
        """Return a level's evidence images, oldest first. A combined one has its members'."""
        gauges = self._members.get(gauge, (gauge,))
        if not self._camera_of.keys() >= set(gauges):
            raise UsageError(f"There is no gauge {gauge[:64]!r}.")
        return self._folder.images.between(gauges, start, end)

    def send_stored(
        self, gauge: str, times: Sequence[datetime], within_s: int, now: datetime
    ) -> int:
        """Queue the stored picture nearest each time, as the budget allows. Return how many."""
        reach, encode = timedelta(seconds=within_s), small_jpeg if times[1:] else snapshot_jpeg
        stored = self.stored(gauge, min(times) - reach, max(times) + reach)
        nearest = (_find_nearest(stored, time.timestamp(), within_s) for time in times)
        count = 0
        for image in dict.fromkeys(filter(None, nearest)):
            if (picture := _read_image(image)) is None:
                continue
            camera, time = self._camera_of[image.gauge], datetime.fromtimestamp(image.time_s, UTC)
            message = self._topics.picture(
                "evidence", camera, encode(picture), time, gauges=self._list_levels(camera)
            )
            if not self._folder.budget.allows(len(message.payload), now, STORED_SHARE):
                if count:
                    break
                raise UsageError(_BUDGET_SPENT)
            self._queue(message, now, STORED_SHARE)
            count += 1
        return count

    def _answer_request(self, illustration: Illustration, now: datetime) -> None:
        reading = illustration.reading
        camera = self._camera_of.get(reading.gauge)
        if camera in self._inboxes and reading.frames:
            if camera not in self._newest_of_inbox or not reading.late:
                self._newest_of_inbox[camera] = illustration
        elif camera in self._requested and self._send(illustration, None, now):
            self._requested.discard(camera)

    def _illustrate(self, events: Mapping[str, AlarmEvent], now: datetime) -> set[int]:
        """Send and save the picture that caused each significant event. Return the seqs saved."""
        overlays: dict[Reading, Frame] = {}
        for event_id, event in sorted(events.items(), key=lambda item: item[1].state != "raised"):
            if event.reading is None or not event.is_significant:
                continue
            for illustration in self._candidates(event.reading):
                if (overlay := illustration.draw()) is not None:
                    is_urgent = event.state == "raised" and not event.past
                    if is_urgent:
                        self._drop_waiting_evidence()
                    self._send(illustration, event_id, now, 1.0 if is_urgent else ASKED_SHARE)
                    overlays |= {illustration.reading: overlay, event.reading: overlay}
                    break
        for reading, overlay in overlays.items():
            self._save("alarm", reading, overlay)
        return {reading.seq for reading in overlays}

    def _candidates(self, reading: Reading) -> list[Illustration]:
        """List the pictures that could show a reading, the most informative first."""
        seq, held = self._awaiting_check.get(reading.gauge, (None, []))
        if seq == reading.seq:
            return held
        if reading.gauge not in self._members:
            newest = self.newest.get(reading.gauge)
            return [newest] if newest and newest.reading.seq == reading.seq else []

        def rank(illustration: Illustration) -> tuple[bool, bool, float]:
            member = illustration.reading
            difference_m = abs((member.level_m or 0) - (reading.level_m or 0))
            return member.level_m is None, member.range != "within", difference_m

        members = filter(None, map(self.newest.get, self._members[reading.gauge]))
        recent = [
            one for one in members if abs(one.reading.moment - reading.moment) <= _SAME_MOMENT
        ]
        return sorted(recent, key=rank)

    def _send(
        self,
        illustration: Illustration,
        event_id: str | None,
        now: datetime,
        share: float = ASKED_SHARE,
        routine: bool = False,
    ) -> bool:
        """Queue a snapshot, within `share` of the budget. Return False if there is no picture."""
        reading, draw = illustration
        if (overlay := draw()) is None:
            return False
        camera = self._camera_of[reading.gauge]
        jpeg = small_jpeg(overlay) if routine else snapshot_jpeg(overlay)
        fields = {"event_id": event_id, "gauges": self._list_levels(camera), "routine": routine}
        message = self._topics.picture("snapshot", camera, jpeg, reading.time, **fields)
        self._queue(message, now, share, {f"snapshots.last.{camera}": reading.moment.timestamp()})
        return True

    def _send_routine(self, illustration: Illustration, now: datetime) -> None:
        """Send a small picture if one is due. The last one's time is stored, for a restart."""
        reading = illustration.reading
        if not self._snapshot_every_s or not reading.frames or reading.late:
            return
        camera = self._camera_of[reading.gauge]
        last_s = float(Facts(self._database).get(f"snapshots.last.{camera}", "-inf"))
        waited_s = abs(reading.moment.timestamp() - last_s)
        every_s = 0.98 * self._snapshot_every_s  # a little early rather than a whole burst late
        if waited_s < every_s / FLOOD_SPEEDUP:
            return
        states = AlarmLog(self._database).states()
        is_flood = any(states[alarm].raised for alarm in self._water_alarms & states.keys())
        share = FLOOD_SHARE if is_flood else CALM_SHARE
        cameras = len(set(self._camera_of.values()))
        pace_s = self._folder.budget.pace_s(_SMALL_PAYLOAD_BYTES, now, share) * cameras
        # While a link is down or slow, routine pictures would pile up in front of an alarm's.
        topic = f"/snapshot/{camera}"
        if (
            math.isfinite(pace_s)
            and waited_s >= max(0 if is_flood else every_s, pace_s)
            and not any(one.message.topic.endswith(topic) for one in self._list_waiting())
        ):
            self._send(illustration, None, now, share, routine=True)

    def _queue(
        self, message: Message, now: datetime, share: float, facts: Mapping[str, float] = {}
    ) -> None:
        """Queue a picture and store `facts`, if `share` of the budget allows."""

        def queue() -> None:
            if self._folder.budget.spend(len(message.payload), now, share):
                Outbox(self._database).add(message, Priority.SNAPSHOT)
                for key, value in facts.items():
                    Facts(self._database).set(key, value)

        self._database.atomically(queue)

    def _list_waiting(self) -> list[OutboxEntry]:
        """Return the last unsent picture of each topic."""
        return [one for one in Outbox(self._database).newest() if one.priority == Priority.SNAPSHOT]

    def _drop_waiting_evidence(self) -> None:
        """Drop old pictures that are still unsent, so that an alarm's does not wait behind them."""
        outbox = Outbox(self._database)
        waiting = outbox.oldest(Priority.SNAPSHOT, _MAX_WAITING)
        outbox.remove([one for one in waiting if one.message.topic.split("/")[2] == "evidence"])

    def _list_levels(self, camera: str) -> tuple[str, ...]:
        """Return a camera's gauges, and the combined levels that they are part of."""
        own = [gauge for gauge, source in self._camera_of.items() if source == camera]
        return (*own, *(id_ for id_, members in self._members.items() if set(members) & set(own)))

    def _is_routine_due(self, reading: Reading) -> bool:
        last = self._last_saved.get(reading.gauge)
        if last and abs((reading.time - last).total_seconds()) < self._every_s:
            return False
        return self._folder.has_spare_room()

    def _save(self, kind: ImageKind, reading: Reading, overlay: Frame) -> None:
        self._last_saved[reading.gauge] = reading.time
        try:
            self._folder.images.save(kind, reading, evidence_jpeg(overlay))
        except OSError as error:
            if error.strerror != self._last_error:
                log.warning("Cannot keep evidence images: %s", error.strerror)
            self._last_error = error.strerror
        else:
            self._last_error = None


def evidence_jpeg(overlay: Frame) -> bytes:
    """Encode an overlay at a size that suits a memory card."""
    return _encode_jpeg(overlay, side_px=1280, quality=70, max_bytes=200_000)


def snapshot_jpeg(overlay: Frame) -> bytes:
    """Encode an overlay at a size that suits a metered link."""
    return _encode_jpeg(overlay, side_px=640, quality=60, max_bytes=SNAPSHOT_BYTES)


def small_jpeg(overlay: Frame) -> bytes:
    """Encode an overlay at a size that suits a thumbnail or a time-lapse."""
    return _encode_jpeg(overlay, side_px=480, quality=50, max_bytes=SMALL_BYTES)


def _find_nearest(
    images: Sequence[StoredImage], time_s: float, within_s: float
) -> StoredImage | None:
    near = (one for one in images if abs(one.time_s - time_s) <= within_s)
    return min(near, key=lambda one: abs(one.time_s - time_s), default=None)


def _read_image(image: StoredImage) -> Frame | None:
    """Decode an image, unless the quota has just taken it or a power cut has spoilt it."""
    with suppress(OSError, cv2.error):
        picture = cv2.imdecode(np.fromfile(image.path, np.uint8), cv2.IMREAD_COLOR)
        return None if picture is None else np.asarray(picture, np.uint8)
    return None


def _encode_jpeg(picture: Frame, side_px: int, quality: int, max_bytes: int) -> bytes:
    height, width = picture.shape[:2]
    scale = min(1, side_px / max(height, width))
    size = max(1, round(width * scale)), max(1, round(height * scale))
    small = cv2.resize(picture, size, interpolation=cv2.INTER_AREA)
    jpeg = cv2.imencode(".jpg", small, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes()
    if len(jpeg) > max_bytes and side_px > _MIN_SIDE_PX:
        return _encode_jpeg(picture, side_px * 4 // 5, quality, max_bytes)
    return jpeg


@contextmanager
def _logging_errors() -> Iterator[None]:
    try:
        yield
    except Exception:  # a picture must never stop the station
        log.exception("Cannot make a reading's picture")
