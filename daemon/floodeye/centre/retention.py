"""Remove what is beyond the limits of `[retention]`, in batches too small to delay an alarm."""

import heapq
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from pydantic import ValidationError
from sqlalchemy import ColumnElement, Table, bindparam, func, select, true

from floodeye.centre import tables
from floodeye.centre.config import RetentionSection
from floodeye.centre.corrections import load_corrections
from floodeye.centre.database import CentreDatabaseError
from floodeye.centre.history import ENTRY_JSON
from floodeye.centre.readings import (
    BUCKET_WIDTHS_S,
    GaugeSpan,
    find_oldest_unthinned,
    from_seconds,
    replace_extremes,
    stream_readings,
    to_seconds,
)
from floodeye.centre.records import CENTRE
from floodeye.centre.staff import MAX_GAP_S, find_neighbours, list_staff_readings
from floodeye.centre.store import CentreStore
from floodeye.centre.tables import audit, pictures, retention_clock
from floodeye.centre.waves import is_within, select_highest
from floodeye.numeric import extremes

log = logging.getLogger(__name__)

FULL_ALARM = "_database_full"
_DAY_S = 86_400
_FIRST_PASS_S, _EVERY_S, _PAUSE_S = 60.0, 600.0, 0.05
_BATCH_ROWS, _BATCH_PICTURES = 500, 20
_CATCH_UP = 2  # how much faster than real time the record may age
_EARLIEST_CLOCK = datetime(2025, 1, 1, tzinfo=UTC)
_SPARED_READINGS_S, _SPARED_PICTURES_S = 7 * _DAY_S, 3600  # by the limits of size
_ORPHAN_NOTICES_S = 7 * _DAY_S  # time enough to put a mistyped id right
_READING_BYTES = 600  # with its extremes, and rather too many, so that too little is removed

_history, _notices, _readings = tables.history.c, tables.notices.c, tables.readings.c


class _StoppedError(Exception):
    """The centre is stopping."""


