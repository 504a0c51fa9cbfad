"""What is reported, and what was observed."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pcrbayes.distributions import PositivePartitions
from pcrbayes.distributions.hierarchy import wells_rv
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.models.parts import Data, variables
from pcrbayes.shared_math import hierarchy as laws
from pcrbayes.shared_math.reactions import reaction_of


def results(data: Data) -> None:
    """Add `quantity`, and the other variables that tables are made from."""
    dims = {
        "quantity": ["target_sample"],
        "effect": ["studied_target", "term"],
        "log_molecules": ["tube" if "tube" in data else "digital_well"],
        "lam": ["digital_well"],
    }
    distribution = data.hierarchy.distribution(PYTENSOR)
    for name, value in laws.reported(
        distribution, variables(), data, data.hierarchy.per_scale
    ).items():
        pm.Deterministic(name, value, dims=data.dims(*dims[name]))


def qpcr_wells(data: Data) -> None:
    """Add the Cts. The half molecule is in no likelihood, and nor are an empty sample's wells."""
    tubes = data["tube"]
    held = laws.in_tubes(variables(), tubes, laws.log_amounts(PYTENSOR, variables(), data))
    empty = data["target_sample"]["empty"][tubes["sample_id"]]
    held = pt.where(empty, variables()["log_molecules"], held)
    _cts(data, "well", held, empty[data["case"]["tube"]])


def partitions(data: Data) -> None:
    """Add the Ct of each partition. A well's negative ones are one case, and cost one term."""
    _cts(data, "partition", variables()["log_molecules"], pt.zeros_like(data["case"]["ct"]))


def counts(data: Data) -> None:
    wells, crossing = data["digital_well"], {}
    if "case" not in data and "rate" in variables():
        rate, log_threshold = (
            variables()[name][wells["target_id"]] for name in ("rate", "log_threshold")
        )
        crossing = {"rate": rate, "threshold": pt.exp(log_threshold), "cycles": wells["cycles"]}
    lam, observed = variables()["lam"], wells["positives"]
    PositivePartitions(
        "positives", wells["partitions"], lam, **crossing, observed=observed, dims="digital_well"
    )


def _cts(data: Data, dim: str, log_molecules: TensorVariable, empty: TensorVariable) -> None:
    """Add the observed variable `ct`, with a non-detect standing at its cycle count."""
    observations, levels = data["case"], data.hierarchy.levels
    reaction = reaction_of({**variables(), "log_molecules": log_molecules}, observations)
    outcomes = observations["kind"], observations["ct"], observations["cycles"]
    rv = wells_rv(
        data.hierarchy.distribution(PYTENSOR), data[dim]["case"], *outcomes, empty, reaction
    )
    observed = levels["case"]["ct"][levels[dim]["case"]]
    pm.modelcontext(None).register_rv(rv, "ct", observed=observed, dims=data.dims(dim))
