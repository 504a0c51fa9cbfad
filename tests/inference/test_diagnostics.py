"""Each check, on made-up draws that fail it alone."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from pcrbayes.inference.sampler.diagnostics import diagnose, mixing
from pcrbayes.inference.sampler.mixing import bfmi, ess_bulk, ess_tail, r_hat


def checks(offset=0.0, diverging=0.0, deep=0.0, sticky=False, count=2, spread=1.0):
    rng = np.random.default_rng(0)
    values, energy = rng.normal(size=(4, 400, count)), rng.normal(size=(4, 400))
    values[0, :, 1] = offset + spread * values[0, :, 1]
    stats = {
        "diverging": rng.uniform(size=(4, 400)) < diverging,
        "reached_max_treedepth": np.arange(1600).reshape(4, 400) < 1600 * deep,
        "energy": energy.cumsum(axis=1) if sticky else energy,
    }
    table = diagnose(mixing({"x": values}), stats, lambda name, i: f"{name}[{i}]")
    return table.set_index("check")


@pytest.mark.parametrize("count", [2, 1000])
def test_good_draws_pass(count):
    assert checks(count=count).passed.all()


@pytest.mark.parametrize(
    ("fault", "check", "advice"),
    [
        ({"offset": 1}, "r_hat", "disagree about x[1]"),
        ({"offset": 1}, "ess_bulk", "--draws"),
        ({"offset": np.nan}, "r_hat", "disagree about x[1]"),
        ({"diverging": 0.002}, "divergences", "--target-accept"),
        ({"deep": 0.2}, "tree_depth", "cut 20%"),
        ({"sticky": True}, "bfmi", "tighter prior"),
    ],
)
def test_a_fault_is_named(fault, check, advice):
    row = checks(**fault).loc[check]
    assert not row.passed
    assert advice in row.advice


@pytest.mark.parametrize("stuck", [{"offset": 0.7}, {"spread": 0.3}, {"spread": 0.0}])
def test_one_stuck_chain_in_one_of_a_thousand_variables_is_caught(stuck):
    row = checks(count=1000, **stuck).loc["r_hat"]
    assert (row.passed, row.parameter) == (False, "x[1]")


@pytest.mark.parametrize("length", [9, 101, 400])
def test_the_statistics_are_arvizs(length):
    """Of chains that are independent, slow, antithetic, often stuck, and apart."""
    rng = np.random.default_rng(length)
    noise = rng.normal(size=(4, length))
    slow, antithetic = (lfilter([1], [1, -memory], noise) for memory in (0.9, -0.6))
    draws = np.array([noise, slow, antithetic, noise.round(), noise + np.arange(4)[:, None]])
    np.testing.assert_allclose(r_hat(draws), array_stats.rhat(draws))
    np.testing.assert_allclose(ess_bulk(draws), array_stats.ess(draws, method="bulk"), rtol=1e-3)
    tails = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(ess_tail(draws), tails, rtol=1e-3)
    np.testing.assert_allclose(bfmi(slow), array_stats.bfmi(slow))
