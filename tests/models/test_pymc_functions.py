"""PyMC's own functions, on built models. Nothing is compiled here, which would take minutes."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import pcrbayes as pb
from pcrbayes.errors import InputWarning
from tests.conftest import quiet_fit

WELLS = pb.simulate({"none": 0, "few": 3, "many": 500}, standards=[], blanks=0, random_seed=1)
OBSERVED = WELLS.ct.fillna(45).to_numpy()


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture(scope="module")
def fitted():
    model = pb.models.qpcr(WELLS)
    return model, quiet_fit(WELLS, model=model).idata.isel(draw=slice(20))


def log_likelihood(model, idata):
    found = pm.compute_log_likelihood(
        idata, model=model, extend_inferencedata=False, progressbar=False
    )
    return found.ct.to_numpy()


@pytest.mark.xdist_group("pymc")
def test_the_log_likelihood_without_standards_is_the_fits_own(fitted):
    model, idata = fitted[0], fitted[1].copy()
    # The fit's own are for the amount with its half molecule, so give the model that amount.
    draws = idata.posterior
    quantity = draws.quantity.sel(target_sample=draws.free_sample.to_numpy()).to_numpy()
    draws["log_amount"] = draws.log_amount.copy(data=np.log(quantity))
    theirs, ours = log_likelihood(model, idata), idata.log_likelihood.ct.to_numpy()
    # An empty sample's amount is drawn as its wells imply, so the model gives them no term.
    assert not theirs[..., :3].any()
    assert theirs[..., 3:] == pytest.approx(ours[..., 3:], abs=1e-3)
    assert np.isfinite(theirs).all()


@pytest.mark.xdist_group("pymc")
def test_posterior_prediction_keeps_the_posterior_and_warns_of_nothing(fitted):
    model, idata = fitted
    found = pm.sample_posterior_predictive(idata, model=model, random_seed=1, progressbar=False)
    many = found.posterior_predictive.ct.to_numpy()[..., 6:]
    assert np.median(many) == pytest.approx(OBSERVED[6:].mean(), abs=0.1)
    assert np.subtract(*np.quantile(many, [0.75, 0.25])) < 0.6


@pytest.mark.xdist_group("pymc")
def test_new_cts_can_be_observed(fitted):
    model, idata = fitted
    new = OBSERVED.copy()
    new[3:] = [45, np.inf, 37.5, *OBSERVED[[7, 8, 6]]]
    before, after = (
        log_likelihood(model, idata),
        log_likelihood(pm.observe(model, {"ct": new}), idata),
    )
    assert after[..., 6:] == pytest.approx(before[..., [7, 8, 6]])
    posterior = idata.posterior.to_dataset()
    lam = np.exp(posterior.log_amount[..., 0] + posterior.preparation[..., 1]).to_numpy()
    missed = np.exp(-lam) + posterior.failure_share[..., 0].to_numpy()
    assert np.exp(after[..., 3]) == pytest.approx(missed, abs=0.02)
    assert after[..., 4] == pytest.approx(after[..., 3])
    new[0] = 30
    with pytest.warns(InputWarning, match="1 of the new Cts are in samples that had no detection"):
        pm.observe(model, {"ct": new}).logp()


def test_fit_follows_an_intervention():
    model = pb.models.qpcr(WELLS)
    fit = quiet_fit(WELLS, model=pm.do(model, {"dispersion": np.array([0.5])}))
    assert (
        fit.assay().set_index("parameter").loc["dispersion", ["lower", "upper"]].tolist()
        == [0.5] * 2
    )
    fit = quiet_fit(WELLS, model=pm.do(model, {"log_amount": np.log([3, 500])}))
    assert fit.summary().estimate.iloc[2] == pytest.approx(500, abs=1)


def test_the_prior_predicts_standards_that_a_laboratory_could_have():
    wells = pb.simulate(random_seed=1)
    cts = pm.draw(pb.models.qpcr(wells)["ct"], 150, random_seed=1)[:, wells.role == "standard"]
    assert cts.min() >= 0
    assert np.mean(cts < 3) < 0.03
    assert np.mean(cts == 45) < 0.12


@pytest.mark.validate
def test_the_graph_has_the_manuals_levels_and_no_bookkeeping():
    model = pb.models.qpcr(pb.simulate(4, plates=2, random_seed=1))
    source = pm.model_to_graphviz(model).source
    assert not model.data_vars
    for parent, child in [
        ("single_copy_ct", "log_threshold"),
        ("plate_ct_sd", "plate_ct_shift"),
        ("log_amount", "quantity"),
        ("preparation", "log_molecules"),
        ("log_molecules", "ct"),
        ("dispersion", "ct"),
    ]:
        assert f"{parent} -> {child}\n" in source
    assert "quantity -> ct" not in source
