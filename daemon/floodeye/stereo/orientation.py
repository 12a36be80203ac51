"""How the second camera stands to the first, from the rays (n, 2 cameras, 3) of tie points."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from floodeye.arrays import Floats, Mask
from floodeye.geometry.least_squares import minimise

FIT_PX = 1.0
_SCALE_PX = 0.3
_MOST_RAYS = 3000
_AS_GOOD = 1.05


@dataclass(frozen=True, eq=False)
class Relative:
    """x_second = rotation @ x_first + shift, in baselines."""

    rotation: Floats
    shift: Floats

    def nudged(self, by: Floats) -> Self:
        """Turned by three angles, and the base by two."""
        shift = self.shift + by[3:5] @ np.linalg.svd(self.shift[None])[2][1:]
        return type(self)(cv2.Rodrigues(by[:3])[0] @ self.rotation, shift / np.linalg.norm(shift))

    def misses(self, rays: Floats) -> Floats:
        """How far each second ray lies off its epipolar line, signed, in focal lengths."""
        lines = np.cross(self.shift, rays[:, 0] @ self.rotation.T)
        return np.asarray((lines * rays[:, 1]).sum(axis=1) / (np.hypot(*lines.T[:2]) + 1e-12))

    def points(self, rays: Floats) -> Floats:
        """In the first camera's axes; NaN where the rays meet behind the cameras."""
        turned = rays[:, 0] @ self.rotation.T
        across = np.cross(turned, rays[:, 1])
        depth = (np.cross(rays[:, 1], self.shift) * across).sum(1) / ((across**2).sum(1) + 1e-18)
        ahead = (depth > 0) & (depth * turned[:, 2] + self.shift[2] > 0)
        return np.asarray(rays[:, 0] * np.where(ahead, depth, np.nan)[:, None])

    def fits(self, rays: Floats, focal_px: float) -> Mask:
        near = np.abs(self.misses(rays)) * focal_px < FIT_PX
        return np.asarray(near & np.isfinite(self.points(rays)[:, 0]))


def fit_relative(rays: Floats, focal_px: float) -> Relative | None:
    """A flat sea fits two poses equally well, so every candidate is refined and then judged.

    The false one mostly puts water behind the cameras. Failing that, it turns them further apart.
    """
    rays = rays[:: 1 + len(rays) // _MOST_RAYS]
    starts = [s for s in _candidates(rays, focal_px) if s.fits(rays, 0.1 * focal_px).mean() > 0.2]
    found = [refine(start, rays, focal_px) for start in starts]
    costs = [_cost(each, rays, focal_px) for each in found]
    best = [each for each, cost in zip(found, costs, strict=True) if cost <= _AS_GOOD * min(costs)]
    return max(best, key=lambda each: np.trace(each.rotation), default=None)


def refine(start: Relative, rays: Floats, focal_px: float, stiffness: float = 0.0) -> Relative:
    """`stiffness`, in pixels a radian, holds what the ties leave open near to `start`."""

    def residuals(by: Floats) -> Floats:
        return np.append(softened(start.nudged(by).misses(rays) * focal_px), stiffness * by)

    return start.nudged(minimise(residuals, np.zeros(5), rounds=30))


def softened(misses_px: Floats) -> Floats:
    """Residuals whose squares are Cauchy's loss, under which a false tie hardly pulls."""
    return np.asarray(np.sign(misses_px) * np.sqrt(np.log1p((misses_px / _SCALE_PX) ** 2)))


def find_essential(rays: Floats, near: float, trials: int = 500) -> tuple[Floats | None, int]:
    """The essential matrix that most rays lie `near`, and how many do."""
    one, other = (np.ascontiguousarray(rays[:, camera, :2]) for camera in (0, 1))
    try:
        essential, fits = cv2.findEssentialMat(
            one, other, np.eye(3), cv2.RANSAC, 0.999, near, trials
        )
    except cv2.error:  # its solver asserts on identical pictures
        return None, 0
    return essential, 0 if fits is None else int(np.count_nonzero(fits))


def _cost(relative: Relative, rays: Floats, focal_px: float) -> float:
    misses_px = np.where(relative.fits(rays, focal_px), relative.misses(rays) * focal_px, FIT_PX)
    return float(np.mean(softened(misses_px) ** 2)) + 1e-3


def _candidates(rays: Floats, focal_px: float) -> Iterator[Relative]:
    one, other = (np.ascontiguousarray(rays[:, camera, :2]) for camera in (0, 1))
    essential, _ = find_essential(rays, FIT_PX / focal_px)
    if essential is not None:
        *rotations, shift = cv2.decomposeEssentialMat(essential[:3])
        yield from (Relative(r, sign * shift.ravel()) for r in rotations for sign in (1, -1))
    warp, _ = cv2.findHomography(one, other, cv2.RANSAC, 3 * FIT_PX / focal_px)
    if warp is not None:
        _, turns, shifts, _ = cv2.decomposeHomographyMat(warp, np.eye(3))
        for rotation, shift in zip(turns, shifts, strict=True):
            if (length := np.linalg.norm(shift)) > 1e-6:
                yield Relative(rotation, shift.ravel() / length)
