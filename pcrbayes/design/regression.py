"""A formula over the samples' covariates, checked and turned into matrices."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd

from pcrbayes.design.comparisons import studied_samples, unknowns_of_interest
from pcrbayes.design.covariates import covariate, days, is_constant_within, is_number, with_levels
from pcrbayes.design.effects import GroupEffect, Smooth, stacked
from pcrbayes.design.formula_parts import FormulaParts, split_formula
from pcrbayes.design.formulas import Terms, covariates_of
from pcrbayes.design.indexing import Design
from pcrbayes.design.source import log_sampled
from pcrbayes.errors import InputError
from pcrbayes.io.words import label


@dataclass(frozen=True, eq=False)
class Regression:
    """The unknown samples of the targets of interest, against their covariates.

    Attributes
    ----------
    samples
        Those rows of `Design.samples`. Each of the next four has a row for each of them.
    references
        The `sample_id` of the same sample in each reference target.
    covariates
        The columns that the formula names.
    matrix
        The population-level terms. The intercept is first, and the smooths' straight parts last.
    log_sampled
        ln of how much was sampled, relative to the references' if there are any. With this as an
        offset, the regression is on concentration.
    baseline
        The covariates' values at which every term but the intercept is zero.
    left_out
        The names of the unknowns that lack a covariate, and so are not in the regression.
    """

    samples: pd.DataFrame
    references: np.ndarray
    covariates: pd.DataFrame
    matrix: pd.DataFrame
    log_sampled: np.ndarray
    fixed: Terms
    groups: list[GroupEffect]
    smooths: list[Smooth]
    offsets: list[Terms]
    baseline: str
    left_out: list[str]

    @cached_property
    def targets(self) -> pd.DataFrame:
        """One row for each target, saying whether it is `replicated` beyond one sample a group."""
        groups = self.samples.groupby(["target_id", "target"], sort=False)
        table = groups.size().rename("samples").reset_index()
        return table.assign(replicated=table.samples > self.matrix.shape[1])

    @cached_property
    def owner(self) -> np.ndarray:
        """Each sample's position in `targets`."""
        return pd.Index(self.targets.target_id).get_indexer(self.samples.target_id)

    def offset(self, new: pd.DataFrame | None = None) -> np.ndarray:
        """Return the sum of the formula's offsets, for the samples or for `new` covariates."""
        table = self.covariates if new is None else new
        values = (x.matrix if new is None else self._extended(x, new) for x in self.offsets)
        return sum((each.to_numpy()[:, 0] for each in values), np.zeros(len(table)))

    def matrix_at(self, new: pd.DataFrame) -> np.ndarray:
        """Return the rows of `matrix` for new covariates."""
        straight = [x.straight_terms(*x.at(self.covariates, new)[:2]) for x in self.smooths]
        every = pd.concat([self._extended(self.fixed, new), *straight], axis=1)
        return every.loc[:, ~every.columns.duplicated()][self.matrix.columns].to_numpy(float)

    def _extended(self, terms: Terms, new: pd.DataFrame) -> pd.DataFrame:
        return terms.extended(stacked(self.covariates, new).__getitem__, len(new))

    @property
    def all_terms(self) -> list[Terms]:
        smooths, groups = [x.terms for x in self.smooths], [x.terms for x in self.groups]
        return [self.fixed, *self.offsets, *smooths, *groups]

    def is_numeric(self, name: str) -> bool:
        """Tell whether the formula takes a covariate as a number or a date, and not as a label."""
        used = any(name in names for each in self.all_terms for names in each.covariates.values())
        return (
            used
            and name not in self.factors
            and (is_number(self.covariates[name]) or days(self.covariates[name]) is not None)
        )

    @cached_property
    def factors(self) -> list[str]:
        """The covariates that the population-level terms or a smooth's `by` take as categories."""
        names = [smooth.part.by for smooth in self.smooths if smooth.part.by]
        for name in sorted(set().union(*self.fixed.covariates.values())):
            values, new = self.covariates[name], self.covariates[:1].copy()
            # Only a category gives a column more for a value that no sample has.
            between = np.unique(values)[:2].mean() if is_number(values) else "1901-02-03"
            try:
                self._extended(self.fixed, new.assign(**{name: between}))
                if not is_number(values) and days(values) is None:
                    names.append(name)
            except InputError:
                names.append(name)
        return list(dict.fromkeys(names))


