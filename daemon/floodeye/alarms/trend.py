"""How fast the water is moving: a robust slope, and a jump that such a slope would ignore."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import combinations, pairwise
from math import hypot, sqrt
from statistics import median
from typing import NamedTuple

from floodeye.numeric import MAD_TO_SIGMA
from floodeye.readings import Range, Reading

SIGNIFICANT_SIGMAS = 5.0  # sigmas: noise passes it once in about three million tries
MIN_SIGMA_M = 0.003
MIN_JUMP_M = 0.10
PRESENT_REACH_S = 3 * 3600.0  # so that hourly pictures give a trend too
_PRESENT_WINDOW_H = 0.5
_STEADY_M_PER_H = 0.1
_SLACK = 1.05  # a reading taken a moment early still belongs to its window
_MAX_POINTS = 40


class Point(NamedTuple):
    """A reading, as a trend uses it."""

    hours: float  # from the newest reading, so never positive
    level_m: float
    sigma_m: float
    range: Range = "within"


def readings_before(history: Sequence[Reading], reading: Reading, reach_s: float) -> list[Reading]:
    """Return the readings with a level that precede `reading` by the same clock, oldest first."""
    start = reading.moment - timedelta(seconds=reach_s)
    past = [
        one
        for one in history
        if start <= one.moment <= reading.moment
        and one.level_m is not None
        and (one.gauge, one.time_suspect) == (reading.gauge, reading.time_suspect)
        and one is not reading
        and not (one.seq and one.seq == reading.seq)
    ]
    return sorted(past, key=lambda one: (one.moment, one.seq))


def to_points(readings: Sequence[Reading]) -> list[Point]:
    """Convert readings to points, timed from the last one."""
    return [
        Point(
            (one.moment - readings[-1].moment).total_seconds() / 3600,
            one.level_m,
            max(one.sigma_m or 0.0, MIN_SIGMA_M),
            one.range,
        )
        for one in readings
        if one.level_m is not None
    ]


def is_level_jump(reading: Reading, past: Sequence[Reading]) -> bool:
    """Tell whether a level is far from both the last good one and where that was heading."""
    *before, new = to_points([*[one for one in past if one.quality == "good"][-2:], reading])
    if not before:
        return False
    first, last = before[0], before[-1]
    expected_m = [last.level_m]
    if first.hours < last.hours:
        rate = (last.level_m - first.level_m) / (last.hours - first.hours)
        expected_m.append(last.level_m - rate * last.hours)
    limit_m = max(MIN_JUMP_M, SIGNIFICANT_SIGMAS * hypot(last.sigma_m, new.sigma_m))
    return all(abs(new.level_m - level_m) > limit_m for level_m in expected_m)


def select_window(points: Sequence[Point], window_h: float) -> list[Point]:
    """Choose the points to fit. If they span under half the window, add the one before them."""
    kept = _without_spikes(points)
    inside = [point for point in kept if point.hours >= -window_h * _SLACK]
    if inside[0].hours > -window_h / 2:
        inside = kept[-len(inside) - 1 :]
    if len(inside) <= _MAX_POINTS:
        return inside
    stride = (len(inside) - 1) / (_MAX_POINTS - 1)
    return [inside[round(index * stride)] for index in range(_MAX_POINTS)]


def _without_spikes(points: Sequence[Point]) -> list[Point]:
    """Only what came after can show a point to be an outlier, so the newest is always kept."""
    kept = list(points[:1])
    for point, after in pairwise(points[1:]):
        if not _is_spike(kept[-1], point, after):
            kept.append(point)
    return kept + list(points[1:][-1:])


def _is_spike(before: Point, point: Point, after: Point) -> bool:
    low_m, high_m = sorted((before.level_m, after.level_m))
    excess_m = max(point.level_m - high_m, low_m - point.level_m)
    return excess_m > high_m - low_m and excess_m > 3 * hypot(point.sigma_m, after.sigma_m)


@dataclass(frozen=True)
class Trend:
    """A fitted change of level. Rates are in metres an hour, positive upwards."""

    slope: float
    slope_sigma: float
    net: float  # from the window's start to the newest point, spread over the whole window
    net_sigma: float
    covered: bool  # the points span at least half the window

    def proven(self, sign: int) -> float:
        """Return the speed upwards (1) or downwards (-1) that noise cannot explain, or else 0."""
        slope, net = sign * self.slope, sign * self.net
        # The newest point has to support the slope, or an outlier before it could cause it.
        steady = (
            self.covered and slope >= SIGNIFICANT_SIGMAS * self.slope_sigma and net >= slope / 3
        )
        # A jump rests on one point, so two sigmas are taken off it.
        jump = net - 2 * self.net_sigma if net >= SIGNIFICANT_SIGMAS * self.net_sigma else 0.0
        return max(slope if steady else 0.0, jump)

    def likely(self, sign: int) -> float:
        """Return the speed that an all-clear must allow for, proven or not."""
        slope, proven = sign * self.slope, self.proven(sign)
        return max(slope, proven) if proven else slope


def fit_trend(points: Sequence[Point], window_h: float) -> Trend | None:
    """Fit points in time order. Return None unless they were taken at two times or more."""
    if points[0].hours == points[-1].hours:
        return None
    excess = excess_scatter(points)
    first = sorted(points[: 3 if len(points) >= 9 else 1], key=lambda point: point.level_m)
    start, end = first[len(first) // 2], points[-1]
    over_h = max(window_h, end.hours - start.hours)
    return Trend(
        slope=_median_slope(points),
        slope_sigma=excess * _slope_sigma(points),
        net=(end.level_m - start.level_m) / over_h,
        net_sigma=excess * hypot(start.sigma_m, end.sigma_m) / over_h,
        covered=end.hours - points[0].hours >= window_h / 2,
    )


def present_rate(readings: Sequence[Reading]) -> float | None:
    """Return the rate of rise to tell people of, in m/h, from one gauge's readings, oldest first.

    It is 0 if the water is shown to be steady, and None if the readings cannot tell. Give those of
    the last `PRESENT_REACH_S`.
    """
    if not readings or readings[-1].level_m is None or readings[-1].range != "within":
        return None
    past = readings_before(readings, readings[-1], PRESENT_REACH_S)
    good = [one for one in past if one.quality == "good" and one.range == "within"]
    window = select_window(to_points([*good, readings[-1]]), _PRESENT_WINDOW_H)
    if (trend := fit_trend(window, _PRESENT_WINDOW_H)) is None:
        return None
    for sign in (1, -1):
        if trend.proven(sign):
            return sign * max(sign * trend.slope, sign * trend.net)
    if abs(trend.slope) >= 3 * trend.slope_sigma and trend.slope * trend.net > 0:
        return trend.slope
    return (
        0.0 if max(abs(trend.slope), abs(trend.net), trend.slope_sigma) < _STEADY_M_PER_H else None
    )


def _median_slope(points: Sequence[Point]) -> float:
    """Return Theil and Sen's median of the pairwise slopes, each weighted by its precision."""
    slopes = sorted(
        ((b.level_m - a.level_m) / hours, hours / hypot(a.sigma_m, b.sigma_m))
        for a, b in combinations(points, 2)
        if (hours := b.hours - a.hours) > 0
    )
    left = sum(weight for _, weight in slopes) / 2
    for slope, weight in slopes:
        if (left := left - weight) <= 0:
            return slope
    return slopes[-1][0]


def _slope_sigma(points: Sequence[Point]) -> float:
    """Return that of weighted least squares, plus a tenth for the median's lower efficiency."""
    weighed = [(point.hours, point.sigma_m**-2) for point in points]
    centre = sum(hours * weight for hours, weight in weighed) / sum(w for _, w in weighed)
    spread = sum(weight * (hours - centre) ** 2 for hours, weight in weighed)
    return (1.1 if len(points) > 2 else 1.0) / sqrt(spread)


def excess_scatter(points: Sequence[Point]) -> float:
    """Return the factor, at least 1, by which the points scatter more than their sigmas say.

    Each is set against its two neighbours, so that a flood's curve does not count as scatter.
    """
    residuals = []
    for a, b, c in zip(points, points[1:], points[2:], strict=False):
        if c.hours > a.hours:
            share = (b.hours - a.hours) / (c.hours - a.hours)
            sigma_m = hypot(b.sigma_m, (1 - share) * a.sigma_m, share * c.sigma_m)
            residuals.append(abs(b.level_m - (1 - share) * a.level_m - share * c.level_m) / sigma_m)
    return max(1.0, MAD_TO_SIGMA * median(residuals)) if len(residuals) >= 7 else 1.0
