"""A surface from a point cloud or a grid: the nearest ground along each pixel's ray."""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats
from floodeye.geometry.pose import Viewpoint
from floodeye.geometry.raycasting import first_depths
from floodeye.geometry.triangulation import triangulate

_FINEST_PX = 2.0
_BLOCK = 500_000
# Sparse surveys need points well outside the view, to make the triangles that cross it.
_FEW_POINTS = 20_000
_MARGIN_SPACINGS = 5


@dataclass(frozen=True, eq=False)
class Terrain:
    """A `Surface`, of world `points` (n, 3). Gaps over `max_gap_m` wide stay unknown."""

    view: Viewpoint
    points: Floats
    max_gap_m: float | None = None

    def __call__(self, pixels: Floats) -> Floats:
        lens, pose = self.view.lens, self.view.pose
        elevation_m, rays = np.full(len(pixels), np.nan), lens.rays(pixels)
        known = np.isfinite(rays).all(axis=1)
        slopes, rays = rays[known, :2], rays[known] @ pose.rotation
        if len(rays) and len(points := self._under(rays)) >= 3:
            vertices, triangles = triangulate(points, _FINEST_PX / lens.focal_px, self.max_gap_m)
            corners = (vertices @ pose.rotation.T)[triangles]
            depth_m = first_depths(corners, slopes, 1 / lens.focal_px)
            elevation_m[known] = pose.position[2] + depth_m * rays[:, 2]
        return elevation_m

    def _under(self, rays: Floats) -> Floats:
        """The points, from the camera, in the wedge of the map that the rays pass over."""
        position, sides = self.view.pose.position, _wedge(rays)
        if sides is None or len(self.points) <= _FEW_POINTS:
            return np.asarray(self.points - position)
        low, high = np.percentile(self.points[:: len(self.points) // 5000, :2], [1, 99], axis=0)
        spacing_m = np.sqrt(np.prod(high - low) / len(self.points))
        margin_m = max(self.max_gap_m or 0, _MARGIN_SPACINGS * spacing_m, 0.25)
        starts = range(0, len(self.points), _BLOCK)
        blocks = (self.points[start : start + _BLOCK] - position for start in starts)
        return np.vstack([b[(b[:, :2] @ sides.T > -margin_m).all(axis=1)] for b in blocks])


def _wedge(rays: Floats) -> Floats | None:
    """Inward normals (3, 2) of the wedge's sides and tip. None for a view straight down."""
    headings = rays[:, 0] + 1j * rays[:, 1]
    middle = np.angle(headings.mean())
    turns = np.angle(headings * np.exp(-1j * middle))
    if np.ptp(turns) > 0.8 * np.pi:
        return None
    inward = middle + np.array([turns.min() + np.pi / 2, turns.max() - np.pi / 2, 0])
    return np.column_stack([np.cos(inward), np.sin(inward)])
