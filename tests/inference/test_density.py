"""The density that NUTS is given, against PyMC's own reading of the same model."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from nutpie.compile_pymc import CompiledPyMCModel

import pcrbayes as pb
from pcrbayes.inference.precondition import (
    _marginal_transform,
    _whitening,
    find_modes,
    preconditioned,
)
from pcrbayes.inference.tape.program import IDENTITY, Density, Program
from pcrbayes.inference.tape.recording import Tape
from tests.conftest import quiet_fit
from tests.experiments import bent_series, panel, simulated_study
from tests.inference.parts import parts_of, sampled_names
from tests.studies import chip, normalised


def many_targets():
    wells = simulated_study(list("abcd"), fold=2, seed=0, plates=2)
    genes = [wells[wells.target == "gene"].assign(target=f"gene {i}") for i in range(4)]
    return pb.models.qpcr(pd.concat([wells, *genes]), formula="group", reference="reference")


MODELS = {
    "plates": lambda: pb.models.qpcr(
        pb.simulate([0, 2, 300], plates=2, stray_share=0.1, random_seed=8), inhibition=True
    ),
    "phases": lambda: pb.models.qpcr(bent_series([0.55, 1.0], [26], seed=6), phases=2),
    "study": lambda: pb.models.qpcr(
        simulated_study(list("abcd"), fold=2, seed=0), formula="group", reference="reference"
    ),
    "many targets": many_targets,
    "single wells": lambda: pb.models.qpcr(chip(0, 5, 20), formula="group", reference="reference"),
    "many targets in single wells": lambda: pb.models.qpcr(
        chip(0, 21, 8), formula="group", reference="reference"
    ),
    "partitions": lambda: pb.models.dpcr(
        pb.simulate([100], kind="partitions", replicates=2, partitions=200, random_seed=4)
    ),
}


@pytest.fixture(scope="module", params=MODELS)
def prepared(request):
    model = MODELS[request.param]()
    marginal, [part] = parts_of(model)
    return model, marginal, part


def test_the_gradient(prepared):
    density = preconditioned(find_modes(prepared[2].density, [], [], [], 1)[0], [], 1)
    point = np.random.default_rng(0).uniform(-0.5, 0.5, density.size)
    steps = 0.02 * np.eye(density.size)
    differences = [(density(point + step)[0] - density(point - step)[0]) / 0.04 for step in steps]
    assert density(point)[1] == pytest.approx(differences, rel=0.03, abs=0.03)


def test_the_reparameterisation_adds_its_exact_jacobian(prepared):
    """Without the integral, the density is PyMC's prior times the determinant of the map."""
    model, marginal, part = prepared
    density = replace(part.density, integral=None)
    point = np.random.default_rng(0).uniform(-0.3, 0.3, density.size)
    at, steps = density.centre + point, 1e-6 * np.eye(density.size)
    jacobian = (part.values(at + steps) - part.values(at - steps)) / 2e-6

    inputs = marginal.model.tape.value.copy()
    inputs[marginal.sampled.slots[part.entries]] = part.values(at)
    slots = {rv: marginal.model.values[rv.name].slots for rv in model.free_RVs}
    given = {model.rvs_to_values[rv].name: inputs[own] for rv, own in slots.items()}
    logps = model.compile_logp(model.free_RVs, sum=False, mode="FAST_COMPILE")(given)
    expected = np.linalg.slogdet(jacobian).logabsdet
    for own, logp in zip(slots.values(), logps, strict=True):
        sampled = np.isin(own, marginal.sampled.slots)
        expected += (logp if sampled.all() else logp[sampled]).sum()
    assert density(point)[0] == pytest.approx(expected, abs=1e-4)


def test_a_blocks_own_terms_change_as_the_whole_density_does(prepared):
    part = prepared[2]
    whole = part.density.about(np.zeros(part.density.size))
    assert part.blocks
    for block in part.blocks:
        before, after = part.density.centre, part.density.centre.copy()
        after[block.coordinates] += 0.3
        changes = [each(after)[0] - each(before)[0] for each in (block.conditional, whole)]
        assert changes[0] == pytest.approx(changes[1], abs=1e-8)


@pytest.mark.parametrize(("seed", "targets", "samples"), [(0, 5, 48), (1, 6, 12), (2, 12, 24)])
def test_no_target_of_single_wells_takes_the_place_of_the_reference(seed, targets, samples):
    """The true SD is 0.3. At a degenerate mode, one target's was from 0.001 to 0.012."""
    wells = chip(seed, targets, samples)
    [part] = parts_of(pb.models.qpcr(wells, formula="group", reference="reference"))[1]
    mode = find_modes(part.density, part.other_starts, [], [], 1)[0].centre
    assert part.monitor(mode)[part.monitored.name == "sample_sd"].min() > 0.1


