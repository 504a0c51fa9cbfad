"""Limits and plans, against simulated wells."""

import numpy as np
import pytest
import xarray as xr

import pcrbayes as pb
from pcrbayes.design.indexing import Design
from pcrbayes.results.limits import off_the_curve
from pcrbayes.results.posterior import Posterior
from tests.conftest import quiet_fit
from tests.experiments import parameters


def wells_at(fit, quantity, count=20_000):
    """Simulate the wells of one tube, at the fit's medians."""
    assay = parameters(fit).estimate[
        ["efficiency", "single_copy_ct", "dispersion", "ct_sd", "scale"]
    ]
    design = {"standards": [], "blanks": 0, "replicates": count, "preparation_sd": 0}
    return pb.simulate([quantity], **design, **assay, random_seed=0)


@pytest.mark.parametrize("replicates", [1, 4])
def test_the_lod_is_missed_one_time_in_twenty(demo_fit, replicates):
    lod = demo_fit.limits(replicates).set_index("limit").estimate["lod"]
    assert wells_at(demo_fit, lod).ct.isna().mean() ** replicates == pytest.approx(0.05, abs=0.01)


def test_wells_at_the_loq_have_its_cv(demo_fit):
    loq = demo_fit.limits(cv=0.25).set_index("limit").estimate["loq"]
    read = np.exp(-parameters(demo_fit).estimate["rate"] * wells_at(demo_fit, loq).ct)
    assert read.std() / read.mean() == pytest.approx(0.25, rel=0.05)


def test_a_limit_below_the_noise_floor_is_unreachable(demo_fit):
    row = demo_fit.limits(cv=0.01).set_index("limit").loc["loq"]
    assert (row.estimate, row["flags"]) == (np.inf, "unreachable")


def test_samples_below_the_limits_are_flagged(demo_fit):
    lod = demo_fit.limits().set_index("limit").estimate["lod"]
    table = demo_fit.summary().query("role == 'unknown' and detected > 0")
    assert table["flags"].str.contains("below LoD").equals(table.estimate < lod)


def test_the_digital_lod_is_three_molecules_in_a_clean_well():
    fit = quiet_fit(pb.simulate([100], kind="counts", random_seed=0))
    assert fit.limits().estimate[0] == pytest.approx(-np.log(0.05) / 17)


def test_wells_for_a_detection_follow_poisson_sampling():
    assert pb.plan(quantity=0.1, detection=0.99).estimate[0] == np.ceil(np.log(100) / 0.1)


def test_wells_for_a_precision_deliver_it():
    assay = {"ct_sd": 0.2, "preparation_sd": 0}
    count = int(pb.plan(quantity=20, precision=0.2, **assay).estimate[0])
    wells = pb.simulate(
        [20], standards=[], blanks=0, replicates=4000 * count, **assay, random_seed=0
    )
    means = (1.95 ** -wells.ct.to_numpy()).reshape(-1, count).mean(axis=1)
    assert (np.abs(np.log(means / means.mean())) < np.log(1.2)).mean() == pytest.approx(
        0.955, abs=0.015
    )


def test_samples_for_a_fold_change_are_those_of_a_t_test():
    # The textbook case: an effect of one SD takes 17 a group for 80% power.
    quiet = {"ct_sd": 0, "preparation_sd": 0}
    assert pb.plan(quantity=1e9, fold_change=np.e, sample_sd=1, **quiet).estimate[0] == 17


def test_a_plan_from_a_fit_carries_its_uncertainty(study_fit):
    row = pb.plan(study_fit, quantity=200, fold_change=1.5).iloc[0]
    assert row.target == "gene"
    assert 2 <= row.lower < row.estimate < row.upper


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give a goal"),
        ({"detection": 95}, "detection is 95"),
        ({"fold_change": 2}, "sample_sd"),
    ],
)
def test_a_plan_names_what_it_lacks(options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.plan(quantity=10, **options)


@pytest.mark.parametrize(
    ("errors", "sd", "flagged"),
    [
        ([0.5, 0, 0, 0], 0.1, True),
        ([0.5, 0, 0, 0], 0.4, False),
        ([0.5, 0.6, 0, 0], 0.4, True),
        ([0.3, 0.3, 0, 0], 0.05, False),
    ],
)
def test_one_tube_among_many_is_off_the_curve_only_if_it_stands_out(errors, sd, flagged):
    wells = pb.simulate([], standards=[100], blanks=0, plates=4, random_seed=0)
    draws = {
        "preparation": (("chain", "draw", "tube"), [[errors]]),
        "preparation_sd": (("chain", "draw", "target"), [[[sd]]]),
    }
    posterior = Posterior(Design.from_wells(wells), xr.Dataset(draws))
    assert off_the_curve(posterior).any() == flagged


def test_limits_inherit_the_doubts_about_their_curve():
    wells = pb.simulate([], standards=[1e4, 1e5, 1e6, 1e7], efficiency=0.6, random_seed=3)
    assert set(quiet_fit(wells).limits()["flags"]) == {"implausible efficiency; rests on the prior"}


def test_a_mislabelled_standard_is_flagged_on_the_limits(demo_fit):
    wells = pb.simulate([100], random_seed=3).drop(columns="status")
    wells.loc[wells.quantity == 100, "ct"] += 2
    assert set(quiet_fit(wells).limits()["flags"]) == {"standards disagree"}
    assert not demo_fit.limits()["flags"].any()
