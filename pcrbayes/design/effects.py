"""The partly pooled terms of a formula: group-level effects, and penalised smooths."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from pcrbayes.design.covariates import days, is_number
from pcrbayes.design.formula_parts import GroupPart, SmoothPart
from pcrbayes.design.formulas import Terms
from pcrbayes.errors import InputError
from pcrbayes.io.words import label

# A smooth has a basis function for each distinct value, within these limits, unless k is given.
_LEAST_BASIS, _MOST_BASIS = 5, 20
_DEGREE = 3
# The effects that one group can have.
_MOST_EFFECTS = 6


def variable_name(text: str) -> str:
    """Return a name that PyMC and netCDF both accept."""
    return re.sub(r"[/\x00-\x1f\x7f]|:{2,}|^[^\w]|:$", "_", text.strip())


def _dates_as_days(table: pd.DataFrame) -> Callable[[str], pd.Series]:
    def column(name: str) -> pd.Series:
        dates = days(table[name])
        return table[name] if dates is None else dates

    return column


def level_labels(table: pd.DataFrame) -> pd.Series:
    """Return each row's level of the interaction of some columns."""
    return pd.Series(
        [":".join(map(label, row)) for row in table.itertuples(index=False)], table.index
    )


@dataclass(frozen=True, eq=False)
class GroupEffect:
    """The effects b of each level of a grouping factor, which add z·b to its samples.

    Attributes
    ----------
    columns, levels
        The columns that define the groups, and the groups' labels.
    effects
        The columns of z: ``"1"`` for the intercept, and then the slopes.
    centre, unit
        What is subtracted from each column of z, and its SD among the samples. A slope's prior is
        on the effect of one such SD.
    """

    columns: tuple[str, ...]
    levels: pd.Index
    terms: Terms
    effects: list[str]
    centre: np.ndarray
    unit: np.ndarray
    correlated: bool

    @classmethod
    def of(cls, part: GroupPart, covariates: pd.DataFrame) -> Self:
        terms = Terms.of(part.terms, _dates_as_days(covariates), len(covariates))
        matrix, name = terms.matrix, ":".join(part.columns)
        if not 0 < matrix.shape[1] <= _MOST_EFFECTS:
            raise InputError(
                f"({part.terms} | {name}) gives each group {matrix.shape[1]} random effects, but "
                f"from 1 to {_MOST_EFFECTS} are allowed. Change the terms before the bar."
            )
        slope = ~matrix.isin([0, 1]).all().to_numpy()
        # With a free correlation, the origin of a slope does not change the model. Without one it
        # does, and only a date, whose origin means nothing, is moved.
        free_origin = part.correlated and "Intercept" in matrix
        is_date = [
            any(not is_number(covariates[x]) for x in terms.covariates[column]) for column in matrix
        ]
        centre = matrix.mean() if free_origin else matrix.min() * np.array(is_date)
        unit = np.sqrt(((matrix - centre) ** 2).mean())
        effects = ["1" if column == "Intercept" else column for column in matrix]
        levels = pd.Index(level_labels(covariates[list(part.columns)]).unique())
        centre, unit = np.where(slope, centre, 0.0), np.where(slope & (unit > 0), unit, 1.0)
        return cls(part.columns, levels, terms, effects, centre, unit, part.correlated)

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def variables(self) -> list[str]:
        """The name of each effect in the model, as bambi would give it: ``1|site``."""
        return [variable_name(f"{effect}|{self.name}") for effect in self.effects]

    def level_of(self, table: pd.DataFrame) -> np.ndarray:
        """Return each row's position among the levels, or −1 for a new group."""
        return self.levels.get_indexer(level_labels(table[list(self.columns)]))

    def z(self, covariates: pd.DataFrame, new: pd.DataFrame | None = None) -> np.ndarray:
        """Return z for the samples, or for the rows of a `new` table of the same covariates."""
        if new is None:
            return self.terms.matrix.to_numpy() - self.centre
        both = _dates_as_days(stacked(covariates, new))
        return self.terms.extended(both, len(new)).to_numpy() - self.centre


