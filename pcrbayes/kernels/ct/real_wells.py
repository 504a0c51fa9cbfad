"""What a real well adds to a Ct law, and the classical law that it is compared with."""

from math import erfc, exp, inf, log, log1p, sqrt

from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED
from pcrbayes.kernels.jit import jit
from pcrbayes.kernels.special import HALF_LOG_2PI, logaddexp

# This share of stray Cts is logistic about the expected one, with this scale in log amount (an SD
# of two cycles). The rest fall anywhere in the run.
NEAR_OUTLIER_SHARE, OUTLIER_SCALE = 0.75, 0.8
# An efficiency of 0.95: the rate at which a quantity's prior is not stretched.
TYPICAL_RATE = log(1.95)
# Ct begins to measure the amount, rather than one molecule's yield, near this log amount.
STRETCH_ONSET = 0.5


@jit
def mixture(kind: int, law: float, sound: float, other: float) -> tuple[float, float, float, float]:
    """Return ln(sound · exp(law) + other): the well worked, or something else happened."""
    if other == 0.0:
        return law + log(sound), 1.0, 1.0 / sound, 0.0
    if law > 300.0 or law < -300.0:
        value = logaddexp(law + log(sound), log(other))
        share = exp(law - value)
        return value, share * sound, share, exp(-value)
    worked = exp(law)
    inverse = 1.0 / (sound * worked + other)
    return -log(inverse), sound * worked * inverse, worked * inverse, inverse


@jit
def _log_normal_cdf(x: float) -> tuple[float, float]:
    log_density = -0.5 * x * x - HALF_LOG_2PI
    if x > 0.0:
        value = log1p(-0.5 * erfc(x / sqrt(2.0)))
    elif x > -35.0:
        value = log(0.5 * erfc(-x / sqrt(2.0)))
    else:  # erfc underflows; this series is good to 1e-10
        q = 1.0 / (x * x)
        ratio = (1.0 - q * (1.0 - q * (3.0 - 15.0 * q))) / -x
        return log_density + log(ratio), 1.0 / ratio
    return value, exp(log_density - value)


@jit
def normal(
    kind: int, residual: float, noise: float, logit: float
) -> tuple[float, float, float, float]:
    """The standard curve: a normal residual in y, in a well detected with log odds `logit`."""
    x = residual / noise
    log_detected = -logaddexp(0.0, -logit)
    d_logit = exp(log_detected - logit)
    if kind == OBSERVED:
        value = log_detected - 0.5 * x * x - log(noise) - HALF_LOG_2PI
        return value, -x / noise, (x * x - 1.0) / noise, d_logit
    side = -1.0 if kind == LEFT_CENSORED else 1.0
    tail, slope = _log_normal_cdf(side * x)
    missed = -inf if kind == LEFT_CENSORED else log_detected - logit
    value = logaddexp(log_detected + tail, missed)
    share = exp(log_detected + tail - value)
    slope *= side * share / noise
    return value, slope, -slope * x, d_logit - (1.0 - share)
