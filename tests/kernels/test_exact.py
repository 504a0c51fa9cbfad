import csv
import itertools
import math

import mpmath as mp
import numpy as np
import pytest

from pcrbayes.kernels.arrays import evaluate
from pcrbayes.kernels.censoring import LEFT_CENSORED, NONEMPTY, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct import exact
from pcrbayes.theory.clock import Clock
from tests.saved import FIXTURES

KINDS = (OBSERVED, LEFT_CENSORED, RIGHT_CENSORED)
KERNELS = [(exact.fixed, 0), (exact.poisson, 0), (exact.poisson, NONEMPTY)]
TWENTY_CYCLES = 20 * math.log(2)


@pytest.fixture(autouse=True)
def _sixty_digits():
    with mp.workdps(60):
        yield


def log_beta_density(z, n, x):
    z, n, x = mp.mpf(z), mp.mpf(n), mp.mpf(x)
    log_beta = mp.loggamma(n) + mp.loggamma(x - n + 1) - mp.loggamma(x + 1)
    return -n * z + (x - n) * mp.log(-mp.expm1(-z)) - log_beta


def log_beta_series(a, b, w):
    """ln I_w(a, b), from its series of positive terms."""
    total = term = mp.mpf(1)
    for k in itertools.count():
        term *= (a + b + k) * w / (a + 1 + k)
        total += term
        if term < total * 1e-55:
            return a * mp.log(w) + b * mp.log1p(-w) - mp.log(a * mp.beta(a, b) / total)


def fixed_oracle(z, n, x):
    """The log density and both log tails, for x·w up to a few thousand."""
    z, n, x = mp.mpf(z), mp.mpf(n), mp.mpf(x)
    w = mp.exp(-z)
    if w > 0.5:
        lower_tail = log_beta_series(x - n + 1, n, -mp.expm1(-z))
        return log_beta_density(z, n, x), lower_tail, mp.log1p(-mp.exp(lower_tail))
    upper_tail = log_beta_series(n, x - n + 1, w)
    return log_beta_density(z, n, x), mp.log1p(-mp.exp(upper_tail)), upper_tail


def poisson_oracle(z, lam, x):
    """The same for a Poisson start and a whole x, as sums over Binomial(x, w) and N."""
    z, lam = mp.mpf(z), mp.mpf(lam)
    w = mp.exp(-z)
    reach = max(lam, x * w)
    last = int(reach + 25 * mp.sqrt(reach) + 150)
    binomial, poisson = [(1 - w) ** x], [mp.exp(-lam)]
    for k in range(last):
        binomial.append(binomial[-1] * max(x - k, 0) / (k + 1) * w / (1 - w))
        poisson.append(poisson[-1] * lam / (k + 1))
    density = mp.fdot([k * p for k, p in enumerate(binomial)], poisson)
    lower_tail = mp.fdot(itertools.accumulate(binomial[:-1]), poisson[1:])
    upper_tail = mp.fdot(itertools.accumulate(poisson), binomial)
    if lower_tail < upper_tail:
        return mp.log(density), mp.log(lower_tail), mp.log1p(-lower_tail)
    return mp.log(density), mp.log1p(-upper_tail), mp.log(upper_tail)


def saddlepoint_oracle(kernel, z, amount, x):
    """The smaller log tail by Lugannani and Rice, whose relative error is about 1 / amount."""
    z, amount, x = mp.mpf(z), mp.mpf(amount), mp.mpf(x)
    w = mp.exp(-z)
    # Ct is still to come when Binomial(x, w) − N ≥ 0; `tilt` is exp of the saddlepoint.
    if kernel is exact.fixed:
        tilt = amount * (1 - w) / (w * (x - amount))
        start, spread = -amount * mp.log(tilt), 0
    else:
        root = mp.sqrt((amount * w) ** 2 + 4 * x * w * amount * (1 - w))
        tilt = (amount * w + root) / (2 * x * w)
        start, spread = amount * (1 / tilt - 1), amount / tilt
    share = w * tilt / (1 - w + w * tilt)
    r = mp.sqrt(-2 * (x * mp.log(1 - w + w * tilt) + start))
    u = abs(1 - 1 / tilt) * mp.sqrt(x * share * (1 - share) + spread)
    return RIGHT_CENSORED if tilt > 1 else LEFT_CENSORED, mp.log(
        mp.ncdf(-r) + mp.npdf(r) * (1 / u - 1 / r)
    )


def assert_matches(kernel, oracle, z, amount, x):
    for kind, expected in zip(KINDS, oracle(z, amount, x), strict=True):
        floor = 1e-9 if kind == OBSERVED else 1e-300
        value = kernel(kind, z, amount, float(x))[0]
        assert value == pytest.approx(float(expected), rel=1e-9, abs=floor), (kind, z)


