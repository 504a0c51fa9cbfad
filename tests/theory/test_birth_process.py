"""The distributions against the birth process itself, simulated one replication at a time."""

import numpy as np
import pytest
from scipy import stats

from pcrbayes import theory

WELLS = 20_000
PROCESSES = [((0.65,), ()), ((0.3, 0.9, 0.5), (2.0, 2.5))]
STARTS = [{"n": 1}, {"n": 4}, {"lam": 1.5}, {"lam": 5}]


def split_times(rng, start, rates, lengths, splits):
    """Return each well's first count, and the times of its splits along the last axis."""
    first = rng.poisson(start["lam"], WELLS) if "lam" in start else np.full(WELLS, start["n"])
    now, times = np.where(first > 0, 0.0, np.inf), []
    for count in first + np.c_[:splits]:
        waiting = first > 0
        for rate, end in zip(rates, [*np.cumsum(lengths), np.inf], strict=True):
            # A wait that outlasts its phase starts afresh, at the next phase's rate.
            here = waiting & (now < end)
            now[here] += rng.exponential(1 / (rate * count[here]))
            waiting &= ~(here & (now < end))
            now[here & waiting] = end
        times.append(now.copy())
    return first, np.stack(times, axis=-1)


def fit(values, distribution, edges):
    """Return the p-value of the values' histogram under the distribution."""
    observed = np.bincount(np.searchsorted(edges, values), minlength=len(edges) + 1)
    return stats.chisquare(observed, len(values) * np.diff([0, *distribution.cdf(edges), 1])).pvalue


@pytest.mark.parametrize(("rates", "lengths"), PROCESSES)
@pytest.mark.parametrize("start", STARTS)
def test_ct_is_when_the_count_first_exceeds_the_threshold(start, rates, lengths):
    x = 6
    first, times = split_times(np.random.default_rng(1), start, rates, lengths, x + 1)
    ct = np.where(first > x, 0, times[np.arange(WELLS), np.maximum(x - first, 0)])
    make = theory.ct if "n" in start else theory.poisson_ct
    process = start | {"rate": rates, "phase_lengths": lengths}
    edges = np.unique(np.quantile(ct[np.isfinite(ct)], np.linspace(0.05, 0.99, 15)).round(2))
    assert fit(ct, make(threshold=x, **process), edges) > 1e-4
    # One molecule less would be the time of reaching the threshold, and the test can tell.
    assert fit(ct, make(threshold=x - 1, **process), edges) < 1e-4


def test_the_papers_conditioning_selects_wells():
    x, (rates, lengths) = 20, PROCESSES[1]
    first, times = split_times(np.random.default_rng(2), {"lam": 1.5}, rates, lengths, x + 1)
    ct = times[np.arange(WELLS), x - first]
    distribution = theory.poisson_ct(
        1.5, rates, x, phase_lengths=lengths, nonempty=True, last_phase=True
    )
    assert stats.kstest(ct[(first > 0) & (ct > sum(lengths))], distribution.cdf).pvalue > 1e-4


@pytest.mark.parametrize(("rates", "lengths"), PROCESSES)
@pytest.mark.parametrize("start", STARTS)
def test_the_count_at_a_cycle(start, rates, lengths):
    first, times = split_times(np.random.default_rng(3), start, rates, lengths, 260)
    counts = first + (times <= 2.5).sum(axis=-1)
    assert (times[:, -1] > 2.5).all()
    distribution = theory.molecules(**start, cycle=2.5, rate=rates, phase_lengths=lengths)
    assert (
        fit(counts, distribution, np.unique(distribution.ppf(np.linspace(0.05, 0.99, 15)))) > 1e-4
    )
