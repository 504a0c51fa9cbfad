"""Which of several fits of the same wells predicts them best."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats import compare as arviz_compare
from arviz_stats import loo
from arviz_stats.utils import ELPDData
from scipy.special import logsumexp

from pcrbayes.design.comparisons import unknowns_of_interest
from pcrbayes.design.covariates import covariate
from pcrbayes.design.indexing import Design
from pcrbayes.design.options import check_count
from pcrbayes.design.screening import REASON
from pcrbayes.errors import ConvergenceWarning, InputError, InputWarning, warn
from pcrbayes.fitted import Fit
from pcrbayes.results import pointwise
from pcrbayes.results.leave_out import marginal_clusters
from pcrbayes.results.posterior import Posterior, column

_OBSERVED = ["plate", "well", "target", "partition", "status", "ct", "positives", "partitions"]
# Each of these draws needs an integral for each sample.
_SAMPLE_DRAWS = 800


def compare(
    fits: Mapping[str, Fit],
    *,
    leave_out: str | None = None,
    kfold: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank fits of the same wells by how well each predicts data that it has not seen.

    Every fit is scored in one measure: density per cycle for a Ct, and probability for a non-detect
    or a count.

    Parameters
    ----------
    fits
        From a name to a fit.
    leave_out
        ``"well"``, ``"sample"``, or a column whose groups of samples are left out whole. By default
        it is wells, unless the formulas differ: a well's replicates predict it under any formula.
    kfold
        Refit with each of this many folds held out, in place of PSIS-LOO. It leaves out wells. Use
        it where `bad_k` is more than a few percent of `wells`. A well with no replicate cannot be
        held out, and is not scored.

    Returns
    -------
    DataFrame
        ArviZ's table, best first, and then: the `wells` scored, the largest `pareto_k`, the count
        `bad_k` above ArviZ's limit, whether the fit `converged`, what was `left_out`, and how many
        such `units` there were.
    """
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise InputError("compare needs a dict from names to two or more fits.")
    (first, reference), *others = fits.items()
    for name, fit in others:
        if not _outcomes(fit.analysis.design).equals(_outcomes(reference.analysis.design)):
            raise InputError(
                f"{name!r} and {first!r} are fits of different data, so their scores cannot be "
                "compared. Fit the same wells, in the same order, with the same cycle count."
            )
    for name, fit in fits.items():
        if observed := fit.analysis.settings.get("observations"):
            raise InputError(
                f"The model of {name!r} has observations of its own ({', '.join(observed)}), "
                "which a score of the wells would leave out. ArviZ finds them in its idata."
            )
    converged = {name: fit.converged for name, fit in fits.items()}
    options = [fit.analysis.options for fit in fits.values()]
    if leave_out is None:
        differ = len({"".join((each.formula or "").split()) for each in options}) > 1
        alike = len({each.reference for each in options}) == 1
        leave_out = "sample" if differ and alike and kfold is None else "well"
    wells = None
    if leave_out != "well":
        if kfold is not None:
            raise InputError("kfold leaves out wells. Give leave_out or kfold, but not both.")
        scores, wells = _whole_samples(fits, leave_out)
    elif kfold is None:
        scores = {name: _loo(fit.analysis.posterior) for name, fit in fits.items()}
    else:
        check_count("kfold", kfold, 2)
        scores = {}
        for name, fit in fits.items():
            scores[name], converged[name] = _kfold(name, fit, kfold, progressbar)
    table = arviz_compare(scores, round_to="none")
    ks = {name: np.ravel(np.nan if kfold else score.pareto_k) for name, score in scores.items()}
    table = table.assign(
        wells=wells or scores[first].n_data_points,
        pareto_k=pd.Series({name: k.max() for name, k in ks.items()}),
        bad_k=pd.Series({name: int((k > scores[name].good_k).sum()) for name, k in ks.items()}),
        converged=pd.Series(converged),
        left_out=leave_out,
        units=scores[first].n_data_points,
    )
    if not table.converged.all():
        failed = ", ".join(table.index[~table.converged])
        warn(
            f"These fits did not converge, so their scores are unsure: {failed}.",
            ConvergenceWarning,
        )
    return table


