import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError

import pcrbayes as pb
from pcrbayes.distributions.ops import KernelOp

pytestmark = pytest.mark.skipif(not find_spec("jax"), reason="the extra `jax` is not installed")


def in_jax(law, value):
    from pymc.sampling.jax import get_jaxified_graph

    amount = pt.scalar("amount")
    function = get_jaxified_graph([amount], [pm.logp(law(amount), value).sum()])
    return lambda amount: function(amount)[0]


def fixed(n):
    return pb.Ct.dist(n, 0.66, 1e11)


def test_jax_is_not_imported_until_it_is_needed():
    code = (
        "import sys, pymc as pm, pcrbayes as pb\n"
        "logp = pm.logp(pb.Ct.dist(3, 0.66, 1e11), [36.0])\n"
        "logp.eval(mode='FAST_COMPILE')\n"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_bad_parameter_is_impossible_though_jax_drops_checks():
    assert in_jax(fixed, 38.0)(0.5) == -np.inf


def test_a_gradient_with_a_blank_takes_no_differences(monkeypatch):
    import jax

    def series(q):
        return pm.Censored.dist(pb.PoissonCt.dist(q * np.array([0, 1]), 0.66, 1e11), None, 99.0)

    called, on_arrays = set(), KernelOp.on_arrays
    monkeypatch.setattr(KernelOp, "on_arrays", lambda op, *a: called.add(op) or on_arrays(op, *a))
    gradient = jax.jit(jax.value_and_grad(in_jax(series, [99.0, 99.0])))
    assert gradient(2.0) == pytest.approx((-2, -1))
    assert [op.name for op in called] == ["exact_poisson"]


def test_a_third_derivative_is_never_a_number():
    import jax

    assert np.isnan(jax.grad(jax.grad(jax.grad(in_jax(fixed, 36.0))))(3.0))
    n = pt.scalar("n")
    with pytest.raises(NullTypeGradError, match="first and second"):
        pt.grad(pt.grad(pt.grad(pm.logp(fixed(n), 36.0), n), n), n)
