"""A design and its draws, from which every table and plot is made."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from pcrbayes.design.indexing import Design
from pcrbayes.design.options import Options
from pcrbayes.design.source import is_asked
from pcrbayes.errors import InputError, InputWarning, warn
from pcrbayes.results.assay import assay_table
from pcrbayes.results.concentrations import concentrations_table
from pcrbayes.results.contrasts import contrasts_table, pairwise_table
from pcrbayes.results.draws import labelled, sample_draws
from pcrbayes.results.flags import has_flag
from pcrbayes.results.limits import limits_table
from pcrbayes.results.pairs import pairs_table, shared_wells, with_ratios_of_pairs
from pcrbayes.results.pointwise import outlier_probability
from pcrbayes.results.posterior import Posterior
from pcrbayes.results.quantify import calibrated_posterior
from pcrbayes.results.stability import MOVES, measured_references, stability_table
from pcrbayes.results.summary import summary_table
from pcrbayes.results.variation import variation_table
from pcrbayes.results.wells import wells_table

if TYPE_CHECKING:
    from pcrbayes.results.means import Means

TABLES = (
    "summary", "concentrations", "means", "contrasts", "variation", "pairs", "stability", "assay",
    "limits", "wells", "diagnostics",
)  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """All that a fit holds. `Fit` is its public face, and documents the tables."""

    idata: xr.DataTree
    design: Design
    settings: Mapping[str, Any]
    checks: pd.DataFrame
    # The user's priors as objects, which refitting needs. A file holds them as text alone.
    priors: Mapping[str, Any] | None = None
    _tables: dict[tuple, pd.DataFrame] = field(default_factory=dict, init=False)

    @property
    def options(self) -> Options:
        return self.design.options

    @property
    def converged(self) -> bool:
        return bool(self.checks.passed.all())

    @cached_property
    def posterior(self) -> Posterior:
        if self.settings.get("foreign"):
            raise InputError(
                "This fit's model did not come from pcrbayes.models, so pcrbayes cannot tell which "
                "of its variables are the quantities. Its draws are in idata, and its checks in "
                "diagnostics()."
            )
        return Posterior(self.design, self.idata.posterior.to_dataset())

    @cached_property
    def outliers(self) -> np.ndarray:
        return _outliers(self.posterior)

    @cached_property
    def _limits(self) -> pd.DataFrame:
        return limits_table(self.posterior)

    def has(self, table: str) -> bool:
        """Tell whether this fit has one of the `TABLES`."""
        design, options = self.design, self.options
        match table:
            case "contrasts":
                return options.compares
            case "means" | "variation":
                return self._has_regression
            case "concentrations":
                # A fit of format 1 may have such columns as covariates, which nothing checked.
                return (
                    is_asked(design.wells, design.source_options)
                    and "observations" in self.settings
                )
            case "stability":
                return len(measured_references(design, options, self.summary())) > 1
            case "pairs":
                return self._has_pairs
        return True

    @cached_property
    def _has_regression(self) -> bool:
        """Whether there is a formula, and one that can be used: a saved fit's may not."""
        try:
            return self.design.regression is not None
        except InputError:
            return False

    @cached_property
    def _has_pairs(self) -> bool:
        return bool(shared_wells(self.design, self.options))

    def _kept(self, name: str, prob: float, make: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """Make a table once: the terminal, the files and the report all ask for it."""
        if (name, prob) not in self._tables:
            self._tables[name, prob] = make()
        return self._marked(self._tables[name, prob])

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.converged:
            return table.copy()
        return table.assign(flags=("not converged; " + table["flags"]).str.removesuffix("; "))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        return self._kept(
            "summary",
            prob,
            lambda: summary_table(self.posterior, self.design, self.outliers, self._limits, prob),
        )

    def log_means(self, by: Any, at: Any = None) -> "Means":
        # Here, because formulaic is slow to import, and most fits have no formula.
        from pcrbayes.results.means import marginal_means

        return marginal_means(self.posterior, self.summary(), by, at)

    def means(self, by: Any = None, at: Any = None, prob: float = 0.95) -> pd.DataFrame:
        """Return the means, by default by the columns that a report shows."""
        from pcrbayes.results.means import default_by, means_table

        if by is None and at is None and self.design.regression is not None:
            by = default_by(self.design.regression)

        def make() -> pd.DataFrame:
            return means_table(self.posterior, self.summary(), self.log_means(by, at), prob)

        return self._kept(f"means by {by!r}", prob, make) if at is None else self._marked(make())

    def draws(self, by: Any, at: Any) -> xr.DataArray:
        if self.options.formula is None and by in ("sample", ["sample"], ("sample",)) and not at:
            return sample_draws(self.posterior, self.has("concentrations"))
        means = self.log_means(by, at)
        array = labelled(
            self.posterior, np.exp(means.logs), means.rows[["target", *means.columns]], "mean"
        )
        return array.assign_attrs(units=", ".join(means.rows.unit.unique()))

    def variation(self, prob: float = 0.95) -> pd.DataFrame:
        return self._kept("variation", prob, lambda: variation_table(self.posterior, prob))

    def pairwise(self, between: Any, by: Any, at: Any, prob: float = 0.95) -> pd.DataFrame:
        if not isinstance(between, str):
            raise InputError(
                "Name one column in between, whose levels are compared within by and at."
            )
        means = self.log_means([*([by] if isinstance(by, str) else by or ()), between], at)
        table = pairwise_table(self.posterior, self.summary(), means, between, prob)
        return self._marked(self._with_references_flag(table))

    def _with_references_flag(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.moving_references:
            table["flags"] = (table["flags"] + f"; {MOVES}").str.removeprefix("; ")
        return table

    def assay(self, prob: float = 0.95) -> pd.DataFrame:
        return self._kept("assay", prob, lambda: assay_table(self.posterior, prob))

    def wells(self, prob: float = 0.95) -> pd.DataFrame:
        return self._kept("wells", prob, lambda: wells_table(self.posterior, self.outliers, prob))

    def limits(self, *choices: Any) -> pd.DataFrame:
        """Return the default limits, or those for the arguments of `limits_table`."""
        if choices in ((), (1, 0.05, 0.35, 2.0, 0.95)):
            return self._marked(self._limits)
        return self._marked(limits_table(self.posterior, *choices))

    def contrasts(self, prob: float = 0.95) -> pd.DataFrame:
        def make() -> pd.DataFrame:
            table = contrasts_table(self.posterior, self.summary(), self.log_means, prob)
            table = with_ratios_of_pairs(table, self.posterior, self.summary(), prob)
            return self._with_references_flag(table)

        return self._kept("contrasts", prob, make)

    def concentrations(self, prob: float = 0.95) -> pd.DataFrame:
        return concentrations_table(self.design, self.summary(prob), self._limits)

    def stability(self, prob: float = 0.95) -> pd.DataFrame:
        return self._kept(
            "stability", prob, lambda: stability_table(self.posterior, self.summary(), prob)
        )

    @property
    def moving_references(self) -> list[str]:
        """The references that change with the formula's terms, beside the others."""
        if not (self.options.formula and self.has("stability")):
            return []
        return list(self.stability().target[has_flag(self.stability(), MOVES)])

    def pairs(self, prob: float = 0.95) -> pd.DataFrame:
        return self._kept("pairs", prob, lambda: pairs_table(self.posterior, self.summary(), prob))

    def quantify(self, wells: pd.DataFrame, prob: float) -> pd.DataFrame:
        if self.settings.get("extended") or self.posterior.has_well_effects:
            warn(
                "This fit's model was changed, but the new wells are read by the usual model, with "
                "this fit's assay. Their intervals leave out any effect that was added.",
                InputWarning,
            )
        new = calibrated_posterior(self.posterior, wells)
        return self._marked(
            summary_table(new, self.design, _outliers(new, 100), self._limits, prob)
        )

    def diagnostics(self) -> pd.DataFrame:
        return self.checks.copy()


class Fitted(Protocol):
    """A `Fit`, as the modules that it imports know it."""

    @property
    def analysis(self) -> Analysis: ...


def analysis_of(fit: Fitted | Analysis) -> Analysis:
    analysis = getattr(fit, "analysis", fit)
    if not isinstance(analysis, Analysis):
        raise InputError(f"This needs the result of pcrbayes.fit, not a {type(fit).__name__}.")
    return analysis


def _outliers(posterior: Posterior, draws: int = 200) -> np.ndarray:
    part = posterior.design.qpcr
    return (
        np.empty(0)
        if part is None
        else outlier_probability(posterior.thin(draws), part.observations)
    )
