"""The likelihood with other products, against simulation of the exact sum."""

import numpy as np
import pytest

from pcrbayes.kernels.censoring import LEFT_CENSORED, OBSERVED, RIGHT_CENSORED
from pcrbayes.shared_math.ct_draws import well_ct
from pcrbayes.shared_math.ct_likelihood import Reaction, WellDistribution

RATE, CYCLES, WELLS = 0.67, 50.0, 100_000
DISTRIBUTION = WellDistribution()


def simulated(lam, share, median, rng):
    """Add up each well's molecules and its non-specific product, and then add late artefacts."""
    count = rng.poisson(lam, WELLS)
    product = rng.gamma(count / 0.3, 0.3) + (rng.uniform(size=WELLS) < share) * rng.lognormal(
        np.log(median), 0.7, WELLS
    )
    with np.errstate(divide="ignore"):
        ct = 38 - (np.log(product) + rng.normal(0, 0.1, WELLS)) / RATE
    late = np.isinf(ct) & (rng.uniform(size=WELLS) > 0.9 * np.exp(-0.5 * lam))
    return np.where(late, 38 + rng.gumbel(3, 1.5, WELLS) / RATE, ct)


@pytest.mark.parametrize("lam", [1e-6, 0.5, 3, 30, 1000])
@pytest.mark.parametrize(("share", "median"), [(0.0, 1.0), (0.3, 1.0), (1.0, 10.0)])
def test_the_distribution(lam, share, median):
    reaction = Reaction(np.log(lam), 38 * RATE, RATE, None, 0.3, 0.1)._replace(
        nonspecific_share=share,
        nonspecific_log_yield=np.log(median),
        nonspecific_sd=0.7,
        artefact_share=0.1,
        artefact_ratio=0.5,
        artefact_log_delay=3.0,
    )
    cts, rng = np.linspace(20, CYCLES, 1501), np.random.default_rng(0)
    density, crossed, not_yet = (
        np.exp(DISTRIBUTION.log_probability(kind, cts, CYCLES, reaction))
        for kind in (OBSERVED, LEFT_CENSORED, RIGHT_CENSORED)
    )
    assert crossed + not_yet == pytest.approx(1, abs=1e-5)
    assert np.trapezoid(density, cts) == pytest.approx(crossed[-1] - crossed[0], abs=1e-4)
    exact, drawn = (
        np.sort(each).searchsorted(cts) / WELLS
        for each in (
            simulated(lam, share, median, rng),
            well_ct(DISTRIBUTION, rng, WELLS, CYCLES, reaction),
        )
    )
    assert np.abs(crossed - exact).max() < (0.05 if share else 0.006)
    assert np.abs(drawn - exact).max() < 0.01
