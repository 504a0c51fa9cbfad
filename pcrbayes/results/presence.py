"""The posterior probability that a sample holds the target, and the call that follows from it.

Two hypotheses are compared at equal prior odds, by the fitted model's own likelihood:

    presence = L₁ / (L₀ + L₁),    L₀ = p(wells | no target),    L₁ = ∫ p(wells | amount) p(amount).

Without the target, a well can still be positive through non-specific product, a late artefact, an
outlier or a false-positive partition. The amount's prior is flat in its logarithm, from one
molecule in all of the sample's wells. The result is averaged over draws of the other parameters.

Where no blank was positive, the sampler had no rate of such positives to learn. That rate is then
integrated over here, under its prior and the likelihood of the clean blanks.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit, logsumexp

from pcrbayes.design.amounts import measurable_ranges
from pcrbayes.design.indexing import Measurements
from pcrbayes.results.integrals import Integrand, error_scale
from pcrbayes.results.posterior import Posterior, column
from pcrbayes.shared_math.amount_prior import NOTHING
from pcrbayes.shared_math.ct_likelihood import Reaction
from pcrbayes.shared_math.reactions import with_artefacts_fixed

SURE = 0.95
RULES = {
    "quantified": "It holds the target with probability 95% or more, and its estimate is at or "
    "above the limit of quantification, and is not merely a bound.",
    "detected": "It holds the target with probability 95% or more, but the estimate is below that "
    "limit, or is only a bound.",
    "not detected": "It has valid wells, none is positive, and no positive control of its plate "
    "failed.",
    "inconclusive": "Anything else: a signal that contamination, an artefact or a stray well could "
    "explain, such as a single molecule or droplet; or no valid well.",
}
# Each draw also has one node of the trapezoid rule for a rate that was not sampled, so many SDs
# from the median of its prior.
_NODES = np.linspace(-3.0, 4.0, 40)
# The priors of those rates, as the median and the SD of the log odds or of the logarithm: of the
# share of qPCR wells with non-specific product, and of the false positives in a digital well.
_RARE_PRODUCT, _FALSE_POSITIVES = (0.001, 2.0), (0.05, 1.5)
# Rare non-specific product is taken to be one stray molecule, whose log yield has about this SD.
_MOLECULE_SD = 0.7
# The log odds of presence are kept from minus this to twice this, where the probability is 1.
_CERTAIN = 30.0


def presence(posterior: Posterior) -> np.ndarray:
    """Return each sample's posterior probability of holding the target."""
    design, few = posterior.design, posterior.thin(len(_NODES))
    nodes, integrand = np.linspace(_NODES[0], _NODES[-1], few.size), Integrand(few)
    log_weight = np.zeros((len(design.targets), few.size))
    if design.qpcr is not None:
        log_weight += _add_cts(integrand, design.qpcr, nodes)
    if design.digital is not None:
        # In a joint fit the order is shuffled, so that the two methods' rates are independent.
        shuffled = np.random.default_rng(0).permutation(nodes) if design.qpcr else nodes
        log_weight += _add_counts(integrand, design.digital, shuffled)

    ranges = measurable_ranges(design)
    prior = ranges[["start", "width"]].assign(
        depth=np.log(ranges.wells.clip(lower=1)).where(~ranges.digital, 0.0)
    )
    nothing = pd.DataFrame({"shift": NOTHING}, prior.index)
    absent, present = (
        np.array([integral.log_likelihoods(each) for each in values]).T
        for integral, values in map(integrand.integral, (nothing, prior))
    )
    log_weight = log_weight[design.samples.target_id]
    # Draws that were sampled have seen the sample's wells already, and weighted nodes have not.
    either = np.logaddexp(absent, present)
    log_weight = log_weight - either * (np.ptp(log_weight, axis=1, keepdims=True) == 0)
    log_odds = logsumexp(present + log_weight, axis=1) - logsumexp(absent + log_weight, axis=1)
    return expit(log_odds.clip(-_CERTAIN, 2 * _CERTAIN))


