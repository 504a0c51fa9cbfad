"""Estimated marginal means: what the regression predicts for a group, a site or a date."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from pcrbayes.design.amounts import sample_amounts
from pcrbayes.design.cautions import GROUPED
from pcrbayes.design.covariates import days, is_constant_within, is_number
from pcrbayes.design.effects import level_labels
from pcrbayes.design.regression import Regression
from pcrbayes.design.source import regression_units
from pcrbayes.errors import InputError
from pcrbayes.io.notes import listing
from pcrbayes.io.words import label
from pcrbayes.kernels.quadrature.tables import stratified_uniform
from pcrbayes.results import flags
from pcrbayes.results.contrasts import doubtful_samples, without_reference
from pcrbayes.results.posterior import Posterior, intervals

type By = str | Sequence[str] | None
type At = Mapping[str, Any] | None

# The most rows of a reference grid, before the other factors are averaged over.
_MOST_ROWS = 200_000
# A number with at most so many values sorts the samples into groups, and describes no trend.
_FEW_VALUES = 3
_RESERVED = {"estimate", "lower", "upper", "unit", "flags", "samples", "detected", "chain", "draw"}
# A mean has these flags if any sample of its target or of a reference does.
_INHERITED = (
    "no standards",
    "curve given",
    "implausible efficiency",
    "implausible scale",
    "methods disagree",
    "samples are delayed",
)


@dataclass(frozen=True)
class Means:
    """Draws of log means, with a row of `logs` for each of `rows`.

    `rows` has `target` and the `columns` that were asked for, and then: the `unit`; the number of
    `samples` with just those values, and how many were `detected`; and whether the row is
    `extrapolated` beyond them all. `row_of_sample` is −1 for a studied sample that is in no row.
    `log_increase` is what the half molecule added to `logs`, in the rows with no detection.
    """

    rows: pd.DataFrame
    columns: list[str]
    logs: np.ndarray
    row_of_sample: np.ndarray
    log_increase: np.ndarray

    def involves(self, samples: np.ndarray) -> np.ndarray:
        """Tell which rows have any of the studied samples in a mask."""
        return np.isin(self.rows.index, self.row_of_sample[samples])

    @property
    def not_detected(self) -> np.ndarray:
        return ((self.rows.samples > 0) & (self.rows.detected == 0)).to_numpy()


def marginal_means(posterior: Posterior, summary: pd.DataFrame, by: By, at: At) -> Means:
    """Return the draws behind `Fit.means`."""
    study = posterior.design.regression
    if study is None:
        raise InputError(
            "This fit has no formula, so it has no groups. Fit again with formula=, or see "
            "summary() for each sample."
        )
    table = study.covariates.assign(sample=study.samples["sample"].to_numpy())
    asked = _asked(study, table, by, at)
    columns = list(asked.columns)
    rows = study.targets[["target"]].assign(number=study.targets.index).merge(asked, how="cross")
    detected = summary.detected.to_numpy()[study.samples.index] > 0
    row_of_sample = _matching(table.assign(number=study.owner), rows, ["number", *columns])
    counted = row_of_sample >= 0
    rows["samples"] = np.bincount(row_of_sample[counted], minlength=len(rows))
    rows["detected"] = np.bincount(row_of_sample[counted & detected], minlength=len(rows))

    # ln of a sample's quantity, less this, is its part of the regression.
    scale = (
        np.log(posterior["quantity"][study.references]).mean(axis=1)
        if study.references.size
        else 0.0
    )
    scale = scale + study.log_sampled[:, None]
    if "sample" in columns:
        logs = np.full((len(rows), posterior.size), np.nan)
        logs[row_of_sample[counted]] = (np.log(posterior["quantity"][study.samples.index]) - scale)[
            counted
        ]
    else:
        logs = _predicted(posterior, study, asked)
    units = regression_units(posterior.design).loc[rows.number]
    rows = rows.assign(unit=units.unit.to_numpy(), extrapolated=_extrapolated(study, rows[columns]))
    means = Means(rows.drop(columns="number"), columns, logs, row_of_sample, np.zeros(logs.shape))
    pooled = {name for group in study.groups for name in group.columns} - set(study.factors)
    if not detected.all() and "sample" not in columns and pooled.isdisjoint(columns):
        # Along a trend, the neighbouring values inform one that has no detection.
        trends = [x for x in columns if study.is_numeric(x) and table[x].nunique() > _FEW_VALUES]
        keys = ["number", *(name for name in columns if name not in trends)]
        groups = rows.drop_duplicates(keys)
        of_sample = _matching(table.assign(number=study.owner), groups, keys)
        of_row, rng = _matching(rows, groups, keys), np.random.default_rng(0)
        exposure = _exposure(posterior, study, scale)
        for group in np.setdiff1d(of_sample, np.r_[-1, of_sample[detected]]):
            total = exposure[of_sample == group].sum(axis=0)
            _add_half_molecule(means, of_row == group, total, rng)
    logs += units.log_factor.to_numpy()[:, None]
    kept = ~np.isnan(logs[:, 0])
    row_of_sample = np.where(counted, np.cumsum(kept)[row_of_sample] - 1, -1)
    rows = means.rows[kept].reset_index(drop=True)
    return Means(rows, columns, logs[kept], row_of_sample, means.log_increase[kept])


def means_table(
    posterior: Posterior, summary: pd.DataFrame, means: Means, prob: float
) -> pd.DataFrame:
    rows, study, references = means.rows, posterior.design.regression, posterior.options.reference
    assert study is not None
    raised: dict[str, Any] = {"not detected": means.not_detected, "extrapolated": rows.extrapolated}
    raised["group not detected"] = without_reference(study, summary, means)
    raised |= {flag: inherited(summary, rows.target, references, flag) for flag in _INHERITED}
    raised |= {flag: means.involves(has) for flag, has in doubtful_samples(study, summary).items()}
    for caution in posterior.design.cautions if "sample" not in means.columns else ():
        touched = {
            target: caution.flag == GROUPED
            or any(caution.touches(study, target, study.covariates[x], {x}) for x in means.columns)
            for target in study.targets.target
        }
        raised[caution.flag] = raised.get(caution.flag, False) | rows.target.map(touched)
    named, counts = rows[["target", *means.columns]], rows[["unit", "samples", "detected"]]
    table = pd.concat([named, intervals(np.exp(means.logs), prob), counts], axis=1)
    return table.assign(flags=flags.join(raised, len(table)))


def inherited(
    summary: pd.DataFrame, targets: Any, references: Sequence[str], flag: str
) -> np.ndarray:
    """Tell, for each of some targets, whether any sample of it or of a reference has a flag."""
    flagged = set(summary.target[flags.has_flag(summary, flag)])
    return pd.Series(targets).isin(flagged).to_numpy() | (not flagged.isdisjoint(references))


def default_by(study: Regression) -> list[str]:
    """Return the columns by which a report gives the means.

    They are the factors and the covariates of smooths; or if there are none, the other numbers, or
    else the outermost groups.
    """
    smoothed = [
        name for each in study.smooths for names in each.terms.covariates.values() for name in names
    ]
    slopes = sorted(set().union(*study.fixed.covariates.values()) - set(study.factors))
    outermost = list(study.groups[0].columns) if study.groups else []
    return list(dict.fromkeys([*study.factors, *smoothed[:1]])) or slopes[:1] or outermost


def _asked(study: Regression, table: pd.DataFrame, by: By, at: At) -> pd.DataFrame:
    """Return the combinations of the levels in `by` and of the values in `at`."""
    if not isinstance(at, Mapping | None):
        raise InputError('The argument `at` must map columns to values, as in {"day": [0, 7, 14]}.')
    names = [by] if isinstance(by, str) else list(by or ())
    at, names = dict(at or {}), [name for name in dict.fromkeys(names) if name != "target"]
    for name in [*names, *at]:
        if name not in table or name in _RESERVED:
            known = listing([*study.covariates.columns.difference(list(_RESERVED)), "sample"], 30)
            raise InputError(
                f"There are no means by {name!r}, which is not in the formula. Choose from: "
                f"{known}."
            )
    grouping = {"sample", *(name for group in study.groups for name in group.columns)}
    observed = [name for name in names if name not in at]
    levels = {name: _levels(table[name]) for name in observed}
    levels |= {name: _chosen(study, table[name], values) for name, values in at.items()}
    _check_size(
        np.prod([float(len(each)) for name, each in levels.items() if name not in grouping])
    )
    # Groups have only the combinations that were sampled, and so do nested columns.
    together = [
        name
        for name in levels
        if not is_number(table[name]) or name in observed or name in study.factors
        if set(levels[name]) <= set(table[name])
    ]
    nested = any(is_constant_within(table[a], table[b]) for a, b in permutations(together, 2))
    together = together if nested or grouping.intersection(together) else []
    asked = pd.DataFrame(index=[0])
    if together:
        asked = table[together].astype(object).drop_duplicates()
        asked = asked[asked.isin({name: levels[name] for name in together}).all(axis=1)]
    for name in (name for name in levels if name not in together):
        asked = asked.merge(
            pd.DataFrame({name: pd.Series(levels[name], dtype=object)}), how="cross"
        )
    if "sample" in levels and len(together) < len(levels):
        raise InputError(
            "Each sample has its own covariates, so means by sample cannot be predicted at other "
            "values. Leave out the argument `at`."
        )
    if asked.index.empty:
        raise InputError(
            "No sample has that combination of values. Check the values in the argument `at`."
        )
    order = [*names, *(name for name in at if name not in names)]
    if order:
        asked = asked.sort_values(
            order, key=lambda x: x.map({v: i for i, v in enumerate(levels[x.name])})
        )
    return asked[order].reset_index(drop=True).infer_objects()


def _levels(values: pd.Series) -> list:
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = pd.Series(values.cat.categories)
        with suppress(ValueError):
            if (dates := days(levels)) is not None:
                return list(levels[dates.argsort()])
        return list(levels)
    return list(np.sort(values.unique()) if is_number(values) else values.unique())


def _chosen(study: Regression, column: pd.Series, values: Any) -> list:
    """Check the values at which to predict, and return them written as the samples' are."""
    name = str(column.name)
    values = list(dict.fromkeys([values] if np.ndim(values) == 0 else values))
    known = {label(level): level for level in column.unique()}
    try:
        if not values:
            raise ValueError("it has no values")
        if not study.is_numeric(name):
            return [known[label(value)] for value in values]
        if is_number(column):
            if not np.isfinite(numbers := np.array(values, dtype=float)).all():
                raise ValueError("they must be finite numbers")
            return list(numbers)
        if (dates := days(pd.Series(values, dtype=object))) is None:
            raise ValueError("they must be dates, such as 2024-03-31")
        of_samples = dict(zip(days(column), column, strict=True))  # type: ignore[arg-type]
        written = pd.Timestamp if isinstance(column.iloc[0], pd.Timestamp) else str
        return [of_samples.get(day, written(_date(day))) for day in dates]
    except KeyError as error:
        raise InputError(
            f"{name} has no level {error.args[0]!r}. It has: {listing(known, 12)}."
        ) from None
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The values of {name} in the argument `at` cannot be used: {error}."
        ) from None


