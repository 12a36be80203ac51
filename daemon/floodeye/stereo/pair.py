"""Two calibrated cameras in one world frame."""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats
from floodeye.geometry.pose import Viewpoint


@dataclass(frozen=True, eq=False)
class Pair:
    """Either camera may be on the left."""

    first: Viewpoint
    second: Viewpoint

    @property
    def middle_m(self) -> Floats:
        return np.asarray((self.first.pose.position + self.second.pose.position) / 2)

    @property
    def baseline_m(self) -> float:
        return float(np.linalg.norm(self.first.pose.position - self.second.pose.position))
