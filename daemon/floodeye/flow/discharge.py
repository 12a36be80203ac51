"""Discharge through a cross-section, by the velocity-area method.

The wetted width is cut into strips. Each adds its area times the surface velocity square to the
section, times alpha, the ratio of the mean velocity in a vertical to that at the surface. A strip
with no velocity takes the Froude number of its neighbours, so that shallow edges stay slow.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from floodeye.arrays import Floats, Mask, Vectors
from floodeye.errors import UsageError
from floodeye.flow.velocity import VelocityField

DEFAULT_ALPHA = 0.85
MIN_MEASURED_SHARE = 0.4  # below this, a discharge would be mostly a guess
_STRIPS, _SOUNDINGS = 50, 20  # soundings in each strip
_MAX_REACH = 0.3  # of the width: how far up and down the river a velocity may come from
_OPEN_DEPTH_SHARE = 0.1
# Relative standard uncertainties. They are allowances, not measurements.
SHARED_ERROR = 0.086  # by all discharges of one site: 7 % for alpha, and 5 % for the geometry
_FILL_ERROR = 0.3


@dataclass(frozen=True, eq=False)
class Section:
    """A bed's elevation against chainage, on the line from `start` in the unit `direction`."""

    start: complex
    direction: complex
    chainage_m: Floats
    bed_m: Floats

    @classmethod
    def from_points(cls, points: Floats) -> Self:
        """Project surveyed points (n, 3) on to their best line. Raises UsageError."""
        places = points[:, 0] + 1j * points[:, 1]
        offsets = places - places.mean()
        direction = np.exp(0.5j * np.angle(np.sum(offsets**2)))
        if ((places[-1] - places[0]) / direction).real < 0:
            direction = -direction
        along = offsets / direction
        if len(points) < 2 or np.ptp(along.real) < max(0.05, 2 * np.ptp(along.imag)):
            raise UsageError("seen from above, its points make no line across the water")
        # Points on a plumb wall keep their order, which says on which side the water is.
        order = np.argsort(along.real.round(2), kind="stable")
        chainage_m = np.maximum.accumulate(along.real[order])
        start = complex(places.mean() + chainage_m[0] * direction)
        return cls(start, complex(direction), chainage_m - chainage_m[0], points[order, 2])

    def place(self, chainage_m: Floats) -> Vectors:
        """Return the places at these chainages."""
        return np.asarray(self.start + self.direction * chainage_m)

    def is_open(self, level_m: float) -> bool:
        """Tell whether the water stands well above an end, so that some may pass beside it."""
        end_m = min(self.bed_m[0], self.bed_m[-1])
        return bool(level_m - end_m > _OPEN_DEPTH_SHARE * (level_m - self.bed_m.min()))

    def cut_strips(self, level_m: float) -> tuple[Floats, Floats, float]:
        """Return the strips' middle chainages, their mean depths and their width, in metres."""
        wet = np.flatnonzero(self.bed_m < level_m)
        if not len(wet):
            raise UsageError(
                f"it is dry at {level_m:g} m, since its lowest point is at {self.bed_m.min():g} m; "
                "give the level on the section's datum"
            )
        edges_m = []
        for inner, outer in (
            (wet[0], max(wet[0] - 1, 0)),
            (wet[-1], min(wet[-1] + 1, len(self.bed_m) - 1)),
        ):
            pair = [inner, outer]
            edges_m.append(np.interp(level_m, self.bed_m[pair], self.chainage_m[pair]))
        count = _STRIPS * _SOUNDINGS
        at_m = np.interp(np.arange(count) + 0.5, (0, count), edges_m).reshape(_STRIPS, _SOUNDINGS)
        depth_m = np.maximum(level_m - np.interp(at_m, self.chainage_m, self.bed_m), 0)
        return at_m.mean(axis=1), depth_m.mean(axis=1), float(np.ptp(edges_m)) / _STRIPS


