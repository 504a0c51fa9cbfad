"""The observed variables of the built models: the wells' Cts, and the digital wells' counts.

Each is one op. Its inputs are all of the wells' parameters, and its attributes say which
distribution the wells have and how they are nested in tubes and samples. `pcrbayes.fit` reads the
likelihood from these ops alone, so it follows any change to the graph above them.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Apply, Constant
from pytensor.tensor import TensorVariable

from pcrbayes.distributions.base import Stream
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.distributions.partitions import PositivePartitionsRV
from pcrbayes.errors import InputError, InputWarning
from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.shared_math.amount_prior import NOTHING
from pcrbayes.shared_math.count_likelihood import log_outcomes
from pcrbayes.shared_math.ct_draws import well_ct
from pcrbayes.shared_math.ct_likelihood import Reaction, WellDistribution
from pcrbayes.shared_math.reactions import arrays_of, take, where_possible


class WellsRV(SymbolicRandomVariable):
    """What was observed in some wells.

    Attributes
    ----------
    parameters
        The names of the inputs that follow the random generator.
    rows
        A row for each entry of those inputs, with its `tube`, `sample_id` and `target_id`.
    origin
        What the model was built from: a `pcrbayes.models.origin.Origin`.
    """

    default_output = 1
    parameters: tuple[str, ...]
    rows: pd.DataFrame
    origin: Any = None

    def inputs_of(self, node: Apply) -> dict[str, TensorVariable]:
        return dict(zip(self.parameters, node.inputs[1:], strict=True))


class CtRV(WellsRV):
    """Censored Cts, in which a non-detect stands at its number of cycles.

    The inputs are the fields of a `Reaction`, and `log_excess`: how much of `log_molecules` is due
    to the half molecule, which is in no likelihood. The non-detects of an `empty` sample have no
    likelihood at all, because its amount is the half molecule alone. If its target has other
    products, its rows are marked `no_target` instead, and only those products can explain them.

    Attributes
    ----------
    distribution
        The likelihood and the start.
    row_of_well
        Each well's position in `rows`. The negative partitions of a digital well share one row.
    """

    name = "ct"
    _print_name = ("Ct", "\\operatorname{Ct}")
    distribution: WellDistribution
    row_of_well: np.ndarray

    @classmethod
    def of(
        cls,
        distribution: WellDistribution,
        reaction: Reaction,
        log_excess: TensorVariable,
        rows: pd.DataFrame,
        row_of_well: np.ndarray,
    ) -> TensorVariable:
        """Return the unregistered variable. `rows` has the columns of a design's observations."""
        inputs = arrays_of(reaction) | {"log_excess": log_excess}
        inner = {name: value.type() for name, value in inputs.items()}
        wells, rng = rows.iloc[row_of_well], normalize_rng_param(None)
        kind, ct, cycles = (wells[name].to_numpy() for name in ("kind", "ct", "cycles"))
        stream, of_wells = Stream(rng), _reaction(inner, rows, row_of_well)
        draws = well_ct(distribution, stream, (len(wells),), cycles, of_wells)
        # A well that starts above the threshold has crossed it at cycle 0.
        earliest = np.where(kind == LEFT_CENSORED, ct, 0.0)
        draws = pt.clip(draws, earliest, np.where(kind == RIGHT_CENSORED, ct, cycles))
        name = f"ct_{distribution.likelihood}_{distribution.start}"
        op = cls(inputs=[rng, *inner.values()], outputs=[stream.rng, draws], ndim_supp=0, name=name)
        op.distribution, op.parameters = distribution, tuple(inputs)
        op.rows, op.row_of_well = rows, row_of_well
        return op(rng, *inputs.values())

    def outcomes(self, values: np.ndarray) -> pd.DataFrame:
        """Return a row for each well, with the `kind` and `ct` that these observed values imply."""
        if values.shape != self.row_of_well.shape:
            raise InputError(
                f"The model has {self.row_of_well.size} wells, but was given {values.size} Cts. "
                "Give one Ct for each well, in the order of the model's coords, or build the "
                "model again from the new wells."
            )
        wells = self.rows.iloc[self.row_of_well].assign(row=self.row_of_well)
        kind, ct = _outcomes(np, wells, values)
        known = wells.kind.to_numpy() != RIGHT_CENSORED
        wells = wells.assign(kind=kind, ct=ct).reset_index(drop=True)
        if count := ((wells["empty"] | wells.no_target) & ~known & (kind != RIGHT_CENSORED)).sum():
            warnings.warn(
                f"{count} of the new Cts are in samples that had no detection when the model was "
                "built, and the model limits such samples to about one molecule. To estimate "
                "those samples, build the model again from the new wells.",
                InputWarning,
                stacklevel=2,
            )
        return wells


