"""From a picture's values to the whole-numbered grey levels that texture is counted in."""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Scale:
    """`count` equal bins from `low` to `high`, numbered from 1: IBSI's fixed bin number."""

    low: float
    high: float
    count: int

    def levels(self, values: Floats, valid: Mask) -> Ints:
        """Values beyond the range fall in the end bins."""
        above = np.where(valid, values, self.low).astype(np.float64) - self.low
        bins = np.floor(self.count * above / (self.high - self.low or 1))
        levels: Ints = np.clip(bins, 0, self.count - 1).astype(np.uint16) + 1
        return levels
