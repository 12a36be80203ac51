"""Keep the pictures that stations send, and find those of a reading or a period."""

import math
from collections.abc import Sequence
from datetime import datetime
from functools import cache

from sqlalchemy import (
    Connection,
    Executable,
    bindparam,
    select,
)

from floodeye.centre import tables
from floodeye.centre.database import CentreDatabase
from floodeye.centre.tables import pictures
from floodeye.payloads import AlarmPayload, SnapshotPayload

MAX_LISTED = 20_000  # of one period, the newest
_EVENT_REACH_S, _MAX_EVENT_CANDIDATES = 3600, 1000
_COMBINED_SPAN_S = 300  # by which the pictures of a combined level may differ from it


_pictures = pictures.c
_SELECT_BETWEEN = (
    select(_pictures.time, _pictures.camera, _pictures.gauges)
    .where(_pictures.station == bindparam("station"))
    .where(_pictures.time.between(bindparam("start"), bindparam("end")))
    .order_by(_pictures.time.desc())
    .limit(MAX_LISTED)
)


def add_pictures(connection: Connection, sent: Sequence[SnapshotPayload], now: datetime) -> None:
    """Store pictures. Of two from one camera and second, an alarm's is kept, or else the first."""
    for one in sent:
        row = {
            "station": one.station,
            "time": math.floor(one.time.timestamp()),
            "camera": one.camera,
            "received": math.floor(now.timestamp()),
            "event_id": one.event_id,
            "gauges": " ".join(one.gauges),
            "jpeg": one.jpeg(),
        }
        connection.execute(_make_insert(connection.dialect.name), row)


def list_pictures(
    database: CentreDatabase, station: str, gauge: str, start: datetime, end: datetime
) -> list[tuple[int, str]]:
    """Return the Unix time and the camera of each picture that may show a gauge, oldest first."""
    span = {"start": math.floor(start.timestamp()), "end": math.floor(end.timestamp())}
    return [
        (time_s, camera)
        for time_s, camera, gauges in reversed(
            database.rows(_SELECT_BETWEEN, station=station, **span)
        )
        if not gauges or gauge in gauges.split()
    ]


def fetch_jpeg(database: CentreDatabase, station: str, camera: str, time_s: int) -> bytes | None:
    """Return one picture, if it is kept."""
    query = select(_pictures.jpeg).filter_by(station=station, time=time_s, camera=camera)
    return next((bytes(jpeg) for (jpeg,) in database.rows(query)), None)


def fetch_event_jpeg(
    database: CentreDatabase, event: AlarmPayload, received_since: datetime | None = None
) -> bytes | None:
    """Return the picture of an event's reading, since an older one would show other water.

    With `received_since`, the newest picture that has arrived since then will do too.
    """
    if event.reading_time is None:
        return None
    time_s = math.floor(event.reading_time.timestamp())
    query = select(*_pictures["time", "camera", "gauges", "event_id", "received"])
    query = query.filter_by(station=event.station).order_by(_pictures.time.desc())
    span = _pictures.time.between(time_s - _EVENT_REACH_S, time_s + _COMBINED_SPAN_S)
    for row in database.rows(query.where(span).limit(_MAX_EVENT_CANDIDATES)):
        is_recent = received_since and row.received >= math.floor(received_since.timestamp())
        shows_gauge = not row.gauges or event.gauge in row.gauges.split()
        if row.event_id == event.id or (shows_gauge and (row.time == time_s or is_recent)):
            return fetch_jpeg(database, event.station, row.camera, row.time)
    return None


@cache
def _make_insert(dialect: str) -> Executable:
    insert = tables.make_insert(dialect, pictures)
    return insert.on_conflict_do_update(
        index_elements=pictures.primary_key,
        set_={"event_id": insert.excluded.event_id, "jpeg": insert.excluded.jpeg},
        where=_pictures.event_id.is_(None) & insert.excluded.event_id.is_not(None),
    )