class Pruner:
    """The job that keeps the database within its limits."""

    def __init__(
        self, store: CentreStore, limits: RetentionSection, pause_s: float = _PAUSE_S
    ) -> None:
        self._store, self._database, self._limits = store, store.database, limits
        self._pause_s = pause_s
        self._stopping = threading.Event()
        self._announced: dict[bool, datetime] = {}
        self._is_behind = False

    def run(self) -> None:
        """Prune now and then until `stop`. No failure here may end the centre."""
        wait_s, last_s = _FIRST_PASS_S, time.monotonic()
        while not self._stopping.wait(wait_s):
            wait_s, before_s, last_s = _EVERY_S, last_s, time.monotonic()
            try:
                self.prune(datetime.now(UTC), last_s - before_s)
            except _StoppedError:
                return
            except CentreDatabaseError as error:
                log.warning("Cannot apply [retention]: %s", error)
            except Exception:
                log.exception("Cannot apply [retention]")

    def stop(self) -> None:
        """Make `run` return."""
        self._stopping.set()

    def prune(self, now: datetime, elapsed_s: float) -> None:
        """Apply every limit once. `elapsed_s` is the monotonic time since the last call."""
        if (trusted_s := self._advance_clock(now, elapsed_s)) is not None:
            self._prune_by_age(trusted_s)
        ((size_bytes,),) = self._database.rows(select(func.sum(func.length(pictures.c.jpeg))))
        self._free_pictures((size_bytes or 0) - self._limits.pictures_mb * 1_000_000, now)
        if self._limits.database_mb:
            self._prune_by_size(self._limits.database_mb, now)

    def _advance_clock(self, now: datetime, elapsed_s: float) -> int | None:
        """Return the time by which to judge ages, or None while nothing confirms the clock.

        It starts at the newest reading, and follows `now` at a bounded pace. So a clock that leaps
        ahead, even across a restart, cannot make the whole record old.
        """
        now_s = to_seconds(now)
        if rows := self._database.rows(select(retention_clock)):
            stored_s: int = rows[0].time
            stored_s = max(stored_s, min(now_s, stored_s + int(_CATCH_UP * elapsed_s)))
        else:
            levels = (one.level for state in self._store.states() for one in state.gauges.values())
            times = [min(one.time, now) for one in levels if not one.time_suspect]
            if max(times, default=_EARLIEST_CLOCK) <= _EARLIEST_CLOCK:
                return None
            stored_s = to_seconds(max(times))
        with self._database.transaction() as connection:
            connection.execute(retention_clock.delete())
            connection.execute(retention_clock.insert(), {"time": stored_s})
        was_behind, self._is_behind = self._is_behind, now_s - stored_s > _DAY_S
        if self._is_behind and not was_behind:
            log.warning(
                "The clock is wrong, or the centre was stopped for long: [retention] counts ages "
                "from %s, and catches up slowly",
                from_seconds(stored_s).date(),
            )
        return min(now_s, stored_s)

    def _prune_by_age(self, now_s: int) -> None:
        limits = self._limits
        for days, which in (
            (limits.pictures_days, pictures.c.event_id.is_(None)),
            (limits.alarm_pictures_days, true()),
        ):
            is_old = pictures.c.received < now_s - days * _DAY_S
            self._delete(pictures, is_old & which, _BATCH_PICTURES)
        if limits.audit_days:
            self._delete(audit, audit.c.time < now_s - limits.audit_days * _DAY_S)
        self._drop_orphan_notices(now_s - _ORPHAN_NOTICES_S)
        if limits.history_days:
            self._prune_history(now_s - limits.history_days * _DAY_S, now_s)
        if limits.readings_days:
            spans = self._list_oldest_buckets(now_s - limits.readings_days * _DAY_S)
            if count := sum(map(self._thin_bucket, spans)):
                log.info("Removed %d readings older than readings_days", count)

    def _drop_orphan_notices(self, before_s: int) -> None:
        """Drop the old notices of targets that are no longer configured."""
        channels = {name for (name,) in self._database.rows(select(_notices.channel).distinct())}
        for channel in channels - self._store.notices.routes.keys():
            of_channel, count = _notices.channel == channel, 0
            is_queued = _history.number.in_(select(_notices.number).where(of_channel))
            for page in self._read_history(is_queued):
                if old := [number for number, _, received_s in page if received_s < before_s]:
                    count += self._delete(tables.notices, of_channel & _notices.number.in_(old))
            if count:
                log.warning("Dropped %d unsent notices: %s is no longer a target", count, channel)

    def _prune_history(self, before_s: int, now_s: int) -> None:
        """Keep what a notice waits on, and each alarm's present event, which may be sent again."""
        present = {one.id for state in self._store.states() for one in state.alarms.values()}
        for page in self._read_history(true()):
            old = [n for n, id_, received_s in page if received_s < before_s and id_ not in present]
            queued = select(_notices.number).where(_notices.number.in_(old))
            self._delete(tables.history, _history.number.in_(old) & _history.number.not_in(queued))
            if any(before_s <= received_s <= now_s for _, _, received_s in page):
                return  # entries are in order of arrival

    def _read_history(self, which: ColumnElement[bool]) -> Iterator[list[tuple[int, str, int]]]:
        """Yield pages of each entry's number, id and time of arrival, oldest first."""
        query = select(_history.number, _history.id, _history.body).where(which)
        query, after = query.order_by(_history.number).limit(_BATCH_ROWS), -1
        while rows := self._database.rows(query.where(_history.number > after)):
            page, after = [], rows[-1].number
            for number, id_, body in rows:
                with suppress(ValidationError):
                    page.append((number, id_, to_seconds(ENTRY_JSON.validate_json(body).received)))
            yield page

    def _list_oldest_buckets(self, before_s: int) -> Iterator[GaugeSpan]:
        """Yield the widest buckets that end by a time, oldest first. Thin each before the next."""
        width_s = BUCKET_WIDTHS_S[-1]
        queue = sorted(find_oldest_unthinned(self._database))
        while queue:
            time_s, station, gauge = heapq.heappop(queue)
            start = time_s - time_s % width_s
            if start + width_s > before_s:
                return
            yield GaugeSpan(station, gauge, start, start + width_s)
            for following in find_oldest_unthinned(self._database, (station, gauge)):
                heapq.heappush(queue, following)

    def _thin_bucket(self, span: GaugeSpan) -> int:
        """Remove a bucket's readings, and return how many.

        Its highest and lowest level and discharge stay, raw and corrected, and the readings that a
        staff reading is compared with, and a rig's highest waves. The extremes are replaced last,
        so a bucket that was interrupted is done again.
        """
        database, gauge = self._database, (span.station, span.gauge)
        corrections = load_corrections(database, *gauge)
        pairs = (
            (is_raw, reading if is_raw else corrections.correct(reading))
            for reading in stream_readings(database, span)
            for is_raw in (True, False)
        )
        values = (
            ((is_raw, one.quality, kind), value, one.time)  # a suspect spike may be no crest
            for is_raw, one in pairs
            for kind, value in (("level", one.level_m), (one.discharge_source, one.discharge_m3_s))
            if value is not None
        )
        crests = extremes(values, group=lambda one: one[0], value=lambda one: one[1])
        kept = {to_seconds(taken) for *_, taken in crests}
        around = from_seconds(span.start - MAX_GAP_S), from_seconds(span.end + MAX_GAP_S)
        for staff in list_staff_readings(database, *gauge, *around):
            kept |= {time_s for time_s, _ in find_neighbours(database, staff)}
        count = self._delete(
            tables.readings,
            (_readings.station == span.station)
            & (_readings.gauge == span.gauge)
            & _readings.time.between(span.start, span.end - 1)
            & _readings.time.not_in(kept),
        )
        highest = [
            time_s for (time_s,) in database.rows(select_highest(span, span.end - span.start))
        ]
        if highest:
            self._delete(tables.waves, is_within(span) & tables.waves.c.time.not_in(highest))
        replace_extremes(database, span)
        self._pause()
        return count

    def _prune_by_size(self, limit_mb: int, now: datetime) -> None:
        limit_bytes, jpegs, readings, until = limit_mb * 1_000_000, 0, 0, 0
        buckets = self._list_oldest_buckets(to_seconds(now) - _SPARED_READINGS_S)
        while (excess_bytes := self._database.measure_size(limit_bytes) - limit_bytes) > 0:
            if freed := self._free_pictures(excess_bytes, now):
                jpegs += freed
                continue
            for span in buckets:
                count = self._thin_bucket(span)
                readings, until = readings + count, span.end
                if (excess_bytes := excess_bytes - count * _READING_BYTES) <= 0:
                    break
            else:
                excess_bytes = self._database.measure_size(limit_bytes) - limit_bytes
                break
        if not (jpegs or readings or excess_bytes > 0):
            return
        message = (
            f"The centre's database has reached its limit of {limit_mb:,} MB. "
            f"Removed {jpegs:,} pictures and {readings:,} readings"
            + (f" from before {from_seconds(until).date()}. " if readings else ". ")
            + ("It is still too large. " if excess_bytes > 0 else "")
            + "To keep more, raise [retention] database_mb."
        )
        log.error("%s", message)
        self._announce(message, now, is_grave=bool(readings) or excess_bytes > 0)

    def _announce(self, message: str, now: datetime, is_grave: bool) -> None:
        """Put the message in the history once a day, and at once if it has become grave."""
        last = self._announced.get(is_grave)
        if last is None or abs(now - last) >= timedelta(days=1):
            with self._store.changing(now) as change:
                change.announce((CENTRE, FULL_ALARM, "watch"), "raised", message, notify=is_grave)
            self._announced[is_grave] = now

    def _free_pictures(self, wanted_bytes: int, now: datetime) -> int:
        """Remove the oldest pictures, routine ones first, and return how many."""
        count, now_s = 0, to_seconds(now)
        query = select(func.length(pictures.c.jpeg), *pictures.primary_key)
        query = query.where(
            ~pictures.c.received.between(now_s - _SPARED_PICTURES_S, now_s + _DAY_S)
        )
        query = query.order_by(pictures.c.received).limit(_BATCH_PICTURES)
        for which in (pictures.c.event_id.is_(None), true()):
            while wanted_bytes > 0 and (rows := self._database.rows(query.where(which))):
                keys = []
                for size_bytes, *key in rows:
                    if wanted_bytes > 0:
                        keys.append(tuple(key))
                        wanted_bytes -= size_bytes
                count += self._delete_keys(pictures, keys)
        return count

    def _delete(self, table: Table, which: ColumnElement[bool], batch: int = _BATCH_ROWS) -> int:
        """Delete rows in batches, and return how many. They are found without the writer's lock."""
        query, count = select(*table.primary_key).where(which).limit(batch), 0
        while rows := self._database.rows(query):
            count += self._delete_keys(table, [tuple(row) for row in rows])
        return count

    def _delete_keys(self, table: Table, keys: list[tuple[Any, ...]]) -> int:
        names = table.primary_key.columns.keys()
        delete = table.delete().where(*(table.c[name] == bindparam(name) for name in names))
        with self._database.transaction() as connection:
            connection.execute(delete, [dict(zip(names, key, strict=True)) for key in keys])
        self._pause()
        return len(keys)

    def _pause(self) -> None:
        """Let other writers in, since a lock does not serve its waiters in turn."""
        if self._stopping.wait(self._pause_s):
            raise _StoppedError
