"""Scales and round ticks for a plot. Places are percentages of its width or height."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

_MINUTE, _HOUR, _DAY = 60, 3600, 86_400
_TIME_STEPS_S = (
    *(1, 2, 5, 10, 15, 30),
    *(_MINUTE * count for count in (1, 2, 5, 10, 15, 30)),
    *(_HOUR * count for count in (1, 2, 3, 6, 12)),
    *(_DAY * count for count in (1, 2, 4, 7, 14, 28, 56, 91, 182, 364)),
)
_MOST_TIME_TICKS = 8


@dataclass(frozen=True)
class Scale:
    at_0: float
    at_100: float

    def __call__(self, value: float) -> float:
        return round(100 * (value - self.at_0) / (self.at_100 - self.at_0), 2)


def level_ticks(low_m: float, high_m: float) -> list[tuple[float, str]]:
    rough = (high_m - low_m) / 6
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * times for times in (1, 2, 5, 10) if power * times >= rough)
    decimals = max(1, -math.floor(math.log10(step) + 1e-9))
    counts = range(math.ceil(low_m / step), math.floor(high_m / step) + 1)
    return [(count * step, f"{count * step:.{decimals}f}") for count in counts]


def time_ticks(start: datetime, end: datetime, zone: tzinfo) -> list[tuple[float, str, str]]:
    """Each tick's timestamp and two lines of label, at round times of the zone's clock."""
    rough_s = (end - start).total_seconds() / _MOST_TIME_TICKS
    step_s = next((one for one in _TIME_STEPS_S if one >= rough_s), math.ceil(rough_s))
    local = start.astimezone(zone)
    midnight = local.replace(hour=0, minute=0, second=0, microsecond=0)
    first = math.ceil((local - midnight).total_seconds() / step_s)
    clock = "%H:%M:%S" if step_s < _MINUTE else "%H:%M"
    upper, lower = (clock, "%-d %b") if step_s < _DAY else ("%-d %b", "%Y")
    ticks = []
    for count in range(first, first + _MOST_TIME_TICKS + 1):
        if timedelta(seconds=count * step_s) > end.astimezone(zone) - midnight:
            break
        tick = midnight + timedelta(seconds=count * step_s)
        ticks.append((tick.timestamp(), tick.strftime(upper), tick.strftime(lower)))
    return ticks
