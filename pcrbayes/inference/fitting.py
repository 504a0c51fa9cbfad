"""From wells to a checked fit."""

import warnings
from dataclasses import replace
from functools import reduce
from importlib.metadata import version
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pcrbayes import __version__
from pcrbayes.design import source
from pcrbayes.design.indexing import kind_of
from pcrbayes.design.options import check_between, check_count
from pcrbayes.design.screening import noted, screen
from pcrbayes.errors import ConvergenceWarning, InputError, InputWarning
from pcrbayes.fitted import Fit
from pcrbayes.inference.cores import available_cores
from pcrbayes.inference.extensions import check_copy
from pcrbayes.inference.posterior import draw_posterior
from pcrbayes.inference.progress import Progress
from pcrbayes.inference.sampler.nuts import Effort
from pcrbayes.io import read, require_quantities
from pcrbayes.models.builders import BUILDERS, ORIGINS, Origin, is_extended
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.pointwise import pointwise_groups
from pcrbayes.results.posterior import Posterior

READ_OPTIONS = tuple(signature(read).parameters)[1:]
# Up to this many rows the log-likelihood of each is stored unasked: 6 MB with the default draws.
_STORED_ROWS = 1000
_PACKAGES = ("pymc", "pytensor", "nutpie", "arviz", "numba", "numpy", "scipy", "pandas")


