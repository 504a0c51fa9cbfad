"""The builders."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pcrbayes as pb
from tests.experiments import simulated_study

WELLS = pb.simulate([0, 5, 500], random_seed=0)
STUDY = simulated_study(list("abcd"), fold=2, seed=0)


def log_likelihood(model):
    function = model.compile_fn(
        model.logp(model.observed_RVs, sum=False),
        inputs=model.value_vars,
        on_unused_input="ignore",
        mode="FAST_COMPILE",
    )
    return function(model.initial_point(0))


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "paper", "start": "fixed"},
        {"likelihood": "normal", "inhibition": True, "phases": 3},
    ],
    ids=str,
)
def test_every_well_has_one_finite_log_likelihood(options):
    wells = pb.simulate([0, 5, 500], plates=2, random_seed=0)
    model = pb.models.qpcr(wells, **options)
    (values,) = log_likelihood(model)
    assert isinstance(model, pm.Model)
    assert values.shape == (len(wells),) == (len(model.coords["well"]),)
    assert np.isfinite(values).all()


def test_a_number_fixes_a_parameter_and_a_distribution_replaces_its_prior():
    priors = {"dispersion": 1, "efficiency": pm.Uniform.dist(0.5, 0.6), "preparation_sd": 0}
    model = pb.models.qpcr(WELLS, priors=priors)
    names = ["dispersion", "efficiency", "rate"]
    dispersion, efficiency, rate = pm.draw(
        [model[name] for name in names], 50, 0, mode="FAST_COMPILE"
    )
    assert (dispersion == 1).all()
    assert 0.5 < efficiency.min() < efficiency.max() < 0.6
    assert rate == pytest.approx(np.log1p(efficiency))
    assert "preparation" not in model.named_vars


@pytest.mark.slow
def test_a_prior_needs_nothing_that_another_test_has_imported():
    script = (
        "import pcrbayes as pb, pymc as pm\n"
        "model = pb.models.qpcr(pb.simulate(), priors={'ct_sd': pm.HalfNormal.dist(0.2)})\n"
        "print(model['ct_sd'].owner.op.name)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "halfnormal\n", done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "gamma"}, "likelihood is 'gamma'"),
        ({"start": "none"}, "start is 'none'"),
        ({"phases": 0}, "phases is 0"),
        ({"phases": 1.5}, "phases is 1.5"),
        ({"priors": {"effciency": 1}}, "'effciency', which this model does not have"),
        ({"priors": {"rate": 0.6, "efficiency": 0.9}}, "both rate and efficiency"),
        ({"priors": {"dispersion": -1}}, "above zero"),
        ({"priors": {"dispersion": "wide"}}, r"\.dist\(\) or a number"),
        ({"priors": {"dispersion": [1, 2]}}, "has shape"),
        ({"formula": "dose"}, "names 'dose', which is not a column"),
        ({"formula": "group +"}, "cannot be used"),
        ({"formula": "well"}, "'well' varies within sample 'a'"),
        ({"formula": "group + batch"}, "confounded.*batch.*from Intercept, group"),
        ({"reference": "ACTB"}, "'ACTB' is not a target. The targets are: gene, reference"),
    ],
)
def test_bad_options_are_named(options, message):
    wells = STUDY[STUDY.target == "gene"] if "has shape" in message else STUDY
    with pytest.raises(pb.InputError, match=message):
        pb.models.qpcr(wells.assign(batch=wells.group.str[0]), **options)


def test_a_sample_without_its_reference_is_refused():
    wells = STUDY[(STUDY.target == "gene") | (STUDY["sample"] != "c")]
    with pytest.raises(pb.InputError, match="Sample 'c' has no well of the reference"):
        pb.models.qpcr(wells, formula="group", reference="reference")


def test_standards_that_all_failed_are_refused():
    wells = WELLS.drop(columns="status").assign(ct=WELLS.ct.mask(WELLS.role == "standard"))
    with pytest.raises(pb.InputError, match="No standard of target 'target' amplified"):
        pb.models.qpcr(wells)


def test_each_builder_takes_its_own_kind_of_wells():
    with pytest.raises(pb.InputError, match=r"need pcrbayes\.models\.qpcr"):
        pb.models.dpcr(WELLS)
    with pytest.raises(pb.InputError, match="needs template_volume"):
        pb.models.joint(pb.simulate(2, kind="joint", random_seed=0))


def test_the_correction_for_late_partitions_needs_the_cycles_run():
    counts = pd.DataFrame({"positives": [5], "partitions": [100], "partition_volume": [1.0]})
    with pytest.raises(pb.InputError, match="needs the number of cycles"):
        pb.models.dpcr(counts, likelihood="paper")
    assert "rate" in pb.models.dpcr(pb.read(counts, cycles=35), likelihood="paper").named_vars


@pytest.mark.parametrize(
    ("builder", "kind"),
    [("qpcr", "qpcr"), ("dpcr", "counts"), ("dpcr", "partitions"), ("joint", "joint")],
)
def test_each_variable_has_a_known_dim_for_each_axis(builder, kind):
    """nutpie needs that. tests/validation/test_one_answer.py gives each model to `pm.sample`."""
    options = {"template_volume": 2} if kind == "joint" else {}
    model = getattr(pb.models, builder)(pb.simulate(2, kind=kind, random_seed=1), **options)
    assert [dim for dim in model.coords if len(dim) == 1] == []  # the letters of a dim's name
    for name, dims in model.named_vars_to_dims.items():
        assert len(dims) == model[name].ndim
        assert all(model.coords[dim] for dim in dims)


def test_a_list_of_priors_is_warned_of_where_exclusions_change_the_order_of_targets():
    wells = pd.DataFrame({"sample": "s", "target": list("abab"), "ct": [30, 25, 30.1, 25.1]})
    wells["status"] = ["excluded", "detected", "detected", "detected"]
    with pytest.warns(pb.InputWarning, match="in the order b, a"):
        pb.models.qpcr(wells, priors={"efficiency": [0.9, 1.0]})
