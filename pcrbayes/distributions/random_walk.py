"""A second-order random walk, which is the prior of a P-spline's coefficients."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable

from pcrbayes.distributions.base import Stream


class SecondOrderWalkRV(SymbolicRandomVariable):
    """Along the last axis, cₖ ~ Normal(2cₖ₋₁ − cₖ₋₂, sd), after two values of zero.

    `pm.AR` is the same, but draws by a `scan`, which takes seconds to compile.
    """

    name = "second_order_walk"
    default_output = 1
    _print_name = ("SecondOrderWalk", "\\operatorname{SecondOrderWalk}")

    @classmethod
    def of(cls, sd: TensorVariable) -> TensorVariable:
        """Return the unregistered variable, which has the shape of `sd`."""
        inner, stream = sd.type(), Stream(rng := normalize_rng_param(None))
        draws = stream.normal(0.0, inner).cumsum(axis=-1).cumsum(axis=-1)
        return cls(inputs=[rng, inner], outputs=[stream.rng, draws], ndim_supp=0)(rng, sd)


@_logprob.register(SecondOrderWalkRV)
def _walk_logp(op: SecondOrderWalkRV, values: list, rng: Any, sd: Any, **_: Any) -> TensorVariable:
    padded = pt.concatenate([pt.zeros_like(values[0][..., :2]), values[0]], axis=-1)
    return pm.logp(pm.Normal.dist(0.0, sd), pt.diff(padded, n=2))


@_support_point.register(SecondOrderWalkRV)
def _walk_support_point(op: SecondOrderWalkRV, rv: Any, rng: Any, sd: Any) -> TensorVariable:
    return pt.zeros_like(sd)
