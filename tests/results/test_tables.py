"""A fit's tables and flags."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.results.checks import _loo_pit
from pcrbayes.results.flags import MEANINGS
from tests.conftest import quiet_fit
from tests.experiments import holds, parameters, samples, with_truth


def test_every_table_is_flat_and_ordered(any_fit):
    assert {"target", "sample", "role", "wells", "detected", "unit"} <= set(any_fit.summary())
    for table in (any_fit.summary(), any_fit.assay(), any_fit.wells(), any_fit.limits()):
        assert isinstance(table.index, pd.RangeIndex)
        assert (
            holds(table, table.estimate) | table["flags"].str.contains("excluded|control")
        ).all()
        assert set(table["flags"].str.split("; ").explode()) <= {"", *MEANINGS}


def test_the_summary_is_the_posteriors_quantiles(demo_fit):
    draws = demo_fit.idata.posterior.quantity.sel(target_sample="target | sample 10")
    row = demo_fit.summary(prob=0.5).set_index("sample").loc["sample 10"]
    assert [row.lower, row.estimate, row.upper] == pytest.approx(
        np.quantile(draws, [0.25, 0.5, 0.75])
    )
    with pytest.raises(pb.InputError, match="prob is 95"):
        demo_fit.summary(prob=95)


def test_a_fit_cannot_be_changed(demo_fit):
    table, idata = demo_fit.summary(), demo_fit.idata
    table["estimate"] = 0.0
    del idata["posterior"]
    assert (demo_fit.summary().estimate > 0).all()
    assert "posterior" in demo_fit.idata
    with pytest.raises(dataclasses.FrozenInstanceError):
        demo_fit.converged = False


def test_the_stray_well_is_found_and_does_not_move_its_sample(demo_fit):
    stray = demo_fit.wells().query("flags == 'stray well'")
    assert stray.well.tolist() == ["G1"]
    assert stray.residual.item() == pytest.approx(3, abs=0.5)
    row = with_truth(demo_fit).set_index("sample").loc[stray["sample"].item()]
    assert "stray well" in row["flags"]
    assert holds(row, row.truth)


def test_molecules_in_a_well(demo_fit):
    wells = demo_fit.wells()
    assert (wells.estimate[wells.status == "undetected"] == 0).all()
    assert (wells.estimate[wells.status == "detected"] >= 1).all()
    assert wells.estimate[wells.ct > 37.8].eq(1).all()


def test_flags_that_a_bench_scientist_acts_on():
    quantities = {"trace": 3, "plain": 3e3, "over": 3e6, "late": 100, "lost": 100, "diluted": 500}
    wells = pb.simulate(quantities, efficiency=0.7, single_copy_ct=40, random_seed=1)
    wells = wells.set_index("sample", drop=False).rename_axis(None)
    wells.loc["blank", ["ct", "status"]] = [
        [39.0, "detected"],
        [38.0, "detected"],
        [np.nan, "undetected"],
    ]
    wells.loc["late", ["ct", "status"]] = [30.0, "late"]
    wells.loc["lost", "status"] = "excluded"
    wells.loc["diluted", "dilution"] = 10
    table = samples(quiet_fit(wells.reset_index(drop=True)))
    # Ct 30 is 200 copies. Below that, the prior is flat in the logarithm down to about 1.
    assert 120 < table.upper["late"] < 220
    assert table.lower["late"] < 0.1
    for flag, names in {
        "indistinguishable from blank": ["trace"],
        "outside the standards' range": ["over"],
        "censored": ["late"],
        "excluded": ["lost"],
    }.items():
        assert table["flags"][names].str.contains(flag).all()
        assert flag not in table["flags"]["plain"]
    assert "blank amplified" in table["flags"]["blank"]
    assert "implausible efficiency" in table["flags"]["plain"]
    assert holds(table.loc["diluted"], 5000)


def test_without_standards_the_scale_is_flagged(study_fit):
    assert study_fit.summary()["flags"].str.contains("no standards").all()
    assert parameters(study_fit)["flags"]["single_copy_ct"].eq("rests on the prior").all()


def test_fold_changes(study_fit):
    row = study_fit.contrasts().iloc[0]
    assert study_fit.converged
    assert (row.target, row.term, row.baseline) == ("gene", "group[T.treated]", "group = control")
    assert holds(row, 4)
    assert row.probability > 0.99
    cts = study_fit.analysis.design.wells.pivot_table("ct", "group", "target")
    assert row.ddct_fold == pytest.approx(2 ** -(cts.gene - cts.reference).diff().iloc[1])


def test_digital_ratios():
    tables = [
        pb.simulate(
            {"tumour": amount, "blood": 400}, kind="counts", target=target, random_seed=seed
        )
        for seed, (target, amount) in enumerate([("gene", 1200), ("RPP30", 400)])
    ]
    table = quiet_fit(pd.concat(tables), reference="RPP30").contrasts()
    assert table.term.tolist() == ["tumour", "blood"]
    assert holds(table, [3, 1]).all()


def test_a_fit_without_a_formula_has_no_contrasts(demo_fit):
    with pytest.raises(pb.InputError, match="formula="):
        demo_fit.contrasts()


def test_a_model_that_is_right_passes_its_checks(any_fit):
    table = any_fit.checks()
    assert {"LOO-PIT", "prior sensitivity"} <= set(table.check)
    assert table.passed[table.check != "prior sensitivity"].mean() >= 0.9


def test_a_model_that_is_wrong_fails_them():
    wells = pb.simulate([500, 1000], kind="counts", replicates=12, well_sd=0.08, random_seed=1)
    table = quiet_fit(wells, priors={"well_sd": 0}).checks()
    assert not table.passed[table.check == "LOO-PIT"].all()


@pytest.mark.parametrize(("draws", "lowest"), [(1, -720), (1, -1500), (200, -6)])
def test_the_checks_bear_weights_whose_tail_is_extreme_or_flat(draws, lowest):
    rng = np.random.default_rng(0)
    log_likelihood = rng.normal(-1, 0.1, (4, 400))
    log_likelihood[0, :draws] = lowest
    observed, predicted = np.array([9.0, 0, 0, 0]), rng.normal(size=(4, 400))
    rows = _loo_pit("target", observed, predicted, log_likelihood, rng)
    assert [row[3] for row in rows] == [0.75, 0.75]


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # inside ArviZ
def test_the_predictive_groups_are_those_that_arviz_expects(demo_fit):
    import arviz as az

    pit = az.loo_pit(demo_fit.predictive())
    assert pit.ct.shape == (96,)
