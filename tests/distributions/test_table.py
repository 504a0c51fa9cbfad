"""`make validate` takes every row through every backend. Compiling is too slow for that here."""

import pytest

from tests.distributions.table import TABLE, VARIANTS, check_draws, check_probabilities

ROWS = TABLE | VARIANTS


@pytest.mark.parametrize(
    ("name", "backend"),
    [*((name, "python") for name in ROWS), *((name, "jax") for name in TABLE)],
)
def test_probabilities_and_their_derivatives(name, backend):
    check_probabilities(ROWS[name], backend)


@pytest.mark.parametrize(
    ("name", "mode"), [*((name, "FAST_COMPILE") for name in ROWS), ("Ct", "NUMBA")]
)
def test_draws(name, mode):
    check_draws(ROWS[name], mode)
