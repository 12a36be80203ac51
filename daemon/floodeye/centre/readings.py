"""Store readings, and fetch any span of them, in full or thinned for a plot.

The table `extremes` holds when each gauge was highest, lowest and blind in every bucket of each
width. A plot reads those buckets, and then only the readings that they name. So it keeps every
crest, at a cost that does not grow with the record. A bucket that `retention` has thinned keeps
none of the finest extremes, and that is how it is known.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any, Self

from sqlalchemy import BigInteger, Connection, Executable, bindparam, case, select, tuple_

from floodeye.centre import tables
from floodeye.centre.database import CentreDatabase
from floodeye.formats.discharge import has_flow, rank_flow
from floodeye.numeric import extremes
from floodeye.payloads import FlowPayload, LevelPayload
from floodeye.readings import FLOW_FIELDS, Reading

BUCKET_WIDTHS_S = (300, 7200, 172_800)
_MAX_BUCKETS = 3000  # a span with more is read in the next width
_MAX_ROWS = 10_000  # of `readings`, in one query of a plot
_PAGE_ROWS = 2000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Point = tuple[int, float | None]  # time in seconds, and level in metres or None if blind
_Candidate = tuple[Point, float | None]

_readings, _extremes = tables.readings.c, tables.extremes.c
_COLUMN_NAMES = _readings.keys()
_KEY = _readings.time, _readings.seq, _readings.series
_OF_GAUGE = (_readings.station == bindparam("station")) & (_readings.gauge == bindparam("gauge"))
_IN_SPAN = _OF_GAUGE & (_readings.time >= bindparam("start")) & (_readings.time < bindparam("end"))
_SELECT = select(*(one for one in _readings if one.name not in ("station", "gauge")))
_SELECT_PAGE = (
    _SELECT.where(_OF_GAUGE, _readings.time < bindparam("end"))
    .where(
        tuple_(*_KEY)
        > tuple_(
            bindparam("start", type_=BigInteger),
            bindparam("seq", type_=BigInteger),
            bindparam("series"),
        )
    )
    .order_by(*_KEY)
    .limit(_PAGE_ROWS)
)
_SELECT_ALL = _SELECT.where(_IN_SPAN).order_by(*_KEY)
_KEY_NAMES = tables.readings.primary_key.columns.keys()
_HAS_KEY = [_readings[name] == bindparam(f"key_{name}") for name in _KEY_NAMES]
_SELECT_ONE = _SELECT.where(*_HAS_KEY)
_UPDATE_ONE = tables.readings.update().where(*_HAS_KEY)
_SELECT_AT_TIMES = (
    _SELECT.where(_OF_GAUGE, _readings.time.in_(bindparam("times")))
    .order_by(*_KEY)
    .limit(_MAX_ROWS)
)
_ONE_TIME = select(_readings.time).where(_IN_SPAN).limit(1)
# The span's first and last time, and one that is null unless it has over `limit` readings.
_SELECT_EXTENT = select(
    _ONE_TIME.order_by(_readings.time).scalar_subquery(),
    _ONE_TIME.order_by(_readings.time.desc()).scalar_subquery(),
    _ONE_TIME.order_by(_readings.time).offset(bindparam("limit")).scalar_subquery(),
)
_SELECT_POINTS = (
    select(_readings.time, _readings.level_m)
    .where(_IN_SPAN)
    .order_by(_readings.time)
    .limit(_MAX_ROWS)
)
_IN_BUCKETS = (
    _extremes.station == bindparam("station"),
    _extremes.gauge == bindparam("gauge"),
    _extremes.width_s == bindparam("width_s"),
    _extremes.start >= bindparam("start"),
    _extremes.start < bindparam("end"),
)
_SELECT_BUCKET_POINTS = select(
    _extremes.time, case({"high": _extremes.score, "low": -_extremes.score}, value=_extremes.kind)
).where(*_IN_BUCKETS, _extremes.kind != "flow")
_SELECT_FLOW_PEAKS = select(_extremes.time, _extremes.score).where(
    *_IN_BUCKETS, _extremes.kind == "flow"
)
_BUCKET_KEY = _extremes.station, _extremes.gauge, _extremes.width_s
_SELECT_NEXT_BUCKET = (
    select(*_BUCKET_KEY, _extremes.start)
    .where(tuple_(*_BUCKET_KEY) > tuple_(*(bindparam(one.name) for one in _BUCKET_KEY)))
    .order_by(*_BUCKET_KEY, _extremes.start)
    .limit(1)
)


@dataclass(frozen=True)
class GaugeSpan:
    """One gauge's record from `start` up to but not including `end`, in seconds since 1970."""

    station: str
    gauge: str
    start: int
    end: int

    @classmethod
    def between(cls, station: str, gauge: str, first: datetime, last: datetime) -> Self:
        """Return the span that includes both times."""
        return cls(station, gauge, to_seconds(first), to_seconds(last) + 1)


