"""Concentrations in the source, internal controls and calls, on a simulated survey."""

import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.design.indexing import Design
from pcrbayes.errors import InputWarning
from pcrbayes.results.concentrations import concentrations_table
from tests.conftest import quiet_fit
from tests.experiments import holds, samples
from tests.surveys import survey

WELLS = survey(2, [500, 1e4]).query("target == 'eel'")
SOURCE = ["sample_amount", "sample_unit", "elution_volume", "template_volume", "recovery"]


def test_concentrations_are_the_summary_in_other_units(survey_fit):
    table = survey_fit.concentrations().set_index("sample").query("wells > 0")
    given = survey_fit.analysis.design.wells.groupby("sample").first().loc[table.index]
    factor = given.elution_volume / 2 / given.sample_amount / given.recovery
    for end in ("estimate", "lower", "upper"):
        expected = samples(survey_fit)[end][table.index] * factor
        assert table[end].tolist() == pytest.approx(expected.tolist())
    lod = survey_fit.limits().set_index("limit").estimate["lod"]
    assert table.lod.tolist() == pytest.approx((lod * factor * given.dilution).tolist())
    assert set(table.unit) == {"copies/L"}
    assert holds(table, given.truth)[given.truth > 0].all()


def test_the_control_bounds_or_voids_its_tubes(survey_fit):
    table = samples(survey_fit)
    assert set(table.target) == {"eel"}
    assert table.call[[f"site {i}" for i in range(5)]].tolist() == [
        *("not detected", "quantified", "quantified", "detected", "inconclusive"),
    ]
    assert table["flags"]["site 3"] == "lower bound; inhibited"
    assert table["flags"]["site 4"] == "excluded; invalid; inhibited"
    assert table.upper["site 3"] == np.inf
    assert (
        table.inhibition_probability["site 3"]
        > 0.99
        > 0.01
        > table.inhibition_probability["site 2"]
    )
    assert set(survey_fit.wells().query("target == 'IPC'")["flags"]) == {"control"}


def test_a_calibration_applies_its_control_to_new_wells(survey_fit):
    with pytest.warns(InputWarning):
        table = survey_fit.quantify(survey(3, [1e5, 1e5], delays=[0, 3])).set_index("sample")
    assert ["lower bound" in table["flags"][f"site {i}"] for i in (0, 1)] == [False, True]


def test_options_serve_all_samples_and_a_unit_per_microlitre_needs_no_template():
    wells = WELLS.drop(columns=SOURCE).assign(unit="ng/µL")
    fit = quiet_fit(wells, sample_amount=5, sample_unit="g", elution_volume=100)
    table, summary = fit.concentrations(), fit.summary().query("role == 'unknown'")
    assert table.estimate.tolist() == pytest.approx((20 * summary.estimate).tolist())
    assert set(table.unit) == {"ng/g"}


def test_digital_wells_need_their_dilution_into_the_mix():
    wells = pb.simulate([100], kind="counts", random_seed=1)
    options = {"sample_amount": 2, "sample_unit": "L", "elution_volume": 50, "recovery": 0.5}
    assert holds(quiet_fit(wells.assign(dilution=10), **options).concentrations(), 50_000).all()
    with pytest.warns(InputWarning, match="10 for 2 µL in 20"):
        quiet_fit(wells, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"sample_amount": WELLS.sample_amount.mask(WELLS["sample"] == "site 1")},
            "sample_amount is missing for site 1",
        ),
        ({"template_volume": np.nan}, "template_volume is missing for site 0, site 1"),
        ({"recovery": 35}, "recovery of site 0, site 1 is 35.*a fraction"),
        ({"elution_volume": "lots"}, "elution_volume of site 0, site 1 is lots"),
        ({"elution_volume": np.arange(1.0, len(WELLS) + 1)}, "differs between the wells of site 0"),
        ({"unit": "pM"}, "in pM, which cannot"),
    ],
)
def test_what_is_wrong_with_the_amounts_is_named_before_sampling(changes, message, monkeypatch):
    monkeypatch.setattr("pcrbayes.inference.posterior.Sampler", None)
    with pytest.raises(pb.InputError, match=message):
        quiet_fit(WELLS.assign(**changes))


def test_headings_may_be_written_as_people_do(tmp_path):
    names = {"sample_amount": "Sample amount", "elution_volume": "Elution volume (µL)"}
    WELLS.rename(columns=names).assign(recovery="50%").to_csv(tmp_path / "a.csv", index=False)
    typed, plain = quiet_fit(tmp_path / "a.csv"), quiet_fit(WELLS.assign(recovery=0.5))
    assert typed.concentrations().upper.tolist() == pytest.approx(
        plain.concentrations().upper.tolist()
    )


def test_a_positive_blank_weighs_on_the_low_samples_of_its_own_plate():
    def plate(name, blank):
        cts = {"NTC": [blank, np.nan, np.nan], "one": [38.1, np.nan, np.nan], "none": [np.nan] * 3}
        cts |= {"few": [38.0, 37.1, 37.9], "many": [28.0, 28.1, 28.0]}
        rows = [(f"{sample} {name}", ct) for sample, own in cts.items() for ct in own]
        standards = pb.simulate([], blanks=0, random_seed=1)[["sample", "quantity", "ct"]]
        return pd.concat([standards, pd.DataFrame(rows, columns=["sample", "ct"])]).assign(
            plate=name, cycles=45
        )

    table = samples(quiet_fit(pd.concat([plate("clean", np.nan), plate("dirty", 37.8)])))
    kinds = ["none", "one", "few", "many"]
    clean, dirty = (table.loc[[f"{kind} {name}" for kind in kinds]] for name in ("clean", "dirty"))
    assert clean.call.tolist() == ["not detected", "inconclusive", "detected", "quantified"]
    assert dirty.call.tolist() == ["not detected", "inconclusive", "inconclusive", "quantified"]
    assert clean.presence.is_monotonic_increasing
    assert clean.presence.iloc[0] < 0.1
    assert (dirty.presence.to_numpy() < clean.presence.to_numpy() - 0.2)[1:3].all()


def test_a_negative_is_inconclusive_where_the_positive_control_failed():
    wells = pb.simulate({"pond": 0, "control": 0}, random_seed=1)
    wells.loc[wells["sample"] == "control", "role"] = "positive"
    assert samples(quiet_fit(wells)).call["pond"] == "inconclusive"


def test_standards_alone_have_no_concentrations(survey_fit):
    analysis = survey_fit.analysis
    standards = analysis.design.wells.query("role == 'standard' and target == 'eel'")
    summary = analysis.summary().query("role == 'standard'")
    assert concentrations_table(Design.from_wells(standards), summary, analysis.limits()).empty
