"""`fit` samples the model that it is given. tests/validation compares these with `pm.sample`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pcrbayes as pb
from pcrbayes.design.options import Section
from pcrbayes.errors import InputWarning
from pcrbayes.models import observed
from pcrbayes.report.methods import paragraph
from tests import changed_models as changed
from tests.changed_models import COUNTS, PLATE, do
from tests.conftest import quiet_fit
from tests.experiments import parameters, samples
from tests.inference.parts import parts_of, sampled_names


def fitted(change):
    wells, model = change()
    fit = quiet_fit(wells, model=model)
    assert fit.converged
    assert "whole_model" not in fit.analysis.settings
    return fit


@pytest.fixture(scope="module")
def weighed():
    with pb.models.dpcr(COUNTS) as model:
        pm.Normal("weighed", model["quantity"][0], 0.05, observed=101.0)
        pm.Deterministic("ratio", model["quantity"][0] / model["quantity"][1])
    return model, quiet_fit(COUNTS, model=model)


@pytest.mark.xdist_group("weighed")
def test_an_added_observation_counts_and_has_its_log_likelihood(weighed):
    fit = weighed[1]
    draws = fit.idata.posterior.quantity.to_numpy()
    assert samples(fit).estimate["a"] == pytest.approx(101, abs=0.05)
    assert fit.idata.posterior.ratio.to_numpy() == pytest.approx(draws[..., 0] / draws[..., 1])
    expected = stats.norm.logpdf(101, draws[..., 0], 0.05)
    assert fit.idata.log_likelihood.weighed.to_numpy() == pytest.approx(expected, abs=1e-4)


@pytest.mark.xdist_group("weighed")
def test_it_is_not_compared_with_a_fit_that_lacks_that_observation(weighed):
    with pytest.raises(pb.InputError, match="weighed"):
        pb.compare({"with": weighed[1], "without": quiet_fit(COUNTS)})


def test_a_model_of_other_wells_is_refused():
    with pytest.raises(pb.InputError, match="built from other wells"):
        quiet_fit(COUNTS.head(2), model=pb.models.dpcr(COUNTS))


def test_a_deterministic_with_wrong_dims_is_refused():
    with pb.models.dpcr(COUNTS) as model:
        pm.Deterministic("twice", 2 * model["quantity"], dims="target")
    with pytest.raises(pb.InputError, match=r"'twice' has 2 entries along its dim 'target'"):
        quiet_fit(COUNTS, model=model)


@pytest.mark.xdist_group("weighed")
def test_only_the_amount_that_an_added_term_uses_stays_with_the_sampler(weighed):
    assert sampled_names(weighed[0])["log_amount"] == 1


def test_half_the_recovery_doubles_the_answer():
    fit = fitted(changed.half_recovered)
    assert samples(fit).estimate[["a", "b"]].tolist() == pytest.approx([200, 60], rel=0.05)
    # The wells are judged by the λ that the likelihood saw.
    assert fit.wells().residual.abs().max() < 0.15
    assert "log_amount" not in sampled_names(changed.half_recovered()[1])


@pytest.mark.slow
def test_so_does_a_loss_in_a_qpcr_well():
    fit, usual = fitted(changed.lost_in_the_well), quiet_fit(PLATE)
    assert samples(fit).estimate["many"] / samples(usual).estimate["many"] == pytest.approx(
        2, rel=0.03
    )
    with pytest.warns(pb.errors.InputWarning) as caught:
        fit.quantify(PLATE)
    assert "read by the usual model" in str(caught[0].message)


def test_an_effect_of_single_wells_is_a_level_of_the_results(monkeypatch):
    usual, shifts = observed.take, np.tile([-0.3, 0, 0.3], len(PLATE) // 3)

    def shifted(tubes, positions):
        reaction = usual(tubes, positions)
        return reaction._replace(log_threshold=reaction.log_threshold + shifts)

    monkeypatch.setattr(observed, "take", shifted)
    fit = quiet_fit(PLATE.assign(ct=PLATE.ct + shifts / np.log(1.95)))
    levels = fit.variation().set_index("level").estimate
    assert levels["added effects of wells"] == pytest.approx(shifts.std())
    assert "additional well-level effects" in paragraph(fit.analysis)


def test_a_site_that_is_confounded_with_the_group_widens_the_fold_change():
    row = fitted(changed.site_for_each_group).contrasts().iloc[0]
    # The two sites' difference alone has an SD of √2.
    assert np.log(row.upper / row.lower) == pytest.approx(2 * 1.96 * np.sqrt(2), rel=0.15)


@pytest.mark.parametrize("options", [{"start": "fixed"}, {"likelihood": "paper"}], ids=str)
@pytest.mark.slow
def test_a_copy_keeps_its_builders_options(options):
    wells = pb.simulate([8], standards=[100, 10], blanks=0, random_seed=1, **options)
    copy = do(pb.models.qpcr(wells, **options), failure_share=np.array([0.01]))
    fits = quiet_fit(wells, model=copy), quiet_fit(wells, priors={"failure_share": 0.01}, **options)
    copied, built = (samples(fit)[["estimate", "lower", "upper"]].iloc[-1].tolist() for fit in fits)
    assert copied == pytest.approx(built, rel=0.1)
    assert fits[0].analysis.options.given(Section.MODEL).items() >= options.items()


def test_options_beside_a_model_must_be_its_own():
    model = pb.models.dpcr(COUNTS, volume_sd=0.1)
    with pytest.raises(pb.InputError, match="Give volume_sd to the builder"):
        quiet_fit(COUNTS, model=model, volume_sd=0.2)
    assert quiet_fit(COUNTS, model=model.copy(), volume_sd=0.1).converged


def test_the_tables_show_a_parameter_as_the_intervention_left_it():
    fit = fitted(changed.fixed_start_copy)
    assert parameters(fit).estimate["dispersion"] == 2 * fit.idata.posterior.dispersion.median()


@pytest.mark.parametrize("change", [changed.bottles_by_potential, changed.bottles_under_sites])
def test_a_centred_hierarchy_does_not_collapse(change):
    """The counts are precise, so the SD's posterior is nearly that of a one-way layout."""
    draws = fitted(change).idata.posterior.bottle_sd
    logs = pd.Series(np.log(changed.BOTTLES.truth.unique()))
    squares = ((logs - logs.groupby(changed.SITE).transform("mean")) ** 2).sum()
    expected = np.sqrt(squares / stats.chi2.ppf([0.9, 0.5, 0.1], len(logs) - 4 - 1))
    assert np.quantile(draws, [0.1, 0.5, 0.9]) == pytest.approx(expected, rel=0.15)