def _outcomes(design: Design) -> pd.DataFrame:
    rows = pd.concat([part.rows for part in design.parts])
    return rows[_OBSERVED].assign(
        cycles=rows.cycles.where(rows.positives.isna() | rows.partition.notna())
    )


def _counted(design: Design) -> pd.DataFrame | None:
    return None if design.digital is None or design.kind == "partitions" else design.digital.tubes


def _scores(
    elpd: np.ndarray, effective: float, draws: int, pareto_k: np.ndarray | None = None
) -> ELPDData:
    limit = min(1 - 1 / np.log10(draws), 0.7)
    return ELPDData(
        elpd=float(elpd.sum()),
        se=float(np.sqrt(len(elpd) * elpd.var())),
        p=effective,
        n_samples=draws,
        n_data_points=len(elpd),
        scale="log",
        warning=pareto_k is not None and bool((pareto_k > limit).any()),
        good_k=limit,
        elpd_i=xr.DataArray(elpd, dims="well"),
        **({} if pareto_k is None else {"pareto_k": xr.DataArray(pareto_k, dims="well")}),
    )


def _psis(log_likelihood: np.ndarray) -> np.ndarray:
    """Return each row's leave-one-out score, its score when left in, and its Pareto k."""
    log_draws = np.log(log_likelihood.shape[1])
    unsmoothed = log_draws - logsumexp(-log_likelihood, axis=1)
    inside = logsumexp(log_likelihood, axis=1) - log_draws
    smooth, too_heavy = pointwise.pareto_tails(log_likelihood)
    result = np.array([unsmoothed, inside, np.where(too_heavy, np.inf, 0.0)])
    if smooth.any():
        values = xr.Dataset({"y": (("chain", "draw", "row"), log_likelihood[smooth].T[None])})
        with warnings.catch_warnings():
            # The table counts the high values of k.
            warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
            warnings.filterwarnings("ignore", "The point-wise LOO is the same")
            scores = loo(
                xr.DataTree.from_dict({"log_likelihood": values}), pointwise=True, reff=1.0
            )
        result[0, smooth], result[2, smooth] = scores.elpd_i, scores.pareto_k.fillna(np.inf)
    return result


def _loo(posterior: Posterior) -> ELPDData:
    design, parts = posterior.design, []
    if design.cts is not None:
        chunks = posterior.chunks(design.cts.observations)
        scores = np.hstack(
            [_psis(pointwise.ct_log_likelihood(posterior, chunk)) for chunk in chunks]
        )
        parts.append(scores[:, design.cts.observation_of_row])
    if (wells := _counted(design)) is not None:
        few = (
            posterior.thin(1000)
            if posterior.options.likelihood and design.qpcr is None
            else posterior
        )
        parts += [
            _psis(
                pointwise.new_well_log_likelihood(few, chunk, pointwise.expected_signal(few, chunk))
            )
            for chunk in few.chunks(wells)
        ]
    elpd, inside, pareto_k = np.hstack(parts)
    return _scores(elpd, float((inside - elpd).sum()), posterior.size, pareto_k)


def _whole_samples(fits: Mapping[str, Fit], column: str) -> tuple[dict[str, ELPDData], int]:
    """Score the samples that all the fits predict, singly or in groups. Also count their wells.

    A target is predicted given its references, and apart from the other targets.
    """
    designs = [fit.analysis.design for fit in fits.values()]
    design, studies = designs[0], [x.regression for x in designs if x.regression is not None]
    if len({each.options.reference for each in designs}) > 1:
        raise InputError("Fits with different references can be compared by their wells alone.")
    if not isinstance(column, str) or column not in design.wells:
        raise InputError(
            f"leave_out is {column!r}, but must be well, sample or a column that groups the "
            f"samples. The columns are: {', '.join(design.wells.columns)}."
        )
    if 0 < len(studies) < len(designs):
        warn(
            "A fit with no formula knows nothing of a new sample, so almost any formula will beat "
            'it. To test a term, compare with a formula that lacks it, such as "1".',
            InputWarning,
        )
    samples = unknowns_of_interest(design, design.options.reference)
    for study in studies:
        samples = samples[samples.index.isin(study.samples.index)]
    names = samples["sample"]
    groups = (names if column == "sample" else covariate(design, names, column)).dropna()
    if groups.nunique() < 2:
        raise InputError(f"The samples have fewer than two values of {column} to leave out.")
    samples, unit = samples.loc[groups.index], pd.factorize(groups)[0]
    cluster, pairs = pd.factorize(pd.MultiIndex.from_arrays([unit, samples.target]))
    unit, scores = pairs.get_level_values(0), {}
    for name, fit in fits.items():
        posterior = fit.analysis.posterior.thin(_SAMPLE_DRAWS)
        table = pd.DataFrame(_psis(marginal_clusters(posterior, samples.index, cluster)).T)
        elpd, inside, k = table.groupby(unit).agg({0: "sum", 1: "sum", 2: "max"}).to_numpy().T
        scores[name] = _scores(elpd, float((inside - elpd).sum()), posterior.size, k)
    return scores, sum(int(part.rows.sample_id.isin(samples.index).sum()) for part in design.parts)