def _date(day: float) -> str:
    return str(pd.Timestamp(round(day * 86_400), unit="s")).removesuffix(" 00:00:00")


def _check_size(rows: float) -> None:
    if rows > _MOST_ROWS:
        raise InputError(
            f"These means would need {rows:,.0f} combinations of values, which is too many. Ask "
            "for fewer columns or values."
        )


def _matching(samples: pd.DataFrame, rows: pd.DataFrame, keys: list[str]) -> np.ndarray:
    """Return the position in `rows` of the one that has each sample's values, or −1."""
    wanted, had = (pd.MultiIndex.from_frame(x[keys].astype(object)) for x in (rows, samples))
    return wanted.get_indexer(had)


def _reference_grid(study: Regression, asked: pd.DataFrame) -> tuple[pd.DataFrame, set[str]]:
    """Return rows of covariates to average, each with the `_row` of `asked` that it belongs to.

    Also return the covariates that `asked` fixes. A site fixes its river, for example.
    """
    table, grid, fixed = study.covariates, asked.assign(_row=asked.index), set(asked.columns)
    known = [name for name in asked if asked[name].isin(table[name].unique()).all()]
    for name in table.columns.difference(asked.columns):
        # A column that only sorts the samples into the formula's own cells decides nothing.
        deciding = [x for x in known if any(x in group.columns for group in study.groups)]
        if deciding and is_constant_within(table[name], level_labels(table[deciding])):
            first = table.drop_duplicates(deciding)
            grid[name] = first[name].to_numpy(object)[_matching(grid, first, deciding)]
            fixed.add(name)
        elif name in study.factors:
            _check_size(len(grid) * table[name].nunique())
            grid = grid.merge(pd.DataFrame({name: table[name].unique().tolist()}), how="cross")
        elif is_number(table[name]):
            grid[name] = table[name].mean()
        else:
            dates = days(table[name]) if study.is_numeric(name) else None
            grid[name] = table[name].iloc[0] if dates is None else _date(dates.mean())
    return grid, fixed


