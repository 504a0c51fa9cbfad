"""The model of one curve.

In the paper every molecule splits at a rate r, so the product x grows as dx/dt = r x. Here the
rate falls as the product approaches a capacity K:

    dx/dt = r x (1 − (x/K)^(1/a)).

The solution is Richards' curve. A small `a` keeps the full rate until late, and a = 1 is the
logistic. The instrument reads x times a gain, on a background that drifts in a straight line and
settles during the first cycles. Gain and capacity cannot be told apart, and make one parameter.
"""

import numpy as np

from pcrbayes.signals.curves.groups import Floats

# Columns of a table of parameters, which has a row for each well. Taking the amplitude and the
# position at the steepest point keeps them nearly independent of the shape.
OFFSET, DRIFT, SETTLING, LOG_AMPLITUDE, STEEPEST, LOG_RATE, LOG_BEND = range(7)
PARAMETERS = 7

# Real backgrounds settle with time constants of 1 to 4 cycles.
SETTLING_CYCLES = 2.5


def background_terms(cycles: Floats) -> Floats:
    """Return the offset, drift and settling terms, as columns."""
    return np.column_stack([np.ones_like(cycles), cycles, np.exp((1 - cycles) / SETTLING_CYCLES)])


def background(parameters: Floats, cycles: Floats) -> Floats:
    return parameters[:, :LOG_AMPLITUDE] @ background_terms(cycles).T


def product(parameters: Floats, cycles: Floats) -> tuple[Floats, Floats]:
    """Return the product's signal, and its partials by the last four parameters."""
    log_amplitude, steepest, log_rate, log_bend = parameters.T[LOG_AMPLITUDE:, :, None]
    rate, bend = np.exp(log_rate), np.exp(log_bend)
    clock = rate * (cycles - steepest)
    log_used = -np.logaddexp(0, -clock / bend - log_bend)
    spare = -np.expm1(log_used)
    log_growth = bend * (log_used + np.log1p(1 / bend))
    signal = np.exp(log_amplitude + log_growth)
    by_bend = log_growth + spare * (bend - clock) - bend / (1 + bend)
    relative = np.stack([np.ones_like(clock), -rate * spare, clock * spare, by_bend], axis=-1)
    return signal, signal[..., None] * relative


def lead(parameters: Floats) -> Floats:
    """Return the cycles from the Ct to the steepest point: its amplitude over its slope."""
    return (1 + np.exp(parameters[:, LOG_BEND])) / np.exp(parameters[:, LOG_RATE])


def ct(parameters: Floats) -> Floats:
    """Return the cycle at which the steepest tangent leaves the background.

    This is the Cy0 of Guescini et al. (2008). It needs no threshold, so no gain can move it.
    """
    return parameters[:, STEEPEST] - lead(parameters)


def slope(parameters: Floats) -> Floats:
    """Return the steepest rise of the signal per cycle."""
    return np.exp(parameters[:, LOG_AMPLITUDE]) / lead(parameters)
