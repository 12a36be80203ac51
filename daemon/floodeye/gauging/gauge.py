"""A gauge: a height map, and the way from a burst's frames to a level on it."""

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.gauging.estimate import Estimate
from floodeye.gauging.reference import Reference
from floodeye.gauging.verdict import judge
from floodeye.gauging.view import View
from floodeye.geometry.height_map import HeightMap
from floodeye.geometry.rungs import lay_rungs
from floodeye.vision.composite import Composite


class Gauge:
    """`reference_level_m` is the water's level in the reference image, where that is known."""

    def __init__(
        self, height_map: HeightMap, reference: Frame, reference_level_m: float | None = None
    ) -> None:
        self.height_map = height_map
        self.rungs = lay_rungs(height_map)
        self.high_m, self.low_m = float(self.rungs.levels_m[0]), float(self.rungs.levels_m[-1])
        still = Composite(self.straighten(reference, np.eye(2, 3)).astype(np.float32), None, 1)
        waterline = None if reference_level_m is None else self.rungs.rung_at(reference_level_m) + 1
        self._reference = Reference(View(still, self.rungs.seen), waterline)

    def straighten(self, frame: Frame, placement: Floats) -> Frame:
        """The region, one level a row. `placement` (2, 3) takes reference pixels to the frame's."""
        pixels = cv2.transform(self.rungs.pixels, placement)
        return cv2.remap(
            frame, pixels[..., 0], pixels[..., 1], cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE
        )

    def read(self, composite: Composite) -> Estimate:
        """The level in a composite of straightened frames."""
        view = View(composite, self.rungs.seen)
        return judge(view, self._reference, self.rungs, self.height_map.survey_sigma_m)
