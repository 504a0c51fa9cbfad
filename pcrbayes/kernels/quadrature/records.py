"""The integral's tables and its working memory.

A field of the tables that names a parameter holds a position in the vector of values, and the
gradient is added at the same position. So one compiled function serves every design.
"""

from typing import Any, NamedTuple

import numpy as np

# Nodes are evaluated this many at a time, by vector instructions.
LANES = 8
# Blocks of nodes for one tube or one amount. The usual number is one to four.
MOST_BLOCKS = 160
# Counts of molecules that are summed one by one.
COUNTS = 32

# The law of a tube's wells.
POISSON, FIXED, NORMAL = 0, 1, 2


def _record(whole: str = "", real: str = "", lanes: str = "", **arrays: tuple) -> np.dtype:
    fields: list[tuple] = [(name, "i8") for name in whole.split()]
    fields += [(name, "f8") for name in real.split()]
    fields += [(name, "f8", LANES) for name in lanes.split()]
    return np.dtype([*fields, *((name, *form) for name, form in arrays.items())], align=True)


HEAD = _record("samples tubes observations values most_tubes most_observations")
# Its prior is a plateau of some `width`, or else normal about `centre` + `shift`.
SAMPLE = _record("first last centre sd rate", "shift start width depth")
TUBE = _record(
    "first last family partitions offset error noise shape slope outlier failure background",
    "log_volume can_fail",
)
# Cases of a tube are in order of Ct. `anywhere` is the outcome's chance under a uniform Ct.
OBSERVATION = _record("kind y rate", "count can_be_outlier anywhere")

# A sample's lattice, and its prior. `known` is the node of the prior's centre.
GRID = _record("tubes blocks stride base known", "origin step centre sd rate")
# A tube's parameters, where its likelihood roughly lies, and how many blocks cover it.
# `shape` is the dispersion, and `slope` any crowding of partitions. Under the normal law they are
# the midpoint and the slope of detection.
STATE = _record(
    "family partitions firm place blocks",
    "offset error noise shape slope outlier failure background centre thin precision scale",
    middle=("f8", 4),
)
# `height` is the log of what is integrated. Names with d_ are partials of the log likelihood.
BLOCK = _record(
    "index lanes",
    lanes="height log value weight d_prior d_offset d_noise d_shape d_slope d_outlier d_failure "
    "d_background",
)
MESSAGE = _record(lanes="value d_scale")
SLOPES = _record(lanes="d_y d_rate")
# One case's probability given each count, and its partials in y, ln φ and ln s.
GIVEN = _record("last", "y shape noise odds", terms=("f8", (COUNTS + 4, 4)))
QUEUE = _record("size overflowed", "top", index=("i8", MOST_BLOCKS))
# A law's arguments, its value and that value's partials; then what the wells of a tube add up to.
# In one record they cannot overlap, which the compiler must know to use vector instructions.
WORK = _record(
    "lanes",
    "first_shape last_shape",
    lanes="t size value g_y g_size g_shape g_noise g_slope "
    "log_lam lam empty occupied near crowded d excess count_excess remainder by_size "
    "power few few_y few_size few_shape few_noise "
    "extra extra_true extra_crowded d_extra "
    "log d_size d_noise d_shape d_slope d_outlier d_failure d_y d_rate",
)


class Memory(NamedTuple):
    """Arrays of the records above, for one sample at a time."""

    grid: Any
    states: Any  # by tube
    blocks: Any  # by row and block
    messages: Any  # by block of the amount, and tube: the tube's likelihood of those amounts
    slopes: Any  # by tube, block and case
    given: Any  # by case
    tails: Any  # the last `given` of each kind of censored case
    queue: Any
    work: Any  # for a tube's wells, for a tail, and for each block of counts
    cells: Any
