"""Match two textures by normalised correlation along every ray at once.

`find_seeds` needs no surface to start from, `grow_matches` spreads from what is known,
`match_around` refines a surface, and `match_finest` is the last stage.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from floodeye.arrays import Floats, Frame, Ints, Mask
from floodeye.errors import UsageError
from floodeye.stereo.lattice import BLANK, Lattice, halve, map_parallel

WINDOW_RANGE_PX = (8, 128)
CORRELATION_RANGE = (0.3, 0.99)
_USUAL_CORRELATION = 0.5

_BAND_ROWS = 96  # of pixels: a band's products stay in the processor's cache

_MIN_PATCH_WINDOWS = 2  # chance matches come in patches of about one
_MIN_GROWTH = 1.01  # growing stops once a round adds less than this

_MAX_SEARCH = 0.75  # of the cameras' height above the water
_SEED_EXTRA_CORRELATION = 0.1
_MIN_SEED_LEAD = 0.1  # over the best match at another height: regular waves repeat themselves
_SAME_PEAK_STEPS = 2.5

# The search is short here, and chance matches weaken as a window grows.
_MIN_OWN_CORRELATION = 0.4
_MIN_WIDE_CORRELATION = 0.175
_WIDE_WINDOW = (7, 3)  # in pairs of rays
_MAX_WIDE_RELIEF_PX = 5.0  # more than this under a wide window is an edge, which it would smear
_MIN_ISLAND_WINDOWS = 16  # own windows, or about two wide ones: a smaller patch may be chance
_NEIGHBOURS = (9, 3)
_MIN_SUPPORT = 0.62
_MAX_SCATTER_PX = 0.55


@dataclass(frozen=True)
class MatchSettings:
    """What the matcher accepts as a match.

    `window_px` is the width of the window that gives each height, and `min_correlation` the least
    that a height may have. Left unset, each is chosen from the pictures, place by place.

    `search_m` is how far from the expected level seeds are sought, up and down. Without it, and at
    most, that is three quarters of the cameras' height above the water.
    """

    min_correlation: float | None = None
    min_contrast: float = 0.1  # highest minus lowest correlation around a peak
    search_m: float | None = None
    window_px: int | None = None

    def __post_init__(self) -> None:
        for name, value, (low, high) in (
            ("window", self.window_px, WINDOW_RANGE_PX),
            ("correlation threshold", self.min_correlation, CORRELATION_RANGE),
        ):
            if value is not None and not low <= value <= high:
                raise UsageError(
                    f"the matcher's {name} is {value:g}; give {low:g} to {high:g}, "
                    "or leave it out to have it chosen from the pictures"
                )

    @property
    def search_correlation(self) -> float:
        """The threshold of the coarse stages, which only say where to look."""
        return min(self.min_correlation or 1, _USUAL_CORRELATION)


@dataclass(frozen=True)
class MatchStage:
    """One step from coarse to fine. Sizes are (columns, rows)."""

    level: int  # of the pyramid
    block_px: tuple[int, int]  # one ray for each block of this level's pixels
    window: tuple[int, int]  # in blocks
    reach: int  # steps of one pixel, each way
    blur_px: float = 0.0  # of this level's pixels: takes out noise that is finer than the signal
    shared_rows: int = 1  # that are warped alike, as channels: OpenCV resamples four as fast as one

    @property
    def step_px(self) -> int:
        """The size of one trial step, in pixels of the finest level."""
        return 1 << self.level

    def shape(self, size: tuple[int, int]) -> tuple[int, int]:
        """Return the rows and columns of rays on a lattice of this size."""
        columns, rows = ((size[i] >> self.level) // self.block_px[i] for i in (0, 1))
        return rows, columns


@dataclass(frozen=True, eq=False)
class Peaks:
    """The best trial on each ray.

    `step` counts from the first trial. A peak at either end of the trials has no contrast.
    """

    step: Floats
    correlation: Floats
    contrast: Floats

    def is_sharp(self, min_correlation: float, min_contrast: float) -> Mask:
        """Tell which peaks are both high and distinct."""
        high = self.correlation >= min_correlation
        return np.asarray(high & (self.contrast >= max(min_contrast, 1e-6)))


@dataclass(frozen=True, eq=False)
class Matches:
    """The match of each ray of a stage.

    Parallax and correlation mean something only where `accepted`.
    """

    parallax_px: Floats
    correlation: Floats
    accepted: Mask

    @property
    def count(self) -> int:
        """The number of accepted rays."""
        return int(np.count_nonzero(self.accepted))

    def resized(self, shape: tuple[int, ...]) -> "Matches":
        """Return the same matches on another stage's rays."""
        size, parallax = shape[::-1], fill_holes(self.parallax_px, self.accepted)
        accepted = cv2.resize(self.accepted.astype(np.float32), size) > 0.5
        return Matches(cv2.resize(parallax, size), cv2.resize(self.correlation, size), accepted)

    def overlaid(self, other: "Matches", where: Mask) -> "Matches":
        """Return these matches, with the other's accepted ones in their place `where` marked."""
        taken = where & other.accepted
        return Matches(
            _choose(taken, other.parallax_px, self.parallax_px),
            _choose(taken, other.correlation, self.correlation),
            self.accepted | taken,
        )

    def approximate_px(self, shape: tuple[int, ...]) -> Floats:
        """Return a smooth parallax without holes, to search around."""
        whole = cv2.medianBlur(fill_holes(self.parallax_px, self.accepted), 3)
        return cv2.resize(cv2.blur(whole, (3, 3)), shape[::-1])


