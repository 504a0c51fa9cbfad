"""Built models that a user has added to."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pcrbayes as pb
from tests.conftest import quiet_fit
from tests.experiments import samples

COUNTS = pb.simulate({"a": 100, "b": 30}, kind="counts", random_seed=7)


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


def test_a_term_that_cannot_be_traced_is_sampled_all_the_same():
    with pb.models.dpcr(COUNTS) as model:
        x = pm.Normal("x")
        pm.Potential("above", pt.log(pt.erfc(-3 * x)))
    draws = quiet_fit(COUNTS, model=model).idata.posterior.x
    law = stats.skewnorm(3 * np.sqrt(2))
    assert [draws.mean(), draws.std()] == pytest.approx([law.mean(), law.std()], abs=0.08)
