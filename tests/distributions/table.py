"""Every distribution beside an oracle written in SciPy, and the checks that each must pass."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile import Mode
from scipy import special, stats

import pcrbayes as pb

COUNTS = np.arange(1, 36)[:, None]
ERRORS, WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
QUANTILES = np.array([1e-9, 0.2, 0.7])
# Through each op's Python implementation, and with no rewrite to hide a NaN.
PYTHON = Mode("py", "merge")

# An oracle returns the density, the cdf and the survival function, along a new first axis.


def clock(t, rate, phase_lengths):
    if phase_lengths is None:
        return rate * t, rate
    starts = np.r_[0, np.cumsum(phase_lengths)]
    readings = np.r_[0, np.cumsum(rate[:-1] * phase_lengths)]
    phase = np.searchsorted(starts, t) - 1
    return readings[phase] + rate[phase] * (t - starts[phase]), rate[phase]


def ct(t, n, rate, threshold, phase_lengths=None):
    z, speed = clock(t, rate, phase_lengths)
    shapes, w = (n, threshold - n + 1), np.exp(-z)
    density = speed * w * stats.beta.pdf(w, *shapes)
    return np.array([density, special.betaincc(*shapes, w), special.betainc(*shapes, w)])


def noisy_ct(t, n, rate, threshold, dispersion, noise, phase_lengths=None):
    z, speed = clock(t, rate, phase_lengths)
    k = np.asarray(n)[..., None] / dispersion
    u = threshold * np.exp(-z[:, None] - noise * ERRORS) / dispersion
    density = np.exp(k * np.log(u) - u - special.gammaln(k)) * np.reshape(speed, (-1, 1))
    return (
        np.array([density, special.gammaincc(k, u), special.gammainc(k, u)]) @ WEIGHTS
    ) / WEIGHTS.sum()


def late_fluorescence(y, n, cycle, rate, gain, background):
    """After 35 cycles the count is a gamma variable, to 1e-9."""
    scale = gain * np.exp(rate * cycle)
    u = (y - background) / scale
    density = np.exp((n - 1) * np.log(u) - u - special.gammaln(n)) / scale
    return np.array([density, special.gammainc(n, u), special.gammaincc(n, u)])


def poisson(oracle, empty, value, lam, nonempty=False, **params):
    """Mix over the starting count. An empty well's three probabilities are `empty`."""
    chances = stats.poisson.pmf(COUNTS, lam)
    occupied = (chances * oracle(value, COUNTS, **params)).sum(axis=1)
    return occupied / chances.sum() if nonempty else occupied + np.exp(-lam) * np.c_[empty]


poisson_ct = partial(poisson, ct, [0, 0, 1])
noisy_poisson_ct = partial(poisson, noisy_ct, [0, 0, 1])
poisson_fluorescence = partial(poisson, late_fluorescence, [0, 1, 0])


def positives(k, partitions, lam, cycles=None, **assay):
    p = -np.expm1(-lam)
    if cycles:
        oracle = partial(noisy_poisson_ct, noise=0) if "dispersion" in assay else poisson_ct
        p = oracle(np.array([cycles]), lam, **assay)[1, 0]
    return np.array(
        [f(k, partitions, p) for f in (stats.binom.pmf, stats.binom.cdf, stats.binom.sf)]
    )


class Row(NamedTuple):
    law: type
    oracle: Callable
    values: list  # three, rising
    params: dict  # those with a gradient
    settings: dict = {}  # noqa: RUF012
    quantiles: np.ndarray = QUANTILES
    tolerance: float = 1e-8

    @property
    def discrete(self):
        return self.law is pb.PositivePartitions

    @property
    def origin(self):
        return np.zeros(sum(map(np.size, self.params.values())))

    def at(self, factors):
        """Return the arguments, with each number in `params` multiplied by its factor."""
        arguments, start = dict(self.settings), 0
        for name, value in self.params.items():
            own = factors[start : start + len(value)] if np.ndim(value) else factors[start]
            arguments[name] = own * np.array(value)
            start += np.size(value)
        return arguments

    def expected(self, values):
        return self.oracle(np.asarray(values), **self.at(np.exp(self.origin)))


