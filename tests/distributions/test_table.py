"""`make validate` takes every row through every backend. Compiling is too slow for that here."""

import pytest

from tests.distributions.table import TABLE, VARIANTS, check_draws, check_probabilities

ROWS = TABLE | VARIANTS


@pytest.fixture
def unoptimised_jax():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.mark.parametrize("name", ROWS)
def test_probabilities_and_their_derivatives(name):
    check_probabilities(ROWS[name], "python")


@pytest.mark.parametrize("name", ["NoisyPoissonCt", "PositivePartitions"])
@pytest.mark.slow
def test_they_are_the_same_under_jax(name, unoptimised_jax):
    check_probabilities(ROWS[name], "jax")


@pytest.mark.parametrize("name", ROWS)
def test_draws(name):
    check_draws(ROWS[name], "FAST_COMPILE")
