"""Sampling until the draws pass their checks, within a bound."""

import gc
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pcrbayes.inference.sampling import Effort

ATTEMPTS = 4
# Draws are added up to this many a chain, which bounds the time and the memory.
_MOST_DRAWS = 4000
_CURED_BY_MORE = {"r_hat", "ess_bulk", "ess_tail"}
# Up to this shortfall, half as many draws again are enough. The worst R-hat of thousands of
# parameters often misses by so little, and there draws cost the most.
_SLIGHT = 1.2


class Outcome(NamedTuple):
    idata: xr.DataTree
    checks: pd.DataFrame
    effort: Effort
    attempts: int


def persevere(
    draw: Callable[[Effort], xr.DataTree],
    check: Callable[[xr.DataTree], pd.DataFrame],
    effort: Effort,
    attempts: int,
    announce: Callable[[str], None],
) -> Outcome:
    """Draw and check. Draws that are only too few are added to, and faulty ones are replaced."""
    idata, stuck = draw(effort), 0
    for attempt in range(1, attempts + 1):
        checks = check(idata)
        failed = list(checks.check[~checks.passed])
        # Chains on different peaks may be cured by tuning, and will not be by more draws.
        apart = bool(checks.set_index("check").value.r_hat > 1.2)
        too_few = set(failed) <= _CURED_BY_MORE and not apart
        stuck += apart
        if not failed or attempt == attempts or stuck == 2:
            break
        news = f"The draws failed a check ({', '.join(failed)})."
        if too_few and effort.draws < _MOST_DRAWS:
            more = effort.draws // 2 if _shortfall(checks) < _SLIGHT else effort.draws
            more = min(more, _MOST_DRAWS - effort.draws)
            announce(f"{news} Adding {more:,} draws to each chain.")
            idata = _joined(idata, draw(replace(effort, draws=more)))
            effort = replace(effort, draws=effort.draws + more)
        else:
            announce(f"{news} Sampling again, with more care.")
            # If the most draws are still too few, chains are sticking where their steps are long.
            effort = _more_careful(effort, too_few or "divergences" in failed)
            idata = draw(effort)
        gc.collect()  # a DataTree refers to itself, so the earlier draws would stay in memory
    return Outcome(idata, checks, effort, attempt)


def _shortfall(checks: pd.DataFrame) -> float:
    """Return the factor by which the draws are too few. R-hat's excess falls as their inverse."""
    value, limit = (checks.set_index("check")[column] for column in ("value", "limit"))
    ess = min(value.ess_bulk, value.ess_tail)
    return max((value.r_hat - 1) / (limit.r_hat - 1), limit.ess_bulk / max(ess, 1))


def _more_careful(effort: Effort, shorter_steps: bool) -> Effort:
    accept = 1 - (1 - effort.target_accept) / 4 if shorter_steps else effort.target_accept
    return replace(effort, tune=min(2 * effort.tune, 1600), target_accept=accept)


def _joined(first: xr.DataTree, second: xr.DataTree) -> xr.DataTree:
    """Continue each chain with an independent one. Split R-hat still sees the two apart."""
    groups = {}
    for name in first.children:
        both = xr.concat([first[name].to_dataset(), second[name].to_dataset()], "draw")
        groups[name] = both.assign_coords(draw=np.arange(both.sizes["draw"]))
    return xr.DataTree.from_dict(groups)
