"""Label images as graphs: neighbouring pixels, sums by label and connected groups."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from floodeye.arrays import Floats, Ints

ACROSS = (np.s_[:, :-1], np.s_[:, 1:])
DOWN = (np.s_[:-1], np.s_[1:])


def groups(count: int, first: Ints, second: Ints) -> Ints:
    """The group of each of `count` nodes when `first[i]` is joined to `second[i]`.

    Groups are numbered by their lowest node, so their order is the same in any window.
    """
    links = coo_matrix((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def borders(labels: Ints) -> tuple[Ints, Ints]:
    """The flat indices of the two pixels of every step from one label to another."""
    index = np.arange(labels.size).reshape(labels.shape)
    steps = [(a, b, labels[a] != labels[b]) for a, b in (ACROSS, DOWN)]
    return (
        np.concatenate([index[a][step] for a, _, step in steps]),
        np.concatenate([index[b][step] for _, b, step in steps]),
    )


def means(labels: Ints, layers: Floats) -> Floats:
    """The mean of each layer in each label: (labels, layers)."""
    flat = labels.ravel()
    sums = np.stack([np.bincount(flat, layer.ravel()) for layer in layers], axis=1)
    return np.asarray(sums / np.maximum(np.bincount(flat), 1)[:, None])
