"""A trained model, and its prediction for one image."""

from dataclasses import dataclass
from itertools import product
from typing import Annotated, Literal, Self

import numpy as np
import torch
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, model_validator

from floodeye.arrays import Floats, Mask
from floodeye.survey.bathymetry.dataset import Quantity, band_order
from floodeye.survey.bathymetry.logratio import LogRatio, fit_log_ratio
from floodeye.survey.bathymetry.settings import Shape
from floodeye.survey.bathymetry.unet import UNet

TILE_PX = 384
_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Scaling(BaseModel):
    """Light fades exponentially with depth, so the network sees standardised logarithms."""

    model_config = ConfigDict(frozen=True)

    floors: tuple[_Positive, ...]
    means: tuple[FiniteFloat, ...]
    spreads: tuple[_Positive, ...]
    depth_m: _Positive
    first_guess: LogRatio
    """What the network corrects. Fine-tuning keeps it, since the weights are fitted to it."""

    @classmethod
    def of(cls, values: Floats, metres: Floats) -> Self:
        """`values` is (bands, n), at the pixels whose depths are `metres`."""
        floors = np.maximum(0.02 * np.abs(values).mean(axis=1), 1e-9)
        logs = np.log(np.maximum(values, floors[:, None]))
        return cls(
            floors=floors.tolist(),
            means=logs.mean(axis=1).tolist(),
            spreads=np.maximum(logs.std(axis=1), 0.05).tolist(),
            depth_m=max(float(metres.mean()), 0.01),
            first_guess=fit_log_ratio(values, metres),
        )

    def inputs(self, bands: Floats) -> Floats:
        """The bands, then the first guess. Where there is no picture: average water."""
        floors, means, spreads = np.array([self.floors, self.means, self.spreads], "f4")[
            ..., None, None
        ]
        scaled = (np.log(np.maximum(bands, floors)) - means) / spreads
        guess = np.clip(self.first_guess.predict(bands) / self.depth_m, 0, 10)
        layers = [*np.nan_to_num(np.clip(scaled, -6, 6)), np.nan_to_num(guess, nan=1)]
        return np.array(layers, np.float32)


class Card(BaseModel):
    """Everything about a model but its weights."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    band_names: tuple[str, ...] = Field(min_length=1)
    quantity: Quantity
    pixel_m: _Positive | None
    deepest_m: FiniteFloat
    darkest: tuple[FiniteFloat, ...]
    brightest: tuple[FiniteFloat, ...]
    shape: Shape
    scaling: Scaling
    log_ratio: LogRatio

    @model_validator(mode="after")
    def _one_value_a_band(self) -> Self:
        count, scaling = len(self.band_names), self.scaling
        lengths = {len(scaling.floors), len(scaling.means), len(scaling.spreads)}
        lengths |= {len(self.darkest), len(self.brightest)}
        last = max(max(fit.over, fit.under or 0) for fit in (self.log_ratio, scaling.first_guess))
        if lengths != {count} or last >= count:
            raise ValueError("the bands do not match")
        return self

    def knows(self, bands: Floats) -> Mask:
        """Where each band is in the range trained on. Water too deep to see through is not.

        Infrared is passed over: it tells of the surface, not of the depth.
        """
        low, high = np.array([self.darkest, self.brightest])[..., None, None]
        inside = (bands >= low - 0.05 * np.abs(low)) & (bands <= high + 0.05 * np.abs(high))
        return np.asarray(inside[[name != "nir" for name in self.band_names]].all(axis=0))


@dataclass(frozen=True)
class Model:
    card: Card
    network: UNet

    def select(self, bands: Floats, names: tuple[str, ...], source: str) -> Floats:
        """The bands that it was trained on, in that order; refuses an image that lacks one."""
        return bands[band_order(names, self.card.band_names, source)]

    def predict(self, bands: Floats, tile_px: int = TILE_PX) -> Floats:
        """Metres for each pixel of (bands, rows, columns); NaN where a band is."""
        metres = np.empty(bands.shape[1:], np.float32)
        halo = self.card.shape.halo_px
        height, width = bands.shape[1:]
        for top, left in product(range(0, height, tile_px), range(0, width, tile_px)):
            core = metres[top : top + tile_px, left : left + tile_px]
            rows, columns = np.add(core.shape, 2 * halo)
            piece = self._predict_whole(cut(bands, top - halo, left - halo, rows, columns))
            core[:] = piece[halo:-halo, halo:-halo]
        return metres

    def _predict_whole(self, bands: Floats) -> Floats:
        _, rows, columns = bands.shape
        stride = self.card.shape.stride_px
        padded = cut(bands, 0, 0, rows + -rows % stride, columns + -columns % stride)
        self.network.eval()
        with torch.inference_mode():
            relative = self.network(torch.from_numpy(self.card.scaling.inputs(padded))[None])
        metres = relative[0, :rows, :columns].numpy() * self.card.scaling.depth_m
        return np.where(np.isfinite(bands).all(axis=0), metres, np.nan)


def cut(array: Floats, top: int, left: int, rows: int, columns: int) -> Floats:
    """A window of the last two axes, with NaN beyond the array's edges."""
    window = np.full((*array.shape[:-2], rows, columns), np.nan, np.float32)
    inside = array[..., max(top, 0) : max(top + rows, 0), max(left, 0) : max(left + columns, 0)]
    down, across = max(-top, 0), max(-left, 0)
    window[..., down : down + inside.shape[-2], across : across + inside.shape[-1]] = inside
    return window
