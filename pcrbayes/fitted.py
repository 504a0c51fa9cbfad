"""The face of a finished fit. A module named `fit` would hide the function of that name."""

from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pcrbayes.io import read
from pcrbayes.io.atomic import write_files
from pcrbayes.io.notes import count
from pcrbayes.results import storage
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.pointwise import pointwise_groups


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `pcrbayes.fit` or `pcrbayes.load`.

    Its tables are flat DataFrames, unrounded. `estimate` is the posterior median, and `lower` and
    `upper` are the ends of the equal-tailed interval of probability `prob`.
    """

    analysis: Analysis

    @property
    def idata(self) -> xr.DataTree:
        """The draws, as ArviZ expects them. Groups added to it do not change the fit.

        Its posterior has every variable of the model, which docs/model.md lists. `draws` has the
        results alone.
        """
        return self.analysis.idata.copy()

    @property
    def converged(self) -> bool:
        """Whether the draws passed every check in `diagnostics`."""
        return self.analysis.converged

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return each sample's quantity, for each target, with what to beware of in `flags`.

        Quantities refer to the undiluted sample, in the standards' unit. A standard's row is what
        its wells suggest that it held. Where digital PCR is corrected for late partitions,
        `standard_estimate` is the usual Poisson one. `presence` is the probability that the sample
        holds the target, given its plate's blanks, and `call` the word for it.
        """
        return self.analysis.summary(prob)

    def concentrations(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return the unknowns' `summary` per `sample_unit`, with each one's `lod` and `loq`.

        It needs `sample_amount`, `elution_volume` and `template_volume`, as columns of the wells or
        options of `fit`. They, and any `recovery`, are taken as exact.
        """
        return self.analysis.concentrations(prob)

    def draws(self, by: str = "sample", at: None = None) -> xr.DataArray:
        """Return the draws behind `concentrations`, or if the fit has none, behind `summary`.

        The dims are `chain`, `draw`, `target` and `sample`. Arithmetic on the draws keeps their
        uncertainty, and ArviZ's functions take them as they are.
        """
        return self.analysis.draws(by, at)

    def assay(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return each target's parameters: efficiency, rate, single-copy Ct, scatter and so on."""
        return self.analysis.assay(prob)

    def wells(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return the input, with the molecules that each well held as the estimate.

        `residual` is a qPCR well's Ct less the expected one, and for a digital well the log ratio
        of its concentration to its sample's. A well's partitions are counted into one row.
        """
        return self.analysis.wells(prob)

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
        return self.analysis.limits(replicates, alpha, cv, fold, prob)

    def contrasts(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return the fold change for each target and term of the formula.

        `probability` is that of its exceeding 1, and `ddct_fold` is plain 2^−ΔΔCt where every well
        has a Ct. With a reference and no formula, the terms are samples and the estimates are
        their ratios to the reference, relative to any `baseline`.
        """
        return self.analysis.contrasts(prob)

    def stability(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return how much each reference varies against the others, beside geNorm's M.

        The estimate is the SD between samples of its log₂ ratio to their geometric mean, without
        the technical part. Lower is better.
        """
        return self.analysis.stability(prob)

    def pairs(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return each sample's `measure` of a `target` and its `partner` in the same digital wells.

        `ratio` is the target over the partner, and `fraction` the target over both. `linkage` is
        the concentration of molecules that carry both, from the double positives beyond chance. A
        `reference` is the partner, and otherwise the target that comes later.
        """
        return self.analysis.pairs(prob)

    def quantify(self, new_wells: Any, *, prob: float = 0.95) -> pd.DataFrame:
        """Return `summary` for new qPCR wells, from this calibration and without sampling.

        A plate with the name of one in this fit is taken to be that plate. Any other varies as
        this fit's plates do. Standards among the new wells are estimated like unknowns, as a check.
        """
        return self.analysis.quantify(read(new_wells), prob)

    def diagnostics(self) -> pd.DataFrame:
        """Return each check of the sampler, with its worst value and, if it failed, advice."""
        return self.analysis.diagnostics()

    def checks(self) -> pd.DataFrame:
        """Return checks of the model against the data, and of its sensitivity to the priors."""
        from pcrbayes.results.checks import checks_table

        return checks_table(self.analysis.posterior, self.analysis.idata)

    def predictive(self, *, random_seed: Any = 0) -> xr.DataTree:
        """Return `idata` with each well's log-likelihood and predictions, for ArviZ's plots."""
        idata = self.idata
        groups = pointwise_groups(self.analysis.posterior, True, np.random.default_rng(random_seed))
        idata.update({name: xr.DataTree(group) for name, group in groups.items()})
        return idata

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit as one netCDF file, which `pcrbayes.load` and ArviZ open."""
        write_files({Path(path): storage.netcdf(self.analysis)})

    def report(self, path: str | PathLike[str]) -> None:
        """Write the report: one HTML file that needs no network, or for .xlsx the workbook."""
        from pcrbayes.report.page import render
        from pcrbayes.report.workbook import workbook

        make = workbook if Path(path).suffix.lower() == ".xlsx" else render
        write_files({Path(path): make(self.analysis)})

    def __repr__(self) -> str:
        design = self.analysis.design
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<Fit of {design.kind}: {count(len(design.wells), 'row')}, "
            f"{count(len(design.samples), 'sample')} in {count(len(design.targets), 'target')}, "
            f"{state}>"
        )

    def _repr_html_(self) -> str:
        from pcrbayes.report.page import notebook_view

        return notebook_view(self.analysis)


def load(path: str | PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` or ``pcrbayes fit`` wrote. This does not import PyMC.

    Raises
    ------
    InputError
        If the file is missing, damaged, not a fit, or of a newer format.
    """
    return Fit(storage.load(Path(path)))
