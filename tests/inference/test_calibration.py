"""Fits whose assay comes from an earlier fit, or from a slope and an intercept."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pcrbayes as pb
from pcrbayes.cli import main
from pcrbayes.errors import ConvergenceWarning, InputWarning
from pcrbayes.io import write_csv
from tests.conftest import quiet_fit
from tests.experiments import holds, parameters, samples
from tests.saved import FIXTURES

# The line of `pb.simulate`'s default assay: an efficiency of 95%, and one molecule at Ct 38.
SLOPE, INTERCEPT = -1 / np.log10(1.95), 38.0


def new_plates(quantities, seed, **options):
    wells = pb.simulate(quantities, standards=[], random_seed=seed, **options)
    return wells.assign(plate="new " + wells.plate)


def test_a_calibration_gives_a_whole_fit(plates_fit, tmp_path):
    truth = {"up 1": 200, "up 2": 300, "down 1": 2000, "down 2": 3000, "strong": 1e8, "held": 900}
    wells = new_plates(truth, 1, target="common")
    wells["reach"] = wells["sample"].str.extract("(up|down)")[0]
    control = wells.assign(target="IPC", ct=np.random.default_rng(1).normal(28, 0.1, len(wells)))
    wells = pd.concat([wells, control], ignore_index=True)
    wells.loc[wells["sample"] == "held", "ct"] += 4
    plates_fit.save(tmp_path / "calibration.nc")
    with pytest.warns(InputWarning):
        fit = quiet_fit(
            wells, calibration=tmp_path / "calibration.nc", control="IPC", formula="reach",
            sample_amount=0.5, sample_unit="L", elution_volume=100, template_volume=2,
        )  # fmt: skip
    table = samples(fit)
    assert fit.converged
    assert set(table.index) == {*truth, "blank"}
    assert table["flags"][["up 1", "strong"]].tolist() == ["", "outside the standards' range"]
    assert "inhibited" in table["flags"]["held"]
    per_litre = fit.concentrations().set_index("sample").loc["down 1"]
    assert per_litre.unit == "copies/L" and holds(per_litre, 2000 * 100)
    assert holds(fit.contrasts().iloc[0], 0.1)
    assert "plate_ct_sd" in parameters(fit).index

    fit.save(tmp_path / "fit.nc")
    (tmp_path / "calibration.nc").unlink()
    loaded = pb.load(tmp_path / "fit.nc")
    for name in ("summary", "concentrations", "assay", "limits"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(fit, name)())
    loaded.report(tmp_path / "report.html")
    assert "an earlier calibration" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("without_figures")
def test_a_curve_given_by_two_numbers_on_the_command_line(tmp_path):
    """The wells are from the curve's own plate, and the unit holds a thousand molecules."""
    wells = new_plates({"low": 0.5, "high": 800}, 2, scale=1000).assign(unit="ng")
    write_csv(wells, tmp_path / "wells.csv")
    intercept = INTERCEPT + 3 * SLOPE
    priors = [f"slope={SLOPE}", f"intercept={intercept}", "plate_ct_sd=0", "plate_rate_sd=0"]
    line = ["fit", str(tmp_path / "wells.csv"), "-o", str(tmp_path / "out"), "--seed", "1"]
    assert main([*line, *(f"--priors={each}" for each in priors)]) == 0
    fit = pb.load(tmp_path / "out" / "fit.nc")
    table = samples(fit).loc[["low", "high"]]
    by_hand = 10 ** ((wells.groupby("sample").ct.mean()[table.index] - intercept) / SLOPE)
    assert table.estimate.tolist() == pytest.approx(by_hand.tolist(), rel=0.03)
    assert holds(table, [0.5, 800]).all()
    assert set(table.unit) == {"ng"} and set(table["flags"]) == {"curve given"}
    assert parameters(fit).estimate["efficiency"] == pytest.approx(0.95)


def test_what_cannot_be_calibrated_is_refused(demo_fit, phases_fit, droplets_fit):
    wells, curve = new_plates([50], 1), {"slope": -3.3, "intercept": 38}
    in_ng = pb.simulate([50], random_seed=1).assign(unit="ng")
    for table, options, message in [
        (wells.assign(target="eel"), {"calibration": demo_fit}, "has no target 'eel'"),
        (wells, {"calibration": droplets_fit}, "digital PCR alone"),
        (wells, {"calibration": phases_fit}, "several phases"),
        (wells, {"calibration": "absent.nc"}, "no such file"),
        (wells, {"calibration": 3}, "must be a fit"),
        (wells, {"calibration": demo_fit, "likelihood": "paper"}, "fitted with 'noisy'"),
        (wells, {"calibration": demo_fit, "priors": curve}, "cannot also give intercept"),
        (in_ng.assign(ct=in_ng.ct + 0.1), {"calibration": demo_fit}, "calibration is in copies"),
        (pb.simulate(kind="counts"), {"calibration": demo_fit}, "not an option for these wells"),
        (pb.simulate(kind="counts"), {"priors": curve}, "include digital ones"),
        (wells, {"priors": {"intercept": 38}}, "needs its slope"),
        (wells, {"priors": curve | {"slope": 3.3}}, "must be from -10 to -2"),
        (wells, {"priors": curve | {"efficiency": 0.9}}, "say the same"),
        (wells, {"priors": curve | {"scale": 1}}, "both intercept and scale"),
        (wells, {"priors": curve, "phases": 2}, "not a line"),
    ]:
        with pytest.raises(pb.InputError, match=message):
            quiet_fit(table, **options)


