"""The far side of the river: a cross-section extruded along it, and rays traced against it."""

from dataclasses import dataclass
from typing import Literal

import cv2
import numpy as np

from floodeye.arrays import Floats
from floodeye.sim import materials

Bank = Literal["wall", "natural"]

# (y, z) from the bed to the top of the bank.
SECTIONS: dict[Bank, tuple[tuple[float, float], ...]] = {
    "wall": ((0.0, -1.2), (0.0, 3.8)),
    "natural": (
        (-2.4, -1.2),
        (-1.2, -0.1),
        (-0.3, 0.4),
        (0.3, 1.3),
        (1.4, 1.8),
        (2.1, 2.8),
        (3.0, 3.5),
        (3.8, 3.8),
    ),
}
# Behind the bank a meadow runs to a backdrop, which carries the trees and the sky.
_BEYOND = ((20.0, 4.0), (20.0, 32.0))
_NEAR_TEXEL_M, _FAR_TEXEL_M = 0.0125, 0.07
_COLUMNS, _COLUMN_OF_X0 = 1400, 400


@dataclass(frozen=True, eq=False)
class Hits:
    """Where rays end: in the world, and on the terrain's texel grid."""

    y: Floats
    z: Floats
    column: Floats
    row: Floats

    def sample(self, texels: Floats) -> Floats:
        return cv2.remap(texels, self.column, self.row, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT)


class Terrain:
    """Texel row i lies at `y[i]`, `z[i]`; `x` is given for every texel."""

    def __init__(self, bank: Bank, bumps_m: float, seed: int) -> None:
        rng = np.random.default_rng(seed)
        near = _spaced(SECTIONS[bank], _NEAR_TEXEL_M)
        far = _spaced((SECTIONS[bank][-1], *_BEYOND), _FAR_TEXEL_M)
        self.y, self.z = np.vstack([near, far]).T
        texel_m = np.repeat([_NEAR_TEXEL_M, _FAR_TEXEL_M], [len(near), len(far)])
        self.x = np.outer(texel_m, np.arange(_COLUMNS) - _COLUMN_OF_X0).astype(np.float32)
        self._bank_rows = len(near)
        self.material = self._paint(bank, rng)
        self.sky = self._open_sky(rng)
        self.clouds = materials.mottle(rng, self.x.shape, 40, 110, 260, tall=0.35)
        self.raggedness = materials.mottle(rng, (1, _COLUMNS), 4, 15, 70)
        self._bumps = self._roughen(rng, bumps_m) if bumps_m else None

    def trace(self, origin: Floats, dx_dy: Floats, dz_dy: Floats, floor_m: float = -99) -> Hits:
        """First hits of rays from one point, ignoring all ground below `floor_m`."""
        hits = self._meet(origin, dx_dy, dz_dy, dz_dy, floor_m)
        if self._bumps is None:
            return hits
        lift = np.zeros_like(dz_dy)
        for _ in range(4):  # a ray meets raised ground where a lower ray meets the section
            lift += 0.7 * (hits.sample(self._bumps) - lift)
            aim = dz_dy - lift / (hits.y - float(origin[1]))
            hits = self._meet(origin, dx_dy, dz_dy, aim, floor_m)
        return hits

    def _meet(self, origin: Floats, dx_dy: Floats, dz_dy: Floats, aim: Floats, low: float) -> Hits:
        # Seen from one point, the ground that is not hidden has an ever greater dz/dy.
        x0, y0, z0 = map(float, origin)
        rows = np.flatnonzero(self.z >= min(low, self.z[-1]))
        horizon = np.maximum.accumulate((self.z[rows] - z0) / (self.y[rows] - y0))
        found = np.interp(aim, horizon, rows + 1j * self.y[rows])  # two look-ups in one search
        row, y = found.real.astype(np.float32), found.imag.astype(np.float32)
        texel_m = np.where(row < self._bank_rows, _NEAR_TEXEL_M, _FAR_TEXEL_M).astype(np.float32)
        column = (x0 + dx_dy * (y - y0)) / texel_m + _COLUMN_OF_X0
        return Hits(y, z0 + dz_dy * (y - y0), column, row)

    def _paint(self, bank: Bank, rng: np.random.Generator) -> materials.Material:
        shape, trees = (self._bank_rows, _COLUMNS), int(np.sum(self.y >= _BEYOND[0][0]))
        parts = [
            materials.masonry(rng, shape)
            if bank == "wall"
            else materials.riverside(rng, shape, self.z[: shape[0]]),
            materials.grass(rng, (len(self.y) - shape[0] - trees, _COLUMNS)),
            materials.foliage(rng, (trees, _COLUMNS)),
        ]
        return materials.Material(
            np.vstack([part.albedo for part in parts]), np.vstack([part.relief for part in parts])
        )

    def _open_sky(self, rng: np.random.Generator) -> Floats:
        tops_m = 8.0 + 1.3 * materials.mottle(rng, (1, _COLUMNS), 35, 110)
        leaves_m = 0.45 * materials.mottle(rng, self.x.shape, 2, 5, 14)
        above_m = self.z[:, None] - np.maximum(tops_m + leaves_m, 4.6)
        sky: Floats = np.clip(6 * above_m, 0, 1).astype(np.float32)
        return sky

    def _roughen(self, rng: np.random.Generator, bumps_m: float) -> Floats:
        fade = np.clip((self._bank_rows - np.arange(len(self.y))) / 80, 0, 1)[:, None]
        bumps: Floats = bumps_m * fade * materials.mottle(rng, self.x.shape, 35, 110)
        return bumps.astype(np.float32)


def _spaced(corners: tuple[tuple[float, float], ...], step_m: float) -> Floats:
    """Points at equal steps along a polyline."""
    points = np.array(corners)
    run = np.r_[0, np.cumsum(np.hypot(*np.diff(points, axis=0).T))]
    steps = np.arange(0, run[-1], step_m)
    return np.column_stack([np.interp(steps, run, axis) for axis in points.T])