def find_seeds(
    textures: tuple[Frame, Frame], lattice: Lattice, stage: MatchStage, settings: MatchSettings
) -> Matches:
    """Find the rays that have one strong match, and one only, in the whole range of heights."""
    flat = np.nan_to_num(lattice.flat_disparity_px(stage.shape(lattice.size)))
    search = min(_MAX_SEARCH, (settings.search_m or np.inf) / lattice.clearance_m)
    lowest, highest = flat * (1 / (1 + search) - 1), flat * (1 / (1 - search) - 1)
    stage = replace(stage, reach=3)
    best, rival, parallax = (np.zeros_like(flat) for _ in range(3))
    for around in _trial_levels(
        lowest, highest, (2 * stage.reach - 2) * stage.step_px, lattice.size[0]
    ):
        found = _find_peaks(_correlate(textures, around, stage))
        here = around + (found.step - stage.reach) * stage.step_px
        possible = (found.contrast >= settings.min_contrast) & (here > lowest) & (here < highest)
        score = found.correlation * possible
        elsewhere = np.abs(here - parallax) > _SAME_PEAK_STEPS * stage.step_px
        rival = np.maximum(rival, np.minimum(score, best) * elsewhere)
        parallax, best = np.where(score > best, here, parallax), np.maximum(score, best)
    sure = (best >= settings.search_correlation + _SEED_EXTRA_CORRELATION) & (
        best - rival >= _MIN_SEED_LEAD
    )
    return Matches(parallax, best, _remove_speckles(parallax, sure, stage))


def _trial_levels(lowest: Floats, highest: Floats, stride_px: float, width_px: int) -> list[Floats]:
    """Return the parallax of level surfaces, at most a stride apart on any ray."""
    span = highest - lowest
    count = int(min(float(span.max()), 2 * width_px) / stride_px) + 2
    return [lowest + span * float(share) for share in np.linspace(0, 1, count)]


def grow_matches(
    textures: tuple[Frame, Frame],
    seeds: Matches,
    stage: MatchStage,
    settings: MatchSettings,
    rounds: int,
) -> Matches:
    """Match every ray from its matched neighbours, round after round, until no more join."""
    known = seeds
    for done in range(rounds):
        if not known.count:
            break
        found = match_around(textures, known.approximate_px(known.accepted.shape), stage, settings)
        grown = Matches(
            found.parallax_px, found.correlation, _keep_connected(found.accepted, known)
        )
        if done and grown.count <= known.count * _MIN_GROWTH:
            return grown
        known = grown
    return known


def _keep_connected(accepted: Mask, known: Matches) -> Mask:
    """Keep the patches that reach a known ray along any of the eight directions."""
    count, patches = cv2.connectedComponents(accepted.astype(np.uint8), connectivity=8)
    labels = np.asarray(patches, np.int32)
    keep = np.zeros(count, bool)
    keep[labels[known.accepted & accepted]] = True
    return np.asarray(keep.take(labels))


def match_around(
    textures: tuple[Frame, Frame], around: Floats, stage: MatchStage, settings: MatchSettings
) -> Matches:
    """Match each ray within the stage's reach of an approximate parallax."""
    found = _find_peaks(_correlate(textures, around, stage))
    parallax = around + (found.step - stage.reach) * stage.step_px
    sharp = found.is_sharp(settings.search_correlation, settings.min_contrast)
    return Matches(parallax, found.correlation, _remove_speckles(parallax, sharp, stage))


