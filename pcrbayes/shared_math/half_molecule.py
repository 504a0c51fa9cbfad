"""Jeffreys's prior for a sample's amount, as a term that is added after the fit.

Suppose that n wells hold K molecules in all. Under a prior that is flat in ln λ, the posterior of λ
is Gamma(K, n). Under Jeffreys's prior, p(λ) ∝ 1/√λ, it is Gamma(K + ½, n), which is the first plus
an independent Gamma(½, n) variable. The model therefore gives each amount the flat prior, and adds
that variable to the reported quantity. The variable is in no likelihood, so hundreds of nearly
empty samples cannot together bias the assay's parameters, as they would under Jeffreys's prior.
"""

from collections.abc import Mapping
from typing import Any

from pcrbayes.kernels.arrays import Backend
from pcrbayes.shared_math.ct_likelihood import Reaction, WellDistribution

# The 97.5% quantile of a Gamma(½, 1) variable.
_UPPER = 2.512


def half_molecule(
    distribution: WellDistribution, reaction: Reaction, root: Any, samples: Mapping[str, Any]
) -> Any:
    """Return the Gamma(½, n) term, as root² / 2n for a standard normal `root`.

    n counts a sample's wells by their dilution and by their chance of detecting one molecule.
    `reaction` is that of each sample's least dilute tube, and `samples` has the columns `wells`,
    `cycles`, `empty` and `start` of `pcrbayes.design.amounts.sample_amounts`.
    """
    xp, wells = distribution.backend.xp, samples["wells"]
    # The yield, in molecules, that reaches the threshold by the end of the run.
    log_needed = reaction.log_threshold - distribution.clock(reaction)(samples["cycles"])
    needed = xp.exp(xp.minimum(log_needed, 50.0))
    if distribution.likelihood == "normal":
        odds = xp.expm1(_UPPER / wells) ** (1 / reaction.detection_slope)
        exposure = _UPPER / (xp.exp(reaction.detection_midpoint) * odds + needed)
    else:
        chance = _single_molecule_detection(distribution.backend, reaction, needed)
        # In a run too short for one molecule, an empty sample can hold nearly the needed yield.
        several = _UPPER * wells ** (0.5 / xp.sqrt(1 + needed))
        several = several / (needed + xp.sqrt(needed) + 3 / (1 + needed))
        if_empty = xp.sqrt((wells * chance) ** 2 + (several * (1 - chance) ** 2) ** 2)
        exposure = xp.where(samples["empty"], if_empty, wells * xp.maximum(chance, 0.5))
    return root**2 / 2 / exposure * xp.exp(samples["start"])


def _single_molecule_detection(backend: Backend, reaction: Reaction, needed: Any) -> Any:
    """Return P(one molecule's yield > needed) by Wilson and Hilferty's cube root, to about 0.03."""
    dispersion = 1.0 if reaction.dispersion is None else reaction.dispersion
    variance = dispersion + (0.0 if reaction.noise is None else reaction.noise**2)
    z = 3 * (1 - dispersion / 9 - needed ** (1 / 3)) / backend.xp.sqrt(variance)
    return backend.sigmoid(z * (1.6 + 0.07 * z * z))  # approximates the normal cdf
