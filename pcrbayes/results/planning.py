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
    """Calculate how many replicates are needed for a goal of detection, precision or power.

    Give at least one of `detection`, `precision` and `fold_change`.

    Parameters
    ----------
    fit : Fit, optional
        A fit of the assay to plan for. Without one, a typical assay is assumed.
    quantity : float
        The quantity that you expect, in the fit's units. For a fold change, give the quantity in
        the lower group.
    detection : float, optional
        The probability with which at least one of a sample's wells should be positive.
    precision : float, optional
        The fraction, such as 0.25, within which the mean of a sample's wells should fall with
        probability 1 − `alpha`. This does not include the uncertainty of the standard curve. If the
        fit's formula has grouping factors, the table also has ``group precision`` rows. Each gives
        the number of sites, samples or wells that would estimate a group's mean with this
        precision, if the rest of the design stayed the same.
    fold_change : float, optional
        The fold change that a two-sided test should detect. The answer is the number of biological
        samples in each of two groups. If the fit's samples are nested in larger units, such as
        sites, it is the number of those units.
    power, alpha : float
        The power and the significance level of that test.
    wells : int
        The number of wells for each biological sample in that test.
    sample_sd : float, optional
        The SD of ln quantity between biological samples. By default it is taken from the fit, which
        must then have a formula and replicated groups.
    prob : float
        The probability of the credible interval.
    **assay
        The assay's parameters, if no fit is given: `efficiency`, `single_copy_ct`, `dispersion`,
        `ct_sd`, `scale`, `preparation_sd` and `cycles`. The defaults are typical of real assays.

    Returns
    -------
    DataFrame
        One row for each target and goal. `estimate` is the number needed, and `unit` says of what.
        `lower` and `upper` show how the uncertainty of the fit affects that number.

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
        raise InputError(
            "fold_change is 1, which is no change. Give the ratio that you want to detect, such "
            "as 2."
        )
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
                    f"plan has no option {name!r}. The options that describe an assay are: "
                    f"{', '.join(_TYPICAL)}."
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
            f"The fit has its own {', '.join(stated)}. Give either a fit or the assay's "
            "parameters, not both."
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
