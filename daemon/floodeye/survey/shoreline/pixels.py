"""The four bands of a window, and what follows from them pixel by pixel."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from floodeye.arrays import Floats, Mask

BANDS = ("blue", "green", "red", "nir")
TINY = 1e-9


@dataclass(frozen=True)
class Pixels:
    bands: Floats
    """In the order of BANDS, never negative, and zero where not valid."""
    valid: Mask

    @classmethod
    def of(cls, bands: Floats, valid: Mask) -> "Pixels":
        # Black in every band is a margin whose no-data value was never declared.
        valid = valid & np.isfinite(bands).all(axis=0) & (bands != 0).any(axis=0)
        # Atmospheric correction leaves clear water slightly negative in NIR.
        return cls(np.where(valid, np.maximum(bands, 0), 0).astype(np.float32), valid)

    @property
    def nir(self) -> Floats:
        return np.asarray(self.bands[3])

    @cached_property
    def ndwi(self) -> Floats:
        return np.asarray((self.bands[1] - self.nir) / (self.bands[1] + self.nir + TINY))

    @cached_property
    def brightness(self) -> Floats:
        return np.asarray(self.bands[:3].mean(axis=0))

    @cached_property
    def roughness(self) -> Floats:
        """Brightness's range over 3 x 3 px, over its top. Shade dims a texture but keeps this."""
        block = np.ones((3, 3), np.uint8)
        top = cv2.dilate(self.brightness, block)
        return np.asarray((top - cv2.erode(self.brightness, block)) / (top + TINY))
