"""What is private to numba. If one of these fails, mend `kernels.jit` before raising its cap."""

import numba
import numpy as np
import pytest
from llvmlite.binding import Linkage

from pcrbayes.kernels.jit import _Sealed, internal


def test_an_internal_function_counts_no_references():
    allocates = internal(lambda size: np.zeros(size).sum())
    with pytest.raises(Exception, match="NRT required but not enabled"):
        numba.njit(lambda: allocates(3))()


def test_a_sealed_function_shares_no_helper_with_others():
    @numba.njit
    def helper(n):  # Recursion keeps it from being inlined.
        return 1 if n < 2 else helper(n - 1) + helper(n - 2)

    def linkages(**options):
        caller = numba.njit(lambda n: helper(n), **options)
        assert caller(5) == 8
        functions = caller.overloads[numba.int64,].library.get_defined_functions()
        return {function.linkage for function in functions if function.name.startswith("_ZN")}

    assert Linkage.linkonce_odr in linkages()
    assert Linkage.linkonce_odr not in linkages(pipeline_class=_Sealed)
