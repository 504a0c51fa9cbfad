"""The observed Cts and counts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.design.indexing import Design, Measurements
from pcrbayes.distributions.observed import CountRV, CtRV
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.models.levels import WELL, add_dim
from pcrbayes.models.priors import Priors
from pcrbayes.models.samples import Amounts
from pcrbayes.shared_math.ct_likelihood import Reaction
from pcrbayes.shared_math.reactions import take


def qpcr_wells(
    design: Design, part: Measurements, priors: Priors, tubes: Reaction, amounts: Amounts
) -> None:
    """Add the Ct of each well, given the reaction of each tube."""
    wells = _observations(part).iloc[part.observation_of_row]
    # From here on the parameters have an entry for each well, so this is the place for an effect
    # that differs between the wells of one tube, with its SD from `priors`. The wells' labels are
    # in `part.rows`, in the same order. For a shift in cycles, add shift * rate_in_cycles(reaction)
    # to `log_threshold`. That is sampled faster than a change of `log_molecules`, which makes each
    # well a tube of its own.
    reaction = take(tubes, wells.tube.to_numpy())
    sample = wells.sample_id.to_numpy()
    others = design.other_products[["nonspecific", "artefacts"]].any(axis=1).to_numpy()
    empty, others = amounts.empty[sample], others[wells.target_id]
    wells = wells.assign(empty=empty & ~others, no_target=empty & others)
    log_excess, distribution = amounts.log_excess[sample], design.distribution(PYTENSOR)
    rv = CtRV.of(distribution, reaction, log_excess, wells, np.arange(len(wells)))
    _observe(rv, "ct", wells.ct.to_numpy(), add_dim("well", part.rows, WELL))


def partitions(design: Design, part: Measurements, wells: Reaction, lam: TensorVariable) -> None:
    """Add the Ct of each partition, given the reaction and the λ of each digital well."""
    rows = _observations(part).assign(empty=False, no_target=False)
    log_molecules = pm.Deterministic("log_molecules", pt.log(lam), dims="digital_well")
    reaction = take(wells._replace(log_molecules=log_molecules), rows.tube.to_numpy())
    distribution = design.distribution(PYTENSOR)
    rv = CtRV.of(distribution, reaction, pt.zeros(len(rows)), rows, part.observation_of_row)
    dims = add_dim("partition", part.rows, ("plate", "well", "partition", "target"))
    _observe(rv, "ct", rows.ct.to_numpy()[part.observation_of_row], dims)


def counts(part: Measurements, wells: Reaction | None, lam: TensorVariable) -> None:
    """Add each digital well's positive partitions. With a reaction, late ones are missed."""
    rows = part.tubes[["tube", "sample_id", "target_id", "positives", "partitions", "cycles"]]
    timing = {} if wells is None else {"rate": wells.rate, "log_threshold": wells.log_threshold}
    rv = CountRV.of(rows, lam=lam, **timing)
    _observe(rv, "positives", rows.positives.to_numpy(np.int64), ("digital_well",))


def _observations(part: Measurements) -> pd.DataFrame:
    return part.observations.join(part.tubes.sample_id, on="tube")


def _observe(rv: TensorVariable, name: str, values: np.ndarray, dims: tuple[str]) -> None:
    pm.modelcontext(None).register_rv(rv, name, observed=values, dims=dims)