def clocks(amount, x, sds):
    """Clock readings that many SDs from the typical one."""
    z = math.log((x + 1) / max(amount, 1)) + np.array(sds) / math.sqrt(max(amount, 1))
    return z[z > 0]


def test_reference_values():
    with (FIXTURES / "reference" / "exact.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert rows
    for row in rows:
        rates, lengths = (np.array(row[name].split(), float) for name in ("rates", "phase_lengths"))
        clock = Clock(rates, lengths) if len(lengths) else Clock(rates[0])
        t, amount, x = (float(row[name]) for name in ("ct", "amount", "threshold"))
        values = evaluate(getattr(exact, row["start"]), KINDS, clock(t), amount, x)
        values[OBSERVED] += np.log(clock.rate_at(t))
        expected = [float(row[name]) for name in ("logpdf", "logcdf", "logsf")]
        np.testing.assert_allclose(values, expected, rtol=1e-10, err_msg=str(row))


@pytest.mark.parametrize("x", [50, 50.5, 1000, 2**35, 1e14])
@pytest.mark.parametrize("n", [1e-5, 0.02, 0.5, 1, 1.5, 4, 17.3, 49, 50])
def test_fixed_start_against_mpmath(n, x):
    for z in [*clocks(n, x, [-3.5, -1, -0.2, 0, 0.3, 1, 4, 30, 150]), *([1e-9, 0.1] * (x < 99))]:
        assert_matches(exact.fixed, fixed_oracle, z, n, x)


@pytest.mark.parametrize("x", [50, 1000, 10**14])
@pytest.mark.parametrize("lam", [1e-6, 0.3, 2, 12, 48, 210, 990])
def test_poisson_start_against_mpmath(lam, x):
    for z in [*clocks(lam, x, [-5, -1, 0, 0.4, 2, 9, 60]), *([1e-7, 0.02] * (x < 1e9))]:
        assert_matches(exact.poisson, poisson_oracle, z, lam, x)


@pytest.mark.parametrize("kernel", [exact.fixed, exact.poisson])
@pytest.mark.parametrize(("amount", "x"), [(1e9, 2e9), (1e10, 2.0**35), (1e10, 1e14)])
def test_large_counts_against_the_saddlepoint(kernel, amount, x):
    for z in clocks(amount, x, [-1e5, -300, -4, -0.3, 0.3, 4, 300, 1e5]):
        kind, expected = saddlepoint_oracle(kernel, z, amount, x)
        assert kernel(kind, z, amount, x)[0] == pytest.approx(float(expected), rel=1e-8)


@pytest.mark.parametrize("x", [50.0, 2.0**35, 1e14])
@pytest.mark.parametrize("offset", [-TWENTY_CYCLES, TWENTY_CYCLES])
def test_one_molecule_twenty_cycles_off(x, offset):
    z = max(math.log(x) + offset, 1e-6)
    lower_tail = x * mp.log1p(-mp.exp(-z))
    assert exact.fixed(LEFT_CENSORED, z, 1.0, x)[0] == pytest.approx(float(lower_tail), rel=1e-11)
    upper_tail = float(mp.log1p(-mp.exp(lower_tail)))
    assert exact.fixed(RIGHT_CENSORED, z, 1.0, x)[0] == pytest.approx(upper_tail, rel=1e-11, abs=0)


@pytest.mark.parametrize("lam", [1e-6, 1.0, 30.0])
def test_nonempty_drops_the_empty_well(lam):
    for z in clocks(lam, 200, [-2, 0, 2, 25]):
        density, lower_tail, upper_tail = poisson_oracle(z, lam, 200)
        given = mp.log(-mp.expm1(-lam))
        late = mp.log(mp.exp(upper_tail) - mp.exp(-lam))
        expected = [float(value - given) for value in (density, lower_tail, late)]
        values = evaluate(exact.poisson, np.array(KINDS) | NONEMPTY, z, lam, 200)
        np.testing.assert_allclose(values, expected, rtol=1e-9)


@pytest.mark.parametrize(("lam", "x"), [(45.0, 50.5), (60.0, 49.99), (3.0, 4.001)])
def test_poisson_start_at_a_fractional_threshold(lam, x):
    for z in (0.01, 0.3, 0.6):
        weights = [mp.exp(-lam) * mp.mpf(lam) ** n / mp.factorial(n) for n in range(int(x) + 2)]
        laws = [fixed_oracle(z, n, x) for n in range(1, int(x) + 2)]
        density = mp.fdot(weights[1:], [mp.exp(law[OBSERVED]) for law in laws])
        upper_tail = weights[0] + mp.fdot(
            weights[1:], [mp.exp(law[RIGHT_CENSORED]) for law in laws]
        )
        expected = [float(mp.log(p)) for p in (density, 1 - upper_tail, upper_tail)]
        np.testing.assert_allclose(evaluate(exact.poisson, KINDS, z, lam, x), expected, rtol=1e-9)


@pytest.mark.parametrize(("kernel", "condition"), KERNELS)
@pytest.mark.parametrize(
    ("amount", "x"),
    [
        *itertools.product([1e-6, 0.4, 1, 3.3, 40], [50.5, 1e14]),
        # The strided sum takes over near 200 molecules.
        *itertools.product([198, 203, 1e4, 1e7], [2.0**35]),
        (900, 1200.5),
    ],
)
def test_partials_match_finite_differences(kernel, condition, amount, x):
    scale = 1 / math.sqrt(max(amount, 1))
    steps = 2e-3 * scale * np.array([1 - amount / x, amount, x - amount])
    for kind, z in itertools.product(KINDS, clocks(amount, x, [-2, -0.01, 0.01, 1, 12])):
        point = np.array([z, amount, x])
        value, *partials = kernel(kind | condition, *point)
        for partial, step in zip(partials, np.diag(steps), strict=True):
            around = point + np.outer([-2, -1, 1, 2], step)
            change = evaluate(kernel, kind | condition, *around.T) @ [1, -8, 8, -1] / 12
            assert partial * step.sum() == pytest.approx(change, rel=1e-6, abs=1e-11 * abs(value))


@pytest.mark.parametrize(("kernel", "condition"), KERNELS)
@pytest.mark.parametrize("x", [50.0, 1e6, 1e10, 1e14])
def test_finite_and_coherent_far_off(kernel, condition, x):
    amounts = [a for a in 10.0 ** np.arange(-6, 11) if kernel is exact.poisson or 1 <= a <= x]
    for amount, offset in itertools.product(amounts, np.linspace(-1, 1, 9) * TWENTY_CYCLES):
        z = max(math.log(x / max(amount, 1)) + offset, 1e-11)
        density, lower_tail, upper_tail = (kernel(kind | condition, z, amount, x) for kind in KINDS)
        assert np.isfinite([density, lower_tail, upper_tail]).all(), (amount, z)
        assert np.logaddexp(lower_tail[0], upper_tail[0]) == pytest.approx(0, abs=1e-15)
        for tail, sign in ((lower_tail, 1), (upper_tail, -1)):
            if tail[0] > -1e6:
                hazard = sign * math.exp(density[0] - tail[0])
                assert tail[1] == pytest.approx(hazard, rel=1e-7, abs=1e-300), (amount, z)


@pytest.mark.parametrize(("kernel", "condition"), KERNELS)
def test_before_the_start_and_at_infinity(kernel, condition):
    never = math.exp(-2) if (kernel, condition) == (exact.poisson, 0) else 0
    for z, expected in [(-math.inf, 0), (-1.0, 0), (0.0, 0), (math.inf, 1 - never)]:
        results = np.array([kernel(kind | condition, z, 2.0, 1e9) for kind in KINDS])
        np.testing.assert_allclose(np.exp(results[:, 0]), [0, expected, 1 - expected])
        assert np.isfinite(results[:, 1:]).all()


def test_a_well_that_starts_above_the_threshold_has_crossed_at_once():
    over = mp.gammainc(51, 0, 45, regularized=True)
    assert exact.poisson(LEFT_CENSORED, 0.0, 45.0, 50.0)[0] == pytest.approx(float(mp.log(over)))


def test_no_molecules_never_cross():
    assert evaluate(exact.poisson, KINDS, 20, 0, 1e9).tolist() == [-math.inf, -math.inf, 0]


@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        *itertools.product(
            [exact.fixed, exact.poisson],
            [(math.nan, 1, 9), (1, math.nan, 9), (1, 1, math.nan), (1, -1, 9), (1, math.inf, 9)],
        ),
        (exact.fixed, (1, 10, 9)),
        (exact.fixed, (1, 0, 9)),
        (exact.poisson, (1, 1, 0)),
    ],
)
def test_outside_the_domain_is_nan(kernel, arguments):
    assert np.isnan(evaluate(kernel, KINDS, *arguments)).all()


@pytest.mark.parametrize(("kernel", "condition"), KERNELS)
def test_wild_arguments_never_give_a_probability_above_one(kernel, condition):
    wild = np.array([5e-324, 1e-300, 1e-30, 1e-9, 1, 700, 1e9, 1e17, 1e30, 1e300, 1.7e308])
    grid = np.ix_(np.array([LEFT_CENSORED, RIGHT_CENSORED]) | condition, wild, wild, wild)
    assert not (evaluate(kernel, *grid) > 0).any()
