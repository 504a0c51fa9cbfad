"""The count of positive partitions in a digital PCR well."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import binomln
from pymc.distributions.distribution import Discrete
from pytensor.tensor import TensorLike, TensorVariable

from pcrbayes.distributions.base import Stream, UnivariateRV, checked, floats, within_support
from pcrbayes.distributions.ops import PYTENSOR, apply_kernel, invert_kernel
from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct import exact
from pcrbayes.shared_math.count_likelihood import log_binomial, log_outcomes

# A continuous quantile this close above a whole count is rounded down to it, so that icdf(cdf(k))
# is k despite rounding error.
_TIE = 1e-6


class PositivePartitionsRV(UnivariateRV):
    """A binomial variable, of the partitions and the log probabilities of the two outcomes."""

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
    def conditions(cls, *params: Any) -> dict[str, TensorVariable]:
        n, log_positive, log_negative = params
        proper = (log_positive <= 0) & (log_negative <= 0)
        return {
            "partitions >= 0": n >= 0,
            "lam >= 0, and rate, threshold, cycles, dispersion > 0": proper,
        }

    @classmethod
    def log_probability(cls, kind: int, value: TensorVariable, *params: Any) -> TensorVariable:
        n, log_positive, log_negative = params
        if kind == OBSERVED:
            k = pt.clip(value, 0, n)
            result = binomln(n, k) + log_binomial(pt, k, n, log_positive, log_negative)
            result = pt.where(pt.eq(value, k), result, -np.inf)
        else:
            result = _log_tail(kind, pt.floor(value), *params)
        return checked(result, cls.conditions(*params))

    @classmethod
    def quantile(cls, q: TensorVariable, *params: Any) -> TensorVariable:
        n, log_positive, log_negative = params
        z = -pt.where(log_positive < log_negative, log_positive, pt.log1mexp(log_negative))
        total = pt.maximum(n, 1)
        start = within_support(
            lambda q: invert_kernel(exact.fixed, 0, z, q, total, unknown=1), q, 1.0
        )
        count = pt.minimum(pt.ceil(start - _TIE) - 1, n)
        conditions = cls.conditions(*params) | {"0 <= q <= 1": (q >= 0) & (q <= 1)}
        # The dtype must be integer, or PyMC would treat a truncated count as continuous.
        return checked(count, conditions, np.nan).astype("int64")


def _log_tail(kind: int, k: Any, n: Any, log_positive: Any, log_negative: Any) -> TensorVariable:
    """Return ln P(K ≤ k) or ln P(K > k), without the underflow of PyMC's binomial tails.

    A binomial tail is an incomplete beta function, and so is the exact Ct distribution's:

        P(Binomial(x, exp(−z)) < n) = P(a well with n molecules has crossed the threshold x by z).
    """
    inside = (k >= 0) & (k < n)
    # Count the rarer outcome, whose probability has full relative precision.
    rare = log_positive < log_negative
    tail = apply_kernel(
        exact.fixed,
        pt.where(rare, kind, LEFT_CENSORED + RIGHT_CENSORED - kind),
        -pt.where(rare, log_positive, log_negative),
        pt.where(inside, pt.where(rare, k + 1, n - k), 1),
        pt.maximum(n, 1),
    )
    if kind == RIGHT_CENSORED:
        return pt.where(inside, tail, pt.where(k < 0, 0.0, -np.inf))
    # In this form, the probability of no positives has the right gradient at lam = 0.
    tail = pt.where(pt.eq(k, 0), n * log_negative, tail)
    return pt.where(inside, tail, pt.where(k < 0, -np.inf, 0.0))


class PositivePartitions(Discrete):
    r"""The number of positive partitions in a digital PCR well.

    Each partition holds a Poisson number of molecules, so the count is binomial with probability p.
    By default every occupied partition is positive: :math:`p = 1 - e^{-\lambda}`.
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
        The number of valid partitions in the well, which is n above.
    lam : tensor_like of float
        The mean number of molecules per partition.
    rate, threshold, cycles : tensor_like of float, optional
        Give all three or none. `rate` and `threshold` are as for `Ct`, and `cycles` is the number
        of cycles run.
    dispersion : tensor_like of float
        The variance of one molecule's relative yield. The default, 1, gives the exact model of
        `PoissonCt`. Any other value gives that of `NoisyPoissonCt` with ``noise=0``.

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
        is_exact = isinstance(dispersion, int | float) and dispersion == 1
        if missing and not (len(missing) == len(timing) and is_exact):
            raise ValueError(
                f"PositivePartitions lacks {', '.join(missing)}. To model partitions that amplify "
                "too late to be counted, give all of rate, threshold and cycles."
            )
        timing_params = [] if missing else [*timing.values(), *([] if is_exact else [dispersion])]
        outcomes = log_outcomes(PYTENSOR, *floats(lam, *timing_params))
        return super().dist([pt.as_tensor(partitions).astype("int64"), *outcomes], **kwargs)
