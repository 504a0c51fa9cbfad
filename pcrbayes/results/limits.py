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
from pcrbayes.results.posterior import Posterior, intervals

# Draws behind each limit: enough for the interval's ends, to about 5% of its width.
_DRAWS = 500
# An error of preparation beyond 1.5-fold is a mistake, not pipetting.
_OFF_CURVE = np.log(1.5)


def off_the_curve(posterior: Posterior) -> np.ndarray:
    """Tell which qPCR tubes hold far more or less than their labels imply.

    Where all tubes scatter widely, a standard on dozens of plates has some such tubes by chance.
    They count only if they are half of their sample's, or stand out even from that scatter.
    """
    assert posterior.design.qpcr is not None
    tubes, posterior = posterior.design.qpcr.tubes, posterior.thin(400)
    if "preparation" not in posterior:
        return np.zeros(len(tubes), dtype=bool)
    error = np.abs(np.median(posterior["preparation"], axis=1))
    others, standards = (
        np.median(posterior.get(name, posterior["preparation_sd"]), axis=1)[tubes.target_id]
        for name in ("preparation_sd", "standard_preparation_sd")
    )
    usual = np.where(tubes.role == "standard", standards, others)
    off = (tubes.spread == 0) & (error > _OFF_CURVE)
    common = off.groupby(tubes.sample_id).transform("mean") >= 0.5
    return (off & (common | (error > 3 * usual))).to_numpy()


def _doubts(posterior: Posterior) -> dict[str, pd.Series]:
    """Return the targets whose limits inherit each flag from the curve that they are read off."""
    design = posterior.design
    if design.qpcr is None:
        return {}
    assay = assay_table(posterior, 0.95)
    # Without standards a limit is in molecules, and needs no scale.
    calibrated = assay.target.isin(design.targets.target[design.targets.calibrated])
    scales = assay[calibrated & (assay.parameter == "scale")]
    off = design.qpcr.tubes[off_the_curve(posterior)]
    return {
        "implausible efficiency": assay.target[assay["flags"].str.contains("implausible")],
        "rests on the prior": scales.target[scales["flags"] == "rests on the prior"],
        "standards disagree": off.target[off.role == "standard"],
    }


def limit_draws(wells: Performance, count: int, alpha: float, cv: float, fold: float) -> dict:
    """Return the three limits for the mean of `count` wells. No LoQ is below the LoD."""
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
    design, doubts = posterior.design, _doubts(posterior)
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
    raised |= {flag: table.target.isin(targets) for flag, targets in doubts.items()}
    return table.assign(flags=flags.join(raised, len(table)))


def reach_flags(table: pd.DataFrame) -> np.ndarray:
    """Say where the noise floor puts the estimate, or its upper end, out of reach."""
    unreachable = [np.isinf(table.estimate), np.isinf(table.upper)]
    return np.select(unreachable, ["unreachable", "may be unreachable"], "")
