"""One run's melts in each form in which instruments export them."""

import numpy as np
import pandas as pd
import pytest

from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io import has_other_product, read, write_csv
from tests.io.runs import (
    CTS,
    CURVES,
    CYCLES,
    DEGREES,
    DERIVATIVES,
    FLAGS,
    MELTS,
    NUMBERS,
    SAMPLES,
    TMS,
    WELLS,
    cfx_columns,
    cfx_table,
    text,
    thermo_results,
    thermo_table,
)

pytestmark = pytest.mark.filterwarnings("ignore:Flagged 2 rows of Il6")

RESULTS = text(*thermo_results())
POINTS = [(i, j) for i in range(6) for j in range(len(DEGREES))]
LONG = [("Well", "Well Position", "Reading", "Temperature", "Fluorescence", "Derivative")]
LONG += [
    (NUMBERS[i], WELLS[i], j + 1, DEGREES[j], MELTS[i, j], DERIVATIVES[i, j]) for i, j in POINTS
]
PEAKS = thermo_table(["Tm", "Melt Peak Height"], [61.5] * 6, [3.5] * 6)
PEAKS += thermo_table([], TMS, [900.5] * 6)[1:]


def rdml(cq=True, melt=True):
    reactions = "".join(
        f'<react id="{WELLS[i]}"><sample id="{SAMPLES[i]}"/><data><tar id="Il6"/>'
        + f"<cq>{CTS[i]}</cq>" * cq
        + melt
        * "".join(
            f"<mdp><tmp>{x}</tmp><fluor>{y}</fluor></mdp>"
            for x, y in zip(DEGREES, MELTS[i], strict=True)
        )
        + "</data></react>"
        for i in range(6)
    )
    return f'<rdml version="1.1"><experiment><run id="r">{reactions}</run></experiment></rdml>'


FORMS = {
    "CFX fluorescence": cfx_columns("Temperature", DEGREES, MELTS),
    "CFX derivative": cfx_columns("Temperature", DEGREES, DERIVATIVES),
    "derivative, not negated": cfx_columns("Temp (°C)", DEGREES, -DERIVATIVES),
    "CFX peaks": cfx_table(["Melt Temperature", "Peak Height"], TMS, [900.5] * 6),
    "temperature last, with totals": text(
        (*WELLS, "Temperature"),
        *((*ys, x) for x, ys in zip(DEGREES, MELTS.T, strict=True)),
        ("Total", *MELTS.sum(axis=1)[1:], DEGREES.sum()),
    ),
    "QuantStudio": text(["[Melt Curve Raw Data]"], *LONG),
    "Design & Analysis peaks": text(["# Method: CT", ""], *PEAKS),
    "LightCycler chart": text(
        [cell for pair in zip(WELLS, SAMPLES, strict=True) for cell in ("X", ": ".join(pair))],
        *(
            [cell for y in ys for cell in (x, y)]
            for x, ys in zip(DEGREES, DERIVATIVES.T, strict=True)
        ),
    ),
    "LightCycler peaks": text(
        ("Include", "Color", "Pos", "Name", "Tm1", "Tm2"),
        *(("True", 255, WELLS[i], SAMPLES[i], TMS[i], "") for i in range(6)),
    ),
    "LightCycler raw": text(
        ("SamplePos", "SampleName", "Prog#", "Seg#", "Cycle#", "Temp", "465-510"),
        *((WELLS[i], SAMPLES[i], 2, 3, c, 72, CURVES[i, c - 1]) for i in range(6) for c in CYCLES),
        *((WELLS[i], SAMPLES[i], 3, 3, 1, DEGREES[j], MELTS[i, j]) for i, j in POINTS),
    ),
    "RDES": text(
        ("Well", "Sample", "Sample Type", "Target", "Target Type", "Dye", "Tm", *DEGREES),
        *((WELLS[i], SAMPLES[i], "unkn", "Il6", "toi", "SYBR", "", *MELTS[i]) for i in range(6)),
    ),
}
RESAVED = {
    "as written": str.encode,
    "semicolons": lambda form: form.replace(",", ";").replace(".", ",").encode("cp1252"),
    "tabs, UTF-16": lambda form: form.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "capitals": lambda form: form.upper().encode(),
}


