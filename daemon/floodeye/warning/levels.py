"""`above` and `below` alarms: what one reading says about one alarm level."""

from typing import Literal

from floodeye.config.alarms import LevelAlarm
from floodeye.readings import Reading

Verdict = Literal["danger", "safe", "open"]


def judge(rule: LevelAlarm, reading: Reading) -> Verdict:
    """Any sign of danger counts, but safety needs proof. "open" leaves the alarm as it is."""
    if reading.quality == "blind" or reading.level_m is None:
        return "open"
    if reading.range == rule.kind:
        return "danger"  # off the dangerous end of the gauge, the water could be anywhere
    margin_m = _margin_m(rule, reading.level_m)
    if margin_m <= 0:
        # A bound at the safe end only says that the water is somewhere further from danger.
        return "danger" if reading.range == "within" else "open"
    return "safe" if margin_m >= rule.hysteresis_m and reading.quality == "good" else "open"


def _margin_m(rule: LevelAlarm, level_m: float) -> float:
    """How far the level is on the safe side, rounded so that 0.75 - 0.70 is exactly 0.05."""
    return round(rule.level_m - level_m if rule.kind == "above" else level_m - rule.level_m, 9)
