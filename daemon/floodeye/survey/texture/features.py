"""The five NGTDM features, by the formulas of the Image Biomarker Standardisation Initiative."""

import numpy as np

from floodeye.arrays import Floats, Ints
from floodeye.survey.texture.matrix import Matrix

NAMES = ("coarseness", "contrast", "busyness", "complexity", "strength")
FLAT_COARSENESS = 1e6  # IBSI's stand-in for the infinity of an even surface


def features(of: Matrix) -> dict[str, float]:
    """By name. All are NaN if no pixel counted."""
    values = many_features(Matrix(of.counts[None], of.differences[None]))
    return dict(zip(NAMES, values[:, 0].tolist(), strict=True))


def many_features(of: Matrix) -> Floats:
    """(5, m), in the order of `NAMES`, from m matrices."""
    i, n, s = _present_levels(of)
    present = n > 0
    pixels, kinds, total = n.sum(0), present.sum(0), s.sum(0)
    weighted = _ratio((n * s).sum(0), pixels)
    centred = (i - _ratio((n * i).sum(0), pixels)) ** 2 * present
    variance = _ratio((n * centred).sum(0), pixels)
    imbalance, intricacy = _pair_sums(i, n, s)
    # Contrast's and strength's sums over pairs of levels reduce to moments.
    values = [
        np.where(weighted > 0, _ratio(np.ones_like(weighted), weighted), FLAT_COARSENESS),
        _ratio(2 * variance * total, kinds * (kinds - 1) * pixels),
        _ratio(weighted * pixels, imbalance),
        _ratio(intricacy, pixels),
        _ratio(2 * (kinds * variance + centred.sum(0)), total),
    ]
    return np.where(pixels > 0, values, np.nan)


def _present_levels(of: Matrix) -> tuple[Floats, Floats, Floats]:
    """Level, count and sum as (k, m), absent levels last: a window holds few of those possible."""
    which, level = np.nonzero(of.counts)
    kinds: Ints = np.bincount(which, minlength=len(of.counts))
    place = np.arange(len(which)) - (np.cumsum(kinds) - kinds)[which]
    i, n, s = np.zeros((3, kinds.max(), len(kinds)))
    i[place, which] = level
    n[place, which] = of.counts[which, level]
    s[place, which] = of.differences[which, level]
    return i, n, s


def _pair_sums(i: Floats, n: Floats, s: Floats) -> Floats:
    """Busyness's denominator and complexity's sum. Counts, not shares, keep a true zero exact."""
    mass, weight = i * n, n * s
    sums = np.zeros((2, n.shape[1]))
    for k in range(1, len(n)):
        pairs = (i[k] - i[:k]) * (weight[k] + weight[:k]) / np.maximum(n[k] + n[:k], 1)
        sums += np.array([np.abs(mass[k] - mass[:k]).sum(0), pairs.sum(0)]) * (n[k] > 0)
    return 2 * sums


def _ratio(above: Floats, below: Floats) -> Floats:
    """Zero where there is nothing to divide by, as IBSI rules."""
    ratio: Floats = np.divide(above, below, out=np.zeros(above.shape), where=below > 0)
    return ratio
