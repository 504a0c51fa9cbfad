"""The three models, assembled from their parts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pcrbayes.design.indexing import Design, kind_of
from pcrbayes.design.options import Options
from pcrbayes.design.preparation import BUILDER_NAMES, prepare
from pcrbayes.design.screening import noted
from pcrbayes.errors import InputError
from pcrbayes.io import read
from pcrbayes.models import observed, other_products, plates, samples, tubes
from pcrbayes.models.assay import assay_parameters, log_scale
from pcrbayes.models.calibration import calibration_prior, with_calibration
from pcrbayes.models.levels import TARGET, WELL, add_dim
from pcrbayes.models.origin import Origin
from pcrbayes.models.priors import Priors

type PriorChoices = Mapping[str, Any] | None
type References = str | Sequence[str] | None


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
    calibration: Any = None,
    priors: PriorChoices = None,
) -> pm.Model:
    """Build the hierarchical model of qPCR wells.

    Parameters
    ----------
    wells
        Anything that `pcrbayes.read` takes.
    likelihood : {"noisy", "paper", "normal"}
        The paper's process with well-to-well noise, the process exactly as the paper has it, or the
        classical standard curve.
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
    calibration : Fit or path, optional
        An earlier fit, whose posterior is the prior of each target's assay. The plates of these
        wells are new ones, with effects of their own.
    priors : dict, optional
        From a parameter's name to a PyMC ``.dist()``, or to a number that fixes it. `slope` and
        `intercept` give a standard curve: Ct = intercept + slope · log10 quantity.

    Examples
    --------
    >>> import pcrbayes as pb
    >>> model = pb.models.qpcr(pb.simulate(random_seed=1), priors={"dispersion": 1})
    >>> [rv.name for rv in model.observed_RVs]
    ['ct']
    """
    return _checked_model("qpcr", **locals())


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
    return _checked_model("dpcr", **locals())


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
    return _checked_model("joint", **locals())


def _checked_model(builder: str, wells: Any, **options: Any) -> pm.Model:
    chosen, wells = Options(**options), read(wells)
    if (wanted := BUILDER_NAMES[kind_of(wells)]) != builder:
        raise InputError(f"These wells need pcrbayes.models.{wanted}, not {builder}.")
    return model_of(wells, chosen)


def model_of(wells: pd.DataFrame, options: Options) -> pm.Model:
    """Build the model that suits a wells table."""
    priors = Priors(options.priors)
    wells, options = with_calibration(wells, options)
    design = prepare(wells, replace(options, priors=priors.describe()))
    _check_order_of_targets(design, priors)
    model = build(design, priors)
    priors.check_all_used()
    Origin(design, priors.given, frozenset(model.named_vars)).attach(model)
    return model


def _check_order_of_targets(design: Design, priors: Priors) -> None:
    """Warn where a list of priors may be meant in another order than the model's."""
    fitted = design.targets.target.tolist()
    in_table = [name for name in design.wells.target.unique() if name in fitted]
    lists = [name for name, prior in priors.given.items() if prior.ndim and name != "quantity"]
    if lists and fitted != in_table:
        note = (
            f"The values of priors[{lists[0]!r}] are taken in the order {', '.join(fitted)}, which "
            "is that of the wells that are not excluded. The whole table has another order."
        )
        design.wells.attrs = noted(design.wells[:0], note).attrs


def build(design: Design, priors: Priors) -> pm.Model:
    """Build a design's model, from the top of the hierarchy down."""
    qpcr, digital = design.qpcr, design.digital
    with pm.Model() as model:
        add_dim("target", design.targets, TARGET)
        # Counts of partitions have no assay, unless they are corrected for late partitions.
        assay = assay_parameters(design, priors) if design.options.likelihood else None
        scale, reactions = pt.zeros(len(design.targets)), None
        share = tubes.log_qpcr_share(design, priors)
        if qpcr is not None and assay is not None:
            rows = qpcr.tubes.assign(ratio=qpcr.tubes.dilution.map("1:{:g}".format))
            add_dim("tube", rows, ("target", "sample", "plate", "ratio"))
            scale = log_scale(design, priors)
            assay = other_products.of_targets(design, priors, assay)
            reactions = plates.qpcr_reactions(design, qpcr, priors, assay)
            reactions = other_products.in_tubes(design, qpcr, priors, reactions)

        volumes = wells = log_seen = None
        if digital is not None:
            add_dim("digital_well", digital.tubes, WELL)
            log_seen = volumes = plates.volume_errors(design, digital, priors)
            if qpcr is None and assay is not None:
                wells = plates.partition_reactions(design, priors, assay)
                log_seen += plates.log_detection(digital, wells)

        first = len(model.free_RVs)
        amounts = samples.amounts(design, priors, assay, reactions, scale, share, log_seen)
        of_samples = model.free_RVs[first:]

        if qpcr is not None and reactions is not None:
            molecules = tubes.qpcr_molecules(design, qpcr, priors, amounts.log_amount, share)
            filled = reactions._replace(log_molecules=molecules)
            observed.qpcr_wells(design, qpcr, priors, filled, amounts)
        if digital is not None and volumes is not None:
            lam = tubes.digital_lam(design, digital, priors, amounts.log_amount, volumes)
            if wells is not None and design.kind == "partitions":
                observed.partitions(design, digital, wells, lam)
            else:
                observed.counts(digital, wells, lam)
        if design.options.calibration is not None:
            calibration_prior(design, priors, [x for x in model.free_RVs if x not in of_samples])
    return model
