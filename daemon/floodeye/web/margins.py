"""Find how far a level is from the next threshold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from floodeye.config.alarms import SEVERITIES, Severity
from floodeye.display import Display
from floodeye.payloads import ThresholdStatus
from floodeye.readings import Range


@dataclass(frozen=True)
class Margin:
    """The distance to the next threshold, or else beyond the last one, which `is_passed`."""

    alarm: str
    severity: Severity
    side: Literal["above", "below"]  # on which the danger lies
    level_m: float
    distance_m: float
    is_passed: bool
    bound: Literal["at_least", "at_most"] | None  # if the water is outside the gauge's range

    def describe(self, display: Display) -> str:
        """Put it into words, like `0.32 m to warning` or `≥ 0.10 m over emergency`."""
        sign = {None: "", "at_least": "≥ ", "at_most": "≤ "}[self.bound]
        is_low = self.side == "below"
        relation = ("under" if is_low else "over") if self.is_passed else "to"
        name = f"low-water {self.severity}" if is_low else self.severity
        return f"{sign}{display.length(self.distance_m)} {relation} {name}"


def measure_margin(
    level_m: float, range_: Range, thresholds: Mapping[str, ThresholdStatus]
) -> Margin | None:
    """Return the margin on the side where a threshold is passed, or else the nearest.

    A forecast's level counts only if no `above` is set.
    """
    upper = "above" if any(one.kind == "above" for one in thresholds.values()) else "forecast"
    # The distance that is left, which is negative beyond the threshold.
    left = [
        (one.level_m - level_m if one.kind == upper else level_m - one.level_m, alarm, one)
        for alarm, one in thresholds.items()
        if one.kind in (upper, "below")
    ]
    if not left:
        return None
    passed = {one.kind for left_m, _, one in left if left_m <= 0}
    left = [entry for entry in left if entry[2].kind in passed] or left
    left_m, alarm, threshold = min(
        left, key=lambda e: (e[0] <= 0, abs(e[0]), -SEVERITIES.index(e[2].severity))
    )
    is_low, is_passed = threshold.kind == "below", left_m <= 0
    is_level_higher = is_passed != is_low
    may_be_further = is_level_higher == (range_ == "above")
    bound: Literal["at_least", "at_most"] = "at_least" if may_be_further else "at_most"
    return Margin(
        alarm=alarm,
        severity=threshold.severity,
        side="below" if is_low else "above",
        level_m=threshold.level_m,
        distance_m=abs(left_m),
        is_passed=is_passed,
        bound=None if range_ == "within" else bound,
    )
