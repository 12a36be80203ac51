"""From radiance to the frame that a cheap camera delivers."""

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.sim.conditions import Conditions

_LENS_BLUR_PX = 0.5
_NIGHT_GAIN = 3


def expose(radiance: Floats, conditions: Conditions, rng: np.random.Generator) -> Frame:
    """Shake, lens blur, gamma, noise, clipping and JPEG, in that order."""
    light = cv2.GaussianBlur(_shaken(radiance, conditions.shake_px, rng), (3, 3), _LENS_BLUR_PX)
    grey_levels = 255 * cv2.pow(np.maximum(light * conditions.exposure, 1e-6), 1 / 2.2)
    sigma = conditions.noise * (_NIGHT_GAIN if conditions.night else 1)
    grey_levels += sigma * rng.standard_normal(grey_levels.shape, np.float32)
    frame = np.clip(grey_levels + 0.5, 0, 255).astype(np.uint8)
    return frame if conditions.jpeg_quality is None else _compressed(frame, conditions.jpeg_quality)


def _shaken(radiance: Floats, shake_px: float, rng: np.random.Generator) -> Floats:
    if not shake_px:
        return radiance
    shift = np.column_stack([np.eye(2), rng.normal(0, shake_px, 2)])
    size = (radiance.shape[1], radiance.shape[0])
    return cv2.warpAffine(radiance, shift, size, borderMode=cv2.BORDER_REFLECT)


def _compressed(frame: Frame, quality: int) -> Frame:
    _, jpeg = cv2.imencode(".jpg", frame, [cv2.IMWRITE_JPEG_QUALITY, quality])
    return np.asarray(cv2.imdecode(jpeg, cv2.IMREAD_UNCHANGED))
