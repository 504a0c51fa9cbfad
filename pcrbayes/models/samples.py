"""The amount in each sample: from its label, from a prior of its own, or from the formula."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design.amounts import sample_amounts
from pcrbayes.design.indexing import Design
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.distributions.soft_log_uniform import SoftLogUniform
from pcrbayes.models.levels import SAMPLE, add_dim, spread
from pcrbayes.models.priors import Priors
from pcrbayes.shared_math.amount_prior import NOTHING, TYPICAL_RATE
from pcrbayes.shared_math.ct_likelihood import Reaction
from pcrbayes.shared_math.half_molecule import half_molecule
from pcrbayes.shared_math.reactions import take


class Amounts(NamedTuple):
    """For each sample: its `log_amount` in molecules, and the `log_excess` in that which is due to
    the half molecule. An `empty` one has no detection."""

    log_amount: TensorVariable
    log_excess: TensorVariable
    empty: np.ndarray


def amounts(
    design: Design,
    priors: Priors,
    assay: Reaction | None,
    tubes: Reaction | None,
    log_scale: TensorVariable,
    log_share: TensorVariable,
    log_seen: TensorVariable | None,
) -> Amounts:
    """Add the samples' amounts, and their `quantity` in the reported unit.

    `assay` has an entry for each target, and `tubes` one for each qPCR tube, if there are any.
    `log_share` is the log of the share of each target's amount that qPCR sees. `log_seen` is
    the same for each digital well, from its errors of volume and the partitions that it misses.
    """
    study, samples = design.regression, sample_amounts(design)
    target = samples.target_id.to_numpy()
    # Digital PCR is absolute, so with it the quantities are in molecules.
    log_unit = log_scale if design.digital is None else pt.zeros(len(design.targets))

    label = np.log((samples.quantity / design.template).where(samples.nominal, 1.0))
    nothing = ~(samples.nominal | samples.free | samples.reference | samples.studied)
    log_amount = (
        label.mask(nothing, NOTHING).to_numpy() + log_scale[target] * samples.nominal.to_numpy()
    )
    given = priors.which("quantity")
    for name, dim, chosen in (
        ("log_amount", "free_sample", samples[samples.free]),
        ("reference_amount", "reference_sample", samples[samples.reference]),
    ):
        if chosen.empty:
            continue
        dims = add_dim(dim, chosen, SAMPLE)
        if given:
            value = pt.log(priors.variable("quantity", dims, "quantity_given"))
            value = pm.Deterministic(name, value + log_unit[chosen.target_id.to_numpy()], dims=dims)
        else:
            start, width, depth = chosen[["start", "width", "depth"]].to_numpy().T
            stretch = _stretch(design, tubes, chosen)
            if assay is not None and chosen.masked.any():
                # Non-specific product hides smaller amounts. A prior that stayed flat in their
                # logarithm would put most of its mass there, and make upper bounds too low.
                floor = pt.softplus(assay.nonspecific_log_yield)[chosen.target_id.to_numpy()]
                start = start + floor * chosen.masked.to_numpy()
            if log_seen is not None:
                # The prior is on the molecules that a sample's wells detect. One on concentration
                # would count each empty sample as evidence that the wells miss more of them.
                start = start - _mean_over_wells(design, log_seen)[chosen.index.to_numpy()]
            value = SoftLogUniform(name, start, width, stretch, depth, dims=dims)
        log_amount += spread(value, chosen, samples.index)
    if study is not None:
        # Here, because formulaic is slow to import, and most fits have no formula.
        from pcrbayes.models.regression import predicted_amounts

        predicted = predicted_amounts(design, priors, study, assay, log_amount, log_unit)
        log_amount += spread(predicted, study.samples, samples.index)

    reported, sparse = log_amount, samples[samples.half_molecule]
    if not sparse.empty:
        assert tubes is not None
        root = pm.Normal("half_molecule_root", dims=add_dim("sparse_sample", sparse, SAMPLE))
        columns = {name: sparse[name].to_numpy() for name in ("wells", "cycles", "empty", "start")}
        reaction = take(tubes, sparse.tube.to_numpy())
        half = half_molecule(design.distribution(PYTENSOR), reaction, root, columns)
        half *= pt.exp(-log_share)[sparse.target_id.to_numpy()]
        reported = pt.log(pt.exp(log_amount) + spread(half, sparse, samples.index))
    dims = add_dim("target_sample", samples, SAMPLE)
    # Said outright, a standard's quantity is its label to the last digit.
    labelled = samples.nominal.to_numpy() & (design.digital is None)
    quantity = pt.where(
        labelled, samples.quantity.fillna(0.0).to_numpy(float), pt.exp(reported - log_unit[target])
    )
    pm.Deterministic("quantity", quantity, dims=dims)
    return Amounts(reported, reported - log_amount, samples["empty"].to_numpy())


def _mean_over_wells(design: Design, values: TensorVariable) -> TensorVariable:
    """Average over each sample's digital wells, weighted by the volume of sample that they hold."""
    assert design.digital is not None
    wells = design.digital.tubes
    volume = wells.partitions * wells.partition_volume / wells.dilution
    weight = (volume / volume.groupby(wells.sample_id).transform("sum")).to_numpy(float)
    return pt.zeros(len(design.samples))[wells.sample_id.to_numpy()].inc(values * weight)


def _stretch(design: Design, tubes: Reaction | None, samples: pd.DataFrame) -> TensorVariable:
    """Return the rate at one of each sample's Cts over the typical rate, or 1 if it has none."""
    timed = samples[samples.observation >= 0]
    if design.qpcr is None or tubes is None or timed.empty:
        return pt.ones(len(samples))
    observations = design.qpcr.observations.loc[timed.observation]
    clock = design.distribution(PYTENSOR).clock(take(tubes, observations.tube.to_numpy()))
    stretch = clock.rate_at(observations.ct.to_numpy()) / TYPICAL_RATE
    return spread(stretch, timed, samples.index, otherwise=1.0)
