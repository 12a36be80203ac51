"""A gauge: a height map, and the way from a burst's frames to a level on it."""

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.gauging.estimate import Estimate
from floodeye.geometry.height_map import HeightMap
from floodeye.geometry.rungs import lay_rungs
from floodeye.vision.composite import Composite

STEP_PX = 6
LEAST_STEP = 0.12


class Gauge:
    def __init__(self, height_map: HeightMap, reference: Frame) -> None:
        self.height_map = height_map
        self.rungs = lay_rungs(height_map)

    def straighten(self, frame: Frame, placement: Floats) -> Frame:
        """The region, one level a row. `placement` (2, 3) takes reference pixels to the frame's."""
        pixels = cv2.transform(self.rungs.pixels, placement)
        return cv2.remap(
            frame, pixels[..., 0], pixels[..., 1], cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE
        )

    def read(self, composite: Composite) -> Estimate:
        """The highest clear step in brightness: those below it are reflections."""
        grey = np.log(np.atleast_3d(composite.mean).mean(axis=2) + 8)
        profile = np.nanmedian(np.where(self.rungs.seen, grey, np.nan), axis=1)
        kernel = np.repeat([1, -1], STEP_PX) / STEP_PX
        step = np.abs(np.convolve(np.pad(profile, (STEP_PX - 1, STEP_PX), "edge"), kernel, "valid"))
        if step.max() < LEAST_STEP:
            return Estimate.blind("no_clear_line")
        first = int(np.argmax(step > max(LEAST_STEP, min(0.2, step.max() / 2))))
        slope = np.abs(np.diff(profile[first : first + 2 * STEP_PX]))
        rung = first + 0.5 + (int(np.argmax(slope)) if len(slope) else 0)
        sigma_m = np.hypot(self.rungs.m_per_rung(rung), self.height_map.survey_sigma_m)
        return Estimate(self.rungs.level_at(rung), float(sigma_m), found_px=self.rungs.line(rung))
