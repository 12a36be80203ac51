"""The mean water plane among points that include rocks, shore and false matches."""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats

_TRIALS = 300
_TUKEY = 4.685
_CELLS = 8


@dataclass(frozen=True, eq=False)
class Plane:
    """`up` is the unit normal, towards the origin, which stands `height` above the plane."""

    up: Floats
    height: float

    def above(self, points: Floats) -> Floats:
        return np.asarray(points @ self.up + self.height)


def fit_plane(points: Floats, up: Floats | None = None) -> Plane:
    """Points (n, 3) are measured from the cameras. Given `up`, only the height is fitted.

    The plane that most points lie near is found first. It is then averaged over the waves, with
    equal weight for equal areas, since points crowd in the foreground and on foam.
    """
    plane = _consensus(points) if up is None else Plane(up, -float(np.median(points @ up)))
    evenly = _area_weights(points)
    ranges = np.linalg.norm(points, axis=1)
    slack = (ranges / np.median(ranges)).clip(1)  # a height's error grows with its range
    for _ in range(30):
        misses = plane.above(points) / slack
        spread = 1.4826 * np.median(np.abs(misses)) + 1e-9
        weights = evenly * (1 - (misses / (_TUKEY * spread)) ** 2).clip(0) ** 2
        centre = np.average(points, axis=0, weights=weights)
        scatter = (points - centre).T @ ((points - centre) * weights[:, None])
        plane = _through(centre, np.linalg.eigh(scatter)[1][:, 0] if up is None else up)
    return plane


def _consensus(points: Floats) -> Plane:
    """The plane through three points with the least miss at the 40th percentile."""
    corners = points[np.random.default_rng(0).integers(len(points), size=(_TRIALS, 3))]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    planes = [_through(c[0], n) for c, n in zip(corners, normals, strict=True) if n.any()]
    return min(planes, key=lambda plane: float(np.quantile(np.abs(plane.above(points)), 0.4)))


def _through(point: Floats, normal: Floats) -> Plane:
    up = normal / np.linalg.norm(normal) * (-1 if point @ normal > 0 else 1)
    return Plane(up, -float(point @ up))


def _area_weights(points: Floats) -> Floats:
    cell = np.median(np.linalg.norm(points, axis=1)) / _CELLS
    centred = points - points.mean(axis=0)
    along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, 1:]
    _, cells, counts = np.unique(along // cell, axis=0, return_inverse=True, return_counts=True)
    # A lone point is more likely false than the only witness of its area.
    return np.asarray(1 / np.maximum(counts[cells.ravel()], max(3, np.median(counts))))
