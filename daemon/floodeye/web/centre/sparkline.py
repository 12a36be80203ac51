"""Draw a gauge's last hours as a small line."""

from dataclasses import dataclass
from itertools import pairwise
from statistics import median

from floodeye.centre.records import GaugeView
from floodeye.web.margins import Margin

WIDTH, HEIGHT = 120, 36  # as the macro's viewBox
_MIN_RANGE_M = 0.2  # so that noise does not look like a flood


@dataclass(frozen=True)
class Sparkline:
    """The SVG path of the levels, and the height of the threshold if that is near them."""

    path: str
    threshold_y: int | None
    span_s: float
    low_m: float
    high_m: float


def draw_sparkline(gauge: GaugeView, margin: Margin | None) -> Sparkline | None:
    """Return the line, broken where the gauge was blind or silent, or None under two levels."""
    points = gauge.points
    levels = [level_m for _, level_m in points if level_m is not None]
    if len(levels) < 2:
        return None
    low_m, high_m = bottom_m, top_m = min(levels), max(levels)
    if margin and margin.distance_m <= max(high_m - low_m, _MIN_RANGE_M):
        bottom_m, top_m = min(low_m, margin.level_m), max(high_m, margin.level_m)
    middle_m, y_scale = (bottom_m + top_m) / 2, HEIGHT / max(top_m - bottom_m, _MIN_RANGE_M)
    start, span_s = points[0][0], points[-1][0] - points[0][0]
    max_gap_s = max(span_s / 4, 3 * median(b[0] - a[0] for a, b in pairwise(points)))
    x_scale, y_zero = WIDTH / span_s, HEIGHT / 2 + middle_m * y_scale + 0.5
    parts, joins_until = [], start - 1
    for time, level_m in points:
        if level_m is None:
            joins_until = time
            continue
        place = f"{int((time - start) * x_scale + 0.5)} {int(y_zero - level_m * y_scale)}"
        parts.append(f"L{place}" if time <= joins_until else f"M{place}h0")
        joins_until = time + max_gap_s
    threshold_y = None
    if margin and bottom_m <= margin.level_m <= top_m:
        threshold_y = int(y_zero - margin.level_m * y_scale)
    return Sparkline("".join(parts), threshold_y, span_s, low_m, high_m)
