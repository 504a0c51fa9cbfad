"""The report and the terminal open with the answer, in words, and with every caution."""

import re
from dataclasses import replace
from html import unescape
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.cli.display import print_answer
from pcrbayes.design.indexing import Design
from pcrbayes.design.options import Options
from pcrbayes.errors import InputWarning
from pcrbayes.report import facts, tables
from pcrbayes.report.answer import answer
from pcrbayes.report.cautions import verdict
from pcrbayes.report.methods import paragraph
from pcrbayes.report.overview import cards
from pcrbayes.report.page import render
from pcrbayes.report.relative import default_means
from pcrbayes.report.terms import term_labels
from pcrbayes.report.text import DASH, interval, interval_parts, rough
from pcrbayes.results.analysis import TABLES, Analysis
from pcrbayes.results.contrasts import unbounded_ends
from tests.conftest import quiet_fit


def sections(page):
    return re.findall(r'<section id="(\w+)"', page)


def cells(table):
    return pd.DataFrame({column.heading: column.texts for column in table.columns})


def test_a_study_opens_with_its_fold_change(study_fit, page_of, capsys):
    page, row = page_of(study_fit), study_fit.contrasts().iloc[0]
    assert sections(page)[:2] == ["changes", "means"]
    assert "T.treated" not in page and "Samples: gene" not in page
    print_answer(study_fit.analysis)
    lines = capsys.readouterr().out.splitlines()
    value, ends = interval_parts(row.estimate, row.lower, row.upper)
    assert re.split(r"\s{2,}", lines[3])[:4] == ["gene", "group: treated vs control", value, ends]
    assert "2^−ΔΔCt" in lines[1] and len(lines) == 10


def test_means_without_standards_have_the_interval_of_the_fold_change(study_fit):
    ends, shown = ["estimate", "lower", "upper"], default_means(study_fit.analysis)
    assert shown.unit.tolist() == ["relative to control"] * 2
    assert shown.loc[0, ends].tolist() == [1, 1, 1]
    assert shown.loc[1, ends].tolist() == pytest.approx(study_fit.contrasts().loc[0, ends].tolist())


@pytest.mark.parametrize("formula", ["group", None])
def test_a_fold_change_from_a_group_with_no_detection_is_a_bound(formula, capsys, tmp_path):
    amounts = {"a1": 0, "a2": 0, "b1": 300, "b2": 400, "c1": 0, "c2": 0}
    wells = pb.simulate(amounts, random_seed=1).drop(columns="truth")
    wells["group"] = wells["sample"].str[0].where(wells.role == "unknown")
    fit = quiet_fit(wells, formula=formula, baseline="a")
    table, shown = fit.contrasts(), cells(tables.changes(fit.analysis))
    detected = table.term.isin(["group[T.b]", "b1", "b2"])
    bounds = ["> " + rough(lower) for lower in table.lower[detected]]
    assert shown["Fold change"][detected].tolist() == bounds
    assert set(shown["Fold change"][~detected]) == {DASH} and set(shown["95% interval"]) == {""}
    print_answer(fit.analysis)
    assert bounds[0] in capsys.readouterr().out
    assert bounds[0] in unescape(render(fit.analysis).decode())
    fit.report(tmp_path / "results.xlsx")
    with ZipFile(tmp_path / "results.xlsx") as book:
        assert bounds[0] in unescape(book.read("xl/sharedStrings.xml").decode())


@pytest.mark.parametrize(
    ("negative", "expected"),
    [
        (["ax"], ["saturated", "saturated", "not detected"]),
        (["bx"], ["not detected", "", "saturated"]),
        (["by"], ["", "", "not detected"]),
    ],
)
def test_the_measured_end_of_a_fold_change_follows_the_negative_group(negative, expected):
    names = pd.Series(["ax", "ay", "bx", "by"])
    wells = pd.DataFrame({"sample": names, "drug": names.str[0], "heat": names.str[1], "ct": 25.0})
    design = Design.from_wells(pb.read(wells), Options(formula="drug * heat"))
    summary = design.samples.assign(detected=1 - design.samples["sample"].isin(negative))
    table = pd.DataFrame({"term": design.regression.matrix.columns[1:]})
    table = table.assign(target=summary.target[0], flags="group not detected")
    assert facts.bounds(*unbounded_ends(design, summary, table)).tolist() == expected


def test_a_survey_opens_with_a_plot_and_a_table_per_litre(survey_fit, page_of, capsys):
    page = page_of(survey_fit)
    assert sections(page)[0] == "concentrations"
    assert page.index("Concentration (copies/L)</text>") < page.index("Estimate (copies/L)")
    ax = pb.plots.concentrations(survey_fit).axes[0]
    drawn = np.concatenate([x.get_xdata() for x in ax.lines if x.get_marker() in ("o", "D")])
    measured = survey_fit.concentrations().query("call == 'quantified'")
    assert sorted(drawn) == sorted(measured.estimate)
    print_answer(survey_fit.analysis)
    output = capsys.readouterr()
    assert "Estimate (copies/L)" in output.out.splitlines()[1]
    assert "lower bound (site 3)" in output.err and "excluded (site 4)" in output.err


