"""The density that NUTS is given, against PyMC's own reading of the same model."""

from dataclasses import fields

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from nutpie.compile_pymc import CompiledPyMCModel

import pcrbayes as pb
from pcrbayes.inference.density.marginal import Marginal
from pcrbayes.inference.density.native import STRAIGHT, Density
from pcrbayes.inference.density.tracing import Slots, Tape, Tracer, Untraceable
from pcrbayes.inference.sampler.laplace import _warp, standardised
from pcrbayes.models.builders import ORIGINS
from tests.experiments import bent_series, simulated_study

MODELS = {
    "plates": lambda: pb.models.qpcr(
        pb.simulate([0, 2, 300], plates=2, stray_share=0.1, random_seed=8), inhibition=True
    ),
    "phases": lambda: pb.models.qpcr(bent_series([0.55, 1.0], [26], seed=6), phases=2),
    "study": lambda: pb.models.qpcr(
        simulated_study(list("abcd"), fold=2, seed=0), formula="group", reference="reference"
    ),
    "partitions": lambda: pb.models.dpcr(
        pb.simulate([100], kind="partitions", replicates=2, partitions=200, random_seed=4)
    ),
}


@pytest.fixture(scope="module", params=MODELS)
def traced(request):
    model = MODELS[request.param]()
    origin = ORIGINS[model]
    return model, Marginal(model, origin.hierarchy, origin.names).trace()


def test_the_gradient(traced):
    density = standardised(traced[1].density, 1)
    point = np.random.default_rng(0).uniform(-0.5, 0.5, density.size)
    steps = 0.02 * np.eye(density.size)
    differences = [(density(point + step)[0] - density(point - step)[0]) / 0.04 for step in steps]
    assert density(point)[1] == pytest.approx(differences, rel=0.03, abs=0.03)


def test_a_guide_adds_its_exact_jacobian(traced):
    """Without the integral, the density is PyMC's prior times the determinant of all the maps."""
    model, part = traced
    density = Density(
        part.density.steps, part.density.start, part.density.total, [], part.density.centre
    )
    names = [name for name in part.coordinates if name]

    def values(point):
        slots = density.slots(point, np.arange(len(density.start)))[0]
        return {name: slots[part.variables[name]] for name in names}

    def flat(point):
        own = values(point).items()
        return np.concatenate([(x[:, :-1] if n == "phase_shares" else x).ravel() for n, x in own])

    point = np.random.default_rng(0).uniform(-0.3, 0.3, density.size)
    jacobian = [(flat(point + h) - flat(point - h)) / 2e-6 for h in 1e-6 * np.eye(density.size)]
    logp = pt.sum([pm.logp(model[name], model[name], warn_rvs=False).sum() for name in names])
    given = {model[name]: value for name, value in values(point).items()}
    expected = logp.eval(given, mode="FAST_COMPILE") + np.linalg.slogdet(jacobian).logabsdet
    assert density(point)[0] == pytest.approx(expected, abs=1e-4)


def test_a_targets_own_terms_change_as_the_whole_density_does(traced):
    part = traced[1]
    for target, block in enumerate(part.blocks()):
        before, after = part.density.centre, part.density.centre.copy()
        after[block] += 0.3
        own, whole = (d(after)[0] - d(before)[0] for d in (part.plain(target), part.plain()))
        assert own == pytest.approx(whole, abs=1e-8)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: pt.softplus(x[::-1] * x).cumsum() + pt.where(x > 0, pt.sqrt(x), pt.expm1(x)),
        lambda x: pt.zeros(2)[np.array([1, 0, 1])].inc(pt.maximum(x, 0.4) ** 1.5),
        lambda x: pm.logp(pm.StudentT.dist(4, mu=x[0], sigma=pt.exp(x[1])), x),
        lambda x: pt.concatenate([pt.sigmoid(x)[:, None] / x, pt.log1p(x**2)[None]]).mean(axis=0),
    ],
)
def test_a_tape_has_the_value_and_gradient_of_its_graph(function):
    x, at, tape = pt.vector("x"), np.array([0.3, -1.2, 2.0]), Tape()
    graph = function(x).sum()
    total = Tracer(tape, {x: tape.slots(at)}, {})(graph)
    assert isinstance(total, Slots)
    density = Density(
        np.concatenate(tape.steps), np.concatenate(tape.constants), int(total), [], at
    )

    def exact(point):
        return graph.eval({x: point}, mode="FAST_COMPILE")

    value, gradient = density(np.zeros(3))
    assert value == pytest.approx(exact(at), rel=1e-12)
    differences = [(exact(at + h) - exact(at - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert gradient == pytest.approx(differences, rel=1e-6)


def test_an_axis_whose_mass_is_out_of_sight_is_left_straight():
    x, tape = pt.scalar("x"), Tape()
    total = Tracer(tape, {x: tape.slots(0.0)}, {})(-1e4 * x)
    steps, constants = np.concatenate(tape.steps), np.concatenate(tape.constants)
    density = Density(steps, constants, int(total), [], np.zeros(1))
    assert _warp(density, 0.0, np.ones(1)) is STRAIGHT


def test_an_op_that_the_tape_lacks_is_named():
    x, tape = pt.vector("x"), Tape()
    with pytest.raises(Untraceable, match="GammaLn"):
        Tracer(tape, {x: tape.slots([1.0])}, {})(pt.gammaln(x))


def test_nutpies_private_model_is_as_we_fill_it_in():
    """If this fails, nutpie has changed: mend `sampler.nuts` before raising its cap."""
    assert {field.name for field in fields(CompiledPyMCModel)} == {
        *("compiled_logp_func", "compiled_expand_func", "initial_point_func", "user_data"),
        *("n_expanded", "shape_info", "_n_dim", "_shapes", "_coords", "dims", "shared_data"),
        *("reparameterized_names", "shared_var_keys", "logp_func", "expand_func"),
        "_transform_adapt_args",
    }


def test_the_stored_log_likelihood_is_that_of_the_public_distribution(demo_fit):
    idata, wells = demo_fit.idata.isel(chain=0, draw=7), demo_fit.analysis.design.wells
    draw = idata.posterior.to_dataset().squeeze("target")
    tubes = [f"target | {name} | {wells.plate[0]} | 1:1" for name in wells["sample"]]
    lam = np.exp(draw.log_molecules.sel(tube=tubes).to_numpy().astype(float))
    assay = [draw[name].item() for name in ("rate", "log_threshold", "dispersion", "noise")]
    law = pb.NoisyPoissonCt.dist(lam, assay[0], np.exp(assay[1]), *assay[2:])
    sound = pm.logp(pm.Censored.dist(law, None, 45.0), wells.ct.fillna(45).to_numpy())
    sound = (
        sound.eval(mode="FAST_COMPILE") + np.log1p(-draw.stray_share - draw.failure_share).item()
    )
    stored = idata.log_likelihood.ct.to_numpy()
    # A stray well's density is at most a fifth, and a failed one's probability is one.
    most = np.logaddexp(sound, np.log(draw.stray_share.item() / 5))
    assert (sound - 1e-4 < stored).all()
    assert (stored < most + 1e-4)[wells.ct.notna()].all()
    assert stored[wells.well == "G1"] > sound[wells.well == "G1"] + 5
