"""Simulated truths of the less usual models."""

import warnings

import numpy as np
import pytest
from scipy import stats

import pcrbayes as pb
from pcrbayes.errors import InputWarning
from tests.conftest import quiet_fit
from tests.experiments import (
    LATE,
    bent_series,
    expression_plate,
    holds,
    parameters,
    samples,
    wastewater,
)

pytestmark = pytest.mark.validate
PAPER = {"likelihood": "paper", "threshold": 2**35, "preparation_sd": 0}
AS_PRINTED = {"likelihood": "paper", "priors": {"threshold": 2**35, "preparation_sd": 0}}
SEEDS = range(1, 6)


def assert_nominal_coverage(held):
    print(f"{sum(held)} of {len(held)} intervals hold the truth")
    assert sum(held) >= stats.binom.ppf(0.01, len(held), 0.95)


@pytest.mark.parametrize(
    ("efficiencies", "lengths", "options"),
    [
        ([0.55, 1.0, 0.6], [22, 9], {}),
        ([0.55, 1.0], [26], {"start": "fixed"}),
        ([0.55, 1.0], [26], {"likelihood": "paper"}),
    ],
    ids=str,
)
def test_phases(efficiencies, lengths, options):
    held = []
    for seed in SEEDS:
        wells = bent_series(
            efficiencies, lengths, seed=seed, single_copy_ct=41, cycles=50, **options
        )
        fit = quiet_fit(wells, phases=len(efficiencies), **options)
        table = parameters(fit).filter(regex="efficiency|phase_length", axis=0)
        assert fit.converged
        held += list(holds(table, [*efficiencies, *lengths]))
    assert_nominal_coverage(held)


@pytest.mark.parametrize("start", ["poisson", "fixed"])
def test_the_papers_likelihood_recovers_the_start_and_the_rate(start):
    truth, held = {"a": 3, "b": 30, "c": 300}, []
    for seed in SEEDS:
        wells = pb.simulate(
            truth, standards=[1e4, 100], replicates=24, start=start, **PAPER, random_seed=seed
        )
        fit = quiet_fit(wells, start=start, **AS_PRINTED)
        assert fit.converged
        held += list(holds(samples(fit).loc[list(truth)], list(truth.values())))
        held.append(holds(parameters(fit).loc["rate"], np.log(1.95)))
    assert_nominal_coverage(held)


def test_the_papers_correction_from_partition_cts():
    wells = pb.simulate([1000], kind="partitions", partitions=5000, **LATE, random_seed=1)
    fit = quiet_fit(wells, likelihood="paper", priors={"threshold": 2**35})
    row = fit.summary().iloc[0]
    print(row, fit.assay())
    assert fit.converged
    assert row.standard_estimate == pytest.approx(76, rel=0.1)
    assert holds(row, 1000)


def test_an_inhibited_sample_is_measured_by_its_dilutions():
    clean = pb.simulate(dict.fromkeys("abcd", 1e4), random_seed=1)
    slow = pb.simulate(
        [1e5, 1e4, 1e3, 100],
        standards=[],
        blanks=0,
        efficiency=0.8,
        threshold=1.95**38,
        random_seed=2,
    )
    slow = slow.assign(sample="slow", dilution=1e5 / slow.truth, well="slow " + slow.well)
    fit = quiet_fit(clean.merge(slow, how="outer"), inhibition=True)
    print(fit.summary())
    assert fit.converged
    assert holds(samples(fit).loc["slow"], 1e5)


@pytest.mark.parametrize("truth", ["paper", "noisy", "normal", "two-phase"])
def test_comparison_picks_the_model_that_made_the_wells(truth):
    design = {"quantities": [], "standards": [1e7, 1e5, 1e4, 1e3, 100, 10, 3, 1], "replicates": 16}
    made = (
        {"efficiency": [0.55, 1.0], "phase_lengths": [26]}
        if truth == "two-phase"
        else {"likelihood": truth}
    )
    wells = pb.simulate(**design, **made, random_seed=1)
    options = {name: {"likelihood": name} for name in ("paper", "noisy", "normal")}
    options["two-phase"] = {"phases": 2}
    table = pb.compare({name: quiet_fit(wells, **each) for name, each in options.items()})
    print(table)
    # Two phases include one, so on straight data they can only tie.
    ties = {"two-phase"} if truth == "noisy" and abs(table.elpd_diff[truth]) < 2 else set()
    assert table.drop(index=list(ties)).index[0] == truth


@pytest.mark.parametrize("make", [wastewater, expression_plate])
@pytest.mark.parametrize("seed", [11, 12, 13])
def test_a_hard_plate_converges_in_one_round(make, seed):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        fit = quiet_fit(make(seed))
    assert (fit.converged, fit.analysis.settings["attempts"]) == (True, 1)


def test_the_papers_law_is_fitted_at_its_highest_peak():
    """To scatter as these wells do, it takes a low rate. Calling a third stray is e⁴⁹ worse."""
    standards = [1e7, 1e5, 1e4, 1e3, 100, 10, 3, 1]
    wells = pb.simulate([], standards=standards, replicates=16, random_seed=1)
    assay = quiet_fit(wells, likelihood="paper", random_seed=2).assay().set_index("parameter")
    assert assay.upper["stray_share"] < 0.1
