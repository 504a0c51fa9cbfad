"""`fit`, on simulated wells whose truth is known."""

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pcrbayes as pb
from pcrbayes.errors import ConvergenceWarning, InputWarning
from pcrbayes.report.cautions import verdict
from pcrbayes.report.methods import paragraph
from tests.conftest import quiet_fit
from tests.experiments import holds, parameters, samples, simulated_study, with_truth


def test_the_demo_plate(demo_fit):
    table = with_truth(demo_fit).query("role == 'unknown'")
    assert demo_fit.converged
    assert holds(table, table.truth).sum() >= stats.binom.ppf(0.005, len(table), 0.95)
    assay = parameters(demo_fit)
    for name, truth in {"efficiency": 0.95, "single_copy_ct": 38, "scale": 1}.items():
        assert holds(assay.loc[name], truth)
    assert demo_fit.idata.log_likelihood.ct.shape == (4, 400, 96)


def test_a_seed_reproduces_a_fit_on_any_number_of_cores(demo_fit):
    again = quiet_fit(demo_fit.analysis.design.wells, cores=1)
    pd.testing.assert_frame_equal(again.summary(), demo_fit.summary(), check_exact=True)


def test_the_builders_model_gives_the_very_same_fit(demo_fit):
    wells = demo_fit.analysis.design.wells
    again = quiet_fit(wells, model=pb.models.qpcr(wells))
    pd.testing.assert_frame_equal(again.summary(), demo_fit.summary(), check_exact=True)


def test_a_new_structure_compiles_nothing(demo_fit):
    wells = simulated_study(list("abcdef"), fold=2, plates=3, seed=3)
    with numba.core.event.install_recorder("numba:run_pass") as passes:
        fit = quiet_fit(wells, formula="group", reference="reference")
    assert fit.converged
    assert not passes.buffer


def test_too_few_draws_are_reported_in_words_and_in_every_table(demo_fit):
    with pytest.warns(ConvergenceWarning, match="independent draws.*--draws 4000"):
        fit = quiet_fit(demo_fit.analysis.design.wells, draws=30)
    assert not fit.converged
    assert not fit.diagnostics().set_index("check").passed.ess_bulk
    for table in (fit.summary(), fit.assay(), fit.wells(), fit.limits()):
        assert table["flags"].str.startswith("not converged").all()


@pytest.mark.slow
def test_negative_samples_move_neither_the_assay_nor_their_neighbours():
    """With 40 cycles and no low standard, each could be taken as a sign of a slow assay."""
    design = {"standards": [1e5, 1e4, 1e3], "cycles": 40, "random_seed": 3}
    wells = pb.simulate({"low": 8} | {f"none {i}": 0 for i in range(400)}, **design)
    fits = quiet_fit(wells), quiet_fit(wells[~wells["sample"].str.startswith("none")])
    crowd, alone = (parameters(fit).loc["single_copy_ct"] for fit in fits)
    assert abs(crowd.estimate - alone.estimate) < 0.1 * (alone.upper - alone.lower)
    crowd, alone = (samples(fit).loc[["low", "blank"], "upper"] for fit in fits)
    assert crowd.to_numpy() == pytest.approx(alone.to_numpy(), rel=0.3)


def test_an_all_negative_sample_gets_the_jeffreys_bound(demo_fit):
    posterior = demo_fit.idata.posterior
    molecules = posterior.quantity.sel(target_sample="target | blank") * posterior.scale
    x = np.linspace(-30, 4, 20_000)
    cdf = np.cumsum(np.sqrt(stats.logistic.cdf(x)) * np.exp(-3 * np.exp(x)))
    assert (
        stats.kstest(
            np.log(molecules.values.ravel()), lambda v: np.interp(v, x, cdf / cdf[-1])
        ).pvalue
        > 0.01
    )


def test_a_trace_gets_the_posterior_of_the_default_prior(demo_fit):
    """`quantify` integrates over that prior directly, as the fit does."""
    wells = demo_fit.analysis.design.wells.query("sample == 'sample 01'")
    with pytest.warns(InputWarning, match="one plate"):
        direct = demo_fit.quantify(wells).iloc[0]
    row = samples(demo_fit).loc["sample 01"]
    assert row.detected == 1
    assert row.estimate == pytest.approx(direct.estimate, rel=0.1)
    assert row.upper == pytest.approx(direct.upper, rel=0.15)


