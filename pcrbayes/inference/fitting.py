"""From wells to a checked fit."""

import warnings
from importlib.metadata import version
from inspect import Parameter, Signature
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pcrbayes import __version__
from pcrbayes.design.options import DEFAULTS, Options, Section
from pcrbayes.design.preparation import with_source
from pcrbayes.design.screening import noted
from pcrbayes.errors import ConvergenceWarning, InputWarning, warn
from pcrbayes.fitted import Fit
from pcrbayes.inference.given_model import design_of
from pcrbayes.inference.groups import inference_data
from pcrbayes.inference.posterior import draw_posterior
from pcrbayes.inference.progress import Progress
from pcrbayes.io import read
from pcrbayes.models.builders import model_of
from pcrbayes.models.origin import origin_of
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.posterior import design_for

# Up to this many rows the log-likelihood of each is stored unasked: 6 MB with the default draws.
_STORED_ROWS = 1000
_PACKAGES = ("pymc", "pytensor", "nutpie", "arviz", "numba", "numpy", "scipy", "pandas")


def fit(wells: Any, *, model: pm.Model | None = None, **options: Any) -> Fit:
    """Build the model that suits the wells, sample it, and check the draws.

    Parameters
    ----------
    wells
        Anything that `pcrbayes.read` takes; or a list of numbers, which are the Cts of one
        sample's replicate wells, with None or NaN for a non-detect.
    draws, tune, target_accept
        By default 400 draws a chain after 60 of tuning (fewer for large tables), at a target
        acceptance of 0.85 (0.75 for large tables). If a convergence check fails, the chains are
        extended, and then thinned to the usual number of draws. After a divergence they start again
        with smaller steps, at most three times. Giving any of these three arguments stops the
        extension, and giving `tune` or `target_accept` stops the restarts too.
    chains, cores
        Chains to run, and how many at once. The draws do not depend on `cores`.
    random_seed
        Reproduces the fit. One is chosen, and recorded, if none is given.
    progressbar
        Show progress on stderr.
    log_likelihood : bool, optional
        Store each well's log-likelihood in `idata`. By default, for up to 1,000 rows.
    model
        A model of these wells from `pcrbayes.models`, which you may have added to, or changed with
        `pm.do`. It is sampled as it is. Any other PyMC model is sampled too, but gets no tables.
    calibration : Fit or path, optional
        An earlier fit, whose assay serves these wells, with its uncertainty. Their plates are new
        ones, with effects of their own. The calibration's samples are not among the results.
    sample_amount, sample_unit, elution_volume, template_volume, recovery
        For `Fit.concentrations`, where all samples have the same: how much was sampled, and in
        what unit; the µL of its extract, and of that in a qPCR well; the fraction recovered.
        Columns of these names give them by sample. A joint fit needs `template_volume` in any case.
    **options
        Those of the builder in `pcrbayes.models`, and of `pcrbayes.read`.

    Warns
    -----
    ConvergenceWarning
        If the draws still fail a check. The fit is returned, with its tables flagged.

    Examples
    --------
    >>> import pcrbayes as pb
    >>> fit = pb.fit(pb.simulate({"pond": 400}, random_seed=1), random_seed=1, progressbar=False)
    >>> pond = fit.summary().set_index("sample").loc["pond"]
    >>> bool(fit.converged and pond.lower < 400 < pond.upper)
    True
    """
    chosen = Options.of(options)
    wells = read(_replicates(wells), **chosen.given(Section.INPUT))
    if model is None:
        wells = _warned_if_unnamed(wells)
    model = model_of(wells, chosen) if (built := model is None) else model
    origin = origin_of(model)
    design = origin.design if built and origin else design_of(model, origin, wells, chosen)
    design = with_source(design, chosen)

    seed = _seed(chosen.random_seed)
    with Progress(chosen.progressbar) as progress:
        drawn = draw_posterior(model, origin, chosen, np.random.default_rng(seed), progress)
    settings = drawn.settings | {
        "random_seed": seed,
        "extended": origin is None or not origin.is_unchanged(model),
        "foreign": origin is None,
        "observations": list(drawn.log_likelihood),
        "versions": {"pcrbayes": __version__} | {name: version(name) for name in _PACKAGES},
    }
    stored = len(wells) <= _STORED_ROWS if chosen.log_likelihood is None else chosen.log_likelihood
    idata = inference_data(model, drawn, None if origin is None else design, stored)
    design = design_for(design, idata.posterior.to_dataset())
    priors = None if origin is None else origin.priors
    checks = _with_calibration_check(drawn.checks, design.options)
    analysis = Analysis(idata, design, settings, checks, priors)
    _warn(analysis, checks)
    return Fit(analysis)


# So that `help` and editors show every option.
fit.__signature__ = Signature(  # type: ignore[attr-defined]
    [
        Parameter("wells", Parameter.POSITIONAL_OR_KEYWORD),
        *(
            Parameter(name, Parameter.KEYWORD_ONLY, default=default)
            for name, default in ({"model": None} | DEFAULTS).items()
        ),
    ],
    return_annotation=Fit,
)


def _replicates(source: Any) -> Any:
    """Turn a bare list of Cts into a table of one sample, and leave any other source as it is."""
    if not isinstance(source, list | tuple | np.ndarray | pd.Series):
        return source
    values = list(source)
    if not values or not all(each is None or isinstance(each, Real) for each in values):
        return source
    cts = np.array(values, dtype=float)
    return pd.DataFrame({"sample": "sample", "ct": np.where(cts == np.inf, np.nan, cts)})


def _warned_if_unnamed(wells: pd.DataFrame) -> pd.DataFrame:
    """Warn of a column of Cts with nothing else, whose rows may be meant as replicates."""
    numbers = [str(row) for row in range(1, len(wells) + 1)]
    if (
        len(wells) < 2
        or "ct" not in wells
        or not list(wells["sample"]) == list(wells.well) == numbers
    ):
        return wells
    return noted(
        wells,
        f"The table names no samples, so each of its {len(wells)} Cts is taken to be a sample of "
        "its own. If they are replicates, add a column called sample that has the same name in "
        "each row, or in Python give fit the Cts as a list.",
    )


def _seed(random_seed: Any) -> int:
    if isinstance(random_seed, int):
        return random_seed
    return int(np.random.default_rng(random_seed).integers(2**31))


def _with_calibration_check(checks: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Add a failed check if the assay comes from draws that failed theirs."""
    if options.calibration is None or options.calibration["converged"]:
        return checks
    advice = "The calibration itself did not converge. Fit its wells again, and use that fit."
    failed = pd.DataFrame([("calibration", 1.0, 0.0, False, "", advice)], columns=checks.columns)
    return pd.concat([checks, failed], ignore_index=True)


def _warn(analysis: Analysis, checks: pd.DataFrame) -> None:
    if not checks.passed.all():
        advice = " ".join(checks.advice[~checks.passed])
        warn(f"The fit did not converge. {advice}", ConvergenceWarning)
    if moving := analysis.moving_references:
        note = (
            f"Beside the other references, {' or '.join(moving)} changes with the formula's terms, "
            "which biases every fold change. See the table of stability."
        )
        warn(note, InputWarning)


def refit(original: Fit, wells: pd.DataFrame, progressbar: bool) -> Fit:
    """Fit other wells as `original` was fitted."""
    analysis = original.analysis
    options = analysis.options.given(Section.MODEL) | {"priors": analysis.priors}
    options |= {"template_volume": analysis.design.template_volume, "log_likelihood": False}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        seed = analysis.settings["random_seed"]
        return fit(wells, random_seed=seed, progressbar=progressbar, **options)
