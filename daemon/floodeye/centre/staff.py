"""Store the levels that people read from a staff, and compare the gauge with them."""

import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import bindparam, select

from floodeye.centre import tables
from floodeye.centre.corrections import Corrections, Entry, read_entry
from floodeye.centre.database import CentreDatabase
from floodeye.centre.readings import Point, from_seconds, to_seconds
from floodeye.centre.tables import staff_readings
from floodeye.errors import UsageError
from floodeye.formats.level_values import MAX_LEVEL_M
from floodeye.readings import utc_text

MAX_STAFF_READINGS = 10_000  # in force for one gauge
MAX_GAP_S = 3600  # between the two readings that are interpolated
NEAR_S = 300  # to a reading that is taken by itself
_CLOCK_TOLERANCE = timedelta(minutes=10)

_staff, _readings = staff_readings.c, tables.readings.c
_SELECT = (
    select(staff_readings)
    .where(_staff.station == bindparam("station"), _staff.gauge == bindparam("gauge"))
    .order_by(_staff.time, _staff.id)
)
_GOOD = (
    select(_readings.time, _readings.level_m)
    .where(_readings.station == bindparam("station"), _readings.gauge == bindparam("gauge"))
    .where(_readings.quality == "good", _readings.range == "within", _readings.time_suspect == 0)
    .where(_readings.level_m.is_not(None))
    .where(_readings.time.between(bindparam("first"), bindparam("last")))
    .limit(1)
)
_SELECT_FIRST_GOOD = _GOOD.order_by(_readings.time, _readings.seq)
_SELECT_LAST_GOOD = _GOOD.order_by(_readings.time.desc(), _readings.seq.desc())


@dataclass(frozen=True, kw_only=True)
class StaffReading(Entry):
    """A level that a person read at the gauge, on the datum that the record should have."""

    time: datetime
    level_m: float
    note: str = ""


@dataclass(frozen=True)
class Comparison:
    """A staff reading, and the gauge's level at its time, if the gauge gives one."""

    staff: StaffReading
    raw_m: float | None = None
    corrected_m: float | None = None

    @property
    def raw_difference_m(self) -> float | None:
        """The gauge's raw level less the staff's."""
        return None if self.raw_m is None else round(self.raw_m - self.staff.level_m, 6)

    @property
    def corrected_difference_m(self) -> float | None:
        """The gauge's corrected level less the staff's."""
        return None if self.corrected_m is None else round(self.corrected_m - self.staff.level_m, 6)


@dataclass(frozen=True)
class Bias:
    """How far the gauge reads above the staff. `scatter_m` is the sample's standard deviation."""

    count: int
    mean_m: float
    median_m: float
    scatter_m: float | None


def measure_bias(differences_m: Iterable[float | None]) -> Bias | None:
    """Summarise the differences that are known, or return None if none is."""
    known = [one for one in differences_m if one is not None]
    if not known:
        return None
    scatter_m = round(statistics.stdev(known), 6) if len(known) > 1 else None
    mean_m, median_m = round(statistics.fmean(known), 6), round(statistics.median(known), 6)
    return Bias(len(known), mean_m, median_m, scatter_m)


def list_staff_readings(
    database: CentreDatabase,
    station: str,
    gauge: str,
    start: datetime | None = None,
    end: datetime | None = None,
    withdrawn: bool = False,
) -> list[StaffReading]:
    """Return the staff readings of a period, oldest first, and the withdrawn ones if asked."""
    if not (station + gauge).isprintable():
        return []
    query = _SELECT if withdrawn else _SELECT.where(_staff.withdrawn.is_(None))
    query = query.where(_staff.time >= to_seconds(start)) if start else query
    query = query.where(_staff.time <= to_seconds(end)) if end else query
    rows = database.rows(query, station=station, gauge=gauge)
    return [StaffReading(**read_entry(row)) for row in rows]


def add_staff_readings(database: CentreDatabase, entries: Sequence[StaffReading]) -> int:
    """Store all of one gauge's entries or none, and return how many are new. Raises UsageError."""
    for one in entries:
        if one.time > one.entered + _CLOCK_TOLERANCE:
            raise UsageError(f"time: {utc_text(one.time)} is in the future; check date and zone")
        if not abs(one.level_m) <= MAX_LEVEL_M:
            raise UsageError(f"level: {one.level_m:g} m is no level on Earth; check the unit")
    stored = list_staff_readings(database, entries[0].station, entries[0].gauge)
    known = {(to_seconds(one.time), round(one.level_m, 5)) for one in stored}
    given = {(to_seconds(one.time), round(one.level_m, 5)): one for one in entries}
    new = [one.to_row() for key, one in given.items() if key not in known]
    if len(stored) + len(new) > MAX_STAFF_READINGS:
        raise UsageError(f"The limit is {MAX_STAFF_READINGS:,} staff readings for one gauge")
    if new:
        with database.transaction() as connection:
            connection.execute(staff_readings.insert(), new)
    return len(new)


def compare(database: CentreDatabase, staff: StaffReading, corrections: Corrections) -> Comparison:
    """Compare a staff reading with the good readings around it. A withdrawn one is not compared.

    There is no corrected level if the time, or a reading that gives the level, is rejected.
    """
    points = [] if staff.withdrawn else find_neighbours(database, staff)
    if not points:
        return Comparison(staff)
    (first_s, first_m), (last_s, last_m) = points[0], points[-1]
    share = (to_seconds(staff.time) - first_s) / ((last_s - first_s) or 1)
    raw_m = round((1 - share) * (first_m or 0.0) + share * (last_m or 0.0), 6)
    times = staff.time, from_seconds(first_s), from_seconds(last_s)
    if any(map(corrections.is_rejected, times)):
        return Comparison(staff, raw_m)
    return Comparison(staff, raw_m, round(raw_m + corrections.shift_at(staff.time), 6))


def find_neighbours(database: CentreDatabase, staff: StaffReading) -> list[Point]:
    """Return the two good readings to interpolate between, or else one that is near, or none."""
    time_s, gauge = to_seconds(staff.time), {"station": staff.station, "gauge": staff.gauge}
    points: list[Point] = [
        *database.rows(_SELECT_LAST_GOOD, **gauge, first=time_s - MAX_GAP_S, last=time_s),
        *database.rows(_SELECT_FIRST_GOOD, **gauge, first=time_s, last=time_s + MAX_GAP_S),
    ]
    if len(points) == 2 and points[1][0] - points[0][0] <= MAX_GAP_S:
        return points
    near = [point for point in points if abs(point[0] - time_s) <= NEAR_S]
    return near[:1]  # two that are near would have been interpolated
