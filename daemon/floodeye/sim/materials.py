"""Procedural surfaces, painted on a grid of texels whose rows run up the bank."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from numpy.random import Generator

from floodeye.arrays import Floats

Shape = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Material:
    albedo: Floats
    """(rows, columns, 4): linear reflectance in blue, green, red and near infrared."""
    relief: Floats
    """Height in texels. It shades the surface but does not move it."""

    def under(self, other: Self, cover: Floats) -> "Material":
        cover = np.clip(cover, 0, 1).astype(np.float32)
        return Material(
            self.albedo + (other.albedo - self.albedo) * cover[..., None],
            self.relief + (other.relief - self.relief) * cover,
        )


def mottle(rng: Generator, shape: Shape, *sizes: float, tall: float = 1.0) -> Floats:
    """Smooth noise of about unit variance, with blotches of each of `sizes` texels."""
    total = np.zeros(shape, np.float32)
    for size in sizes:
        coarse = (int(shape[0] / size / tall) + 2, int(shape[1] / size) + 2)
        knots = rng.standard_normal(coarse, np.float32)
        total += cv2.resize(knots, shape[::-1], interpolation=cv2.INTER_CUBIC)
    return total * float(1.15 / np.sqrt(len(sizes)))


def _tinted(colour: tuple[float, ...], log_tone: Floats, relief: Floats) -> Material:
    return Material(np.exp(log_tone)[..., None] * np.array(colour, np.float32), relief)


def masonry(rng: Generator, shape: Shape) -> Material:
    """Weathered blocks. Their level joints are false waterlines, as on a real quay."""
    course, row = np.divmod(np.arange(shape[0])[:, None], 34)
    block, column = np.divmod(np.arange(shape[1]) + rng.integers(0, 70, 999)[course], 70)
    joint = cv2.blur(((row < 2) | (column < 2)).astype(np.float32), (2, 2))
    tone = 0.13 * rng.standard_normal((99, 99), np.float32)[course, block] - 0.55 * joint
    tone += 0.16 * mottle(rng, shape, 2, 5, 14, 90) + 0.1 * mottle(rng, shape, 5, 18, tall=14)
    stone = _tinted((0.24, 0.28, 0.31, 0.33), tone, 0.35 * mottle(rng, shape, 3, 8) - 0.6 * joint)
    return stone.under(grass(rng, shape), 0.5 * (mottle(rng, shape, 4, 20, 80) - 1.1))


def grass(rng: Generator, shape: Shape) -> Material:
    blades = mottle(rng, shape, 1.5, 3, 9, tall=3)
    green = _tinted((0.03, 0.125, 0.075, 0.5), 0.36 * blades, 0.5 * blades)
    straw = _tinted((0.08, 0.19, 0.21, 0.42), 0.3 * blades, 0.5 * blades)
    return green.under(straw, 0.25 + 0.28 * mottle(rng, shape, 12, 40, 130))


def stony_soil(rng: Generator, shape: Shape) -> Material:
    tone = 0.22 * mottle(rng, shape, 2, 6, 25, 100)
    soil = _tinted((0.07, 0.11, 0.155, 0.22), tone, 0.8 * mottle(rng, shape, 3, 10))
    shades = np.zeros(shape, np.float32)
    for _ in range(shape[0] * shape[1] // 600):
        centre, width = (rng.uniform(0, shape[1]), rng.uniform(0, shape[0])), rng.lognormal(2, 0.55)
        outline = (centre, (width, width * rng.uniform(0.5, 0.9)), rng.normal(0, 30))
        cv2.ellipse(shades, outline, (rng.uniform(0.5, 1.4),), -1)
    cover = (shades > 0).astype(np.float32)
    domes = 4 * cv2.GaussianBlur(cover, (0, 0), 2.5)
    stones = _tinted((0.19, 0.22, 0.25, 0.27), 0.6 * tone + shades - 1, domes)
    return soil.under(stones, cover)


def riverside(rng: Generator, shape: Shape, elevation_m: Floats) -> Material:
    """Stones and soil where the river often is, giving way to grass above."""
    cover = 2.5 * (elevation_m[:, None] - 1.3 + 0.6 * mottle(rng, shape, 4, 16, 60, 170))
    return stony_soil(rng, shape).under(grass(rng, shape), cover)


def foliage(rng: Generator, shape: Shape) -> Material:
    crowns = mottle(rng, shape, 8, 22)
    tone = 0.45 * mottle(rng, shape, 2, 4, 60) + 0.25 * crowns
    return _tinted((0.025, 0.07, 0.04, 0.45), tone, 4 * crowns)
