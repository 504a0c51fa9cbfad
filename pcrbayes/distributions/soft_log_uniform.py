"""The default prior of a log amount, as a PyMC distribution."""

from typing import Any

from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable

from pcrbayes.distributions.base import Stream, UnivariateRV, floats
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.kernels.censoring import OBSERVED
from pcrbayes.shared_math import amount_prior


class SoftLogUniformRV(UnivariateRV):
    name = "soft_log_uniform"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("SoftLogUniform", "\\operatorname{SoftLogUniform}")

    @classmethod
    def draw(cls, rng: Stream, size: Any, *params: Any) -> TensorVariable:
        return amount_prior.draw(PYTENSOR, rng, size, *params)

    @classmethod
    def typical(cls, *params: Any) -> TensorVariable:
        return params[0]

    @classmethod
    def log_probability(cls, kind: int, value: TensorVariable, *params: Any) -> TensorVariable:
        if kind != OBSERVED:
            raise NotImplementedError("SoftLogUniform has a density only.")
        return amount_prior.log_density(PYTENSOR, value, *params)


class SoftLogUniform(Continuous):
    """The logarithm of an amount: uniform from `start` − `depth` to `start` + `width`, with tails.

    `pcrbayes.shared_math.amount_prior` gives the density, and explains `stretch`.
    """

    rv_type = SoftLogUniformRV
    rv_op = SoftLogUniformRV.rv_op

    @classmethod
    def dist(
        cls, start: Any, width: Any, stretch: Any = 1.0, depth: Any = 0.0, **kwargs: Any
    ) -> TensorVariable:
        return super().dist(floats(start, width, stretch, depth), **kwargs)
