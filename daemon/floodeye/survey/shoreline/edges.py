"""Edge strength: steerable filters on NDWI, strengthened along straight line segments."""

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Mask
from floodeye.survey.shoreline.cells import MARGIN_PX, cell_by_cell

SIGMA_PX = 1.0
LINE_GAIN = 2.0


def edge_strength(ndwi: Floats) -> Floats:
    """For a window whose corner lies on the segments' grid."""
    return np.asarray(steered(ndwi) * np.where(straight_lines(ndwi), LINE_GAIN, 1), np.float32)


def steered(image: Floats) -> Floats:
    """The response of a Gaussian's first derivative, steered to its best angle at each pixel.

    At angle t it is cos(t) Gx + sin(t) Gy, whose greatest value is the length of (Gx, Gy).
    """
    x = np.arange(-3, 4) / SIGMA_PX
    bell = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    across = cv2.sepFilter2D(image, cv2.CV_64F, x * bell, bell)
    down = cv2.sepFilter2D(image, cv2.CV_64F, bell, x * bell)
    return np.asarray(np.hypot(across, down))


def straight_lines(ndwi: Floats) -> Mask:
    """Pixels on a segment found by the line segment detector (LSD)."""
    return cell_by_cell(_draw_lines, np.clip((ndwi + 1) * 127.5, 0, 255).astype(np.uint8)) > 0


def _draw_lines(grey: Frame) -> Frame:
    drawn = np.zeros_like(grey)
    found = cv2.createLineSegmentDetector().detect(grey)[0] if min(grey.shape) > MARGIN_PX else None
    if found is not None:
        cv2.polylines(drawn, list(np.rint(found).astype(np.int32).reshape(-1, 2, 2)), False, 1, 2)
    return drawn
