"""The base class and helpers that the PyMC distributions share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import implicit_size_from_params, maybe_resize, rv_size_is_none
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf, _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pcrbayes.distributions.ops import PYTENSOR
from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.theory.clock import Clock


class Stream:
    """A PyTensor random generator with the interface of NumPy's: each draw advances `rng`.

    It lets the functions in `pcrbayes.shared_math.ct_draws` build a graph as well as draw arrays.
    """

    def __init__(self, rng: Any) -> None:
        self.rng = rng

    def __getattr__(self, name: str) -> Callable[..., TensorVariable]:
        def draw(*args: Any, **kwargs: Any) -> TensorVariable:
            if name == "gamma":
                kwargs.setdefault("scale", 1.0)
            self.rng, values = getattr(self.rng, name)(*args, **kwargs)
            return values

        return draw


class UnivariateRV(SymbolicRandomVariable):
    """A univariate random variable whose subclasses define four class methods.

    `draw` builds its random graph. `log_probability` serves `pm.logp`, `pm.logcdf` and the log
    survival function, `quantile` serves `pm.icdf`, and `typical` gives PyMC's support point.
    """

    @classmethod
    def draw(cls, rng: Stream, size: Any, *params: Any) -> TensorVariable:
        """Return the graph of random draws of the given size."""
        raise NotImplementedError

    @classmethod
    def log_probability(cls, kind: int, value: TensorVariable, *params: Any) -> TensorVariable:
        """Return the log density, cdf or survival function, as `kind` says."""
        raise NotImplementedError

    @classmethod
    def quantile(cls, q: TensorVariable, *params: Any) -> TensorVariable:
        """Return the least value whose cdf is at least `q`."""
        raise NotImplementedError

    @classmethod
    def typical(cls, *params: Any) -> TensorVariable:
        """Return a point well inside the support, from which a sampler can start."""
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *params: TensorLike, size: Any = None, rng: Any = None) -> TensorVariable:
        values = [pt.as_tensor(param) for param in params]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*values, ndims_params=cls.ndims_params)
        # The inner graph needs fresh inputs, because one tensor may be passed for two parameters,
        # or be computed from another parameter.
        inputs = [value.type() for value in values]
        stream = Stream(rng)
        draws = cls.draw(stream, size, *inputs)
        return cls(inputs=[rng, size, *inputs], outputs=[stream.rng, draws])(rng, size, *values)


@_logprob.register(UnivariateRV)
def _univariate_logp(
    op: UnivariateRV, values: list, rng: Any, size: Any, *params: Any, **_: Any
) -> Any:
    return maybe_resize(op.log_probability(OBSERVED, values[0], *params), size)


@_logcdf.register(UnivariateRV)
def _univariate_logcdf(
    op: UnivariateRV, value: Any, rng: Any, size: Any, *params: Any, **_: Any
) -> Any:
    return maybe_resize(op.log_probability(LEFT_CENSORED, value, *params), size)


@_logccdf.register(UnivariateRV)
def _univariate_logccdf(
    op: UnivariateRV, value: Any, rng: Any, size: Any, *params: Any, **_: Any
) -> Any:
    return maybe_resize(op.log_probability(RIGHT_CENSORED, value, *params), size)


@_icdf.register(UnivariateRV)
def _univariate_icdf(
    op: UnivariateRV, value: Any, rng: Any, size: Any, *params: Any, **_: Any
) -> Any:
    return maybe_resize(op.quantile(*floats(value), *params), size)


@_support_point.register(UnivariateRV)
def _univariate_support_point(op: UnivariateRV, rv: Any, rng: Any, size: Any, *params: Any) -> Any:
    return pt.full(size, op.typical(*params), dtype=rv.dtype)


def checked(
    result: TensorVariable, conditions: dict[str, TensorVariable], otherwise: float = -np.inf
) -> TensorVariable:
    """Wrap `result` in PyMC's `check_parameters`, with the keys of `conditions` as the message.

    The JAX backend drops such checks, and a kernel may accept parameters that its distribution does
    not. So the result is also set to `otherwise` wherever the check would have raised.
    """
    valid = pt.all([pt.all(condition) for condition in conditions.values()])
    return check_parameters(
        pt.where(valid, result, otherwise),
        valid,
        msg=", ".join(conditions),
        can_be_replaced_by_ninf=otherwise == -np.inf,
    )


def within_support(
    quantile: Callable[[TensorVariable], TensorVariable], q: TensorVariable, least: TensorLike
) -> TensorVariable:
    """Extend a quantile function on 0 < q < 1, so that it is `least` at 0 and inf from 1 on."""
    inside = (q > 0) & (q < 1)
    return pt.where(inside, quantile(pt.where(inside, q, 0.5)), pt.where(q > 0, np.inf, least))


def floats(*values: TensorLike) -> list[TensorVariable]:
    """Convert values to float64 tensors, which can hold thresholds such as 2**35 and 10**20."""
    return [
        pt.constant(float(value), dtype="float64")
        if isinstance(value, int | float)
        else pt.as_tensor(value).astype("float64")
        for value in values
    ]


def phases(rate: TensorLike, phase_lengths: TensorLike | None) -> list[TensorVariable]:
    """Return the rates and lengths, each with a last axis of phases, even if there is one."""
    if phase_lengths is None:
        return [floats(rate)[0][..., None], pt.constant(np.empty(0))]
    rates, lengths = floats(rate, phase_lengths)
    lengths = pt.atleast_1d(lengths)
    n_rates, n_lengths = rates.type.shape[-1] if rates.ndim else 0, lengths.type.shape[-1]
    if n_rates == 0 or (None not in (n_rates, n_lengths) and n_rates != n_lengths + 1):
        raise ValueError(
            "rate needs a last axis with one entry more than phase_lengths has, since the last "
            f"phase never ends; got shapes {rates.type.shape} and {lengths.type.shape}."
        )
    return [rates, lengths]


def clock_of(rates: TensorVariable, lengths: TensorVariable) -> Clock:
    """Return the piecewise linear integrated rate z(t), given the result of `phases`."""
    if lengths.type.shape[-1] == 0:
        return Clock(rates[..., 0], None, PYTENSOR)
    return Clock(rates, lengths, PYTENSOR)