def test_of_two_replicates_that_disagree_either_may_be_right():
    wells = pb.simulate({"split": 1e4}, replicates=2, random_seed=4)
    wells.loc[wells.index[-1], "ct"] += 6
    fit = quiet_fit(wells)
    draws = fit.idata.posterior.quantity.sel(target_sample="target | split")
    assert (draws > 1500).mean("draw").values == pytest.approx(0.5, abs=0.1)
    assert "stray well" in samples(fit)["flags"]["split"]


@pytest.mark.usefixtures("without_figures")
def test_an_inhibited_sample_is_measured_by_its_dilutions(tmp_path):
    wells = pb.simulate([1e4, 2e3, 1e3], random_seed=4).drop(columns="status")
    own = wells.role == "unknown"
    wells.loc[own, "sample"], wells["dilution"] = "muddy", (1e4 / wells.truth).where(own, 1.0)
    wells.loc[own & (wells.dilution == 1), "ct"] += 6
    with pytest.warns(InputWarning, match="3 wells .* muddy at 1:1") as raised:
        fit = pb.fit(wells, random_seed=1)
    assert {each.filename for each in raised} == {__file__}
    assert holds(samples(fit).loc["muddy"], 1e4)
    assert samples(fit)["flags"]["muddy"] == "wells left out"
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The software excluded 3 further reactions as inhibited" in page
    assert "removed no other outliers" in page and "the input marked" not in page


PLATE = pb.simulate({"1": 50, "NA": 5000}, random_seed=5).drop(columns="status")
EDGES = {
    "one well": (PLATE.tail(1), "no standards"),
    "all negative": (PLATE[PLATE.role != "standard"].assign(ct=np.nan), "not detected"),
    "one level": (PLATE[PLATE.quantity.fillna(1e3) == 1e3], "one standard level"),
    "identical replicates": (PLATE.assign(ct=PLATE.groupby("sample").ct.transform("first")), ""),
    "nanograms": (
        PLATE.assign(quantity=PLATE.quantity * 3e-3, truth=PLATE.truth * 3e-3, unit="ng"),
        "",
    ),
}


@pytest.mark.parametrize("name", EDGES)
@pytest.mark.filterwarnings("ignore:No well amplified on plate")
def test_awkward_plates_get_a_sensible_answer(name, tmp_path):
    wells, flag = EDGES[name]
    fit = quiet_fit(wells)
    row = with_truth(fit).set_index("sample").loc["NA"]
    assert fit.converged
    assert flag in row["flags"]
    assert row.upper < 1e3 if name == "all negative" else holds(row, row.truth)
    assert row.unit == wells.unit.iloc[0]
    fit.report(tmp_path / "report.html")


def test_plates_borrow_from_each_other(plates_fit):
    table = with_truth(plates_fit).query("role == 'unknown'").set_index(["target", "sample"])
    width = np.log(table.upper / table.lower)
    assert plates_fit.converged
    assert holds(table, table.truth).all()
    assert "no standards on its plate" in table["flags"]["common", "bare"]
    assert width["common", "bare"] > 1.5 * width["common", "first"]
    assert "plate_ct_sd" not in set(plates_fit.assay().query("target == 'rare'").parameter)


@pytest.mark.validate
def test_a_crowd_of_unknowns_does_not_pull_on_the_rates():
    """Were its prior blind to its plate's rate, each would be evidence for a higher one."""
    assay = parameters(quiet_fit(pb.simulate(120, plates=2, replicates=1, random_seed=9)))
    assert holds(assay.loc["efficiency"], 0.95)
    assert assay.upper["plate_rate_sd"] < 0.06


def test_two_phases_are_recovered(phases_fit):
    assay, table = parameters(phases_fit), with_truth(phases_fit).query("role != 'blank'")
    truth = pd.Series({"efficiency_1": 0.55, "efficiency_2": 1.0, "phase_length_1": 26})
    assert phases_fit.converged
    assert holds(assay.loc[truth.index], truth).all()
    assert not assay["flags"][truth.index].any()
    assert holds(table, table.truth).sum() >= stats.binom.ppf(0.005, len(table), 0.95)


