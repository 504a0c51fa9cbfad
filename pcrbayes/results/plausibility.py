"""Checks of a finished fit against what PCR can do, and the wells that are late artefacts."""

import numpy as np
import pandas as pd

from pcrbayes.kernels.censoring import OBSERVED
from pcrbayes.results.pointwise import ct_log_likelihood
from pcrbayes.results.posterior import Posterior, outcomes

PLAUSIBLE_EFFICIENCY = (0.8, 1.2)
# Poisson sampling alone leaves 5% of wells empty at three copies, so no limit of detection is
# lower. A limit is flagged if its whole 99% interval is under this, which allows labels 10% of
# error. With a 95% interval, one clean simulated design in thirteen was flagged.
LEAST_LOD, LOD_PROBABILITY = 2.7, 0.99
# Real standards hold a median of 0.6 molecules per nominal copy. A scale is flagged if its whole
# interval is beyond this factor from 1.
_SCALE_FACTOR = 3.0
# The paper's birth process, with a dispersion of 1, is the noisiest way to copy a molecule. A
# dispersion is flagged if its interval is above that, and its estimate above this.
_HIGH_DISPERSION = 2.0
# qPCR's share is flagged if its interval excludes 1, and its estimate is beyond this factor from 1.
_SHARE_FACTOR = 1.5


def assay_flags(posterior: Posterior) -> pd.DataFrame:
    """Return a row for each target, and for each flag of its assay whether that is raised."""
    design, targets = posterior.design, posterior.design.targets
    if design.qpcr is None:
        return pd.DataFrame(index=targets.index)
    efficiency = np.median(posterior["efficiency"], axis=1).reshape(len(targets), -1).max(axis=1)
    low, high = PLAUSIBLE_EFFICIENCY
    raised = {"implausible efficiency": (efficiency < low) | (efficiency > high)}
    # An earlier version's fit keeps the flags that it had.
    if not design.early_format:

        def quantiles(name: str) -> np.ndarray:
            return np.quantile(posterior.by_target(name, 1.0), [0.025, 0.5, 0.975], axis=1)

        lower, _, upper = quantiles("scale")
        far = (lower > _SCALE_FACTOR) | (upper < 1 / _SCALE_FACTOR)
        raised["implausible scale"] = far & is_in_copies(posterior)
        lower, median, upper = quantiles("dispersion")
        raised["implausible dispersion"] = (
            (lower > 1) & (median > _HIGH_DISPERSION) & (lower < upper)
        )
        lower, median, upper = quantiles("qpcr_share")
        far = np.abs(np.log(median)) > np.log(_SHARE_FACTOR)
        raised["methods disagree"] = far & ((lower > 1) | (upper < 1)) & (lower < upper)
        raised["samples are delayed"] = posterior.by_target("sample_delay", 0.0).std(axis=1) > 0
    has_qpcr = targets.index.isin(design.qpcr.runs.target_id)
    return pd.DataFrame({flag: mask & has_qpcr for flag, mask in raised.items()})


def is_in_copies(posterior: Posterior) -> np.ndarray:
    """Mark the targets whose standards claim to count the copies in a qPCR well."""
    targets = posterior.design.targets
    return (targets.calibrated & (targets.unit == "copies")).to_numpy()


def artefact_probabilities(posterior: Posterior) -> np.ndarray:
    """Return, for each distinct qPCR observation, the probability that it is a late artefact."""
    part, few = posterior.design.qpcr, posterior.thin(100)
    assert part is not None
    probability, rows = np.zeros(len(part.observations)), part.observations
    possible = few.by_target("artefact_share", 0.0).any(axis=1)[rows.target_id]
    if (chosen := possible & (rows.kind == OBSERVED).to_numpy()).any():
        rows, reaction = rows[chosen], few.reaction(rows[chosen])
        none = reaction._replace(artefact_share=0.0, artefact_ratio=0.0)
        without = few.distribution.log_probability(*outcomes(rows), none)
        probability[chosen] = -np.expm1(without - ct_log_likelihood(few, rows)).mean(axis=1)
    return probability
