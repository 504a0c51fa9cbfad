"""Limits of detection and of quantification, with their uncertainty."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pcrbayes.design.options import check_between, check_count
from pcrbayes.results import flags
from pcrbayes.results.assay import assay_table
from pcrbayes.results.performance import Performance, performance
from pcrbayes.results.plausibility import LEAST_LOD, LOD_PROBABILITY, assay_flags, is_in_copies
from pcrbayes.results.posterior import Posterior, intervals

# The number of posterior draws for each limit. It puts the Monte Carlo error of the interval's ends
# at about 5% of its width.
_DRAWS = 500
# A preparation error beyond 1.5-fold is taken as a mistake, and not as variation in pipetting.
_OFF_CURVE = np.log(1.5)


def off_the_curve(posterior: Posterior) -> np.ndarray:
    """Return a mask of the qPCR tubes that hold far more or less than their labels imply.

    A tube's median preparation error must exceed 1.5-fold. If all tubes scatter widely, a standard
    on dozens of plates has some such tubes by chance. So they count only if they are at least half
    of their sample's tubes, or if the error is also above three times its fitted scale.
    """
    assert posterior.design.qpcr is not None
    tubes, posterior = posterior.design.qpcr.tubes, posterior.thin(400)
    if "preparation" not in posterior:
        return np.zeros(len(tubes), dtype=bool)
    error = np.abs(np.median(posterior["preparation"], axis=1))
    other_scale, standard_scale = (
        np.median(posterior.get(name, posterior["preparation_sd"]), axis=1)[tubes.target_id]
        for name in ("preparation_sd", "standard_preparation_sd")
    )
    error_scale = np.where(tubes.role == "standard", standard_scale, other_scale)
    is_large = (tubes.spread == 0) & ~tubes.slow & (error > _OFF_CURVE)
    is_majority = is_large.groupby(tubes.sample_id).transform("mean") >= 0.5
    return (is_large & (is_majority | (error > 3 * error_scale))).to_numpy()


def _inherited_flags(posterior: Posterior) -> dict[str, pd.Series]:
    """Return, for each flag of the standard curve, the targets whose limits inherit it."""
    design = posterior.design
    if design.qpcr is None:
        return {}
    assay = assay_table(posterior, 0.95)
    # Without standards a limit is in molecules, and needs no scale.
    calibrated = assay.target.isin(design.targets.target[design.targets.calibrated])
    scales = assay[calibrated & (assay.parameter == "scale")]
    off_curve = design.qpcr.tubes[off_the_curve(posterior)]
    return {flag: design.targets.target[mask] for flag, mask in assay_flags(posterior).items()} | {
        "implausible efficiency": assay.target[flags.has_flag(assay, "implausible efficiency")],
        "rests on the prior": scales.target[scales["flags"] == "rests on the prior"],
        "standards disagree": off_curve.target[off_curve.role == "standard"],
    }


def limit_draws(wells: Performance, count: int, alpha: float, cv: float, fold: float) -> dict:
    """Return posterior draws of the three limits, for the mean of `count` wells.

    `lod` is detected with probability 1 − alpha. `loq` is the quantity at which the mean has the
    coefficient of variation `cv`. `loq_fold` is within `fold` of the truth with probability
    1 − alpha, which by a normal approximation is where one well's squared CV is

        count · (ln fold / Φ⁻¹(1 − alpha/2))² / 2.

    Neither limit of quantification is allowed below the limit of detection.
    """
    lod = wells.lod(count, alpha)
    # The paper's estimate is a draw from the posterior, which doubles the variance of its error.
    variance = count * (np.log(fold) / ndtri(1 - alpha / 2)) ** 2 / 2
    return {
        "lod": lod,
        "loq": np.maximum(lod, wells.quantity_at(count * cv**2)),
        "loq_fold": np.maximum(lod, wells.quantity_at(variance)),
    }


def limits_table(
    posterior: Posterior,
    replicates: int | Iterable[int] = 1,
    alpha: float = 0.05,
    cv: float = 0.35,
    fold: float = 2.0,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Return the table of `Fit.limits`, with a row for each target, replicate count and limit."""
    counts: list[Any] = list(replicates) if isinstance(replicates, Iterable) else [replicates]
    for count in counts or [replicates]:
        check_count("replicates", count)
    check_between("alpha", alpha, 0, 1)
    check_between("cv", cv)
    check_between("fold", fold, 1)
    definitions = {
        "lod": f"detected {100 * (1 - alpha):g}% of the time",
        "loq": f"CV of {100 * cv:g}%",
        "loq_fold": f"within {fold:g}-fold {100 * (1 - alpha):g}% of the time",
    }
    design, inherited = posterior.design, _inherited_flags(posterior)
    posterior = posterior.thin(_DRAWS)
    rows, draws = [], []
    for i, target in enumerate(design.targets.itertuples()):
        wells = performance(posterior, i)
        for count in counts:
            for name, values in limit_draws(wells, count, alpha, cv, fold).items():
                rows.append((target.target, name, count, target.unit, definitions[name]))
                draws.append(np.broadcast_to(values, posterior.size))
    labels = pd.DataFrame(rows, columns=["target", "limit", "replicates", "unit", "definition"])
    table = pd.concat(
        [labels.iloc[:, :3], intervals(np.array(draws), prob), labels.iloc[:, 3:]], axis=1
    )
    raised = {name: reach_flags(table) == name for name in ("unreachable", "may be unreachable")}
    raised |= {flag: table.target.isin(targets) for flag, targets in inherited.items()}
    # k wells are all empty with probability exp(−kλ), whatever the assay.
    least = LEAST_LOD * np.log(alpha) / np.log(0.05) / table.replicates
    upper = intervals(np.array(draws), LOD_PROBABILITY).upper
    impossible = (table.limit == "lod") & (upper < least) & (not design.early_format)
    impossible &= table.target.isin(design.targets.target[is_in_copies(posterior)])
    raised["implausible LoD"] = table.target.isin(table.target[impossible])
    return table.assign(flags=flags.join(raised, len(table)))


def reach_flags(table: pd.DataFrame) -> np.ndarray:
    """Flag the rows whose estimate or upper end is infinite, because of the noise floor."""
    unreachable = [np.isinf(table.estimate), np.isinf(table.upper)]
    return np.select(unreachable, ["unreachable", "may be unreachable"], "")
