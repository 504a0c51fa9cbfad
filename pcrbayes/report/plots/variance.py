"""The variance of replicate Cts, decomposed by its source."""

import numpy as np
import pandas as pd
from scipy.special import digamma, gammaln, polygamma, softmax

from pcrbayes.results.performance import typical_reaction
from pcrbayes.results.posterior import Posterior
from pcrbayes.shared_math.ct_likelihood import Reaction, WellDistribution


def ct_variances(distribution: WellDistribution, reaction: Reaction) -> pd.DataFrame:
    """Decompose the variance of Ct among occupied wells, by the law of total variance.

    `reaction` has one value of each parameter, and a vector of `log_molecules`. Given N molecules,
    the log yield has mean ψ(N/φ) plus a constant, and variance ψ₁(N/φ). So

        sampling = Var[ln N],
        amplification = Var[ψ(N/φ)] + E[ψ₁(N/φ)] − sampling,
        instrument = s².

    Each is divided by the squared rate at the expected Ct, to give a variance in cycles.
    """
    lam, zero = np.exp(reaction.log_molecules)[:, None], np.zeros_like(reaction.log_molecules)
    sampling = amplification = zero
    if distribution.likelihood != "normal":
        counts, weights = lam, np.ones_like(lam)
        if distribution.start == "poisson":
            # Sum over eight SDs each way, in steps of about a quarter of an SD. The
            # trapezoid rule is accurate to many digits at that step.
            stride = np.ceil(np.sqrt(lam) / 4)
            counts = np.maximum(np.floor(lam - 8 * np.sqrt(lam)), 1) + stride * np.arange(65)
            weights = softmax(counts * np.log(lam) - gammaln(counts + 1), axis=1)

        def mean(values: np.ndarray) -> np.ndarray:
            return (weights * values).sum(axis=1)

        def variance(values: np.ndarray) -> np.ndarray:
            return mean((values - mean(values)[:, None]) ** 2)

        shape = counts / (1.0 if reaction.dispersion is None else reaction.dispersion)
        sampling = variance(np.log(counts))
        amplification = variance(digamma(shape)) + mean(polygamma(1, shape)) - sampling
    instrument = zero if reaction.noise is None else zero + reaction.noise**2
    clock = distribution.clock(reaction)
    ct = clock.time_at(reaction.log_threshold - np.maximum(reaction.log_molecules, 0))
    parts = {"sampling": sampling, "amplification": amplification, "instrument": instrument}
    return pd.DataFrame({name: part / clock.rate_at(ct) ** 2 for name, part in parts.items()})


def typical_variances(posterior: Posterior, target: int, lam: np.ndarray) -> pd.DataFrame:
    """Return `ct_variances` at the medians of a target's parameters."""
    fields = typical_reaction(posterior, target)._asdict()
    medians = {
        name: np.median(draws, axis=0) for name, draws in fields.items() if draws is not None
    }
    return ct_variances(
        posterior.distribution, Reaction(**medians)._replace(log_molecules=np.log(lam))
    )
