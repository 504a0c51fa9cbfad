"""The checks of the draws, each with advice in plain words. ArviZ computes their statistics."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

# The limits that Vehtari et al. (2021) and Betancourt (2017) recommend, and that PyMC applies.
R_HAT, ESS, BFMI = 1.01, 400, 0.3
# The share of draws whose trajectory may reach the maximum tree depth.
DEEP_TREES = 0.05

_COLUMNS = ["check", "value", "limit", "passed", "parameter", "advice"]
_AT_LEAST = ("ess_bulk", "ess_tail", "bfmi")
# The advice is to take so many draws, or twice as many as have failed if that is more.
_MORE_DRAWS = 4000
_MORE = "Fit again with more draws (--draws {draws})"
_DISAGREE = (
    "The chains disagree about {parameter} (R-hat {value:.3f}; {limit} at most is acceptable). "
    f"{_MORE}."
)
_ADVICE = {
    "r_hat": _DISAGREE,
    "r_hat_effects": _DISAGREE,
    "ess_bulk": "The estimate of {parameter} rests on the equal of only {value:.0f} independent "
    f"draws ({{limit}} are needed). {_MORE}.",
    "ess_tail": "The interval of {parameter} rests on the equal of only {value:.0f} independent "
    f"draws ({{limit}} are needed). {_MORE}.",
    "divergences": "The sampler had {value:.0f} divergent transitions, so it may have missed part "
    "of the posterior. If you gave --tune or --target-accept, leave them out, so that it can "
    "choose smaller steps itself. Otherwise simplify the model, or give priors for what is known.",
    "tree_depth": "The sampler cut {value:.0%} of its trajectories short, a sign that the data "
    "cannot tell some parameters apart. Give priors for what is known.",
    "bfmi": "The sampler moves slowly between the centre and the tails (BFMI {value:.2f}; at least "
    "{limit} is needed). Give a tighter prior for any scatter that has few replicates.",
    "truncated_grids": "In {value:.0%} of the draws, a sample's likelihood was spread too widely "
    "for the quadrature to cover it. Look for wells that contradict their replicates, and for a "
    "fixed noise or dispersion that is far too small.",
}
_NAMES = {
    "r_hat": "R-hat",
    "r_hat_effects": "R-hat",
    "ess_bulk": "effective sample size",
    "ess_tail": "effective sample size",
    "bfmi": "BFMI",
}


class Restart(NamedTuple):
    """A run of the sampler that was discarded, for the checks that it `failed`."""

    failed: list[str]
    divergences: int


def in_words(checks: Sequence[str]) -> str:
    return " and ".join(dict.fromkeys(_NAMES.get(x, x.replace("_", " ")) for x in checks))


def effects_limit(count: int) -> float:
    """Return R-hat's limit for the worst of many effects: 0.005 more for each tenfold rise.

    Between four converged chains, R-hat − 1 is about χ² with seven degrees of freedom, times a
    factor. This limit keeps the chance that the worst of many fails about what it is for one.
    """
    return round(R_HAT + 0.005 * np.log10(max(count, 1)), 3)


def mixing(entries: pd.DataFrame, draws: np.ndarray, effects: int) -> pd.DataFrame:
    """Add R-hat and the effective sample sizes to rows of `entry_table` that say which are `free`.

    `draws` has shape (chain, draw, entry), and the whole fit has so many `effects`. An entry that
    is not free is a function of others, whose effective sample sizes stand for its own.
    """
    draws = np.ascontiguousarray(np.moveaxis(draws, -1, 0))
    # A transform may leave an entry constant, such as the first of a Cholesky factor.
    varies = ~(np.ptp(draws, axis=(1, 2)) == 0)
    table, draws = entries[varies].copy(), draws[varies]
    table["limit"] = np.where(table.is_parameter, R_HAT, effects_limit(effects))
    table[["r_hat", "ess_bulk", "ess_tail"]] = np.inf
    free = table.free.to_numpy()
    with np.errstate(all="ignore"):
        # One chain has no R-hat, but its two halves do.
        chains = (
            draws
            if draws.shape[1] > 1
            else np.concatenate(np.split(draws[..., : draws.shape[2] // 2 * 2], 2, axis=2), axis=1)
        )
        if len(table):
            table["r_hat"] = np.nan_to_num(array_stats.rhat(chains), nan=np.inf, posinf=np.inf)
        if free.any():
            table.loc[free, "ess_bulk"] = np.nan_to_num(array_stats.ess(draws[free], method="bulk"))
            tail = array_stats.ess(draws[free], method="tail", prob=(0.05, 0.95))
            table.loc[free, "ess_tail"] = np.nan_to_num(tail)
    ess = np.minimum(table.ess_bulk, table.ess_tail)
    return table.assign(ess=ess, slow=(table.r_hat > table.limit) | (ess < ESS))


def diagnose(
    mixed: pd.DataFrame,
    stats: Mapping[str, np.ndarray],
    label: Callable[[str, int], str],
    advice: Callable[[str], str] = lambda _: "",
) -> pd.DataFrame:
    """Return a row for each check, with its worst value.

    `label` names an entry of `mixed`. If a check failed, the column `cause` holds the `advice` on
    the variable that mixed worst.
    """
    draws = max([_MORE_DRAWS, *(2 * values.shape[1] for values in stats.values())])

    def worst_entry(check: str, values: pd.Series, limit: float) -> list[tuple]:
        if values.empty:
            return []
        at = values.idxmin() if check in _AT_LEAST else values.idxmax()
        return [_row(check, values[at], limit, label(mixed["name"][at], mixed.position[at]), draws)]

    effects = mixed[~mixed.is_parameter]
    rows = worst_entry("r_hat", mixed.r_hat[mixed.is_parameter], R_HAT)
    rows += worst_entry("r_hat_effects", effects.r_hat, effects.limit.max())
    rows += worst_entry("ess_bulk", mixed.ess_bulk, ESS)
    rows += worst_entry("ess_tail", mixed.ess_tail, ESS)
    if "diverging" in stats:  # A model without a gradient is not sampled by NUTS.
        rows.append(_row("divergences", stats["diverging"].sum(), 0))
        rows.append(_row("tree_depth", stats["reached_max_treedepth"].mean(), DEEP_TREES))
        rows.append(_row("bfmi", array_stats.bfmi(stats["energy"]).min(), BFMI))
    table = pd.DataFrame(rows, columns=_COLUMNS)
    cause = "" if table.passed.all() or mixed.empty else advice(mixed["name"][mixed.ess.idxmin()])
    return table.assign(cause=cause)


def _row(check: str, value: float, limit: float, parameter: str = "", draws: int = 0) -> tuple:
    passed = value >= limit if check in _AT_LEAST else value <= limit
    fields = {"parameter": parameter, "value": value, "limit": limit, "draws": draws}
    advice = "" if passed else _ADVICE[check].format(**fields)
    return check, float(value), float(limit), bool(passed), parameter, advice


def combined(
    tables: Sequence[pd.DataFrame], restarts: Sequence[Restart], truncated: float | None = None
) -> pd.DataFrame:
    """Return the checks of a whole fit, from those of the parts that were sampled apart.

    `truncated` is the share of the draws at which a grid of the quadrature was cut short. The rows
    about `restarts` are a record, which has no limit. The advice of the last failed check ends with
    the causes of all the parts' failures.
    """
    rows = [row for table in tables for row in table[_COLUMNS].itertuples(index=False, name=None)]
    every = pd.DataFrame(rows, columns=_COLUMNS)
    excess = (every.value - every.limit) * np.where(every.check.isin(_AT_LEAST), -1, 1)
    excess = excess.fillna(np.inf)  # a statistic that is undefined has failed its check
    worst = {check: rows[at] for check, at in excess.groupby(every.check).idxmax().items()}
    divergences = every.value[every.check == "divergences"].sum()
    worst["divergences"] = _row("divergences", divergences, 0)
    if truncated is not None:
        worst["truncated_grids"] = _row("truncated_grids", truncated, 0)
    failed = ", ".join(dict.fromkeys(check for each in restarts for check in each.failed))
    record = [
        _row("restarts", len(restarts), np.inf, failed),
        _row("discarded_divergences", sum(each.divergences for each in restarts), np.inf),
    ]
    checks = pd.DataFrame([*(worst[x] for x in _ADVICE if x in worst), *record], columns=_COLUMNS)
    if causes := dict.fromkeys(cause for table in tables for cause in table.cause if cause):
        last = checks.index[~checks.passed][-1]
        checks.loc[last, "advice"] = " ".join([checks.advice[last], *causes])
    return checks
