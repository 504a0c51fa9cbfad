import warnings

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import logsumexp

import pcrbayes as pb
from pcrbayes.errors import ConvergenceWarning, InputError, InputWarning
from pcrbayes.report import facts
from pcrbayes.report.methods import paragraph
from pcrbayes.report.outputs import write_outputs
from pcrbayes.results.leave_out import marginal_clusters
from tests.conftest import quiet_fit
from tests.experiments import simulated_study
from tests.studies import assayed, log_amounts, nested, season, series

pytestmark = pytest.mark.xdist_group("studies")
WELLS, TRUTH = nested(3, sites=5, fold=4)
ENDS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def sites():
    return quiet_fit(WELLS, formula="group + (1 | site)")


@pytest.fixture(scope="module")
def weekly():
    return quiet_fit(series(1), formula="site + s(date)")


def test_a_fold_change_is_that_of_a_t_test_on_the_sites_means(sites):
    logs = np.log(TRUTH.truth).groupby([TRUTH.group, TRUTH.site]).mean()
    test = stats.ttest_ind(logs["treated"], logs["control"])
    row, (lower, upper) = np.log(sites.contrasts()[ENDS].iloc[0]), test.confidence_interval()
    assert sites.converged
    assert row.estimate == pytest.approx((lower + upper) / 2, abs=0.1)
    assert row.upper - row.lower == pytest.approx(upper - lower, rel=0.2)
    pair = sites.contrasts("group").iloc[0]
    assert (pair.level, pair.baseline) == ("treated", "control")
    assert np.log(pair[ENDS].astype(float)).tolist() == pytest.approx(row.tolist())


@pytest.mark.parametrize("by", ["group", "site"])
def test_means_are_geometric_means(sites, by):
    expected = np.log(TRUTH.truth).groupby(TRUTH[by]).mean()
    table = sites.means(by).set_index(by)
    assert np.log(table.estimate).to_dict() == pytest.approx(expected.to_dict(), abs=0.3)
    assert sites.draws(by).median(["chain", "draw"])[0].values == pytest.approx(table.estimate)


def test_a_samples_mean_is_its_own_quantity(sites):
    table = sites.means("sample").set_index("sample")
    expected = sites.summary().set_index("sample").loc[table.index, ENDS]
    assert table[ENDS].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-5)
    truth = TRUTH.set_index("sample").truth[table.index]
    assert truth.between(table.lower, table.upper).mean() >= 0.9


def test_every_pair_of_sites_is_compared_within_its_group(sites):
    table = sites.contrasts("site", by="group")
    assert table.groupby("group").size().tolist() == [10, 10]
    draws, row = sites.draws("site"), table.iloc[-1]
    ratio = draws.sel(site=row.level) / draws.sel(site=row.baseline)
    assert ratio.quantile(0.975) == pytest.approx(row.upper)


def test_variation_agrees_with_an_analysis_of_variance(sites):
    logs = np.log(TRUTH.truth)
    within = logs.groupby(TRUTH.site).var().mean()
    between = logs.groupby([TRUTH.group, TRUTH.site]).mean().groupby("group").var().mean()
    table = sites.variation().set_index("level")
    assert list(table.index) == ["site", "sample", "tube", "well"]
    assert table.estimate["site"] == pytest.approx(np.sqrt(between - within / 4), rel=0.2)
    assert table.estimate["sample"] == pytest.approx(np.sqrt(within), rel=0.2)
    wells = log_amounts(WELLS, "dropped").groupby("sample").y.var().mean()
    assert table.estimate["well"] == pytest.approx(np.sqrt(wells), rel=0.3)
    assert table.share.sum() == pytest.approx(1)


def test_a_plan_says_to_add_sites(sites):
    table = pb.plan(sites, quantity=1000, precision=0.3, fold_change=2, wells=2)
    needed = table[table.goal == "group precision"].set_index("unit").estimate
    sd = sites.variation().set_index("level").estimate
    of_site = sd["site"] ** 2 + (sd["sample"] ** 2 + sd["tube"] ** 2 + sd["well"] ** 2 / 2) / 4
    expected = of_site * (1.96 / np.log(1.3)) ** 2
    assert needed["levels of site per group"] == pytest.approx(expected, rel=0.15)
    assert needed["samples per site"] == needed["wells per sample"] == np.inf
    change = table[table.goal == "fold_change"].iloc[0]
    assert change.unit == "levels of site per group"
    assert change.estimate == pytest.approx(2 * of_site * (2.8 / np.log(2)) ** 2 + 1, rel=0.15)


def test_a_trend_is_read_at_new_dates(weekly):
    dates = ["2024-03-11", "2024-03-25", "2024-05-10"]
    table, truth = weekly.means(at={"date": [*dates, "2025-01-01"]}), season([10, 24, 70])
    assert weekly.converged
    assert ((table.lower[:3] < truth) & (truth < table.upper[:3])).all()
    assert (table.upper / table.lower)[:3].max() < 2.5
    assert table["flags"].tolist() == ["", "", "", "extrapolated"]
    assert weekly.contrasts().term.tolist() == ["site[T.site 1]"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.means("river"), "not in the formula"),
        (lambda fit: fit.means(at={"site": "nowhere"}), "no level 'nowhere'"),
        (lambda fit: fit.means(at={"date": ["soon"]}), "must be dates"),
        (lambda fit: fit.means(at=[1, 2]), "`at` must map"),
        (lambda fit: fit.contrasts(by="site"), "Name one column in between"),
    ],
)
def test_a_bad_request_is_refused(weekly, call, message):
    with pytest.raises(InputError, match=message):
        call(weekly)


