"""Join scattered ground points into triangles, no finer than a camera can see."""

import cv2
import numpy as np

from floodeye.arrays import Floats, Ints

MAX_VERTICES = 60_000
GAP_IN_SPACINGS = 3.0
_NEAR_M = 0.5
_PLAN_SIDE = 8192
_JITTER_M = 2e-4


def triangulate(points: Floats, step: float, max_gap_m: float | None) -> tuple[Floats, Ints]:
    """Vertices (n, 3), and triangles (m, 3) that run anticlockwise seen from above.

    `points` are relative to the camera; those within `step` radians of each other are averaged.
    A triangle with a side over `max_gap_m` in plan spans a hole, and is left out.
    """
    vertices, step = _thinned(points, step)
    vertices, triangles = _delaunay(vertices)
    if not len(triangles):
        return vertices, triangles
    plan = vertices[triangles, :2]
    sides = np.roll(plan, -1, axis=1) - plan
    longest_m = np.linalg.norm(sides, axis=2).max(axis=1)
    cell_m = step * (np.linalg.norm(plan[:, 0], axis=1) + _NEAR_M)
    gap_m = max_gap_m or GAP_IN_SPACINGS * np.median(longest_m)
    clockwise = sides[:, 0, 0] * sides[:, 1, 1] < sides[:, 0, 1] * sides[:, 1, 0]
    triangles[clockwise] = triangles[clockwise, ::-1]
    return vertices, triangles[longest_m <= np.maximum(gap_m, GAP_IN_SPACINGS * cell_m)]


def _thinned(points: Floats, step: float) -> tuple[Floats, float]:
    """Cells grow with distance, as pixels do, and all together until few enough are left."""
    counts: Floats = np.ones(len(points))
    while True:
        x, y = points[:, 0], points[:, 1]
        rings = np.floor(np.log1p(np.hypot(x, y) / _NEAR_M) / step).astype(np.int64)
        spokes = np.floor((np.arctan2(y, x) + np.pi) / step).astype(np.int64)
        cell = np.unique(rings << 32 | spokes, return_inverse=True)[1]
        sums = np.column_stack([np.bincount(cell, counts * axis) for axis in points.T])
        counts = np.bincount(cell, counts)
        points = sums / counts[:, None]
        if len(points) <= MAX_VERTICES:
            return points, step
        step *= 1.3


def _delaunay(points: Floats) -> tuple[Floats, Ints]:
    # The jitter parts points that stand above one another on a wall, and breaks a grid's ties.
    plan = points[:, :2] + np.random.default_rng(0).uniform(-1, 1, (len(points), 2)) * _JITTER_M
    low, scale = plan.min(axis=0), _PLAN_SIDE / np.ptp(plan, axis=0).max(initial=1.0)
    placed = ((plan - low) * scale).astype(np.float32)
    subdivision = cv2.Subdiv2D((-_PLAN_SIDE, -_PLAN_SIDE, 3 * _PLAN_SIDE, 3 * _PLAN_SIDE))
    subdivision.insert(placed.tolist())
    corners = np.array(subdivision.getTriangleList(), np.float32).reshape(-1, 6)
    # OpenCV gives corners, not indices; as complex numbers they can be looked up.
    keys = placed.view(np.complex64).ravel()
    order = np.argsort(keys)
    triangles = order[np.searchsorted(keys[order], corners.view(np.complex64))]
    return np.column_stack([placed.astype(float) / scale + low, points[:, 2]]), triangles
