"""Keep the pictures that stations send, and find those of a reading or a period."""

import math
from collections.abc import Sequence
from datetime import datetime
from functools import cache

from sqlalchemy import (
    BigInteger,
    Column,
    Connection,
    Executable,
    Index,
    LargeBinary,
    Table,
    Text,
    bindparam,
    select,
)

from floodeye.centre import tables
from floodeye.centre.database import CentreDatabase
from floodeye.payloads import SnapshotPayload

MAX_LISTED = 20_000  # of one period, the newest

# Every picture received, until retention takes it. The JPEG is last, so that a list never reads it.
pictures = Table(
    "pictures",
    tables.metadata,
    Column("station", Text, primary_key=True),
    Column("time", BigInteger, primary_key=True),
    Column("camera", Text, primary_key=True),
    Column("received", BigInteger, nullable=False),
    Column("event_id", Text),
    Column("gauges", Text, nullable=False),  # separated by spaces; empty if the station did not say
    Column("jpeg", LargeBinary, nullable=False),
    Index("pictures_by_arrival", "received"),
)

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


@cache
def _make_insert(dialect: str) -> Executable:
    insert = tables.make_insert(dialect, pictures)
    return insert.on_conflict_do_update(
        index_elements=pictures.primary_key,
        set_={"event_id": insert.excluded.event_id, "jpeg": insert.excluded.jpeg},
        where=_pictures.event_id.is_(None) & insert.excluded.event_id.is_not(None),
    )
