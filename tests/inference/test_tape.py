"""The tape, against PyTensor; and its algebra, against NumPy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pcrbayes.inference.cholesky import factorise
from pcrbayes.inference.tape.algebra import (
    Partials,
    cancelled,
    descendants,
    linear_terms,
    partials,
    sole_label,
    substitute,
)
from pcrbayes.inference.tape.program import Density, Program
from pcrbayes.inference.tape.recording import Tape
from pcrbayes.inference.tape.tracing import Tracer, Untraceable

AT, MATRIX = np.array([0.3, -1.2, 2.0]), np.arange(6.0).reshape(2, 3) - 2
GRAPHS = [
    lambda x: pt.softplus(x[::-1] * x).cumsum() + pt.where(x > 0, pt.sqrt(x), pt.expm1(x)),
    lambda x: pt.zeros(2)[np.array([1, 0, 1])].inc(pt.maximum(x, 0.4) ** 1.5),
    lambda x: pt.ones((2, 3))[1, ::2].set(x[:2]) * x[1:].inc(x[0]),
    lambda x: pm.logp(pm.StudentT.dist(4, mu=x[0], sigma=pt.exp(x[1])), x),
    lambda x: pt.concatenate([pt.sigmoid(x)[:, None] / x, pt.log1p(x**2)[None]]).mean(axis=0),
    lambda x: pt.tanh(MATRIX @ x) + pt.dot(x, x) + pt.logsumexp(x) + pt.special.softmax(x)[1],
    lambda x: pt.erf(x) * pt.erfc(x) + pt.cos(x) * pt.sin(x) + pt.arctan(x) + pt.log10(abs(x)),
    lambda x: pt.clip(x, 0, 1) + pt.log1mexp(-(x**2)) + pt.exp2(x) + x.max() + x.prod(),
]


def exact(graph, x):
    """Return PyTensor's value at AT, and differences for its gradient."""
    value = pm.compile([x], graph, mode="FAST_COMPILE")
    return float(value(AT)), np.array(
        [(value(AT + h) - value(AT - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    )


@pytest.mark.parametrize("function", GRAPHS)
def test_a_tape_has_the_value_and_the_gradient_of_its_graph(function):
    x, tape = pt.vector("x"), Tape()
    graph, inputs = function(x).sum(), tape.inputs(AT)
    total = Tracer(tape, {x: inputs})(graph).ravel()
    expected, differences = exact(graph, x)
    value, gradient = Density(Program.of(inputs, total), None, AT)(np.zeros(3))
    assert value == pytest.approx(expected, rel=1e-12)
    assert gradient == pytest.approx(differences, rel=1e-6)

    symbolic = partials(total, descendants(inputs)).value
    assert Program.of(inputs, symbolic)(AT) == pytest.approx(differences, rel=1e-6)
    [folded] = substitute([total], inputs, AT)
    assert folded.is_constant.all()
    assert folded.value[0] == pytest.approx(expected, rel=1e-12)


def test_the_log_gamma_function():
    x, tape = pt.vector("x"), Tape()
    graph, inputs = pt.gammaln(x * [1, 1, 40]).sum(), tape.inputs(AT)
    program = Program.of(inputs, Tracer(tape, {x: inputs})(graph).ravel())
    (value, gradient), (expected, differences) = Density(program, None, AT)(0 * AT), exact(graph, x)
    assert [value, *gradient] == pytest.approx([expected, *differences], rel=1e-6)


def test_an_op_that_the_tape_lacks_is_named():
    x, tape = pt.vector("x"), Tape()
    with pytest.raises(Untraceable, match="i0"):
        Tracer(tape, {x: tape.inputs([1.0])})(pt.i0(x))


def test_what_cancels_or_vanishes_leaves_no_dependence():
    x = Tape().inputs(AT)
    twice = x[:1].exp()
    outputs = cancelled((twice + x[1:2]) - (twice - 0.0 * x[2:]))
    assert outputs.slots.tolist() == x.slots[1:2].tolist()


def test_linear_terms_stop_at_what_is_not_linear():
    tape = Tape()
    x, other = tape.inputs(AT), tape.inputs(3.0)
    terms = linear_terms(tape.concatenate([other * x[0] / 2.0 + x[0], 5.0 * x[1].exp()]), x)
    assert terms.leaf[0] == x.slots[0]
    assert terms.leaf[1] not in x.slots
    assert Program.of(x, terms.value)(AT) == pytest.approx([2.5, 5])
    labels = sole_label(tape.concatenate([x[0] + x[1], x[1] * 2.0]), np.array([4, 7]))
    assert labels[x.slots].tolist() == [4, -2, -1]


def test_sparse_least_squares():
    rng, tape = np.random.default_rng(0), Tape()
    dense = rng.normal(size=(60, 25)) * (rng.uniform(size=(60, 25)) < 0.12)
    weight, residual = rng.uniform(1, 3, 60), rng.normal(size=60)
    jacobian = Partials(*dense.nonzero(), tape.inputs(dense[dense != 0]))
    factor = factorise(jacobian, tape.expression(weight), 0.1, rng.integers(3, size=25))
    noise = tape.inputs(np.zeros(25))
    step = Program.of(noise, factor.solve(tape.expression(residual), noise=noise))

    normal = dense.T * weight @ dense + 0.1 * np.eye(25)
    mean = step(np.zeros(25))
    root = step(np.eye(25)) - mean
    assert mean == pytest.approx(np.linalg.solve(normal, -dense.T @ (weight * residual)))
    assert root.T @ root == pytest.approx(np.linalg.inv(normal))
    diagonal = Program.of(noise, factor.diagonal)(np.zeros(25))
    assert np.log(diagonal).sum() == pytest.approx(np.linalg.slogdet(normal).logabsdet)
