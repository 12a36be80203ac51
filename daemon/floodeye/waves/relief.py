"""Colour and light for a surface, shared by the picture and the animation."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.stereo.filling import smoothed

_STOPS = [(12, 36, 97), (22, 94, 168), (58, 165, 196), (170, 221, 205), (254, 224, 124),
          (244, 132, 56), (190, 30, 45)]  # fmt: skip
PALETTE = np.column_stack(
    [
        np.interp(np.arange(256), np.linspace(0, 255, len(_STOPS)), band)
        for band in np.array(_STOPS).T
    ]
).astype(np.uint8)
"""R, G, B from trough to crest."""
_LEAST_RANGE_M = 0.05  # or calm water would be painted as a storm


@dataclass(frozen=True)
class Scale:
    low_m: float
    high_m: float

    @classmethod
    def of(cls, elevation_m: Floats) -> Self:
        low, high = np.nanquantile(elevation_m, [0.005, 0.995])
        spare = max(0, _LEAST_RANGE_M - (high - low)) / 2
        return cls(float(low - spare), float(high + spare))

    @property
    def range_m(self) -> float:
        return self.high_m - self.low_m


def relief(elevation_m: Floats, scale: Scale) -> Frame:
    """R, G, B by height, lit from the upper left of the map; white where empty."""
    share = (elevation_m - scale.low_m) / scale.range_m
    index = np.clip(np.nan_to_num(share) * 255, 0, 255).astype(np.uint8)
    even = smoothed(share, 1.2).astype(np.float32)
    slope = cv2.Sobel(even, -1, 1, 0) - cv2.Sobel(even, -1, 0, 1)
    light = 0.95 + 0.22 * np.tanh(np.nan_to_num(slope) * max(share.shape) / 150)
    colours = cv2.convertScaleAbs(PALETTE.take(index, axis=0) * light[..., None])
    colours[np.isnan(elevation_m)] = 255
    return np.asarray(colours)


def drape(canvas: Frame, pixels: Floats, depth: Floats, colours: Frame) -> None:
    """Paint the quadrangles between nodes at `pixels` (rows, columns, 2), the farthest first."""
    corners = np.stack([pixels[:-1, :-1], pixels[:-1, 1:], pixels[1:, 1:], pixels[1:, :-1]], 2)
    whole = (np.abs(corners) < 1e5).all(axis=(2, 3))
    order = np.argsort(-depth[:-1, :-1][whole])
    quadrangles = np.rint(corners[whole][order]).astype(np.int32)
    for shape, colour in zip(quadrangles, colours[:-1, :-1][whole][order].tolist(), strict=True):
        cv2.fillConvexPoly(canvas, shape, colour)
