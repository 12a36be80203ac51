"""Random training patches. Each lies around a known depth, so none is all land."""

import numpy as np

from floodeye.arrays import Floats
from floodeye.errors import UsageError
from floodeye.survey.bathymetry.dataset import TRAIN, Sample, TrainingSet
from floodeye.survey.bathymetry.model import Scaling, cut

FEWEST_PIXELS = 10
_MOST_PIXELS = 500_000


class Patches:
    def __init__(self, data: TrainingSet, seed: int) -> None:
        self._samples = data.samples
        self._random = np.random.default_rng(seed)
        counts = [int(sample.known(TRAIN).sum()) for sample in data.samples]
        if sum(counts) < FEWEST_PIXELS:
            raise UsageError(
                f"only {sum(counts)} water pixels have a training depth, and at least "
                f"{FEWEST_PIXELS} are needed; add soundings, or make the test areas smaller"
            )
        share = _MOST_PIXELS / sum(counts)
        self._centres = np.concatenate([self._some(n, share) for n in range(len(counts))])

    def __len__(self) -> int:
        return len(self._centres)

    def _some(self, number: int, share: float) -> Floats:
        pixels = np.argwhere(self._samples[number].known(TRAIN))
        pixels = pixels[self._random.random(len(pixels)) < share]
        return np.column_stack([np.full(len(pixels), number), pixels])

    def pixels(self) -> tuple[Floats, Floats]:
        """Band values, (bands, n), and metres at the training pixels, or at an even share."""
        values, metres = [], []
        for number, sample in enumerate(self._samples):
            _, rows, columns = self._centres[self._centres[:, 0] == number].T
            values.append(sample.bands[:, rows, columns])
            metres.append(sample.target[rows, columns])
        all_values, all_metres = np.concatenate(values, axis=1), np.concatenate(metres)
        whole = np.isfinite(all_values).all(axis=0)
        return all_values[:, whole].astype(float), all_metres[whole].astype(float)

    def batch(
        self, count: int, size_px: int, scaling: Scaling, gain_jitter: float
    ) -> tuple[Floats, Floats]:
        """Inputs, and targets in metres that are NaN outside the usable training pixels."""
        inputs, targets = [], []
        for number, row, column in self._random.choice(self._centres, count):
            down, across = self._random.integers(size_px // 4, size_px - size_px // 4, 2)
            layers = self._turned(
                _layers(self._samples[number], row - down, column - across, size_px)
            )
            inputs.append(scaling.inputs(layers[1:] * self._random.lognormal(0, gain_jitter)))
            targets.append(layers[0])
        return np.stack(inputs), np.stack(targets)

    def _turned(self, layers: Floats) -> Floats:
        turned = np.rot90(layers, int(self._random.integers(4)), axes=(1, 2))
        return turned[:, ::-1] if self._random.integers(2) else turned


def _layers(sample: Sample, top: int, left: int, size_px: int) -> Floats:
    """The target, then the bands."""
    target, usable, area, bands = (
        cut(array, top, left, size_px, size_px)
        for array in (sample.target, sample.usable, sample.area, sample.bands)
    )
    target[(usable != 1) | (area != TRAIN)] = np.nan
    return np.concatenate([target[None], bands])
