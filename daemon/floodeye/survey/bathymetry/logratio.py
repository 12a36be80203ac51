"""The classical yardstick: depth as a line in the ratio of two bands' logarithms (Stumpf)."""

from itertools import permutations

import numpy as np
from pydantic import BaseModel, ConfigDict, FiniteFloat, NonNegativeInt

from floodeye.arrays import Floats

# Reflectance times 1000, the usual scaling, is about 50 over water. Any unit is brought to that.
_TYPICAL = 50.0


class LogRatio(BaseModel):
    """With one band only, `under` is None and the line is in that band's logarithm."""

    model_config = ConfigDict(frozen=True)

    over: NonNegativeInt
    under: NonNegativeInt | None
    gain: FiniteFloat
    slope_m: FiniteFloat = 1.0
    offset_m: FiniteFloat = 0.0

    def ratio(self, bands: Floats) -> Floats:
        def logarithm(band: int) -> Floats:
            return np.asarray(np.log(np.maximum(bands[band] * self.gain, 1.5)))

        return logarithm(self.over) / (1.0 if self.under is None else logarithm(self.under))

    def predict(self, bands: Floats) -> Floats:
        return np.asarray(np.maximum(self.slope_m * self.ratio(bands) + self.offset_m, 0))


def fit_log_ratio(values: Floats, metres: Floats) -> LogRatio:
    """The pair of bands that fits best, so the yardstick is a fair one. `values`: (bands, n)."""
    gain = _TYPICAL / (float(np.median(np.abs(values))) or 1.0)
    pairs: list[tuple[int, int | None]] = [*permutations(range(len(values)), 2)]
    fits = [
        _fitted(LogRatio(over=a, under=b, gain=gain), values, metres)
        for a, b in pairs or [(0, None)]
    ]
    return min(fits, key=lambda fit: float(np.mean((fit.predict(values) - metres) ** 2)))


def _fitted(pair: LogRatio, values: Floats, metres: Floats) -> LogRatio:
    design = np.column_stack([pair.ratio(values), np.ones(len(metres))])
    slope, offset = np.linalg.lstsq(design, metres)[0]
    return pair.model_copy(update={"slope_m": float(slope), "offset_m": float(offset)})
