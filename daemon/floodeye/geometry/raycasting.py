"""The first triangle that each ray from a camera meets."""

from collections.abc import Iterator

import numpy as np

from floodeye.arrays import Floats, Ints

_PAIRS_AT_ONCE = 150_000
_NEAREST_M = 0.01


def first_depths(corners: Floats, slopes: Floats, step: float) -> Floats:
    """The depth along the camera's axis at which each ray ends.

    `corners` (m, 3, 3) are in camera axes, and `slopes` (n, 2), x/z and y/z, lie about `step`
    apart. NaN where a ray meets nothing, or an underside, having gone in through a hole.
    """
    corners = corners[(corners[..., 2] > _NEAREST_M).all(axis=1)]
    # A ray's products with these are its barycentric weights over its depth.
    edges = np.cross(np.roll(corners, -1, axis=1), np.roll(corners, -2, axis=1))
    volumes = np.einsum("ij,ij->i", corners[:, 0], edges[:, 0])
    solid = volumes != 0
    corners, edges, volumes = corners[solid], edges[solid], volumes[solid]
    edges /= volumes[:, None, None]
    nearness = np.zeros((2, len(slopes)))
    for triangle, ray in _candidates(corners[..., :2] / corners[..., 2:], slopes, step):
        planes = edges[triangle]
        weights = np.einsum("ijk,ik->ij", planes[..., :2], slopes[ray]) + planes[..., 2]
        hit = (weights >= -1e-12).all(axis=1)
        side = (volumes[triangle[hit]] > 0).astype(int)
        np.maximum.at(nearness, (side, ray[hit]), weights[hit].sum(axis=1))
    top, underside = nearness
    return np.asarray(1 / np.where(top > underside, top, np.nan))


def _candidates(flat: Floats, slopes: Floats, step: float) -> Iterator[tuple[Ints, Ints]]:
    """Pairs of a triangle and a ray in its bounding box. Rays are sorted into rows of cells."""
    origin = slopes.min(axis=0)
    cells = ((slopes - origin) / step).astype(np.int64)
    last = cells.max(axis=0)
    keys = cells[:, 1] * (last[0] + 1) + cells[:, 0]
    order = np.argsort(keys)
    keys = keys[order]
    low = np.maximum(np.floor((flat.min(axis=1) - origin) / step), 0).astype(np.int64)
    high = np.minimum(np.floor((flat.max(axis=1) - origin) / step), last).astype(np.int64)
    inside = np.flatnonzero((low <= high).all(axis=1))
    batch = np.cumsum((high - low + 1)[inside].prod(axis=1)) // _PAIRS_AT_ONCE
    for group in np.split(inside, np.flatnonzero(np.diff(batch)) + 1):
        owner, row = _runs(low[group, 1], high[group, 1] + 1)
        triangle, start = group[owner], row * (last[0] + 1)
        owner, place = _runs(
            np.searchsorted(keys, start + low[triangle, 0]),
            np.searchsorted(keys, start + high[triangle, 0] + 1),
        )
        yield triangle[owner], order[place]


def _runs(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Every integer of every range, and before it the index of its range."""
    lengths = stops - starts
    owner = np.repeat(np.arange(len(starts)), lengths)
    return owner, np.arange(len(owner)) + (stops - np.cumsum(lengths))[owner]
