"""Tell from the mean water plane that a rig has tilted as a whole, and by how much.

A tilt about the rig leaves its distance from the water unchanged, so the level can be corrected.
Slopes are rise over run, in pairs: across the view, and along it. See docs/stereo.md.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from floodeye.arrays import Floats

Pair = tuple[float, float]

_MIN_TILT = math.radians(0.1)
_SIGMAS = 3.0
_MAX_PLANES = 64
_SWELL_S = 5.0  # over a longer time, the mean slope of swell of up to 25 s falls as this over it
_SLOWEST_WAVE_M_S = 5.0  # of those that are longer than the grid
_SET_UP_IN_SIGMAS = 0.6  # set-up and hidden troughs lift the mean by up to 0.15 wave heights
_STEP_IN_SIGMAS = 6.0  # a step's slope times the extent, over the relief that a plane leaves of it
_STAGE_M = 1.0  # the change of level in which a river may take on any slope that it can have


@dataclass(frozen=True)
class WaterPlane:
    """The plane through the mean water of one level, and how far the water itself may slope it."""

    slope: Pair
    swing: Pair  # one sigma of the slope that waves give it at an instant
    bias: Pair  # the most that surf and relief add, which no averaging removes
    lever_m: Pair  # from under the rig to the middle of the water
    foot_m: float  # its height under the rig, which no tilt changes
    duration_s: float
    follows: bool = False  # the plane before it, with no pause


@dataclass(frozen=True)
class UsualPlane:
    """The water's own slope, as first seen after a calibration."""

    slope: Pair
    error: Pair
    foot_m: float


@dataclass(frozen=True)
class TiltMemory:
    """What a rig has seen of the water's slope under one calibration."""

    calibration: str = ""  # a digest
    usual: UsualPlane | None = None
    planes: tuple[WaterPlane, ...] = ()  # the newest, since the slope last changed
    tilt: Pair | None = None  # None while the rig stands as it did
    doubt: Pair = (0.0, 0.0)  # one sigma of the tilt that remains after any correction

    @property
    def tilt_deg(self) -> float:
        """The angle by which the rig has tilted, or 0."""
        return math.degrees(math.atan(math.hypot(*self.tilt or (0, 0))))

    def level_error_m(self, lever_m: Pair) -> tuple[float, float]:
        """Return by how much the tilt raises a level, and the sigma of the level without that."""
        shift_m = float(np.dot(self.tilt or (0, 0), lever_m))
        return shift_m, math.hypot(*np.multiply(self.doubt, lever_m))

    def has_moved_since(self, earlier: "TiltMemory") -> bool:
        """Tell whether the newest plane showed that the rig has just tilted, or tilted back."""
        if self.tilt is None or earlier.tilt is None:
            return self.tilt != earlier.tilt
        was_cut = len(self.planes) < min(len(earlier.planes) + 1, _MAX_PLANES)
        return was_cut and math.dist(self.tilt, earlier.tilt) > _MIN_TILT


class _Mean(NamedTuple):
    """The mean of the newest planes. `sigma` is what waves leave in its slope."""

    planes: int
    slope: Floats
    sigma: Floats
    bias: Floats
    foot_m: float


def fit_plane(places_m: Floats, heights_m: Floats) -> Floats:
    """Fit heights at places (n, 2). Return the height at the origin, and the two slopes."""
    middle = places_m.mean(axis=0)
    about = places_m - middle
    slope = np.linalg.lstsq(about.T @ about, about.T @ heights_m, rcond=None)[0]
    return np.array([heights_m.mean() - middle @ slope, *slope])


def describe_plane(
    places_m: Floats, means_m: Floats, moving_m: float, epochs: Floats, duration_s: float
) -> WaterPlane:
    """Fit the cells' mean heights, at `places_m` (n, 2) from under the rig.

    `moving_m` is the sigma of a cell over time. `epochs` has each epoch's `fit_plane` as a row.
    """
    fit, lever_m = fit_plane(places_m, means_m), places_m.mean(axis=0)
    relief_m2 = float(np.var(means_m - places_m @ fit[1:]))
    still_m = math.sqrt(max(relief_m2 - moving_m**2, 0.0))
    extent_m = np.maximum(math.sqrt(12) * places_m.std(axis=0), 0.01)
    # Swell that outlasts the window has a steady slope in it, but then it also lifts the water.
    rate_m_s = math.sqrt(12) * float(np.std(epochs @ (1, *lever_m))) / duration_s
    return WaterPlane(
        slope=_pair(fit[1:]),
        swing=_pair(np.hypot(epochs[:, 1:].std(axis=0), rate_m_s / _SLOWEST_WAVE_M_S)),
        bias=_pair((_SET_UP_IN_SIGMAS * moving_m + _STEP_IN_SIGMAS * still_m) / extent_m),
        lever_m=_pair(lever_m),
        foot_m=round(float(fit[0]), 3),
        duration_s=round(duration_s, 2),
    )


