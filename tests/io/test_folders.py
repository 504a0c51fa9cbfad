"""Folders and archives as instruments and labs leave them."""

import pandas as pd
import pytest

from pcrbayes import InputError, InputWarning
from pcrbayes.io import archives, files, read
from tests.io.runs import (
    CTS,
    CURVES,
    CYCLES,
    FLAGS,
    NUMBERS,
    SAMPLES,
    WELLS,
    cfx_columns,
    cfx_folder,
    json_run,
    text,
    thermo_results,
)

pytestmark = pytest.mark.filterwarnings(r"ignore:Flagged \d+ rows? of Il6")

LAYOUT = "well,sample\nA1,{0}\nA2,{0}\n"


def bare(ct):
    return f"well,ct\nA1,{ct}.25\nA2,{ct}.5\n"


def test_a_folder_its_archive_and_its_files_read_alike(write_all, write, archive, notes):
    folder = write_all(cfx_folder() | {"gel.png": "picture", "May.pcrd": "closed"})
    wells = read(folder)
    assert (wells.ct.tolist(), wells.signal_flags.tolist()) == (CTS.tolist(), FLAGS)
    assert len(wells.attrs["signals"].traces) == len(wells.attrs["signals"].melts) == 6
    assert "Did not use 6 files with nothing to add" in notes(wells)
    members = {f"May/{name}": content for name, content in cfx_folder().items()}
    zipped = write(archive(members | {"__MACOSX/May/._a.csv": "\0"}), "May.zip")
    for source in zipped, sorted(folder.glob("*.csv")):
        pd.testing.assert_frame_equal(read(source), wells)


def test_design_and_analysis_gives_quantities_in_a_second_file(write_all):
    results = [list(row) for row in thermo_results()]
    results[1][4] = "STANDARD"
    curve = [[*row, cell] for row, cell in zip(results, ["Quantity", 500, *[7.5] * 5], strict=True)]
    raw = [
        ("Well", "Well Position", "Cycle Number", "X1_M1"),
        *zip(NUMBERS, WELLS, [1] * 6, CTS, strict=True),
    ]
    kinds = {
        "Results": results,
        "Standard Curve Result": curve[:5],
        "Raw Data": raw,
        "Replicate Group Result": [("Sample", "Target", "Cq Mean"), ("lung", "Il6", 22.15)],
    }
    wells = read(write_all({f"pond_{k}_20240131_120000.csv": text(*v) for k, v in kinds.items()}))
    assert (wells["sample"].tolist()[1:], wells.quantity[0], wells.quantity.count()) == (
        SAMPLES[1:],
        500,
        1,
    )


def test_a_study_says_each_thing_once(write_all, read_warned):
    study = {
        f"day {day}/{name}": content
        for day in range(3)
        for name, content in cfx_folder("run", day / 4, [""] * 6).items()
    }
    study["map.csv"] = text(("well", "sample"), *zip(WELLS, SAMPLES, strict=True))
    study["samples.csv"] = "sample,organ\nliver,inner\nlung,inner\nskin,outer\n"
    wells, warned = read_warned(write_all(study))
    assert wells.plate.str[:5].unique().tolist() == ["day 0", "day 1", "day 2"]
    assert wells.signal_flags.tolist() == FLAGS * 3
    assert wells.organ.tolist() == (["inner"] * 4 + ["outer"] * 2) * 3
    assert len(wells.attrs["notes"]) < 15
    assert len(warned) == 1
    assert wells.attrs["notes"][-1:] == warned


def test_like_warnings_are_counted_and_not_raised_again(write_all, read_warned):
    plates = {
        f"{i}.csv": f"sample,ct\nx,2{i}.5\ny,Undetermined\n" + "z,\n" * i for i in range(1, 5)
    }
    wells, [warning] = read_warned(write_all(plates))
    assert warning.endswith(
        "Likewise for 3 others (2.csv, 3.csv, 4.csv): 10 empty Ct cells in all."
    )
    assert read(wells).attrs == wells.attrs


def test_each_plate_takes_its_nearest_layout(write_all):
    study = {"a/cts.csv": bare(20), "b/cts.csv": bare(21), "c/cts.csv": bare(22)}
    study |= {"map.csv": LAYOUT.format("shared"), "b/map.csv": LAYOUT.format("its own")}
    assert read(write_all(study))["sample"].tolist()[::2] == ["shared", "its own", "shared"]


