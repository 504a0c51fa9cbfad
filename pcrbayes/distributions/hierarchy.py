"""The two variables that only the built models use: a sample's prior, and the observed wells."""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.compile import Mode, SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pcrbayes.distributions.base import Stream, UnivariateRV
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.errors import InputError, InputWarning
from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.shared_math import amount_prior
from pcrbayes.shared_math.ct_draws import well_ct
from pcrbayes.shared_math.ct_likelihood import Reaction, WellDistribution


class SoftLogUniformRV(UnivariateRV):
    name = "plateau"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("Plateau", "\\operatorname{Plateau}")

    @classmethod
    def draw(cls, rng: Stream, size: Any, *params: Any) -> TensorVariable:
        return amount_prior.draw(PYTENSOR, rng, size, *params)

    @classmethod
    def typical(cls, *params: Any) -> TensorVariable:
        return params[0]

    @classmethod
    def log_probability(cls, kind: int, value: TensorVariable, *params: Any) -> TensorVariable:
        if kind != OBSERVED:
            raise NotImplementedError("Plateau has a density only.")
        return amount_prior.log_density(PYTENSOR, value, *params)


class SoftLogUniform(Continuous):
    """The prior of a sample's log amount. See `pcrbayes.shared_math.amount_prior`."""

    rv_type = SoftLogUniformRV
    rv_op = SoftLogUniformRV.rv_op

    @classmethod
    def dist(
        cls, start: Any, width: Any, stretch: Any, depth: Any, **kwargs: Any
    ) -> TensorVariable:
        return super().dist([start, width, stretch, depth], **kwargs)


class WellsRV(SymbolicRandomVariable):
    """Censored Ct values. Wells with the same outcome and parameters are one case, computed once.

    Inputs: each well's case; each case's kind, Ct and cycle count, and whether its sample is
    `empty`; the fields of its `Reaction`. The non-detects of an empty sample have no likelihood,
    because its amount is already drawn as they imply.
    """

    name = "wells"
    default_output = 1
    _print_name = ("Wells", "\\operatorname{Wells}")
    distribution: WellDistribution
    fields: tuple[str, ...]

    def reaction(self, values: Any) -> Reaction:
        return Reaction(**dict(zip(self.fields, values, strict=True)))


def wells_rv(
    distribution: WellDistribution,
    case: Any,
    kind: Any,
    ct: Any,
    cycles: Any,
    empty: Any,
    reaction: Reaction,
) -> Any:
    """Return the unregistered variable for these wells."""
    given = {name: value for name, value in reaction._asdict().items() if hasattr(value, "type")}
    outer = [case, kind, ct, cycles, empty, *given.values()]
    inner = [value.type() for value in outer]
    kind, ct, cycles, _, *values = (value[inner[0]] for value in inner[1:])
    rng = normalize_rng_param(None)
    stream = Stream(rng)
    draws = well_ct(
        distribution, stream, ct.shape, cycles, Reaction(**dict(zip(given, values, strict=True)))
    )
    draws = pt.minimum(draws, pt.where(pt.eq(kind, RIGHT_CENSORED), ct, cycles))
    draws = pt.where(pt.eq(kind, LEFT_CENSORED), pt.maximum(draws, ct), draws)
    name = f"{distribution.likelihood}_{distribution.start}_{'partitions' if distribution.partitions else 'wells'}"
    op = WellsRV(inputs=[rng, *inner], outputs=[stream.rng, draws], ndim_supp=0, name=name)
    op.distribution, op.fields = distribution, tuple(given)
    return op(rng, *outer)


@_logprob.register(WellsRV)
def _wells_logp(op: WellsRV, values: list, rng: Any, case: Any, *params: Any, **_: Any) -> Any:
    [value] = values
    case, value, of_well = _distinct(case, value)
    kind, ct, cycles, empty, *fields = (each[case] for each in params)
    # A value that is not its case's, as after pm.observe, is a Ct if it is within the run.
    same, crossed = pt.eq(value, ct), value < cycles
    kind = pt.where(same, kind, pt.where(crossed, OBSERVED, RIGHT_CENSORED))
    ct = pt.where(same | crossed, value, cycles)

    ignored = (empty > 0) & pt.eq(kind, RIGHT_CENSORED)
    # Both branches are computed, and a density costs a fifth of a tail.
    each = op.distribution.log_probability(
        pt.where(ignored, OBSERVED, kind), ct, cycles, op.reaction(fields)
    )
    _warn_of_detections(((empty > 0) & ~ignored)[of_well].sum())
    return pt.where(ignored, 0.0, each)[of_well]


def _distinct(case: TensorVariable, value: TensorVariable) -> tuple[Any, TensorVariable, Any]:
    """Return the distinct pairs of a case and a value, and which of them each well has."""
    if not (isinstance(case, Constant) and isinstance(value, Constant)):
        return case, pt.specify_shape(value, case.shape), slice(None)
    if value.data.shape != case.data.shape:
        raise InputError(
            f"The model has {case.data.size} wells, but was given {value.data.size} Cts. Give one "
            "for each, in the order of its coords, or build it again from the new wells."
        )
    pairs = np.c_[case.data, np.where(np.isnan(value.data), np.inf, value.data)]
    pairs, of_well = np.unique(pairs, axis=0, return_inverse=True)
    return pairs[:, 0].astype(np.int64), pt.constant(pairs[:, 1]), of_well


def _warn_of_detections(count: TensorVariable) -> None:
    if all(isinstance(each, Constant | SharedVariable) for each in graph_inputs([count])) and (
        known := count.eval(mode=Mode("py", None))
    ):
        warnings.warn(
            f"{known} of the new Cts are in samples that had no detection when the model was "
            "built, to which it allows a molecule or so. To estimate those samples, build the "
            "model again from the new wells.",
            InputWarning,
            stacklevel=2,
        )


@_support_point.register(WellsRV)
def _wells_support_point(op: WellsRV, rv: Any, rng: Any, case: Any, *params: Any) -> Any:
    return params[1][case]
