"""A straight river whose surface moves at a known speed. It shares no code with what measures.

The river runs north, between east = -4 and 4 m, at elevation 0.
"""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

HALF_WIDTH_M = 4.0
_TEXTURE_PX, _TEXTURE_M = 1024, 0.02  # it repeats after 20 m


def _noise(rng, sigma_px, shape=(_TEXTURE_PX, _TEXTURE_PX)):
    """Smooth noise of unit variance that tiles."""
    y, x = np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1])
    gain = np.exp(-2 * (np.pi * sigma_px) ** 2 * (x**2 + y**2))
    smooth = np.fft.irfft2(np.fft.rfft2(rng.normal(size=shape)) * gain, shape)
    return (smooth / smooth.std()).astype(np.float32)


@dataclass(frozen=True)
class Current:
    """`speed_m_s` is that in the middle; at the banks it is less by the share `shear`.

    The pattern renews itself within about `life_s`. `rain` is the number of streaks, which are new
    in each frame unless they fall at `fall_px_s`.
    """

    speed_m_s: float = 1.0
    shear: float = 0.0
    size: tuple[int, int] = (480, 270)
    tilt_deg: float = 0.0  # from straight down
    height_m: float = 10.0
    contrast: float = 12.0
    life_s: float = np.inf
    shake_px: float = 0.0
    drift_px_s: float = 0.0
    rain: int = 0
    fall_px_s: float = 0.0
    reflection: float = 0.0
    banks: bool = True
    seed: int = 0

    @property
    def focal_px(self):
        return 0.8 * self.size[0]

    @cached_property
    def rotation(self):
        """From east, north and up to the camera's right, down and forward."""
        sin, cos = np.sin(np.radians(self.tilt_deg)), np.cos(np.radians(self.tilt_deg))
        return np.array([[1, 0, 0], [0, -cos, -sin], [0, sin, -cos]])

    def ground_at(self, x, y):
        """East and north of pixels, with the camera above the origin."""
        middle = (np.array(self.size) - 1) / 2
        rays = np.stack([x - middle[0], y - middle[1], np.full_like(x, self.focal_px)], -1)
        east, north, up = np.moveaxis(rays @ self.rotation, -1, 0)
        reach = self.height_m / np.maximum(-up, 1e-3)
        return east * reach, north * reach

    def speed_at(self, east_m):
        return self.speed_m_s * (1 - self.shear * (east_m / HALF_WIDTH_M) ** 2)

    def control_points(self):
        """Rows of x, y, east and north."""
        x, y = np.array([[0.1, 0.9, 0.9, 0.1], [0.3, 0.3, 0.9, 0.9]]) * np.c_[list(self.size)]
        return np.column_stack([x, y, *self.ground_at(x, y)])

    def frames(self, times_s):
        """Yield grey frames with their times."""
        rng, (width, height) = np.random.default_rng(self.seed), self.size
        one, other = (_noise(rng, 1.5) + _noise(rng, 5) for _ in range(2))
        gravel, trees = _noise(rng, 2) + _noise(rng, 8), _noise(rng, 4)
        drops = rng.uniform(0, self.size, (self.rain, 2))
        y, x = np.indices((height, width), float)
        for time_s in times_s:
            jolt = rng.normal(0, self.shake_px, 3) * (time_s != times_s[0])
            turn, moved = jolt[2] / width, self.drift_px_s * time_s
            east, north = self.ground_at(
                x + jolt[0] + moved - turn * y, y + jolt[1] + 0.5 * moved + turn * x
            )
            angle, afloat = time_s / self.life_s, north - self.speed_at(east) * time_s
            pattern = np.cos(angle) * _sample(one, east, afloat)
            if angle:
                pattern += np.sin(angle) * _sample(other, east, afloat)
            picture = 90 + self.contrast / 1.4 * pattern
            if self.reflection:
                sway_m = 0.03 * np.sin(9 * time_s + 5 * north)
                picture += self.reflection * (east < -2) * _sample(trees, east + sway_m, north)
            if self.banks:
                land = np.clip((np.abs(east) - HALF_WIDTH_M) / 0.03, 0, 1)
                picture += land * (150 + 20 * _sample(gravel, east, north) - picture)
            if not self.fall_px_s:
                drops = rng.uniform(0, self.size, (self.rain, 2))
            for u, v in ((drops + np.array([0, self.fall_px_s * time_s])) % self.size).astype(int):
                cv2.line(picture, (u, v), (u, v + (3 if self.fall_px_s else 14)), 210)
            picture += 1.5 * rng.standard_normal(picture.shape, np.float32)
            yield picture.clip(0, 255).round().astype(np.uint8), time_s


def _sample(texture, east_m, north_m):
    x, y = ((one / _TEXTURE_M % _TEXTURE_PX).astype(np.float32) for one in (east_m, north_m))
    return cv2.remap(texture, x, y, cv2.INTER_CUBIC, borderMode=cv2.BORDER_WRAP)
