"""How far the network and the log-ratio regression are from the test depths."""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats
from floodeye.survey.bathymetry.dataset import TrainingSet
from floodeye.survey.bathymetry.model import Model


@dataclass(frozen=True)
class Score:
    """An error is the prediction less the truth: positive is too deep."""

    count: int
    rmse_m: float
    bias_m: float
    std_m: float
    mae_m: float

    @classmethod
    def of(cls, errors_m: Floats) -> "Score":
        errors = errors_m.astype(float)
        figures = np.sqrt(np.mean(errors**2)), errors.mean(), errors.std(), np.abs(errors).mean()
        return cls(len(errors), *(round(float(figure), 4) for figure in figures))


@dataclass(frozen=True)
class Comparison:
    """Metres at each test point."""

    truth: Floats
    unet: Floats
    log_ratio: Floats

    def scores(self) -> dict[str, Score]:
        """Empty without test points."""
        methods = {"unet": self.unet, "log_ratio": self.log_ratio} if len(self.truth) else {}
        return {name: Score.of(metres - self.truth) for name, metres in methods.items()}

    def down_to(self, depth_m: float) -> "Comparison":
        kept = self.truth <= depth_m
        return Comparison(self.truth[kept], self.unet[kept], self.log_ratio[kept])


def compare(model: Model, data: TrainingSet) -> Comparison:
    found = [np.empty((3, 0), np.float32)]
    for sample in data.with_bands(model.card.band_names).samples:
        if len(points := sample.test_points()):
            rows, columns = points[:, :2].astype(int).T
            unet = model.predict(sample.bands)[rows, columns]
            log_ratio = model.card.log_ratio.predict(sample.bands[:, rows, columns])
            found.append(np.array([points[:, 2], unet, log_ratio], "f4")[:, np.isfinite(unet)])
    return Comparison(*np.concatenate(found, axis=1))