def regression(design: Design) -> Regression:
    """Check the formula, the references and the baseline against the wells."""
    options, formula = design.options, str(design.options.formula)
    parts = split_formula(formula)
    unknowns = unknowns_of_interest(design, options.reference)
    columns = {name: covariate(design, unknowns["sample"], name) for name in _named(parts)}
    table = pd.DataFrame(dict(sorted(columns.items())), unknowns.index)
    if (absent := table.isna().all()).any() or table.isna().any(axis=1).all():
        name = absent.idxmax() if absent.any() else " or ".join(table.columns[table.isna().any()])
        raise InputError(
            f"Covariate {name!r} is missing for every unknown sample. Fill in that column, or "
            "remove it from the formula."
        )
    complete = table.notna().all(axis=1)
    samples, references = studied_samples(design, options.reference, unknowns[complete])
    table = table[complete].reset_index(drop=True)
    table = table.assign(**{name: with_levels(table[name], options.baseline) for name in table})
    for name in table.columns[table.nunique() == 1]:
        if name not in {x for offset in parts.offsets for x in covariates_of(f"I({offset})")}:
            raise InputError(
                f"The formula {formula!r} compares nothing by {name}, which is "
                f"{label(table[name][0])} in every sample. A covariate must differ between samples."
            )

    fixed = Terms.of(parts.fixed, table.__getitem__, len(table))
    smooths = [Smooth.of(part, table) for part in parts.smooths]
    offsets = [Terms.of(f"0 + I({text})", table.__getitem__, len(table)) for text in parts.offsets]
    sampled = log_sampled(design, samples, references, table.columns)
    study = Regression(
        samples,
        references,
        table,
        _with_straight_parts(_checked(fixed, formula, samples), smooths, table),
        sampled,
        fixed,
        [GroupEffect.of(part, table) for part in parts.groups],
        smooths,
        offsets,
        _baseline(fixed, table, formula, options.baseline),
        list(unknowns["sample"][~complete].unique()),
    )
    for text, offset in zip(parts.offsets, offsets, strict=True):
        if offset.matrix.shape[1] != 1:
            raise InputError(f"offset({text}) needs numbers. Give it a numeric column.")
    for terms in study.all_terms:
        _check_finite(terms.matrix, samples)
    for number, target in enumerate(study.targets.target):
        _check_rank(study, study.owner == number, target)
    _check_groups(study)
    return study


def _named(parts: FormulaParts) -> list[str]:
    """Return the names of all the covariates in a formula."""
    texts = [parts.fixed, *(group.terms for group in parts.groups)]
    texts += [f"I({x})" for x in (*(smooth.expression for smooth in parts.smooths), *parts.offsets)]
    names = [name for text in texts for name in covariates_of(text)]
    names += [name for group in parts.groups for name in group.columns]
    return [*names, *(smooth.by for smooth in parts.smooths if smooth.by)]


def _checked(fixed: Terms, formula: str, samples: pd.DataFrame) -> pd.DataFrame:
    matrix = fixed.matrix
    if list(matrix.columns[:1]) != ["Intercept"] or (
        covariates_of(fixed.formula) and matrix.shape[1] < 2
    ):
        raise InputError(
            f"The formula {formula!r} compares nothing. It needs an intercept, which represents "
            "the baseline, and a covariate that differs between samples."
        )
    _check_finite(matrix, samples)
    return matrix


