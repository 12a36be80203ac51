"""A lake of known shape and bed cover, in metres east and north of its middle."""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats

_WAVES = 14


@dataclass(frozen=True)
class Lake:
    """`middle` is the water surface's place in the grid: easting, northing and level."""

    radii_m: tuple[float, float] = (60.0, 45.0)
    depth_m: float = 5.0
    middle: tuple[float, float, float] = (612_345.0, 5_345_678.0, 412.0)
    seed: int = 0

    def height_m(self, x: Floats, y: Floats) -> Floats:
        """Above the water level: a bowl with shoals and hollows, in gently rising land."""
        out = np.hypot(x / self.radii_m[0], y / self.radii_m[1]) / self._reach(x, y)
        relief = 0.8 + 0.2 * np.tanh(1.2 * self.pattern(x, y, 40.0, 1))
        bowl = -self.depth_m * relief * np.cos(np.pi / 2 * np.minimum(out, 1) ** 1.3)
        return np.where(out < 1, bowl, 2 * np.tanh(3 * (out - 1)))

    def shoreline(self, corners: int = 360) -> Floats:
        turn = np.linspace(0, 2 * np.pi, corners, endpoint=False)
        x, y = self.radii_m[0] * np.cos(turn), self.radii_m[1] * np.sin(turn)
        return np.asarray(np.column_stack([x, y]) * self._reach(x, y)[:, None])

    def cover(self, x: Floats, y: Floats) -> Floats:
        """Shares (..., 3) of sand, mud and plants, in patches that say nothing of the depth."""
        shares = np.exp(2.5 * np.stack([self.pattern(x, y, 22.0, k) for k in (2, 3, 4)], axis=-1))
        return np.asarray(shares / shares.sum(axis=-1, keepdims=True))

    def pattern(self, x: Floats, y: Floats, wavelength_m: float, number: int) -> Floats:
        """A smooth random field of unit variance; each `number` is another."""
        random = np.random.default_rng([self.seed, number])
        heading, phase = random.uniform(0, 2 * np.pi, (2, _WAVES))
        k = 2 * np.pi / wavelength_m * random.uniform(0.5, 1.6, _WAVES)
        angles = x[..., None] * (k * np.cos(heading)) + y[..., None] * (k * np.sin(heading)) + phase
        return np.asarray(np.cos(angles.astype(np.float32)).sum(axis=-1) * np.sqrt(2 / _WAVES))

    def _reach(self, x: Floats, y: Floats) -> Floats:
        """Bays and headlands."""
        turn = np.arctan2(y, x)
        return np.asarray(1 + 0.08 * np.sin(3 * turn + self.seed) + 0.05 * np.cos(5 * turn))
