"""Store a hydrologist's corrections of a gauge, and apply them to readings as those are read.

Stored readings are never changed. A correction is never deleted either, only withdrawn.
"""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, Literal

from sqlalchemy import (
    Table,
    bindparam,
    select,
)

from floodeye.centre.database import CentreDatabase
from floodeye.centre.readings import (
    GaugeSpan,
    Point,
    fetch_candidates,
    fetch_flow_peaks,
    from_seconds,
    thin_readings,
    to_seconds,
)
from floodeye.centre.tables import corrections
from floodeye.errors import UsageError
from floodeye.readings import FLOW_FIELDS, Reading

REJECTED = "rejected"
"""The only reason of a corrected reading that was rejected."""

MAX_CORRECTIONS = 1000  # in force for one gauge
MAX_SHIFT_M = 9000.0  # a local datum may be shifted to a national one


_NO_FLOW: dict[str, Any] = {name: getattr(Reading, name) for name in FLOW_FIELDS}
_TIME_COLUMNS = frozenset({"time", "start", "end", "entered", "withdrawn"})
_SELECT = (
    select(corrections)
    .where(corrections.c.station == bindparam("station"), corrections.c.gauge == bindparam("gauge"))
    .order_by(corrections.c.start, corrections.c.id)
)


@dataclass(frozen=True, kw_only=True)
class Entry:
    """Something that a person entered for a gauge. `id` is 0 until it is stored."""

    id: int = 0
    station: str
    gauge: str
    entered_by: str
    entered: datetime
    withdrawn_by: str | None = None
    withdrawn: datetime | None = None

    def to_row(self) -> dict[str, object]:
        """Return the values to insert."""
        values = {name: value for name, value in vars(self).items() if name != "id"}
        return {k: to_seconds(v) if isinstance(v, datetime) else v for k, v in values.items()}


@dataclass(frozen=True, kw_only=True)
class Correction(Entry):
    """A rejection or a shift of the datum, from `start` until `end`, or for ever without one.

    A rejection includes its end. A shift does not, so that the next may start there. It adds
    `shift_m` to each level, or an amount that goes evenly from that to `end_shift_m`.
    """

    kind: Literal["reject", "shift"]
    start: datetime
    end: datetime | None = None
    shift_m: float | None = None
    end_shift_m: float | None = None
    reason: str

    @property
    def seconds(self) -> tuple[int, int | None]:
        """The first second that it covers, and the first after that which it does not."""
        end = to_seconds(self.end) + (self.kind == "reject") if self.end else None
        return to_seconds(self.start), end

    def shift_at(self, time_s: float) -> float:
        """Return the shift at a time within the period."""
        if self.shift_m is None or self.end_shift_m is None or self.end is None:
            return self.shift_m or 0.0
        share = (time_s - self.start.timestamp()) / (self.end - self.start).total_seconds()
        return self.shift_m + share * (self.end_shift_m - self.shift_m)


class Corrections:
    """The corrections in force for one gauge. Shifts that overlap add up. False if it has none."""

    def __init__(self, entries: Iterable[Correction] = ()) -> None:
        self.entries = tuple(one for one in entries if one.withdrawn is None)
        periods = [one.seconds for one in self.entries]
        self._edges = sorted({edge for period in periods for edge in period if edge is not None})
        # Those that hold before each edge, and after the last.
        self._covering: list[list[Correction]] = [[] for _ in range(len(self._edges) + 1)]
        for one, (start, end) in zip(self.entries, periods, strict=True):
            after = None if end is None else bisect_right(self._edges, end)
            for covering in self._covering[bisect_right(self._edges, start) : after]:
                covering.append(one)

    def __bool__(self) -> bool:
        return bool(self.entries)

    def shift_at(self, time: datetime) -> float:
        """Return the metres to add to a level of this time."""
        return self._shift_at(to_seconds(time))

    def is_rejected(self, time: datetime) -> bool:
        """Tell whether a reading of this time is rejected."""
        return self._is_rejected(to_seconds(time))

    def correct(self, reading: Reading) -> Reading:
        """Return a reading with its level or bound shifted, or blind if it is rejected.

        A shift leaves the flow as it is, since the centre has neither the section nor the rating.
        """
        if self.is_rejected(reading.time):
            blind = replace(reading, level_m=None, sigma_m=None, range="within", quality="blind")
            return replace(blind.without_storage(), reasons=(REJECTED,), **_NO_FLOW)
        if reading.level_m is None or not (shift_m := self.shift_at(reading.time)):
            return reading
        return replace(reading, level_m=round(reading.level_m + shift_m, 6))

    def apply(self, readings: Iterable[Reading]) -> list[Reading]:
        """Return every reading corrected. To plot them, use `plot_corrected`."""
        return [self.correct(reading) for reading in readings]

    def find_candidates(
        self, database: CentreDatabase, span: GaugeSpan
    ) -> Iterator[tuple[Point, float | None]]:
        """Yield stored points that include every corrected extreme, each with its corrected level.

        The span is read in parts, cut wherever a correction starts or ends, so that a rejected
        spike cannot stand for its bucket. In a prorated shift, a crest may be missed by as much as
        the shift changes in one bucket.
        """
        edges = [edge for edge in self._edges if span.start < edge < span.end]
        for start, end in pairwise([span.start, *edges, span.end]):
            is_rejected = self._is_rejected(start)
            part = replace(span, start=start, end=end)
            for time_s, level_m in fetch_candidates(database, part, span.end - span.start):
                if is_rejected or level_m is None:
                    yield (time_s, level_m), None
                else:
                    yield (time_s, level_m), level_m + self._shift_at(time_s)

    def _shift_at(self, time_s: int) -> float:
        covering = self._covering[bisect_right(self._edges, time_s)]
        return round(sum((one.shift_at(time_s) for one in covering), 0.0), 6)

    def _is_rejected(self, time_s: int) -> bool:
        covering = self._covering[bisect_right(self._edges, time_s)]
        return any(one.kind == "reject" for one in covering)