def add_readings(connection: Connection, levels: Sequence[LevelPayload]) -> Counter[str]:
    """Store readings and their extremes. Return by station how many came for the second time.

    A reading comes with and without its flow, in either order. Neither copy is a repeat, and the
    flow that says most is kept.
    """
    rows = [_to_row(level) for level in levels]
    insert = _make_reading_insert(connection.dialect.name)
    added = {tuple(key) for key in connection.execute(insert, rows)}
    repeats: Counter[str] = Counter()
    for level, row in zip(levels, rows, strict=True):
        if (key := tuple(row[name] for name in _KEY_NAMES)) in added:
            added.remove(key)
            continue
        where = {f"key_{name}": row[name] for name in _KEY_NAMES}
        stored = _to_reading(level, connection.execute(_SELECT_ONE, where).one())
        if rank_flow(level) > rank_flow(stored):
            connection.execute(_UPDATE_ONE, where | {name: row[name] for name in FLOW_FIELDS})
        elif rank_flow(level) == rank_flow(stored) and not isinstance(level, FlowPayload):
            repeats[level.station] += 1
    _add_extremes(connection, levels, BUCKET_WIDTHS_S)
    return repeats


def _add_extremes(
    connection: Connection, levels: Iterable[LevelPayload | Reading], widths_s: Sequence[int]
) -> None:
    """Update the extremes of the buckets that the readings fall in. A repeat changes nothing."""
    best: dict[tuple[object, ...], tuple[float, int]] = {}
    for level in levels:
        time, level_m = to_seconds(level.time), level.level_m
        scores = {"blind": 0.0} if level_m is None else {"high": level_m, "low": -level_m}
        if has_flow(level):
            is_measured = level.discharge_source == "measured"
            scores["flow"] = (level.discharge_m3_s or 0.0) if is_measured else 0.0
        for kind, score in scores.items():
            for width_s in widths_s:
                key = (level.station, level.gauge, width_s, time - time % width_s, kind)
                best[key] = max(best.get(key, (score, time)), (score, time))
    names = _extremes.keys()
    rows = [dict(zip(names, key + value, strict=True)) for key, value in best.items()]
    connection.execute(_make_extreme_upsert(connection.dialect.name), rows)


def replace_extremes(database: CentreDatabase, span: GaugeSpan) -> None:
    """Make the extremes of a thinned bucket of the widest kind name the readings left in it."""
    delete = tables.extremes.delete().filter_by(station=span.station, gauge=span.gauge)
    delete = delete.where(_extremes.width_s.in_(BUCKET_WIDTHS_S))  # so that the key's index is used
    with database.transaction() as connection:
        connection.execute(delete.where(_extremes.start.between(span.start, span.end - 1)))
        if left := [_to_reading(span, row) for row in connection.execute(_SELECT_ALL, vars(span))]:
            _add_extremes(connection, left, BUCKET_WIDTHS_S[1:])


def find_oldest_unthinned(
    database: CentreDatabase, only: tuple[str, str] | None = None
) -> Iterator[tuple[int, str, str]]:
    """Yield when the full record starts, with station and gauge, for every gauge or `only` one."""
    station, gauge, width_s = (*only, 0) if only else ("", "", 0)
    while rows := database.rows(_SELECT_NEXT_BUCKET, station=station, gauge=gauge, width_s=width_s):
        station, gauge, width_s, start = rows[0]
        if width_s == BUCKET_WIDTHS_S[0] and only in (None, (station, gauge)):
            yield start, station, gauge
        if only:
            return
        width_s = BUCKET_WIDTHS_S[-1] + 1


