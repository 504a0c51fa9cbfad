"""One simulated plate of curves, in each form that instruments and people give it."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io import read
from pcrbayes.signals.curves import fit_curves

CYCLES = np.arange(1, 41)
WELLS = ["A1", "A2", "A3", "A4", "B1", "B2"]
SAMPLES = ["high", "mid", "low", "pond", "lake", "NTC"]


def curves(middles, seed=0):
    noise = np.random.default_rng(seed).normal(0, 2, (len(middles), len(CYCLES)))
    return (2000 + 1500 * expit(0.65 * (CYCLES - np.c_[middles])) + noise).round(2)


CURVES = curves([18, 24, 30, 27, 21, 90])
CTS = fit_curves(CURVES).ct
INSTRUMENT = [f"{ct - 1:.2f}" if ct > 0 else "NaN" for ct in CTS]
LONG = [(i, cycle, CURVES[i, cycle - 1]) for i in range(len(WELLS)) for cycle in CYCLES]


def text(*rows, sep=","):
    return "".join(sep.join(map(str, row)) + "\n" for row in rows)


def wide(values=CURVES, cycles=CYCLES):
    rows = zip(WELLS, SAMPLES, values, strict=True)
    return text(("well", "sample", *cycles), *((*labels, *curve) for *labels, curve in rows))


def cfx_curves(values=CURVES):
    return text(("", "Cycle", *WELLS), *(("", c, *values[:, c - 1]) for c in CYCLES))


def cfx_results(*dyes, cts=INSTRUMENT):
    rows = [
        ("", f"{well[0]}0{well[1]}", dye, target, "Unkn", sample, ct)
        for dye, target in dyes
        for well, sample, ct in zip(WELLS, SAMPLES, cts, strict=True)
    ]
    return text(("", "Well", "Fluor", "Target", "Content", "Sample", "Cq"), *rows)


def rdml(cq=""):
    reactions = "".join(
        f'<react id="{well}"><sample id="{sample}"/><data><tar id="IL6"/>{cq}'
        + "".join(f"<adp><cyc>{c}</cyc><fluor>{curve[c - 1]}</fluor></adp>" for c in CYCLES)
        + "</data></react>"
        for well, sample, curve in zip(WELLS, SAMPLES, CURVES, strict=True)
    )
    return f'<rdml version="1.1"><experiment><run id="r">{reactions}</run></experiment></rdml>'


SETUP = [("Well", "Well Position", "Sample Name", "Target Name", "Task", "Reporter", "Quantity")]
SETUP += [(i + 1, WELLS[i], SAMPLES[i], "IL6", "UNKNOWN", "FAM", "") for i in range(6)]
THERMO = [("Well", "Cycle", "Target Name", "Rn", "Delta Rn")]
THERMO += [(i + 1, int(c), "IL6", float(f), 0.5) for i, c, f in LONG]
LIGHTCYCLER = text(
    ["Raw Data - Experiment: run (Run on LCS480 1.5)"],
    ("SamplePos", "SampleName", "Prog#", "Seg#", "Cycle#", "Time", "Temp", "465-510"),
    *((WELLS[i], SAMPLES[i], 2, 3, c, 900 * c, 71.9, f) for i, c, f in LONG),
    *((well, "x", 3, 3, 1, 99000 + t, 60 + t, 50 - t) for well in WELLS for t in range(30)),
    sep="\t",
)
FORMS = {
    "wide": wide(),
    "wide, decimal commas": wide().replace(",", ";").replace(".", ","),
    "wide, with a mean": wide() + text(("Mean", "", *CURVES.mean(axis=0))),
    "wide, worded cycles": wide(cycles=[f"Cycle {c}" for c in CYCLES]),
    "long": text(("well", "cycle", "fluorescence"), *((WELLS[i], c, f) for i, c, f in LONG)),
    "long, by cycle": text(
        ("Well", "Cycle", "Fluor", "RFU"),
        *((WELLS[i], c, "FAM", f) for i, c, f in sorted(LONG, key=lambda row: -row[1])),
    ),
    "CFX": cfx_curves(),
    "columns, with remarks": text(
        ("Cycle", *WELLS, "Note"), *((c, *CURVES[:, c - 1], "seen") for c in CYCLES)
    ),
    "Design & Analysis": text(
        ["# File Name: run.eds"],
        ("Well", "Well Position", "Cycle Number", "Target", "Rn", "dRn", "Sample", "Omit"),
        *((i + 1, WELLS[i], c, "IL6", f'"{f:,.3f}"', 0, SAMPLES[i], "false") for i, c, f in LONG),
    ),
    "QuantStudio, no results": text(
        ["[Sample Setup]"], *SETUP, [], ["[Amplification Data]"], *THERMO, sep="\t"
    ),
    "LightCycler 480": LIGHTCYCLER,
    "LightCycler chart": text(
        [cell for pair in zip(WELLS, SAMPLES, strict=True) for cell in ("X", ": ".join(pair))],
        *([cell for f in CURVES[:, c - 1] for cell in (c, f)] for c in CYCLES),
        sep="\t",
    ),
    "RDML, no Cq": rdml(),
    "RDML, NaN": rdml("<cq>NaN</cq>"),
    "RDES, no Cq": text(
        ("Well", "Sample", "Sample Type", "Target", "Target Type", "Dye", "Cq", *CYCLES),
        *((WELLS[i], SAMPLES[i], "unkn", "IL6", "toi", "FAM", "", *CURVES[i]) for i in range(6)),
        sep="\t",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_cts(read_text, survives, form):
    wells = read_text(FORMS[form])
    assert wells.well.tolist() == WELLS
    np.testing.assert_allclose(wells.ct, CTS, atol=1e-6)
    assert wells.status.tolist() == ["detected"] * 5 + ["undetected"]
    assert set(wells.cycles) == {40}
    assert list(wells)[11:] == ["delay", "delay_sd", "signal_flags"]
    survives(wells)


def test_data_frames():
    frame = pd.DataFrame(CURVES, columns=CYCLES).assign(sample=SAMPLES)
    np.testing.assert_allclose(read(frame).ct, CTS, atol=1e-6)
    long = frame.melt("sample", var_name="cycle", value_name="fluorescence")
    np.testing.assert_allclose(read(long).ct, CTS, atol=1e-6)
    columns = pd.DataFrame(CURVES.T, pd.Index(CYCLES, name="Cycles"), SAMPLES)
    assert read(columns)["sample"].tolist() == SAMPLES


def test_replicates_without_wells_follow_one_another(read_text):
    wells = read_text(text(("sample", "cycle", "rn"), *(("pond", c, f) for _, c, f in LONG)))
    np.testing.assert_allclose(wells.ct, CTS, atol=1e-6)


def test_a_late_first_cycle_does_not_move_the_cts(read_text):
    np.testing.assert_allclose(read_text(wide(CURVES[:, 2:], CYCLES[2:])).ct, CTS, atol=0.02)


def test_a_workbook_keeps_its_cts_unless_asked(write, workbook, survives):
    results = [(*SETUP[0], "CT", "Quencher", "Omit")]
    results += [(*SETUP[i + 1], INSTRUMENT[i], "", str(i == 3)) for i in range(6)]
    path = write(workbook({"Amplification Data": THERMO, "Results": results}), "run.xlsx")
    default, ours = read(path), read(path, ct_from="curves")
    assert list(default)[-1] == "cycles"
    np.testing.assert_array_equal(ours.instrument_ct, default.ct)
    np.testing.assert_allclose(ours.ct, CTS, atol=0.05)
    assert (ours.status[3], ours.signal_flags[3]) == ("excluded", "it was omitted")
    assert default.attrs["signals"].curves["run", "A2", "IL6"].ct == ours.ct[1]
    pd.testing.assert_frame_equal(read(default, ct_from="curves"), ours)
    pd.testing.assert_frame_equal(read(ours, ct_from="curves"), ours)
    survives(ours)

    broken = write(workbook({"Amplification Data": THERMO * 2, "Results": results}), "b.xlsx")
    np.testing.assert_array_equal(read(broken).ct, default.ct)
    with pytest.raises(InputError, match=r"row 243: cycle 1 comes a second time"):
        read(broken, ct_from="curves")


def test_cts_in_the_table_of_curves(read_text):
    rows = ((WELLS[i], INSTRUMENT[i], c, f) for i, c, f in LONG)
    wells = read_text(text(("well", "Cq", "cycle", "rfu"), *rows), ct_from="curves")
    np.testing.assert_allclose(wells.ct - wells.instrument_ct, CTS * 0 + 1, atol=0.01)
    assert list(wells)[-1] == "signal_flags"


def test_cfx_files_join_by_run_and_dye(write, rows):
    other = curves([33, 25, 19, 90, 90, 90], seed=1)
    name = "runs/{} -  Quantification {}.csv".format
    write(cfx_curves(), name("May", "Amplification Results_FAM"))
    folder = write(cfx_curves(other), name("May", "Amplification Results_HEX")).parent
    assert rows(read(folder), "plate target")[::6] == [("May", "FAM"), ("May", "HEX")]

    write(cfx_results(("HEX", "IC"), ("FAM", "IL6")), name("May", "Cq Results"))
    write(",Temperature,A1,A2\n,65,12.5,13.5\n", "runs/May - Melt Curve RFU Results.csv")
    with pytest.warns(InputWarning, match="(?s)1 more.* Cts or samples disag.*Skipped .*melt curv"):
        wells = read(folder, ct_from="curves")
    np.testing.assert_allclose(wells.ct, [*fit_curves(other).ct, *CTS], atol=1e-6)


def test_files_of_any_name_join_if_their_cts_agree(write):
    second = CURVES[[2, 0, 1, 4, 3, 5]]
    cts = [INSTRUMENT[i] for i in (2, 0, 1, 4, 3, 5)]
    files = [write(cfx_curves(second), "a.csv"), write(cfx_curves(), "b.csv")]
    files += [write(cfx_results(("FAM", "IL6")), "c.csv")]
    files += [write(cfx_results(("FAM", "IL6"), cts=[*cts[:4], "22.5", "NaN"]), "d.csv")]
    with pytest.warns(InputWarning, match="Guess: a.csv was joined to the results in d.csv"):
        wells = read(files, ct_from="curves")
    assert wells.plate.tolist() == ["c"] * 6 + ["d"] * 6
    assert (wells.ct - wells.instrument_ct).dropna().between(0, 2).all()
    with pytest.warns(InputWarning, match="(?s)a plate of its own"):
        assert len(read([files[0], files[2]])) == 12


def test_results_take_one_set_of_curves(write):
    first, second = write(cfx_curves(), "run raw.csv"), write(cfx_curves(CURVES + 99), "next.csv")
    results = write(cfx_results(("FAM", "IL6")), "run Cq.csv")
    wells = read([second, first, results])
    assert wells.plate.tolist() == ["next"] * 6 + ["run Cq"] * 6
    with pytest.raises(InputError, match="second, different curve for well A01"):
        read([first, second.rename(second.with_name("run raw 2.csv")), results])


def test_lightcycler_raw_text_joins_its_cp_table(write):
    table = text(
        ["Experiment: run  Selected Filter: SYBR Green I / HRM Dye (465-510)"],
        ("Include", "Color", "Pos", "Name", "Cp", "Concentration", "Standard", "Status"),
        *(("True", 255, WELLS[i], SAMPLES[i], INSTRUMENT[i], "", 0, "") for i in range(6)),
        sep="\t",
    )
    files = write(LIGHTCYCLER, "run raw.txt"), write(table, "run_Cq.txt")
    assert len(read(files).attrs["signals"].curves) == 6
    np.testing.assert_allclose(read(files, ct_from="curves").ct, CTS, atol=1e-6)


def test_a_layout_names_the_standards_that_judge_inhibition(write):
    slow = CURVES.copy()
    slow[3:5] = 2000 + 1500 * expit(0.4 * (CYCLES - 27)) + CURVES[5] - 2000
    layout = pd.DataFrame({"well": WELLS, "sample": SAMPLES, "quantity": [1e4, 1e2, 1, 0, 0, 0]})
    wells = read(write(cfx_curves(slow)), layout=layout.assign(delay="long"))
    assert wells.signal_flags.str.contains("inhibited").tolist() == [0, 0, 0, 1, 1, 0]
    assert (wells.delay[3:5] > 1).all()
    assert set(wells.delay_covariate) == {"long"}


def test_curves_at_either_end_of_the_run(read_text, survives):
    wells = read_text(wide(curves([18, 24, 30, 4, 45.5, 90])))
    assert wells.status.tolist()[3:] == ["early", "late", "undetected"]
    assert wells.ct[3] < 7 and 35 < wells.ct[4] < 40
    assert "unfinished" in wells.signal_flags[4]
    survives(wells)


@pytest.mark.parametrize(
    ("cells", "value", "reason"),
    [(9, "", "gaps"), (39, "err", '"err" is not a number'), (slice(40), 7, "constant")],
)
def test_a_faulty_curve_is_excluded(read_text, survives, cells, value, reason):
    values = CURVES.astype(object)
    values[1, cells] = value
    with pytest.warns(InputWarning, match=rf"Excluded 1 row \(A2\): .*{reason}"):
        wells = read_text(wide(values))
    assert (wells.status[1], wells.cycles[1]) == ("excluded", 40)
    assert reason in wells.signal_flags[1]
    survives(wells)


@pytest.mark.parametrize(
    ("content", "options", "problem"),
    [
        (wide(CURVES[:, :5], CYCLES[:5]), {}, "curves of 5 cycles"),
        (wide(CURVES * 0 + 1), {}, "line 2: .*constant"),
        (wide(5500 - curves([20, 21, 20, 21, 20, 20])), {}, "line 2: .*melt"),
        (wide(cycles=CYCLES + 59), {}, "melt curves"),
        (wide(cycles=CYCLES + 16), {}, "not clearly the cycles"),
        (wide(np.random.default_rng(0).uniform(20, 30, (6, 40))), {}, "Cts of samples"),
        (wide().replace("A2,", "A2,x,"), {}, "line 3: .*more cells"),
        (cfx_curves().replace(",7,", ",7.5,"), {}, 'line 8: "7.5" is not the number of a cycle'),
        (wide(), {"ct_from": "instrument"}, "no Cts of the instrument"),
        ("sample,ct\npond,25.5\n", {"ct_from": "curves"}, "no amplification curves"),
        (wide(), {"ct_from": "raw"}, 'must be "instrument" or "curves"'),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_refusals(read_text, content, options, problem):
    with pytest.raises(InputError, match=problem):
        read_text(content, **options)


def test_two_kinds_of_ct_for_one_target_are_warned_of(write):
    with pytest.warns(InputWarning, match="each kind needs its own standards"):
        wells = read([write(wide(), "a.csv"), write("sample,ct,delay\npond,25.5,3\n", "b.csv")])
    assert np.isnan(wells.delay[6]) and wells.signal_flags[6] == ""
    assert wells.delay_covariate[6] == 3


def test_signals_follow_their_rows(write):
    first, second = read(write(wide(), "a/run.csv")), read(write(wide(CURVES[::-1]), "b/run.csv"))
    curves = read([first[::-1][:3], second]).attrs["signals"].curves
    assert len(curves) == 9
    np.testing.assert_array_equal(curves["plate 1: run", "B1", "target"].readings, CURVES[4])
    np.testing.assert_array_equal(curves["plate 2: run", "B1", "target"].readings, CURVES[1])


def test_real_curves_agree_with_the_instrument(shared, survives):
    wells = read(shared / "exports/thermo/qs6_v1_stdcurve.xlsx", ct_from="curves")
    assert (wells.ct.isna() == wells.instrument_ct.isna()).all()
    assert (wells.ct - wells.instrument_ct).std() < 0.2
    survives(wells)


def test_a_long_table_may_end_in_totals_but_not_change_its_labels(read_text):
    rows = [(WELLS[i], SAMPLES[i], cycle, value) for i, cycle, value in LONG]
    header = ("well", "sample", "cycle", "fluorescence")
    wells = read_text(text(header, *rows, ("Total", "", 4920, 1e5)))
    assert wells.ct.tolist() == pytest.approx(CTS, abs=0.01, nan_ok=True)
    rows[5] = ("A1", "hihg", *rows[5][2:])
    with pytest.raises(InputError, match='line 7: the label "hihg" differs'):
        read_text(text(header, *rows))
