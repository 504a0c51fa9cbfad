"""Fits of digital PCR, on simulated wells whose truth is known."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pcrbayes as pb
from pcrbayes.errors import InputWarning
from tests.conftest import quiet_fit
from tests.experiments import LATE, holds, parameters, samples, with_truth


def test_counts(counts_fit):
    table = with_truth(counts_fit).set_index("sample")
    assert counts_fit.converged
    assert holds(table, table.truth)[["low", "middle", "high", "full"]].all()
    assert table["flags"][["empty", "middle", "full"]].tolist() == ["not detected", "", "saturated"]
    assert table.upper["full"] == np.inf
    # 51 µL without a positive: between the one-sided 95% bound of Jeffreys and the exact 97.5%.
    assert 1.9 / 51 < table.upper["empty"] < 3.7 / 51


@pytest.mark.slow
def test_dilutions_are_pooled_and_false_positives_are_subtracted():
    rng = np.random.default_rng(0)
    wells = pb.simulate({"a": 1, "b": 400}, kind="counts", replicates=6, blanks=6, random_seed=rng)
    wells.loc[wells.index[-3:], "dilution"] = 10
    lam = wells.truth * 0.85e-3 / wells.dilution + 1e-3
    wells["positives"] = rng.binomial(20_000, -np.expm1(-lam))
    fit = quiet_fit(wells.drop(columns="status"))
    assert holds(samples(fit).loc[["a", "b"]], [1, 400]).all()
    assert holds(parameters(fit).loc["false_positive_rate"], 1e-3)


@pytest.mark.parametrize(("plates", "volume_sd"), [(3, 0.0), (1, 0.05)])
def test_empty_samples_do_not_raise_the_others(plates, volume_sd):
    rng, truth = np.random.default_rng(0), np.tile([100.0, 0, 0, 0, 0], 36)
    wells = pd.DataFrame({"sample": range(180), "plate": np.arange(180) % plates})
    wells["positives"] = rng.binomial(20_000, -np.expm1(-truth * 0.85e-3))
    fit = quiet_fit(wells.assign(partitions=20_000, partition_volume=0.85), volume_sd=volume_sd)
    assert fit.converged
    assert fit.summary().query("detected > 0").estimate.median() == pytest.approx(100, rel=0.02)


@pytest.mark.slow
def test_empty_samples_do_not_raise_the_papers_correction():
    wells = pb.simulate([1000] + [1e-9] * 60, kind="counts", **LATE, random_seed=1)
    priors = {"rate": 0.95 * np.log(2), "threshold": pm.LogNormal.dist(35 * np.log(2), 0.2)}
    fit = quiet_fit(wells, priors=priors, log_likelihood=False)
    assert fit.converged
    assert fit.summary().estimate.max() == pytest.approx(1000, rel=0.15)


@pytest.mark.slow
def test_many_empty_wells_of_partitions_get_the_bound_of_their_counts():
    wells = pb.simulate([1e-9] * 40, kind="partitions", replicates=1, partitions=200, random_seed=1)
    fit, volume = quiet_fit(wells), 200 * wells.partition_volume.iloc[0] / 1000
    assert fit.converged
    assert fit.summary().upper.between(1.9 / volume, 3.7 / volume).all()


def test_a_well_that_cannot_have_run_is_excluded_aloud():
    wells = pb.simulate({"a": 100, "b": 100, "c": 0.1}, kind="counts", random_seed=1)
    wells.loc[wells.well.isin(["A1", "A4", "A5", "A7"]), "positives"] = 0
    with pytest.warns(InputWarning, match=r"1 digital well .*: A1 \(target\)\."):
        model = pb.models.dpcr(wells.drop(columns="status"))
    assert len(model.coords["digital_well"]) == 8


def test_the_papers_correction_from_counts():
    wells = pb.simulate([1000], kind="counts", **LATE, random_seed=1)
    fit = quiet_fit(wells, priors={"rate": 0.95 * np.log(2), "threshold": 2**35})
    row = fit.summary().iloc[0]
    assert row.standard_estimate == pytest.approx(76, rel=0.05)
    assert fit.converged
    assert holds(row, 1000)
    assert "correction rests on the prior" in row["flags"]
    assert parameters(fit).estimate["single_molecule_detection"] == pytest.approx(
        0.034611, abs=1e-6
    )


def test_partition_cts(partitions_fit):
    table, assay = with_truth(partitions_fit), parameters(partitions_fit)
    assert partitions_fit.converged
    assert holds(table, table.truth).all()
    assert holds(assay.loc[["single_copy_ct", "dispersion"]], [26, 0.26]).all()
    assert assay.estimate["single_molecule_detection"] > 0.999


@pytest.mark.slow
def test_a_target_with_no_positive_partition_gets_the_bound_of_its_counts(partitions_fit):
    wells = partitions_fit.analysis.design.wells
    absent = wells[wells.truth == 100].assign(target="absent", ct=np.nan, status="undetected")
    fit = quiet_fit(pd.concat([wells, absent]))
    volume = absent.partition_volume.sum() / 1000
    assert fit.converged
    assert 1.9 / volume < fit.summary().query("target == 'absent'").upper.item() < 3.7 / volume
    assert "rests on the prior" in set(fit.assay().query("target == 'absent'")["flags"])


@pytest.mark.validate
def test_cts_that_show_too_few_molecules_are_put_down_to_crowding():
    """The positives are those of 1,500 copies/µL, and their Cts those of 600."""
    options = {"kind": "partitions", "replicates": 2, "partitions": 400, "random_seed": 2}
    wells, sparse = pb.simulate([1500], **options), pb.simulate([600] * 2, **options)
    seen = wells.ct.notna()
    wells.loc[seen, "ct"] = sparse.ct.dropna().to_numpy()[: seen.sum()]
    fit = quiet_fit(wells, priors={"dispersion": 0.26, "ct_sd": 0.15, "efficiency": 0.95})
    row = fit.summary().iloc[0]
    assert holds(parameters(fit).loc["crowding"], 0.4)
    assert parameters(fit).upper["crowding"] < 1
    assert row.estimate == pytest.approx(row.standard_estimate, rel=0.02)


def test_digital_wells_calibrate_qpcr(joint_fit):
    table, row = with_truth(joint_fit), parameters(joint_fit).loc["single_copy_ct"]
    assert joint_fit.converged
    assert holds(table, table.truth).all()
    assert holds(row, 35)
    assert holds(parameters(joint_fit).loc["qpcr_share"], 1)
    # What the digital wells pin down is the Ct of one molecule as they count it.
    draws = joint_fit.idata.posterior.isel(target=0, paired_target=0)
    lower, upper = (draws.single_copy_ct - draws.log_qpcr_share / draws.rate).quantile(
        [0.025, 0.975]
    )
    assert lower < 35 < upper < lower + 2
    assert not table["flags"].str.contains("no standards").any()


def test_a_dirty_blank_is_no_reason_to_think_that_wells_scatter():
    wells = pd.DataFrame({"sample": ["NTC", "a", "b"], "positives": [2000, 170, 9000]})
    fit = quiet_fit(wells.assign(partitions=25_000, partition_volume=0.8))
    assert parameters(fit).upper["well_sd"] < 0.2
    assert "indistinguishable from blank" in samples(fit)["flags"]["a"]
