"""ArviZ's checks of the draws, each with advice in plain words."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

R_HAT, ESS, BFMI = 1.01, 400, 0.3
# The share of draws whose trajectory may be cut short.
DEEP_TREES = 0.05

_AT_LEAST = ("ess_bulk", "ess_tail", "bfmi")
_MORE = "Fit again with more draws (--draws 4000)"
_ADVICE = {
    "r_hat": "The chains disagree about {parameter} (R-hat {value:.3f}; {limit} at most is "
    f"acceptable). {_MORE}. If that fails, look for wells that contradict each other, such as a "
    "mislabelled standard, and exclude them.",
    "ess_bulk": "The estimate of {parameter} rests on the equal of only {value:.0f} independent "
    f"draws ({{limit}} are needed). {_MORE}.",
    "ess_tail": "The interval of {parameter} rests on the equal of only {value:.0f} independent "
    f"draws ({{limit}} are needed). {_MORE}.",
    "divergences": "The sampler lost its way in {value:.0f} of its draws, so it may have missed "
    "part of the posterior. Fit again with smaller steps (--target-accept 0.99), or with a "
    "simpler model.",
    "tree_depth": "The sampler cut {value:.0%} of its paths short, a sign that the data cannot "
    "tell some parameters apart. Use fewer phases, or give priors for what is known.",
    "bfmi": "The sampler moves slowly between the centre and the tails (BFMI {value:.2f}; at least "
    "{limit} is needed). Give a tighter prior for any scatter that has few replicates.",
}


def r_hat_limit(count: int) -> float:
    """Return 1.01 for one variable, and 0.005 more for each tenfold rise in their number.

    Between sound chains, R-hat's excess is χ² with seven degrees of freedom, times a factor. This
    keeps the chance that the worst of many fails about what it is for one.
    """
    return round(R_HAT + 0.005 * np.log10(count), 3)


def diagnose(
    variables: Mapping[str, np.ndarray],
    stats: Mapping[str, np.ndarray],
    label: Callable[[str, int], str],
    among: int = 1,
) -> pd.DataFrame:
    """Return a row for each check, with its worst value over arrays of shape (chain, draw, ...).

    `label` names an entry of a variable. The fit has `among` times as many variables in all.
    """
    flat = [values.reshape(*values.shape[:2], -1) for values in variables.values()]
    entries = [
        (name, i) for name, each in zip(variables, flat, strict=True) for i in range(each.shape[2])
    ]
    draws = np.moveaxis(np.concatenate(flat, axis=2), -1, 0)
    # R-hat compares halves of chains, so one chain can stand as two.
    split = (
        draws
        if draws.shape[1] > 1
        else draws[..., : draws.shape[2] // 2 * 2].reshape(len(draws), 2, -1)
    )
    with np.errstate(all="ignore"):
        r_hat = np.nan_to_num(array_stats.rhat(split), nan=np.inf, posinf=np.inf)
        bulk = np.nan_to_num(array_stats.ess(draws, method="bulk"))
        tail = np.nan_to_num(array_stats.ess(draws, method="tail", prob=(0.05, 0.95)))
    rows = [
        ("r_hat", r_hat.max(), label(*entries[r_hat.argmax()]), r_hat_limit(among * len(draws))),
        ("ess_bulk", bulk.min(), label(*entries[bulk.argmin()]), ESS),
        ("ess_tail", tail.min(), label(*entries[tail.argmin()]), ESS),
        ("divergences", stats["diverging"].sum(), "", 0),
        ("tree_depth", stats["reached_max_treedepth"].mean(), "", DEEP_TREES),
        ("bfmi", np.min(array_stats.bfmi(stats["energy"])), "", BFMI),
    ]
    table = []
    for check, value, parameter, limit in rows:
        passed = value >= limit if check in _AT_LEAST else value <= limit
        advice = (
            "" if passed else _ADVICE[check].format(parameter=parameter, value=value, limit=limit)
        )
        table.append((check, float(value), float(limit), bool(passed), parameter, advice))
    return pd.DataFrame(table, columns=["check", "value", "limit", "passed", "parameter", "advice"])


def worst(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return each check's worst row, over parts that were sampled apart."""
    every = pd.concat(tables, ignore_index=True)
    excess = (every.value - every.limit) * np.where(every.check.isin(_AT_LEAST), -1, 1)
    return every.loc[excess.groupby(every.check, sort=False).idxmax()].reset_index(drop=True)
