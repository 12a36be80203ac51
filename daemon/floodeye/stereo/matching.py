"""Match paired frames to the water's surface, epoch after epoch (after Santel and Linder).

The last epoch only says where to look. Every height is measured anew against the fixed cameras, so
errors do not add up.
"""

from collections.abc import Sequence
from contextlib import suppress

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Mask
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

Textures = tuple[Frame, Frame]
Pyramids = list[Textures]

# Windows are wider than tall: at a grazing angle a row of pixels covers more water than a column.
COARSE = MatchStage(level=2, block_px=(2, 2), window=(7, 5), reach=4)
MIDDLE = MatchStage(level=1, block_px=(4, 2), window=(9, 3), reach=3, shared_rows=4)
FINE = MatchStage(level=0, block_px=(4, 4), window=(5, 3), reach=2, shared_rows=4)
# Where noise hides the finest detail, these take over, with wider windows on smoother texture.
SOFT_COARSE = MatchStage(level=2, block_px=(2, 2), window=(13, 7), reach=4, blur_px=0.8)
SOFT_FINE = (
    MatchStage(level=1, block_px=(4, 2), window=(5, 5), reach=2, blur_px=0.7),
    MatchStage(level=2, block_px=(2, 2), window=(9, 5), reach=2, blur_px=0.7),
)
_WEAK_CORRELATION = 0.5  # a local mean. Under it a softer stage fills gaps,
_POOR_CORRELATION = 0.25  # and under this it also replaces what was matched
_WEAK_WINDOW = (9, 5)  # in coarse rays
_MIN_WEAK_SHARE = 0.15  # of the coarse matches or the cells: less is not worth another stage
_MIN_MIDDLE_SUPPORT = 0.3
_WAVE_MARGIN = 0.2  # of the cameras' height above the water
_MIN_LEVEL_CELLS = 50

_MAX_LEVEL_CHANGE = 0.08  # of the cameras' height above the water
_LEVEL_JUMP = 0.16  # of the same: more than this from the average is a new level
_LEVEL_EPOCHS = 50  # a tracked level is averaged, lest each swell count as a new level
_SETTLED_SHARE = 0.97  # of the best coverage since the last seeding: under it, growing goes on,
_MIN_TRACKED_SHARE = 0.9  # and under this the epoch is also seeded afresh
_GOOD_COVERAGE = 0.7  # under this, the soft search joins in
_RESEED_EPOCHS = 200  # so that water cut off from the tracked part is found again
_POOR_RESEED_EPOCHS = 8  # the same, while the coverage is not good
_MAX_ROUNDS = 12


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
        (rows, columns), (x, y) = (
            COARSE.shape(lattice.size),
            lattice.project(layers[0][views[0]])[0].T,
        )
        spans = (0, lattice.size[1]), (0, lattice.size[0])
        self._cell_shares = np.histogram2d(y, x, (rows, columns), spans)[0] / len(x)

    def coverage(self, coarse: Matches) -> float:
        """Return the share of the visible cells under coarse matches. A far ray has many."""
        return float(self._cell_shares[coarse.accepted].sum())

    def pyramids(self, frames: tuple[Frame, Frame]) -> Pyramids:
        """Return both frames' textures at each level, finest first."""
        first, second = map_parallel(lambda i: self._cameras[i].pyramid(frames[i]), (0, 1))
        return list(zip(first, second, strict=True))

    def refine(self, pyramids: Pyramids, coarse: Matches, settings: MatchSettings) -> Matches:
        """Refine coarse matches, each at the finest scale whose signal stands above its noise.

        The two views' correlation measures that ratio, whatever the noise's source and grain.
        """
        size = self.lattice.size
        guide = _match_middle(pyramids[MIDDLE.level], coarse, MIDDLE.shape(size), settings)
        found = match_finest(
            pyramids[FINE.level], guide.approximate_px(FINE.shape(size)), FINE, settings
        )
        shape, last = found.accepted.shape, found
        for stage in SOFT_FINE:
            correlation = _local_correlation(last, coarse)
            gaps = cv2.resize(found.accepted.view(np.uint8), correlation.shape[::-1]) == 0
            weak = coarse.accepted & _is_weak(correlation, gaps)
            if max(weak.sum() / coarse.count, self._cell_shares[weak].sum()) < _MIN_WEAK_SHARE:
                break
            around = guide.approximate_px(stage.shape(size))
            last = match_finest(pyramids[stage.level], around, stage, settings).resized(shape)
            needed = _is_weak(cv2.resize(correlation, shape[::-1]), ~found.accepted)
            found = found.overlaid(last, needed & self.gridder.is_gentle(last.parallax_px))
        high = found.correlation >= (settings.min_correlation or 0)
        return Matches(found.parallax_px, found.correlation, found.accepted & high)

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


