"""The quadrature as one C function, which the log density and Python both call by its address."""

from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types

from pcrbayes.kernels.jit import SOURCE_KEY, c_function
from pcrbayes.kernels.quadrature import records, sample
from pcrbayes.kernels.quadrature.draws import PARTS
from pcrbayes.kernels.quadrature.records import BLOCK, LANES, MOST_BLOCKS, OBSERVATION, SAMPLE, TUBE

# The addresses of the packed tables, of the parameters' values and of the result; and the task.
SIGNATURE = types.float64(types.voidptr, types.voidptr, types.voidptr, types.int64)
GRADIENT, DRAW, EACH, VALUE = range(4)
# The sizes of the records, in words of eight bytes.
_HEAD, _SAMPLE, _TUBE, _OBSERVATION = (
    record.itemsize // 8 for record in (records.HEAD, SAMPLE, TUBE, OBSERVATION)
)


def _integral(tables: Any, values: Any, out: Any, task: int) -> float:
    """Return the marginal log likelihood of the samples, and add its gradient to `out`.

    To DRAW, `out` holds a uniform number for each sample and then for each tube. These are
    replaced by draws of the log amounts and of the errors, and the result is the number of samples
    whose grid needed more than `MOST_BLOCKS` blocks, and was cut short. With EACH, `out` gets
    the log likelihood of each sample. With VALUE, `out` is left as it is.
    """
    head = numba.carray(tables, 1, records.HEAD)[0]
    first = _HEAD + _SAMPLE * head.samples
    second = first + _TUBE * head.tubes
    words = numba.carray(tables, second + _OBSERVATION * head.observations, np.int64)
    samples, tubes = words[_HEAD:first].view(SAMPLE), words[first:second].view(TUBE)
    observations = words[second:].view(OBSERVATION)
    values = numba.carray(values, head.values, np.float64)
    out = numba.carray(
        out, head.values if task == GRADIENT else head.samples + head.tubes, np.float64
    )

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
    total = truncated = 0.0
    for i in range(head.samples):
        its_tubes = tubes[samples[i].first : samples[i].last]
        memory.queue[0].overflowed = 0
        value = sample.integrate(samples[i], its_tubes, observations, values, memory)
        total += value
        truncated += memory.queue[0].overflowed
        if task == EACH:
            out[i] = value
        elif task == DRAW:
            sample.draw(out[i:], out[head.samples + samples[i].first :], memory)
        elif task == GRADIENT:
            sample.add_gradient(out, samples[i], its_tubes, observations, values, memory)
    return truncated if task == DRAW else total


@cache
def compiled() -> Any:
    """Load or compile the function. Its `address` holds for the life of the process."""
    return c_function(_integral, SIGNATURE, SOURCE_KEY)