def assert_judged(wells):
    assert wells.signal_flags.tolist() == FLAGS
    assert wells.ct.tolist() == CTS.tolist()
    np.testing.assert_allclose(wells.tm, [84] * 4 + [76.5] * 2, atol=0.55)


@pytest.mark.parametrize(
    ("form", "saved"),
    [
        pytest.param(form, saved, marks=[pytest.mark.validate] * ((i - j) % len(RESAVED) > 0))
        for i, form in enumerate(FORMS)
        for j, saved in enumerate(RESAVED)
    ],
)
def test_each_form_joins_its_results(write, form, saved):
    melts = write(RESAVED[saved](FORMS[form]), "run melt.txt")
    assert_judged(read([write(RESULTS, "run results.csv"), melts]))
    if form != "LightCycler raw":
        with pytest.raises(InputError, match=r"^run melt\.txt holds melt curves .* no Ct"):
            read(melts)


def test_rdml(write):
    assert_judged(read(write(rdml())))
    assert_judged(read([write(rdml(melt=False), "a.rdml"), write(rdml(cq=False), "a melt.rdml")]))


def test_workbooks(write, workbook):
    def region(values):
        header = ["Well", "Well Location", "Target", *(f"Reading {j + 1}" for j in range(61))]
        return [header, *([NUMBERS[i], WELLS[i], "Il6", *values[i].tolist()] for i in range(6))]

    sheets = {
        "Results": thermo_results(),
        "Melt Region Temperature Data": region([DEGREES] * 6),
        "Melt Region Normalized Data": region(MELTS),
    }
    assert_judged(read(write(workbook(sheets), "run.xlsx")))


def test_a_column_of_tms_beside_the_cts(survives):
    wells = read(pd.DataFrame({"sample": SAMPLES, "target": "Il6", "Ct": CTS, "tm": TMS}))
    assert_judged(wells)
    assert list(wells)[-2:] == ["tm", "signal_flags"]
    assert has_other_product(wells).tolist() == [flag != "" for flag in FLAGS]
    survives(wells)


def test_verdicts_stand_until_the_set_up_changes(write, tmp_path):
    wells = read(write(rdml()))
    assert not has_other_product(read(wells.assign(signal_flags=""))).any()
    layout = pd.DataFrame({"well": ["B2", "B3"], "target": "Actb"})
    write_csv(wells, tmp_path / "wells.csv")
    for source in wells, tmp_path / "wells.csv":
        assert not has_other_product(read(source, layout=layout)).any()


def test_melts_that_do_not_belong_are_warned_of(write):
    results, form = write(RESULTS, "run results.csv"), FORMS["CFX derivative"]
    elsewhere = form.replace("A1,A2,A3,B1,B2,B3", "E1,E2,E3,F1,F2,F3")
    with pytest.warns(InputWarning, match="Did not use the melts in run melt.csv .*E1"):
        assert "tm" not in read([results, write(elsewhere, "run melt.csv")])
    warmer = cfx_columns("Temperature", DEGREES + 4, MELTS)
    with pytest.warns(InputWarning, match=r"run peaks\.csv, since they differ by 4\.0 °C"):
        read([results, write(form, "run melt.csv"), write(warmer, "run peaks.csv")])
    with pytest.raises(InputError, match="cut short"):
        read([results, write(form[: form.index("\n,80.0,") + 12], "run melt.csv")])
    with pytest.raises(InputError, match=r'line 2: the melt\'s reading "x" is not a number'):
        read([results, write(form.replace(f",{DERIVATIVES[0, 0]},", ",x,", 1), "run melt.csv")])


@pytest.mark.parametrize("heading", ["Melt Peak", "Melting point (°C)", "Tm value"])
def test_other_headings_of_tm(read_text, heading):
    assert read_text(f"sample,ct,{heading}\nx,25.5,82.1\nx,25.6,82.25\n").tm.tolist() == [
        82.1,
        82.25,
    ]
