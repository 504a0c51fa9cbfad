"""A formula over the samples' covariates, checked and turned into matrices."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pcrbayes.design.indexing import Design
from pcrbayes.design.options import Options
from pcrbayes.errors import InputError
from pcrbayes.io.notes import listing
from pcrbayes.io.words import COLUMNS, key, label

# A group with one of these names is the baseline, whatever the order of the rows.
_BASELINES = {"control", "ctrl", "untreated", "vehicle", "mock", "wt", "wild type", "wildtype"}
_BASELINES |= {"none", "no", "false", "baseline", "calibrator"}


@dataclass(frozen=True)
class Regression:
    """The unknown samples of the targets of interest, against their covariates.

    Attributes
    ----------
    samples
        Those rows of `Design.samples`.
    matrix
        A row for each of them. The first column is the intercept.
    baseline
        The covariates' values at which every other column is zero.
    references
        For each of them, the `sample_id` of the same sample in each reference target.
    """

    samples: pd.DataFrame
    matrix: pd.DataFrame
    baseline: str
    references: np.ndarray

    @property
    def targets(self) -> pd.DataFrame:
        """One row for each target, saying whether it is `replicated` beyond one sample a group."""
        groups = self.samples.groupby(["target_id", "target"], sort=False)
        table = groups.size().rename("samples").reset_index()
        return table.assign(replicated=table.samples > self.matrix.shape[1])


def regression(design: Design, options: Options) -> Regression:
    """Check the formula, the references and the baseline against the wells."""
    samples, references = studied_samples(design, options.reference)
    matrix = _matrix(design, samples, str(options.formula), options.baseline)
    result = Regression(samples, *matrix, references)
    for target_id, target in zip(result.targets.target_id, result.targets.target, strict=True):
        _check_rank(result.matrix[(samples.target_id == target_id).to_numpy()], target)
    return result


def studied_samples(design: Design, reference: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """Return `Regression.samples` and `Regression.references`."""
    names = list(design.targets.target)
    for name in reference:
        if name not in names:
            raise InputError(
                f"The reference {name!r} is not a target. The targets are: {', '.join(names)}."
            )
    unknown = design.samples[design.samples.role == "unknown"]
    samples = unknown[~unknown.target.isin(reference)]
    if samples.empty:
        raise InputError("There are no unknown samples to compare, other than of a reference.")
    found = np.empty((len(samples), len(reference)), dtype=np.int64)
    for column, name in enumerate(reference):
        own = unknown[unknown.target == name]
        ids = samples["sample"].map(pd.Series(own.index, index=own["sample"]))
        if ids.isna().any():
            raise InputError(
                f"Sample {samples['sample'][ids.isna()].iloc[0]!r} has no well of the reference "
                f"{name!r}, so its loading is unknown. Add one, or leave the sample out."
            )
        found[:, column] = ids
    return samples, found


def baseline_samples(design: Design, samples: pd.DataFrame, baseline: str) -> np.ndarray:
    """Tell which of the studied samples have this name, or else belong to a group of this name."""
    chosen = samples["sample"] == baseline
    if not chosen.any():
        rows = pd.concat([part.rows[["sample", "role"]] for part in design.parts])
        rows = rows[rows.role == "unknown"]
        covariates = design.wells.loc[rows.index].drop(columns=list(COLUMNS), errors="ignore")
        named = {
            name: frozenset(rows["sample"][own])
            for name, values in covariates.items()
            if (own := values.map(label, na_action="ignore") == baseline).any()
        }
        named = {name: own for name, own in named.items() if key(name).endswith("group")} or named
        if len(set(named.values())) > 1:
            raise InputError(
                f"The baseline {baseline!r} could be a group of {listing(named)}. Put the groups "
                "in a column called group, or use a formula."
            )
        if not named:
            raise InputError(
                f"The baseline {baseline!r} is neither an unknown sample with valid wells nor a "
                f"value in another column. The samples are: {listing(samples['sample'], 12)}."
            )
        chosen = samples["sample"].isin(next(iter(named.values())))
    if not (covered := chosen.groupby(samples.target).any()).all():
        raise InputError(
            f"The baseline {baseline!r} has no well of {listing(covered.index[~covered])}."
        )
    return chosen.to_numpy()


def _covariate(design: Design, samples: pd.DataFrame, name: str) -> pd.Series:
    """Return a column's one value for each sample."""
    rows = pd.concat([part.rows[["sample", "role"]] for part in design.parts])
    rows = rows[(rows.role == "unknown") & rows["sample"].isin(samples["sample"])]
    values = (
        design.wells.loc[rows.index, name].replace("", np.nan).groupby(rows["sample"], sort=False)
    )
    counts = values.nunique()
    if (counts > 1).any():
        sample = counts.idxmax()
        seen = ", ".join(map(str, values.get_group(sample).dropna().unique()))
        raise InputError(
            f"Covariate {name!r} varies within sample {sample!r}: {seen}. A covariate describes a "
            "sample, so give different samples different names."
        )
    if (counts == 0).any():
        raise InputError(f"Covariate {name!r} is missing for sample {counts.idxmin()!r}.")
    column = values.first().reindex(samples["sample"]).reset_index(drop=True)
    if pd.api.types.is_numeric_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    levels = sorted(
        column.unique(), key=lambda level: (str(level).lower() not in _BASELINES, str(level))
    )
    return column.astype(pd.CategoricalDtype(levels))