def test_layouts_go_by_the_names_of_their_plates(write_all):
    study = {"p1.csv": bare(20), "p2.csv": bare(21), "maps/p1 layout.csv": LAYOUT.format("x")}
    with pytest.warns(InputWarning, match="p2.csv has no layout"):
        assert read(write_all(study))["sample"].tolist()[::2] == ["x", "p2 A1"]
    folder = write_all({"maps/p2 layout.csv": LAYOUT.format("y")})
    assert read(folder)["sample"].tolist()[::2] == ["x", "y"]
    with pytest.raises(InputError, match="could be the layout"):
        read(write_all({"p1.csv": bare(20)} | dict.fromkeys(["a.csv", "b.csv"], LAYOUT), "rivals"))


def test_a_layout_may_name_a_plate_by_its_folder(write_all):
    folder = write_all({"mon/cts.csv": bare(20), "tue/cts.csv": bare(21)})
    layout = pd.DataFrame({"plate": ["tue", "mon"], "well": "A1", "sample": ["y", "x"]})
    assert read(folder, layout=layout)["sample"].tolist() == ["x", "y"]


@pytest.mark.parametrize(
    ("name", "content", "warning"),
    [
        ("means.csv", "sample,Ct mean\nx,20.37\n", "Skipped .*means.csv has no Ct column"),
        ("copies.csv", "sample,copies\nx,310\n", "Skipped .*copies.csv"),
        ("sheet.csv", "sample,group\nnobody,a\n", "names none of the samples"),
        ("empty.csv", "", "Skipped .*empty.csv is empty"),
        ("blank.csv", "well,sample,ct\n", "Skipped .*blank.csv has a header, but no wells"),
        ("old/cts.csv", "sample,ct\nx,30.5\n", "Did not use the folders old"),
        ("late/second.pcrd", "closed", "Skipped late/second.pcrd, a run file"),
        ("b -  End Point Results.csv", "Well,Sample,End RFU\nA1,q,900\n", "Skipped .*End Point"),
    ],
)
def test_unused_files_that_may_matter_are_warned_of(write_all, name, content, warning):
    folder = write_all({"a.csv": "well,sample,ct\nA1,x,20.25\nA2,x,20.5\n", name: content})
    with pytest.warns(InputWarning, match=warning):
        wells = read(folder)
    assert (wells["sample"].tolist(), set(wells.role)) == (["x", "x"], {"unknown"})


def test_what_is_passed_over_in_silence(write_all, write, archive):
    folder = write_all(
        {"run/a.csv": bare(20), "README.txt": "Plates of May.\nCt values by Kim, see map.\n"}
        | {"out/fit.nc": "saved", "out/wells.csv": bare(20)}
    )
    write(archive({"run/a.csv": bare(20)}), "study/run.zip")
    (folder / "run" / "loop").symlink_to(folder)
    assert read(folder).ct.tolist() == [20.25, 20.5]


def test_a_folder_within_a_run_is_read_if_given(write_all):
    folder = write_all({"a.csv": bare(20), "more/b.csv": bare(21)})
    assert read([folder, folder / "more"]).plate.tolist() == ["a", "a", "b", "b"]


def test_standards_join_the_run_of_their_name(write):
    standards = write("quantity,ct\n1000,22.1\n10,28.9\n", "may3_standards.csv")
    wells = read([standards, write("sample,ct\nx,25.5\n", "may3_samples.csv")])
    assert set(wells.plate) == {"may3_samples"}
    assert read([standards, write("sample,ct\nx,25.5\n", "may4.csv")]).plate.nunique() == 2
    clashing = write("plate,well,quantity,ct\n1,A1,1000,22.1\n", "a.csv")
    with pytest.warns(InputWarning, match="not joined .* both list A1"):
        read([clashing, write("plate,well,sample,ct\n1,A01,x,25.5\n", "b.csv")])


def test_archives_keep_the_limits(write, archive, monkeypatch):
    inner = archive({"a.csv": bare(20) + "\n" * 600})
    assert len(read(write(archive({"../../p.zip": inner}), "study.zip"))) == 2
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(write(archive({"p.zip": inner, "q.zip": inner}), "study.zip"))
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 500)
    with pytest.raises(InputError, match=r"a\.csv is larger than"):
        read(write(inner, "study.zip"))
    monkeypatch.setattr(archives, "MOST_FILES", 1)
    with pytest.raises(InputError, match="more than 1 files"):
        read(write(archive({"a.csv": "", "b.csv": ""}), "study.zip"))


def test_a_damaged_file_in_a_folder_is_an_error(write_all):
    with pytest.raises(InputError, match=r"^b\.xlsx .*damaged.*move it out") as caught:
        read(write_all({"a.csv": bare(20), "b.xlsx": b"PK\x03\x04 cut short"}))
    assert caught.type is InputError