def _match_middle(
    textures: Textures, coarse: Matches, shape: tuple[int, int], settings: MatchSettings
) -> Matches:
    """Match at half size, and keep the coarse surface where little matches."""
    around = coarse.approximate_px(shape)
    found = match_around(textures, around, MIDDLE, settings)
    support = cv2.blur(found.accepted.view(np.uint8) * 255, (9, 9))
    known = cv2.resize(coarse.accepted.view(np.uint8), shape[::-1]) > 0
    return found.overlaid(
        Matches(around, found.correlation, known), support < 255 * _MIN_MIDDLE_SUPPORT
    )


def _is_weak(correlation: Floats, gaps: Mask) -> Mask:
    return (correlation < _POOR_CORRELATION) | (gaps & (correlation < _WEAK_CORRELATION))


def _local_correlation(found: Matches, coarse: Matches) -> Floats:
    """Return the mean correlation around each coarse ray, over the coarse matches; 1 if none."""
    weight = coarse.accepted.astype(np.float32)
    scores = cv2.resize(found.correlation, weight.shape[::-1])
    total, count = (cv2.blur(layer, _WEAK_WINDOW) + 1e-3 for layer in (scores * weight, weight))
    return np.asarray(total / count)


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
        self._age = self._epochs_to_seeding = 0
        self._best_coverage = self._rise_m = 0.0
        self._is_soft = False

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
        coarse = self._search(pyramids[COARSE.level])
        self._last = coarse if coarse.count else None
        if not coarse.count:
            return self._geometry.gridder.empty_surface()
        surface = self._geometry.surface(self._geometry.refine(pyramids, coarse, self._settings))
        change_m = self._geometry.rise_m(surface, coarse) - self._rise_m
        if abs(change_m) > _LEVEL_JUMP * self._geometry.lattice.clearance_m:
            self._age = 0
        self._rise_m += change_m / min(self._age + 1, _LEVEL_EPOCHS)
        return surface

    def _search(self, textures: Textures) -> Matches:
        """Track the last coarse matches, and seed afresh too if they may be missing water."""
        tracked = self._track(textures, self._last) if self._last else None
        coverage = self._geometry.coverage(tracked) if tracked else 0.0
        self._age, self._epochs_to_seeding = self._age + 1, self._epochs_to_seeding - 1
        holds = coverage >= _MIN_TRACKED_SHARE * self._best_coverage
        if tracked and holds and self._epochs_to_seeding > 0:
            self._best_coverage = max(self._best_coverage, coverage)
            return tracked
        found = self._seed(textures, tracked)
        self._best_coverage = self._geometry.coverage(found)
        good = self._best_coverage >= _GOOD_COVERAGE
        self._epochs_to_seeding = _RESEED_EPOCHS if good else _POOR_RESEED_EPOCHS
        if not good and coverage < _SETTLED_SHARE * self._best_coverage:
            self._epochs_to_seeding = 1  # for as long as seeding finds more than tracking
        if coverage <= self._best_coverage / 2:
            self._age = 0
        self.seedings += 1
        return found

    def _track(self, textures: Textures, last: Matches) -> Matches:
        found = self._grow(textures, last, rounds=1)
        if self._geometry.coverage(found) < _SETTLED_SHARE * self._best_coverage:
            return self._grow(textures, found, _MAX_ROUNDS)
        return found

    def _grow(self, textures: Textures, start: Matches, rounds: int) -> Matches:
        found = grow_matches(textures, start, COARSE, self._settings, rounds)
        if not self._is_soft:
            return found
        soft = grow_matches(textures, start, SOFT_COARSE, self._settings, rounds)
        return found.overlaid(soft, ~found.accepted)

    def _seed(self, textures: Textures, tracked: Matches | None) -> Matches:
        """Grow from the user's seeds or from a search, and add what was tracked."""
        geometry, settings = self._geometry, self._settings
        given = geometry.seeds(self._seed_points)

        def grow(stage: MatchStage, known: Matches | None = None) -> Matches:
            start = grow_matches(textures, given, stage, settings, _MAX_ROUNDS)
            if not start.count:
                start = find_seeds(textures, geometry.lattice, stage, settings)
            start = start.overlaid(known, known.accepted) if known else start
            return grow_matches(textures, start, stage, settings, _MAX_ROUNDS)

        found = grow(COARSE)
        self._is_soft = geometry.coverage(found) < _GOOD_COVERAGE
        if self._is_soft:
            found = found.overlaid(grow(SOFT_COARSE, found), ~found.accepted)
        return found.overlaid(tracked, ~found.accepted) if tracked else found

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
