"""The prior on phase lengths, and whether the data identify each phase."""

import numpy as np

from pcrbayes.results.posterior import Posterior

# The phases divide this many cycles among them, in proportions with a symmetric Dirichlet prior.
PHASE_HORIZON = 42.0
PHASE_CONCENTRATION = 2.0


def located(posterior: Posterior, target: int) -> tuple[np.ndarray, np.ndarray]:
    """Return whether the data identify each phase's rate, and each length but the last.

    A rate is identified if, with probability above 0.9, a standard or a dilution series has a Ct in
    its phase. A boundary is identified if the rates on both sides are, and the sign of the change
    between them has a probability above 0.975.
    """
    part = posterior.design.qpcr
    assert part is not None
    rows = part.rows[(part.rows.target_id == target) & (part.rows.status == "detected")]
    series = rows.groupby("sample_id").dilution.transform("nunique") > 1
    cts = rows[(rows.role == "standard") | series].groupby("tube").ct.median().to_numpy()
    rates, boundaries = (
        posterior["rate"][target],
        np.cumsum(posterior["phase_lengths"][target], axis=1),
    )
    phase = (cts[:, None, None] > boundaries).sum(axis=-1)
    rate_identified = (
        np.array([(phase == i).any(axis=0).mean() for i in range(rates.shape[1])]) > 0.9
    )
    p_increase = (np.diff(rates, axis=1) > 0).mean(axis=0)
    boundary_identified = (
        rate_identified[:-1]
        & rate_identified[1:]
        & (np.maximum(p_increase, 1 - p_increase) > 0.975)
    )
    # A length needs the boundaries at both of its ends.
    return rate_identified, boundary_identified & np.r_[True, boundary_identified[:-1]]
