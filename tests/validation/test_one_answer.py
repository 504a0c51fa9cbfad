"""`pm.sample` neither integrates, reparameterises nor preconditions. It must agree with `fit`.

PyTensor compiles each model anew, so these take a minute or two each.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from arviz_stats.base import array_stats
from scipy import stats

import pcrbayes as pb
from pcrbayes.report.methods import paragraph
from tests.changed_models import CHANGED, COUNTS, PLATE, do
from tests.conftest import quiet_fit
from tests.designs import plate, run_wells
from tests.experiments import LATE, bent_series, samples, simulated_study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DRAWS = 3000
# The chance that two correct samplers fail one model's comparison.
FALSE_ALARM = 0.001
COMPARED = ("quantity", "effect", "rate", "single_copy_ct", "well_sd", "bottle_sd", "bottle_scale")


def sparse_plate():
    wells = pb.simulate({"empty": 0, "one in three": 0, "few": 4, "many": 900}, random_seed=1)
    wells.loc[wells.index[wells["sample"] == "one in three"][0], "ct"] = 38.2
    return wells.drop(columns="status")


def few_molecules(**options):
    """Without noise, more molecules would leave `pm.sample` a posterior too narrow to explore."""
    return pb.simulate([4, 30], standards=[100, 30, 10], blanks=0, random_seed=1, **options)


def with_other_products(**faults):
    tubes = plate("plate", {"none": 0, "few": 1, "some": 30}, standards=[1e4, 100, 1], wells=4)
    return run_wells(tubes, np.random.default_rng(1), **faults)


def diluted():
    wells = pb.simulate([1e4, 1e3, 100], standards=[1e5, 1e3, 10], blanks=0, random_seed=4)
    unknown = wells.role == "unknown"
    dilution = (1e4 / wells.truth).where(unknown, 1.0)
    return wells.assign(sample=wells["sample"].mask(unknown, "muddy"), dilution=dilution)


def partitions(**options):
    return pb.simulate(
        [5, 400], kind="partitions", replicates=2, partitions=200, random_seed=3, **options
    )


PAPER, FIXED = {"likelihood": "paper"}, {"start": "fixed"}
BUILT = {
    "qpcr": (pb.models.qpcr, sparse_plate, {}),
    "fixed start": (pb.models.qpcr, lambda: PLATE, FIXED),
    "paper": (pb.models.qpcr, lambda: few_molecules(**PAPER), PAPER),
    "paper, fixed start": (pb.models.qpcr, lambda: few_molecules(**PAPER, **FIXED), PAPER | FIXED),
    "normal": (pb.models.qpcr, lambda: PLATE, {"likelihood": "normal"}),
    "phases": (pb.models.qpcr, lambda: bent_series([0.55, 1.0], [26], seed=6), {"phases": 2}),
    "inhibition": (pb.models.qpcr, diluted, {"inhibition": True}),
    "plates": (
        pb.models.qpcr,
        lambda: pb.simulate([30, 900], plates=2, standards=[1e5, 1e3, 10], random_seed=5),
        {},
    ),
    "study": (
        pb.models.qpcr,
        lambda: simulated_study(list("abcdef"), fold=3, level=20, seed=1),
        {"formula": "group", "reference": "reference"},
    ),
    "dimers": (pb.models.qpcr, lambda: with_other_products(dimers=1.0), {}),
    "artefacts": (pb.models.qpcr, lambda: with_other_products(artefacts=0.4), {}),
    "counts": (
        pb.models.dpcr,
        lambda: pb.simulate([0, 0.05, 100], kind="counts", blanks=2, random_seed=2),
        {},
    ),
    "late counts": (
        pb.models.dpcr,
        lambda: pb.simulate(
            [1000, 3000], kind="counts", partitions=300, blanks=0, random_seed=2, **LATE
        ),
        # `pm.sample` jitters its start by ±1, from which a chain may never find a tight prior.
        {"priors": {"efficiency": pm.Uniform.dist(0.92, 0.94), "threshold": 2**35}},
    ),
    "partitions": (pb.models.dpcr, partitions, {}),
    "partitions, paper": (pb.models.dpcr, lambda: partitions(**PAPER), PAPER),
    "joint": (
        pb.models.joint,
        lambda: pb.simulate([2, 400], kind="joint", random_seed=4),
        {"template_volume": 2},
    ),
}


def assert_agreement(wells, model):
    """Compare the 2.5%, 50% and 97.5% quantiles, in Monte Carlo standard errors."""
    names = [name for name in COMPARED if name in model]
    fit = quiet_fit(wells, model=model, draws=DRAWS)
    assert "whole_model" not in fit.analysis.settings
    options = {"chains": 4, "target_accept": 0.95, "random_seed": 1, "quiet": True}
    # Other products can explain any Ct, so a chain that starts at a wild rate may stay there, at a
    # log density that is lower by 20 or more. With dimers, about one chain in fifteen did.
    start = {"jitter_rvs": {rv for rv in model.free_RVs if rv.name != "log_rate"}}
    theirs = pm.sample(DRAWS, model=model, var_names=names, compile_kwargs=start, **options)
    ours, theirs = (
        np.concatenate([x[name].to_numpy().reshape(4, DRAWS, -1) for name in names], axis=2)
        for x in (fit.idata.posterior, theirs.posterior)
    )
    varied, scores = np.ptp(ours, axis=(0, 1)) > 1e-6 * np.abs(ours).max(axis=(0, 1)), []
    for share in (0.025, 0.5, 0.975):
        cut = np.quantile(ours, share, axis=(0, 1))
        below = [np.moveaxis(x < cut, -1, 0)[varied].astype(float) for x in (ours, theirs)]
        sizes = [np.minimum(array_stats.ess(x, method="mean"), x[0].size) for x in below]
        error = np.sqrt(share * (1 - share) * (1 / sizes[0] + 1 / sizes[1]))
        scores += list((below[1].mean(axis=(1, 2)) - share) / error)
    # Chains that had not mixed would agree with anything.
    least = array_stats.ess(np.moveaxis(theirs, -1, 0)[varied], method="bulk").min()
    print(f"{len(scores)} quantiles, at most {np.abs(scores).max():.1f} SEs apart; ESS {least:.0f}")
    assert least > 200
    assert np.abs(scores).max() < stats.norm.isf(FALSE_ALARM / 2 / len(scores))


def marked(cases, long):
    """All of them would not fit in CI's time, so those that are variants of others run apart."""
    return [
        pytest.param(case, marks=pytest.mark.validate if case in long else pytest.mark.slow)
        for case in cases
    ]


