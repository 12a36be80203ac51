"""What the matcher accepts, and where it does not look."""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats, Mask


@dataclass(frozen=True)
class Settings:
    """`search_m` is how far from the expected level seeds are sought, up and down.

    Without it, and at most, that is three quarters of the cameras' height above the water.
    """

    min_correlation: float = 0.5
    min_contrast: float = 0.1  # highest minus lowest correlation around a peak
    search_m: float | None = None


@dataclass(frozen=True)
class Exclusion:
    """A polygon in the first camera's raw pixels or, if `on_ground`, in world x and y."""

    corners: tuple[tuple[float, float], ...]
    on_ground: bool = False

    def contains(self, points: Floats) -> Mask:
        """Of points (n, 2 or more), by counting crossings. NaN is outside."""
        x, y = points[:, 0], points[:, 1]
        inside = np.zeros(len(points), bool)
        ends = (*self.corners[1:], *self.corners[:1])
        for (x0, y0), (x1, y1) in zip(self.corners, ends, strict=True):
            if y0 != y1:
                inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
        return inside