@pytest.mark.usefixtures("without_figures")
def test_a_digital_ratio_has_one_interval_and_a_copy_number(capsys):
    """Three copies against two, and a sample that lacks the reference."""
    lam = {"gene": [0.3, 0.3], "locus": [0.2, 0]}
    wells = pd.concat(
        pd.DataFrame({"well": ["A1", "A2"], "sample": ["tumour", "lacking"], "target": target})
        .assign(positives=(-20_000 * np.expm1(-np.array(lam[target]))).round(), partitions=20_000)
        for target in ("locus", "gene")
    )  # fmt: skip
    fit = quiet_fit(wells, partition_volume=0.85, reference="locus")
    [section] = answer(fit.analysis)
    tumour, lacking = cells(section.table).to_dict("records")
    ratio = fit.pairs().iloc[0]
    assert (tumour["Target"], tumour["Over"]) == ("gene", "locus")
    assert tumour["Ratio"] == interval(ratio.estimate, ratio.lower, ratio.upper)
    ends = ["estimate", "lower", "upper", "flags"]
    assert fit.contrasts()[ends].equals(fit.pairs()[ends][::2].reset_index(drop=True))
    assert float(tumour["Copy number"].split()[0]) == pytest.approx(3, abs=0.02)
    assert re.fullmatch(r"> 0\.999\d+", lacking["Fraction of both"])
    assert sections(render(fit.analysis).decode())[:2] == ["pairs", "run"]
    point = next(x for x in pb.plots.pairs(fit).axes[0].lines if x.get_marker() == "o")
    assert point.get_xdata().tolist() == [2 * ratio.estimate]
    print_answer(fit.analysis)
    assert capsys.readouterr().out.count("tumour") == 1


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("drug", ["drug: a:[1] vs control", "drug: b vs control"]),
        ("C(drug, contr.treatment('b'))", ["drug: control vs b", "drug: a:[1] vs b"]),
        ("np.log2(dose) + `body mass`", ["each unit of log2(dose)", "each unit of body mass"]),
        ("C(dose)", ["dose: 4 vs 1"]),
        ("I(dose > 2)", ["each unit of dose > 2"]),
        ("C(heat, contr.sum)", ["heat: no vs the mean of all levels"]),
        (
            "heat * dose",
            [
                "heat: yes vs no, where dose is 0",
                "each unit of dose, where heat is no",
                "interaction of heat: yes vs no × each unit of dose",
            ],
        ),
        (
            "heat / dose",
            [
                "heat: yes vs no, where dose is 0",
                "each unit of dose, where heat is no",
                "each unit of dose, where heat is yes",
            ],
        ),
    ],
)
def test_terms_are_put_in_words(formula, labels):
    levels = {"drug": ["control", "a:[1]", "b"], "heat": ["no", "yes"], "dose": [1.0, 4.0]}
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    table = table.assign(sample=[f"s{i}" for i in range(12)], ct=25.0)
    wells = pb.read(table.assign(**{"body mass": np.arange(12) ** 2 / 7}))
    study = Design.from_wells(wells, Options(formula=formula)).regression
    assert list(term_labels(study).values())[1:] == labels


@pytest.mark.parametrize("sd", [0.003, 0.02, 0.07, 0.15, 0.8])
def test_the_last_digit_is_about_the_first_that_monte_carlo_error_touches(sd):
    """The error is measured here, from many sets of 1,200 independent draws."""
    rng = np.random.default_rng(0)
    for median in (0.043, 1.3, 7.9, 2400):
        draws = median * rng.lognormal(0, sd, (200, 1200))
        ends = np.quantile(draws, [0.5, 0.025, 0.975], axis=1)
        texts = interval_parts(*ends.mean(axis=1))[1].replace(",", "").split(" to ")
        for text, values in zip(texts, ends[1:], strict=True):
            whole, _, decimals = text.partition(".")
            place = -len(decimals) or len(whole) - len(whole.rstrip("0"))
            digits = (whole + decimals).lstrip("0")[: -place if place > 0 else None]
            assert 10.0**place > 0.75 * values.std() or len(digits) <= 2
            assert abs(float(text) - values.mean()) < 0.11 * (ends[2] - ends[1]).mean()


def without_flags(monkeypatch, but=None):
    """Clear every table's flags, but for one flag of which the report has never heard."""
    for name in set(TABLES) - {"diagnostics"}:

        def table(self, *args, name=name, original=getattr(Analysis, name)):  # noqa: B008
            rows = original(self, *args).assign(flags="")
            rows.loc[rows.index[-1], "flags"] = "a new flag" * (name == but)
            return rows

        monkeypatch.setattr(Analysis, name, table)


def with_notes(fit, **attrs):
    wells = fit.analysis.design.wells.copy()
    wells.attrs = attrs
    return replace(fit.analysis, design=replace(fit.analysis.design, wells=wells))