def _folds(design: Design, count: int) -> pd.DataFrame:
    """Deal out each group of replicates among the folds. Each row gets a `sibling` in another."""
    tables, rng = [], np.random.default_rng(0)
    for part in design.parts:
        rows = part.rows.iloc[rng.permutation(len(part.rows))]
        group = rows.groupby(["tube"] if part is design.cts else ["run", "sample_id"])
        table = pd.DataFrame({"group": group.ngroup(), "row": rows.index}, index=rows.index)
        table["fold"] = (group.cumcount() + table.group) % count
        first, second = (table.groupby("group").nth(i).set_index("group") for i in (0, 1))
        table = table[table.group.isin(second.index)]
        use_first = table.fold != table.group.map(first.fold)
        tables.append(
            table.assign(
                sibling=table.group.map(first.row).where(use_first, table.group.map(second.row))
            )
        )
    folds = pd.concat(tables).sort_index()
    if folds.empty:
        raise InputError("K-fold needs replicate wells, and these have none.")
    return folds


def _kfold(name: str, fit: Fit, count: int, progressbar: bool) -> tuple[ELPDData, bool]:
    from pcrbayes.inference.fitting import refit

    design, folds = fit.analysis.design, _folds(fit.analysis.design, count)
    if fit.analysis.settings["extended"] or (
        fit.analysis.options.priors and fit.analysis.priors is None
    ):
        raise InputError(
            f"K-fold cannot refit {name!r}: its own model or priors are not kept in a saved fit. "
            "Compare fits made just now by the standard builders."
        )
    elpd, converged = pd.Series(np.nan, index=folds.index), True
    for _, held in folds.groupby("fold"):
        # Each fold keeps the screening of the whole.
        wells = design.wells.assign(**{REASON: design.wells.get(REASON, "no")})
        wells.loc[held.index, "status"] = "excluded"
        trained = refit(fit, wells, progressbar)
        converged &= trained.converged
        for index, log_likelihood in _held_out(design, trained.analysis.posterior, held):
            elpd[index] = logsumexp(log_likelihood, axis=1) - np.log(log_likelihood.shape[1])
    return _scores(elpd.to_numpy(), np.nan, fit.analysis.posterior.size), converged


def _held_out(design: Design, posterior: Posterior, held: pd.DataFrame) -> Any:
    """Yield rows and their log-likelihood, under the parameters that their siblings were given."""
    for whole, trained in zip(design.parts, posterior.design.parts, strict=True):
        held_rows = held[held.index.isin(whole.rows.index)]
        if held_rows.empty:
            continue
        siblings = trained.rows.loc[held_rows.sibling]
        place = {key: siblings[key].to_numpy() for key in ("tube", "target_id")}
        if whole is design.cts:
            observations = whole.observations.iloc[
                whole.observation_of_row[whole.rows.index.get_indexer(held_rows.index)]
            ]
            for chunk in posterior.chunks(observations.assign(**place).set_axis(held_rows.index)):
                yield chunk.index, pointwise.ct_log_likelihood(posterior, chunk)
        else:
            wells, few = whole.rows.loc[held_rows.index].assign(**place), posterior.thin(1000)
            volume, their = (
                column(t, "partition_volume") / column(t, "dilution") for t in (wells, siblings)
            )
            signal = pointwise.expected_signal(few, wells) * volume / their
            yield held_rows.index, pointwise.new_well_log_likelihood(few, wells, signal)