@pytest.mark.slow
def test_a_hierarchy_that_is_not_gaussian_is_not_preconditioned_at_its_mode():
    assert parts_of(changed.logistic_bottles()[1])[1][0].unresolved == ["bottle"]
    assert 0.05 < fitted(changed.logistic_bottles).idata.posterior.bottle_scale.median() < 0.3


def test_any_transform():
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 0, 1]}
    with pb.models.dpcr(COUNTS) as model:
        pm.ZeroSumNormal("balanced", shape=4)
        pm.Normal("ordered", shape=3, **ordered)
        pm.Dirichlet("shares", [2.0, 2, 6])
        pm.Potential("above", pt.log(pt.erfc(-3 * pm.Normal("skewed"))))
    draws = fitted(lambda: (COUNTS, model)).idata.posterior
    means = draws.mean(["chain", "draw"])
    assert draws.balanced.var() == pytest.approx(3 / 4, rel=0.1)
    assert means.ordered.values == pytest.approx(
        np.array([-1.5, 0, 1.5]) / np.sqrt(np.pi), abs=0.08
    )
    assert means.shares.values == pytest.approx([0.2, 0.2, 0.6], abs=0.02)
    skewed = stats.skewnorm(3 * np.sqrt(2))
    assert [means.skewed, draws.skewed.std()] == pytest.approx(
        [skewed.mean(), skewed.std()], abs=0.08
    )


def test_a_covariance_matrix():
    with pb.models.dpcr(COUNTS) as model:
        pm.LKJCholeskyCov("covariance", eta=2, n=2, sd_dist=pm.LogNormal.dist(0, 0.3))
    draws = fitted(lambda: (COUNTS, model)).idata.posterior
    assert draws.covariance_corr[..., 0, 1].var() == pytest.approx(1 / 5, rel=0.15)
    assert np.log(draws.covariance_stds).std() == pytest.approx(0.3, rel=0.1)


def test_a_deterministic_that_cannot_be_traced_is_still_computed():
    with pb.models.dpcr(COUNTS) as model:
        pm.Deterministic("sorted", pt.sort(model["quantity"]))
    draws = fitted(lambda: (COUNTS, model)).idata.posterior
    assert draws["sorted"].values == pytest.approx(np.sort(draws.quantity))


def test_new_observations_are_the_ones_that_are_fitted_and_tabulated():
    with pytest.warns(InputWarning, match="observes other results than the table has, in 6"):
        fit = fitted(changed.counted_again)
    assert fit.wells().positives.tolist() == (2 * COUNTS.positives).tolist()
    assert samples(fit).estimate["b"] == pytest.approx(60, rel=0.06)


def test_an_effect_that_differs_within_a_tube_reaches_the_tables(monkeypatch, tmp_path):
    wells = PLATE.assign(ct=PLATE.ct + np.resize([0, 0, 1.5], len(PLATE)))
    take = observed.take

    def third_replicate_is_late(reaction, tube):
        reaction = take(reaction, tube)
        delay = pm.Normal("delay", 0, 2) * np.resize([0, 0, 1], len(tube))
        return reaction._replace(log_threshold=reaction.log_threshold + delay * reaction.rate)

    monkeypatch.setattr(observed, "take", third_replicate_is_late)
    quiet_fit(wells).save(tmp_path / "fit.nc")
    fit = pb.load(tmp_path / "fit.nc")
    assert fit.idata.posterior.delay.median() == pytest.approx(1.5, abs=0.3)
    assert fit.wells().residual[wells.truth > 500].abs().max() < 0.6


def test_a_model_of_ones_own_has_draws_and_checks_but_no_tables(tmp_path):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", 0, 10), 1, observed=[1.0, 2.0, 3.0])
    quiet_fit(COUNTS, model=model).save(tmp_path / "fit.nc")
    fit = pb.load(tmp_path / "fit.nc")
    assert fit.converged
    assert fit.idata.posterior["mean"].mean() == pytest.approx(2, abs=0.06)
    with pytest.raises(pb.InputError, match=r"did not come from pcrbayes\.models"):
        fit.summary()
