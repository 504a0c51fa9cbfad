"""The four Ct distributions: exact or noisy, each with a fixed or a Poisson start."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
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
from pcrbayes.kernels.censoring import LEFT_CENSORED, NONEMPTY, OBSERVED
from pcrbayes.kernels.ct import exact, noisy
from pcrbayes.shared_math import ct_draws


class BaseCtRV(UnivariateRV):
    """The random variable behind all four Ct distributions.

    Its parameters are the amount (n or λ), the `nonempty` flag, the rates, the phase lengths and
    the threshold. The noisy distributions add the dispersion and the noise.
    """

    poisson: ClassVar[bool]

    @classmethod
    def draw(cls, rng: Stream, size: Any, *params: Any) -> TensorVariable:
        count, nonempty, rates, lengths, *rest = params
        if cls.poisson:
            count = ct_draws.poisson_count(PYTENSOR, rng, size, count, nonempty)
        draw_clock = ct_draws.noisy_clock if len(rest) > 1 else ct_draws.exact_clock
        z = draw_clock(PYTENSOR, rng, size, count, *rest)
        return ct_draws.time_of(clock_of(rates, lengths), z)

    @classmethod
    def typical(cls, *params: Any) -> TensorVariable:
        amount, _, rates, lengths, threshold, *_ = params
        return clock_of(rates, lengths).time_at(pt.log1p(threshold / pt.maximum(amount, 1.0)))

    @classmethod
    def conditions(cls, *params: Any) -> dict[str, TensorVariable]:
        amount, nonempty, rates, lengths, threshold, *noisy_params = params
        if cls.poisson:
            conditions = {"lam >= 0 (> 0 if nonempty)": pt.where(nonempty, amount > 0, amount >= 0)}
        else:
            conditions = {"n >= 1": amount >= 1}
        conditions |= {
            "rate > 0": rates > 0,
            "phase_lengths >= 0": lengths >= 0,
            "threshold >= 1": threshold >= 1,
        }
        if noisy_params:
            conditions |= {
                "dispersion > 0": noisy_params[0] > 0,
                "noise >= 0": noisy_params[1] >= 0,
            }
        elif not cls.poisson:
            conditions["n <= threshold"] = amount <= threshold
        return conditions

    @classmethod
    def log_probability(cls, kind: int, value: TensorVariable, *params: Any) -> TensorVariable:
        amount, nonempty, rates, lengths, threshold, *noisy_params = params
        clock, start = clock_of(rates, lengths), "poisson" if cls.poisson else "fixed"
        # An infinite value must not reach z(t), even in a branch that is not taken: 0 · inf is NaN.
        ct = pt.where(pt.isinf(value), 1.0, value)
        request = kind + NONEMPTY * nonempty
        if noisy_params:
            y = pt.log(threshold) - clock(ct)
            result = apply_kernel(getattr(noisy, start), request, y, amount, *noisy_params)
        else:
            result = apply_kernel(getattr(exact, start), request, clock(ct), amount, threshold)

        if kind == OBSERVED:
            result += pt.log(clock.rate_at(ct))
            at_infinity = pt.where(nonempty, -np.inf, -amount) if cls.poisson else -np.inf
            at_minus_infinity = -np.inf
        else:
            at_infinity, at_minus_infinity = (
                (0.0, -np.inf) if kind == LEFT_CENSORED else (-np.inf, 0.0)
            )
        result = pt.where(
            pt.isinf(value), pt.where(value > 0, at_infinity, at_minus_infinity), result
        )
        return checked(result, cls.conditions(*params))

    @classmethod
    def quantile(cls, q: TensorVariable, *params: Any) -> TensorVariable:
        amount, nonempty, rates, lengths, threshold, *noisy_params = params
        start, q_if_occupied = "poisson" if cls.poisson else "fixed", q
        if cls.poisson:
            # Only occupied wells have a finite Ct, so rescale q. With lam = 0 there are none.
            blank = pt.eq(amount, 0)
            amount = pt.where(blank, 1.0, amount)
            q_if_occupied = pt.where(blank, q > 0, q / pt.where(nonempty, 1.0, -pt.expm1(-amount)))

        def occupied_quantile(q: TensorVariable) -> TensorVariable:
            if noisy_params:
                y = invert_kernel(getattr(noisy, start), NONEMPTY, q, amount, *noisy_params)
                z = pt.log(threshold) - y
            else:
                z = invert_kernel(getattr(exact, start), NONEMPTY, q, amount, threshold)
            return clock_of(rates, lengths).time_at(z)

        ct = within_support(occupied_quantile, q_if_occupied, -np.inf if noisy_params else 0.0)
        return checked(check_icdf_value(ct, q), cls.conditions(*params), np.nan)


_EXACT = "[rng],[size],(),(),(p),(q),()->[rng],()"
_NOISY = "[rng],[size],(),(),(p),(q),(),(),()->[rng],()"


class CtRV(BaseCtRV):
    name, extended_signature, poisson = "ct", _EXACT, False
    _print_name = ("Ct", "\\operatorname{Ct}")


class PoissonCtRV(BaseCtRV):
    name, extended_signature, poisson = "poisson_ct", _EXACT, True
    _print_name = ("PoissonCt", "\\operatorname{PoissonCt}")


class NoisyCtRV(BaseCtRV):
    name, extended_signature, poisson = "noisy_ct", _NOISY, False
    _print_name = ("NoisyCt", "\\operatorname{NoisyCt}")


class NoisyPoissonCtRV(BaseCtRV):
    name, extended_signature, poisson = "noisy_poisson_ct", _NOISY, True
    _print_name = ("NoisyPoissonCt", "\\operatorname{NoisyPoissonCt}")


def _parameters(
    amount: TensorLike,
    nonempty: bool,
    rate: TensorLike,
    phase_lengths: TensorLike | None,
    *rest: TensorLike,
) -> list[TensorVariable]:
    flag = pt.as_tensor(np.asarray(nonempty)).astype("int64")
    return [*floats(amount), flag, *phases(rate, phase_lengths), *floats(*rest)]


class Ct(PositiveContinuous):
    r"""The Ct of a well that starts from exactly `n` molecules, with no instrument noise.

    Amplification is modelled as a pure birth (Yule) process, following Degoot and Ndifon
    (Stochastics of DNA Quantification). Ct is the time at which the number of molecules passes
    the threshold x. Below, B is the beta function, and ψ and ψ₁ are the digamma and trigamma
    functions.

    With the integrated rate :math:`z(t) = \int_0^t r` and :math:`w = e^{-z(t)}`, the density is

    .. math:: f(t) = r(t)\, w^n (1 - w)^{x - n} / B(n, x - n + 1).

    ========  ==================================================================
    Support   :math:`t > 0`
    Mean      :math:`(\psi(x + 1) - \psi(n)) / r`, for one phase
    Variance  :math:`(\psi_1(n) - \psi_1(x + 1)) / r^2`, for one phase
    ========  ==================================================================

    Parameters
    ----------
    n : tensor_like of float
        The starting number of molecules, which may be any real number from 1 to `threshold`.
    rate : tensor_like of float
        The growth rate r per cycle, ln(1 + efficiency), which is ln 2 for perfect doubling. With
        `phase_lengths`, its last axis has one entry for each phase.
    threshold : tensor_like of float
        The number of molecules x at which the fluorescence crosses the threshold.
    phase_lengths : tensor_like of float, optional
        For a reaction whose rate changes, the number of cycles in each phase except the last. The
        phases are along the last axis.

    Notes
    -----
    The log density, log cdf and log survival function are accurate to 1e-8 for thresholds from 50
    to 1e14. The paper's multi-phase formulas are conditional on Ct falling in the last phase. To
    get those, truncate the distribution below at the sum of the phase lengths.

    Examples
    --------
    >>> import pymc as pm
    >>> dist = Ct.dist(n=10, rate=0.66, threshold=1e11)
    >>> pm.icdf(dist, 0.5).eval().round(2)
    np.float64(34.94)
    """

    rv_type = CtRV
    rv_op = CtRV.rv_op

    @classmethod
    def dist(
        cls,
        n: TensorLike,
        rate: TensorLike,
        threshold: TensorLike,
        phase_lengths: TensorLike | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        return super().dist(_parameters(n, False, rate, phase_lengths, threshold), **kwargs)


class PoissonCt(PositiveContinuous):
    r"""The Ct of a well that holds a Poisson number of molecules: a mixture of `Ct` over n.

    A well is empty with probability :math:`e^{-\lambda}`. It then never crosses the threshold, and
    its Ct is ``inf``. So with ``pm.Censored(..., upper=cycles)``, the probability of a non-detect
    includes both the empty wells and those that cross too late.

    ========  ==================================================================
    Support   :math:`t > 0`, and :math:`\infty` unless `nonempty`
    Mean      :math:`(\psi(x + 1) - E[\psi(N) \mid N \ge 1]) / r`, for one phase, if `nonempty`
    ========  ==================================================================

    Parameters
    ----------
    lam : tensor_like of float
        The mean starting number of molecules, λ. If it is 0, the well is always a non-detect.
    rate, threshold, phase_lengths
        As for `Ct`.
    nonempty : bool
        Whether to condition on the well holding at least one molecule, as Degoot and Ndifon do.
        This needs lam > 0.

    Notes
    -----
    The log density, log cdf and log survival function are accurate to 1e-8 for thresholds from 50
    to 1e14. A well that starts above the threshold has Ct = 0.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     lam = pm.Exponential("lam", 0.1)
    ...     dist = PoissonCt.dist(lam, rate=0.66, threshold=1e11)
    ...     ct = pm.Censored("ct", dist, lower=None, upper=45, observed=[37.1, 38.9, 45])
    """

    rv_type = PoissonCtRV
    rv_op = PoissonCtRV.rv_op

    @classmethod
    def dist(
        cls,
        lam: TensorLike,
        rate: TensorLike,
        threshold: TensorLike,
        phase_lengths: TensorLike | None = None,
        nonempty: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        return super().dist(_parameters(lam, nonempty, rate, phase_lengths, threshold), **kwargs)


class NoisyCt(Continuous):
    r"""The Ct of a well that starts from exactly `n` molecules, with instrument noise.

    This extends `Ct` with a parameter φ for the variance of amplification, and with normal noise
    in the log threshold. With the threshold x and the integrated rate z as for `Ct`,

    .. math:: \ln x - z(\mathrm{Ct}) = \ln U + s\,\varepsilon, \qquad
        U \sim \mathrm{Gamma}(n / \varphi, \text{scale } \varphi), \quad \varepsilon \sim N(0, 1).

    ========  ==================================================================
    Support   the real line, though negative values need n near the threshold
    Mean      :math:`(\ln(x / \varphi) - \psi(n / \varphi)) / r`, for one phase
    Variance  :math:`(\psi_1(n / \varphi) + s^2) / r^2`, for one phase
    ========  ==================================================================

    Parameters
    ----------
    n, rate, threshold, phase_lengths
        As for `Ct`. The distribution assumes that the threshold is far above n.
    dispersion : tensor_like of float
        The variance φ of one molecule's yield, relative to its mean. It is 1 in the birth process
        of `Ct`, and about 0.26 in real assays.
    noise : tensor_like of float
        The SD s of the log threshold between wells. In cycles it is ``noise / rate``.

    Notes
    -----
    The log density, log cdf and log survival function are accurate to 1e-5, and usually to 1e-7.

    Examples
    --------
    >>> import pymc as pm
    >>> dist = NoisyCt.dist(n=10, rate=0.66, threshold=1e11, dispersion=0.26, noise=0.13)
    >>> pm.draw(dist, draws=3, random_seed=1).shape
    (3,)
    """

    rv_type = NoisyCtRV
    rv_op = NoisyCtRV.rv_op

    @classmethod
    def dist(
        cls,
        n: TensorLike,
        rate: TensorLike,
        threshold: TensorLike,
        dispersion: TensorLike,
        noise: TensorLike,
        phase_lengths: TensorLike | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        params = _parameters(n, False, rate, phase_lengths, threshold, dispersion, noise)
        return super().dist(params, **kwargs)


class NoisyPoissonCt(Continuous):
    r"""The Ct of a well that holds a Poisson number of molecules, with instrument noise.

    This is a mixture of `NoisyCt` over n, and is the default likelihood of `pcrbayes.fit`. An empty
    well has a Ct of ``inf``.

    ========  ==================================================================
    Support   the real line, and :math:`\infty` unless `nonempty`
    Mean      about :math:`\ln(x / \lambda) / r`, for large λ
    Variance  about :math:`((1 + \varphi) / \lambda + s^2) / r^2`, for large λ
    ========  ==================================================================

    Parameters
    ----------
    lam : tensor_like of float
        The mean starting number of molecules, λ.
    rate : tensor_like of float
        The growth rate r per cycle, which is ln(1 + efficiency).
    threshold : tensor_like of float
        The number of molecules x at the fluorescence threshold, which is exp(r × single-copy Ct).
    dispersion, noise, phase_lengths
        As for `NoisyCt`.
    nonempty
        As for `PoissonCt`.

    Notes
    -----
    The log density, log cdf and log survival function are accurate to 1e-5 for λ from 1e-6 to
    1e10, and usually to 1e-7.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     lam = pm.Exponential("lam", 0.1)
    ...     dist = NoisyPoissonCt.dist(lam, rate=0.66, threshold=1e11, dispersion=0.26, noise=0.13)
    ...     ct = pm.Censored("ct", dist, lower=None, upper=45, observed=[37.1, 38.9, 45])
    """

    rv_type = NoisyPoissonCtRV
    rv_op = NoisyPoissonCtRV.rv_op

    @classmethod
    def dist(
        cls,
        lam: TensorLike,
        rate: TensorLike,
        threshold: TensorLike,
        dispersion: TensorLike,
        noise: TensorLike,
        phase_lengths: TensorLike | None = None,
        nonempty: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        params = _parameters(lam, nonempty, rate, phase_lengths, threshold, dispersion, noise)
        return super().dist(params, **kwargs)
