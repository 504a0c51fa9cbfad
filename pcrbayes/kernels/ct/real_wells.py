"""The mixture that allows for outliers and failed wells, and the classical standard curve."""

from math import erfc, exp, inf, log, log1p, sqrt

from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED
from pcrbayes.kernels.jit import jit
from pcrbayes.kernels.special import HALF_LOG_2PI, logaddexp

# This fraction of outlying Cts is logistic about the expected Ct, with this scale in log amount (an
# SD of two cycles). The rest are uniform over the run. With uniform outliers alone, replicates that
# disagreed gave a posterior with separate modes, between which the sampler could not move.
NEAR_OUTLIER_SHARE, OUTLIER_SCALE = 0.75, 0.8
# The rate at an efficiency of 0.95, for which the soft log-uniform prior is not rescaled.
TYPICAL_RATE = log(1.95)
# The soft log-uniform prior is rescaled above about this log amount. Below it, a Ct reflects the
# yield of one molecule more than it does the amount.
STRETCH_ONSET = 0.5


@jit
def mixture(
    kind: int, log_inlier: float, inlier_share: float, contaminant: float
) -> tuple[float, float, float, float]:
    """Return ln(inlier_share · exp(log_inlier) + contaminant), and its three partials.

    `contaminant` is the joint probability of the observation and of an outlier or a failure.
    """
    if contaminant == 0.0:
        return log_inlier + log(inlier_share), 1.0, 1.0 / inlier_share, 0.0
    if inlier_share == 0.0:
        return log(contaminant), 0.0, exp(log_inlier) / contaminant, 1.0 / contaminant
    if log_inlier > 300.0 or log_inlier < -300.0:
        value = logaddexp(log_inlier + log(inlier_share), log(contaminant))
        share = exp(log_inlier - value)
        return value, share * inlier_share, share, exp(-value)
    inlier = exp(log_inlier)
    inverse = 1.0 / (inlier_share * inlier + contaminant)
    return -log(inverse), inlier_share * inlier * inverse, inlier * inverse, inverse


@jit
def _log_normal_cdf(x: float) -> tuple[float, float]:
    """Return ln Φ(x), and its derivative φ(x) / Φ(x)."""
    log_density = -0.5 * x * x - HALF_LOG_2PI
    if x > 0.0:
        value = log1p(-0.5 * erfc(x / sqrt(2.0)))
    elif x > -35.0:
        value = log(0.5 * erfc(-x / sqrt(2.0)))
    else:  # erfc underflows; the asymptotic series for Mills' ratio has an error of 1e-10
        q = 1.0 / (x * x)
        ratio = (1.0 - q * (1.0 - q * (3.0 - 15.0 * q))) / -x
        return log_density + log(ratio), 1.0 / ratio
    return value, exp(log_density - value)


@jit
def normal(
    kind: int, residual: float, noise: float, logit: float
) -> tuple[float, float, float, float]:
    """Return the standard curve's log density or log tail probability, and its three partials.

    A well is detected with probability sigmoid(`logit`), and its residual in y is then Normal(0,
    `noise`). A well that is not detected is right-censored.
    """
    x = residual / noise
    log_detected = -logaddexp(0.0, -logit)
    d_logit = exp(log_detected - logit)
    if kind == OBSERVED:
        value = log_detected - 0.5 * x * x - log(noise) - HALF_LOG_2PI
        return value, -x / noise, (x * x - 1.0) / noise, d_logit
    side = -1.0 if kind == LEFT_CENSORED else 1.0
    tail, slope = _log_normal_cdf(side * x)
    log_undetected = -inf if kind == LEFT_CENSORED else log_detected - logit
    value = logaddexp(log_detected + tail, log_undetected)
    share = exp(log_detected + tail - value)
    slope *= side * share / noise
    return value, slope, -slope * x, d_logit - (1.0 - share)
