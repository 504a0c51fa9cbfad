"""The fluorescence of a well at a given cycle."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_value
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorLike, TensorVariable

from pcrbayes.distributions.base import (
    Stream,
    UnivariateRV,
    checked,
    clock_of,
    floats,
    phases,
    within_support,
)
from pcrbayes.distributions.ops import PYTENSOR, apply_kernel, invert_kernel
from pcrbayes.kernels import fluorescence
from pcrbayes.shared_math.ct_draws import poisson_count


class FluorescenceRV(UnivariateRV):
    """The variable behind `Fluorescence`, of amount, cycle, rates, lengths, gain and background."""

    name = "fluorescence"
    extended_signature = "[rng],[size],(),(),(p),(q),(),()->[rng],()"
    _print_name = ("Fluorescence", "\\operatorname{Fluorescence}")
    poisson: ClassVar[bool] = False

    @classmethod
    def draw(cls, rng: Stream, size: Any, *params: Any) -> TensorVariable:
        start, cycle, rates, lengths, gain, background = params
        if cls.poisson:
            start = poisson_count(PYTENSOR, rng, size, start)
        growth = pt.expm1(clock_of(rates, lengths)(cycle)) * (start > 0)
        mean = growth * rng.gamma(pt.where(start > 0, start, 1.0), size=size)
        count = start + poisson_count(PYTENSOR, rng, size, mean)
        return background + gain * (count + rng.uniform(size=size) - rng.uniform(size=size))

    @classmethod
    def typical(cls, *params: Any) -> TensorVariable:
        amount, cycle, rates, lengths, gain, background = params
        return background + gain * amount * pt.exp(clock_of(rates, lengths)(cycle))

    @classmethod
    def conditions(cls, *params: Any) -> dict[str, TensorVariable]:
        amount, cycle, rates, lengths, gain, _ = params
        return ({"lam >= 0": amount >= 0} if cls.poisson else {"n >= 1": amount >= 1}) | {
            "cycle >= 0": cycle >= 0,
            "rate > 0": rates > 0,
            "phase_lengths >= 0": lengths >= 0,
            "gain > 0": gain > 0,
        }

    @classmethod
    def log_probability(cls, kind: int, value: TensorVariable, *params: Any) -> TensorVariable:
        amount, cycle, rates, lengths, gain, background = params
        kernel = fluorescence.poisson if cls.poisson else fluorescence.fixed
        z = clock_of(rates, lengths)(cycle)
        result = apply_kernel(kernel, kind, value, z, amount, gain, background)
        return checked(result, cls.conditions(*params))

    @classmethod
    def quantile(cls, q: TensorVariable, *params: Any) -> TensorVariable:
        amount, cycle, rates, lengths, gain, background = params
        kernel = fluorescence.poisson if cls.poisson else fluorescence.fixed
        z = clock_of(rates, lengths)(cycle)
        signal = within_support(
            lambda q: background + gain * invert_kernel(kernel, 0, q, z, amount, 1.0, 0.0),
            q,
            background + gain * (-1.0 if cls.poisson else amount - 1.0),
        )
        return checked(check_icdf_value(signal, q), cls.conditions(*params), np.nan)


class PoissonFluorescenceRV(FluorescenceRV):
    name = "poisson_fluorescence"
    poisson = True


class Fluorescence(Continuous):
    r"""The fluorescence of a well at one cycle, under the birth process of `Ct`.

    The signal is ``background + gain * X``, where X is the number of molecules at `cycle`. To make
    the distribution continuous, triangular noise on (−1, 1) is added to X. At each whole number of
    molecules, the density is the probability of that number divided by `gain`. Between whole
    numbers it is linear. In the mean below, z is the rate integrated up to `cycle`.

    ========  ==================================================================
    Support   above ``background - gain``
    Mean      background + gain · n · :math:`e^z`, with λ for n in a Poisson start
    ========  ==================================================================

    Parameters
    ----------
    n, lam : tensor_like of float
        The starting number of molecules, or its mean if that number is Poisson. Give one of them.
    cycle : tensor_like of float
        The cycle at which the fluorescence is read.
    rate, phase_lengths
        As for `Ct`.
    gain, background : tensor_like of float
        The signal that each molecule adds, and the signal of a well with no molecules.

    Notes
    -----
    This is the distribution of one reading. Readings of the same well at several cycles are
    correlated, so do not use it as the likelihood of a whole amplification curve.

    Examples
    --------
    >>> import pymc as pm
    >>> dist = Fluorescence.dist(n=5, cycle=30, rate=0.66, gain=1e-9, background=0.2)
    >>> bool(pm.draw(dist, random_seed=1) > 0.2)
    True
    """

    rv_type = FluorescenceRV

    @classmethod
    def rv_op(cls, *params: Any, poisson: bool = False, **kwargs: Any) -> TensorVariable:
        return (PoissonFluorescenceRV if poisson else FluorescenceRV).rv_op(*params, **kwargs)

    @classmethod
    def dist(
        cls,
        n: TensorLike | None = None,
        *,
        lam: TensorLike | None = None,
        cycle: TensorLike,
        rate: TensorLike,
        gain: TensorLike,
        background: TensorLike,
        phase_lengths: TensorLike | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        if (n is None) == (lam is None):
            raise ValueError("Fluorescence needs exactly one of n and lam.")
        amount = lam if n is None else n
        params = [*floats(amount, cycle), *phases(rate, phase_lengths), *floats(gain, background)]
        return super().dist(params, poisson=n is None, **kwargs)
