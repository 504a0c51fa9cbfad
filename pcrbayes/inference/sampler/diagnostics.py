"""The checks of the draws, each with advice in plain words."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from pcrbayes.inference.sampler.mixing import bfmi, ess_bulk, ess_tail, r_hat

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
    "part of the posterior. Fit again with smaller steps (--target-accept 0.95), or with a "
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


def mixing(variables: Mapping[str, np.ndarray], among: int = 1) -> pd.DataFrame:
    """Return R-hat and ESS for each entry of some arrays, of shape (chain, draw, ...).

    The fit has `among` times as many entries in all.
    """
    flat = {name: each.reshape(*each.shape[:2], -1) for name, each in variables.items()}
    entries = [(name, i) for name, each in flat.items() for i in range(each.shape[2])]
    draws = np.ascontiguousarray(np.moveaxis(np.concatenate(list(flat.values()), axis=2), -1, 0))
    with np.errstate(all="ignore"):
        table = pd.DataFrame(entries, columns=["name", "position"]).assign(
            r_hat=np.nan_to_num(r_hat(draws), nan=np.inf, posinf=np.inf),
            ess_bulk=np.nan_to_num(ess_bulk(draws)),
            ess_tail=np.nan_to_num(ess_tail(draws)),
            limit=r_hat_limit(among * len(draws)),
        )
    least = np.minimum(table.ess_bulk, table.ess_tail)
    return table.assign(ess=least, slow=(table.r_hat > table.limit) | (least < ESS))


def diagnose(
    mixed: pd.DataFrame, stats: Mapping[str, np.ndarray], label: Callable[[str, int], str]
) -> pd.DataFrame:
    """Return a row for each check, with its worst value. `label` names an entry of `mixed`."""

    def row(check: str, at: int, limit: float) -> tuple:
        return check, mixed[check][at], label(mixed.name[at], mixed.position[at]), limit

    rows = [
        row("r_hat", mixed.r_hat.argmax(), mixed.limit[0]),
        row("ess_bulk", mixed.ess_bulk.argmin(), ESS),
        row("ess_tail", mixed.ess_tail.argmin(), ESS),
        ("divergences", stats["diverging"].sum(), "", 0),
        ("tree_depth", stats["reached_max_treedepth"].mean(), "", DEEP_TREES),
        ("bfmi", bfmi(stats["energy"]).min(), "", BFMI),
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
