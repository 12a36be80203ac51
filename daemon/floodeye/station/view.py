"""What the station's page shows, and the thread that serves it."""

import json
import logging
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from statistics import median
from typing import Any

from pydantic import SecretStr

from floodeye.alarms.events import AlarmState, Rule
from floodeye.config.base import read_secret
from floodeye.config.services import Web
from floodeye.errors import FloodeyeError
from floodeye.payloads import encode_reading
from floodeye.readings import Reading
from floodeye.station.evidence import evidence_jpeg
from floodeye.station.recorder import Recorder
from floodeye.station.station import RunningStation
from floodeye.station.worker import GRACE_S
from floodeye.store.database import Database, Facts
from floodeye.store.history import History

log = logging.getLogger(__name__)

MAX_DRAWN = 16  # a page asks for its picture a moment after a newer reading may have come
RETRY_S, STOP_S = 30.0, 2.0
STARTING_S = 10.0  # the most that a notice waits for its link, while the page starts


class ReadingPictures:
    """The picture behind a reading: from disk or, for the newest, drawn when someone looks."""

    def __init__(self, recorder: Recorder, history: History) -> None:
        self._stored, self._evidence = recorder.folder.images, recorder.evidence
        self._history = history
        self._lock = threading.Lock()
        self._drawn: dict[tuple[int, datetime], bytes] = {}  # a reading changes as its flow comes

    def jpeg(self, reading: Reading) -> bytes | None:
        """Return a reading's picture, if it has one."""
        if path := self._stored.find(reading):
            with suppress(OSError):  # the quota has just taken it
                return path.read_bytes()
        return self._drawn.get((reading.seq, reading.time))

    def has(self, reading: Reading) -> bool:
        """Tell whether a reading has a picture."""
        is_drawn = (reading.seq, reading.time) in self._drawn
        return is_drawn or self._stored.find(reading) is not None

    def newest(self, last: Reading) -> Reading | None:
        """Return the newest reading of `last`'s gauge that has a picture."""
        return self._draw(last.gauge) or (last if self.has(last) else self.next(last, later=False))

    def next(self, reading: Reading, later: bool) -> Reading | None:
        """Return the nearest reading on one side that has a picture."""
        return next(filter(self.has, self._history.neighbours(reading, later)), None)

    def _draw(self, gauge: str) -> Reading | None:
        if (newest := self._evidence.newest.get(gauge)) is None or newest.reading.late:
            return None
        reading = Reading.from_payload(
            encode_reading(newest.reading)
        )  # as it is stored: to the second
        with self._lock:
            if not self.has(reading):
                if (overlay := newest.draw()) is None:
                    return None
                self._drawn[reading.seq, reading.time] = evidence_jpeg(overlay)
                if len(self._drawn) > MAX_DRAWN:
                    del self._drawn[next(iter(self._drawn))]
        return reading


@dataclass(frozen=True)
class GaugeState:
    """One gauge, rig or combined level. `is_fresh` refers to `last`, even if that is blind."""

    gauge: str
    last: Reading | None
    last_good: Reading | None
    is_fresh: bool

    @property
    def current(self) -> Reading | None:
        """The last reading, if it has a level and is fresh."""
        is_seen = self.last is not None and self.last.level_m is not None
        return self.last if is_seen and self.is_fresh else None