def stacked(covariates: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Put new rows beneath the samples', with any new levels after the samples' own."""
    columns = {}
    for name, values in covariates.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            both = [*values, *new[name]]
            levels = dict.fromkeys([*values.cat.categories, *both])
            columns[name] = pd.Categorical(both, list(levels))
        else:
            columns[name] = pd.concat([values, pd.Series(list(new[name]))], ignore_index=True)
    return pd.DataFrame(columns)


@dataclass(frozen=True, eq=False)
class Smooth:
    """A P-spline (Eilers and Marx 1996): cubic B-splines with a second-order random walk as prior.

    Its straight part is among the population-level terms. The rest is B·c less its least-squares
    line, where the first two entries of c are zero, and the second differences of c are normal.

    Attributes
    ----------
    levels
        Those of `by`, each of which has a curve of its own; or a single one.
    line
        For each level, the intercept and the slope of that line, for each entry of c.
    unit
        The root mean square of the curve over the samples, if the second differences have an SD of
        one. The prior is on the curve's own size.
    """

    part: SmoothPart
    terms: Terms
    span: tuple[float, float]
    size: int
    levels: pd.Index
    line: np.ndarray
    unit: float

    @classmethod
    def of(cls, part: SmoothPart, covariates: pd.DataFrame) -> Self:
        terms = Terms.of(f"0 + I({part.expression})", covariates.__getitem__, len(covariates))
        if terms.matrix.shape[1] != 1 or terms.matrix.iloc[:, 0].nunique() < 3:
            raise InputError(
                f"The smooth term {part.label} needs numbers or dates, with at least three "
                "different values."
            )
        x = terms.matrix.iloc[:, 0].to_numpy()
        size = part.size or int(np.clip(len(np.unique(x)), _LEAST_BASIS, _MOST_BASIS))
        groups = covariates[part.by].map(label) if part.by else pd.Series("", covariates.index)
        level, levels = pd.factorize(groups.astype(object))
        plain = cls(part, terms, (x.min(), x.max()), size, levels, np.empty(0), 1.0)
        position, basis = plain.basis(x)
        lines = []
        for number, name in enumerate(levels):
            if len(np.unique(x[in_level := level == number])) < 2:
                raise InputError(
                    f"In {part.label}, the samples of {name!r} all have the same value, so no "
                    "curve can be fitted to them. Leave those samples out, or remove by= from the "
                    "term."
                )
            lines.append(
                np.linalg.lstsq(
                    np.c_[np.ones(in_level.sum()), position[in_level]], basis[in_level]
                )[0]
            )
        line = np.array(lines)
        curved = basis - line[level, 0] - position[:, None] * line[level, 1]
        walk = np.tri(size - 2) @ np.tri(size - 2)
        unit = float(np.sqrt(((curved @ walk) ** 2).sum(axis=1).mean()))
        return cls(part, terms, plain.span, size, levels, line, unit)

    @property
    def variable(self) -> str:
        return variable_name(self.part.label)

    def basis(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x from 0 to 1 over its span, and B without its first two columns.

        Beyond the span the curved part stays as it is at the end.
        """
        position = (x - self.span[0]) / (self.span[1] - self.span[0])
        knots = np.arange(-_DEGREE, self.size + 1) / (self.size - _DEGREE)
        basis = BSpline.design_matrix(position.clip(0, 1), knots, _DEGREE, extrapolate=True)
        return position, basis.toarray()[:, 2:]

    def at(
        self, covariates: pd.DataFrame, new: pd.DataFrame | None = None
    ) -> tuple[np.ndarray, ...]:
        """Return the level, the position and B, for the samples or for `new` rows."""
        table, x = covariates, self.terms.matrix
        if new is not None:
            table, x = new, self.terms.extended(stacked(covariates, new).__getitem__, len(new))
        by = self.part.by
        level = self.levels.get_indexer(table[by].map(label)) if by else np.zeros(len(table), int)
        return level, *self.basis(x.iloc[:, 0].to_numpy())

    def straight_terms(self, level: np.ndarray, position: np.ndarray) -> pd.DataFrame:
        """Return each level's slope, and then each level's intercept, as columns."""
        members = level[:, None] == np.arange(len(self.levels))
        slopes = [
            f"{self.part.label}[{x}]" if self.part.by else self.part.label for x in self.levels
        ]
        intercepts = [f"{self.part.by}[{x}]" for x in self.levels]
        return pd.DataFrame(
            np.c_[members * position[:, None], members], columns=slopes + intercepts
        )

    def curved_terms(
        self, level: np.ndarray, position: np.ndarray, basis: np.ndarray
    ) -> np.ndarray:
        """Return what multiplies each entry of c, for the level of each row."""
        return basis - self.line[level, 0] - position.clip(0, 1)[:, None] * self.line[level, 1]
