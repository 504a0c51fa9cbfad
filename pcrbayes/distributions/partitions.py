"""The count of positive partitions in a digital PCR well."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import binomln, check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.tensor import TensorLike, TensorVariable

from pcrbayes.distributions.base import LawRV, Stream, floats
from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.kernels.kinds import CROSSED, DENSITY
from pcrbayes.laws.partitions import log_binomial, log_outcomes


class PositivePartitionsRV(LawRV):
    """Parameters: partitions, and the log probabilities of a positive and of a negative one."""

    name = "positive_partitions"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("PositivePartitions", "\\operatorname{PositivePartitions}")

    @classmethod
    def draw(cls, rng: Stream, size: Any, *params: Any) -> TensorVariable:
        return rng.binomial(params[0], pt.exp(params[1]), size=size)

    @classmethod
    def typical(cls, *params: Any) -> TensorVariable:
        return pt.round(params[0] * pt.exp(params[1]))

    @classmethod
    def log_probability(cls, kind: int, value: TensorVariable, *params: Any) -> TensorVariable:
        n, log_positive, log_negative = params
        if kind == DENSITY:
            k = pt.clip(value, 0, n)
            result = binomln(n, k) + log_binomial(pt, k, n, log_positive, log_negative)
            result = pt.where(pt.eq(value, k), result, -np.inf)
        elif kind == CROSSED:
            # Either tail is the lower one of a count, which keeps its precision when it is small.
            result = pm.logcdf(pm.Binomial.dist(n, pt.exp(log_positive)), value)
        else:
            result = pm.logcdf(pm.Binomial.dist(n, pt.exp(log_negative)), n - pt.floor(value) - 1)
        return check_parameters(
            result,
            n >= 0,
            log_positive <= 0,
            log_negative <= 0,
            msg="partitions >= 0, lam >= 0, and rate, threshold, cycles, dispersion > 0",
        )


class PositivePartitions(Discrete):
    r"""The number of positive partitions, each holding a Poisson number of molecules.

    It is binomial. By default every occupied partition is positive: :math:`p = 1 - e^{-\lambda}`.
    Given `rate`, `threshold` and `cycles`, p is the probability that a partition is occupied and
    crosses the threshold in time: the cdf of `PoissonCt` at `cycles`.

    ========  ==================================
    Support   0, 1, …, `partitions`
    Mean      :math:`np`
    Variance  :math:`np(1 - p)`
    ========  ==================================

    Parameters
    ----------
    partitions : tensor_like of int
        Valid partitions in the well.
    lam : tensor_like of float
        Mean molecules per partition.
    rate, threshold, cycles : tensor_like of float, optional
        All three, or none. See `Ct`.
    dispersion : tensor_like of float
        The variance of one molecule's relative yield. The number 1 gives the paper's exact law.
        Anything else gives that of `NoisyPoissonCt` without noise.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     lam = pm.Exponential("lam", 1)
    ...     positives = PositivePartitions("positives", 20_000, lam, observed=[1890, 1954])
    """

    rv_type = PositivePartitionsRV
    rv_op = PositivePartitionsRV.rv_op

    @classmethod
    def dist(
        cls,
        partitions: TensorLike,
        lam: TensorLike,
        rate: TensorLike | None = None,
        threshold: TensorLike | None = None,
        cycles: TensorLike | None = None,
        dispersion: TensorLike = 1,
        **kwargs: Any,
    ) -> TensorVariable:
        timing = {"rate": rate, "threshold": threshold, "cycles": cycles}
        missing = [name for name, value in timing.items() if value is None]
        exact = isinstance(dispersion, int | float) and dispersion == 1
        if missing and not (len(missing) == len(timing) and exact):
            raise ValueError(
                f"PositivePartitions lacks {', '.join(missing)}: to model late partitions, give "
                "all of rate, threshold and cycles."
            )
        given = [] if missing else [*timing.values(), *([] if exact else [dispersion])]
        outcomes = log_outcomes(PYTENSOR, *floats(lam, *given))
        return super().dist([pt.as_tensor(partitions).astype("int64"), *outcomes], **kwargs)
