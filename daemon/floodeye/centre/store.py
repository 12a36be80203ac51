"""The centre's store: each station's present state in memory, backed by the database."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from sqlalchemy import select

from floodeye.centre import alarms, recent, tables
from floodeye.centre.change import Change
from floodeye.centre.config import CentreConfig
from floodeye.centre.database import (
    CentreDatabase,
    CentreDatabaseError,
    make_database,
    make_memory_database,
    migrate,
)
from floodeye.centre.history import fetch_latest
from floodeye.centre.incidents import acknowledge_incident
from floodeye.centre.notices import StoredNotices
from floodeye.centre.readings import GaugeSpan, stream_readings, thin_readings
from floodeye.centre.records import GaugeView, StationView
from floodeye.centre.state import StationState, load_states
from floodeye.centre.views import StationViews
from floodeye.errors import UsageError
from floodeye.notify.incidents import Incident
from floodeye.notify.notice import AlarmEntry
from floodeye.readings import Reading

_LOAD_PAUSE_S = 0.005  # between stations, which leaves time for the collector and the pages
_MAX_LOAD_PAUSES = 20  # in a row, so that a busy centre still loads every station
_LOAD_RETRY_S = 5.0


def open_store(
    url_or_path: str | Path, password: str | None = None, config: CentreConfig | None = None
) -> "CentreStore":
    """Open a SQLite file or a postgresql:// URL, creating or upgrading its tables."""
    database = make_database(url_or_path, password)
    try:
        migrate(database)
        return CentreStore(database, config)
    except CentreDatabaseError:
        database.close()
        raise