@pytest.mark.usefixtures("without_figures")
def test_a_saved_study_gives_the_same_tables_and_files(sites, weekly, tmp_path):
    write_outputs(sites.analysis, tmp_path)
    weekly.save(tmp_path / "weekly.nc")
    for fit, name in (sites, "fit.nc"), (weekly, "weekly.nc"):
        loaded = pb.load(tmp_path / name)
        for table in (lambda x: x.means("site"), pb.Fit.variation, lambda x: x.contrasts("site")):
            pd.testing.assert_frame_equal(table(loaded), table(fit))
    assert pd.read_csv(tmp_path / "means.csv").group.tolist() == ["control", "treated"]
    assert len(pd.read_csv(tmp_path / "variation.csv")) == 4
    assert 'id="means"' in (tmp_path / "report.html").read_text()
    assert "Each of the 10 levels of site had its own intercept" in paragraph(sites.analysis)


def test_the_plots_show_the_tables(sites, weekly):
    lines = {x.get_label(): x for x in pb.plots.means(sites).axes[0].lines}
    shown = lines["median and 95% interval"].get_ydata()
    assert shown == pytest.approx(sites.means("group").estimate)
    lines = {x.get_label().strip(): x for x in pb.plots.means(weekly).axes[0].lines}
    first = weekly.means("site", {"date": "2024-03-01"}).estimate[1]
    assert lines["site 1"].get_ydata()[0] == pytest.approx(first)
    assert pb.plots.variation(sites).axes[0].texts[0].get_text().startswith("site (")


def test_volumes_are_allowed_for_and_an_empty_group_gets_a_bound():
    season = np.repeat(["dry", "wet", "winter"], 6)
    litres = np.where(season == "wet", 0.25, 1.0)
    rng = np.random.default_rng(1)
    truth = 400 * litres * (season != "winter") * rng.lognormal(0, 0.1, 18)
    samples = pd.DataFrame({"sample": list("abcdefghijklmnopqr"), "season": season, "truth": truth})
    wells = assayed(samples.assign(sample_amount=litres), rng)
    fit = quiet_fit(wells, formula="season", elution_volume=100, template_volume=2, sample_unit="L")
    folds, means = fit.contrasts(), fit.means("season").set_index("season")
    assert folds.estimate[0] == pytest.approx(1, abs=0.2)
    assert folds["flags"].tolist() == ["", "group not detected"]
    assert means.estimate["wet"] == pytest.approx(400 * 50, rel=0.25)
    assert (means.unit == "copies/L").all()
    # Jeffreys's bound for no molecule in twelve wells.
    assert means.upper["winter"] == pytest.approx(50 * stats.gamma.ppf(0.975, 0.5) / 12, rel=0.5)
    assert means["flags"]["winter"] == "not detected"
    assert folds.upper[1] == pytest.approx(fit.contrasts("season").upper[1])
    assert folds.upper[1] == pytest.approx(means.upper["winter"] / means.estimate["dry"], rel=0.2)


def test_a_group_whose_reference_was_not_detected_is_flagged():
    wells = simulated_study(list("abcdef"), fold=1.0, seed=1)
    lost = (wells.target == "reference") & (wells.group == "treated")
    wells["ct"] = wells.ct.mask(lost)
    with pytest.warns(ConvergenceWarning):  # The flags need few draws.
        fit = quiet_fit(wells, formula="group", reference="reference", draws=50)
    for table in (fit.contrasts(), fit.contrasts("group"), fit.means("group")[1:]):
        assert table["flags"].str.contains("group not detected").all()
    assert facts.changes(fit.analysis).bound.tolist() == ["saturated"]


def test_a_left_out_site_has_the_likelihood_of_a_normal_mixed_model(sites):
    """At these copies Cts are normal, so a site's wells are multivariate normal for each draw."""
    posterior = sites.analysis.posterior.thin(40)
    study, rows = posterior.design.regression, posterior.design.qpcr.rows
    cluster = pd.factorize(study.covariates.site)[0]
    ours = marginal_clusters(posterior, study.samples.index, cluster)
    amounts = log_amounts(WELLS, "dropped").groupby("sample").y.mean()[study.samples["sample"]]
    predicted = study.matrix.to_numpy() @ posterior["effect"][0].T
    sds = zip(posterior["1|site_sd"][0], posterior["sample_sd"][0], predicted.T, strict=True)
    theirs = np.transpose(
        [
            stats.multivariate_normal.logpdf(
                (amounts.to_numpy() - mean).reshape(10, 4),
                cov=site**2 + (own**2 + 0.01) * np.eye(4),
            )
            for site, own, mean in sds
        ]
    )
    # The wells' scatter about their samples' means adds a constant for each site.
    scatter = rows.ct.groupby(rows.sample_id).var()[study.samples.index].to_numpy()
    sd = np.sqrt(scatter.mean())
    constant = -(scatter / sd**2 / 2).reshape(10, 4).sum(axis=1)
    difference = np.median(ours - theirs, axis=1) - constant
    assert difference.std() < 0.4 * np.median(ours, axis=1).std()


