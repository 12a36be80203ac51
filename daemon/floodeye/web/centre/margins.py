"""Find a gauge's thresholds at the centre, and its margin to the next one."""

from floodeye.centre.records import GaugeView, StationView
from floodeye.config.alarms import LEVEL_KINDS
from floodeye.payloads import ThresholdStatus
from floodeye.web.centre.context import read_rules
from floodeye.web.margins import Margin, measure_margin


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
    """Return a gauge's margin. There is none without a present level."""
    if gauge.current is None or (level_m := gauge.current.level_m) is None:
        return None
    return measure_margin(level_m, gauge.current.range, list_thresholds(view, gauge.id))