def _check_finite(matrix: pd.DataFrame, samples: pd.DataFrame) -> None:
    for row, term in np.argwhere(~np.isfinite(matrix.to_numpy()))[:1]:
        raise InputError(
            f"The term {matrix.columns[term]} is not a finite number for sample "
            f"{samples['sample'].iloc[row]!r}. Check that sample's covariates: for example, zero "
            "has no logarithm."
        )


def _with_straight_parts(
    matrix: pd.DataFrame, smooths: list[Smooth], table: pd.DataFrame
) -> pd.DataFrame:
    """Add the smooths' slopes and intercepts, but for those that the terms so far can make."""
    for smooth in smooths:
        for name, values in smooth.straight_terms(*smooth.at(table)[:2]).items():
            wider = np.c_[matrix, values]
            if name not in matrix and _rank(wider) > _rank(wider[:, :-1]):
                matrix = matrix.assign(**{str(name): values})
    return matrix


def _baseline(fixed: Terms, table: pd.DataFrame, formula: str, baseline: str | None) -> str:
    used = sorted(set().union(*fixed.covariates.values()))
    base = table.loc[~fixed.matrix.iloc[:, 1:].any(axis=1), used].head(1)
    if baseline is not None and not any(
        label(value) == baseline
        for name in table
        for value in (base[name] if name in base else table[name].astype(object).unique())
    ):
        raise InputError(
            f"The baseline {baseline!r} cannot be the reference level of the formula {formula!r}. "
            "It must be a level of one of the formula's categorical columns."
        )
    return ", ".join(f"{name} = {value}" for name in base for value in base[name])


def _rank(values: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(values / np.maximum(np.abs(values).max(axis=0), 1e-300)))


def _check_rank(study: Regression, rows: np.ndarray, target: str) -> None:
    matrix = study.matrix[rows]

    def dependent(count: int) -> bool:
        return _rank(matrix.to_numpy()[:, :count]) < count

    if not dependent(matrix.shape[1]):
        return
    count = bisect_left(range(matrix.shape[1]), True, key=dependent, lo=2)
    advice, table = "Drop a term, or add samples that separate them.", study.covariates[rows]
    factors = [name for name in study.factors if 1 < table[name].nunique() < len(table)]
    for inner, outer in permutations(factors, 2):
        if table[inner].nunique() > table[outer].nunique() and is_constant_within(
            table[outer], table[inner]
        ):
            advice = (
                f"Each {inner} lies within one {outer}, so write (1 | {inner}) in place of {inner}."
            )
    raise InputError(
        f"The design is confounded for target {target!r}: its samples cannot separate the effect "
        f"of {matrix.columns[count - 1]} from {', '.join(matrix.columns[: count - 1])}. {advice}"
    )


def _check_groups(study: Regression) -> None:
    """Refuse a grouping factor whose variance cannot be told from another term's."""
    table, samples, seen = study.covariates, study.samples["sample"].nunique(), dict[tuple, str]()
    for group in study.groups:
        level, name = group.level_of(table), group.name
        if len(group.levels) == samples:
            raise InputError(
                f"Each {name} has only one sample, so its effect cannot be separated from the "
                "variation between samples, which the model already includes. Leave out the term "
                f"for {name}."
            )
        for effect in group.effects:
            if other := seen.get((effect, *level)):
                raise InputError(
                    f"The formula gives the same groups of samples the effect {effect} twice, as "
                    f"{other} and as {name}. Leave out one of the two."
                )
            seen[effect, *level] = name
        if "1" in group.effects and len(group.levels) <= study.matrix.shape[1]:
            members = level[:, None] == np.arange(len(group.levels))
            if _rank(np.c_[study.matrix, members]) == _rank(study.matrix.to_numpy()):
                raise InputError(
                    f"The formula's other terms already give each {name} its own mean, so the "
                    f"variance between them cannot be estimated. Leave out (1 | {name}), or add "
                    f"data with more levels of {name}."
                )
