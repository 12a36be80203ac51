"""A raw frame to a pyramid of fine texture on the lattice, freed of exposure and glint."""

from collections.abc import Sequence

import cv2
import numpy as np

from floodeye.arrays import Frame
from floodeye.errors import UsageError
from floodeye.geometry.pose import Viewpoint
from floodeye.stereo.lattice import Lattice, pixel_maps, seen
from floodeye.stereo.settings import Exclusion

BLANK = 128
"""The value of no texture."""

LEVELS = 3
_CLIPPED = 250
_SPAN = (9, 1)  # along the rows alone: only detail along the base says anything about height
_KNEE = 0.5  # grey levels; above it contrast counts by its logarithm
_DETAIL = np.arange(256) - BLANK
# A glint a hundred times brighter than the ripples beside it must not outvote them.
_COMPRESS = np.round(BLANK + 19 * np.arcsinh(_DETAIL / _KNEE)).astype(np.uint8)


class Texturer:
    """One camera's share. `usable` is 255 where it sees, on a lattice of a quarter the size."""

    def __init__(self, lattice: Lattice, view: Viewpoint, exclusions: Sequence[Exclusion]) -> None:
        width, height = lattice.size
        shape = (height // 4, width // 4)
        inside = seen(view, lattice.flat_points(shape), exclusions).reshape(shape)
        self.usable: Frame = inside.astype(np.uint8) * 255
        self._size = view.lens.size
        self._maps = pixel_maps(lattice, view)
        self._masks = [
            cv2.resize(self.usable, (width >> i, height >> i), interpolation=cv2.INTER_NEAREST)
            for i in range(LEVELS)
        ]

    def pyramid(self, frame: Frame) -> list[Frame]:
        """Finest first, each half the size of the last."""
        if frame.shape[1::-1] != tuple(self._size):
            raise UsageError(
                f"a frame is {frame.shape[1]} x {frame.shape[0]} px, but its lens was calibrated "
                f"at {self._size[0]} x {self._size[1]}; record and calibrate at the same size"
            )
        grey = cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY) if frame.ndim == 3 else frame
        image = cv2.remap(grey, *self._maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        levels = [image]
        while len(levels) < LEVELS:
            levels.append(cv2.resize(levels[-1], None, None, 0.5, 0.5, cv2.INTER_AREA))
        return [_detail(level, mask) for level, mask in zip(levels, self._masks, strict=True)]


def _detail(image: Frame, mask: Frame) -> Frame:
    """Blank around clipped pixels: a glint lies elsewhere for each camera."""
    detail = cv2.addWeighted(image, 1, cv2.blur(image, _SPAN), -1, BLANK)
    clipped = cv2.threshold(image, _CLIPPED - 1, 255, cv2.THRESH_BINARY)[1]
    kept = cv2.subtract(mask, cv2.dilate(clipped, np.ones(_SPAN[::-1], np.uint8)))
    return cv2.copyTo(cv2.LUT(detail, _COMPRESS), kept, np.full_like(image, BLANK))