def _outcomes(xp: Any, wells: pd.DataFrame, values: Any) -> tuple[Any, Any]:
    """A value other than the original, as after `pm.observe`, is a Ct if it is within the run."""
    kind, ct, cycles = (wells[name].to_numpy() for name in ("kind", "ct", "cycles"))
    unchanged, within = xp.equal(values, ct), values < cycles
    kind = xp.where(unchanged, kind, xp.where(within, OBSERVED, RIGHT_CENSORED))
    return kind, xp.where(unchanged | within, values, cycles)


def fitted_reaction(inputs: dict[str, Any], rows: pd.DataFrame) -> Reaction:
    """Return the parameters that the likelihood of a `CtRV` uses, from its inputs by name."""
    reaction = Reaction(**{name: x for name, x in inputs.items() if name != "log_excess"})
    excess = inputs["log_excess"] * (1.0 - rows["empty"].to_numpy())
    no_target = rows.no_target.to_numpy(float)
    log_molecules = reaction.log_molecules - excess
    if no_target.any():
        log_molecules = log_molecules * (1.0 - no_target) + NOTHING * no_target
    return reaction._replace(log_molecules=log_molecules)


def _reaction(inputs: dict[str, Any], rows: pd.DataFrame, chosen: np.ndarray) -> Reaction:
    possible = (rows[name].to_numpy()[chosen] for name in ("can_be_outlier", "can_fail"))
    return where_possible(take(fitted_reaction(inputs, rows), chosen), *possible)


@_logprob.register(CtRV)
def _ct_logp(op: CtRV, values: list, rng: Any, *inputs: Any, **_: Any) -> TensorVariable:
    [value] = values
    if isinstance(value, Constant):
        # Wells that share a row and an outcome are computed once.
        wells = op.outcomes(value.data)
        groups = wells.groupby(["row", "kind", "ct"])
        of_well, wells = groups.ngroup().to_numpy(), groups.first().reset_index()
        chosen, kind, ct = (wells[name].to_numpy() for name in ("row", "kind", "ct"))
    else:
        chosen, of_well, wells = op.row_of_well, slice(None), op.rows.iloc[op.row_of_well]
        kind, ct = _outcomes(PYTENSOR.xp, wells, pt.specify_shape(value, len(wells)))
    reaction = _reaction(dict(zip(op.parameters, inputs, strict=True)), op.rows, chosen)
    ignored = pt.eq(kind, RIGHT_CENSORED) & wells["empty"].to_numpy()
    # Both branches are computed, and a density costs a fifth of a tail probability.
    kind = pt.where(ignored, OBSERVED, kind)
    logp = op.distribution.log_probability(kind, ct, wells.cycles.to_numpy(), reaction)
    return pt.where(ignored, 0.0, logp)[of_well]


@_support_point.register(CtRV)
def _ct_support_point(op: CtRV, *_: Any) -> TensorVariable:
    return pt.constant(op.rows.ct.to_numpy()[op.row_of_well])


class CountRV(WellsRV):
    """The positive partitions of digital wells, distributed as `pcrbayes.PositivePartitions`.

    The inputs are `lam`, and also `rate` and `log_threshold` if late partitions are missed.
    """

    name = "positives"
    _print_name = ("PositivePartitions", "\\operatorname{PositivePartitions}")

    @classmethod
    def of(cls, rows: pd.DataFrame, **inputs: TensorVariable) -> TensorVariable:
        """Return the unregistered variable. `rows` has the columns of a design's digital wells."""
        inner = {name: value.type() for name, value in inputs.items()}
        stream = Stream(rng := normalize_rng_param(None))
        draws = PositivePartitionsRV.draw(stream, (len(rows),), *_binomial(rows, **inner))
        op = cls(inputs=[rng, *inner.values()], outputs=[stream.rng, draws], ndim_supp=0)
        op.parameters, op.rows = tuple(inputs), rows
        return op(rng, *inputs.values())


def _binomial(rows: pd.DataFrame, lam: Any, rate: Any = None, log_threshold: Any = None) -> list:
    """Return the partitions, and the log probabilities of a positive and of a negative one."""
    timing = () if rate is None else (rate, pt.exp(log_threshold), rows.cycles.to_numpy(float))
    return [pt.constant(rows.partitions.to_numpy(np.int64)), *log_outcomes(PYTENSOR, lam, *timing)]


@_logprob.register(CountRV)
def _count_logp(op: CountRV, values: list, rng: Any, *inputs: Any, **_: Any) -> TensorVariable:
    binomial = _binomial(op.rows, **dict(zip(op.parameters, inputs, strict=True)))
    return PositivePartitionsRV.log_probability(OBSERVED, values[0], *binomial)


@_support_point.register(CountRV)
def _count_support_point(op: CountRV, *_: Any) -> TensorVariable:
    return pt.constant(op.rows.positives.to_numpy(np.int64))
