"""Find a gauge's thresholds, and how far its level is from the next one."""

from dataclasses import dataclass
from typing import Literal

from floodeye.centre.records import GaugeView, StationView
from floodeye.config.alarms import LEVEL_KINDS, SEVERITIES, Severity
from floodeye.display import Display
from floodeye.payloads import ThresholdStatus
from floodeye.web.centre.context import read_rules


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


def list_thresholds(view: StationView, gauge: str) -> dict[str, ThresholdStatus]:
    """Return a gauge's alarms that are set at a level, by id.

    A station of release 0.1 reveals them only by its configuration's outline, or by raising them.
    """
    if view.status and view.status.thresholds is not None:
        return {alarm: one for alarm, one in view.status.thresholds.items() if one.gauge == gauge}
    found = [(r.id, r.gauge, r.kind, r.severity, r.threshold) for r in read_rules(view)] or [
        (event.alarm, event.gauge or "", event.kind, event.severity, event.threshold_m)
        for event in view.raised
        if event.threshold_m is not None
    ]
    return {
        alarm: ThresholdStatus(gauge=gauge, kind=kind, severity=severity, level_m=level_m)
        for alarm, its_gauge, kind, severity, level_m in found
        if its_gauge == gauge and kind in LEVEL_KINDS
    }


def find_margin(view: StationView, gauge: GaugeView) -> Margin | None:
    """Return the margin on the side where a threshold is passed, or else the nearest.

    There is none without a present level. A forecast's level counts only if no `above` is set.
    """
    if gauge.current is None or (level_m := gauge.current.level_m) is None:
        return None
    thresholds = list_thresholds(view, gauge.id)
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
    may_be_further = is_level_higher == (gauge.current.range == "above")
    bound: Literal["at_least", "at_most"] = "at_least" if may_be_further else "at_most"
    return Margin(
        alarm=alarm,
        severity=threshold.severity,
        side="below" if is_low else "above",
        level_m=threshold.level_m,
        distance_m=abs(left_m),
        is_passed=is_passed,
        bound=None if gauge.current.range == "within" else bound,
    )