@pytest.mark.parametrize(
    ("table", "where"),
    [
        ("summary", "plain of reference"),
        ("contrasts", "“group: treated vs control” of gene"),
        ("means", "the mean for treated of gene"),
        ("variation", "the SD by well of reference"),
        ("assay", "of reference"),
        ("limits", "the twofold LoQ of reference"),
        ("wells", "[plain] of reference"),
    ],
)
def test_any_flag_of_any_table_is_a_caution(study_fit, table, where, monkeypatch, capsys):
    without_flags(monkeypatch, but=table)
    fit = with_notes(study_fit)
    [caution] = verdict(fit).cautions
    assert caution.flag == "a new flag" and caution.where.endswith(where)
    print_answer(fit)
    said = capsys.readouterr().err
    assert f"a new flag ({caution.where})" in said and "no caution" not in said


@pytest.mark.usefixtures("without_figures")
def test_no_caution_is_said_only_if_nothing_was_raised(study_fit, monkeypatch):
    without_flags(monkeypatch)
    notes = ["Read as a table.", "<b>Odd</b> standards."]
    assert "no caution" in verdict(with_notes(study_fit, notes=notes, warnings=[])).heading
    unsure = verdict(with_notes(study_fit, notes=notes))
    assert "no caution" not in unsure.heading and "Read them all" in unsure.advice[0]
    page = render(with_notes(study_fit, notes=notes, warnings=notes[1:])).decode()
    top = page[: page.index("</header>")]
    assert notes[1] in unescape(top) and notes[1] not in top and notes[0] not in top
    assert "no caution" not in page


def resting_on_the_prior(fit):
    return [x.where for x in verdict(fit.analysis).cautions if x.flag == "rests on the prior"]


def test_a_clean_plate_has_no_caution_for_values_that_no_estimate_depends_on():
    """The standards do not locate one molecule's Ct, and each sample has only one tube."""
    amounts = {"a1": 3e3, "a2": 4e3, "a3": 0, "b1": 2e4, "b2": 3e4}
    wells = pb.simulate(amounts, standards=[1e6, 1e5, 1e4, 1e3], random_seed=1)
    wells["group"] = wells["sample"].str[0].where(wells["sample"].str.match("[ab][12]"))
    with pytest.warns(InputWarning, match="a3"):
        fit = quiet_fit(wells, formula="group")
    for table in (fit.assay(), fit.limits(), fit.variation()):
        assert facts.has_flag(table, "rests on the prior").any()
    assert resting_on_the_prior(fit) == []


def test_limits_from_the_prior_never_look_measured():
    fit = quiet_fit(pb.simulate([3e3, 2e4], standards=[1e6, 1e5, 1e4, 1e3], random_seed=1)).analysis
    said = verdict(fit)
    assert said.state == "clear" and "do not report those as measured" in said.advice[0]
    [lod] = [card for card in cards(fit) if card.label.startswith("LoD")]
    assert lod.detail.endswith("rests on the prior")


@pytest.mark.parametrize("amounts", [{"weak": 8}, {}])
def test_limits_from_the_prior_are_a_caution_for_weak_samples_or_standards_alone(amounts):
    wells = pb.simulate(amounts, standards=[1e6, 1e5, 1e4, 1e3], replicates=1, random_seed=1)
    [where] = resting_on_the_prior(fit := quiet_fit(wells))
    assert "the LoD" in where
    assert "The limits were determined mostly by the prior" in paragraph(fit.analysis)


def test_an_assumed_efficiency_is_a_caution(study_fit):
    [where] = resting_on_the_prior(study_fit)
    assert "the efficiency" in where


def test_a_stray_well_is_named_with_its_sample(demo_fit):
    places = {each.flag: each.where for each in verdict(demo_fit.analysis).cautions}
    assert places["stray well"] == "sample 18; well G1"


def test_a_parameter_that_the_report_does_not_know_is_shown(demo_fit, monkeypatch):
    added = demo_fit.assay().head(1).assign(parameter="row_ct_sd")
    monkeypatch.setattr(Analysis, "assay", lambda *_: added)
    assert cells(tables.parameters(demo_fit.analysis)).Parameter.tolist() == ["row Ct SD"]


def test_warnings_of_the_reader_and_of_the_design_reach_the_top_of_a_saved_report(tmp_path):
    with pytest.warns(InputWarning) as caught:
        wells = pb.simulate([50], standards=[100, 1, 0.01], scale=1000, random_seed=1)
        table = wells.assign(sample_amount=1.0, elution_volume=100.0, template_volume=2.0)
        quiet_fit(table, sample_amount=2).save(tmp_path / "fit.nc")
    found = verdict(pb.load(tmp_path / "fit.nc").analysis)
    listed = [each.meaning for each in found.cautions if each.flag == "warning"]
    assert listed == [str(each.message) for each in caught] and len(listed) == 2
    assert found.advice == []
