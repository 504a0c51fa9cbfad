"""The JAX implementation of `KernelOp`, which calls the compiled kernels by a host callback."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from pytensor.link.jax.dispatch import jax_funcify

from pcrbayes.distributions.derived import ROWS
from pcrbayes.distributions.ops import KernelOp

type Arrays = tuple[jax.Array, ...]


@cache
def _differentiable(op: KernelOp) -> Callable[..., Arrays]:
    """Return `op` as a JAX function with a custom Jacobian-vector product."""

    def on_host(stacked: jax.Array) -> tuple[np.ndarray, ...]:
        return op.on_arrays(*np.moveaxis(np.asarray(stacked), -1, 0))

    @jax.custom_jvp
    def outputs(*inputs: jax.Array) -> Arrays:
        # Pass one stacked array, because each transfer to the host costs more than a kernel does.
        stacked = jnp.stack(jnp.broadcast_arrays(*inputs), axis=-1, dtype="float64")
        output_type = jax.ShapeDtypeStruct(stacked.shape[:-1], "float64")
        return jax.pure_callback(
            on_host, (output_type,) * op.nout, stacked, vmap_method="expand_dims"
        )

    @partial(outputs.defjvp, symbolic_zeros=True)
    def _(inputs: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        kind, *arguments = inputs
        results = outputs(*inputs)
        output_tangents = [jnp.zeros_like(result) for result in results]
        for i, tangent in enumerate(tangents[1:]):
            if isinstance(tangent, SymbolicZero):
                continue
            # JAX traces the derivative of every output, and then drops those that are unused. So a
            # gradient computes no finite differences. For the same reason a third derivative cannot
            # raise an error here, and is NaN instead.
            if op.differenced:
                slopes = [jnp.nan] * op.nout
            else:
                row = _differentiable(op.differences)(kind * ROWS + i, *arguments)
                slopes = [results[1 + i], *row[1:]]
            output_tangents = [
                old + slope * tangent for old, slope in zip(output_tangents, slopes, strict=True)
            ]
        return results, tuple(output_tangents)

    return outputs


@jax_funcify.register(KernelOp)
def _jax_kernel(op: KernelOp, **kwargs: Any) -> Callable[..., Arrays]:
    return _differentiable(op)
