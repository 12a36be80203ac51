"""Store and fetch the wave records of the stations' rigs."""

from collections.abc import Iterator, Sequence

from sqlalchemy import ColumnElement, Connection, Select, func, select, tuple_

from floodeye.centre.database import CentreDatabase
from floodeye.centre.readings import GaugeSpan, to_seconds
from floodeye.centre.tables import make_insert, waves
from floodeye.payloads import WavesPayload

_PLOT_SLOTS = 480
_PAGE_ROWS = 500
_ORDER = waves.c.time, waves.c.seq, waves.c.series


def add_waves(connection: Connection, records: Sequence[WavesPayload]) -> None:
    """Store records, in any order. One that is stored already is left as it is."""
    rows = [
        one.model_dump(include=set(waves.c.keys()))
        | {"time": to_seconds(one.time), "body": one.model_dump_json()}
        for one in records
    ]
    if rows:
        insert = make_insert(connection.dialect.name, waves)
        connection.execute(insert.on_conflict_do_nothing(), rows)


def stream_waves(database: CentreDatabase, span: GaugeSpan) -> Iterator[WavesPayload]:
    """Yield every record of a span, oldest first, fetching as needed."""
    page = query = select(waves.c.body, *_ORDER).where(is_within(span)).order_by(*_ORDER)
    while rows := database.rows(page.limit(_PAGE_ROWS)):
        yield from (WavesPayload.model_validate_json(row.body) for row in rows)
        page = query.where(tuple_(*_ORDER) > tuple(rows[-1][1:]))


def plot_waves(database: CentreDatabase, span: GaugeSpan) -> list[WavesPayload]:
    """Return the highest record of each quality in each slot of time, oldest first."""
    first = select(func.min(waves.c.time)).where(is_within(span))
    if (first_s := database.rows(first)[0][0]) is None:
        return []
    highest = select_highest(span, 1 + (span.end - first_s) // _PLOT_SLOTS).subquery()
    of_rig = (waves.c.station == span.station) & (waves.c.rig == span.gauge)
    query = select(waves.c.body).where(of_rig & waves.c.time.in_(select(highest)))
    return [WavesPayload.model_validate_json(b) for (b,) in database.rows(query.order_by(*_ORDER))]


def select_highest(span: GaugeSpan, slot_s: int) -> Select[tuple[int]]:
    """Select the time of the highest record of each quality in each slot."""
    rank = func.row_number().over(
        partition_by=(waves.c.time // slot_s, waves.c.quality),
        order_by=(waves.c.significant_height_m.desc().nulls_last(), waves.c.time),
    )
    ranked = select(waves.c.time, rank.label("rank")).where(is_within(span)).subquery()
    return select(ranked.c.time).where(ranked.c.rank == 1)


def is_within(span: GaugeSpan) -> ColumnElement[bool]:
    """Return the condition for the records of a span."""
    of_rig = (waves.c.station == span.station) & (waves.c.rig == span.gauge)
    return of_rig & waves.c.time.between(span.start, span.end - 1)