@pytest.mark.slow
def test_formulas_are_compared_by_samples_and_agree_with_refits():
    wells, truth = nested(2, sites=5, bottles=1, fold=4, site_sd=0, wells=3)
    wells = wells.drop(columns="site")
    with pytest.warns(InputWarning, match="same group"):
        fits = {name: quiet_fit(wells, formula=name) for name in ("1", "group")}
    table = pb.compare(fits)
    assert table.index[0] == "group" and (table.left_out == "sample").all()
    assert abs(table.elpd_diff["1"]) > 2 * table.dse["1"]
    assert (pb.compare(fits, leave_out="well").units == len(wells)).all()

    # With vague priors, a refit's prediction of a left-out sample is Student's t.
    y, exact = np.log(truth.truth.to_numpy()), []
    for x in np.ones((10, 1)), np.c_[np.ones(10), truth.group == "treated"]:
        scores = []
        for i in range(10):
            rest = np.arange(10) != i
            beta, (squares,), *_ = np.linalg.lstsq(x[rest], y[rest])
            df, leverage = 8 - x.shape[1], x[i] @ np.linalg.solve(x[rest].T @ x[rest], x[i])
            scores.append(
                stats.t.logpdf(y[i], df, x[i] @ beta, np.sqrt(squares / df * (1 + leverage)))
            )
        exact.append(sum(scores))
    assert table.elpd["group"] - table.elpd["1"] == pytest.approx(exact[1] - exact[0], abs=1.5)
    with pytest.raises(InputError, match="must be well, sample or a column"):
        pb.compare(fits, leave_out="river")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pcrbayes.errors.InputWarning")
def test_leaving_out_a_sample_agrees_with_fitting_without_it():
    wells, _ = nested(4, sites=4, bottles=1, level=5, fold=4, site_sd=0, sample_sd=0.6, wells=3)
    # The importance weights have heavy tails, so they need many draws, and `compare` smooths them.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        posterior = quiet_fit(wells, formula="group", draws=3000).analysis.posterior
    samples = posterior.design.regression.samples
    marginal = marginal_clusters(posterior, samples.index, np.arange(len(samples)))
    ours = logsumexp(marginal + array_stats.psislw(marginal)[0], axis=1)
    rng, rows = np.random.default_rng(0), posterior.design.qpcr.rows
    for number, name in enumerate(samples["sample"]):
        refit = quiet_fit(wells[wells["sample"] != name], formula="group")
        new, own = refit.analysis.posterior, rows[rows["sample"] == name]
        mean = np.log(refit.draws("group").sel(group=wells.group[own.index[0]]).values.ravel())
        error = new["preparation_sd"][0] * rng.standard_t(4, (20, new.size))
        log_lam = (
            mean + np.log(new["scale"][0]) + error + rng.normal(0, new["sample_sd"][0], error.shape)
        )
        assay = new.tube_reaction(own[:1].assign(tube=0))._replace(log_molecules=log_lam)
        total = sum(
            new.distribution.log_probability(kind, ct, cycles, assay)
            for kind, ct, cycles in posterior.design.qpcr.observations.iloc[
                posterior.design.qpcr.observation_of_row[rows["sample"] == name]
            ][["kind", "ct", "cycles"]].itertuples(index=False)
        )
        assert ours[number] == pytest.approx(logsumexp(total) - np.log(total.size), abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "joint"])
def test_digital_and_joint_fits_take_the_same_formulas(kind):
    amounts = dict(zip(TRUTH["sample"], TRUTH.truth / 10, strict=True))
    wells = pb.simulate(amounts, kind=kind, replicates=1, blanks=0, random_seed=1)
    wells = wells.merge(TRUTH[["sample", "group", "site"]], how="left")
    options = {"template_volume": 2} if kind == "joint" else {}
    fit = quiet_fit(wells, formula="group + (1 | site)", **options)
    expected = np.exp(np.log(TRUTH.truth / 10).groupby(TRUTH.group).mean())
    assert fit.converged
    assert fit.means("group").estimate.tolist() == pytest.approx(expected.tolist(), rel=0.1)
    assert fit.variation().level[0] == "site"


@pytest.mark.slow
def test_a_date_with_no_detection_stays_on_the_trend():
    fit = quiet_fit(series(1, level=0.5), formula="s(day)")
    sampled = fit.means("day")
    empty = sampled[sampled.detected == 0]
    beside = fit.means(at={"day": list(empty.day + 1e-6)})
    assert len(empty)
    assert empty[ENDS].to_numpy() == pytest.approx(beside[ENDS].to_numpy(), rel=1e-3)