def stream_readings(database: CentreDatabase, span: GaugeSpan) -> Iterator[Reading]:
    """Yield every reading, oldest first. Paging keeps a slow download from holding a connection."""
    values = vars(span) | {"seq": -1, "series": ""}
    while rows := database.rows(_SELECT_PAGE, **values):
        yield from (_to_reading(span, row) for row in rows)
        values |= {"start": rows[-1].time, "seq": rows[-1].seq, "series": rows[-1].series}


def _find_raw_candidates(database: CentreDatabase, span: GaugeSpan) -> Iterable[_Candidate]:
    return ((point, point[1]) for point in fetch_candidates(database, span, span.end - span.start))


def thin_readings(
    database: CentreDatabase,
    span: GaugeSpan,
    limit: int,
    find: Callable[[CentreDatabase, GaugeSpan], Iterable[_Candidate]] = _find_raw_candidates,
) -> list[Reading]:
    """Return up to about `limit` real readings, oldest first, with every peak and trough.

    `find` gives the points to choose from, each with the level by which it is judged.
    """
    ((start, last, beyond_limit),) = database.rows(_SELECT_EXTENT, **vars(span), limit=limit)
    if beyond_limit is None:
        return [_to_reading(span, row) for row in database.rows(_SELECT_ALL, **vars(span))]
    span, length_s = replace(span, start=start, end=last + 1), last + 1 - start
    slots = max(1, limit // 3 - 1)  # each gives its highest, its lowest and a blind reading
    chosen = extremes(
        find(database, span),
        group=lambda one: ((one[0][0] - start) * slots // length_s, one[1] is None),
        value=lambda one: one[1] or 0.0,
    )
    rows = _fetch_rows_at(database, span, [point for point, _ in chosen])
    return [_to_reading(span, row) for row in rows]


def has_stored_flow(database: CentreDatabase, station: str, gauge: str) -> bool:
    """Tell whether any of a gauge's readings has a discharge or a velocity."""
    always = GaugeSpan(station, gauge, -(2**62), 2**62)
    query = _SELECT_FLOW_PEAKS.limit(1)
    return bool(database.rows(query, **vars(always), width_s=BUCKET_WIDTHS_S[-1]))


def fetch_flow_peaks(database: CentreDatabase, span: GaugeSpan, limit: int) -> list[Reading]:
    """Return up to about `limit` readings with the highest measured discharges of their times.

    Thinning by level keeps the peaks of a rated discharge, but not those over a drowned gauge.
    """
    length_s = span.end - span.start
    too_fine = sum(length_s > width_s * _MAX_BUCKETS for width_s in BUCKET_WIDTHS_S[:-1])
    peaks: dict[int, tuple[float, int]] = {}
    for width_s in BUCKET_WIDTHS_S[too_fine:]:  # a thinned record has only the wider ones
        buckets = replace(span, start=span.start - span.start % width_s)
        for time, m3_s in database.rows(_SELECT_FLOW_PEAKS, **vars(buckets), width_s=width_s):
            if m3_s and span.start <= time < span.end:
                slot = (time - span.start) * limit // length_s
                peaks[slot] = max(peaks.get(slot, (0.0, 0)), (m3_s, time))
    times = [time for _, time in peaks.values()]
    rows = database.rows(_SELECT_AT_TIMES, station=span.station, gauge=span.gauge, times=times)
    return [_to_reading(span, row) for row in rows]


def fetch_candidates(database: CentreDatabase, span: GaugeSpan, plot_s: int) -> Sequence[Point]:
    """Fetch a few thousand points that include every extreme of a part of a plot `plot_s` long."""
    if plot_s < 100 * BUCKET_WIDTHS_S[0]:  # too few buckets to draw, so readings are better
        points = database.rows(_SELECT_POINTS, **vars(span))
        if len(points) < _MAX_ROWS // 2:
            return points
    too_fine = sum(plot_s > width_s * _MAX_BUCKETS for width_s in BUCKET_WIDTHS_S)
    return _fetch_buckets(database, span, BUCKET_WIDTHS_S[: too_fine + 1])


def _fetch_buckets(
    database: CentreDatabase, span: GaugeSpan, widths_s: Sequence[int]
) -> Sequence[Point]:
    """Cover the span with whole buckets of the last width, and its ends with finer ones."""
    if span.start >= span.end:
        return []
    if not widths_s:
        return database.rows(_SELECT_POINTS, **vars(span))
    *finer, width_s = widths_s
    start, end = span.start + -span.start % width_s, span.end - span.end % width_s
    if start >= end:
        return _fetch_buckets(database, span, finer)
    whole = replace(span, start=start, end=end)
    points = database.rows(_SELECT_BUCKET_POINTS, **vars(whole), width_s=width_s)
    if not finer:  # before the first of the finest buckets, the record may have been thinned
        first = min((time for time, _ in points), default=end)
        start = first - first % width_s
    return [
        *_fetch_buckets(database, replace(span, end=start), finer),
        *points,
        *_fetch_buckets(database, replace(span, start=end), finer),
    ]


def _fetch_rows_at(database: CentreDatabase, span: GaugeSpan, points: list[Point]) -> list[Any]:
    """Fetch the points' readings, and the span's first and last. Several may share a second."""
    wanted = {(time, level_m) for time, level_m in points}
    times = sorted({time for time, _ in wanted} | {span.start, span.end - 1})
    rows = database.rows(_SELECT_AT_TIMES, station=span.station, gauge=span.gauge, times=times)
    index_of = {(time, level_m): index for index, (time, _, _, level_m, *_) in enumerate(rows)}
    kept = {0, len(rows) - 1, *(index_of[point] for point in wanted & index_of.keys())}
    return [rows[index] for index in sorted(kept)]


@cache
def _make_reading_insert(dialect: str) -> Executable:
    insert = tables.make_insert(dialect, tables.readings).on_conflict_do_nothing()
    return insert.returning(*tables.readings.primary_key)


@cache
def _make_extreme_upsert(dialect: str) -> Executable:
    insert = tables.make_insert(dialect, tables.extremes)
    return insert.on_conflict_do_update(
        index_elements=tables.extremes.primary_key,
        set_={"score": insert.excluded.score, "time": insert.excluded.time},
        where=insert.excluded.score > _extremes.score,
    )


def to_seconds(time: datetime) -> int:
    """Return a time as the tables hold it."""
    return math.floor(time.timestamp())


def from_seconds(time_s: int) -> datetime:
    """Return the time that a table holds."""
    return _EPOCH + timedelta(seconds=time_s)


def _to_row(level: LevelPayload) -> dict[str, object]:
    return {name: getattr(level, name) for name in _COLUMN_NAMES} | {
        "time": to_seconds(level.time),
        "reasons": " ".join(level.reasons),
        "flow_reasons": " ".join(level.flow_reasons) or None,
        "simulated": int(level.simulated),
        "time_suspect": int(level.time_suspect),
    }


def _to_reading(span: GaugeSpan | LevelPayload, row: Sequence[Any]) -> Reading:
    time, seq, _, level_m, sigma_m, range_, quality, reasons, source, frames, *rest = row
    simulated, time_suspect, m_s, m3_s, sigma_m3_s, discharge_source, share, flow_reasons = rest
    return Reading(
        station=span.station,
        gauge=span.gauge,
        seq=seq,
        time=from_seconds(time),
        source=source,
        frames=frames,
        level_m=level_m,
        sigma_m=sigma_m,
        range=range_,
        quality=quality,
        reasons=tuple(reasons.split()),
        simulated=bool(simulated),
        time_suspect=bool(time_suspect),
        velocity_m_s=m_s,
        discharge_m3_s=m3_s,
        discharge_sigma_m3_s=sigma_m3_s,
        discharge_source=discharge_source,
        measured_share=share,
        flow_reasons=tuple(flow_reasons.split()) if flow_reasons else (),
    )
