"""Wells that contradict a clean model: each fit holds the truth, or flags the cause."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.design.options import Options
from pcrbayes.design.preparation import prepare
from pcrbayes.errors import InputWarning
from pcrbayes.report import facts
from pcrbayes.report.cautions import verdict
from pcrbayes.report.methods import paragraph
from pcrbayes.results.flags import has_flag
from tests.conftest import quiet_fit
from tests.designs import plate, run_wells
from tests.experiments import holds, parameters, samples

DESIGNS = Path(__file__).parents[1] / "fixtures" / "designs"
slow = pytest.mark.slow


def fitted(wells, **options):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        fit = quiet_fit(DESIGNS / f"{wells}.csv" if isinstance(wells, str) else wells, **options)
    assert fit.converged
    return fit


def named_copies(table, prefix):
    rows = table[table.index.str.fullmatch(prefix + r"\d+")]
    return rows, rows.index.str.removeprefix(prefix).astype(float)


def cautions(fit):
    return {caution.flag for caution in verdict(fit.analysis).cautions}


def test_primer_dimers_are_not_counted_as_target():
    fit = fitted("dimers")
    table = samples(fit)
    assert holds(*named_copies(table, "u")).all()
    assert set(named_copies(table, "zero")[0].call) == {"inconclusive"}
    assert table.call["u30"] == "quantified"
    # The dimers cross at Ct 33 to 36, which is worth about ten copies.
    assert holds(parameters(fit).loc["nonspecific_ct"], 34.5)
    assert 5 < table.estimate["NTC"] < 20 < 2 * fit.limits().estimate[0]
    assert "non-specific product" in cautions(fit)
    assert "non-specific product" in paragraph(fit.analysis)
    with pytest.warns(InputWarning, match="one plate"):
        again = fit.quantify(pd.read_csv(DESIGNS / "dimers.csv").query("role == 'unknown'"))
    again = again.set_index("sample")
    assert holds(*named_copies(again, "u")).all()
    assert np.allclose(again.upper, table.upper[again.index], rtol=0.25)


def test_quantify_heeds_blanks_that_its_calibration_never_saw(demo_fit):
    target = demo_fit.summary().target[0]
    tubes = plate("later", {"empty": 0.0, "many": 5000.0}, standards=())
    wells = run_wells(tubes, np.random.default_rng(1), dimers=1.0).assign(target=target)
    with pytest.warns(InputWarning) as caught:
        table = demo_fit.quantify(wells).set_index("sample")
    assert any("calibration=fit" in str(each.message) for each in caught)
    assert table.call[["empty", "many"]].tolist() == ["inconclusive", "quantified"]
    assert table.presence["empty"] < 0.95
    assert "indistinguishable from blank" in table["flags"]["empty"]


@pytest.mark.parametrize("zero", [0, [0], [0.0]])
def test_a_share_of_zero_removes_other_products(zero):
    model = pb.models.qpcr(DESIGNS / "dimers.csv", priors={"nonspecific_share": zero})
    assert not [name for name in model.named_vars if name.startswith("nonspecific")]


def test_late_artefacts_neither_count_as_target_nor_bend_the_assay():
    unknowns = {f"empty {i}": 0.0 for i in range(20)} | {"few": 4.0, "many": 500.0}
    tubes = plate("plate", unknowns, standards=[1e5, 1e3, 10, 3, 1], wells=4)
    fit = fitted(run_wells(tubes, np.random.default_rng(1), artefacts=0.25))
    table, assay = samples(fit), parameters(fit)
    late = table[table.index.str.startswith("empty") & (table.detected > 0)]
    assert len(late) > 8
    assert set(late.call) == {"inconclusive"}
    assert has_flag(late, "late artefact").all()
    assert holds(table.loc[["few", "many"]], [4, 500]).all()
    assert holds(assay.loc[["single_copy_ct", "scale"]], [38, 1]).all()
    assert holds(fit.limits().iloc[0], 3)
    assert table.call[["standard 3", "standard 1000"]].tolist() == ["detected", "quantified"]


def test_dimers_far_behind_every_other_well_get_no_parameters():
    tubes = plate("plate", {"a": 2e4, "b": 3e5}, standards=[1e6, 1e5, 1e4])
    fit = fitted(run_wells(tubes, np.random.default_rng(1), dimers=1.0))
    table = samples(fit)
    assert not [x for x in fit.idata.posterior if x.startswith("nonspecific")]
    assert holds(table.loc[["a", "b"]], [2e4, 3e5]).all()
    assert set(table.call[["a", "b"]]) == {"quantified"}
    assert 5 < table.estimate["NTC"] < 20
    assert "blank amplified" in cautions(fit)


def test_a_clean_plate_has_no_parameters_for_other_products(demo_fit):
    assert not [x for x in demo_fit.idata.posterior if x.startswith(("nonspecific", "artefact"))]


@pytest.mark.parametrize(
    ("name", "flag", "words"),
    [("degraded", "apart", "4.. times too high"), ("degraded_with_control", "overruled", "shared")],
)
def test_the_plate_with_degraded_standards_is_named(name, flag, words):
    with pytest.warns(InputWarning, match=f"plate 'p3' are 2.. cycles later.*{words}"):
        runs = prepare(pb.read(DESIGNS / f"{name}.csv"), Options()).plate_checks
    assert runs.plate[runs.apart | runs.overruled].tolist() == runs.plate[runs[flag]].tolist()
    assert runs.plate[runs[flag]].tolist() == ["p3"]


def test_a_shift_that_a_shared_sample_confirms_is_no_caution():
    tubes = [plate(f"p{i}", {"shared": 5000.0}, shift=2.0 * (i == 2)) for i in range(3)]
    wells = run_wells(pd.concat(tubes, ignore_index=True), np.random.default_rng(1))
    runs = prepare(pb.read(wells), Options()).plate_checks
    assert runs.gap[2] == pytest.approx(2, abs=0.3)
    assert not (runs.apart | runs.overruled).any()


@slow
def test_degraded_standards_flag_their_samples():
    table = samples(fitted("degraded")).query("role == 'unknown'")
    assert table.index[has_flag(table, "plate stands apart")].tolist() == ["u3"]
    assert holds(table.drop("u3"), 3000).all()


@slow
def test_a_shared_sample_overrules_degraded_standards():
    table = samples(fitted("degraded_with_control"))
    assert holds(table.loc[["u0", "u1", "u2", "u3"]], 3000).all()
    assert table.upper["u3"] < 2 * table.lower["u3"]
    assert "standards overruled" in table["flags"]["u3"]


@slow
def test_a_calibrator_carries_the_curve_to_a_shifted_plate():
    fit = fitted("calibrator")
    assert fit.analysis.settings["attempts"] == 1
    assert holds(*named_copies(samples(fit), "u")).all()
    # Uncorrected, these would read four times too high.
    rows, truth = named_copies(samples(fit), "bu")
    assert np.median(rows.estimate / truth) < 1.5
    assert holds(rows, truth)[truth > 1e4].all()


@slow
@pytest.mark.parametrize(
    ("name", "options", "flag"),
    [
        ("nested_null", {"formula": "group"}, "samples are grouped"),
        ("confounded", {"formula": "group", "reference": "REF"}, "confounded with plate"),
        ("volumes", {"formula": "season", "elution_volume": 100, "template_volume": 2}, None),
        ("small_study", {"formula": "group", "reference": "REF"}, None),
    ],
)
def test_a_study_with_no_effect(name, options, flag):
    [row] = fitted(name, **options).contrasts().itertuples()
    assert holds(row, 1) if flag is None else flag in row.flags


@slow
def test_samples_that_lag_their_standards_are_corrected():
    unknowns = {f"trace {i}": 0.8 for i in range(24)} | {"many": 500.0}
    tubes = plate("plate", unknowns, standards=[1e5, 1e3, 10, 1, 0.5], wells=8)
    tubes["shift"] = 2.0 * (tubes.role == "unknown")
    fit = fitted(run_wells(tubes, np.random.default_rng(1)))
    assert holds(parameters(fit).loc["sample_delay"], 2)
    assert holds(samples(fit).loc["many"], 500)
    assert "samples are delayed" in cautions(fit)


@slow
@pytest.mark.parametrize("ceiling", [False, True])
def test_cts_that_pile_up_do_not_shrink_the_dispersion(ceiling):
    wells = pb.simulate([0.5] * 70 + [200], replicates=4, random_seed=1)
    if ceiling:
        limit = wells.ct[wells.truth == 0.5].quantile(0.65)
        jitter = np.random.default_rng(1).normal(0, 0.05, len(wells))
        wells["ct"] = wells.ct.mask(wells.ct > limit, limit + jitter)
    fit = fitted(wells)
    assert any("pile up" in note for note in facts.warned(fit.analysis)) == ceiling
    assert ("rests on the prior" in parameters(fit)["flags"]["dispersion"]) == ceiling
    assert ("piled up at one value" in paragraph(fit.analysis)) == ceiling
    assert parameters(fit).lower["dispersion"] > 0.1
    assert holds(samples(fit).query("role == 'unknown'").iloc[-1], 200)


@slow
def test_standards_labelled_per_microlitre_give_an_impossible_limit():
    wells = pb.simulate(
        [100], standards=[1e4, 100, 1, 0.1, 0.05], scale=10, replicates=12, random_seed=1
    )
    fit = fitted(wells)
    assert {"implausible LoD", "implausible scale"} <= cautions(fit)
    assert has_flag(fit.limits(), "implausible LoD").all()
    assert has_flag(fit.summary(), "implausible scale").all()


@slow
def test_a_dispersion_beyond_any_birth_process_is_flagged():
    wells = pb.simulate(
        [100], standards=[1e4, 100, 30, 10], dispersion=8, replicates=24, random_seed=1
    )
    assert "implausible dispersion" in cautions(fitted(wells, priors={"scale": 1}))


@slow
def test_wells_that_a_model_cannot_reproduce_are_flagged():
    wells = pb.simulate(8, ct_sd=0.4, replicates=6, random_seed=1)
    fit = fitted(wells, priors={"ct_sd": 0.05, "stray_share": 0, "dispersion": 0.2, "scale": 1})
    assert not fit.checks().query("check == 'LOO-PIT'").passed.all()
    assert "poor fit" in cautions(fit)


def test_censored_samples_in_single_wells_are_no_sign_of_a_poor_fit():
    wells = pb.simulate([0] * 40 + [300] * 10, random_seed=1)
    late = (wells.role == "unknown") & (wells.status == "undetected")
    wells.loc[late, ["status", "ct"]] = "late", 32.0
    fit = fitted(wells[(wells.role != "unknown") | ~wells["sample"].duplicated()])
    assert "poor fit" not in cautions(fit)
    assert fit.checks().query("check == 'LOO-PIT'").passed.tolist() == [True, True]


@pytest.mark.parametrize("kind", ["qpcr", "counts"])
def test_single_wells_alone_have_no_leave_one_out_check(kind):
    wells = pb.simulate([300, 3000], kind=kind, replicates=1, random_seed=1)
    fit = fitted(wells[wells.role == "unknown"])
    assert "poor fit" not in cautions(fit)
    assert "LOO-PIT" not in set(fit.checks().check)


@slow
def test_a_wrong_template_volume_shows_in_the_share_that_qpcr_sees():
    quantities = [0.3, 0.5, 0.7, 1, 1.5, 2, 100, 2000]
    wells = pb.simulate(quantities, kind="joint", replicates=8, random_seed=1)
    fit = fitted(wells, template_volume=20)
    assert holds(parameters(fit).loc["qpcr_share"], 0.1)
    assert "methods disagree" in cautions(fit)
    assert holds(samples(fit).query("role == 'unknown'").iloc[-2:], quantities[-2:]).all()


def test_one_droplet_is_not_a_detection_without_blanks_that_make_it_so():
    def calls(blanks):
        wells = pd.DataFrame({"sample": ["one", "many", *["NTC"] * blanks], "partitions": 15_000})
        wells["positives"] = [1, 12] + [0] * blanks
        return samples(fitted(wells, partition_volume=0.85)).loc[["one", "many"]]

    none, plenty = calls(0), calls(48)
    assert none.call.tolist() == ["inconclusive", "quantified"]
    assert plenty.presence["one"] > 1.5 * none.presence["one"]


@slow
def test_a_no_rt_control_gives_its_own_samples_share_of_genomic_dna():
    amounts = {
        "dirty": 4000.0,
        "clean": 4000.0,
        "weak": 30.0,
        "dirty control": 1000.0,
        "clean control": 0.0,
    }
    wells = run_wells(plate("plate", amounts), np.random.default_rng(1))
    wells.loc[wells["sample"].str.endswith("control"), "role"] = "no_rt"
    fit = fitted(wells.assign(sample=wells["sample"].str.removesuffix(" control")))
    table = samples(fit)
    assert table.genomic_share["dirty"] == pytest.approx(0.25, rel=0.25)
    assert table.genomic_share_upper["clean"] < 0.001
    assert table.index[has_flag(table, "genomic DNA")].tolist() == ["dirty"]
    assert table.call["weak"] == "quantified"
