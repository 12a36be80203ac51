"""Match paired frames to the water's surface, epoch after epoch (after Santel and Linder).

The last epoch only says where to look. Every height is measured anew against the fixed cameras, so
errors do not add up.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from floodeye.arrays import Floats, Frame
from floodeye.errors import UsageError
from floodeye.stereo.correlation import (
    Matches,
    MatchSettings,
    MatchStage,
    find_seeds,
    grow_matches,
    match_around,
    match_finest,
)
from floodeye.stereo.geometry import CameraPair, SeedPoint, WaterGrid, WaterSurface, locate_seed
from floodeye.stereo.gridding import Gridder, cell_centres
from floodeye.stereo.lattice import Exclusion, TextureMaker, build_lattice, in_view, map_parallel

Pyramids = list[tuple[Frame, Frame]]

# Windows are wider than tall: at a grazing angle a row of pixels covers more water than a column.
COARSE = MatchStage(level=2, block_px=(2, 2), window=(7, 5), reach=4)
MIDDLE = MatchStage(level=1, block_px=(4, 2), window=(5, 5), reach=3)
FINE = MatchStage(level=0, block_px=(4, 4), window=(5, 3), reach=2)
_WAVE_MARGIN = 0.2  # of the cameras' height above the water
_MIN_LEVEL_CELLS = 50

_MAX_LEVEL_CHANGE = 0.08  # of the cameras' height above the water
_LEVEL_EPOCHS = 50  # a tracked level is averaged, lest each swell count as a new level
_MIN_TRACKED_SHARE = 0.75  # of the most rays matched since the last seeding
_RESEED_EPOCHS = 200  # so that water cut off from the tracked part is found again
_FIRST_ROUNDS = 12


class MatchGeometry:
    """The lattice, warps and gridding for water near one level, which are worked out once."""

    def __init__(
        self, pair: CameraPair, grid: WaterGrid, level_m: float, exclusions: Sequence[Exclusion]
    ) -> None:
        room = _WAVE_MARGIN * (pair.middle_m[2] - level_m)
        layers = [cell_centres(grid, level_m + rise) for rise in (0, -room, room)]
        views = [in_view(pair.first, at, exclusions) & in_view(pair.second, at) for at in layers]
        if room <= 0 or not views[0].any():
            raise UsageError(
                f"with the water at {level_m:.2f} m, the cameras share no view of the grid; "
                "check the level, the grid, the exclusions and the calibration"
            )
        points = np.vstack([layer[view] for layer, view in zip(layers, views, strict=True)])
        self.lattice = lattice = build_lattice(pair, level_m, points)
        self._cameras = (
            TextureMaker(lattice, pair.first, exclusions),
            TextureMaker(lattice, pair.second, ()),
        )
        wanted, visible = np.logical_or.reduce(views), views[0].reshape(grid.shape)
        usable = self._cameras[0].usable, self._cameras[1].usable
        self.gridder = Gridder(lattice, usable, grid, wanted, visible)

    def pyramids(self, frames: tuple[Frame, Frame]) -> Pyramids:
        """Return both frames' textures at each level, finest first."""
        first, second = map_parallel(lambda i: self._cameras[i].pyramid(frames[i]), (0, 1))
        return list(zip(first, second, strict=True))

    def surface(self, fine: Matches) -> WaterSurface:
        """Put the finest matches on the grid."""
        if not fine.count:
            return self.gridder.empty_surface()
        return self.gridder.surface(fine)

    def seeds(self, points: Floats) -> Matches:
        """Return coarse matches around those world points (n, 3) that lie on the lattice."""
        shape = COARSE.shape(self.lattice.size)
        parallax, known = np.zeros(shape, np.float32), np.zeros(shape, bool)
        for pixel, parallax_px in zip(*self.lattice.project(points), strict=True):
            column, row = (pixel / self.lattice.size * shape[::-1]).astype(int)
            near = np.s_[max(row - 1, 0) : max(row + 2, 0), max(column - 1, 0) : max(column + 2, 0)]
            parallax[near], known[near] = parallax_px, True
        return Matches(parallax, known.astype(np.float32), known)

    def rise_m(self, surface: WaterSurface, coarse: Matches) -> float:
        """Return the water's median height above the lattice's level.

        Cells measure it better than rays, of which near rocks fill many.
        """
        rises = surface.elevation_m[::2, ::2] - self.lattice.level_m
        if np.isfinite(rises).sum() < _MIN_LEVEL_CELLS:
            flat_px = self.lattice.flat_disparity_px(coarse.accepted.shape)
            rises = self.lattice.rise_m(coarse.parallax_px, flat_px)[coarse.accepted]
        rises = rises[np.isfinite(rises)]
        return float(np.median(rises)) if len(rises) else 0.0


