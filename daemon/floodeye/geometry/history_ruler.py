"""A provisional surface for a site with no survey, whose "levels" are pixels up the bank."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from floodeye.arrays import Floats

# The lines of equal level may fan out until their spacing at the region's side changes this much.
MOST_FAN = 0.3


@dataclass(frozen=True, eq=False)
class Ruler:
    """Runs uphill through the middle of `region`, `angle_deg` clockwise from the picture's top.

    The waterline that crosses it at `position` gains `tilt + fan * position` pixels uphill for
    each pixel to the side. Level lines on any plane make such a pencil.
    """

    region: Floats
    angle_deg: float
    tilt: float = 0.0
    fan: float = 0.0

    @property
    def axes(self) -> Floats:
        """Rows: uphill, and to the side."""
        sine, cosine = np.sin(np.radians(self.angle_deg)), np.cos(np.radians(self.angle_deg))
        return np.array([[sine, -cosine], [cosine, sine]])

    @property
    def centre(self) -> Floats:
        return np.asarray((self.region.min(axis=0) + self.region.max(axis=0)) / 2)

    @property
    def reach_px(self) -> Floats:
        """How far the region extends from its centre, uphill and to the side."""
        return np.asarray(np.abs((self.region - self.centre) @ self.axes.T).max(axis=0))

    def marks(self, positions_px: Floats, levels: Floats) -> Floats:
        """Two marks (x, y, level) on each line, too far apart to be taken for one staff."""
        side_px = max(0.8 * self.reach_px[1], 0.1 * np.ptp(positions_px))
        up, side = np.repeat(positions_px, 2), np.tile([-side_px, side_px], len(positions_px))
        along = np.column_stack([up + (self.tilt + self.fan * up) * side, side])
        return np.column_stack([self.centre + along @ self.axes, np.repeat(levels, 2)])

    def own_marks(self) -> Floats:
        """Marks that make a gauge read its waterline's position."""
        positions_px = np.array([-1.0, 0.0, 1.0]) * self.reach_px[0]
        return self.marks(positions_px, positions_px)

    def aligned(self, positions_px: Floats, lines: list[Floats]) -> Self:
        """Tilted and fanned to lie along waterlines (n, 2) that were seen at these positions."""
        slopes = np.array([self._slope(line) for line in lines])
        known = np.isfinite(slopes)
        if known.sum() < 3:
            return self
        positions_px, slopes = positions_px[known], slopes[known]
        fan = self._fan(positions_px, slopes)
        return replace(self, tilt=float(np.median(slopes - fan * positions_px)), fan=fan)

    def _slope(self, line: Floats) -> float:
        up, side = ((line - self.centre) @ self.axes.T).T
        return median_slope(side, up) if len(line) >= 3 else np.nan

    def _fan(self, positions_px: Floats, slopes: Floats) -> float:
        """None unless it stands clear of the scatter: an error grows towards the flood levels."""
        fan = median_slope(positions_px, slopes)
        rest = slopes - fan * positions_px
        scatter = 1.5 * np.median(np.abs(rest - np.median(rest)))
        if not abs(fan) * positions_px.std() * np.sqrt(len(slopes)) > 3 * scatter:
            return 0.0
        limit = MOST_FAN / max(self.reach_px[1], 0.25 * self.reach_px[0])
        return float(np.clip(fan, -limit, limit))


def median_slope(x: Floats, y: Floats) -> float:
    """Theil and Sen's, over the pairs that lie well apart; NaN where there are none."""
    first, second = np.triu_indices(len(x), 1)
    run, rise = x[second] - x[first], y[second] - y[first]
    apart = np.abs(run) > np.ptp(x) / 4
    return float(np.median(rise[apart] / run[apart])) if apart.any() else np.nan
