"""Find how much of the water seen was matched, and say when that is too little for waves.

A cell in view is water unless there is proof that it shows ground. So water that is too dark or too
smooth to match, or to recognise, still counts against the coverage.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from floodeye.arrays import Frame, Mask
from floodeye.images import fit_shape, resize_image
from floodeye.level.water import find_water
from floodeye.stereo.geometry import CameraPair, WaterGrid, WaterSurface
from floodeye.stereo.gridding import cell_centres
from floodeye.stereo.lattice import in_view
from floodeye.stereo.ties import is_moving

# Both limits are from benchmarks/stereo_coverage.py.
MIN_COVERAGE = 0.5
"""Under this share, the wave height of a rendered sea was always a fifth too low, or missing."""
SAFE_COVERAGE = 0.8
"""Under this share it was sometimes as wrong."""

ADVICE = (
    "See surface.png for what is missing. Shorten --reach if it is far water, and --exclude glare "
    "or land. On dark or soft pictures try a wider --window, a lower --threshold or --seeds; "
    "best of all, record with more light and a sharper focus"
)

_PICTURE_PX, _NETWORK_PX, _STEP_PX = 480, 384, 2


def find_ground(pictures: Sequence[Frame]) -> Mask:
    """Mark the ground in one camera's grey pictures, on a coarse grid over the picture.

    Ground is what the water network takes for it, and what also looks the same at another time. The
    network alone can mistake strange water, and calm water can look the same for long.
    """
    shape = fit_shape(pictures[0].shape, _PICTURE_PX)
    first, *later = (resize_image(picture.astype(np.float32), shape) for picture in pictures)
    low, high = np.percentile(first, [1, 99])
    stretched = np.clip((first - low) * 255 / max(high - low, 1), 0, 255).astype(np.uint8)
    coarse = (shape[0] // _STEP_PX, shape[1] // _STEP_PX)
    ground = resize_image(find_water(stretched, _NETWORK_PX).water, coarse) < 0
    if ground.any():
        ground[ground] = ~is_moving(first, later, np.argwhere(ground)[:, ::-1] * _STEP_PX)
    return np.asarray(ground)


def classify_cells(
    pair: CameraPair, grid: WaterGrid, level_m: float, samples: Sequence[tuple[Frame, Frame]]
) -> tuple[Mask, Mask]:
    """Return the cells in which a pair sees water, and those where a camera sees ground instead."""
    centres = cell_centres(grid, level_m)
    seen = in_view(pair.first, centres) & in_view(pair.second, centres)
    ground = np.zeros_like(seen)
    for n, view in enumerate((pair.first, pair.second)):
        found = find_ground([sample[n] for sample in samples]).astype(np.uint8)
        whole = cv2.resize(found, view.lens.size, interpolation=cv2.INTER_NEAREST_EXACT)
        columns, rows = np.rint(view.project(centres[seen])).astype(int).T
        ground[seen] |= whole[rows, columns] > 0
    return (seen & ~ground).reshape(grid.shape), ground.reshape(grid.shape)


def water_coverage(surface: WaterSurface, ground: Mask) -> float:
    """Return the matched share of the visible cells that are not `ground`."""
    water = surface.visible & ~ground
    return int(np.isfinite(surface.elevation_m[water]).sum()) / max(1, int(water.sum()))


@dataclass
class CoverageRecord:
    """The water's coverage over a run of any length."""

    epochs: int = 0
    sparse_epochs: int = 0
    mean: float = 0.0
    lowest: float = 1.0

    def add(self, coverage: float) -> None:
        """Add an epoch's coverage of the water."""
        self.epochs += 1
        self.sparse_epochs += coverage < MIN_COVERAGE
        self.mean += (coverage - self.mean) / self.epochs
        self.lowest = min(self.lowest, coverage)

    def warnings(self, has_height: bool) -> list[str]:
        """Say what is wrong with the coverage, if anything, and what to try."""
        matched, problems = f"{self.mean:.1%} of the water seen was matched", []
        if self.mean < MIN_COVERAGE:
            problems.append(
                f"coverage is too low for wave statistics: {matched}, and they need "
                f"{MIN_COVERAGE:.0%}" + ("; do not rely on this wave height" if has_height else "")
            )
        elif self.sparse_epochs:
            problems.append(
                f"coverage is too low for wave statistics in {self.sparse_epochs} of {self.epochs} "
                f"epochs: under {MIN_COVERAGE:.0%} of the water seen, and down to {self.lowest:.1%}"
            )
        if has_height and MIN_COVERAGE <= self.mean < SAFE_COVERAGE:
            problems.append(
                f"the wave height may be a quarter out: {matched}, and it is doubtful under "
                f"{SAFE_COVERAGE:.0%}"
            )
        return [f"{'; '.join(problems)}. {ADVICE}"] if problems else []
