"""Derive a station's public CAP messages from its alarm history: one chain for each flood.

Nothing is stored. A message's time comes from the history, and its identifier from that time, so
a restarted centre arrives at the same messages.
"""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

from floodeye.alarms.cap import Alert
from floodeye.centre.database import CentreDatabase, CentreDatabaseError
from floodeye.centre.history import ENTRY_JSON
from floodeye.centre.public_config import PublicCap
from floodeye.centre.records import StationView
from floodeye.centre.tables import history
from floodeye.config.alarms import SEVERITIES
from floodeye.notify.notice import AlarmEntry
from floodeye.payloads import AlarmPayload

LOW_KINDS = "below", "fall"
MAX_MESSAGES = 50  # kept for each station
MAX_REPLAYED = 5000  # entries: months of reminders
LISTED_FOR = timedelta(hours=24)
_COMMIT_TIME = timedelta(seconds=30)  # by which the history may be ahead of a station's view
_SECOND = timedelta(seconds=1)


def is_about_water(event: AlarmPayload) -> bool:
    """Tell whether an event is neither a test nor a fault of the station."""
    return not event.exercise and not event.alarm.startswith("_")


def rank_event(event: AlarmPayload) -> tuple[bool, bool, int, bool, str]:
    """Order alarms by what the public should hear first: real, confirmed, severe, at a level."""
    severity = SEVERITIES.index(event.severity)
    return not event.simulated, event.confirmed, severity, event.kind == "above", event.alarm


class AlertChain:
    """One station's messages, oldest first. Only one thread may use it."""

    def __init__(self, station: str, cap: PublicCap) -> None:
        self._station, self._cap = station, cap
        self._life = timedelta(seconds=int(cap.expires_s))
        self._raised: dict[str, AlarmPayload] = {}
        self._last_number: int | None = None  # of the history; None until it has been read
        self._changed: datetime | None = None
        self.messages: deque[Alert] = deque(maxlen=MAX_MESSAGES)

    def update(self, database: CentreDatabase, view: StationView, now: datetime) -> None:
        """Take in the history's new entries. Get `view` first, so that it is not ahead of them."""
        with suppress(CentreDatabaseError):  # the view still tells of a flood
            self._read_history(database)
        if self._changed is None or abs(now - self._changed) > _COMMIT_TIME:
            self._follow_view(view, now)
        self.renew(now)

    def list_recent(self, now: datetime) -> list[Alert]:
        """Return the messages of the last day, and any older one that has not expired."""
        return [one for one in self.messages if now - one.sent <= max(LISTED_FOR, self._life)]

    def apply(self, entry: AlarmEntry) -> None:
        """Issue a message if an entry of the history changes what the public should know."""
        event = entry.event
        if entry.superseded or entry.is_exercise:
            return
        if entry.update == "retired":
            self._raised.clear()
        elif entry.state == "cleared":
            self._raised.pop(entry.alarm, None)
        elif event is None:
            return
        elif self._is_public(event):
            self._raised[entry.alarm] = event
        elif event.confirmed:  # it is now another kind of alarm
            self._raised.pop(entry.alarm, None)
        is_all_clear = entry.state == "cleared" and entry.update not in ("withdrawn", "retired")
        if self._issue(entry.received, is_all_clear):
            self._changed = entry.received

    def renew(self, now: datetime) -> None:
        """Repeat an open message after each half of its life, so that it does not expire."""
        if not (self.messages and (last := self.messages[-1]).is_open):
            return
        step = timedelta(seconds=self._life.total_seconds() // 2)
        due = (now - last.sent) // step
        for count in range(max(1, due - MAX_MESSAGES), due + 1):
            self._append(last, last.sent + count * step)

    def _read_history(self, database: CentreDatabase) -> None:
        is_new = (history.c.station == self._station) & (
            history.c.number > (self._last_number or 0)
        )
        query = history.select().where(is_new).order_by(history.c.number.desc()).limit(MAX_REPLAYED)
        rows = database.rows(query.with_only_columns(history.c.number, history.c.body))
        if self._last_number is None:  # drop what the view alone gave while the database failed
            self._raised, self._last_number = {}, 0
            self.messages.clear()
        for self._last_number, body in reversed(rows):
            self.apply(ENTRY_JSON.validate_json(body))

    def _follow_view(self, view: StationView, now: datetime) -> None:
        """Catch up with alarms that left no entry: beyond the rate limit, or with no database."""
        events = () if view.retired_by else view.raised
        kept = {e.alarm: self._raised[e.alarm] for e in events if e.alarm in self._raised}
        self._raised = kept | {event.alarm: event for event in events if self._is_public(event)}
        # Where it can be, this is timed by the event, which a restart does not change.
        time = max((event.time for event in self._raised.values()), default=now)
        self._issue(time if not self.messages and time < now else now, is_all_clear=False)

    def _is_public(self, event: AlarmPayload) -> bool:
        is_flood = is_about_water(event) and event.kind not in LOW_KINDS and not event.past
        return is_flood and (event.confirmed or self._cap.unconfirmed)

    def _issue(self, time: datetime, is_all_clear: bool) -> bool:
        """Issue a message unless the last one already tells of the worst alarm. Say if it did."""
        self.renew(time)
        last = self.messages[-1] if self.messages and self.messages[-1].is_open else None
        worst = max(self._raised.values(), key=rank_event, default=None)
        if worst:
            event = worst.model_dump(mode="json", exclude_none=True)
            keys = "severity", "kind", "confirmed", "simulated"
            if last and all(last.event[key] == event[key] for key in keys):
                return False
            self._append(Alert("", time, event), time)
        elif last:
            kept = {key: last.event[key] for key in ("station", "kind", "severity", "simulated")}
            event = kept | {"state": "cleared", "time": time.isoformat()}
            self._append(Alert("", time, event, withdrawn=not is_all_clear), time)
        return bool(worst or last)

    def _append(self, alert: Alert, time: datetime) -> None:
        """Add a message that refers to those of its flood that have not expired."""
        sent = time.replace(microsecond=0)
        references: list[str] = []
        if self.messages:
            sent = max(sent, self.messages[-1].sent + _SECOND)
        for earlier in reversed(self.messages):
            if not earlier.is_open or (references and earlier.sent + self._life <= sent):
                break
            references.append(earlier.reference(self._cap))
        identifier = f"{self._station}-{sent:%Y%m%dT%H%M%SZ}"
        self.messages.append(
            replace(alert, identifier=identifier, sent=sent, references=tuple(references[::-1]))
        )