VARIANTS = [
    "paper, fixed start",
    "plates",
    "study",
    "dimers",
    "artefacts",
    "late counts",
    "partitions, paper",
]


@pytest.mark.parametrize("name", marked(BUILT, VARIANTS))
def test_a_built_model(name):
    builder, make, options = BUILT[name]
    wells = make()
    assert_agreement(wells, builder(wells, **options))


@pytest.mark.parametrize("change", marked(CHANGED, CHANGED[8:]))
def test_a_changed_model(change):
    assert_agreement(*change())


@pytest.mark.slow
def test_a_model_that_cannot_be_traced_is_sampled_whole(capsys):
    with pb.models.qpcr(PLATE) as model:
        angle = pm.Normal("angle")
        pm.Potential("tilt", pt.log(pt.i0(angle / 2)))
    fit = pb.fit(PLATE, model=model, random_seed=1)
    assert "as a whole, because" in capsys.readouterr().err
    assert "No variable was integrated out" in paragraph(fit.analysis)
    assert fit.converged, fit.diagnostics().to_string()
    grid = np.linspace(-10, 10, 2001)
    variance = np.average(grid**2, weights=stats.norm.pdf(grid) * np.i0(grid / 2))
    assert fit.idata.posterior.angle.var() == pytest.approx(variance, rel=0.1)
    ends = ["estimate", "lower", "upper"]
    usual = samples(quiet_fit(PLATE, draws=2000)).loc["many", ends]
    assert samples(fit).loc["many", ends].tolist() == pytest.approx(usual.tolist(), rel=0.1)


@pytest.mark.slow
def test_a_discrete_variable_is_sampled_too():
    with pb.models.dpcr(COUNTS) as model:
        diluted = pm.Bernoulli("diluted", 0.3)
        pm.Normal("remembered", diluted, 1, observed=1)
    fit = quiet_fit(COUNTS, model=do(model, well_sd=np.array([0.02])))
    odds = 0.3 / 0.7 * np.exp(0.5)
    assert fit.idata.posterior.diluted.mean() == pytest.approx(odds / (1 + odds), abs=0.04)
    assert samples(fit).estimate["a"] == pytest.approx(100, rel=0.05)