def test_a_phase_that_no_well_reaches_leaves_the_scatter_in_cycles_alone():
    options = {"standards": [], "blanks": 0, "replicates": 2000, "preparation_sd": 0}
    wells = pb.simulate(
        [1e7], efficiency=[1.0, 0.3], phase_lengths=[35], ct_sd=0.2, random_seed=1, **options
    )
    assert stats.iqr(wells.ct.dropna(), scale="normal") == pytest.approx(0.2, rel=0.1)


@pytest.mark.validate
def test_a_phase_that_is_not_there_changes_no_answer():
    wells = pb.simulate([3, 100, 3e4], random_seed=6)
    one, two = quiet_fit(wells), quiet_fit(wells, phases=2)
    assert two.converged
    assert holds(one.summary(), two.summary().estimate).all()
    assert "rests on the prior" in parameters(two)["flags"]["phase_length_1"]


@pytest.mark.validate
def test_field_samples_that_scatter_leave_the_standards_their_own_preparation_sd():
    """A handful of standards would borrow the samples' SD. These are enough to show their own."""
    design = {"standards": np.geomspace(1e7, 100, 21), "preparation_sd": 0.03, "random_seed": 7}
    wells = pb.simulate([1e4] * 60, **design).drop(columns="status")
    own = wells.role == "unknown"
    tube, errors = np.arange(own.sum()) // 3, 0.3 * np.random.default_rng(0).standard_t(4, 60)
    wells.loc[own, "sample"] = (tube // 2).astype(str)
    wells["dilution"] = 1.0
    wells.loc[own, "dilution"] = 1.0 + tube % 2
    wells.loc[own, "ct"] += tube % 2 + errors[tube] / np.log(1.95)
    assay = parameters(quiet_fit(wells))
    assert holds(assay.loc["preparation_sd"], 0.3)
    assert assay.estimate["standard_preparation_sd"] < 0.6 * assay.estimate["preparation_sd"]


@pytest.mark.slow
def test_unlike_wells_under_one_name_are_flagged_and_spoil_no_other_sample():
    wells = pb.simulate({"good": 500}, random_seed=8).drop(columns="status")
    series = pd.DataFrame({"sample": "series", "ct": np.repeat([20, 23.3, 26.6, 30, 33.3], 2)})
    series = series.assign(role="unknown", plate=wells.plate[0], target="target", cycles=45)
    # With the default draws, the two fits' own errors in a tail are half of the tolerance.
    with pytest.warns(InputWarning, match="differ by too much to be replicates"):
        fit = quiet_fit(pd.concat([wells.drop(columns="well"), series]), draws=1500)
    table, alone = samples(fit), samples(quiet_fit(wells, draws=1500))
    assert fit.converged
    assert "not replicates" in table["flags"]["series"]
    methods = paragraph(fit.analysis)
    assert "span the others (9 further reactions)" in methods and "the input marked" not in methods
    assert "excluded wells" not in [caution.flag for caution in verdict(fit.analysis).cautions]
    assert table.upper["series"] > 300 * table.lower["series"]
    ends = ["lower", "upper"]
    assert table.loc["good", ends].tolist() == pytest.approx(
        alone.loc["good", ends].tolist(), rel=0.08
    )


@pytest.mark.parametrize(
    "options",
    [{"draws": 0}, {"chains": 1.5}, {"random_seed": -1}, {"target_accept": 1}, {"drows": 5}],
)
def test_bad_options_are_refused_before_sampling(options, monkeypatch):
    monkeypatch.setattr("nutpie.sample", lambda *_, **__: pytest.fail("sampled"))
    with pytest.raises(pb.InputError, match=next(iter(options))):
        quiet_fit(PLATE, **options)


@pytest.mark.parametrize(("decimals", "ct_sd"), [(0, 0.17), (1, 0.02)])
def test_replicates_that_were_rounded_to_one_value_do_not_distort_the_assay(decimals, ct_sd):
    wells = pb.simulate(10, ct_sd=ct_sd, single_copy_ct=38, random_seed=5)
    found = parameters(quiet_fit(wells.assign(ct=wells.ct.round(decimals))))
    assert holds(found.loc["single_copy_ct"], 38)
    assert found.estimate["stray_share"] < 0.01