def second_format(name, content, workbook):
    run, _, sheet = name.removesuffix(".csv").rpartition("_")
    return f"{run}.xlsx", workbook({sheet[:31]: [line.split(",") for line in content.splitlines()]})


@pytest.mark.parametrize("form", ["no run", "no dash", "serial number", "twice", "empty extra"])
def test_cfx_folders_as_labs_leave_them(write_all, workbook, form):
    files = cfx_folder()
    forms = {
        "no run": {name.removeprefix("May").lstrip(" -_"): text for name, text in files.items()},
        "no dash": {name.replace(" -  ", "_"): content for name, content in files.items()},
        "serial number": cfx_folder("admin_2024-05-03 10-00-00_CT012345"),
        "twice": files | dict(second_format(*f, workbook) for f in files.items() if "s_" in f[0]),
        "empty extra": files | {"May -  Standard Curve Results.csv": ""},
    }
    wells = read(write_all(forms[form]))
    assert (wells.ct.tolist(), wells.signal_flags.tolist()) == (CTS.tolist(), FLAGS)
    assert len(wells.attrs["signals"].traces) == 6


def test_lightcycler_tables_are_paired_by_their_plates(write_all):
    def table(heading, *cells):
        rows = [("True", 255, f"A{i}", "x", cell) for i, cell in enumerate(cells, 1)]
        return text(("Include", "Color", "Pos", "Name", heading), *rows, sep="\t")

    files = {f"plate{i} abs quant.txt": table("Cp", 20.1 + i, 20.3 + i) for i in (1, 2)}
    files |= {f"plate{i} Tm calling.txt": table("Tm1", 80.5 + i / 2, 81.25) for i in (1, 2)}
    assert read(write_all(files)).tm.tolist() == [81, 81.25, 81.5, 81.25]


@pytest.mark.parametrize(
    "layout",
    [
        "Plate map,1,2\nA,x,y\n",
        "Row,Column,*Sample Name\nA,1,x\nA,2,y\n",
        "well_row,well_col,sample\nA,1,x\nA,2,y\n",
    ],
)
def test_forms_of_layout(write_all, layout):
    assert read(write_all({"a.csv": bare(20), "b.csv": layout}))["sample"].tolist() == ["x", "y"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("mice.csv", "diet,mouse\nrich,m1\npoor,m2\n"),
        ("metadata.csv", "sample,diet,mean weight\nm1,rich,21\nm2,poor,19\n"),
        ("layout.csv", "well,diet\nA1,rich\nA2,poor\n"),
    ],
)
def test_forms_of_sample_sheet(write_all, name, content):
    folder = write_all({"a.csv": "well,sample,ct\nA1,m1,20.25\nA2,m2,21.5\n", name: content})
    assert read(folder).diet.tolist() == ["rich", "poor"]


@pytest.mark.parametrize("case", [str, str.lower])
def test_sample_setup_serves_its_results(write_all, case):
    headings = ("Well", "Well Position", "Sample Name", "Sample Color", "Target Name", "Quantity")
    set_up = [headings, (1, "A1", "liver", "RGB(0 0 9)", "Il6", 500)]
    files = {"a_Results.csv": thermo_results(), "a_Sample Setup.csv": set_up}
    folder = write_all({name: case(text(*rows)) for name, rows in files.items()})
    wells = read(sorted(folder.iterdir()))
    assert (wells.well.tolist(), wells.quantity[0]) == (list(map(case, WELLS)), 500)
    assert wells.columns[-1] == "cycles"


def test_a_run_file_in_another_folder_counts_once(write_all, archive):
    run = json_run()
    run["primary/analysis_result.json"] = run["primary/analysis_result.json"].replace("true", "0")
    files = {"runs/a.eds": archive(run), "exports/b.csv": text(*thermo_results())}
    wells = read(write_all(files))
    assert (wells.plate.tolist(), wells.signal_flags.tolist()) == (["b"] * 6, FLAGS)


def test_curves_that_were_exported_again_without_their_baseline(write_all, archive):
    subtracted = cfx_columns("Cycle", CYCLES, (CURVES - 1990 - 0.2 * CYCLES).round(2))
    files = {"a.eds": archive(json_run()), "a curves.csv": subtracted}
    traces = read(write_all(files)).attrs["signals"].traces
    assert traces["a", "A1", "Il6"].readings.tolist() == CURVES[0].tolist()
    files["a curves.csv"] = cfx_columns("Cycle", CYCLES, CURVES[::-1])
    with pytest.raises(InputError, match="second, different curve"):
        read(write_all(files))
