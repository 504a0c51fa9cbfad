"""What is private to numba. If one of these fails, mend `kernels.jit` before raising its cap."""

import numba
import numpy as np
import pytest
from llvmlite.binding import Linkage
from numba.extending import intrinsic

from pcrbayes.kernels.jit import _IsolatedCompiler, internal


def test_an_internal_function_counts_no_references():
    allocates = internal(lambda size: np.zeros(size).sum())
    with pytest.raises(Exception, match="NRT required but not enabled"):
        numba.njit(lambda: allocates(3))()


@intrinsic
def never_inline(_):
    def build(context, builder, *_):
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.void(), build


@numba.njit
def helper(unused, n):
    never_inline()
    return n + 1


def test_an_isolated_function_shares_no_helper_with_others():
    def linkages(**options):
        caller = numba.njit(lambda n: helper(0 * n, n), **options)
        assert caller(5) == 6
        functions = caller.overloads[(numba.int64,)].library.get_defined_functions()
        return {function.linkage for function in functions if "6helper" in function.name}

    assert linkages() == {Linkage.linkonce_odr}
    assert linkages(pipeline_class=_IsolatedCompiler) == {Linkage.internal}


def test_no_other_function_calls_an_isolated_copy():
    """A caller of the isolated function drops the unused argument from its copy of the helper."""
    isolated = numba.njit(lambda n: helper(0 * n, n), pipeline_class=_IsolatedCompiler)
    assert numba.njit(lambda n: isolated(n))(10) == 11
    assert numba.njit(lambda n: helper(3 * n, n))(10) == 11
