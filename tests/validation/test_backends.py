"""The distributions under every backend and sampler."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from tests.distributions import table

pytestmark = pytest.mark.validate

ROWS = table.TABLE | table.VARIANTS


@pytest.mark.parametrize("backend", ["numba", "jax"])
@pytest.mark.parametrize("name", ROWS)
def test_probabilities_and_their_derivatives(name, backend):
    table.check_probabilities(ROWS[name], backend)


@pytest.mark.parametrize("name", ROWS)
def test_compiled_draws(name):
    table.check_draws(ROWS[name], "NUMBA")


@pytest.mark.parametrize(
    "order",
    ["pymc.sampling.jax, pcrbayes.distributions", "pcrbayes.distributions, pymc.sampling.jax"],
)
def test_either_may_be_imported_first(order):
    code = (
        f"import {order}\n"
        "n = pymc.Data('n', 3.0, model=pymc.Model())\n"
        "logp = pymc.logp(pcrbayes.Ct.dist(n, 0.66, 1e11), 36)\n"
        "print(pymc.compile([], logp, mode='JAX')())"
    )
    printed = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout
    expected = np.log(table.ct(36.0, 3, 0.66, 1e11)[0])
    assert float(printed) == pytest.approx(expected)


@pytest.fixture(scope="module")
def replicates():
    """The example's model, and the mean and SD of its posterior by quadrature of the oracle."""
    example = runpy.run_path(str(Path(__file__).parents[2] / "models" / "poisson_replicates.py"))
    cts = example["simulate"](np.random.default_rng(1))
    lam = np.geomspace(0.3, 6, 200)
    logs = stats.norm.logpdf(np.log(lam), 0, 3)
    for i, mean in enumerate(lam):
        density, _, survival = table.noisy_poisson_ct(cts, mean, **example["ASSAY"])
        logs[i] += np.log(np.where(cts < example["CYCLES"], density, survival)).sum()
    weights = np.exp(logs - logs.max())
    mean = np.average(lam, weights=weights)
    return example["build"](cts), mean, np.sqrt(np.average((lam - mean) ** 2, weights=weights))


@pytest.mark.parametrize("sampler", ["nutpie", "pymc", "numpyro", "blackjax"])
def test_every_sampler_finds_the_posterior(replicates, sampler):
    model, mean, sd = replicates
    idata = pm.sample(
        2000,
        tune=1000,
        chains=4,
        cores=1,
        nuts_sampler=sampler,
        model=model,
        random_seed=1,
        progressbar=False,
    )
    found = pm.stats.summary(idata, ["lam"], round_to="none").loc["lam"]
    print(f"\n{sampler}: {found['mean']:.4f} ± {found.sd:.4f}, against {mean:.4f} ± {sd:.4f}")
    print(f"Monte Carlo errors: {found.mcse_mean:.4f} and {found.mcse_sd:.4f}")
    assert found.r_hat < 1.01
    assert abs(found["mean"] - mean) < 3 * found.mcse_mean
    assert abs(found.sd - sd) < 3 * found.mcse_sd
