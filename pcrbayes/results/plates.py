"""The standard curve of each run, which is one qPCR target on one plate."""

from typing import Any

import numpy as np
import pandas as pd

from pcrbayes.results.posterior import Posterior
from pcrbayes.shared_math.ct_likelihood import fitted_clock, usual_rate
from pcrbayes.shared_math.reactions import faster


def plate_curve(posterior: Posterior, run: int) -> tuple[np.ndarray, Any]:
    """Return draws of a run's log threshold, and of the ratio of its rate to its target's."""
    assert posterior.design.qpcr is not None
    tubes = posterior.design.qpcr.tubes
    tube = tubes[tubes.run == run].iloc[0]
    if "tube_log_threshold" not in posterior:
        return posterior["log_threshold"][tube.target_id], 1.0
    rate_ratio = posterior["tube_speed"][tube.tube] if "tube_speed" in posterior else 1.0
    unknown = posterior.design.samples.role == "unknown"
    if "sample_log_rate" in posterior and unknown[tube.sample_id]:
        rate_ratio = rate_ratio / np.exp(
            posterior["sample_log_rate"][unknown[: tube.sample_id].sum()]
        )
    return posterior["tube_log_threshold"][tube.tube], rate_ratio


def plate_parameters(posterior: Posterior, runs: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return draws of the efficiency and of the single-copy Ct, for each of these runs."""
    draws = []
    for run, target in runs.target_id.items():
        threshold, rate_ratio = plate_curve(posterior, run)
        rate = faster(posterior["rate"][target], np.broadcast_to(rate_ratio, posterior.size))
        lengths = posterior["phase_lengths"][target] if "phase_lengths" in posterior else None
        clock = fitted_clock(rate, lengths)
        draws.append((np.expm1(usual_rate(clock)), clock.time_at(threshold)))
    return tuple(np.swapaxes(draws, 0, 1))