ONE_PHASE = {"rate": 0.66, "threshold": 1e11}
THREE_PHASES = {"rate": [0.5, 0.7, 0.6], "threshold": 1e11, "phase_lengths": [4.0, 33.5]}
SPREAD = {"dispersion": 0.3, "noise": 0.15}
READING = {"cycle": 35.0, "rate": 0.66, "gain": 1e-10, "background": 0.2}
CTS, SIGNALS, WELL = [35.5, 38.0, 40.5], [0.9, 3.0, 8.0], {"partitions": 200}
LATE = ONE_PHASE | {"lam": 1.2, "cycles": 38.0}
NOISY = {"tolerance": 1e-5}
TABLE = {
    "Ct": Row(pb.Ct, ct, CTS, {"n": 2.5} | THREE_PHASES),
    "PoissonCt": Row(pb.PoissonCt, poisson_ct, CTS, {"lam": 1.7} | ONE_PHASE),
    "NoisyCt": Row(pb.NoisyCt, noisy_ct, CTS, {"n": 2.5} | ONE_PHASE | SPREAD, **NOISY),
    "NoisyPoissonCt": Row(
        pb.NoisyPoissonCt, noisy_poisson_ct, CTS, {"lam": 1.7} | ONE_PHASE | SPREAD, **NOISY
    ),
    "Fluorescence": Row(
        pb.Fluorescence,
        poisson_fluorescence,
        SIGNALS,
        {"lam": 3.0} | READING,
        quantiles=np.array([0.06, 0.5, 1 - 1e-6]),
    ),
    "PositivePartitions": Row(
        pb.PositivePartitions, positives, [125, 140, 150], {"lam": 1.2}, WELL
    ),
}
VARIANTS = {
    "nonempty": Row(pb.PoissonCt, poisson_ct, CTS, {"lam": 0.4} | ONE_PHASE, {"nonempty": True}),
    "noisy, nonempty and phased": Row(
        pb.NoisyPoissonCt,
        noisy_poisson_ct,
        CTS,
        {"lam": 0.4} | THREE_PHASES | SPREAD,
        {"nonempty": True},
        **NOISY,
    ),
    "fixed fluorescence": Row(
        pb.Fluorescence,
        late_fluorescence,
        SIGNALS,
        {"n": 3.3} | READING,
        quantiles=np.array([1e-4, 0.5, 1 - 1e-9]),
    ),
    "late partitions": Row(pb.PositivePartitions, positives, [70, 85, 100], LATE, WELL),
    "dispersed partitions": Row(
        pb.PositivePartitions, positives, [85, 100, 110], LATE | {"dispersion": 0.4}, WELL, **NOISY
    ),
}


def graph(row):
    """Return the log factors, all log probabilities that depend on them, and the quantiles."""
    p = pt.vector("p", shape=row.origin.shape)
    dist = row.law.dist(**row.at(pt.exp(p)))
    lower, middle, upper = row.values
    quantiles = pm.icdf(dist, row.quantiles)
    logs = [function(dist, row.values) for function in (pm.logp, pm.logcdf, pm.logccdf)]
    logs.append(pm.logp(pm.Censored.dist(dist, lower, upper), row.values))
    logs.append(pm.logp(pm.Truncated.dist(dist, lower, upper), middle)[None])
    if not row.discrete:
        # This is constant only if the quantiles' own derivatives are right.
        logs.append(pm.logcdf(dist, quantiles))
    return p, pt.concatenate(logs), quantiles


def expected_logs(row, p):
    density, cdf, survival = row.oracle(np.array(row.values), **row.at(np.exp(p)))
    atoms = density * row.discrete
    censored = [cdf[0], density[1], survival[2] + atoms[2]]
    truncated = density[1] / (cdf[2] - cdf[0] + atoms[0])
    q = [] if row.discrete else row.quantiles
    return np.log(np.r_[density, cdf, survival, censored, truncated, q])


def expected_derivatives(function, p, h=2e-4):
    """Return the gradient and Hessian from values alone, with errors of order h⁴."""

    def central(h):
        steps = h * np.eye(len(p))
        gradient = np.array([function(p + a) - function(p - a) for a in steps]) / (2 * h)
        hessian = np.empty((len(p), len(p)))
        for i, j in zip(*np.triu_indices(len(p)), strict=True):
            a, b = steps[i] + steps[j], steps[i] - steps[j]
            bend = function(p + a) + function(p - a) - function(p + b) - function(p - b)
            hessian[i, j] = hessian[j, i] = bend / (4 * h * h)
        return gradient, hessian

    return [
        (4 * fine - coarse) / 3 for fine, coarse in zip(central(h), central(2 * h), strict=True)
    ]


