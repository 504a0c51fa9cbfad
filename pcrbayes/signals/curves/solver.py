"""Penalised least squares for many curves at once."""

from dataclasses import dataclass

import numpy as np

from pcrbayes.signals.curves import growth
from pcrbayes.signals.curves.groups import Floats

# Wells solved together: their Jacobians fit the processor's cache, so time grows in proportion.
BLOCK = 128
# Curves that rise need under 10 steps. Flat ones have no optimum worth more than this many.
MAX_STEPS = 30
# A change in χ² this small moves a parameter by 3% of its standard error.
SETTLED = 1e-3
# A step may change the nonlinear parameters by this much, which keeps exponentials finite.
STRIDE = np.array([np.inf, np.inf, np.inf, 1.0, 2.0, 0.4, 0.5])
FIRST_DAMPING, DAMPING_FACTOR = 1e-4, 10.0


@dataclass(frozen=True)
class Solution:
    """Parameters and their standard errors, with a row for each well."""

    parameters: Floats
    errors: Floats


def solve(readings: Floats, weights: Floats, start: Floats, mean: Floats, sd: Floats) -> Solution:
    """Fit each curve by Levenberg–Marquardt, with independent normal priors.

    Parameters
    ----------
    readings, weights : ndarray of shape (wells, cycles)
        A weight is the reciprocal of a reading's SD, or zero.
    start, mean, sd : ndarray of shape (wells, parameters)
        The first guess and the prior.
    """
    parameters, errors = np.empty_like(start), np.empty_like(start)
    for first in range(0, len(start), BLOCK):
        rows = slice(first, first + BLOCK)
        parameters[rows], errors[rows] = _solve_block(
            readings[rows], weights[rows], start[rows], mean[rows], sd[rows] ** -2
        )
    return Solution(parameters, errors)


def _solve_block(
    readings: Floats, weights: Floats, start: Floats, mean: Floats, precision: Floats
) -> tuple[Floats, Floats]:
    cycles = np.arange(1.0, readings.shape[1] + 1)
    terms, identity = growth.background_terms(cycles), np.eye(growth.PARAMETERS)

    def expand(at: Floats, rows: np.ndarray) -> tuple[Floats, Floats, Floats]:
        """Return χ², with half of its downhill gradient and of its Gauss–Newton Hessian."""
        signal, partials = growth.product(at, cycles)
        residuals = (readings[rows] - growth.background(at, cycles) - signal) * weights[rows]
        linear = np.broadcast_to(terms, (len(at), *terms.shape))
        jacobian = np.concatenate([linear, partials], axis=-1) * weights[rows, :, None]
        gap = mean[rows] - at
        return (
            np.sum(residuals**2, axis=1) + np.sum(precision[rows] * gap**2, axis=1),
            np.vecmat(residuals, jacobian) + precision[rows] * gap,
            jacobian.mT @ jacobian + identity * precision[rows, None],
        )

    parameters, active = start.copy(), np.arange(len(start))
    damping = np.full(len(start), FIRST_DAMPING)
    cost, downhill, hessian = expand(parameters, active)
    for _ in range(MAX_STEPS):
        damped = hessian[active] * (1 + identity * damping[active, None, None])
        step = np.linalg.solve(damped, downhill[active, :, None])[..., 0]
        trial = parameters[active] + step / np.max(abs(step) / STRIDE, axis=1, initial=1)[:, None]
        new_cost, new_downhill, new_hessian = expand(trial, active)
        gain = cost[active] - new_cost
        better = gain > 0
        rows = active[better]
        parameters[rows], cost[rows] = trial[better], new_cost[better]
        downhill[rows], hessian[rows] = new_downhill[better], new_hessian[better]
        damping[active] *= np.where(better, 1 / DAMPING_FACTOR, DAMPING_FACTOR)
        active = active[abs(gain) > SETTLED]
        if not len(active):
            break
    return parameters, np.sqrt(abs(np.linalg.inv(hessian).diagonal(axis1=1, axis2=2)))
