"""ArviZ's own functions, on fits."""

import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.errors import InputWarning
from tests.conftest import quiet_fit
from tests.experiments import holds, parameters, samples


# A standard's quantity is constant, so ArviZ divides by zero.
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_r_hat_of_a_fit_is_arvizs_and_meets_its_limit(demo_fit):
    names = [name for name, x in demo_fit.idata.posterior.items() if "target" in x.dims]
    table = az.summary(demo_fit.idata, var_names=names, round_to="none")
    row = demo_fit.diagnostics().set_index("check").loc["r_hat"]
    assert table.r_hat.max() <= row.value <= row.limit == 1.01
    assert az.summary(demo_fit.idata, round_to="none").r_hat[row.parameter] == pytest.approx(
        row.value
    )
    assert type(sys.modules["arviz"]) is type(sys)


def test_the_draws_are_those_of_the_tables(any_fit):
    draws, has_source = any_fit.draws(), any_fit.analysis.has("concentrations")
    table = any_fit.concentrations() if has_source else any_fit.summary()
    table = table.set_index(["target", "sample"]).estimate.dropna()
    assert draws.dims == ("chain", "draw", "target", "sample")
    if not any_fit.analysis.options.formula:
        medians = draws.median(["chain", "draw"]).to_series().dropna()
        assert medians[table.index].tolist() == pytest.approx(table.tolist())


def test_a_summary_and_a_trace_plot_are_labelled_by_target_and_sample(demo_fit):
    draws = demo_fit.draws()
    table = az.summary(draws, kind="all_median", round_to="none")
    expected = samples(demo_fit).estimate["sample 07"]
    assert table["median"]["quantity[target, sample 07]"] == pytest.approx(expected)
    by_name = demo_fit.idata.posterior.quantity.sel(target_sample="target | sample 07")
    assert by_name.median() == pytest.approx(expected)
    assert next(iter(demo_fit.idata.posterior)) == "quantity"
    plot = az.plot_trace(demo_fit.idata, var_names=["efficiency", "single_copy_ct"])
    assert len(plot.viz["figure"].item().axes) == 2
    plt.close("all")


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated", "ignore::RuntimeWarning")
def test_power_scaling_sees_each_quantitys_own_prior(demo_fit):
    idata = demo_fit.idata
    idata["posterior"]["quantity"] = np.log(idata.posterior.quantity)
    theirs = az.psense_summary(idata, var_names="quantity", round_to=4).prior
    checks = demo_fit.checks().query("check == 'prior sensitivity'").set_index("subject").value
    assert theirs["quantity[target | blank]"] == pytest.approx(checks["blank"], rel=0.15)
    assert checks["blank"] > 0.2
    # One sample's figure has a Monte Carlo error of about 0.02.
    strong = [f"sample {i}" for i in range(16, 26)]
    assert theirs[[f"quantity[target | {x}]" for x in strong]].median() < 0.05
    assert checks[strong].median() < 0.05


def test_loo_of_digital_wells_is_sound_and_is_ours():
    wells = pb.simulate(6, kind="counts", replicates=4, blanks=0, random_seed=1)
    fit = quiet_fit(wells)
    theirs = az.loo(fit.idata)
    assert (theirs.pareto_k > theirs.good_k).sum() == 0
    assert pb.compare({"one": fit, "same": fit}).elpd["one"] == pytest.approx(theirs.elpd, abs=0.05)


def test_the_statistics_of_several_targets_are_those_of_real_trajectories(plates_fit):
    whole, parts = plates_fit.idata.sample_stats, plates_fit.idata.sample_stats_by_part
    assert parts.part.values.tolist() == ["common", "rare"]
    assert (whole.n_steps == parts.n_steps.max("part")).all()
    assert (whole.n_steps < 2 ** (whole.tree_depth + 1)).all()
    assert (whole.energy == parts.energy.sum("part")).all()


def test_the_intercept_is_in_the_reported_unit():
    wells = pb.simulate(
        {"a": 2, "b": 2, "c": 8, "d": 8}, standards=[100, 10, 1], scale=300, random_seed=1
    )
    fit = quiet_fit(
        wells.assign(group=np.where(wells.truth > 4, "high", "control")), formula="group"
    )
    assert np.exp(fit.idata.posterior.effect.sel(term="Intercept").median()) == pytest.approx(
        2, rel=0.15
    )


@pytest.mark.parametrize(
    ("start", "truth"), [pytest.param("fixed", 6, marks=pytest.mark.slow), ("poisson", 2.5)]
)
def test_the_papers_n_or_lambda_and_r_from_a_list_of_cts(start, truth):
    """The Cts come from the paper's birth process, molecule by molecule."""
    rng, rate, threshold = np.random.default_rng(1), 0.6, 2**16
    counts = np.full(200, truth) if start == "fixed" else rng.poisson(truth, 200)
    cts = [
        rng.exponential(1 / (rate * np.arange(n, threshold + 1))).sum() if n else None
        for n in counts
    ]
    fit = quiet_fit(cts, likelihood="paper", start=start, priors={"threshold": threshold})
    [row] = fit.summary().itertuples()
    assert row.wells == 200
    assert holds(row, truth)
    assert holds(parameters(fit).loc["rate"], rate)


def test_a_column_of_cts_alone_is_not_taken_for_many_samples_in_silence():
    with pytest.warns(InputWarning, match="each of its 3 Cts is taken to be a sample"):
        assert len(quiet_fit(pd.DataFrame({"ct": [30.1, 30.3, 30.2]})).summary()) == 3
