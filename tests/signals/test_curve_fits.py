"""From curves to quantities."""

import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from tests.conftest import quiet_fit
from tests.experiments import holds, samples
from tests.signals.curve_plates import UNKNOWNS, curve_plate

pytestmark = pytest.mark.xdist_group("curves")
TRUTH = [copies for copies, _ in UNKNOWNS.values()]


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(curve_plate())


def test_an_inhibited_samples_interval_holds_the_truth_that_its_cts_alone_miss(fit):
    table = samples(fit).loc[list(UNKNOWNS)]
    bare = samples(quiet_fit(fit.analysis.design.wells.drop(columns="delay"))).loc[list(UNKNOWNS)]
    assert holds(table, TRUTH).all()
    assert holds(bare, TRUTH).tolist() == [True, False, False]
    assert table["flags"].str.contains("inhibited").tolist() == [False, True, True]
    width, before = (np.log(each.upper / each.lower)["clean"] for each in (table, bare))
    assert width < 1.3 * before


@pytest.mark.filterwarnings("ignore:The calibration of IL6 is from one plate")
def test_a_saved_calibration_allows_for_it_too(fit):
    table = fit.quantify(curve_plate(seed=1)).set_index("sample").loc[list(UNKNOWNS)]
    assert holds(table, TRUTH).all()
    assert "inhibited" in table["flags"]["soil"]


def test_a_labs_own_column_named_delay_is_only_a_covariate():
    wells = pb.simulate(2, random_seed=0)
    ours, theirs = (pb.models.qpcr(x) for x in (wells, wells.assign(delay=3.0, delay_sd=1.0)))
    cts = [model.rvs_to_values[model["ct"]].eval() for model in (ours, theirs)]
    assert (cts[0] == cts[1]).all()


def test_the_report_of_a_saved_fit_draws_the_curves_and_says_what_was_done(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    labels = pb.plots.curves(loaded).axes[0].get_legend_handles_labels()[1]
    assert labels == ["no rise (3)", "standard (15)", "sample (3)", "inhibited (6)"]
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Amplification curves: IL6" in page
    assert "2 flagged as inhibited" in page


def test_the_instruments_cts_are_used_and_compared_with_those_of_the_curves(fit):
    own = fit.analysis.design.wells.ct.to_numpy()
    both = quiet_fit(curve_plate().assign(ct=own - 2))
    (inset,) = pb.plots.curves(both).axes[0].child_axes
    assert np.concatenate([line.get_ydata() for line in inset.lines]) == pytest.approx(2)
    assert not both.summary()["flags"].str.contains("inhibited").any()


def test_a_fit_without_curves_has_none_to_draw(demo_fit):
    with pytest.raises(pb.InputError, match="needs amplification curves"):
        pb.plots.curves(demo_fit)


def test_the_curves_of_a_target_that_is_not_fitted_are_still_drawn(tmp_path):
    plate = curve_plate()
    wells = pb.read(pd.concat([plate.assign(target="IL6"), plate.assign(target="spare")]))
    wells.loc[wells.target == "spare", "status"] = "excluded"
    quiet_fit(wells).report(tmp_path / "report.html")
    assert "Amplification curves: spare" in (tmp_path / "report.html").read_text(encoding="utf-8")
