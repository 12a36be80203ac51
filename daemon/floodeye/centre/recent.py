"""What the pages show of a gauge's last hours: a few points, and the trend. All of this is pure."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta

from floodeye.alarms.trend import PRESENT_REACH_S, present_rate, readings_before
from floodeye.centre.records import LevelPoint
from floodeye.numeric import extremes
from floodeye.readings import Reading

SPAN = timedelta(hours=12)
TREND_SPAN = timedelta(minutes=35)  # a little more than `present_rate` fits
MAX_POINTS = 64
MAX_READINGS = 16  # the cost of a trend grows with the square of this
_MIN_READINGS = 3
_SLOTS = 19  # each keeps its highest, its lowest and a blind point


@dataclass(frozen=True)
class RecentLevels:
    """A gauge's points up to its latest reading, and the good readings on which its rate rests."""

    points: tuple[LevelPoint, ...] = ()
    readings: tuple[Reading, ...] = ()
    rate_m_per_h: float | None = None

    def with_readings(self, added: Iterable[Reading], latest: Reading) -> "RecentLevels":
        """Return these with more readings, which may be in any order, old or repeated."""
        new = [one for one in (*added, latest) if one.time_suspect == latest.time_suspect]
        start, end = (latest.moment - SPAN).timestamp(), latest.moment.timestamp()
        levels = dict(self.points) | {one.moment.timestamp(): one.level_m for one in new}
        points = sorted(point for point in levels.items() if start <= point[0] <= end)
        usable = {
            one.moment: one
            for one in (*self.readings, *new)
            if one.quality == "good" and one.range == "within"
        }
        before = _thin_readings(
            readings_before(list(usable.values()), latest, PRESENT_REACH_S), latest
        )
        readings = (*before, latest)
        return RecentLevels(_thin_points(points), readings, present_rate(readings))


def _thin_points(points: Sequence[LevelPoint]) -> tuple[LevelPoint, ...]:
    """Keep both ends and every crest. A slot's width is a power of two, so old slots merge."""
    if len(points) <= MAX_POINTS:
        return tuple(points)
    width_s = 1 << int((points[-1][0] - points[0][0]) / _SLOTS).bit_length()
    kept = extremes(
        points[1:-1],
        group=lambda point: (point[0] // width_s, point[1] is None),
        value=lambda point: point[1] or 0.0,
    )
    return (points[0], *kept, points[-1])


def _thin_readings(before: Sequence[Reading], latest: Reading) -> list[Reading]:
    """Keep readings that are spread evenly over the trend's span, and always the last few."""
    start = latest.moment - TREND_SPAN
    kept = [one for one in before[:-_MIN_READINGS] if one.moment >= start]
    kept = kept[:: 1 + len(kept) // (4 * MAX_READINGS)] + list(before[-_MIN_READINGS:])
    while len(kept) >= MAX_READINGS:
        inner = range(1, len(kept) - 1)
        del kept[min(inner, key=lambda index: kept[index + 1].moment - kept[index - 1].moment)]
    return kept
