"""A finished fit."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pcrbayes.design.indexing import Design
from pcrbayes.design.options import Options
from pcrbayes.design.screening import screen
from pcrbayes.io import read
from pcrbayes.io.atomic import write_files
from pcrbayes.io.notes import count
from pcrbayes.results.assay import assay_table
from pcrbayes.results.contrasts import contrasts_table
from pcrbayes.results.limits import limits_table
from pcrbayes.results.pointwise import outlier_probability, pointwise_groups
from pcrbayes.results.posterior import Posterior
from pcrbayes.results.quantify import calibrated_posterior
from pcrbayes.results.summary import summary_table
from pcrbayes.results.wells import wells_table


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `pcrbayes.fit` or `pcrbayes.load`.

    Its tables are flat DataFrames, unrounded. `estimate` is the posterior median, and `lower` and
    `upper` are the ends of the equal-tailed interval of probability `prob`.
    """

    _idata: xr.DataTree
    _design: Design
    _options: Options
    _settings: Mapping[str, Any]
    _checks: pd.DataFrame
    # The user's priors as objects, which refitting needs. A file holds them as text alone.
    _priors: Mapping[str, Any] | None = field(default=None)
    _tables: dict[tuple[str, float], pd.DataFrame] = field(default_factory=dict, init=False)

    @property
    def idata(self) -> xr.DataTree:
        """The draws, as ArviZ expects them. Groups added to it do not change the fit."""
        return self._idata.copy()

    @property
    def converged(self) -> bool:
        """Whether the draws passed every check in `diagnostics`."""
        return bool(self._checks.passed.all())

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self._design, self._options, self._idata.posterior.to_dataset())

    @cached_property
    def _outliers(self) -> np.ndarray:
        return _outliers(self._posterior)

    @cached_property
    def _limits(self) -> pd.DataFrame:
        return limits_table(self._posterior)

    def _kept(self, name: str, prob: float, make: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """Make a table once: the terminal, the files and the report all ask for it."""
        if (name, prob) not in self._tables:
            self._tables[name, prob] = make()
        return self._marked(self._tables[name, prob])

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.converged:
            return table.copy()
        return table.assign(flags=("not converged; " + table["flags"]).str.removesuffix("; "))

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return each sample's quantity, for each target, with what to beware of in `flags`.

        Quantities refer to the undiluted sample, in the standards' unit. A standard's row is what
        its wells suggest that it held. Where digital PCR is corrected for late partitions,
        `standard_estimate` is the usual Poisson one.
        """
        return self._kept(
            "summary",
            prob,
            lambda: summary_table(
                self._posterior, self._design, self._outliers, self._limits, prob
            ),
        )

    def assay(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return each target's parameters: efficiency, rate, single-copy Ct, scatter and so on."""
        return self._kept("assay", prob, lambda: assay_table(self._posterior, prob))

    def wells(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return the input, with the molecules that each well held as the estimate.

        `residual` is a qPCR well's Ct less the expected one, and for a digital well the log ratio
        of its concentration to its sample's. A well's partitions are counted into one row.
        """
        return self._kept("wells", prob, lambda: wells_table(self._posterior, self._outliers, prob))

    def limits(
        self,
        replicates: int | Iterable[int] = 1,
        *,
        alpha: float = 0.05,
        cv: float = 0.35,
        fold: float = 2.0,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Return each target's limits for a number of replicate wells, or for several numbers.

        `lod` is the least quantity that some well detects with probability 1 − `alpha`. `loq` is
        the least at which the wells' mean has this `cv`. `loq_fold` is the paper's definition: the
        estimate is within `fold` with probability 1 − `alpha`. An unreachable limit is infinite.
        """
        if (replicates, alpha, cv, fold, prob) == (1, 0.05, 0.35, 2.0, 0.95):
            return self._marked(self._limits)
        return self._marked(limits_table(self._posterior, replicates, alpha, cv, fold, prob))

    def contrasts(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return the fold change for each target and term of the formula.

        `probability` is that of its exceeding 1, and `ddct_fold` is plain 2^−ΔΔCt where every well
        has a Ct. With a reference and no formula, the terms are samples and the estimates are
        their ratios to the reference.
        """
        return self._kept(
            "contrasts", prob, lambda: contrasts_table(self._posterior, self.summary(), prob)
        )

    def quantify(self, new_wells: Any, *, prob: float = 0.95) -> pd.DataFrame:
        """Return `summary` for new qPCR wells, from this calibration and without sampling.

        A plate with the name of one in this fit is taken to be that plate. Any other varies as
        this fit's plates do. Standards among the new wells are estimated like unknowns, as a check.
        """
        new = calibrated_posterior(self._posterior, screen(read(new_wells)))
        return self._marked(
            summary_table(new, self._design, _outliers(new, 100), self._limits, prob)
        )

    def diagnostics(self) -> pd.DataFrame:
        """Return each check of the sampler, with its worst value and, if it failed, advice."""
        return self._checks.copy()

    def checks(self) -> pd.DataFrame:
        """Return checks of the model against the data, and of its sensitivity to the priors."""
        from pcrbayes.results.checks import checks_table

        return checks_table(self._posterior, self._idata)

    def predictive(self, *, random_seed: Any = 0) -> xr.DataTree:
        """Return `idata` with each well's log-likelihood and predictions, for ArviZ's plots."""
        idata = self.idata
        groups = pointwise_groups(self._posterior, True, np.random.default_rng(random_seed))
        idata.update({name: xr.DataTree(group) for name, group in groups.items()})
        return idata

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit as one netCDF file, which `pcrbayes.load` and ArviZ open."""
        from pcrbayes.results.storage import netcdf

        write_files({Path(path): netcdf(self)})

    def report(self, path: str | PathLike[str]) -> None:
        """Write the report: one HTML file that needs no network."""
        from pcrbayes.report.page import render

        write_files({Path(path): render(self)})

    def __repr__(self) -> str:
        design = self._design
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<Fit of {design.kind}: {count(len(design.wells), 'row')}, "
            f"{count(len(design.samples), 'sample')} in {count(len(design.targets), 'target')}, "
            f"{state}>"
        )

    def _repr_html_(self) -> str:
        from pcrbayes.report.page import notebook_view

        return notebook_view(self)


def _outliers(posterior: Posterior, draws: int = 200) -> np.ndarray:
    part = posterior.design.qpcr
    return np.empty(0) if part is None else outlier_probability(posterior.thin(draws), part.cases)
