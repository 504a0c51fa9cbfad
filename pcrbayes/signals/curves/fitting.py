"""Fits of the model: each well by itself, and then with the shape of its group."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pcrbayes.signals.curves import growth
from pcrbayes.signals.curves.cleaning import SPAN, Cleaned
from pcrbayes.signals.curves.groups import Floats, Groups, Mask
from pcrbayes.signals.curves.growth import LOG_AMPLITUDE, LOG_BEND, LOG_RATE, STEEPEST
from pcrbayes.signals.curves.solver import Solution, solve

# Priors on a curve of unit range, in the order of the parameters. They matter only where the
# readings say little: to the background of an early curve, and to the shape of an unfinished one.
PRIOR_MEAN = np.array([0, 0, 0, np.log(0.5), 0, np.log(np.log(2)), 0])
PRIOR_SD = np.array([10, 0.03, 0.3, 2, 20, 0.5, 0.5])
# The prior SD that holds a parameter at its group's value.
HELD = 1e-5
# The model's own error, as a share of the product's signal.
MODEL_ERROR = 0.02
# Readings fade from the fit this many cycles after the steepest point. Later ones tell how the
# reagents ran out, which differs between replicates, and not how much template there was.
REACH, FADE = 2.0, 0.5
# The weight of a reading is that of Student's t with these degrees of freedom.
OUTLIER_DF = 8.0
# Each round finds the weights from the last one's fit. A fourth moves Cts by under 0.01 cycles.
ROUNDS = 3
# The SD of log amplitude between wells, which is all that places a curve seen only at its foot.
AMPLITUDE_SD = 0.2


@dataclass(frozen=True)
class SingleFit:
    """Each well's fit with a shape of its own, and the weights that it arrived at."""

    parameters: Floats
    weights: Floats
    window: Floats
    signal: Floats
    residuals: Floats
    noise: Floats


def best_background(curves: Cleaned, window: Floats | Mask) -> Floats:
    """Fit a background with no product, whose drift is here allowed to curve."""
    terms = np.column_stack([growth.background_terms(curves.cycles), curves.cycles**2])
    root = np.sqrt(window, dtype=float)
    inverse = np.linalg.pinv(terms * root[..., None])
    return np.matvec(inverse, curves.readings * root) @ terms.T


def fit_alone(curves: Cleaned) -> SingleFit:
    """Fit every curve from its second reading to just past its steepest point."""
    cycles = curves.cycles
    usable = curves.usable & ~curves.saturated
    parameters = _first_guess(curves)
    mean, sd = np.broadcast_arrays(PRIOR_MEAN, PRIOR_SD, parameters)[:2]
    mean = np.where(np.arange(growth.PARAMETERS) == STEEPEST, parameters, mean)
    signal, _ = growth.product(parameters, cycles)
    noise, residuals = curves.noise, np.zeros_like(signal)
    for _ in range(ROUNDS):
        window = usable * expit((parameters[:, STEEPEST, None] + REACH - cycles) / FADE)
        variance = noise[:, None] ** 2 + (MODEL_ERROR * signal) ** 2
        weights = np.sqrt(window / (variance + residuals**2 / OUTLIER_DF))
        parameters = solve(curves.readings, weights, parameters, mean, sd).parameters
        signal, _ = growth.product(parameters, cycles)
        residuals = curves.readings - growth.background(parameters, cycles) - signal
        # Smoothed readings have small differences, and show their noise only about the fit.
        quiet = window / (1 + (MODEL_ERROR * signal / noise[:, None]) ** 2)
        freedom = np.maximum(quiet.sum(axis=1) - LOG_AMPLITUDE, 1)
        noise = np.maximum(curves.noise, np.sqrt(np.sum(quiet**2 * residuals**2, axis=1) / freedom))
    return SingleFit(parameters, weights, window, signal, residuals, noise)


def _first_guess(curves: Cleaned) -> Floats:
    """Put the rise where the slope most exceeds an earlier one, which drift alone never does."""
    slopes = curves.slopes
    # The median keeps the end of a hook's fall from passing for a rise.
    usual = np.ma.median(np.ma.masked_invalid(slopes), axis=1, keepdims=True).data
    excess = slopes - np.maximum(np.minimum.accumulate(slopes, axis=1), usual)
    parameters = np.tile(PRIOR_MEAN, (len(slopes), 1))
    parameters[:, STEEPEST] = np.nanargmax(excess, axis=1) + 1 + SPAN / 2
    amplitude = np.maximum(np.nanmax(excess, axis=1) * growth.lead(parameters), curves.noise)
    parameters[:, LOG_AMPLITUDE] = np.log(amplitude)
    return parameters


def fit_together(
    curves: Cleaned, single: SingleFit, groups: Groups, models: Mask, finished: Mask
) -> tuple[Solution, Solution]:
    """Give the wells of a group one shape, so that they differ by a shift, a gain and a background.

    The shape is the median over the `models`, which odd wells cannot pull. The bend is fixed
    first, because rates can be compared only at a common bend. A well that is not `finished`
    borrows its amplitude from those that are.

    Returns
    -------
    paced : Solution
        With the group's bend, and each well's own rate.
    shared : Solution
        With the group's bend and rate.
    """
    start = single.parameters.copy()
    mean, sd = (np.tile(prior, (len(start), 1)) for prior in (PRIOR_MEAN, PRIOR_SD))
    mean[:, STEEPEST] = start[:, STEEPEST]
    log_scale, guided = np.log(curves.scale), groups.count(models) > 0
    solutions = []
    for column in (LOG_BEND, LOG_RATE):
        common = groups.quantile(start[:, column], models)
        start[guided, column] = mean[guided, column] = common[guided]
        sd[guided, column] = HELD
        amplitude = groups.quantile(start[:, LOG_AMPLITUDE] + log_scale, finished) - log_scale
        borrows = guided & ~finished
        mean[borrows, LOG_AMPLITUDE], sd[borrows, LOG_AMPLITUDE] = amplitude[borrows], AMPLITUDE_SD
        solutions.append(solve(curves.readings, single.weights, start, mean, sd))
        start = solutions[-1].parameters.copy()
    paced, shared = solutions
    return paced, shared
