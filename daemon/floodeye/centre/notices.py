"""The durable queue of history entries that each channel has yet to deliver."""

import threading
from contextlib import suppress
from datetime import datetime, timedelta

from sqlalchemy import bindparam, func, select

from floodeye.alarms.trend import PRESENT_REACH_S
from floodeye.centre import tables
from floodeye.centre.database import CentreDatabase, CentreDatabaseError
from floodeye.centre.history import ENTRY_JSON
from floodeye.centre.pictures import fetch_event_jpeg
from floodeye.centre.readings import GaugeSpan, stream_readings
from floodeye.centre.views import StationViews
from floodeye.notify.incidents import Incident
from floodeye.notify.notice import ESCALATED, AlarmEntry, Notice, Situation, rate_at_event
from floodeye.notify.routes import Route
from floodeye.notify.sender import Backoff
from floodeye.payloads import AlarmPayload

_MAX_RATES = 1000
_history, _notices, _backoffs = tables.history.c, tables.notices.c, tables.backoffs.c
_OF_CHANNEL = _notices.channel == bindparam("channel")
_TURN = func.row_number().over(partition_by=_notices.station, order_by=_notices.number)
_NEXT = (
    select(_notices.number, _TURN.label("turn"))
    .where(_OF_CHANNEL)
    .order_by("turn", _notices.number)
    .limit(bindparam("limit"))
    .subquery()
)
_SELECT_PENDING = (
    select(_history.number, _history.body)
    .join(_NEXT, _NEXT.c.number == _history.number)
    .order_by(_NEXT.c.turn, _history.number)
)
_DELETE_NOTICE = tables.notices.delete().where(_OF_CHANNEL, _notices.number == bindparam("number"))


class StoredNotices:
    """The centre's `NoticeQueue`. A notice is queued in the transaction that stores its entry.

    What waits for a channel that is no longer configured stays queued for a week.
    """

    def __init__(self, database: CentreDatabase, views: StationViews) -> None:
        self._database, self._views = database, views
        self.routes: dict[str, Route] = {}
        self._rates: dict[tuple[str, str, datetime], float | None] = {}  # every sender asks
        self._arrived: dict[str, threading.Event] = {}

    def subscribe(self, route: Route, arrived: threading.Event) -> None:
        """Queue new entries for the route from now on. Call this before collecting starts."""
        self.routes[route.name], self._arrived[route.name] = route, arrived

    def wake_senders(self) -> None:
        """Signal every channel that entries have been committed."""
        for arrived in self._arrived.values():
            arrived.set()

    def pending(self, channel: str, limit: int = 100) -> list[Notice]:
        """Return the next notices. Stations take turns, so that a noisy one delays no other."""
        rows = self._database.rows(_SELECT_PENDING, channel=channel, limit=limit)
        return [Notice(number, channel, ENTRY_JSON.validate_json(body)) for number, body in rows]

    def remove(self, notice: Notice) -> None:
        """Remove a notice that was delivered, or is not to be."""
        with self._database.transaction() as connection:
            connection.execute(_DELETE_NOTICE, {"channel": notice.channel, "number": notice.number})

    def load_backoff(self, channel: str) -> Backoff:
        """Return the channel's stored back-off, or an empty one."""
        query = select(_backoffs.failures, _backoffs.due, _backoffs.fault)
        rows = self._database.rows(query.where(_backoffs.channel == channel))
        return Backoff(*rows[0]) if rows else Backoff()

    def save_backoff(self, channel: str, backoff: Backoff) -> None:
        """Store the channel's back-off."""
        with self._database.transaction() as connection:
            tables.upsert(connection, tables.backoffs, [vars(backoff) | {"channel": channel}])

    def describe(self, entry: AlarmEntry) -> Situation:
        """Return an entry's site, and its trend and picture if the database gives them."""
        view, event = self._views.get(entry.station), entry.event
        if view is None:
            return Situation(self._views.find_site(entry.station))
        rate_m_per_h = picture = None
        if event:
            with suppress(CentreDatabaseError):
                rate_m_per_h = self._find_rate(event)
                picture = self._find_picture(entry, event)
        return Situation(view.site, view.simulated, rate_m_per_h, picture, len(view.gauges) > 1)

    def find_incident(self, entry: AlarmEntry) -> Incident | None:
        """Return an entry's incident, if that is still open."""
        view, news = self._views.get(entry.station), entry.incident
        return (
            next((one for one in view.incidents if one.id == news.id), None)
            if view and news
            else None
        )

    def _find_rate(self, event: AlarmPayload) -> float | None:
        if event.gauge is None or (time := event.reading_time) is None:
            return None
        key = event.station, event.gauge, time
        if (rate := self._rates.get(key)) is None:
            span = GaugeSpan.between(*key[:2], time - timedelta(seconds=PRESENT_REACH_S), time)
            rate = rate_at_event(event, stream_readings(self._database, span))
            if len(self._rates) >= _MAX_RATES:
                self._rates = {}
            self._rates[key] = rate
        return rate

    def _find_picture(self, entry: AlarmEntry, event: AlarmPayload) -> bytes | None:
        """A reminder or an escalation may have no picture, and takes its incident's newest."""
        incident = self.find_incident(entry) if entry.update in ("repeat", ESCALATED) else None
        return fetch_event_jpeg(self._database, event, incident.opened if incident else None)
