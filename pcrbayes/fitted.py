"""The public class of a finished fit. A module named `fit` would hide the function of that name."""

from collections.abc import Iterable, Mapping, Sequence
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

type By = str | Sequence[str]
type At = Mapping[str, Any] | None


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `pcrbayes.fit` or `pcrbayes.load`.

    Most methods return a pandas DataFrame of unrounded numbers. In these tables, `estimate` is the
    posterior median, and `lower` and `upper` are the ends of the equal-tailed credible interval.
    The interval has probability `prob`, which is 0.95 by default. The column `flags` holds any
    warnings about the row, separated by semicolons.

    Start with `summary` for the quantity in each sample, `contrasts` for fold changes, or `report`
    for a page with all of the results.
    """

    analysis: Analysis

    @property
    def idata(self) -> xr.DataTree:
        """The posterior draws, as a DataTree that ArviZ's functions accept.

        Its posterior group has every variable of the model, and the manual's page on the model
        lists them. For the draws of the reported quantities alone, use `draws`. This is a copy, so
        adding groups to it does not change the fit.
        """
        return self.analysis.idata.copy()

    @property
    def converged(self) -> bool:
        """Whether the draws passed every convergence check in `diagnostics`."""
        return self.analysis.converged

    def summary(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return the estimated quantity of each target in each sample.

        Quantities refer to the undiluted sample, and are in the unit of the standards. The row of a
        standard gives the quantity estimated from its wells, which may differ from its label.

        Returns
        -------
        DataFrame
            One row for each target and sample. `wells` counts the sample's wells, and `detected`
            those that were positive. `presence` is the probability that the sample contains the
            target, allowing for any signal in the blanks. `call` is "quantified", "detected", "not
            detected" or "inconclusive".

            If digital PCR was corrected for partitions that amplify too late to be counted,
            `standard_estimate` gives the usual Poisson estimate without that correction.
        """
        return self.analysis.summary(prob)

    def concentrations(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return each unknown sample's concentration in the source, such as copies per litre.

        This needs `sample_amount`, `elution_volume` and `template_volume`, either as columns of the
        wells table or as options of `pcrbayes.fit`. These values, and `recovery` if it is given,
        are treated as exact.

        Returns
        -------
        DataFrame
            The columns of `summary`, per `sample_unit`. `lod` and `loq` are each sample's limits of
            detection and quantification, in the same unit.
        """
        return self.analysis.concentrations(prob)

    def means(self, by: By = (), at: At = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Return the estimated marginal mean of each target in each group.

        These are the predictions of the fit's formula. Each is a geometric mean. It is per
        `sample_unit` if the amounts sampled were given, and relative to the `reference` if there is
        one. Categorical covariates that are not in `by` or `at` are averaged with equal weights,
        and numeric ones are held at their mean. A group with no detection gets an upper bound.

        Parameters
        ----------
        by
            The columns that define the groups. Give any of the formula's columns, including its
            grouping factors, or ``"sample"``.
        at
            Values of covariates at which to predict, as in ``{"day": [0, 7, 14]}``.
        """
        return self.analysis.means(by or (), at, prob)

    def variation(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return the variance components: how much each level of the design adds to the variation.

        Returns
        -------
        DataFrame
            One row for each target and `level`, from the outermost grouping factor down to the
            well. The estimate is the SD of ln quantity at that level. `share` is the level's
            fraction of the total variance of one well's result. The SD between wells depends on the
            quantity, and is given for the target's median sample.
        """
        return self.analysis.variation(prob)

    def draws(self, by: By = "sample", at: At = None) -> xr.DataArray:
        """Return the posterior draws of the quantities, to calculate other results from them.

        With a formula, these are the draws that `means` summarises, and `by` and `at` are as for
        `means`. Without one, they are the draws of `concentrations` if the fit has them, and
        otherwise of `summary`. Arithmetic on the draws propagates their uncertainty, and ArviZ's
        functions accept them directly.

        Returns
        -------
        DataArray
            The dimensions are `chain`, `draw`, `target`, and one for each column in `by` and `at`.
            A combination that does not occur in the data, such as a site paired with the wrong
            river, is NaN.
        """
        return self.analysis.draws(by, at)

    def assay(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return the estimated parameters of each target's assay.

        There is one row for each target and `parameter`. The parameters include the amplification
        efficiency, the Ct of a single molecule and the SD of Ct. Each has the name by which its
        prior is given to `pcrbayes.fit`.
        """
        return self.analysis.assay(prob)

    def wells(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return the wells table, with an estimate of the number of molecules in each well.

        For a qPCR well, `residual` is its Ct minus the expected Ct. For a digital well, it is the
        log ratio of the well's concentration to its sample's. If the input had a row for each
        partition, those rows are combined into one row for each well.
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
        """Return each target's limit of detection (LoD) and limit of quantification (LoQ).

        Parameters
        ----------
        replicates
            The number of replicate wells to give the limits for, or several such numbers.
        alpha
            The probability of missing a sample at the LoD, or of exceeding `fold` at `loq_fold`.
        cv
            The coefficient of variation that defines `loq`.
        fold
            The fold error that defines `loq_fold`.

        Returns
        -------
        DataFrame
            One row for each target, number of replicates and `limit`. `lod` is the lowest quantity
            at which at least one well is positive with probability 1 − `alpha`. `loq` is the lowest
            quantity at which the mean of the wells has the coefficient of variation `cv`.
            `loq_fold` follows Degoot and Ndifon: it is the lowest quantity that is estimated to
            within a factor of `fold` with probability 1 − `alpha`. A limit that no quantity reaches
            is infinite.
        """
        return self.analysis.limits(replicates, alpha, cv, fold, prob)

    def contrasts(
        self, between: str | None = None, by: By = (), at: At = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Return fold changes, either for the terms of the formula or between pairs of groups.

        With no arguments, there is one row for each target and term of the formula. If the fit has
        a reference but no formula, there is one row for each target and sample. The estimate is
        then the sample's ratio to the reference, relative to the `baseline` if one was given.

        Parameters
        ----------
        between
            A column whose levels are compared. Each pair of levels gets the ratio of their `means`,
            as `level` divided by `baseline`.
        by, at
            As for `means`. The levels are compared within each combination of these.

        Returns
        -------
        DataFrame
            `probability` is the posterior probability that the fold change exceeds 1. Without
            `between`, `ddct_fold` is the classical 2^−ΔΔCt estimate, which is given only if every
            well has a Ct. For a row flagged "group not detected", use only the end of the interval
            that the data determine, and not `estimate`.
        """
        if between is None and not by and not at:
            return self.analysis.contrasts(prob)
        return self.analysis.pairwise(between, by, at, prob)

    def stability(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return how stable each reference target is, relative to the other references.

        The estimate is the SD between samples of the reference's log₂ ratio to the geometric mean
        of the others, after technical variation is removed. A lower value means a more stable
        reference. `genorm_m` gives geNorm's M value for comparison.
        """
        return self.analysis.stability(prob)

    def pairs(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Return the ratio, fractional abundance and linkage of two targets in digital PCR.

        The two targets must have been counted in the same wells. If one is a `reference`, it is the
        `partner`. Otherwise the partner is the target that comes later in the data.

        Returns
        -------
        DataFrame
            One row for each sample, `target`, `partner` and `measure`. The measure `ratio` is the
            target divided by the partner, and `fraction` is the target divided by the sum of both.
            `linkage` is the concentration of molecules that carry both, estimated from the excess
            of double-positive partitions over the number expected by chance.
        """
        return self.analysis.pairs(prob)

    def quantify(self, new_wells: Any, *, prob: float = 0.95) -> pd.DataFrame:
        """Estimate the quantities in new qPCR wells, with this fit as the calibration.

        This needs no MCMC sampling. A plate with the same name as one in this fit is treated as
        that plate. Any other plate is assumed to vary as much as this fit's plates do. Standards
        among the new wells are estimated like unknown samples, so that they check the calibration.

        Parameters
        ----------
        new_wells
            A file or a table that `pcrbayes.read` accepts.

        Returns
        -------
        DataFrame
            The same columns as `summary`.
        """
        return self.analysis.quantify(read(new_wells), prob)

    def diagnostics(self) -> pd.DataFrame:
        """Return the sampler's convergence checks, such as R-hat and effective sample size.

        Each row gives the worst `value` of one check, whether it `passed`, and `advice` if it did
        not.
        """
        return self.analysis.diagnostics()

    def checks(self) -> pd.DataFrame:
        """Return posterior predictive checks and checks of sensitivity to the priors.

        Each row gives a `value`, the range from `lower` to `upper` in which it is expected, and
        whether it `passed`.
        """
        from pcrbayes.results.checks import checks_table

        return checks_table(self.analysis.posterior, self.analysis.idata)

    def predictive(self, *, random_seed: Any = 0) -> xr.DataTree:
        """Return `idata` with each well's log-likelihood and posterior predictive draws added.

        ArviZ needs these for posterior predictive plots and for leave-one-out cross-validation.
        """
        idata = self.idata
        groups = pointwise_groups(self.analysis.posterior, True, np.random.default_rng(random_seed))
        idata.update({name: xr.DataTree(group) for name, group in groups.items()})
        return idata

    def save(self, path: str | PathLike[str]) -> None:
        """Save the fit as one netCDF file, which `pcrbayes.load` and ArviZ can open."""
        write_files({Path(path): storage.netcdf(self.analysis)})

    def report(self, path: str | PathLike[str]) -> None:
        """Write the report as one HTML file, which can be read without a network.

        If `path` ends in ``.xlsx``, write the results as an Excel workbook instead.
        """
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
        If the file is missing or damaged, is not a fit, or has a newer format than this version
        of pcrbayes can read.
    """
    return Fit(storage.load(Path(path)))
