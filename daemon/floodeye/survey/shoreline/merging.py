"""Edge-aware merging: neighbouring segments join when alike and no edge runs between them."""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats, Ints, Mask
from floodeye.survey.shoreline.graph import borders, groups, means

BINS = 100


@dataclass(frozen=True)
class Neighbours:
    first: Ints
    second: Ints
    terms: Floats
    """A row a pair: differences of mean reflectance and mean response; the border's response."""

    def among(self, labels: Ints) -> "Neighbours":
        both = np.isin(self.first, labels) & np.isin(self.second, labels)
        return Neighbours(self.first[both], self.second[both], self.terms[both])


@dataclass(frozen=True)
class MergeRule:
    """One for the whole scene."""

    scales: Floats
    cut: float

    @classmethod
    def fitted(cls, terms: Floats) -> "MergeRule":
        """Cut at the histogram's peak: most borders part nothing, and true edges form its tail."""
        if not len(terms):
            return cls(np.ones(3), 0.0)
        scales = np.maximum(np.percentile(terms, 99, axis=0), 1e-9)
        counts, edges = np.histogram(_scores(terms, scales), BINS, (0, 1))
        peak = np.convolve(counts, [1, 2, 3, 2, 1], "same").argmax()
        # Where nearly every border is a true edge, the peak is among them.
        return cls(scales, min(float(edges[peak + 1]), 0.25))

    def merge(self, labels: Ints, pairs: Neighbours) -> Ints:
        alike = _scores(pairs.terms, self.scales) < self.cut
        joined = groups(int(labels.max()) + 1, pairs.first[alike], pairs.second[alike])
        return np.asarray(joined[labels])


def neighbours(labels: Ints, bands: Floats, response: Floats, valid: Mask) -> Neighbours:
    here, there = borders(labels)
    seen = valid.ravel()[here] & valid.ravel()[there]
    here, there, count = here[seen], there[seen], int(labels.max()) + 1
    a, b = labels.ravel()[here].astype(np.int64), labels.ravel()[there].astype(np.int64)
    keys, pair = np.unique(np.minimum(a, b) * count + np.maximum(a, b), return_inverse=True)
    first, second = np.divmod(keys, count)
    colour, busy = means(labels, bands), means(labels, response[None])[:, 0]
    on_border = (response.ravel()[here] + response.ravel()[there]) / 2
    terms = (
        np.abs(colour[first] - colour[second]).mean(axis=1),
        np.abs(busy[first] - busy[second]),
        means(pair, on_border[None])[:, 0],
    )
    return Neighbours(first, second, np.stack(terms, axis=1))


def _scores(terms: Floats, scales: Floats) -> Floats:
    """The three terms, each brought to 0..1, with equal weights."""
    return np.asarray(np.minimum(terms / scales, 1).mean(axis=1))