class CentreStore:
    """All that the centre knows. Every method is safe from any thread.

    The present state is served from memory, so only one centre at a time may use a database.
    Methods that reach the database raise `CentreDatabaseError` while it fails.
    """

    def __init__(self, database: CentreDatabase, config: CentreConfig | None = None) -> None:
        self.database = database
        self._lock = threading.RLock()
        self._states = load_states(database)
        self._views = StationViews(config)
        self.notices = StoredNotices(database, self._views)
        self._closing = threading.Event()
        self._loader = threading.Thread(target=self._load_recent, name="recent levels", daemon=True)
        self.review(datetime.now(UTC), listening=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._closing.set()
        if self._loader.is_alive():
            self._loader.join(1.0)
        self.database.close()

    def start_loading_recent(self) -> None:
        """Load the gauges' last hours into their views in the background, worst station first."""
        if self._loader.ident is None:
            self._loader.start()

    def _load_recent(self) -> None:
        waiting = list(reversed(self._views.ranked()))
        while waiting and self._pause_loading():
            try:
                readings = [one for g in waiting[-1].gauges for one in self._fetch_recent(g)]
            except CentreDatabaseError:  # which the collector reports
                self._closing.wait(_LOAD_RETRY_S)
                continue
            with self._lock:
                self._views.add_stored(waiting.pop().id, readings)

    def _pause_loading(self) -> bool:
        """Pause, and for longer while other threads are busy. Return False if the store closes.

        Threads share one interpreter, so loading would double the time that a page takes.
        """
        for _ in range(_MAX_LOAD_PAUSES):
            used_s = time.process_time()
            if (
                self._closing.wait(_LOAD_PAUSE_S)
                or time.process_time() - used_s < _LOAD_PAUSE_S / 2
            ):
                break
        return not self._closing.is_set()

    def _fetch_recent(self, gauge: GaugeView) -> list[Reading]:
        station, end = gauge.last.station, gauge.last.time
        return [
            *self.plot(station, gauge.id, end - recent.SPAN, end, recent.MAX_POINTS),
            *self.readings(station, gauge.id, end - recent.TREND_SPAN, end),
        ]

    def make_standby(self) -> "CentreStore":
        """Return a store in memory, to pass alarms on while this one cannot be written.

        It updates this store's views, so the pages show what it hears.
        """
        standby = CentreStore(make_memory_database())
        standby._lock, standby._views = self._lock, self._views
        return standby

    def copy_states(self, other: "CentreStore") -> None:
        """Take over another store's states, in memory only."""
        with self._lock:
            self._states = dict(other._states)

    @contextmanager
    def changing(self, now: datetime) -> Iterator[Change]:
        """Yield a Change, and write it in one transaction. Pages see it only once committed."""
        with self._lock:
            change = Change(self._states, now, self.notices.routes.values())
            yield change
            if change.states or change.entries:
                with self.database.transaction() as connection:
                    change.write(connection)
                self._states.update(change.states)
                readings = (level.reading() for level in change.levels)
                self._views.update(change.states.values(), now, readings)
                if change.entries:
                    self.notices.wake_senders()

    def check_writable(self) -> None:
        """Raise `CentreDatabaseError` unless the database takes a write."""
        marker = tables.centre_version
        with self.database.transaction() as connection:
            connection.execute(marker.update().values(version=marker.c.version))

    def review(self, now: datetime, listening: bool) -> None:
        """Bring the views up to `now`. While the centre is not listening, nothing is current."""
        with self._lock:
            self._views.listening = listening
            self._views.update(self._states.values(), now)

    def states(self) -> list[StationState]:
        """Return every station's committed state."""
        with self._lock:
            return list(self._states.values())

    def overview(self, retired: bool = False) -> tuple[StationView, ...]:
        """Return the stations in service, or else the retired ones, worst first."""
        return tuple(v for v in self._views.ranked() if (v.retired_by is not None) == retired)

    def station(self, station: str) -> StationView | None:
        """Return a station's view, or None if it has never been heard."""
        return self._views.get(station)

    def plot(
        self, station: str, gauge: str, start: datetime, end: datetime, limit: int = 600
    ) -> list[Reading]:
        """Return up to about `limit` real readings, oldest first, with every peak and trough."""
        if not self._may_have_gauge(station, gauge):
            return []
        return thin_readings(self.database, GaugeSpan.between(station, gauge, start, end), limit)

    def readings(
        self, station: str, gauge: str, start: datetime, end: datetime
    ) -> Iterator[Reading]:
        """Yield every reading from `start` to `end` inclusive, oldest first, fetching as needed."""
        if not self._may_have_gauge(station, gauge):
            return iter(())
        return stream_readings(self.database, GaugeSpan.between(station, gauge, start, end))

    def history(self, station: str | None = None, limit: int = 100) -> list[AlarmEntry]:
        """Return the alarm entries that arrived last, of one station or all, newest first."""
        if station is not None and station not in self._states:
            return []
        return fetch_latest(self.database, station, limit)

    def snapshot(self, station: str, camera: str) -> bytes | None:
        """Return a camera's latest JPEG. `StationView.pictures` says which there are."""
        if station not in self._states or camera not in self._states[station].pictures:
            return None
        query = select(tables.snapshots.c.jpeg).filter_by(station=station, camera=camera)
        return next((bytes(jpeg) for (jpeg,) in self.database.rows(query)), None)

    def acknowledge_silence(self, station: str, by: str, silence_id: str | None = None) -> None:
        """Acknowledge a station's silence. Raises UsageError if `silence_id` is an earlier one."""
        with self._changing_station(station) as change:
            alarms.acknowledge_silence(change, station, by, silence_id)

    def acknowledge_alarm(self, station: str, alarm: str, by: str, event_id: str) -> None:
        """Stop the centre's own repeats of a silent station's alarm, or raise UsageError."""
        with self._changing_station(station) as change:
            alarms.acknowledge_alarm(change, station, alarm, by, event_id)

    def acknowledge_incident(
        self, station: str, incident_id: str, round_: int, by: str
    ) -> Incident:
        """Acknowledge an incident as someone saw it, and return it. Raises UsageError."""
        with self._changing_station(station) as change:
            return acknowledge_incident(change, station, incident_id, round_, by)

    def retire(self, station: str, by: str) -> None:
        """Stop watching a station. Its record stays, and it returns if it is heard again."""
        with self._changing_station(station) as change:
            alarms.retire(change, station, by)

    @contextmanager
    def _changing_station(self, station: str) -> Iterator[Change]:
        with self.changing(datetime.now(UTC)) as change:
            if station not in change:
                raise UsageError(f"there is no station {station[:64]!r}")
            yield change

    def _may_have_gauge(self, station: str, gauge: str) -> bool:
        """Allow any printable name, since a gauge that has left the view keeps its record."""
        return station in self._states and gauge.isprintable()