class LiveView:
    """A running station as its page sees it. Any thread may call it."""

    def __init__(self, station: RunningStation, database: Database) -> None:
        self.station, self.config = station, station.config
        self.history = History(database)
        self.pictures = ReadingPictures(station.recorder, self.history)
        self._facts = Facts(database)

    def levels(self, now: datetime) -> list[GaugeState]:
        """Return the state of every gauge, rig and combined level."""
        latest, levels = self.station.recorder.latest(), []
        for gauge in self.config.level_ids:
            last, good = latest[gauge]
            is_fresh = last is not None and self._is_fresh(gauge, last.moment, now)
            levels.append(GaugeState(gauge, last, good, is_fresh))
        return levels

    def alarms(self) -> list[tuple[Rule, AlarmState]]:
        """Return every alarm with its state."""
        states = self.station.alarms.states()
        return [(rule, states[rule.id]) for rule in self.station.alarms.rules.values()]

    def waves(self, rig: str, now: datetime) -> dict[str, Any] | None:
        """Return the payload of a rig's last record, with `time` as a datetime, and `is_fresh`."""
        try:
            waves: dict[str, Any] = json.loads(self._facts.get(f"waves.{rig}", ""))
            time = datetime.fromisoformat(waves["time"])
        except (ValueError, KeyError, TypeError):  # there is none, or it is garbled
            return None
        return waves | {"time": time, "is_fresh": self._is_fresh(rig, time, now)}

    def _is_fresh(self, gauge: str, time: datetime, now: datetime) -> bool:
        """A reading is fresh until a second one is missed, unless it is dated well ahead."""
        return -5 * GRACE_S <= (now - time).total_seconds() <= 2 * self._step_s(gauge) + GRACE_S

    def _step_s(self, gauge: str) -> float:
        for rule in self.config.combined:
            if rule.id == gauge:
                return max(map(self._step_s, rule.gauges))
        camera_id = self.config.source_by_gauge[gauge]
        step_s = max(self.station.schedule.every_s, self.station.workers[camera_id].record_s)
        if any(camera.id == camera_id and camera.folder for camera in self.config.cameras):
            return max(step_s, self._inbox_step_s(gauge))
        return step_s

    def _inbox_step_s(self, gauge: str) -> float:
        """A folder fills at its camera's pace, whatever the schedule."""
        steps = [(a - b).total_seconds() for a, b in pairwise(self.history.last_times(gauge, 6))]
        return min(median(steps or [0.0]), self.config.station_alarms.silent_s / 2)


Serve = Callable[[Web, SecretStr | None, Callable[[], LiveView]], AbstractContextManager[str]]
"""Serves pages of whichever view is current, and gives the URL for links. `web` implements it."""


class PageServer:
    """Keeps the page in step with `[web]`, on a thread that measuring never waits for.

    The server, and so each login, survives a reload that changes neither `[web]` nor its password.
    """

    def __init__(self, serve: Serve, retry_s: float = RETRY_S) -> None:
        self._serve, self._retry_s = serve, retry_s
        self._thread: threading.Thread | None = None
        self._changed, self._closing = threading.Event(), False
        self._server = ExitStack()
        self._served: tuple[Web, SecretStr | None] | None = None
        self._last_error: str | None = None
        self._url: str | None = None
        self._settled, self._settles_by = threading.Event(), 0.0

    def show(self, view: LiveView) -> None:
        """Serve this view from now on, under its configuration."""
        self._view, self._settles_by = view, time.monotonic() + STARTING_S
        self._settled.clear()
        self._changed.set()
        if view.config.web and not self._thread:
            self._thread = threading.Thread(target=self._run, name="the page", daemon=True)
            self._thread.start()

    def find_url(self) -> str | None:
        """Return the page's address, or None if it is not served. It waits for one that starts."""
        self._settled.wait(max(self._settles_by - time.monotonic(), 0))
        return self._url

    def close(self) -> None:
        self._closing = True
        self._changed.set()
        if self._thread:
            self._thread.join(STOP_S)

    def _run(self) -> None:
        with self._server:
            while True:
                self._changed.wait(self._retry_s if self._last_error else None)
                self._changed.clear()
                if self._closing:
                    return
                try:
                    self._update_server(self._view.config.web)
                except Exception as error:  # noqa: BLE001 - a page must never stop the station
                    self._fail(error)
                self._settled.set()

    def _update_server(self, web: Web | None) -> None:
        wanted = (web, read_secret(web.password_file, web.password_credential)) if web else None
        if wanted != self._served:
            self._stop()
            if wanted:
                self._url = self._server.enter_context(self._serve(*wanted, lambda: self._view))
                log.info("The station's page is at %s", self._url)
        self._served, self._last_error = wanted, None

    def _fail(self, error: Exception) -> None:
        self._stop()  # a password that has been withdrawn must not go on working
        if str(error) != self._last_error:
            unforeseen = None if isinstance(error, FloodeyeError) else error
            log.error("No station page; measuring goes on. %s", error, exc_info=unforeseen)
        self._last_error = str(error) or repr(error)

    def _stop(self) -> None:
        self._served = self._url = None
        self._server.close()
