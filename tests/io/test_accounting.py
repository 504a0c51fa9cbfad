"""Whatever is added to a correct table, it is read the same, warned of or refused."""

import csv
import io
import re

import numpy as np
import pytest

from pcrbayes.errors import InputError
from pcrbayes.io import control_as_target
from tests.io.runs import text

WELLS = [f"{row}{column}" for row in "AB" for column in range(1, 7)]
SYNONYMS = {
    "Well": ["well", "WELL", "Well Position", "Pos", "Slot"],
    "Sample": ["sample", "Sample Name", "Sample_ID", "Specimen", "Probe Nr"],
    "Target": ["Gene", "Assay", "target name", "Primer set", "Marker"],
    "Cq": ["Ct", "CT", "Cp", "Cq value", "Wert"],
}


def correct_table(rng):
    """Give the columns of a plain table or an export, in which every well has a Ct of its own."""
    samples, targets = np.repeat(["reed", "moss", "fern"], 4), ["newt", "newt", "toad", "toad"] * 3
    cts = np.repeat(rng.uniform(18, 33, 6), 2) + rng.normal(0, 0.1, 12)
    columns = {"Well": WELLS, "Sample": samples.tolist(), "Target": targets}
    columns["Cq"] = [*cts[:-1].round(3).tolist(), "Undetermined"]
    vendors = [{}, {"Fluor": "SYBR", "Content": "Unkn"}, {"Task": "UNKNOWN", "Quencher": "None"}]
    return columns | {name: [cell] * 12 for name, cell in vendors[rng.integers(3)].items()}


def decoy_columns(rng, columns):
    cts = np.array([*columns["Cq"][:-1], 40])
    return {
        "Cq Mean": np.repeat(cts.reshape(6, 2).mean(axis=1).round(2), 2),
        "Delta Ct": (cts - 18).round(2),
        "Ct (corrected)": (cts + 1.5).round(2),
        "IPC Ct": rng.normal(27, 0.2, 12).round(2),
        "Water temp": rng.uniform(8, 25, 12).round(2),
        "DNA": np.repeat(rng.uniform(10, 40, 3).round(3), 4),
        "Run_ID": [1, 2] * 6,
        "Operator": ["Kim"] * 12,
        "Name": [f"tube {i}" for i in range(12)],
        "primer_set": ["p1"] * 12,
        "Notes": ["Ct looks late", *[""] * 11],
        "Status": ["OK"] * 12,
        "Type": ["water", "soil"] * 6,
        "Copies": (2 ** (38 - cts)).round(1),
        "": rng.uniform(18, 33, 12).round(2),
    }


def as_rows(columns):
    cells = (np.asarray(values, object).tolist() for values in columns.values())
    return [list(columns), *map(list, zip(*cells, strict=True))]


def decoy_sheets(rng, columns):
    """Give sheets that hold no further wells."""
    return {
        "Info": [["File", "D:/CRT study/Ct run.eds"], ["Method", "CT"], ["Date", "3 May"]],
        "Means": [["Sample", "Ct Mean"], ["reed", 21.53], ["moss", 25.11]],
        "Field": [["Sample", "Depth", "pH"], ["reed", 21.53, 7.1], ["CP", 12.25, 6.8]],
        "Copy": as_rows({name: columns[name][:8] for name in ("Sample", "Target", "Cq")}),
        "Map": [["", 1, 2, 3], ["A", "reed", "reed", "reed"], ["B", "moss", "moss", "fern"]],
        "Numbers": [["", 1, 2, 3], ["A", *rng.uniform(18, 33, 3).round(2).tolist()]],
    }


def some(rng, options, most):
    names = rng.permutation(list(options))[: rng.integers(most + 1)]
    return {str(name): options[name] for name in names}


def disguise(rng, columns):
    columns = columns | some(rng, decoy_columns(rng, columns), 3)
    names = {name: str(rng.choice(others)) for name, others in some(rng, SYNONYMS, 2).items()}
    order = rng.permutation(list(columns)) if rng.random() < 0.5 else list(columns)
    header, *rows = as_rows({names.get(name, str(name)): columns[name] for name in order})
    rows = [rows[i] for i in rng.permutation(12)] if rng.random() < 0.5 else rows
    above = [["Ct values of the pond study"], ["Operator", "Kim"], []][: rng.integers(4)]
    below = [[], ["Checked against the Cq of last week"]][: 2 * rng.integers(2)]
    return [*above, header, *rows, *below]


def essentials(samples, targets, cts):
    return sorted(
        (s, t, ct if ct == ct != "Undetermined" else 0)
        for s, t, ct in zip(samples, targets, cts, strict=True)
    )