def _first(column: pd.Series, baseline: str | None) -> pd.Series:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    levels = sorted(column.cat.categories, key=lambda level: label(level) != baseline)
    return column.cat.reorder_categories(levels)


def _matrix(
    design: Design, samples: pd.DataFrame, formula: str, baseline: str | None
) -> tuple[pd.DataFrame, str]:
    # Here, because formulaic is slow to import and most fits have no formula.
    from pcrbayes.design.formulas import model_matrix

    needed: dict[str, pd.Series] = {}

    def column(name: str) -> pd.Series:
        if name not in design.wells:
            raise InputError(
                f"The formula names {name!r}, which is not a column. "
                f"The columns are: {', '.join(design.wells.columns)}."
            )
        if name not in needed:
            needed[name] = _first(_covariate(design, samples, name), baseline)
        return needed[name]

    matrix = model_matrix(formula, column, len(samples))
    table = pd.DataFrame(dict(sorted(needed.items())), index=range(len(samples)))
    if list(matrix.columns[:1]) != ["Intercept"] or (needed and matrix.shape[1] < 2):
        raise InputError(
            f"The formula {formula!r} compares nothing: it needs its intercept, which is the "
            "baseline, and a covariate that differs between samples."
        )
    bad = np.argwhere(~np.isfinite(matrix.to_numpy()))
    if len(bad):
        row, term = bad[0]
        raise InputError(
            f"The term {matrix.columns[term]} is not a finite number for sample "
            f"{samples['sample'].iloc[row]!r}."
        )
    base = table[~matrix.iloc[:, 1:].any(axis=1)].head(1)
    if baseline is not None and not base.astype(object).map(label).eq(baseline).any(axis=None):
        raise InputError(
            f"The baseline {baseline!r} is no level at which the formula {formula!r} can start. "
            "It must be a name in one of the formula's columns."
        )
    return matrix, ", ".join(f"{name} = {value}" for name in base for value in base[name])


def _check_rank(matrix: pd.DataFrame, target: str) -> None:
    values = matrix.to_numpy() / np.maximum(np.abs(matrix.to_numpy()).max(axis=0), 1e-300)

    def dependent(count: int) -> bool:
        return bool(np.linalg.matrix_rank(values[:, :count]) < count)

    if dependent(matrix.shape[1]):
        count = bisect_left(range(matrix.shape[1]), True, key=dependent, lo=2)
        raise InputError(
            f"The design is confounded for target {target!r}: its samples cannot tell "
            f"{matrix.columns[count - 1]} from {', '.join(matrix.columns[: count - 1])}. "
            "Drop a term, or add samples that separate them."
        )
