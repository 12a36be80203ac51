"""Sums over regions that span tiles, with only the regions on tile edges held in memory."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from floodeye.arrays import Floats, Ints
from floodeye.survey.shoreline.graph import groups


class Stitcher:
    """`add` every tile in reading order, `join`, then `recall` each.

    A tile's labels reach one pixel into the tiles to its right and below. Regions that share such
    a pixel are one region.
    """

    def __init__(self, scratch: Path) -> None:
        scratch.mkdir()
        self._scratch = scratch
        self._rims: dict[tuple[int, int], tuple[Ints, int]] = {}
        self._waiting: dict[tuple[int, int, str], Ints] = {}
        self._links = [np.zeros((2, 0), np.int64)]
        self._sums: list[Floats] = []
        self._count = 0

    def add(
        self,
        corner: tuple[int, int],
        core: tuple[int, int],
        labels: Ints,
        layers: Sequence[Floats],
        payload: Ints,
    ) -> None:
        """Sum `layers` by label over the tile's own `core` rows and columns; keep `payload`."""
        own, count = np.s_[: core[0], : core[1]], int(labels.max()) + 1
        flat = labels[own].ravel()
        sums = np.stack([np.bincount(flat, layer[own].ravel(), count) for layer in layers], axis=1)
        np.savez_compressed(self._file(corner), labels=labels, sums=sums, payload=payload)
        rim = np.unique(np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]]))
        node = np.zeros(count, np.int64)
        node[rim] = self._count + np.arange(len(rim))
        self._link(corner, core, labels, node)
        self._rims[corner] = rim, self._count
        self._sums.append(sums[rim])
        self._count += len(rim)

    def join(self) -> None:
        group = groups(self._count, *np.concatenate(self._links, axis=1))
        layers = np.concatenate(self._sums).T
        self._totals = np.stack([np.bincount(group, layer)[group] for layer in layers], axis=1)

    def recall(self, corner: tuple[int, int]) -> tuple[Ints, Floats, Ints]:
        """A tile's labels, each layer's sums by label over the whole scene, and the payload."""
        with np.load(self._file(corner)) as saved:
            labels, sums, payload = saved["labels"], saved["sums"], saved["payload"]
        rim, start = self._rims[corner]
        sums[rim] = self._totals[start : start + len(rim)]
        return labels, sums.T, payload

    def _link(
        self, corner: tuple[int, int], core: tuple[int, int], labels: Ints, node: Ints
    ) -> None:
        top, left = corner
        for side, line in (("top", labels[0]), ("left", labels[:, 0])):
            if (theirs := self._waiting.pop((top, left, side), None)) is not None:
                self._links.append(np.unique(np.stack([theirs, node[line]]), axis=1))
        self._waiting[top + core[0], left, "top"] = node[labels[-1]]
        self._waiting[top, left + core[1], "left"] = node[labels[:, -1]]

    def _file(self, corner: tuple[int, int]) -> Path:
        return self._scratch / f"{corner[0]}-{corner[1]}.npz"
