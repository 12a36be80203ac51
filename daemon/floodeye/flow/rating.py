"""Turn a level into a discharge by a stage-discharge curve."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from floodeye.config.gauges import Combined, Gauge, Rig
from floodeye.config.model import Config
from floodeye.config.rating import DEFAULT_EXTRAPOLATION
from floodeye.errors import ConfigError, UsageError
from floodeye.formats.ratings import Curve, read_rating
from floodeye.readings import DischargeSource, Reading

# An allowance for a change of control that no gauging shows: the relative sigma that is added for
# each factor of e beyond the gauged discharges.
EXTRAPOLATION_ERROR = 0.2
_EDGE_M = 0.0005  # levels are published to the millimetre


class Rated(NamedTuple):
    """A discharge from a rating. It `is_bound` where the true one is higher still."""

    m3_s: float
    sigma_m3_s: float
    source: DischargeSource
    is_bound: bool


@dataclass(frozen=True)
class Rating:
    """A gauge's curve, with the keys of `RatingSettings` that say how to apply it."""

    curve: Curve
    gauge_zero_m: float = 0.0
    extrapolation_limit: float = DEFAULT_EXTRAPOLATION

    @property
    def max_m3_s(self) -> float:
        """The highest discharge that it ever gives."""
        return self.extrapolation_limit * self.curve.discharge_at(self.curve.gauged_m[1])

    def rate(self, level_m: float, level_sigma_m: float = 0.0) -> Rated:
        """Return the discharge at a level of the gauge."""
        curve, level_m = self.curve, level_m + self.gauge_zero_m
        low_m, high_m = curve.gauged_m
        limit_m = curve.level_of(self.max_m3_s)
        at_m = min(level_m, limit_m)
        spread = curve.discharge_at(at_m + level_sigma_m) - curve.discharge_at(at_m - level_sigma_m)
        return Rated(
            curve.discharge_at(at_m),
            math.hypot(self._curve_sigma(at_m), spread / 2),
            "rated" if low_m - _EDGE_M <= level_m <= high_m + _EDGE_M else "extrapolated",
            is_bound=level_m > limit_m + _EDGE_M,
        )

    def _curve_sigma(self, level_m: float) -> float:
        curve = self.curve
        discharge = curve.discharge_at(level_m)
        lowest, highest = map(curve.discharge_at, curve.gauged_m)
        levels_m, sigmas = zip(*curve.band, strict=True)
        relative = float(np.interp(level_m, levels_m, sigmas))
        if discharge < lowest:  # the level of zero flow is uncertain too, so this never reaches 0
            return math.hypot(relative * lowest, EXTRAPOLATION_ERROR * (lowest - discharge))
        beyond = math.log(max(discharge / highest, 1))
        return discharge * math.hypot(relative, EXTRAPOLATION_ERROR * beyond)

    def describe(self, reading: Reading) -> Reading:
        """Return the reading with its rated discharge, unless it is blind or has a measured one."""
        is_blind = reading.quality == "blind"
        if reading.level_m is None or is_blind or reading.discharge_source == "measured":
            return reading
        rated = self.rate(reading.level_m, reading.sigma_m or 0.0)
        doubts = {
            "level_bound": reading.range != "within",
            "level_doubtful": reading.quality != "good",
            "beyond_rating": rated.is_bound,
        }
        reasons = (*reading.flow_reasons, *(reason for reason in doubts if doubts[reason]))
        return replace(
            reading,
            discharge_m3_s=float(f"{rated.m3_s:.4g}"),
            discharge_sigma_m3_s=float(f"{rated.sigma_m3_s:.3g}"),
            discharge_source=rated.source,
            flow_reasons=tuple(dict.fromkeys(reasons)),
        )


def load_ratings(config: Config) -> dict[str, Rating]:
    """Read the rating of each gauge, rig or combined gauge that has one. Raises `ConfigError`."""
    entries: list[Gauge | Rig | Combined] = [*config.gauges, *config.rigs, *config.combined]
    ratings = {}
    for entry in entries:
        if settings := entry.rating:
            try:
                curve = read_rating(settings.file, settings.table_error)
            except UsageError as error:
                raise ConfigError(f"rating.file of {entry.id}: {error}") from None
            ratings[entry.id] = Rating(curve, settings.gauge_zero_m, settings.extrapolation_limit)
    return ratings