def _predicted(posterior: Posterior, study: Regression, asked: pd.DataFrame) -> np.ndarray:
    """Return the linear predictor, with a row for each target and each row of `asked`."""
    grid, fixed = _reference_grid(study, asked)
    row, new = grid.pop("_row").to_numpy(), grid.infer_objects()
    mean = sparse.csr_array((1 / np.bincount(row)[row], (row, range(len(row)))))

    def averaged(level: np.ndarray, levels: int, values: np.ndarray) -> sparse.csr_array:
        """Average the grid's rows of `values`, which multiply the coefficients of their level."""
        at = level.clip(min=0)[:, None] * values.shape[1] + np.arange(values.shape[1])
        entries = (
            (values * (level >= 0)[:, None]).ravel(),
            (np.indices(at.shape)[0].ravel(), at.ravel()),
        )
        return mean @ sparse.csr_array(entries, (len(level), levels * values.shape[1]))

    logs = np.einsum("rp,tdp->trd", mean @ study.matrix_at(new), posterior["effect"])
    logs += (mean @ study.offset(new))[:, None]
    terms = []
    for smooth in study.smooths:
        level, position, splines = smooth.at(study.covariates, new)
        weights = averaged(level, len(smooth.levels), smooth.curved_terms(level, position, splines))
        terms.append((weights, np.moveaxis(posterior[smooth.variable], 3, 1)))
    # The effects of groups that were not asked for average to zero.
    for group in (group for group in study.groups if fixed.issuperset(group.columns)):
        weights = averaged(group.level_of(new), len(group.levels), group.z(study.covariates, new))
        terms.append((weights, np.stack([posterior[name] for name in group.variables], axis=1)))
    for weights, draws in terms:  # The draws have the shape (level, column, draw, target).
        values = weights @ draws.reshape(weights.shape[1], -1)
        logs += np.moveaxis(values.reshape(len(asked), posterior.size, -1), 2, 0)
    return logs.reshape(-1, posterior.size)


