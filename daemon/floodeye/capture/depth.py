"""Samples of more than 8 bits, brought to 8."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodeye.arrays import Frame

_SENSOR_WHITES = tuple(2.0**bits - 1 for bits in (8, 10, 12, 14, 16))
_UNIT_FLOAT_CEILING = 4.0  # highlights overshoot 1.0 in pictures that are scaled to it


def white_level(samples: NDArray[Any]) -> float:
    """The value that stands for white: the top of the smallest usual range that holds them all.

    Cameras put 10, 12 or 14 bits into a 16-bit file and do not say so. Stretching each picture
    to its own brightest pixel would instead change the brightness from one to the next.
    """
    peak = float(samples.max(initial=0, where=np.isfinite(samples)))
    if samples.dtype.kind == "f" and peak <= _UNIT_FLOAT_CEILING:
        return 1.0
    return next((white for white in _SENSOR_WHITES if peak <= white), peak)


def to_8_bits(samples: NDArray[Any], white: float) -> Frame:
    scaled = samples.astype(np.float32)
    scaled *= 255 / white
    np.nan_to_num(scaled, copy=False)
    frame: Frame = scaled.clip(0, 255, out=scaled).round(out=scaled).astype(np.uint8)
    return frame
