"""Paired frames to the water's surface, epoch after epoch (after Santel and Linder).

The last epoch only says where to look. Every height is measured anew against the fixed cameras,
so errors do not add up.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from floodeye.arrays import Frame
from floodeye.errors import UsageError
from floodeye.stereo.correlation import Stage
from floodeye.stereo.gridding import Gridder, cell_centres
from floodeye.stereo.growing import Matches, grow, refine
from floodeye.stereo.lattice import lattice_over, seen
from floodeye.stereo.pair import Pair
from floodeye.stereo.seeding import seeds
from floodeye.stereo.settings import Exclusion, Settings
from floodeye.stereo.surface import Grid, Surface
from floodeye.stereo.texture import Texturer

__all__ = ["Exclusion", "Matcher", "Settings"]

# Windows are wider than tall: at a grazing angle a row of pixels covers more water than a column.
_COARSE = Stage(level=2, block_px=(2, 2), window=(7, 5), reach=4)
_MIDDLE = Stage(level=1, block_px=(4, 2), window=(5, 5), reach=3)
_FINE = Stage(level=0, block_px=(4, 4), window=(5, 3), reach=2)
_WAVE_ROOM = 0.2  # of the cameras' height above the water, as is the next
_LEVEL_MOVED = 0.05
_LOST = 0.75  # of the most rays matched since the last seeding
_RESEED_EPOCHS = 200  # so that water cut off from the tracked part is found again
_FIRST_ROUNDS = 12

Pyramids = list[tuple[Frame, Frame]]


class _Aim:
    """All that can be worked out once for water near one level."""

    def __init__(self, pair: Pair, grid: Grid, level_m: float, masks: Sequence[Exclusion]) -> None:
        room = _WAVE_ROOM * (pair.middle_m[2] - level_m)
        layers = [cell_centres(grid, level_m + rise) for rise in (0, -room, room)]
        views = [seen(pair.first, at, masks) & seen(pair.second, at) for at in layers]
        if room <= 0 or not views[0].any():
            raise UsageError(
                f"With the water at {level_m:.2f} m, the cameras share no view of the grid. "
                "Check the level, the grid, the exclusions and the calibration."
            )
        points = np.vstack([layer[view] for layer, view in zip(layers, views, strict=True)])
        self.lattice = lattice = lattice_over(pair, level_m, points)
        self.cameras = Texturer(lattice, pair.first, masks), Texturer(lattice, pair.second, ())
        self.flat_px = lattice.flat_disparity_px(_COARSE.shape(lattice.size))
        wanted, visible = np.logical_or.reduce(views), views[0].reshape(grid.shape)
        self.gridder = Gridder(lattice, _FINE.shape(lattice.size), grid, wanted, visible)

    def pyramids(self, first: Frame, second: Frame) -> Pyramids:
        one, other = self.cameras
        return list(zip(one.pyramid(first), other.pyramid(second), strict=True))

    def rise_m(self, coarse: Matches) -> float:
        rises = self.lattice.rise_m(coarse.parallax_px, self.flat_px)[coarse.accepted]
        rises = rises[np.isfinite(rises)]
        return float(np.median(rises)) if len(rises) else 0.0


class Matcher:
    """`level_m` is a guess at the water's level. `seedings` counts the fresh starts."""

    def __init__(
        self,
        pair: Pair,
        grid: Grid,
        level_m: float,
        settings: Settings = Settings(),  # noqa: B008 (frozen)
        exclusions: Sequence[Exclusion] = (),
    ) -> None:
        self._pair, self._grid, self._settings = pair, grid, settings
        self._exclusions = tuple(exclusions)
        self._home = self._aim = _Aim(pair, grid, level_m, self._exclusions)
        self.seedings = 0
        self.reset()

    def reset(self) -> None:
        """Forget the last epoch, as after a gap in the footage."""
        self._last: Matches | None = None
        self._most = self._age = 0

    def match(self, first: Frame, second: Frame) -> Surface:
        """Frames are raw: grey or colour, with their lenses' distortion."""
        pyramids = self._aim.pyramids(first, second)
        found = self._tracked(pyramids) or self._seeded(pyramids)
        if self._aim_anew(found):
            pyramids = self._aim.pyramids(first, second)
            found = self._seeded(pyramids)
        self._last = found if found.count else None
        if not found.count:
            return self._aim.gridder.nothing()
        for stage in (_MIDDLE, _FINE):
            around = found.approximate_px(stage.shape(self._aim.lattice.size))
            found = refine(pyramids[stage.level], around, stage, self._settings)
        one, other = self._aim.cameras
        return self._aim.gridder.surface(found, (one.usable, other.usable))

    def _tracked(self, pyramids: Pyramids) -> Matches | None:
        if self._last is None or self._age >= _RESEED_EPOCHS:
            return None
        found = grow(pyramids[_COARSE.level], self._last, _COARSE, self._settings, rounds=2)
        self._most, self._age = max(self._most, found.count), self._age + 1
        return found if found.count >= _LOST * self._most else None

    def _seeded(self, pyramids: Pyramids) -> Matches:
        textures = pyramids[_COARSE.level]
        start = seeds(textures, self._aim.lattice, _COARSE, self._settings)
        found = grow(textures, start, _COARSE, self._settings, _FIRST_ROUNDS)
        self._most, self._age = found.count, 0
        self.seedings += 1
        return found

    def _aim_anew(self, found: Matches) -> bool:
        """Follow a rising or falling level, and go back to the first guess when all is lost."""
        before, lattice = self._aim, self._aim.lattice
        rise = before.rise_m(found)
        if not found.count:
            self._aim = self._home
        elif abs(rise) > _LEVEL_MOVED * lattice.clearance_m:
            # If the grid is out of view at that level, its cells simply stay empty.
            with suppress(UsageError):
                self._aim = _Aim(self._pair, self._grid, lattice.level_m + rise, self._exclusions)
        return self._aim is not before