def watch_tilt(memory: TiltMemory, plane: WaterPlane, water_slope_deg: float) -> TiltMemory:
    """Return the memory after one more plane. The water's own slope is within `water_slope_deg`."""
    planes, usual = (*memory.planes, plane)[-_MAX_PLANES:], memory.usual
    natural = math.tan(math.radians(water_slope_deg))
    usual_slope = np.array(usual.slope if usual else (0.0, 0.0))

    def excess(mean: _Mean) -> float:
        """The change of slope, as a multiple of the most that the water could explain."""
        stage = min(1.0, abs(mean.foot_m - usual.foot_m) / _STAGE_M) if usual else 1.0
        errors = [_SIGMAS * mean.sigma, mean.bias, np.array(usual.error if usual else (0, 0))]
        limit = np.hypot(np.linalg.norm(errors, axis=0), max(_MIN_TILT, stage * natural))
        return float(np.linalg.norm((mean.slope - usual_slope) / limit))

    means = _list_agreeing_means(planes)
    clearest = max(means, key=excess)
    is_tilted = excess(clearest) > 1
    # The planes from before a tilt would dilute it.
    mean = clearest if is_tilted and memory.tilt is None else means[-1]
    change = mean.slope - usual_slope
    if memory.tilt and not is_tilted:  # a storm or a flood that blurs a tilt does not undo it
        if np.all(np.abs(change - memory.tilt) <= _SIGMAS * mean.sigma):
            change = np.array(memory.tilt)
        is_tilted = math.hypot(*change) > max(_MIN_TILT, math.hypot(*memory.tilt)) / 2
    if is_tilted:  # the slope may yet be the water's, or the cameras may have turned inwards
        doubt = np.hypot(mean.sigma, change / 2)
    else:
        unexplained = np.maximum(np.abs(change) - _SIGMAS * mean.sigma, 0)
        doubt, usual = unexplained, _improve_usual(usual, mean, natural)
    tilt = _pair(change) if is_tilted else None
    return replace(
        memory, usual=usual, planes=planes[-mean.planes :], tilt=tilt, doubt=_pair(doubt)
    )


def _list_agreeing_means(planes: Sequence[WaterPlane]) -> list[_Mean]:
    """Average ever more of the newest planes, as long as each mean agrees with the shorter ones."""
    counts = sorted({min(round(1.5**power), len(planes)) for power in range(12)})
    means: list[_Mean] = []
    low, high = np.full(2, -np.inf), np.full(2, np.inf)
    for count in counts:
        mean = _average(planes[-count:])
        reach = _SIGMAS * mean.sigma + _MIN_TILT / 2
        if np.any((mean.slope < low) | (mean.slope > high)):
            break
        low, high = np.maximum(low, mean.slope - reach), np.minimum(high, mean.slope + reach)
        means.append(mean)
    return means


def _average(planes: Sequence[WaterPlane]) -> _Mean:
    """Waves cancel within an unbroken run of planes, and only by chance between runs."""
    durations_s = np.array([one.duration_s for one in planes])
    runs_s = np.bincount(np.cumsum([not one.follows for one in planes]), durations_s)
    left = float(np.linalg.norm(np.minimum(runs_s, _SWELL_S)) / durations_s.sum())
    return _Mean(
        planes=len(planes),
        slope=np.average([one.slope for one in planes], axis=0, weights=durations_s),
        sigma=left * np.sqrt(np.mean(np.square([one.swing for one in planes]), axis=0)),
        bias=np.median([one.bias for one in planes], axis=0),
        foot_m=float(np.mean([one.foot_m for one in planes])),
    )


def _improve_usual(usual: UsualPlane | None, mean: _Mean, natural: float) -> UsualPlane | None:
    """Take the first sure slope, and later only a much surer one, so that no creep is learnt."""
    error = np.hypot(_SIGMAS * mean.sigma, mean.bias)
    before = math.hypot(*usual.error) if usual else 2 * max(natural, _MIN_TILT)
    if before > _MIN_TILT and np.linalg.norm(error) < before / 2:
        return UsualPlane(_pair(mean.slope), _pair(error), round(mean.foot_m, 3))
    return usual


def _pair(values: Floats) -> Pair:
    return round(float(values[0]), 6), round(float(values[1]), 6)
