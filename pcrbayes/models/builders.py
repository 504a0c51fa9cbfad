"""The three models, assembled from the parts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import pymc as pm

from pcrbayes.design.hierarchy import Hierarchy
from pcrbayes.design.indexing import Design
from pcrbayes.design.options import Options, check_choice
from pcrbayes.design.regression import baseline_samples, studied_samples
from pcrbayes.design.screening import screen
from pcrbayes.errors import InputError
from pcrbayes.io import read, require_quantities
from pcrbayes.io.words import label
from pcrbayes.models import assay, observed, plates, samples
from pcrbayes.models.parts import Data
from pcrbayes.models.priors import Priors

type PriorChoices = Mapping[str, Any] | None
type References = str | Sequence[str] | None


class Origin(NamedTuple):
    """What a model was built from, and the `names` that it had before anyone added to it."""

    hierarchy: Hierarchy
    priors: Priors
    names: frozenset[str]


ORIGINS: WeakKeyDictionary[pm.Model, Origin] = WeakKeyDictionary()


def qpcr(
    wells: Any,
    *,
    likelihood: str = "noisy",
    start: str = "poisson",
    phases: int = 1,
    inhibition: bool = False,
    control: str | None = None,
    formula: str | None = None,
    reference: References = None,
    baseline: str | None = None,
    priors: PriorChoices = None,
) -> pm.Model:
    """Build the hierarchical model of qPCR wells.

    Parameters
    ----------
    wells
        Anything that `pcrbayes.read` takes.
    likelihood : {"noisy", "paper", "normal"}
        The noisy law, the paper's exact one, or the classical standard curve.
    start : {"poisson", "fixed"}
        Whether replicate wells draw their molecules at random, or all hold the same number.
    phases : int
        Phases of the reaction, each with its own rate. Their lengths are latent.
    inhibition : bool
        Give each unknown sample its own rate.
    control : str, optional
        A target that was spiked into every reaction. It is not fitted, but marks inhibited tubes
        and failed wells.
    formula : str, optional
        A regression of log quantity on the samples' covariates, such as ``"treatment * time"``.
    reference : str or list of str, optional
        Targets that measure each sample's loading.
    baseline : str, optional
        The sample or group to which ratios are relative, or the level at which a formula starts.
    priors : dict, optional
        From a parameter's name to a PyMC ``.dist()``, or to a number that fixes it.

    Examples
    --------
    >>> import pcrbayes as pb
    >>> model = pb.models.qpcr(pb.simulate(random_seed=1), priors={"dispersion": 1})
    >>> [rv.name for rv in model.observed_RVs]
    ['ct']
    """
    check_choice("likelihood", likelihood, ["noisy", "paper", "normal"])
    options = Options(
        likelihood, start, phases, inhibition, **_study(formula, reference, baseline, control)
    )
    return _build(_design(wells, "qpcr", options), options, Priors(priors))


def dpcr(
    wells: Any,
    *,
    likelihood: str | None = None,
    volume_sd: float = 0.0,
    formula: str | None = None,
    reference: References = None,
    baseline: str | None = None,
    priors: PriorChoices = None,
) -> pm.Model:
    """Build the model of digital PCR wells, from their counts or from a Ct for each partition.

    Parameters
    ----------
    wells, formula, reference, baseline, priors
        As for `qpcr`.
    likelihood : {"noisy", "paper"}, optional
        For counts, every occupied partition is detected unless this is "paper", or `priors` has
        the rate or the threshold: then late partitions are missed, and the wells need `cycles`.
        For partitions' Cts, the default is "noisy".
    volume_sd : float
        The relative uncertainty of the partition volume, shared by all wells.

    Examples
    --------
    >>> import pcrbayes as pb
    >>> model = pb.models.dpcr(pb.simulate(kind="counts", random_seed=1), volume_sd=0.03)
    >>> [rv.name for rv in model.observed_RVs]
    ['positives']
    """
    options = Options(volume_sd=volume_sd, **_study(formula, reference, baseline))
    design, chosen = _design(wells, "dpcr", options), Priors(priors)
    if design.kind == "partitions":
        check_choice("likelihood", likelihood, ["noisy", "paper", None])
        likelihood = likelihood or "noisy"
    else:
        check_choice("For counts of partitions, likelihood", likelihood, ["paper", None])
        if chosen.which("rate", "efficiency") or chosen.which("threshold", "single_copy_ct"):
            likelihood = "paper"
    return _build(design, replace(options, likelihood=likelihood), chosen)


def joint(
    wells: Any,
    *,
    template_volume: float | None = None,
    likelihood: str = "noisy",
    start: str = "poisson",
    phases: int = 1,
    inhibition: bool = False,
    control: str | None = None,
    volume_sd: float = 0.0,
    formula: str | None = None,
    reference: References = None,
    baseline: str | None = None,
    priors: PriorChoices = None,
) -> pm.Model:
    """Build one model of qPCR and digital wells, in which a sample has one concentration.

    Samples of the same name and target are the same. Their digital wells calibrate the qPCR assay.

    Parameters
    ----------
    template_volume : float
        µL of sample, at its stated dilution, in each qPCR well. A digital well's `dilution` must
        include that of the sample into the reaction mix.
    wells, likelihood, start, phases, inhibition, control, formula, reference, baseline, priors
        As for `qpcr`.
    volume_sd
        As for `dpcr`. Every occupied partition is taken to be detected.

    Examples
    --------
    >>> import pcrbayes as pb
    >>> model = pb.models.joint(pb.simulate(kind="joint", random_seed=1), template_volume=2)
    >>> [rv.name for rv in model.observed_RVs]
    ['ct', 'positives']
    """
    check_choice("likelihood", likelihood, ["noisy", "paper", "normal"])
    study = _study(formula, reference, baseline, control)
    options = Options(likelihood, start, phases, inhibition, volume_sd=volume_sd, **study)
    design = _design(wells, "joint", options)
    assert design.qpcr is not None
    stated = design.wells.loc[design.qpcr.rows.index].get("template_volume")
    if template_volume is None and stated is not None and stated.nunique() == 1:
        template_volume = stated.dropna().tolist()[0]
    if template_volume is None:
        raise InputError(
            "qPCR and digital wells together need template_volume (--template-volume): the µL of "
            "sample in each qPCR well."
        )
    if not set.intersection(*(set(part.rows.sample_id) for part in design.parts)):
        raise InputError(
            "No sample has both qPCR and digital wells of one target. Give such samples and "
            "targets the same names, or fit the two tables apart."
        )
    return _build(design, replace(options, template_volume=template_volume), Priors(priors))


BUILDERS: dict[str, Callable[..., pm.Model]] = {
    "qpcr": qpcr,
    "counts": dpcr,
    "partitions": dpcr,
    "joint": joint,
}


def is_extended(model: pm.Model) -> bool:
    """Tell whether a model is anything but what a builder returned."""
    return model not in ORIGINS or set(model.named_vars) != ORIGINS[model].names


def reference_names(reference: References) -> list[str]:
    return (
        [reference]
        if isinstance(reference, str)
        else list(dict.fromkeys(map(str, reference or ())))
    )


def _study(
    formula: Any, reference: References, baseline: Any, control: Any = None
) -> dict[str, Any]:
    names = {"baseline": baseline, "control": control}
    given = {name: label(value) for name, value in names.items() if value is not None}
    return {"formula": formula, "reference": reference_names(reference), **given}


def _design(source: Any, builder: str, options: Options) -> Design:
    wells = read(source)
    require_quantities(wells, options.control)
    design = Design.from_wells(screen(wells, options), regressed=options.formula is not None)
    wanted = BUILDERS[design.kind].__name__
    if wanted != builder:
        raise InputError(f"These wells need pcrbayes.models.{wanted}, not {builder}.")
    if design.qpcr is not None:
        standards = design.qpcr.rows.query("role == 'standard'")
        amplified = (standards.status != "undetected").groupby(standards.target).any()
        if not amplified.all():
            raise InputError(
                f"No standard of target {amplified.idxmin()!r} amplified, so they give no curve. "
                "Check the run, or exclude those wells to fit without standards."
            )
    return design


def _build(design: Design, options: Options, priors: Priors) -> pm.Model:
    if options.compares and options.formula is None:  # only the checks: ratios need no variables
        compared = studied_samples(design, options.reference)[0]
        if options.baseline is not None:
            baseline_samples(design, compared, options.baseline)
    hierarchy = Hierarchy.of(design, replace(options, priors=priors.describe()))
    model = build(Data(hierarchy), priors)
    priors.check_all_used()
    ORIGINS[model] = Origin(hierarchy, priors, frozenset(model.named_vars))
    return model


def build(data: Data, priors: Priors) -> pm.Model:
    """Build the model of any wells, from the top of its hierarchy down."""
    kind, likelihood = data.hierarchy.design.kind, data.options.likelihood
    with pm.Model() as model:
        data.dims("target")
        if likelihood is not None:
            clock = assay.clock(data, priors)
            assay.threshold(data, priors, clock)
        if kind != "counts":
            assay.well_scatter(data, priors, clock)
            priors.variable("stray_share")
        if kind in ("qpcr", "joint"):
            priors.variable("failure_share")
            assay.scale(data, priors)
            plates.qpcr_plates(data, priors, clock)
            samples.tube_errors(data, priors)
        if kind == "partitions" and likelihood == "noisy":
            priors.variable("crowding")
            plates.well_delays(data, priors, clock)
        if kind != "qpcr":
            plates.digital_plates(data, priors)
            samples.well_errors(data, priors)
            samples.rain(data)

        samples.free_amounts(data, priors)
        samples.formula(data, priors)
        observed.results(data)
        if kind in ("qpcr", "joint"):
            observed.qpcr_wells(data)
        if kind in ("counts", "joint"):
            observed.counts(data)
        if kind == "partitions":
            observed.partitions(data)
    return model
