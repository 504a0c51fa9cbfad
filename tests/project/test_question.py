"""From answers in a lab's words to the options of a fit."""

from dataclasses import replace

import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.design.options import Options
from pcrbayes.design.preparation import prepare, with_source
from pcrbayes.io.writer import csv_bytes
from pcrbayes.project.memo import Memo
from pcrbayes.project.question import asked
from pcrbayes.project.state import File, Project, Question
from pcrbayes.project.study import study_of

SAMPLES = pd.DataFrame(
    [
        (
            f"s{mouse}{day}",
            ["PBS", "LPS"][mouse % 2],
            10 * (mouse % 2),
            f"m{mouse}",
            day,
            f"c{cage}",
        )
        for mouse, cage in enumerate([0, 0, 1, 1, 2, 2, 3, 3])
        for day in (0, 3, 7, 14, 21)
    ],
    columns=["sample", "treatment", "dose (mg)", "mouse", "day", "cage"],
)
SAMPLES["date"] = [f"2024-03-{day + 1:02}" for day in SAMPLES.day]
SAMPLES["tag"] = [f"tag {int(mouse[1]) // 2}" for mouse in SAMPLES.mouse]
WELLS = SAMPLES.merge(pd.Series(["IL6", "ACTB"], name="target"), how="cross")
WELLS["ct"] = [20 + i * 7 % 13 / 10 for i in range(len(WELLS))]
COUNTS = "sample,positives,partitions,partition_volume\npond,1000,20000,0.85\n"
MEMO = Memo()


def study(table=WELLS, **answers):
    content = table.encode() if isinstance(table, str) else csv_bytes(table)
    return study_of(Project("", (File("run.csv", content),), question=Question(**answers)), MEMO)


@pytest.mark.filterwarnings("ignore::pcrbayes.errors.InputWarning")
@pytest.mark.parametrize(
    ("answers", "formula", "baseline"),
    [
        ({"together": "cage"}, "treatment + (1 | cage)", "treatment = PBS"),
        (
            {"together": "mouse", "within": "cage", "crossed": "date"},
            "treatment + (1 | cage/mouse) + (1 | date)",
            "treatment = PBS",
        ),
        (
            {"together": "tag", "within": "treatment", "factor": "day"},
            "treatment * C(day) + (1 | treatment:tag)",
            "day = 0.0, treatment = PBS",
        ),
        (
            {"compare": "dose (mg)", "baseline": "10"},
            "C(`dose (mg)`, contr.treatment(10))",
            "dose (mg) = 10.0",
        ),
        (
            {"kind": "trend", "shape": "line", "trend_by": "treatment", "together": "mouse"},
            "treatment * day + (day | mouse)",
            None,
        ),
        (
            {"kind": "trend", "time": "date", "shape": "line", "together": "mouse"},
            "I(date) + (date | mouse)",
            None,
        ),
        (
            {"kind": "trend", "time": "date", "trend_by": "treatment"},
            "treatment + s(date, by=treatment)",
            None,
        ),
    ],
)
def test_each_question_makes_a_formula_that_the_design_takes(answers, formula, baseline):
    request = study(**{"kind": "compare", "reference": ("ACTB",)} | answers).request()
    assert request.options["formula"] == formula
    regression = prepare(request.wells, Options(**request.keywords())).regression
    assert baseline in (None, regression.baseline)


def test_the_baseline_is_never_a_matter_of_the_alphabet():
    assert study(kind="compare").request().options["baseline"] == "PBS"
    with pytest.raises(pb.InputError, match="Choose the group"):
        study(WELLS.replace({"PBS": "zymosan"}), kind="compare").request()


def test_groups_that_are_set_after_the_question_are_compared():
    bare = study(WELLS[["sample", "target", "ct"]], kind="compare", reference=("ACTB",))
    assert "formula" not in bare.request().options
    sheet = {"group": {"s00": "treated", "s03": "control"}}
    options = study_of(replace(bare.project, sheet=sheet)).request().options
    assert (options["formula"], options["baseline"]) == ("group", "control")


def test_an_answer_that_has_become_impossible_stops_the_fit():
    with pytest.raises(pb.InputError, match="names GAPDH, which is no longer a target"):
        study(kind="compare", reference=("GAPDH",)).request()


def test_a_copy_number_is_a_ratio_to_the_chosen_reference_alone():
    options = study(kind="copy_number", reference=("IL6",), compare="cage", recovery=0.5).request()
    assert options.options == {"reference": ["IL6"], "random_seed": 1}


def test_a_calibration_leaves_the_volumes_and_the_control_in_the_question():
    shown = study(WELLS.replace({"ACTB": "IPC"}), kind="amount", calibration="x", per_source=True)
    assert {"control", "sample_amount", "elution_volume"} <= {*asked(shown.answers, shown.facts)}
    assert shown.answers.control == "IPC"


def test_each_target_gets_its_own_curve():
    curves = {"slopes": {"ACTB": -3.3, "IL6": -3.6}, "intercepts": {"ACTB": 36.0, "IL6": 39.0}}
    omitted = WELLS.assign(omit=["yes"] + ["no"] * (len(WELLS) - 1))
    for table, slopes in ((WELLS, [-3.6, -3.3]), (omitted, [-3.3, -3.6])):
        request = study(table, kind="amount", known_curve=True, **curves).request()
        assert request.keywords()["priors"]["slope"] == slopes


def test_digital_amounts_per_litre_allow_for_the_extract_in_the_reaction():
    volumes = {"kind": "amount", "per_source": True, "sample_amount": 2.0, "elution_volume": 100.0}
    with pytest.raises(pb.InputError, match="Give digital_volume, reaction_volume"):
        study(COUNTS, **volumes).request()
    request = study(COUNTS, **volumes, digital_volume=2.0, reaction_volume=20.0).request()
    assert request.wells.dilution.tolist() == [10]
    assert "template_volume" not in request.options


@pytest.mark.parametrize(
    ("table", "volumes", "refusal"),
    [
        (COUNTS, (100, 2), "template_volume alone cannot give the concentrations of pond"),
        ("sample,ct\npond,30\n", (2, 100), "cannot hold 100 µL .* of an extract of 2 µL"),
        ("sample,dilution,ct\npond,10,30\n", (2, 5), None),
    ],
)
def test_volumes_that_would_give_a_wrong_concentration_are_refused(table, volumes, refusal):
    options = Options(sample_amount=1, elution_volume=volumes[0], template_volume=volumes[1])
    design = prepare(study(table).wells, options)
    if refusal is None:
        assert with_source(design, options).source_options["template_volume"] == 5
        return
    with pytest.raises(pb.InputError, match=refusal):
        with_source(design, options)