@dataclass(frozen=True, eq=False)
class Discharge:
    """A discharge, and the strips that it sums.

    `surface_m_s` is square to the section and positive with the main current. `measured_share` is
    the part of the discharge that passes through strips with a measured velocity.
    """

    m3_per_s: float
    sigma_m3_per_s: float
    measured_share: float
    area_m2: float
    level_m: float
    chainage_m: Floats
    depth_m: Floats
    surface_m_s: Floats
    is_measured: Mask

    @property
    def mean_surface_m_s(self) -> float:
        """The surface velocity, averaged over the section's area."""
        return float(np.average(self.surface_m_s, weights=self.depth_m))


def compute_discharge(
    field: VelocityField,
    section: Section,
    level_m: float,
    alpha: float = DEFAULT_ALPHA,
    level_sigma_m: float = 0.0,
) -> Discharge | None:
    """Sum the discharge, or return None if no velocity was measured near the section.

    Compare its `measured_share` with MIN_MEASURED_SHARE before using it. Raises UsageError if the
    section is dry.
    """
    chainage_m, depth_m, strip_m = section.cut_strips(level_m)
    normal_m_s, sigma_m_s = _sample_strips(field, section, chainage_m, strip_m)
    is_measured = np.isfinite(normal_m_s) & (depth_m > 0)
    # At the very edge, a window's velocity is that of the deeper water beside it.
    is_guide = is_measured & (depth_m > 0.25 * depth_m[is_measured].max(initial=0))
    if not is_guide.any():
        return None
    froude = normal_m_s[is_guide] / np.sqrt(depth_m[is_guide])  # but for the constant g
    filled_m_s = np.interp(chainage_m, chainage_m[is_guide], froude) * np.sqrt(depth_m)
    surface_m_s = np.where(is_measured, normal_m_s, filled_m_s)
    surface_m_s *= np.sign(surface_m_s @ depth_m) or 1
    parts = alpha * surface_m_s * depth_m * strip_m
    total, area_m2 = float(parts.sum()), float(depth_m.sum() * strip_m)
    # Slow measured edges must not vouch for a middle that was filled in from them.
    shares = (one[is_measured].sum() / one.sum() for one in (np.abs(parts), depth_m))
    by_discharge, by_area = shares
    errors = [
        total * SHARED_ERROR,
        total * _FILL_ERROR * (1 - min(by_discharge, by_area)),
        total * level_sigma_m * strip_m * np.count_nonzero(depth_m) / area_m2,
        # Neighbouring strips share cells, so their errors count as about ten independent ones.
        alpha
        * strip_m
        * np.linalg.norm((sigma_m_s * depth_m)[is_measured])
        * np.sqrt(_STRIPS / 10),
    ]
    return Discharge(
        m3_per_s=total,
        sigma_m3_per_s=float(np.linalg.norm(errors)),
        measured_share=float(min(by_discharge, by_area)),
        area_m2=area_m2,
        level_m=level_m,
        chainage_m=chainage_m,
        depth_m=depth_m,
        surface_m_s=surface_m_s,
        is_measured=is_measured,
    )


def _sample_strips(
    field: VelocityField, section: Section, chainage_m: Floats, strip_m: float
) -> tuple[Floats, Floats]:
    """Return each strip's velocity square to the section, and its error; NaN if it has no cell.

    A strip takes the cells that lie up and down the river from it, the nearest most.
    """
    places = (field.places - section.start) / section.direction
    sides_m = field.sides_m / section.direction
    across_m = np.maximum(np.abs(sides_m.real).max(axis=0), strip_m)
    along_m = np.maximum(np.abs(sides_m.imag).max(axis=0), strip_m)
    weight = np.maximum(1 - np.abs(places.real - chainage_m[:, None]) / (0.75 * across_m), 0)
    weight *= np.abs(places.imag) <= np.maximum(_MAX_REACH * _STRIPS * strip_m, along_m)
    weight /= 1 + (places.imag / along_m) ** 4
    total = weight.sum(axis=1)
    weight /= np.where(total > 0, total, np.nan)[:, None]
    normal_m_s = np.where(total > 0, weight @ (field.m_per_s / section.direction).imag, np.nan)
    return normal_m_s, weight @ field.sigma_m_s
