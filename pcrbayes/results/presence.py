"""Whether a sample holds the target at all, given what its plate's blanks show.

Either a sample's wells hold only the plate's background, or they hold some target as well. The
blanks say what that background is. Both it and the sample's amount are summed over grids.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax, logsumexp

from pcrbayes.design.indexing import Measurements
from pcrbayes.results.posterior import Posterior, column

SURE = 0.95
RULES = {
    "quantified": "It holds the target with probability 95% or more, and its estimate has two "
    "ends and is at or above the limit of quantification.",
    "detected": "It holds the target with probability 95% or more, but the estimate is below that "
    "limit, or is only a bound.",
    "not detected": "It has valid wells, none is positive, and no positive control of its plate "
    "failed.",
    "inconclusive": "Anything else: a signal that contamination or a stray well could explain, "
    "such as a single molecule; or no valid well.",
}

# Molecules in a well. A sample that holds the target has at least one in three wells.
_STEPS = np.arange(0, 29, 0.5)
_AMOUNTS, _LOG_AMOUNT_PRIOR = 0.3 * np.exp(_STEPS), log_softmax(-2 * np.log1p(_STEPS / 16))
# A clean plate has a spurious signal in one well of a thousand. Few plates are contaminated, and
# of those, each hundredfold level is a tenth as common.
_CLEAN, _DIRTY_SHARE = 0.001, 0.04
_DIRT = 0.03 * np.exp(_STEPS)
_LOG_BACKGROUND_PRIOR = np.r_[
    np.log1p(-_DIRTY_SHARE), np.log(_DIRTY_SHARE) + log_softmax(-_STEPS / 2)
]
_MOST_SUSPICION = np.log(5)
# Contamination is uneven, so counts are negative binomial with these shapes.
_QPCR_SHAPE, _DIGITAL_SHAPE = 2.0, 10.0


def presence(posterior: Posterior) -> np.ndarray:
    """Return each sample's probability of holding the target, from even odds."""
    logs = np.zeros((len(posterior.design.samples), 1 + len(_AMOUNTS)))
    for tubes, blanks, shape in _counts(posterior):
        least = tubes.groupby("sample_id").dilution.transform("min")
        tubes = tubes.assign(
            exposure=tubes.wells * least / tubes.dilution, blank=tubes.role == "blank"
        )
        for run, own in tubes.groupby("run"):
            levels = np.r_[own.clean.iloc[0], own.clean.iloc[0] + _DIRT]
            seen = _log_count(column(blanks[blanks.run == run], "molecules"), levels, shape)
            for blank, rows in own.groupby("blank"):
                total = rows.groupby("sample_id")[["molecules", "wells", "exposure"]].sum()
                molecules, wells, exposure = total.to_numpy().T[..., None, None]
                mean = wells * levels + exposure * np.r_[0, _AMOUNTS][:, None]
                each = _log_count(molecules, mean, shape)
                evidence = 0 if blank else seen.sum(axis=0) + _suspicion(each)
                weights = log_softmax(_LOG_BACKGROUND_PRIOR + evidence, axis=-1)
                logs[total.index] += logsumexp(each + weights, axis=-1)
    present = logsumexp(logs[:, 1:] + _LOG_AMOUNT_PRIOR, axis=1)
    return np.exp(present - np.logaddexp(present, logs[:, 0]))


def calls(posterior: Posterior, table: pd.DataFrame, raised: Mapping[str, Any]) -> np.ndarray:
    """Apply the `RULES` to the summary's rows, given the flags that are `raised`."""
    bounded = ("below LoD", "below LoQ", "saturated", "censored", "lower bound", "not replicates")
    plug_in = np.any([np.broadcast_to(raised.get(name, False), len(table)) for name in bounded], 0)
    sure = (table.presence >= SURE) & (table.detected > 0)
    sure &= ~np.asarray(raised.get("indistinguishable from blank", False))
    # A negative counts only on a plate whose positive controls, if it has any, did not all fail.
    trusted = np.zeros(len(table), dtype=bool)
    for tubes in (part.tubes for part in posterior.design.parts):
        worked = (table.detected.to_numpy()[tubes.sample_id] > 0) + np.where(
            tubes.role == "positive", 0, np.nan
        )
        sound = pd.Series(worked, tubes.index).groupby(tubes.run).transform("max") != 0
        trusted[tubes.sample_id[sound | (tubes.role != "unknown")]] = True
    conditions = [sure & ~plug_in, sure, (table.detected == 0) & trusted]
    return np.select(conditions, list(RULES)[:-1], "inconclusive")


def _suspicion(logs: np.ndarray) -> np.ndarray:
    """Return what the other samples add to each level of background, for each sample.

    A few blanks easily miss a light contamination, which many samples would show as a trace. But
    so would real traces, and so this evidence is limited, and never counts against the blanks'.
    """
    either = np.logaddexp(logs[:, 0], logsumexp(logs[:, 1:] + _LOG_AMOUNT_PRIOR[:, None], axis=1))
    own = either - either[:, :1]
    return (np.clip(own.sum(axis=0) - own, 0, _MOST_SUSPICION) * np.r_[False, _DIRT < 1])[:, None]


def _log_count(molecules: Any, mean: Any, shape: float) -> np.ndarray:
    """Return a negative binomial log probability, less what does not depend on the mean."""
    return -molecules * np.log1p(shape / mean) - shape * np.log1p(mean / shape)


def _counts(posterior: Posterior) -> Iterator[tuple[pd.DataFrame, pd.DataFrame, float]]:
    """Yield for each method the `molecules` in each tube's `wells`, and in each blank well."""
    design, few = posterior.design, posterior.thin(100)
    if (part := design.qpcr) is not None:
        positive = np.bincount(part.rows.tube, part.rows.status != "undetected")
        held = part.tubes.rows * np.exp(np.median(few["log_molecules"], axis=1)) - 0.5
        molecules = np.maximum(held, positive) * (positive > 0)
        tubes = part.tubes.assign(molecules=molecules, wells=part.tubes.rows, clean=_CLEAN)
        yield tubes, _blank_wells(few, part), _QPCR_SHAPE
    if (part := design.digital) is not None:
        tubes = part.tubes
        # Rain counts for a blank, and not for a sample.
        counted = tubes.positives.where(tubes.role == "blank", tubes.fewest_positives)
        molecules = -tubes.partitions * np.log1p(-counted / (tubes.partitions + 0.5))
        tubes = tubes.assign(molecules=molecules, wells=1, clean=_CLEAN)
        if "false_positive_rate" in posterior.options.priors:
            rate = np.median(few["false_positive_rate"], axis=1)[tubes.target_id]
            tubes["clean"] += rate * tubes.partitions
        yield tubes, tubes[tubes.role == "blank"], _DIGITAL_SHAPE


def _blank_wells(posterior: Posterior, part: Measurements) -> pd.DataFrame:
    """Take Cts at face value: a blank that the model calls stray still shows what can happen."""
    blank = (part.rows.role == "blank").to_numpy()
    observations = part.observations.iloc[part.observation_of_row[blank]]
    reaction = posterior.reaction(observations)
    implied = reaction.log_threshold - posterior.distribution.clock(reaction)(
        column(observations, "ct")
    )
    molecules = np.exp(np.median(implied, axis=1).clip(0, 25))
    return observations.assign(
        molecules=molecules * (part.rows.status[blank] != "undetected").to_numpy()
    )