def load_corrections(
    database: CentreDatabase,
    station: str,
    gauge: str,
    start: datetime | None = None,
    end: datetime | None = None,
) -> Corrections:
    """Return the corrections in force, or those of them that touch the period given."""
    return Corrections(
        one
        for one in list_corrections(database, station, gauge)
        if not (end and one.start > end) and not (start and one.end and one.end < start)
    )


def list_corrections(database: CentreDatabase, station: str, gauge: str) -> list[Correction]:
    """Return all of a gauge's corrections, withdrawn ones too, in order of their start."""
    if not (station + gauge).isprintable():
        return []
    rows = database.rows(_SELECT, station=station, gauge=gauge)
    return [Correction(**read_entry(row)) for row in rows]


def list_rejecting_stations(database: CentreDatabase) -> set[str]:
    """Return the stations at which any readings are rejected."""
    query = select(corrections.c.station).filter_by(kind="reject", withdrawn=None).distinct()
    return {station for (station,) in database.rows(query)}


def plot_corrected(
    database: CentreDatabase,
    station: str,
    gauge: str,
    start: datetime,
    end: datetime,
    limit: int = 600,
    of_discharge: bool = False,
) -> list[Reading]:
    """Return up to about `limit` corrected readings, oldest first, with every peak and trough.

    `of_discharge` adds the peaks of the measured discharge.
    """
    if not (station + gauge).isprintable():
        return []
    found = load_corrections(database, station, gauge, start, end)
    span = GaugeSpan.between(station, gauge, start, end)
    if found:
        readings = thin_readings(database, span, limit, found.find_candidates)
    else:
        readings = thin_readings(database, span, limit)
    if of_discharge and readings:
        span = GaugeSpan.between(station, gauge, readings[0].time, readings[-1].time)
        peaks = fetch_flow_peaks(database, span, limit // 3)
        readings = sorted({*readings, *peaks}, key=lambda one: (one.time, one.seq))
    return found.apply(readings) if found else readings


def add_correction(database: CentreDatabase, correction: Correction) -> Correction:
    """Store a correction, and return it with its id. Raises UsageError."""
    _check_correction(correction)
    in_force = load_corrections(database, correction.station, correction.gauge).entries
    if len(in_force) >= MAX_CORRECTIONS:
        raise UsageError(
            f"This gauge has {MAX_CORRECTIONS:,} corrections in force, which is the limit. "
            "Withdraw some, and cover their periods with one"
        )
    for one in in_force:  # a form that is sent twice must not shift the levels twice
        if _describe_effect(one) == _describe_effect(correction):
            raise UsageError(f"Correction {one.id} already does exactly that")
    with database.transaction() as connection:
        insert = corrections.insert().returning(corrections.c.id)
        return replace(correction, id=connection.execute(insert, correction.to_row()).scalar_one())


def withdraw_entries(
    database: CentreDatabase, table: Table, station: str, gauge: str, ids: Collection[int], by: str
) -> None:
    """Mark corrections or staff readings as withdrawn, all or none. Raises UsageError."""
    update = table.update().filter_by(station=station, gauge=gauge, withdrawn=None)
    update = update.values(withdrawn_by=by, withdrawn=to_seconds(datetime.now(UTC)))
    with database.transaction() as connection:
        done = connection.scalars(update.where(table.c.id.in_(ids)).returning(table.c.id)).all()
        if missing := set(ids) - set(done):
            raise UsageError(f"ids: {min(missing)} is withdrawn already, or is not this gauge's")


def read_entry(row: Any) -> dict[str, Any]:
    """Return the fields of an `Entry` from its row."""
    return {
        name: from_seconds(value) if name in _TIME_COLUMNS and value is not None else value
        for name, value in row._asdict().items()
    }


def _describe_effect(one: Correction) -> tuple[object, ...]:
    return one.kind, one.seconds, one.shift_m, one.end_shift_m


def _check_correction(one: Correction) -> None:
    start, end = one.seconds
    shifts_m = [value for value in (one.shift_m, one.end_shift_m) if value is not None]
    if end is not None and end <= start:
        raise UsageError("to: give a time after the start")
    if not one.reason:
        raise UsageError("reason: say why, for whoever reads the record later")
    if one.kind == "reject":
        if shifts_m:
            raise UsageError("shift: a rejection has none; leave it out")
        # Rejecting what is yet to come would hide the next flood from the hydrographs.
        if one.end is None or one.end > one.entered:
            raise UsageError("to: only past readings can be rejected; give a time up to now")
    elif one.shift_m is None or not any(shifts_m):
        raise UsageError("shift: give the amount to add to the levels, such as -3 cm")
    elif not all(abs(value) <= MAX_SHIFT_M for value in shifts_m):
        raise UsageError(f"shift: the limit is {MAX_SHIFT_M:g} m; check the unit")
    elif one.end_shift_m is not None and one.end is None:
        raise UsageError("to: a prorated shift needs the time at which it reaches its end value")
