"""The integral as one C function, which a compiled graph and Python call alike by its address."""

import ctypes
import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

from pcrbayes.kernels.jit import SOURCE_KEY, c_function
from pcrbayes.kernels.quadrature import records, sample
from pcrbayes.kernels.quadrature.draws import PARTS
from pcrbayes.kernels.quadrature.records import BLOCK, LANES, MOST_BLOCKS, OBSERVATION, SAMPLE, TUBE

# The addresses of the tables, the values and the result; and whether to draw.
SIGNATURE = types.float64(types.voidptr, types.voidptr, types.voidptr, types.int64)
_HEAD, _SAMPLE, _TUBE, _OBSERVATION = (
    t.itemsize // 8 for t in (records.HEAD, SAMPLE, TUBE, OBSERVATION)
)
KEY = hashlib.sha256(
    SOURCE_KEY.encode()
    + b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:16]


def _integral(tables: Any, values: Any, out: Any, draw: int) -> float:
    head = numba.carray(tables, 1, records.HEAD)[0]
    first = _HEAD + _SAMPLE * head.samples
    second = first + _TUBE * head.tubes
    words = numba.carray(tables, second + _OBSERVATION * head.observations, np.int64)
    samples, tubes = words[_HEAD:first].view(SAMPLE), words[first:second].view(TUBE)
    observations, values = (
        words[second:].view(OBSERVATION),
        numba.carray(values, head.values, np.float64),
    )
    out = numba.carray(out, head.samples + head.tubes if draw else head.values, np.float64)

    memory = records.Memory(
        np.empty(1, records.GRID),
        np.empty(head.most_tubes, records.STATE),
        np.empty((head.most_tubes + 1, MOST_BLOCKS), BLOCK),
        np.empty((MOST_BLOCKS, head.most_tubes), records.MESSAGE),
        np.empty(head.most_observations * MOST_BLOCKS, records.SLOPES),
        np.empty(head.most_observations, records.GIVEN),
        np.empty(2, records.GIVEN),
        np.empty(1, records.QUEUE),
        np.empty(2 + records.COUNTS // LANES, records.WORK),
        np.empty(MOST_BLOCKS * LANES * PARTS),
    )
    memory.tails[0].y = memory.tails[1].y = np.nan
    for i in range(len(memory.work)):
        memory.work[i].lanes, memory.work[i].first_shape = LANES, np.nan
    total = 0.0
    for i in range(head.samples):
        own = tubes[samples[i].first : samples[i].last]
        total += sample.integrate(samples[i], own, observations, values, memory)
        if draw:
            sample.draw(out[i:], out[head.samples + samples[i].first :], memory)
        else:
            sample.add_gradient(out, samples[i], own, observations, values, memory)
    return total


@cache
def compiled() -> Any:
    """Load or compile the function. Its `address` holds for the life of the process."""
    return c_function(_integral, SIGNATURE, KEY)


def pack(
    samples: np.ndarray, tubes: np.ndarray, observations: np.ndarray, values: int
) -> np.ndarray:
    """Return the tables as one array of words. `values` is the length of their vector."""
    first, last = samples["first"], samples["last"]
    most_observations = (tubes["last"][last - 1] - tubes["first"][first]).max(initial=0)
    head = [
        len(samples),
        len(tubes),
        len(observations),
        values,
        (last - first).max(initial=0),
        most_observations,
    ]
    return np.concatenate(
        [head, *(table.view(np.int64) for table in (samples, tubes, observations))]
    )


def only(tables: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the tables with only some of their samples."""
    end = _HEAD + _SAMPLE * tables[0]
    samples = tables[_HEAD:end].reshape(-1, _SAMPLE)[kept]
    return np.concatenate([[len(samples)], tables[1:_HEAD], samples.ravel(), tables[end:]])


def call(tables: np.ndarray, values: np.ndarray, out: np.ndarray, draw: bool) -> float:
    """Return the log likelihood. Add its gradient to `out`, or turn uniforms there into draws."""
    samples, tubes, _, size = tables[:4]
    for array, length in ((values, size), (out, samples + tubes if draw else size)):
        if array.shape != (length,) or array.dtype != float or not array.flags.c_contiguous:
            raise ValueError(f"The integral needs {length} contiguous floats, not {array.shape}.")
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in (tables, values, out))
    return compiled().ctypes(*pointers, int(draw))
