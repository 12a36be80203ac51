"""Judge a reading, and those before it, by each kind of alarm."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from math import hypot
from typing import Literal, assert_never

from floodeye.alarms.events import Arrival, Grounds
from floodeye.alarms.trend import Point, Trend, fit_trend, select_window, to_points
from floodeye.config.alarms import (
    AlarmRule,
    ForecastAlarm,
    LevelAlarm,
    RateAlarm,
    WaveAlarm,
)
from floodeye.readings import Reading

_CLEARING_SHARE = 0.5  # of a rate alarm's rate
_CLEARING_HORIZONS = 1.5
_RATE_DRIFT = 0.2  # one sigma of how much a river's rate changes before it arrives: an allowance

Verdict = Literal["danger", "near", "safe", "open"]
"""`danger` meets the alarm's condition. `near` does not, but is within the hysteresis.

`open` proves nothing either way.
"""


@dataclass(frozen=True)
class Finding:
    """What one reading says about one alarm."""

    verdict: Verdict
    grounds: Grounds
    is_reliable: bool  # it rests on good readings alone
    from_trend: bool = False  # a few centimetres of error could make it, so it is worth a check
    needs_second: bool = False  # it takes two bursts to confirm it
    can_refute: bool = True  # it outweighs a danger that awaits a second burst

    @property
    def reading(self) -> Reading:
        """The reading that was judged."""
        assert self.grounds.reading is not None
        return self.grounds.reading


def judge_level(
    reading: Reading, side: Literal["above", "below"], level_m: float, hysteresis_m: float
) -> Verdict:
    """Compare a level with a threshold. Any sign of danger counts, but safety needs proof."""
    if reading.level_m is None:
        return "open"
    if reading.range == side:
        return "danger"  # off the dangerous end of the gauge, the water could be anywhere
    # Rounded, so that 0.75 - 0.70 is exactly 0.05.
    margin_m = round((level_m - reading.level_m) * (1 if side == "above" else -1), 9)
    if margin_m <= 0:
        # A bound at the safe end only says that the water is somewhere further from danger.
        return "danger" if reading.range == "within" else "open"
    return "safe" if margin_m >= hysteresis_m else "near"


def examine_waves(rule: WaveAlarm, grounds: Grounds) -> Finding:
    """Judge a wave height. `grounds` has it, and a reading with the record's quality."""
    assert grounds.significant_height_m is not None
    margin_m = round(rule.height_m - grounds.significant_height_m, 9)
    verdict: Verdict = "safe" if margin_m >= rule.clearing_margin_m else "near"
    is_reliable = grounds.reading is not None and grounds.reading.quality == "good"
    return Finding("danger" if margin_m <= 0 else verdict, grounds, is_reliable)


def examine(rule: AlarmRule, reading: Reading, past: Sequence[Reading]) -> Finding:
    """Judge a reading that has a level by one alarm. `past` is oldest first."""
    match rule:
        case LevelAlarm():
            verdict = judge_level(reading, rule.side, rule.level_m, rule.hysteresis_m)
            return Finding(verdict, Grounds(reading), reading.quality == "good")
        case RateAlarm() | ForecastAlarm():
            return _examine_best_trend(rule, reading, past)
        case _:
            assert_never(rule)


def _examine_best_trend(
    rule: RateAlarm | ForecastAlarm, reading: Reading, past: Sequence[Reading]
) -> Finding:
    # Suspect readings enter a trend only where the good ones give none.
    trusted = [one for one in past if one.quality == "good"]
    finding = _examine_trend(rule, reading, trusted, is_reliable=reading.quality == "good")
    if finding.verdict == "open" and len(trusted) < len(past):
        return _examine_trend(rule, reading, past, is_reliable=False)
    return finding


def _examine_trend(
    rule: RateAlarm | ForecastAlarm, reading: Reading, past: Sequence[Reading], is_reliable: bool
) -> Finding:
    window_h = rule.lookback_s / 3600
    points = select_window(to_points([*past, reading]), window_h)
    trend = fit_trend(points, window_h)
    if isinstance(rule, ForecastAlarm):
        return _examine_forecast(rule, reading, points, trend, is_reliable)
    if trend is None:
        return Finding("open", Grounds(reading), is_reliable)
    sign = -1 if rule.kind == "fall" else 1
    grounds = Grounds(reading, round(sign * trend.likely(sign), 3))
    return Finding(_rate_verdict(rule, points, trend, sign), grounds, is_reliable, from_trend=True)


def _rate_verdict(rule: RateAlarm, points: Sequence[Point], trend: Trend, sign: int) -> Verdict:
    if round(trend.proven(sign), 9) >= rule.rate_m_per_h:
        return "danger"
    if _may_be_faster(points, trend, sign) or trend.likely(sign) >= rule.rate_m_per_h:
        return "open"
    return "safe" if trend.likely(sign) <= _CLEARING_SHARE * rule.rate_m_per_h else "near"


def _may_be_faster(points: Sequence[Point], trend: Trend, sign: int) -> bool:
    """Tell whether the water may be faster than it seems. A bound gives only the least speed."""
    ahead, behind = ("above", "below")[::sign]
    if points[-1].range == behind:
        return False
    return not trend.covered or points[-1].range == ahead or points[0].range == behind


def _examine_forecast(
    rule: ForecastAlarm,
    reading: Reading,
    points: Sequence[Point],
    trend: Trend | None,
    is_reliable: bool,
) -> Finding:
    present = judge_level(reading, "above", rule.level_m, rule.hysteresis_m)
    rate = round(trend.likely(1), 3) if trend else None
    if present == "danger":
        return Finding("danger", Grounds(reading, rate), reading.quality == "good")
    if trend is None or present == "open":
        return Finding("open", Grounds(reading), is_reliable)
    to_go_m, horizon_h = rule.level_m - points[-1].level_m, rule.horizon_s / 3600
    if trend.proven(1) * horizon_h >= to_go_m:
        grounds = Grounds(reading, rate, _estimate_arrival(reading, to_go_m, trend))
        return Finding("danger", grounds, is_reliable, from_trend=True)
    climb_m = max(0.0, trend.likely(1)) * horizon_h
    verdict: Verdict = "near"
    if _may_be_faster(points, trend, 1) or climb_m >= to_go_m:
        verdict = "open"
    elif round(to_go_m - _CLEARING_HORIZONS * climb_m, 9) >= rule.hysteresis_m:
        verdict = "safe"
    return Finding(verdict, Grounds(reading, rate), is_reliable)


def _estimate_arrival(reading: Reading, to_go_m: float, trend: Trend) -> Arrival:
    """Estimate the arrival at the present rate, and at two sigmas faster and slower."""
    rate = trend.proven(1)
    sigma = min(trend.slope_sigma, trend.net_sigma)
    spread = min(2 * hypot(sigma, _RATE_DRIFT * rate), 0.75 * rate)
    error_m = 2 * (reading.sigma_m or 0.0)
    hours = (
        to_go_m / rate,
        max(0.0, to_go_m - error_m) / (rate + spread),
        (to_go_m + error_m) / (rate - spread),
    )
    return Arrival(*(reading.moment + timedelta(hours=min(each, 1000)) for each in hours))
