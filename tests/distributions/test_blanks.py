"""A Poisson mean of 0 is a sure non-detect, and the limit of small ones."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pcrbayes as pb
from pcrbayes.kernels import fluorescence
from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.kernels.ct import exact, noisy
from tests.distributions import table
from tests.distributions.table import ONE_PHASE, SPREAD

CYCLES = 38.0
# The chance that one molecule crosses in time.
LONE = table.ct(np.array([CYCLES]), 1, **ONE_PHASE)[1, 0]
NOISY_LONE, QUIET_LONE = (
    table.noisy_ct(np.array([CYCLES]), 1, **ONE_PHASE, dispersion=0.3, noise=noise)[1, 0]
    for noise in (0.15, 0)
)


def censored(law, **params):
    return lambda lam: pm.Censored.dist(law.dist(lam, **ONE_PHASE, **params), None, CYCLES)


def partitions(**timing):
    return lambda lam: pb.PositivePartitions.dist(200, lam, **timing)


def reading(lam):
    return pb.Fluorescence.dist(lam=lam, cycle=2, rate=0.5, gain=1, background=0)


# The law, what a blank reads, that reading's log probability, and its slope in lam.
BLANKS = {
    "PoissonCt": (censored(pb.PoissonCt), CYCLES, 0, -LONE),
    "NoisyPoissonCt": (censored(pb.NoisyPoissonCt, **SPREAD), CYCLES, 0, -NOISY_LONE),
    "uncensored": (lambda lam: pb.NoisyPoissonCt.dist(lam, **ONE_PHASE, **SPREAD), np.inf, 0, -1),
    "partitions": (partitions(), 0, 0, -200),
    "censored partitions": (lambda lam: pm.Censored.dist(partitions()(lam), 0, 150), 0, 0, -200),
    "late partitions": (partitions(**ONE_PHASE, cycles=CYCLES), 0, 0, -200 * LONE),
    "dispersed partitions": (
        partitions(**ONE_PHASE, cycles=CYCLES, dispersion=0.3),
        0,
        0,
        -200 * QUIET_LONE,
    ),
    # Halfway to one molecule, which stays alone with probability 1/e.
    "Fluorescence": (reading, 0.5, np.log(0.5), np.exp(-1) - 1),
}


@pytest.mark.parametrize("name", BLANKS)
def test_a_blank_has_the_slope_of_its_first_molecule(name):
    law, value, expected, slope = BLANKS[name]
    lam = pt.vector("lam", shape=(4,))
    logp = pm.logp(law(lam), value)
    function = pytensor.function([lam], [logp, pt.grad(logp.sum(), lam)], mode=table.PYTHON)
    logps, slopes = function([0, 1e-300, 1e-99, 1e-12])
    np.testing.assert_allclose(logps, expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(slopes, slope, rtol=1e-6)


@pytest.mark.parametrize(("law", "spread"), [(pb.PoissonCt, {}), (pb.NoisyPoissonCt, SPREAD)])
def test_a_blank_never_crosses(law, spread):
    dist = law.dist(0, **ONE_PHASE, **spread)
    outputs = [pm.logp(dist, 36), pm.logcdf(dist, 99), pm.logccdf(dist, 36), pm.icdf(dist, 1e-9)]
    got = pytensor.function([], outputs, mode=table.PYTHON)()
    assert got == [-np.inf, -np.inf, 0, np.inf]
    assert pm.draw(dist, mode="FAST_COMPILE") == np.inf


@pytest.mark.parametrize("kind", [OBSERVED, LEFT_CENSORED])
@pytest.mark.parametrize("lam", [1e-99, 1e-101, 1e-250])
def test_a_vanishing_mean_gives_the_distribution_of_one_molecule(kind, lam):
    t = np.array([CYCLES])
    z, speed = 0.66 * CYCLES, 0.66 if kind == OBSERVED else 1
    for (value, _, slope, *_), oracle in [
        (exact.poisson(kind, z, lam, 1e11), table.ct(t, 1, **ONE_PHASE)),
        (
            noisy.poisson(kind, np.log(1e11) - z, lam, *SPREAD.values()),
            table.noisy_ct(t, 1, **ONE_PHASE, **SPREAD),
        ),
    ]:
        assert value == pytest.approx(np.log(lam * oracle[kind, 0] / speed), rel=0, abs=1e-6)
        assert slope * lam == pytest.approx(1)


@pytest.mark.slow
def test_a_blank_cannot_glow():
    for kind in (OBSERVED, RIGHT_CENSORED):
        assert fluorescence.poisson(kind, 1.5, 1.0, 0.0, 1.0, 0.0) == (-np.inf, 0, 0, 0, 0, 0)


@pytest.mark.validate
def test_the_hessian_of_a_series_with_a_blank():
    """This goes through numba, as a user's model does."""
    dilutions, cts = np.array([0, 1, 1, 10]), np.array([CYCLES, CYCLES, 37.2, 34.5])
    with pm.Model() as model:
        p = pm.Flat("p", shape=2)
        law = pb.NoisyPoissonCt.dist(pt.exp(p[0]) * dilutions, p[1], 1e11, **SPREAD)
        pm.Censored("ct", law, None, CYCLES, observed=cts)

    def without_the_blank(p):
        wells = [
            table.noisy_poisson_ct(np.array([ct]), np.exp(p[0]) * d, rate=p[1], **assay)
            for ct, d in zip(cts[1:], dilutions[1:], strict=True)
        ]
        return np.log(wells[0][2] * wells[1][0] * wells[2][0]).item()

    assay, point = {"threshold": 1e11} | SPREAD, np.array([0.0, 0.66])
    hessian = pm.find_hessian({"p": point}, model=model, negate_output=False)
    expected = table.expected_derivatives(without_the_blank, point)[1]
    np.testing.assert_allclose(hessian, expected, rtol=1e-4)


def test_theory_takes_a_blank():
    law = pb.theory.poisson_ct(0, **ONE_PHASE)
    assert [law.pdf(36), law.cdf(99), law.sf(36)] == [0, 0, 1]
    assert [law.median(), law.mean(), law.rvs()] == [np.inf] * 3
    assert pb.theory.dpcr_fraction(0, **ONE_PHASE, cycles=40, partitions=200) == (0, 0, 0)
    count = pb.theory.molecules(lam=0, cycle=30, rate=0.66)
    assert [count.pmf(0), count.pgf(0.3), count.cdf(0)] == [1, 1, 1]
    assert [count.pmf(1), count.median(), count.mean(), count.var(), count.rvs()] == [0] * 5
    signal = pb.theory.fluorescence(lam=0, cycle=30, rate=0.66, gain=2, background=5)
    blur = stats.triang(0.5, 3, 4)
    assert signal.cdf([4, 6, 8]) == pytest.approx(blur.cdf([4, 6, 8]))
    assert signal.ppf([0.1, 0.9]) == pytest.approx(blur.ppf([0.1, 0.9]))
    phases = {"rate": [0.4, 0.69], "priors": [stats.uniform(2, 4)], "threshold": 1e10}
    assert pb.theory.marginal_ct_pdf(33, lam=0, **phases) == 0
