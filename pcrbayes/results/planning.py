"""Sample size calculations: the numbers of wells and of samples that an experiment needs."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import nctdtr, ndtri, stdtrit

from pcrbayes.design.options import check_between, check_count
from pcrbayes.errors import InputError
from pcrbayes.results import allocation
from pcrbayes.results.analysis import Fitted, analysis_of
from pcrbayes.results.limits import reach_flags
from pcrbayes.results.performance import Performance, performance, qpcr_performance
from pcrbayes.results.posterior import Posterior, tail_points
from pcrbayes.shared_math.ct_likelihood import Reaction, WellDistribution

# The defaults without a fit. The dispersion and ct_sd are the medians of fits to 36 real assays,
# and the efficiency and single-copy Ct lie between the quartiles of those fits.
_TYPICAL = {
    "efficiency": 0.95,
    "single_copy_ct": 38.5,
    "dispersion": 0.26,
    "ct_sd": 0.2,
    "scale": 1.0,
    "preparation_sd": 0.05,
    "cycles": 45.0,
}
_MAX_SAMPLES = 100_000


def plan(
    fit: Fitted | None = None,
    *,
    quantity: float,
    detection: float | None = None,
    precision: float | None = None,
    fold_change: float | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
    wells: int = 3,
    sample_sd: float | None = None,
    prob: float = 0.95,
    **assay: float,
) -> pd.DataFrame:
    """Return the replicates needed for each goal given, as a row for each target and goal.

    Parameters
    ----------
    fit : Fit, optional
        The assay to plan for. The interval shows what its uncertainty does to the answer.
    quantity : float
        The quantity expected, in the fit's units; for a fold change, in the lower group.
    detection : float, optional
        Goal: this probability that at least one of a sample's wells is positive.
    precision : float, optional
        Goal: a sample's mean within this fraction, such as 0.25, with probability 1 − `alpha`.
        The uncertainty of the standard curve comes on top. If the fit's formula has grouping
        factors, rows of ``group precision`` follow: how many sites, samples or wells would each by
        itself give a group's mean that precision, with the rest of the design as it was.
    fold_change : float, optional
        Goal: a two-sided test at level `alpha` finds this change with probability `power`. The
        answer is biological samples in each of two groups, with `wells` wells each; or, if the
        fit's samples are nested in sites or the like, the number of those.
    sample_sd : float, optional
        The SD of ln quantity between biological samples. A fit with a formula has its own.
    **assay
        Without a fit: `efficiency`, `single_copy_ct`, `dispersion`, `ct_sd`, `scale`,
        `preparation_sd` and `cycles`. Those not given are typical of real assays.

    Examples
    --------
    >>> plan(quantity=0.5, detection=0.95)[["goal", "estimate", "unit"]]
            goal  estimate              unit
    0  detection       6.0  wells per sample
    """
    requested = {"detection": detection, "precision": precision, "fold_change": fold_change}
    goals = {name: value for name, value in requested.items() if value is not None}
    if not goals:
        raise InputError("Give a goal to plan for: detection, precision or fold_change.")
    for name, value in {"quantity": quantity, "power": power, "alpha": alpha, **goals}.items():
        check_between(name, value, 0, 1 if name in ("power", "alpha", "detection") else np.inf)
    check_count("wells", wells)
    if fold_change == 1:
        raise InputError("fold_change is 1, which is no change.")
    if sample_sd:
        check_between("sample_sd", sample_sd)

    rows, posterior = [], None if fit is None else analysis_of(fit).posterior.thin(500)
    for target, (assay_performance, fitted_sd, references) in _assays(posterior, assay).items():
        biological_sd = fitted_sd if sample_sd is None else sample_sd
        tube, well = allocation.technical_variances(assay_performance, references, quantity)
        sample = tube + (0.0 if biological_sd is None else biological_sd**2)
        stages = [] if posterior is None else allocation.stages(posterior, target, sample, well)
        answers = []
        if detection is not None:
            with np.errstate(divide="ignore"):
                needed = np.log1p(-detection) / -np.abs(np.log(assay_performance.miss(quantity)))
            answers.append(("detection", detection, needed, "wells per sample"))
        if precision is not None:
            allowed = (np.log1p(precision) / ndtri(1 - alpha / 2)) ** 2
            rest = allowed - assay_performance.tube_variance
            needed = np.where(rest > 0, assay_performance.variance(quantity) / np.abs(rest), np.inf)
            answers.append(("precision", precision, needed, "wells per sample"))
            for needed, unit in allocation.for_precision(stages, allowed):
                answers.append(("group precision", precision, needed, unit))
        if fold_change is not None:
            if biological_sd is None:
                raise InputError(
                    f"A fold change of {target!r} needs sample_sd, the SD of ln quantity "
                    "between biological samples, or a fit with a formula and replicated groups."
                )
            variance, unit = sample + well / wells, "samples"
            if stages:
                variance, unit = allocation.independent_unit(stages, wells)
            needed = _group_size(abs(np.log(fold_change)) / np.sqrt(variance), power, alpha)
            answers.append(("fold_change", fold_change, needed, f"{unit} per group"))
        for goal, value, needed, unit in answers:
            whole = np.ceil(np.maximum(needed, 1) - 1e-9)
            counts = np.quantile(whole, tail_points(prob), method="nearest")
            rows.append((target, goal, value, *counts, unit))
    table = pd.DataFrame(
        rows, columns=["target", "goal", "value", "estimate", "lower", "upper", "unit"]
    )
    return table.assign(flags=reach_flags(table))


def _group_size(effect: Any, power: float, alpha: float) -> np.ndarray:
    """Return the smallest n per group at which a two-sided, two-sample t test has this power.

    `effect` is the difference of means in SDs. The power is P(T > t), where t is the 1 − alpha/2
    quantile on 2n − 2 degrees of freedom, and T is noncentral t with noncentrality effect · √(n/2).
    Rejections in the opposite tail are ignored. n is found by bisection.
    """
    low, high = np.ones_like(effect), np.full_like(effect, _MAX_SAMPLES)
    for _ in range(18):
        n = np.ceil((low + high) / 2)
        type_two_error = nctdtr(
            2 * n - 2, effect * np.sqrt(n / 2), stdtrit(2 * n - 2, 1 - alpha / 2)
        )
        # SciPy gives NaN for some tails too small to represent.
        enough = ~(type_two_error > 1 - power)
        low, high = np.where(enough, low, n), np.where(enough, n, high)
    return np.where(high < _MAX_SAMPLES, high, np.inf)


def _assays(
    posterior: Posterior | None, stated: dict[str, float]
) -> dict[str, tuple[Performance, Any, list]]:
    """Return each target's `Performance`, its biological SD or None, and its references' too."""
    if posterior is None:
        for name, value in stated.items():
            if name not in _TYPICAL:
                raise InputError(
                    f"plan has no option {name!r}. An assay has: {', '.join(_TYPICAL)}."
                )
            if value != 0 or not name.endswith("_sd"):
                check_between(name, value)
        p = {name: np.array([value]) for name, value in (_TYPICAL | stated).items()}
        rate = np.log1p(p["efficiency"])
        reaction = Reaction(
            0.0, rate * p["single_copy_ct"], rate, None, p["dispersion"], rate * p["ct_sd"]
        )
        wells = qpcr_performance(
            WellDistribution(), reaction, p["cycles"][0], p["scale"], p["preparation_sd"]
        )
        return {"stated assay": (wells, None, [])}
    if stated:
        raise InputError(
            f"The fit has its own {', '.join(stated)}. Give a fit or values, not both."
        )
    by_target = {
        name: performance(posterior, i) for i, name in enumerate(posterior.design.targets.target)
    }
    sample_sds = {}
    if "sample_sd" in posterior:
        sample_sds = dict(
            zip(posterior.dataset.indexes["replicated_target"], posterior["sample_sd"], strict=True)
        )
    references = [by_target[name] for name in posterior.options.reference]
    studied = [name for name in by_target if name not in posterior.options.reference]
    return {name: (by_target[name], sample_sds.get(name), references) for name in studied}