def test_wells_and_targets_that_a_calibration_cannot_serve_are_warned_of(demo_fit):
    with pytest.warns(InputWarning, match="count twice"):
        pb.models.qpcr(demo_fit.analysis.design.wells, calibration=demo_fit)
    wells = pd.concat([new_plates([50], 1), new_plates([50], 1, target="eel")])
    with pytest.warns(InputWarning, match="has no target eel, so that is fitted without it"):
        pb.models.qpcr(wells, calibration=demo_fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plates", "assay", "options"),
    [
        (1, {}, {}),
        (4, {"scale": 5}, {}),
        (2, {}, {"priors": {"efficiency": pm.Normal.dist(0.9, 0.02), "dispersion": 0.3}}),
    ],
)
def test_it_agrees_with_one_fit_of_standards_and_unknowns(plates, assay, options):
    scale = assay.get("scale", 1)
    standards = np.array([1e6, 1e5, 1e4, 1e3, 100, 10]) / scale
    known = pb.simulate([], plates=plates, standards=standards, random_seed=1, **assay)
    amounts = np.array([0, 3, 30, 1e3, 3e4, 1e6]) / scale
    new = new_plates(amounts, 2, plates=2, blanks=0, **assay)
    long = {"draws": 4000}
    calibration = quiet_fit(known, **long, **options)
    fits = (
        quiet_fit(new, calibration=calibration, **long),
        quiet_fit(pd.concat([known, new]), **long, **options),
    )
    names = new["sample"].unique()
    apart, together = (np.log(samples(x).loc[names, ["estimate", "lower", "upper"]]) for x in fits)
    assert ((apart - together).abs().max(axis=1) < 0.1 * (together.upper - together.lower)).all()
    # The error of the curve is common to all samples, and cancels from their ratios alike.
    apart, together = (
        np.log(x.draws().sel(sample=names[4]) / x.draws().sel(sample=names[3])).std() for x in fits
    )
    assert float(apart) == pytest.approx(float(together), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["calibration", "priors"])
def test_intervals_hold_the_truth_on_new_plates_that_shift(source):
    known = pb.simulate([], plates=8, random_seed=3)
    given = (
        quiet_fit(known) if source == "calibration" else {"slope": SLOPE, "intercept": INTERCEPT}
    )
    wells = new_plates(np.geomspace(5, 1e5, 40), 4, plates=40, blanks=0)
    table = samples(quiet_fit(wells, **{source: given}))
    truth = wells.groupby("sample").truth.first()[table.index]
    # Of 40 independent 95% intervals, fewer than 34 hold the truth three times in a thousand.
    assert holds(table, truth).sum() >= 34
    # The plates' shifts, of 0.4 cycles, make intervals 1.05 wide in logs. A given curve knows their
    # SD only by its prior, which about doubles that.
    width = np.log(table.upper / table.lower).median()
    assert 1 < width < (2 if source == "calibration" else 3)


@pytest.mark.slow
def test_digital_wells_of_a_joint_fit_calibrate_later_qpcr_wells(joint_fit):
    wells = new_plates({"pond": 2 * 700}, 5, single_copy_ct=35, blanks=0)
    pond = samples(quiet_fit(wells, calibration=joint_fit, draws=4000)).loc["pond"]
    both = pd.concat([joint_fit.analysis.design.wells, wells])
    together = samples(quiet_fit(both, template_volume=2, draws=4000)).loc["pond"]
    assert (pond.unit, pond["flags"]) == ("copies/µL", "")
    assert holds(pond, 700)
    for end in ("estimate", "lower", "upper"):
        assert abs(np.log(pond[end] / together[end])) < 0.1 * np.log(
            together.upper / together.lower
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target", "flag"), [("version-1", "gene", "; no standards"), ("version-2", "eel", "")]
)
def test_released_formats_serve_and_pass_on_their_failure_to_converge(name, target, flag, tmp_path):
    wells = pd.DataFrame({"sample": "new", "target": target, "ct": [29.9, 30.0, 30.1]})
    old = pb.load(FIXTURES / f"{name}.nc")
    with pytest.warns(ConvergenceWarning, match="calibration itself"):
        fit = quiet_fit(wells, calibration=FIXTURES / f"{name}.nc")
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # of its one plate
        expected = old.quantify(wells).iloc[0]
    assert fit.summary()["flags"][0] == "not converged" + flag
    assert expected.lower < fit.summary().estimate[0] < expected.upper
    fit.report(tmp_path / "report.html")


@pytest.mark.slow
def test_the_command_takes_a_calibration_and_a_calibrated_fit_serves_in_turn(plates_fit, tmp_path):
    plates_fit.save(tmp_path / "first.nc")
    write_csv(new_plates({"pond": 400}, 6, target="common"), tmp_path / "wells.csv")
    line = ["fit", tmp_path / "wells.csv", "--calibration", tmp_path / "first.nc"]
    assert main([*map(str, line), "-o", str(tmp_path / "out"), "--seed", "1"]) == 0
    fit, later = pb.load(tmp_path / "out/fit.nc"), new_plates({"lake": 90}, 7, target="common")
    assert holds(samples(fit).loc["pond"], 400)
    for table in (quiet_fit(later, calibration=fit).summary(), fit.quantify(later.assign(plate=2))):
        lake = table.set_index("sample").loc["lake"]
        assert holds(lake, 90) and lake["flags"] == ""
