"""Gaussian maximum likelihood: few examples suffice, and it takes a large scene in seconds."""

from dataclasses import dataclass

import numpy as np

from floodeye.arrays import Floats, Ints

_RIDGE = 0.01  # of each feature's variance over all classes: calm water has none of its own


@dataclass(frozen=True)
class _Bell:
    """One class's normal distribution. `whitening` turns it into the standard one."""

    mean: Floats
    whitening: Floats

    @classmethod
    def of(cls, examples: Floats, ridge: Floats) -> "_Bell":
        covariance = np.cov(examples.T, bias=True) + np.diag(ridge)
        return cls(examples.mean(axis=0), np.linalg.inv(np.linalg.cholesky(covariance)).T)

    def log_density(self, features: Floats) -> Floats:
        white = (features - self.mean) @ self.whitening
        density: Floats = np.log(np.diag(self.whitening)).sum() - (white**2).sum(axis=-1) / 2
        return density


class Classifier:
    """Takes all classes as equally likely, since the polygons' sizes say nothing of the scene."""

    def __init__(self, features: Floats, codes: Ints) -> None:
        ridge = _RIDGE * features.var(axis=0) + 1e-12
        self._codes = np.unique(codes).astype(np.uint8)
        self._bells = [_Bell.of(features[codes == code], ridge) for code in self._codes]

    def predict(self, features: Floats) -> Ints:
        """The likeliest code for each row of (n, features); 0 where a feature is NaN."""
        best = np.argmax([bell.log_density(features) for bell in self._bells], axis=0)
        return np.where(np.isnan(features).any(axis=-1), np.uint8(0), self._codes[best])
