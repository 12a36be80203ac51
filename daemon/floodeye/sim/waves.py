"""A patch of wind ripples that repeats in space, disperses in time and drifts downstream."""

import numpy as np

from floodeye.arrays import Floats

CELL_M = 0.04
_CELLS = 256
_CURRENT_M_S = 0.5


class Waves:
    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([seed, 1])
        along = 2 * np.pi * np.fft.rfftfreq(_CELLS, CELL_M)[None, :]
        across = 2 * np.pi * np.fft.fftfreq(_CELLS, CELL_M)[:, None]
        number = np.maximum(np.hypot(along, across), 1e-6)
        # Equal slope in each octave, between wavelengths of about 0.2 and 2.5 m.
        amplitude = np.exp(-((2.5 / number) ** 2) - (number / 35) ** 2) / number**2
        spectrum = amplitude * np.exp(2j * np.pi * rng.random(number.shape))
        self._spectra = np.stack([spectrum, 1j * along * spectrum, 1j * across * spectrum])
        self._rate = np.sqrt(9.81 * number) * rng.choice([-1, 1], number.shape)
        self._rate += _CURRENT_M_S * along
        self._spectra /= np.sqrt(np.mean(self.at(0.0)[..., 1:] ** 2) * 2)

    def at(self, time_s: float) -> Floats:
        """Height in metres, dz/dx and dz/dy as (y, x, 3), for an RMS slope of one."""
        spectra = (self._spectra * np.exp(-1j * self._rate * time_s)).astype(np.complex64)
        return np.dstack(list(np.fft.irfft2(spectra)))
