import numpy as np
import pandas as pd
import pytest

from pcrbayes.design.covariates import days
from pcrbayes.design.options import Options
from pcrbayes.design.preparation import prepare
from pcrbayes.errors import InputError, InputWarning
from tests.studies import nested, series

WELLS, _ = nested(1)
UNKNOWN = WELLS.role == "unknown"
NUMBER = WELLS["sample"].str.extract(r"bottle (\d+)")[0].astype(float)
WELLS = WELLS.assign(
    dose=NUMBER % 4, lab=np.where(UNKNOWN, "ours", ""), tube=WELLS["sample"].where(UNKNOWN, "")
)


def study_of(formula, wells=WELLS):
    return prepare(wells, Options(formula=formula)).regression


@pytest.mark.parametrize(
    ("formula", "variables"),
    [
        ("group + (1 | site)", ["1|site"]),
        ("(1|group/site)", ["1|group", "1|group:site"]),
        ("group + (1 | site) + (1 | dose)", ["1|site", "1|dose"]),
        ("dose + (dose | site)", ["1|site", "dose|site"]),
        ("~ dose + (1 | `site`) + (0 + dose | site)", ["1|site", "dose|site"]),
    ],
)
def test_group_level_effects_are_read_as_lme4_reads_them(formula, variables):
    assert [name for group in study_of(formula).groups for name in group.variables] == variables


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("group + 1 | site", "in parentheses"),
        ("group + (1 | )", "not the name of a column"),
        ("group + (1 | site + dose)", "crossed groups as separate terms"),
        ("group + (1 | river)", "'river', which is not a column"),
        ("group + (1 | lab)", "ours in every sample"),
        ("lab + (1 | site)", "ours in every sample"),
        ("group + (1 | tube)", "only one sample"),
        ("group + (1 | group)", "its own mean"),
        ("(1 | site) + (1 | group:site)", "twice"),
        ("group + site", r"write \(1 \| site\)"),
        ("s(group)", "numbers or dates"),
        ("s(dose, k=2)", "k must be"),
        ("group * s(dose)", "a term of their own"),
        ("group + offset(site)", "needs numbers"),
        ("s(__import__('os').getcwd())", "formula"),
        ("(open('x', 'w') | site)", "formula"),
        ("offset(exec('1'))", "formula"),
    ],
)
def test_a_bad_formula_is_refused_with_its_cause(formula, message):
    with pytest.raises(InputError, match=message):
        study_of(formula)


def test_dates_count_as_days():
    wells = series(1)
    by_day, by_date = (study_of(f"s({name})", wells) for name in ("day", "date"))
    for ours, theirs in zip(
        *(x.smooths[0].at(x.covariates) for x in (by_day, by_date)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    with pytest.raises(InputError, match="day or the month first"):
        study_of(
            "s(date)",
            wells.assign(date="0" + (wells.day % 3 + 1).map("{:.0f}".format) + "/04/2024"),
        )


@pytest.mark.parametrize("written", ["25/12/2024", "12/25/2024", "25.12.2024", "2024/12/25"])
def test_a_date_in_any_clear_form_can_stand_beside_one_in_iso_form(written):
    assert days(pd.Series([written, "2024-12-26 12:00:00"])).diff()[1] == 1.5


def test_a_grouping_that_the_formula_lacks_is_warned_of():
    with pytest.warns(InputWarning, match=r"Add \+ \(1 \| site\) to"):
        study_of("group")
    assert not prepare(nested(1, site_sd=0)[0], Options(formula="group")).cautions


def test_numbered_sites_as_a_slope_are_warned_of():
    wells = nested(1, site_sd=0)[0].assign(site=NUMBER // 4 + 1)
    with pytest.warns(InputWarning, match=r"look like labels.*C\(site\)"):
        study_of("site", wells)
    assert not prepare(wells.rename(columns={"site": "day"}), Options(formula="day")).cautions


def test_groups_on_plates_of_their_own_are_warned_of_unless_standards_tie_them():
    wells = nested(1, site_sd=0)[0]
    wells = wells.assign(plate=np.where(wells.group == "treated", "second", "first"))
    with pytest.warns(InputWarning, match="shift between plates"):
        study_of("group", wells)
    wells.loc[wells.index[~UNKNOWN][::3], "plate"] = "second"
    assert not prepare(wells, Options(formula="group")).cautions


def test_a_sample_with_no_covariates_is_left_out_by_name():
    wells = WELLS.assign(group=WELLS.group.mask(WELLS["sample"] == "bottle 3", ""))
    with pytest.warns(InputWarning, match="1 sample .*: bottle 3"):
        study = study_of("group + (1 | site)", wells)
    assert len(study.samples) == 31
