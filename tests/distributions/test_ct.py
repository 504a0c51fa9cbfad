import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pcrbayes as pb
from tests.saved import FIXTURES

LAWS = {
    pb.Ct: {},
    pb.PoissonCt: {},
    pb.NoisyCt: {"dispersion": 0.3, "noise": 0.15},
    pb.NoisyPoissonCt: {"dispersion": 0.3, "noise": 0.15},
}
FUNCTIONS = [pm.logp, pm.logcdf, pm.logccdf]
every_law = pytest.mark.parametrize("law", LAWS, ids=lambda law: law.__name__)


def quickly(graph):
    """Evaluate without compiling, through each op's Python implementation."""
    return graph.eval(mode="FAST_COMPILE")[()]


@pytest.mark.parametrize(("name", "tolerance"), [("exact", 1e-8), ("noisy", 1e-5)])
def test_reference_values(name, tolerance):
    table = pd.read_csv(FIXTURES / "reference" / f"{name}.csv", dtype={"rates": str})
    laws = {"exact": (pb.Ct, pb.PoissonCt), "noisy": (pb.NoisyCt, pb.NoisyPoissonCt)}[name]
    for (start, rates), rows in table.groupby(["start", "rates"]):
        rate, lengths = np.array(rates.split(), float), rows.phase_lengths.iloc[0]
        lengths = np.array(lengths.split(), float) if len(rate) > 1 else None
        others = {key: rows[key].to_numpy() for key in ("dispersion", "noise") if key in rows}
        law = laws[start == "poisson"].dist(
            rows.amount.to_numpy(),
            rate if len(rate) > 1 else rate[0],
            rows.threshold.to_numpy(),
            phase_lengths=lengths,
            **others,
        )
        for function, column in zip(FUNCTIONS, ["logpdf", "logcdf", "logsf"], strict=True):
            got = quickly(function(law, rows.ct.to_numpy()))
            np.testing.assert_allclose(got, rows[column], rtol=0, atol=tolerance)


@pytest.mark.parametrize("law", [pb.PoissonCt, pb.NoisyPoissonCt])
def test_the_empty_well(law):
    whole, occupied = (law.dist(0.4, 0.66, 1e11, **LAWS[law], nonempty=n) for n in (False, True))
    assert quickly(pm.logp(whole, np.inf)) == -0.4
    assert quickly(pm.logccdf(whole, 200.0)) == pytest.approx(-0.4)
    assert quickly(pm.logp(occupied, np.inf)) == -np.inf
    ratio = quickly(pm.logp(whole, 38.0) - pm.logp(occupied, 38.0))
    assert np.exp(ratio) == pytest.approx(1 - np.exp(-0.4))
    draws = pm.draw(occupied, draws=2000, random_seed=2, mode="FAST_COMPILE")
    assert stats.kstest(draws, lambda t: np.exp(quickly(pm.logcdf(occupied, t)))).pvalue > 1e-3


@every_law
def test_dims_broadcasting_and_prediction(law):
    with pm.Model(coords={"tube": list("abc"), "replicate": range(2)}) as model:
        amount = pm.Uniform("amount", 100, 200, dims="tube")
        rate = np.array([[[0.5, 0.7]], [[0.6, 0.7]]])
        law("ct", amount, rate, 1e11, phase_lengths=[5], **LAWS[law], dims=("replicate", "tube"))
        prior = pm.sample_prior_predictive(
            20, random_seed=4, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    ct = prior.prior.ct
    assert ct.dims == ("chain", "draw", "replicate", "tube")
    expected = (np.log(1e11 / 150) + np.array([1.0, 0.5])) / 0.7
    assert ct.mean(("chain", "draw", "tube")).values == pytest.approx(expected, abs=0.2)
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))


@pytest.mark.parametrize("threshold", [50.0, 1e14])
@pytest.mark.parametrize("n", [1.0, 7.5, 50.0])
def test_icdf_inverts_either_tail(n, threshold):
    dist = pb.Ct.dist(n, [0.5, 0.7], threshold, phase_lengths=[1.0])
    q = np.array([1e-200, 1e-12, 0.3, 0.5, 0.9, 1 - 1e-12])
    ct = quickly(pm.icdf(dist, q))
    np.testing.assert_allclose(quickly(pm.logcdf(dist, ct)), np.log(q), rtol=1e-8, atol=1e-15)
    np.testing.assert_equal(quickly(pm.icdf(dist, [0, 1, 2])), [0, np.inf, np.nan])


@pytest.mark.parametrize(("law", "least"), [(pb.PoissonCt, 0), (pb.NoisyPoissonCt, -np.inf)])
def test_the_quantiles_of_empty_wells_are_infinite(law, least):
    occupied = 1 - np.exp(-2)
    q = [-0.1, 0, occupied - 1e-9, occupied + 1e-9, 1, 1.1]
    ct = quickly(pm.icdf(law.dist(2, 0.66, 1e11, **LAWS[law]), q))
    assert 45 < ct[2] < 100
    np.testing.assert_equal(np.delete(ct, 2), [np.nan, least, np.inf, np.inf, np.nan])


def test_the_quantiles_of_wells_that_start_above_the_threshold_are_zero():
    over = stats.poisson.sf(50, 45)
    ct = quickly(pm.icdf(pb.PoissonCt.dist(45, 0.66, 50), [over - 1e-6, over + 1e-6]))
    assert 0 == ct[0] < ct[1] < 1e-5


def test_bad_parameters_are_named():
    with pytest.raises(ParameterValueError, match="> 0 if nonempty"):
        quickly(pm.logp(pb.PoissonCt.dist(0, 0.66, 1e11, nonempty=True), 30.0))
    with pytest.raises(ParameterValueError, match="lam >= 0"):
        quickly(pm.icdf(pb.PoissonCt.dist(-1, 0.66, 1e11), 0.5))
    with pytest.raises(ParameterValueError, match="n >= 1"):
        quickly(pm.logp(pb.Ct.dist(0.5, 0.66, 1e11), 30.0))
    with pytest.raises(ParameterValueError, match="dispersion > 0"):
        quickly(pm.logp(pb.NoisyCt.dist(5, 0.66, 1e11, -1, 0.1), 30.0))
    with pytest.raises(ValueError, match="one entry more than phase_lengths"):
        pb.Ct.dist(5, [0.6, 0.7], 1e11, phase_lengths=[4, 5])


def test_graphs_pickle():
    logp = pm.logp(pb.NoisyPoissonCt.dist(3, 0.66, 1e11, 0.3, 0.1), 36.0)
    assert quickly(pickle.loads(pickle.dumps(logp))) == quickly(logp)