def under_pytensor(mode, p, logs, quantiles, weights):
    direction, gradient = p.type(), pt.grad(logs @ weights, p)
    outputs = [logs, quantiles, gradient, pt.grad(gradient @ direction, p)]
    # Any op in object mode would warn here, and a warning fails the test.
    function = pytensor.function([p, direction], outputs, mode=mode)
    results = [function(np.zeros(len(unit)), unit) for unit in np.eye(*p.type.shape)]
    return *results[0][:3], np.array([result[3] for result in results])


def under_jax(p, logs, quantiles, weights):
    """Differentiate with JAX and not with PyTensor, as NumPyro and BlackJAX do."""
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_graph

    function = get_jaxified_graph([p], [logs, quantiles])

    def total(point):
        outputs = function(point)
        return outputs[0] @ weights, outputs

    def along(point, direction):
        return jax.jvp(jax.grad(total, has_aux=True), [point], [direction], has_aux=True)

    [size] = p.type.shape
    gradients, hessian, outputs = jax.jit(jax.vmap(along))(np.zeros((size, size)), np.eye(size))
    return outputs[0][-1], outputs[1][-1], gradients[-1], hessian


BACKENDS = {
    "python": partial(under_pytensor, PYTHON),
    "numba": partial(under_pytensor, "NUMBA"),
    "jax": under_jax,
}


def check_probabilities(row, backend):
    """Check logp, both tails, icdf, Censored and Truncated, with their gradient and Hessian."""
    expected = expected_logs(row, row.origin)
    weights = np.linspace(1, 2, len(expected))
    logs, quantiles, gradient, hessian = BACKENDS[backend](*graph(row), weights)
    np.testing.assert_allclose(logs, expected, rtol=0, atol=row.tolerance)

    _, cdf, survival = row.expected(quantiles)
    if row.discrete:
        assert (row.expected(quantiles - 1)[1] < row.quantiles).all()
        assert (row.quantiles <= cdf).all()
    else:
        # The oracles' own error, in the far tails that quantiles reach.
        rtol = max(row.tolerance, 1e-6)
        np.testing.assert_allclose([cdf, survival], [row.quantiles, 1 - row.quantiles], rtol=rtol)

    slopes, bends = expected_derivatives(lambda p: expected_logs(row, p) @ weights, row.origin)
    # Each parameter is measured in the width that its curvature gives it.
    widths = 1 / np.sqrt(np.abs(np.diag(bends)))
    np.testing.assert_allclose(gradient * widths, slopes * widths, rtol=0, atol=1e-5)
    areas = np.outer(widths, widths)
    np.testing.assert_allclose(hessian * areas, bends * areas, rtol=0, atol=1e-4)


def check_draws(row, mode):
    """Check the shares of plain, censored and truncated draws between the row's values."""
    dist = row.law.dist(**row.at(np.exp(row.origin)))
    lower, middle, upper = row.values
    many = [
        row.law.dist(**row.at(np.exp(row.origin)), shape=20_000),
        pm.Censored.dist(dist, lower, upper, shape=2000),
        pm.Truncated.dist(dist, lower, upper, shape=2000),
    ]
    plain, censored, truncated = pm.draw(many, random_seed=1, mode=mode)
    assert plain.dtype == truncated.dtype == ("int64" if row.discrete else "float64")
    assert lower <= min(censored.min(), truncated.min())
    assert upper >= max(censored.max(), truncated.max())

    def fits(draws, edges, cdf):
        counts = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
        return stats.chisquare(counts, np.diff(np.r_[0, cdf, 1]) * len(draws)).pvalue > 1e-3

    edges = np.linspace(lower, upper, 6)
    density, cdf, _ = row.expected(edges)
    below = cdf[0] - density[0] * row.discrete
    assert fits(plain, edges, cdf)
    assert fits(censored, [lower, middle], row.expected([lower, middle])[1])
    assert fits(truncated, edges[1:-1], (cdf[1:-1] - below) / (cdf[-1] - below))