def fit(
    wells: Any,
    *,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    target_accept: float | None = None,
    cores: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    log_likelihood: bool | None = None,
    model: pm.Model | None = None,
    sample_amount: float | None = None,
    sample_unit: str | None = None,
    elution_volume: float | None = None,
    template_volume: float | None = None,
    recovery: float | None = None,
    **options: Any,
) -> Fit:
    """Build the model that suits the wells, sample it, and check the draws.

    Parameters
    ----------
    wells
        Anything that `pcrbayes.read` takes.
    draws, tune, target_accept
        By default 400 draws a chain after 60 of tuning (fewer for large tables), at a target
        acceptance of 0.75. Chains that need longer to meet the checks run on, and are thinned to
        that number. After a divergence they start again with smaller steps, at most three times.
        Neither is done if any of these three is given.
    chains, cores
        Chains to run, and how many at once. The draws do not depend on `cores`.
    random_seed
        Reproduces the fit. One is chosen, and recorded, if none is given.
    progressbar
        Show progress on stderr.
    log_likelihood : bool, optional
        Store each well's log-likelihood in `idata`. By default, for up to 1,000 rows.
    model
        A model of these wells from `pcrbayes.models`, to which you may have added.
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
    given = _given(draws=draws, tune=tune, target_accept=target_accept)
    _check_effort(given | _given(chains=chains, cores=cores))
    seed = _seed(random_seed)
    wells = read(wells, **{name: options.pop(name) for name in READ_OPTIONS if name in options})
    if kind_of(wells) == "joint" and template_volume is not None:
        options["template_volume"], template_volume = template_volume, None
    amounts = source.checked_options(
        sample_amount=sample_amount,
        sample_unit=sample_unit,
        elution_volume=elution_volume,
        template_volume=template_volume,
        recovery=recovery,
    )
    model, origin = _model(wells, model, options)
    design, chosen = origin.hierarchy.design, replace(origin.hierarchy.options, source=amounts)
    if source.is_asked(wells, amounts):
        source.source_table(design, amounts)  # which raises now what it would after sampling
        design = replace(design, wells=reduce(noted, source.doubts(design, amounts), design.wells))

    observations = sum(
        len(part.observations if part is design.cts else part.tubes) for part in design.parts
    )
    effort = replace(Effort.usual(observations, len(design.targets), chains), **given)
    insist, rng = not given, np.random.default_rng(seed)
    with Progress(progressbar) as progress:
        groups, checks, settings = draw_posterior(
            model, origin, effort, insist, rng, cores or available_cores(), progress
        )

    settings |= {
        "random_seed": seed,
        "extended": is_extended(model),
        "observations": list(map(str, groups.get("log_likelihood", ()))),
        "versions": {"pcrbayes": __version__} | {name: version(name) for name in _PACKAGES},
    }
    stored = len(wells) <= _STORED_ROWS if log_likelihood is None else log_likelihood
    idata = _with_wells(groups, Posterior(design, chosen, groups["posterior"]), stored)
    analysis = Analysis(idata, design, chosen, settings, checks, origin.priors.given)
    _warn(analysis, checks)
    return Fit(analysis)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _check_effort(given: dict[str, Any]) -> None:
    for name, least in {"draws": 8, "tune": 20, "chains": 1, "cores": 1}.items():
        if name in given:
            check_count(name, given[name], least)
    if "target_accept" in given:
        check_between("target_accept", given["target_accept"], 0, 1)


def _with_wells(groups: dict[str, xr.Dataset], posterior: Posterior, stored: bool) -> xr.DataTree:
    """Add what was observed in each well, and if it is to be `stored`, its log-likelihood."""
    for name, group in pointwise_groups(posterior, stored).items():
        if name == "log_likelihood":
            group = group.astype(np.float32)
        groups[name] = group.merge(groups.get(name, xr.Dataset()), compat="override", join="exact")
    return xr.DataTree.from_dict(groups)


def _warn(analysis: Analysis, checks: pd.DataFrame) -> None:
    if not checks.passed.all():
        advice = " ".join(checks.advice[~checks.passed])
        warnings.warn(f"The fit did not converge. {advice}", ConvergenceWarning, stacklevel=3)
    if moving := analysis.moving_references:
        note = (
            f"Beside the other references, {' or '.join(moving)} changes with the formula's terms, "
            "which biases every fold change. See the table of stability."
        )
        warnings.warn(note, InputWarning, stacklevel=3)


def check_option_names(options: dict[str, Any]) -> None:
    """Refuse an option that no kind of wells has."""
    takers: list[Any] = [fit, read, *BUILDERS.values()]
    known = {name for each in takers for name in signature(each).parameters}
    known -= {"wells", "source", "model", "options"}
    if unknown := set(options) - known:
        raise InputError(f"{min(unknown)} is not an option. They are: {', '.join(sorted(known))}.")


def refit(original: Fit, wells: pd.DataFrame, progressbar: bool) -> Fit:
    """Fit other wells as `original` was fitted."""
    known = signature(BUILDERS[original.analysis.design.kind]).parameters
    options = {
        name: value for name, value in vars(original.analysis.options).items() if name in known
    }
    seed = original.analysis.settings["random_seed"]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        options |= {"priors": original.analysis.priors, "log_likelihood": False}
        return fit(wells, random_seed=seed, progressbar=progressbar, **options)


def _seed(random_seed: Any) -> int:
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    check_count("random_seed", random_seed, 0)
    return int(random_seed)


def _model(wells: pd.DataFrame, model: pm.Model | None, options: dict) -> tuple[pm.Model, Origin]:
    if model is not None and model in ORIGINS:
        if options:
            raise InputError(f"Give {', '.join(options)} to the builder of the model, not to fit.")
        built_from = ORIGINS[model].hierarchy
        if not built_from.design.wells.equals(screen(wells, built_from.options)):
            raise InputError("The model was built from other wells than these.")
        return model, ORIGINS[model]
    require_quantities(wells, options.get("control"))
    builder = BUILDERS[kind_of(wells)]
    known = list(signature(builder).parameters)[1:]
    for name in options:
        if name not in known:
            raise InputError(
                f"{name} is not an option for these wells, whose model is {builder.__name__}. "
                f"Its options are: {', '.join(known)}."
            )
    built = builder(wells, **options)
    if model is not None:
        check_copy(model, built)
    return built if model is None else model, ORIGINS[built]
