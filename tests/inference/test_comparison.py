"""`compare`."""

import numpy as np
import pytest

import pcrbayes as pb
from pcrbayes.inference.comparison import _psis
from tests.conftest import quiet_fit


@pytest.fixture(scope="module")
def scattered():
    wells = pb.simulate([500, 1000], kind="counts", replicates=8, well_sd=0.08, random_seed=1)
    return {"binomial": quiet_fit(wells, priors={"well_sd": 0}), "scatter": quiet_fit(wells)}


@pytest.mark.xdist_group("scattered")
@pytest.mark.parametrize("kfold", [None, 2])
def test_scatter_between_wells_is_found(scattered, kfold):
    table = pb.compare(scattered, kfold=kfold, progressbar=False)
    assert table.index.tolist() == ["scatter", "binomial"]
    assert abs(table.elpd_diff["binomial"]) > 2 * table.dse["binomial"]
    assert table.wells.tolist() == [16, 16]
    assert pb.plots.comparison(table).axes[0].get_title("left") == "Model comparison"


@pytest.mark.validate
def test_leaving_one_out_agrees_with_refitting(scattered):
    fits = dict.fromkeys("ab", scattered["scatter"])
    loo, refitted = (pb.compare(fits, kfold=k, progressbar=False).elpd["a"] for k in (None, 8))
    assert loo == pytest.approx(refitted, abs=1.5)


@pytest.mark.filterwarnings("ignore::pcrbayes.errors.ConvergenceWarning")
def test_a_bent_curve_is_found(phases_fit):
    straight = quiet_fit(phases_fit.analysis.design.wells, draws=500)
    table = pb.compare({"straight": straight, "bent": phases_fit})
    assert table.index[0] == "bent"
    assert table.pareto_k.notna().all()


@pytest.mark.parametrize("lowest", [-100, -490, -720, -1500])
def test_a_well_that_one_draw_finds_impossible_has_a_bad_k(lowest):
    log_likelihood = np.random.default_rng(0).normal(-1, 0.1, (2, 400))
    log_likelihood[0, 7] = lowest
    score, _, k = _psis(log_likelihood)
    assert np.isfinite(score).all()
    assert k[0] > 0.7 > k[1]


def test_fits_of_different_wells_are_refused(demo_fit, phases_fit):
    with pytest.raises(pb.InputError, match="'b' and 'a' are fits of different data"):
        pb.compare({"a": demo_fit, "b": phases_fit})
    with pytest.raises(pb.InputError, match="two or more"):
        pb.compare({"a": demo_fit})
