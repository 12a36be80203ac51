"""A mask against a reference: the paper's metrics, and IoU over the whole scene."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial import KDTree

from floodeye.arrays import Floats, Ints, Mask
from floodeye.errors import UsageError
from floodeye.survey.grid import TILE_PX
from floodeye.survey.progress import Track, silently
from floodeye.survey.raster import Raster
from floodeye.survey.shoreline.masks import DRY, NO_DATA, WATER, read_mask

BAND_PX = 100  # wide, with the reference's shore down its middle


@dataclass(frozen=True)
class Scores:
    """None where there is nothing to measure, as when a mask has no shore."""

    iou: float | None
    precision: float | None
    recall: float | None
    accuracy: float | None
    displacement_px: float | None
    displacement_m: float | None


def check_reference(reference: Raster) -> None:
    values = reference.overview([1])
    found = np.unique(values.values[0][values.valid])
    if reference.dataset.count > 1 or not np.isin(found, (DRY, WATER, -1, NO_DATA)).all():
        raise UsageError(
            f"{reference.path}: not a water mask; it needs one band, with 1 for water, 0 for land "
            "and -1, 255 or its no-data value for the rest"
        )
    if NO_DATA in found and WATER not in found:
        raise UsageError(f"{reference.path}: has 255 but no 1; save it with 1 for water")


def score(
    mask: Raster, reference: Raster, track: Track = silently, tile_px: int = TILE_PX
) -> Scores:
    grid, whole, banded = mask.grid, np.zeros(4, np.int64), np.zeros(4, np.int64)
    our_shore, true_shore = [], []
    for tile in track(grid.tiles(tile_px, BAND_PX // 2 + 1), "Scoring"):
        ours, truth = (read_mask(source, grid, tile.padded) for source in (mask, reference))
        truth[ours == NO_DATA] = NO_DATA
        shore, known = _shore(truth), tile.crop(truth != NO_DATA)
        outcome = tile.crop(2 * (truth == WATER) + (ours == WATER))
        whole += np.bincount(outcome[known], minlength=4)
        banded += np.bincount(outcome[known & tile.crop(_band(shore))], minlength=4)
        corner = np.array([tile.core.top, tile.core.left])
        our_shore.append((np.argwhere(tile.crop(_shore(ours))) + corner).astype(np.int32))
        true_shore.append((np.argwhere(tile.crop(shore)) + corner).astype(np.int32))
    if not whole.any():
        raise UsageError(f"{reference.path}: labels no pixel that the image shows")
    dry, false, missed, found = banded.tolist()
    return Scores(
        _ratio(int(whole[3]), int(whole[1:].sum())),
        _ratio(found, found + false),
        _ratio(found, found + missed),
        _ratio(found + dry, int(banded.sum())),
        *_displacement(true_shore, np.concatenate(our_shore), grid.pixel_m),
    )


def _shore(mask: Ints) -> Mask:
    """Water pixels with land on one of their four sides."""
    cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
    return np.asarray((mask == WATER) & (cv2.dilate((mask == DRY).astype(np.uint8), cross) > 0))


def _band(shore: Mask) -> Mask:
    away_px = cv2.distanceTransform((~shore).astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    return np.asarray(away_px <= BAND_PX / 2)


def _displacement(
    true_shore: list[Ints], ours: Ints, pixel_m: tuple[float, float]
) -> tuple[float | None, float | None]:
    """The mean step from a reference shore pixel to the nearest of ours, in px and in metres."""
    if not len(ours):
        return None, None
    tree, total_px, total_m = KDTree(ours, leafsize=64, balanced_tree=False), 0.0, 0.0
    for points in true_shore:
        steps: Floats = ours[tree.query(points)[1]] - points
        total_px += np.hypot(*steps.T).sum()
        total_m += np.hypot(*(steps * pixel_m[::-1]).T).sum()
    count = sum(map(len, true_shore))
    return _ratio(total_px, count), _ratio(total_m, count)


def _ratio(part: float, whole: float) -> float | None:
    return round(float(part / whole), 4) if whole else None