def _add_cts(integrand: Integrand, part: Measurements, nodes: np.ndarray) -> np.ndarray:
    """Add the qPCR tubes, and return the log weight of each target's draws."""
    posterior, tubes = integrand.posterior, part.tubes
    sampled = posterior.by_target("nonspecific_share", 0.0).any(axis=1, keepdims=True)
    log_odds = logit(_RARE_PRODUCT[0]) + _RARE_PRODUCT[1] * nodes
    rare = {"nonspecific_share": expit(log_odds), "nonspecific_sd": _MOLECULE_SD}
    rare |= {"nonspecific_log_yield": 0.0}

    def reaction(rows: pd.DataFrame) -> Reaction:
        # Artefacts keep their fitted rate under both hypotheses, so they never show the target.
        fitted, known = with_artefacts_fixed(posterior.well_reaction(rows)), sampled[rows.target_id]
        values = {name: getattr(fitted, name) for name in rare}
        return fitted._replace(
            **{x: np.where(known, 0.0 if values[x] is None else values[x], rare[x]) for x in rare}
        )

    repeated = tubes.sample_id.duplicated(keep=False).to_numpy()[:, None]
    integrand.add_cts(tubes, error_scale(posterior, tubes) * repeated, reaction)
    blanks = np.bincount(part.rows.target_id, part.rows.role == "blank", len(sampled))[:, None]
    has_wells = np.bincount(tubes.target_id, minlength=len(sampled))[:, None] > 0
    return (blanks * log_expit(-log_odds) - nodes**2 / 2) * (has_wells & ~sampled)


def _add_counts(integrand: Integrand, part: Measurements, nodes: np.ndarray) -> np.ndarray:
    """Add the digital wells, and return the log weight of each target's draws."""
    posterior, wells = integrand.posterior, part.tubes
    target, blank = wells.target_id.to_numpy(), wells.role == "blank"
    count = len(posterior.design.targets)
    sampled = np.bincount(target, blank & (wells.positives > 0), count)[:, None] > 0
    sampled |= "false_positive_rate" in posterior.options.priors
    in_well = _FALSE_POSITIVES[0] * np.exp(_FALSE_POSITIVES[1] * nodes)
    rate = np.where(
        sampled[target],
        posterior["false_positive_rate"][target],
        in_well / column(wells, "partitions"),
    )
    # To be cautious, a sample's rain is all taken as negative.
    wells = wells.assign(positives=wells.positives.where(blank, wells.fewest_positives))
    integrand.add_counts(wells, posterior.or_zero("well_sd")[target], rate)
    blanks, has_wells = np.bincount(target, blank, count), np.bincount(target, minlength=count) > 0
    return (-blanks[:, None] * in_well - nodes**2 / 2) * (has_wells[:, None] & ~sampled)


def calls(posterior: Posterior, table: pd.DataFrame, raised: Mapping[str, Any]) -> np.ndarray:
    """Return the call of each row of the summary by the `RULES`, given the `raised` flags."""
    limiting_flags = (
        "below LoD",
        "below LoQ",
        "saturated",
        "censored",
        "lower bound",
        "not replicates",
    )
    not_quantifiable = np.any(
        [np.broadcast_to(raised.get(name, False), len(table)) for name in limiting_flags], 0
    )
    sure = (table.presence >= SURE) & (table.detected > 0)
    sure &= ~np.asarray(raised.get("indistinguishable from blank", False))
    # A negative result is trusted unless its plate has positive controls and all of them failed.
    trusted = np.zeros(len(table), dtype=bool)
    for tubes in (part.tubes for part in posterior.design.parts):
        control_amplified = (table.detected.to_numpy()[tubes.sample_id] > 0) + np.where(
            tubes.role == "positive", 0, np.nan
        )
        controls_passed = (
            pd.Series(control_amplified, tubes.index).groupby(tubes.run).transform("max") != 0
        )
        trusted[tubes.sample_id[controls_passed | (tubes.role != "unknown")]] = True
    # Another product may have hidden the target.
    trusted &= table.presence.notna().to_numpy() | ~np.asarray(raised.get("other product", False))
    conditions = [sure & ~not_quantifiable, sure, (table.detected == 0) & trusted]
    return np.select(conditions, list(RULES)[:-1], "inconclusive")
