"""Formulas give what formulaic gives, and run nothing."""

import time

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula

from pcrbayes import InputError
from pcrbayes.design.formulas import model_matrix

TABLE = pd.DataFrame(
    {
        "drug": pd.Categorical(["none", "DMSO", "x y"] * 4, ["none", "DMSO", "x y"]),
        "heat": pd.Categorical(["no"] * 6 + ["yes"] * 6),
        "dose": np.geomspace(0.5, 300, 12),
        "day": [1, 2, 3, 40] * 3,
        "body mass (g)": np.linspace(20, 31, 12) ** 1.1,
    }
)
CODINGS = ["contr.sum", "contr.helmert(scale=True)", "contr.diff", "contr.poly", "contr.SAS"]
CODINGS += ["Treatment('DMSO')", "Treatment(reference='x y')", "Sum", "contrasts=Helmert()"]
CODINGS += ["[[1, 0], [0, 1], [-1, -1]]", "{'a': [1, -1, 0], 'b': [0, 1, -1]}"]
ORDINARY = [
    "1",
    "~ drug * heat",
    "drug / dose",
    "dose %in% heat",
    "(drug + heat + dose)**2 - heat:dose",
    "2:dose",
    'C(drug, contr.treatment("DMSO")) + np.log( dose )',
    "C(drug, contr.treatment(base='x y')):dose",
    "C(drug, levels=['x y', 'none', 'DMSO']) * heat",
    "C(day) + C(day * 24) + C(day // 2) + C(day, contr.treatment(40))",
    *(f"C(drug, {coding})" for coding in CODINGS),
    "I(dose**2) + {dose / 10 - 1} + I(-day % 3) + I(2**-dose)",
    "np.log2(dose + 1) + np.log10(dose) + np.sqrt(day) + np.exp(-dose) + log(day) + np.log1p(day)",
    "np.power(dose, 2) + np.square(day) + np.round(dose, 1) + np.sin(2 * np.pi * day / 24)",
    "center(dose) + scale(day) + scale(np.log(dose), center=False) + standardize(dose)",
    "poly(dose, 3) + poly(day, degree=2, raw=True):heat",
    "bs(dose, df=4) + bs(day, knots=[2, 3], degree=1)",
    "cr(dose, df=3) + cc(day, 3)",
    "Q('body mass (g)') + `body mass (g)` + np.log(`body mass (g)`)",
    "I(dose > 10) + C(dose > 10) + I((drug == 'DMSO') & ~(day >= 3))",
    "np.where(dose > 3, dose, 0) + np.maximum(day, 2) + np.clip(dose, 1, 9)",
    "I(dose - dose.mean()) + I(day / np.std(day)) + drug.isin(['DMSO']) + day.astype('str')",
]


def matrix(formula, table=TABLE):
    return model_matrix(formula, table.__getitem__, len(table))


@pytest.fixture
def no_eval(monkeypatch):
    """Formulaic swallows errors from `eval`, so its calls are counted."""
    calls = []

    def forbid():
        for module in ("stateful_transforms", "variables"):
            name = f"formulaic.utils.{module}.eval"
            monkeypatch.setattr(name, lambda *given: calls.append(given), raising=False)
        return calls

    return forbid


@pytest.mark.parametrize("formula", ORDINARY)
def test_an_ordinary_formula_has_formulaics_names_and_numbers(formula, no_eval):
    expected = pd.DataFrame(Formula(formula).get_model_matrix(TABLE)).astype(float)
    calls = no_eval()
    pd.testing.assert_frame_equal(matrix(formula), expected, check_exact=True)
    assert not calls


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("{open('x')}", r"open\(…\) is not allowed"),
        ("np.load('x')", r"np.load\(…\) is not allowed"),
        ("dose.to_csv('x')", "not allowed"),
        ("I(dose.__class__)", "not allowed"),
        ("{[x for x in dose]}", "not allowed"),
        ("{(lambda: dose)()}", "not allowed"),
        ("{f'{dose}'}", "cannot be used"),
        ("Q(drug)", "not allowed"),
        ("center(dose, _state=1)", "not allowed"),
        ("C(drug, **dose)", "not allowed"),
        ("C(drug, contr.treatment(print(1)))", "not allowed"),
        ("exp10(dose)", "not allowed"),
        ("center(print(1)) ~ dose", "one right-hand side"),
        ("center(print(1)) + `~`", "one right-hand side"),
        ("center(print(1)) +~ dose", "one right-hand side"),
        ("drug | heat", "one right-hand side"),
        ("np.log(dose, dose)", "too many arguments"),
        ("np.log(drug)", "drug is not numeric"),
        ("C(drug, contr.treatment('water'))", "water.* not among"),
        ("C(drug, levels=['none', 'DMSO'])", "leave out 'x y'"),
        ("dose +", r"misplaced\. dose ⧛\+⧚"),
        ("I(dose +)", "cannot be used"),
        ("I(9**9**9**9)", "there is no column"),
        ("I('a' * 10**12)", "not numeric"),
        ("I(drug.astype('str') * 10**12)", "not numeric"),
        ("I([1] * 10**12)", "not allowed"),
        ("I(1 << 10**12)", "not allowed"),
        ("poly(dose, 10**9)", "degree can be at most 50"),
        ("bs(dose, None, None, 10**9)", "degree can be at most 50"),
        ("cr(dose, df=10**9)", "df can be at most 50"),
        ("np.round(dose, -10**9)", "digits can be at most 50"),
        ("poly(poly(dose, 5), 5, raw=True)", "one column"),
        ("dose**999999999", "whole number from 1 to 6"),
        ("dose**(999999999 + 1)", "whole number from 1 to 6"),
        ("*".join(f"x{i}" for i in range(40)), "too many terms"),
        (":".join(f"C(day + {i})" for i in range(40)), "interaction of more than 6"),
        (":".join(f"poly(dose + {i}, 11)" for i in range(6)), "more than 5000 columns"),
        ("I(" + "(" * 900 + "dose" + ")" * 901, "cannot be used"),
        ("dose + " * 1000, "more than 2000 characters"),
    ],
    ids=lambda text: text[:30],
)
def test_anything_else_is_refused_at_once(formula, message, no_eval):
    calls, start = no_eval(), time.process_time()
    with pytest.raises(InputError, match=message):
        matrix(formula)
    assert not calls
    assert time.process_time() - start < 5


def test_whole_numbers_do_not_wrap_around():
    assert matrix("I(day**13)").iloc[3, 1] == 40.0**13


@pytest.mark.parametrize("name", ["Treatment", "center", "C", "cell.type"])
def test_a_column_can_have_the_name_of_a_function(name):
    result = matrix(
        f"C(`{name}`)" if name == "Treatment" else name, TABLE.rename(columns={"heat": name})
    )
    assert result.iloc[:, 1].tolist() == [0] * 6 + [1] * 6
