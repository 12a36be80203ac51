"""Levenberg-Marquardt, for a few parameters of about unit size."""

from collections.abc import Callable

import numpy as np

from floodeye.arrays import Floats

Residuals = Callable[[Floats], Floats]
_STEP = 1e-7


def minimise(residuals: Residuals, start: Floats, rounds: int = 60) -> Floats:
    """The parameters near `start` with the least sum of squared residuals."""
    best, errors, damping = start, residuals(start), 1e-4
    for _ in range(rounds):
        slopes = jacobian(residuals, best)
        normal, descent = slopes.T @ slopes, -slopes.T @ errors
        while damping < 1e8:
            trial = best + np.linalg.solve(
                normal + damping * np.diag(np.diag(normal) + 1e-9), descent
            )
            tried = residuals(trial)
            if tried @ tried < errors @ errors:
                break
            damping *= 10
        else:
            break
        settled = tried @ tried > (1 - 1e-7) * (errors @ errors)
        best, errors, damping = trial, tried, max(damping / 10, 1e-12)
        if settled:
            break
    return best


def jacobian(residuals: Residuals, at: Floats) -> Floats:
    here = residuals(at)
    return np.column_stack([(residuals(at + d) - here) / _STEP for d in _STEP * np.eye(len(at))])