def test_a_few_targets_in_single_wells_converge():
    fit = quiet_fit(chip(0, 5, 20), formula="group", reference="reference")
    assert fit.converged


def test_many_targets_do_not_make_their_reference_seem_noisy():
    """At a degenerate mode, the reference's dispersion was 100 and its amounts were pinned."""
    [part] = parts_of(pb.models.qpcr(chip(8, 24, 24), formula="group", reference="reference"))[1]
    assert len(part.separable) == 23
    mode = find_modes(part.density, [], [], part.separable, 1)[0].centre
    assert part.monitor(mode)[part.monitored.name == "dispersion"].max() < 2

    # Whitening the targets apart must give the inverse of the whole Hessian.
    density = part.density.about(mode)
    apart, whole = (_whitening(density, x, 1e-3, 1e3, map) for x in (part.separable, []))
    assert apart.T @ apart == pytest.approx(whole.T @ whole, abs=0.05, rel=0.05)


def test_many_samples_do_not_move_the_mode_of_an_assay_that_they_do_not_measure():
    """The mode once had a single-copy Ct of 27, an efficiency of 187% and a dispersion of 58."""
    model = pb.models.qpcr(normalised(1, samples=24)[0], formula="group", reference="reference")
    [part] = parts_of(model)[1]
    mode = find_modes(part.density, [], [], part.separable, 1)[0].centre
    values = pd.Series(part.monitor(mode), part.monitored.name)
    assert np.expm1(np.exp(values["log_rate"])).between(0.9, 1).all()
    assert values["single_copy_ct"].between(36, 41).all()


@pytest.mark.parametrize(("log_mass", "expected"), [(-20.0, 0.0), (5.0, 3.0)])
def test_a_higher_mode_is_taken_only_if_it_has_mass(log_mass, expected):
    """With a formula, the hake survey has a spike at a single-copy Ct of 23, beside that of 37."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=20)
        wide, narrow = (pm.logp(pm.Normal.dist(*each), x).sum() for each in [(0, 1), (3, 0.1)])
        pm.Potential("mixture", pm.math.logaddexp(wide, narrow + log_mass))
    [part] = parts_of(model)[1]
    assert part.density(np.full(20, 3.0))[0] > part.density(np.zeros(20))[0]
    mode = find_modes(part.density, [np.full(20, 2.9)], [], [], 1)[0].centre
    assert part.values(mode) == pytest.approx(expected, abs=0.05)


def test_the_samples_and_tubes_are_integrated_out():
    assert sampled_names(MODELS["study"]()) == {
        **dict.fromkeys(["log_rate", "single_copy_ct", "ct_sd", "dispersion", "components"], 2),
        **dict.fromkeys(["stray_share_log_odds", "failure_share_log_odds"], 2),
        "reference_amount": 4,
        "sample_sd": 1,
    }


def test_targets_are_sampled_apart_unless_something_ties_them():
    model = pb.models.qpcr(panel(3, seed=0))
    assert [part.targets.tolist() for part in parts_of(model)[1]] == [[0], [1], [2]]
    with model:
        pm.Normal("alike", model["rate"][0] - model["rate"][2], 0.01, observed=0)
    assert [part.targets.tolist() for part in parts_of(model)[1]] == [[0, 2], [1]]


def test_an_error_with_other_tails_is_left_to_the_sampler(monkeypatch):
    monkeypatch.setattr("pcrbayes.models.tubes.ERROR_TAILS", 7.0)
    model = pb.models.qpcr(pb.simulate([100, 1000], blanks=0, random_seed=0))
    assert sampled_names(model)["preparation_error"] == len(model.coords["tube"])
    assert "log_amount" not in sampled_names(model)


def test_an_axis_whose_mass_is_out_of_sight_is_left_as_it_is():
    x = Tape().inputs([0.0])
    density = Density(Program.of(x, -1e4 * x), None, np.zeros(1))
    assert _marginal_transform(density, np.ones(1)) is IDENTITY


def test_nutpies_private_model_is_as_we_fill_it_in():
    """If this fails, nutpie has changed: mend `inference.nuts` before raising its cap."""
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
    distribution = pb.NoisyPoissonCt.dist(lam, assay[0], np.exp(assay[1]), *assay[2:])
    inlier = pm.logp(pm.Censored.dist(distribution, None, 45.0), wells.ct.fillna(45).to_numpy())
    inlier = (
        inlier.eval(mode="FAST_COMPILE") + np.log1p(-draw.stray_share - draw.failure_share).item()
    )
    stored = idata.log_likelihood.ct.to_numpy()
    # An outlier's density is at most a fifth, and a failed one's probability is one.
    most = np.logaddexp(inlier, np.log(draw.stray_share.item() / 5))
    assert (inlier - 1e-4 < stored).all()
    assert (stored < most + 1e-4)[wells.ct.notna()].all()
    assert stored[wells.well == "G1"] > inlier[wells.well == "G1"] + 5
