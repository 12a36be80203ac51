"""All that the matcher can work out once for water near one level."""

from collections.abc import Sequence

import numpy as np

from floodeye.arrays import Frame
from floodeye.errors import UsageError
from floodeye.stereo.correlation import Stage
from floodeye.stereo.gridding import Gridder, cell_centres
from floodeye.stereo.growing import Matches
from floodeye.stereo.lattice import lattice_over, seen
from floodeye.stereo.pair import Pair
from floodeye.stereo.settings import Exclusion
from floodeye.stereo.surface import Grid, Surface
from floodeye.stereo.texture import Texturer
from floodeye.stereo.threads import in_parallel

# Windows are wider than tall: at a grazing angle a row of pixels covers more water than a column.
COARSE = Stage(level=2, block_px=(2, 2), window=(7, 5), reach=4)
MIDDLE = Stage(level=1, block_px=(4, 2), window=(5, 5), reach=3)
FINE = Stage(level=0, block_px=(4, 4), window=(5, 3), reach=2)
_WAVE_ROOM = 0.2  # of the cameras' height above the water
_FEW_CELLS = 50

Pyramids = list[tuple[Frame, Frame]]


class Aim:
    def __init__(self, pair: Pair, grid: Grid, level_m: float, masks: Sequence[Exclusion]) -> None:
        room = _WAVE_ROOM * (pair.middle_m[2] - level_m)
        layers = [cell_centres(grid, level_m + rise) for rise in (0, -room, room)]
        views = [seen(pair.first, at, masks) & seen(pair.second, at) for at in layers]
        if room <= 0 or not views[0].any():
            raise UsageError(
                f"with the water at {level_m:.2f} m, the cameras share no view of the grid; "
                "check the level, the grid, the exclusions and the calibration"
            )
        points = np.vstack([layer[view] for layer, view in zip(layers, views, strict=True)])
        self.lattice = lattice = lattice_over(pair, level_m, points)
        self._cameras = Texturer(lattice, pair.first, masks), Texturer(lattice, pair.second, ())
        wanted, visible = np.logical_or.reduce(views), views[0].reshape(grid.shape)
        self.gridder = Gridder(lattice, FINE.shape(lattice.size), grid, wanted, visible)

    def pyramids(self, frames: tuple[Frame, Frame]) -> Pyramids:
        first, second = in_parallel(lambda i: self._cameras[i].pyramid(frames[i]), (0, 1))
        return list(zip(first, second, strict=True))

    def surface(self, fine: Matches) -> Surface:
        if not fine.count:
            return self.gridder.nothing()
        return self.gridder.surface(fine, (self._cameras[0].usable, self._cameras[1].usable))

    def rise_m(self, surface: Surface, coarse: Matches) -> float:
        """Of the water over the lattice's level. Cells say it best: near rocks fill many rays."""
        rises = surface.elevation_m[::2, ::2] - self.lattice.level_m
        if np.isfinite(rises).sum() < _FEW_CELLS:
            flat_px = self.lattice.flat_disparity_px(coarse.accepted.shape)
            rises = self.lattice.rise_m(coarse.parallax_px, flat_px)[coarse.accepted]
        rises = rises[np.isfinite(rises)]
        return float(np.median(rises)) if len(rises) else 0.0