@pytest.mark.parametrize(
    "seeds", [range(16), pytest.param(range(16, 600), marks=pytest.mark.validate)], ids=str
)
def test_nothing_changes_in_silence(write_all, workbook, read_warned, seeds):
    unchanged, silent = 0, []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        plates = [correct_table(rng) for _ in range(rng.integers(1, 3))]
        sheets = {f"Plate {i}": disguise(rng, plate) for i, plate in enumerate(plates)}
        sheets |= some(rng, decoy_sheets(rng, plates[0]), 2)
        sheets = {str(name): sheets[name] for name in rng.permutation(list(sheets))}
        files = {"book.xlsx": workbook(sheets)} if seed % 2 else {}
        for name, rows in sheets.items() if not files else ():
            csv.writer(stream := io.StringIO()).writerows(rows)
            files[f"{name}.csv"] = stream.getvalue().encode()
        try:
            wells, warned = read_warned(write_all(files, f"case {seed}"))
        except InputError:
            continue
        truth = (
            [c for plate in plates for c in plate[name]] for name in ("Sample", "Target", "Cq")
        )
        same = essentials(*truth) == essentials(wells["sample"], wells.target, wells.ct)
        same &= set(wells.role) == {"unknown"} and wells.plate.nunique() == len(plates)
        unchanged += same
        silent += [seed] * (not same and not warned)
    assert silent == []
    # Refusing everything would not do.
    assert unchanged > len(seeds) / 3


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("sample,ct\n" + "x,Undetermined\n" * 4, "No well amplified on plate plate"),
        ("run,sample,ct\n1,x,20.5\n2,x,23.5\n", "--column run=plate"),
        (
            "day,quantity,ct\n1,100,25.1\n1,10,28.4\n2,100,27.6\n2,10,30.8\n",
            "2.5 cycles apart by day.*--column day=plate",
        ),
        (
            "Well,Fluor,Target,Content,Cq,Gene\nA1,FAM,t,Unkn,20.5,a\nA2,FAM,t,Unkn,25.5,b\n",
            'did not use the column "Gene".*--column Gene=target',
        ),
    ],
)
def test_warnings_name_the_remedy(write, read_warned, content, warning):
    [warned] = read_warned(write(content))[1]
    assert re.search(warning, warned)


def test_a_layout_on_an_unused_sheet(write, workbook, read_warned):
    sheets = {"Cts": [["well", "ct"], ["A1", 20.5]], "Names": [["well", "sample"], ["A1", "x"]]}
    path = write(workbook(sheets), "run.xlsx")
    assert 'give --layout "run.xlsx"' in read_warned(path)[1][0]
    wells, warned = read_warned(path, layout=path)
    assert (wells["sample"].tolist(), warned) == (["x"], [])


def cfx_with(heading, samples, cts, cells):
    rows = zip(samples, cts, cells, strict=True)
    return f"Well,Fluor,Target,Content,Sample,Cq,{heading}\n" + "".join(
        f"A{i},SYBR,,Unkn,{sample},{ct},{cell}\n" for i, (sample, ct, cell) in enumerate(rows, 1)
    )


TWO_GENES = [25.1, 25.2, 21.6, 21.7, 26.1, 26.2, 22.3, 22.4]
GENES = ["il6", "il6", "actb", "actb"] * 2


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        ({"a.csv": cfx_with("Amorce", "xxxxyyyy", TWO_GENES, GENES)}, "--column Amorce=target"),
        ({"a.csv": cfx_with("", [""] * 8, TWO_GENES, GENES)}, "column number 7, whose names"),
        (
            {"a.csv": text(("sample", "ct"), *zip("xxxxyyyy", TWO_GENES, strict=True))},
            "typically 3.7 cycles apart",
        ),
        (
            {"il6.csv": "sample,ct\nx,25.1\ny,26.2\n", "actb.csv": "sample,ct\nx,18.1\ny,18.2\n"},
            "plates actb, il6 were taken as one assay.* 7.5 cycles apart",
        ),
    ],
)
def test_two_genes_do_not_pass_for_replicates(write_all, read_warned, files, warning):
    [warned] = read_warned(write_all(files))[1]
    assert re.search(warning, warned)


def test_an_export_keeps_its_column_of_control_cts(read_text):
    wells = read_text(cfx_with("IC Cq", "xy", [25.1, 31.2], [26.5, 30.25]))
    assert control_as_target(wells, "IC Cq").ct.tolist() == [25.1, 31.2, 26.5, 30.25]