def match_finest(
    textures: tuple[Frame, Frame], around: Floats, stage: MatchStage, settings: MatchSettings
) -> Matches:
    """Match each ray at full resolution, and check it against its neighbours.

    A ray whose own window is in doubt takes a wider one, where the surface is smooth.
    """
    if settings.window_px:
        across, down = (settings.window_px / (side * stage.step_px) for side in stage.block_px)
        stage = replace(stage, window=(int(across) | 1, int(0.6 * down) | 1))
    scores = _correlate(textures, around, stage)
    own, wide = _find_peaks(scores), _wide_peaks(scores)
    least = min(settings.min_correlation or 1, _MIN_OWN_CORRELATION)
    sure = own.is_sharp(least, settings.min_contrast)
    fair = wide.is_sharp(_MIN_WIDE_CORRELATION, settings.min_contrast / 2)
    fair &= _is_smooth(around) & (settings.window_px is None)
    # Between the two thresholds, a wide window gives the more precise height.
    sure &= ~fair | (own.correlation >= settings.search_correlation)
    parallax = around + (_choose(sure, own.step, wide.step) - stage.reach) * stage.step_px
    correlation = _choose(sure, own.correlation, wide.correlation)
    found = _average_neighbours(
        Matches(parallax, correlation, _remove_speckles(parallax, sure | fair, stage)),
        stage,
    )
    kept = _remove_speckles(found.parallax_px, found.accepted, stage, _MIN_ISLAND_WINDOWS)
    return replace(found, accepted=kept)


def _wide_peaks(scores: Floats) -> Peaks:
    """Find the peaks of the scores' local mean, which is smooth enough to halve in size."""
    halved = [halve(plane) for plane in scores]
    found = _find_peaks(np.stack([cv2.blur(plane, _WIDE_WINDOW) for plane in halved]))
    size = scores.shape[:0:-1]
    contrast = cv2.resize(found.contrast, size, interpolation=cv2.INTER_NEAREST)
    return Peaks(cv2.resize(found.step, size), cv2.resize(found.correlation, size), contrast)


def _is_smooth(parallax_px: Floats) -> Mask:
    window = np.ones([2 * side + 1 for side in _WIDE_WINDOW[::-1]], np.uint8)
    return np.asarray(
        cv2.morphologyEx(parallax_px, cv2.MORPH_GRADIENT, window) < _MAX_WIDE_RELIEF_PX
    )


def _average_neighbours(found: Matches, stage: MatchStage) -> Matches:
    """Average neighbours by their precision, and drop those that scatter, as glints do."""
    explained = np.clip(found.correlation, 0.1, 0.95) ** 2
    weight = found.accepted * explained / (1 - explained)
    total = cv2.blur(weight, _NEIGHBOURS) + 1e-6
    mean = cv2.blur(found.parallax_px * weight, _NEIGHBOURS) / total
    variance = cv2.blur((found.parallax_px - mean) ** 2 * weight, _NEIGHBOURS) / total
    support = cv2.blur(found.accepted.astype(np.float32), _NEIGHBOURS)
    agreed = (variance < _MAX_SCATTER_PX**2 * stage.step_px) & (support > _MIN_SUPPORT)
    return Matches(mean, found.correlation, found.accepted & agreed)