class Matcher:
    """Measures the surface in each pair of frames, starting from the previous result.

    `level_m` is a guess at the water's level. The first epoch grows from `seeds`, if any are given
    and the pictures bear them out. `seedings` counts the fresh starts.
    """

    def __init__(
        self,
        pair: CameraPair,
        grid: WaterGrid,
        level_m: float,
        settings: MatchSettings = MatchSettings(),  # noqa: B008 (frozen)
        exclusions: Sequence[Exclusion] = (),
        seeds: Sequence[SeedPoint] = (),
    ) -> None:
        self._pair, self._grid, self._settings = pair, grid, settings
        self._exclusions = tuple(exclusions)
        self._initial = self._geometry = MatchGeometry(pair, grid, level_m, self._exclusions)
        self._seed_points = np.array([locate_seed(pair, seed) for seed in seeds]).reshape(-1, 3)
        for seed, point in zip(seeds, self._seed_points, strict=True):
            if not self._geometry.seeds(point[None]).count:
                raise UsageError(
                    f"the seed point at {seed[0][0]:g},{seed[0][1]:g} is off the grid; "
                    "choose nearer water, or enlarge the grid"
                )
        self.seedings = 0
        self.reset()

    def reset(self) -> None:
        """Forget the last epoch, as after a gap in the footage."""
        self._last: Matches | None = None
        self._max_count = self._age = 0
        self._rise_m = 0.0

    def match(self, first: Frame, second: Frame) -> WaterSurface:
        """Measure the surface in two raw frames: grey or colour, with their lenses' distortion."""
        surface = self._measure((first, second))
        if self._follow_level():
            self.reset()
            surface = self._measure((first, second))
        self._seed_points = self._seed_points[:0]
        return surface

    def _measure(self, frames: tuple[Frame, Frame]) -> WaterSurface:
        pyramids = self._geometry.pyramids(frames)
        coarse = self._track(pyramids) or self._seed(pyramids)
        self._last = coarse if coarse.count else None
        if not coarse.count:
            return self._geometry.gridder.empty_surface()
        surface = self._geometry.surface(self._refine(pyramids, coarse))
        share = 1 / min(self._age + 1, _LEVEL_EPOCHS)
        self._rise_m += share * (self._geometry.rise_m(surface, coarse) - self._rise_m)
        return surface

    def _refine(self, pyramids: Pyramids, found: Matches) -> Matches:
        for stage, step in ((MIDDLE, match_around), (FINE, match_finest)):
            if found.count:
                around = found.approximate_px(stage.shape(self._geometry.lattice.size))
                found = step(pyramids[stage.level], around, stage, self._settings)
        return found

    def _track(self, pyramids: Pyramids) -> Matches | None:
        if self._last is None or self._age >= _RESEED_EPOCHS:
            return None
        found = grow_matches(pyramids[COARSE.level], self._last, COARSE, self._settings, rounds=2)
        self._max_count, self._age = max(self._max_count, found.count), self._age + 1
        return found if found.count >= _MIN_TRACKED_SHARE * self._max_count else None

    def _seed(self, pyramids: Pyramids) -> Matches:
        textures = pyramids[COARSE.level]
        found = self._geometry.seeds(self._seed_points)
        if found.count:
            found = grow_matches(textures, found, COARSE, self._settings, _FIRST_ROUNDS)
        if not found.count:
            start = find_seeds(textures, self._geometry.lattice, COARSE, self._settings)
            found = grow_matches(textures, start, COARSE, self._settings, _FIRST_ROUNDS)
        self._max_count, self._age = found.count, 0
        self.seedings += 1
        return found

    def _follow_level(self) -> bool:
        """Follow a rising or falling level, and go back to the first guess when all is lost."""
        before, lattice = self._geometry, self._geometry.lattice
        rise = self._rise_m
        if self._last is None:
            self._geometry = self._initial
        elif abs(rise) > _MAX_LEVEL_CHANGE * lattice.clearance_m:
            # If the grid is out of view at that level, its cells simply stay empty.
            with suppress(UsageError):
                self._geometry = MatchGeometry(
                    self._pair, self._grid, lattice.level_m + rise, self._exclusions
                )
        return self._geometry is not before
