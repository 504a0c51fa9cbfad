"""A study's means as they are shown: relative to the baseline group, where there are no standards.

Without standards, a mean's interval is mostly the unknown scale of its target, which every group
shares. Such intervals overlap however clear the difference is. The scale cancels from a ratio.
"""

import numpy as np
import pandas as pd

from pcrbayes.io.words import label
from pcrbayes.report import facts
from pcrbayes.report.terms import baseline_levels
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.posterior import intervals

_NO_SCALE, _RELATIVE = "no standards", "relative to "


def shown_means(fit: Analysis, groups: list[str], by: list[str] | None = None) -> pd.DataFrame:
    """Return the means `by` some columns, by default the `groups`, each with its `bound`.

    A target without standards has them over the mean of its baseline among the `groups`, or of the
    first group that was detected if the baseline was not. A trend is left as it is.
    """
    study = fit.design.regression
    assert study is not None
    of_groups, table = fit.means(groups), fit.means(groups if by is None else by)
    candidates = of_groups[facts.has_flag(of_groups, _NO_SCALE) & (of_groups.detected > 0)]
    if candidates.empty or not groups or not set(groups) <= set(study.factors):
        return facts.bounded(table)
    names, baseline = candidates[groups].astype(object).map(label), baseline_levels(study)
    matches = sum(names[name] == baseline.get(name) for name in groups)
    bases = pd.Series(matches).groupby(candidates.target).idxmax()
    group_logs = fit.log_means(groups).logs
    logs = group_logs if by is None else fit.log_means(by).logs
    for target, base in bases.items():
        rows = (table.target == target).to_numpy()
        ratios = intervals(np.exp(logs[rows] - group_logs[base]), facts.PROB)
        table.loc[rows, list(ratios)] = ratios.to_numpy()
        table.loc[rows, "unit"] = _RELATIVE + ", ".join(
            f"{name} " * (len(groups) > 1) + names[name][base] for name in groups
        )
        table.loc[rows, "flags"] = [
            "; ".join(flag for flag in cell.split("; ") if flag != _NO_SCALE)
            for cell in table["flags"][rows]
        ]
    return facts.bounded(table)


@facts.once_per_fit
def default_means(fit: Analysis) -> pd.DataFrame:
    """Return `shown_means` by the columns that a report shows."""
    # Here, because formulaic is slow to import, and most fits have no formula.
    from pcrbayes.results.means import default_by

    assert fit.design.regression is not None
    return shown_means(fit, default_by(fit.design.regression))


def are_relative(fit: Analysis) -> bool:
    return fit.has("means") and bool(default_means(fit).unit.str.startswith(_RELATIVE).any())