def _correlate(textures: tuple[Frame, Frame], parallax_px: Floats, stage: MatchStage) -> Floats:
    """Return the scores (trials, rows, columns) at each step around a surface.

    The textures are warped on to the surface once, so windows follow its slope, and each trial only
    slides them apart. Their local mean is already zero.
    """
    height, width = textures[0].shape
    if stage.blur_px:
        one, other = (cv2.GaussianBlur(each, (0, 0), stage.blur_px) for each in textures)
        textures = one, other
    pad, packed = (stage.reach + 1) // 2, stage.shared_rows
    half = cv2.resize(parallax_px * (0.5 / stage.step_px), (width, height // packed))
    half = cv2.copyMakeBorder(half, 0, 0, pad, pad, cv2.BORDER_REPLICATE)
    block_rows = height // len(parallax_px)
    sums = np.empty((2 * stage.reach + 3, *parallax_px.shape), np.float32)
    x = np.arange(-pad, width + pad, dtype=np.float32)
    y = np.arange(_BAND_ROWS // packed, dtype=np.float32)[:, None].repeat(len(x), axis=1)

    def sum_band(top: int) -> None:
        band, rows = slice(top, top + _BAND_ROWS), min(_BAND_ROWS, height - top)
        shift = half[top // packed : (top + rows) // packed]
        first = _warp(textures[0][band], x + shift, y[: len(shift)])
        second = _warp(textures[1][band], x - shift, y[: len(shift)])
        out = sums[:, top // block_rows : (top + rows) // block_rows]
        _sum_products(first, second, stage.reach, out)

    map_parallel(sum_band, range(0, height, _BAND_ROWS))
    for plane in sums:
        cv2.blur(plane, stage.window, dst=plane)
    scores: Floats = sums[:-2]
    scores *= 1 / np.sqrt((sums[-2] + 1) * (sums[-1] + 1))
    return scores


def _warp(texture: Frame, x: Floats, y: Floats) -> Ints:
    """Resample the rows at `x`, about zero. Rows that share a row of `x` go as its channels."""
    shared = len(texture) // len(x)
    channels = cv2.merge([texture[row::shared] for row in range(shared)])
    moved = cv2.remap(channels, x, y, cv2.INTER_LINEAR, borderValue=(BLANK,) * shared)
    warped = np.concatenate(cv2.split(moved), axis=1, dtype=np.int16)  # a product of two fits
    warped -= BLANK
    return warped.reshape(len(texture), -1)


def _sum_products(first: Ints, second: Ints, reach: int, out: Floats) -> None:
    """Write to `out` the block means of each trial's product, then of each texture's square."""
    pad = (reach + 1) // 2
    width = first.shape[1] - 2 * pad
    # Opposite trials mirror each other, so equal textures give a peak at exactly zero.
    slides = [((k + 1) // 2, (k + 1) // 2 - k) for k in range(-reach, reach + 1)]
    factors = [(first[:, pad + a :], second[:, pad + b :]) for a, b in slides]
    factors += [(first[:, pad:],) * 2, (second[:, pad:],) * 2]
    for plane, (a, b) in zip(out, factors, strict=True):
        product = halve(cv2.multiply(a[:, :width], b[:, :width]))  # halving has a fast path
        cv2.resize(product.astype(np.float32), plane.shape[::-1], plane)


def _find_peaks(scores: Floats) -> Peaks:
    """Find the highest score on each ray, placed between steps by a parabola."""
    best = scores.max(axis=0)
    index = np.zeros(best.shape, np.int16)
    for trial in range(1, len(scores)):
        np.maximum(index, (scores[trial] == best) * np.int16(trial), out=index)
    inner = np.clip(index, 1, len(scores) - 2)
    flat = np.arange(best.size).reshape(best.shape)
    flat += (inner - 1) * np.intp(best.size)
    before, after = scores.take(flat, mode="wrap"), scores[2:].take(flat, mode="wrap")
    bend = np.maximum(2 * best - before - after, 1e-6)
    contrast = (best - scores.min(axis=0)) * (index == inner)
    return Peaks(inner + (after - before) / (2 * bend), best, contrast)


def _remove_speckles(
    parallax_px: Floats, accepted: Mask, stage: MatchStage, windows: int = _MIN_PATCH_WINDOWS
) -> Mask:
    """Reject the small patches that do not continue their surroundings."""
    eighths = np.clip(parallax_px * (8 / stage.step_px), -16000, 16000).astype(np.int16)
    marked = (eighths + np.int16(16001)) * accepted
    cv2.filterSpeckles(marked, 0, windows * stage.window[0] * stage.window[1], 8)
    return np.asarray(marked != 0)


def _choose(where: Mask, marked: Floats, unmarked: Floats) -> Floats:
    """Return `np.where` of two pictures, several times faster."""
    return cv2.copyTo(marked, where.view(np.uint8), unmarked.copy())


def fill_holes(values: Floats, known: Mask) -> Floats:
    """Give each hole the mean of the nearest known values, found up a pyramid."""
    weight = known.astype(np.float32)
    return _fill_from_pyramid(values * weight, weight)


def _fill_from_pyramid(weighted: Floats, weight: Floats) -> Floats:
    if max(weight.shape) <= 2:
        return np.full_like(weighted, weighted.sum() / max(weight.sum(), 1e-12))
    around = cv2.resize(
        _fill_from_pyramid(cv2.pyrDown(weighted), cv2.pyrDown(weight)), weight.shape[::-1]
    )
    trust = np.maximum(weight, 0.1)
    return np.asarray((weighted + around * (trust - weight)) / trust)
