"""A prior as text, by value: two priors that differ never read the same."""

import hashlib
from collections.abc import Iterator
from inspect import signature
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.censored import CensoredRV
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Reciprocal
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RNGConsumerOp

# PyMC's class for each of its ops. In reverse, so that LogNormal wins over its alias Lognormal.
_FAMILIES: dict[type, Any] = {
    family.rv_type: family
    for family in (getattr(pm.distributions, name) for name in pm.distributions.__all__[::-1])
    if getattr(family, "rv_type", None) and hasattr(family, "logp")
}
# These ops hold a scale, and PyMC's classes take its reciprocal by this name.
_RATES = {("Exponential", "mu"): "lam", ("Gamma", "scale"): "beta"}


def describe(prior: np.ndarray | TensorVariable) -> str:
    """Write out fixed values, or a distribution with its parameters by name, to the last digit.

    Examples
    --------
    >>> describe(pm.Truncated.dist(pm.Gamma.dist([2, 3], 0.1), upper=40))
    'Truncated(Gamma(alpha=[2, 3], beta=0.1), lower=-inf, upper=40)'
    """
    if isinstance(prior, np.ndarray):
        return str(prior.tolist())
    if not any(_is_random(variable) for variable in ancestors([prior])):
        return _numbers(prior)
    op, inputs = prior.owner.op, prior.owner.inputs
    if isinstance(op, TruncatedRV | CensoredRV):
        *inner, lower, upper = inputs
        if isinstance(op, TruncatedRV):
            name, distribution = "Truncated", op.base_rv_op.make_node(*inner).default_output()
        else:
            name, distribution = "Censored", inner[-1]
        return f"{name}({describe(distribution)}, lower={describe(lower)}, upper={describe(upper)})"
    tensors = [variable for variable in inputs if isinstance(variable.type, TensorType)]
    if isinstance(op, MixtureRV):
        weights, *components = map(describe, tensors)
        listed = components[0] if len(components) == 1 else f"[{', '.join(components)}]"
        return f"Mixture(w={weights}, comp_dists={listed})"
    if not _is_random(prior):  # arithmetic on another distribution, as a parameter
        parts = ", ".join(map(describe, tensors))
        return parts if isinstance(op, DimShuffle) and not op.is_transpose else f"{op}({parts})"
    if family := _FAMILIES.get(type(op)):
        names, values = list(signature(family.logp).parameters)[1:], op.dist_params(prior.owner)
        if len(names) == len(values):
            return f"{family.__name__}({', '.join(_parameters(family.__name__, names, values))})"
    # Anyone's own distribution: its name need not say what its density is.
    parts = ", ".join([*map(describe, tensors), f"density={_density(prior)!r}"])
    return f"{type(op).__name__.removesuffix('RV')}({parts})"


def _is_random(variable: Variable) -> bool:
    return bool(variable.owner) and isinstance(variable.owner.op, RNGConsumerOp)


def _numbers(variable: TensorVariable) -> str:
    # Neither rewritten nor compiled, which would take seconds.
    value = np.asarray(variable.eval(mode=Mode("py", None)))
    while value.shape[:1] == (1,):  # axes that were added only to broadcast
        value = value[0]
    return str(value.tolist())


def _parameters(family: str, names: list[str], values: list[TensorVariable]) -> Iterator[str]:
    for name, value in zip(names, values, strict=True):
        if rate := _RATES.get((family, name)):
            while value.owner and getattr(value.owner.op, "is_left_expand_dims", False):
                value = value.owner.inputs[0]
            if value.owner and isinstance(getattr(value.owner.op, "scalar_op", None), Reciprocal):
                name, value = rate, value.owner.inputs[0]
            else:
                name = "scale"
        text = describe(value)
        if (family, name, text) != ("HalfNormal", "loc", "0.0"):  # which PyMC's class fixes
            yield f"{name}={text}"


def _density(prior: TensorVariable) -> str:
    """Return a digest of the graph of the log density, with its constants."""
    try:
        graph = pm.logp(prior, prior.type(), warn_rvs=False)
    except NotImplementedError:  # It can still be drawn from.
        graph = prior
    return hashlib.sha256(repr(_steps([graph])).encode()).hexdigest()[:16]


def _steps(outputs: list[Variable]) -> list[Any]:
    seen: dict[Variable, Any] = {}

    def label(variable: Variable) -> Any:
        if variable not in seen:
            data = variable.get_value() if hasattr(variable, "get_value") else None
            data = getattr(variable, "data", data)
            known = isinstance(data, np.ndarray | np.generic)
            seen[variable] = len(seen), data.tolist() if known else None  # type: ignore[union-attr]
        return seen[variable]

    return [
        (
            str(node.op),
            _steps(node.op.inner_outputs) if isinstance(node.op, HasInnerGraph) else None,
            [*map(label, [*node.inputs, *node.outputs])],
        )
        for node in toposort(outputs)
    ] + [*map(label, outputs)]