def _extrapolated(study: Regression, rows: pd.DataFrame) -> np.ndarray:
    beyond = np.zeros(len(rows), bool)
    for name in filter(study.is_numeric, rows.columns):
        known, values = study.covariates[name], rows[name]
        if not is_number(known):
            dates = days(pd.concat([known.astype(object), values.astype(object)]))
            known, values = np.split(np.asarray(dates), [len(known)])
        beyond |= np.asarray((values < known.min()) | (values > known.max()))
    return beyond


def _exposure(posterior: Posterior, study: Regression, scale: np.ndarray) -> np.ndarray:
    """Return the molecules expected in each studied sample's wells, for each unit of its mean."""
    design = posterior.design
    samples = sample_amounts(design).loc[study.samples.index]
    wells = (samples.wells.clip(lower=1) * np.exp(-samples.start)).to_numpy()
    exposure = wells[:, None] * np.exp(scale)
    if design.kind == "qpcr":
        exposure = exposure * posterior["scale"][samples.target_id]
    return exposure


def _add_half_molecule(means: Means, rows: np.ndarray, exposure: np.ndarray, rng: Any) -> None:
    """Give the rows of a group with no detection Jeffreys's upper bound, as a sample with none has.

    The prior of a coefficient reaches far below one molecule, so by itself it would put the bound
    too low. The term is Gamma(½, rate `exposure`).
    """
    half = ndtri(stratified_uniform(rng, 1, means.logs.shape[1])[0]) ** 2 / 2
    means.log_increase[rows] = np.logaddexp(0, np.log(half / exposure) - means.logs[rows])
    means.logs[rows] += means.log_increase[rows]
