"""Encodings, containers, limits and damage."""

import csv
import gzip
import io
import re
import warnings

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io import files, read, table

TABLES = {
    "plain": """\
well,sample,target,quantity,ct
A1,top,eel,12500,22.125
A2,low,eel,2.5,34.5
A3,Müller µ,eel,,30.25
A4,NTC,eel,,Undetermined""",
    "thermo": """\
Well,Sample Name,Target Name,Task,Quencher,CT,Quantity
A1,,eel,STANDARD,None,22.125,12500
A2,Müller,eel,UNKNOWN,None,30.25,44.125
A3,,eel,NTC,None,Undetermined,""",
    "cfx": """\
,Well,Fluor,Target,Content,Sample,Cq,Starting Quantity (SQ)
,A01,FAM,eel,Std,,22.125,1250
,A02,FAM,eel,Unkn,Müller,NaN,NaN""",
    "droplets": """\
Well,Sample,Target,Conc(copies/µL),Accepted Droplets,Positives
A01,Müller,eel,123.95,20000,2000
A02,NTC,eel,0,18000,0""",
}


def text(rows, delimiter=",", end="\n"):
    csv.writer(out := io.StringIO(), delimiter=delimiter, lineterminator=end).writerows(rows)
    return out.getvalue()


def numbers(rows, spell):
    return [[spell(c) if re.fullmatch(r"[\d.]+", c) else c for c in row] for row in rows]


def grouped(cell):
    return f"{float(cell):,}".removesuffix(".0")


SAVINGS = {
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "UTF-16 tabs": lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
    "unmarked UTF-16": lambda rows: text(rows).encode("utf-16-be"),
    "Windows": lambda rows: text(rows, end="\r\n").encode("cp1252"),
    "old Mac line ends": lambda rows: text(rows, end="\r").encode(),
    "gzip": lambda rows: gzip.compress(text(rows).encode()),
    "title and blank rows": lambda rows: text(
        [["Ct values, plate 3"], [], *(line for row in rows for line in (row, ["", ""]))]
    ).encode(),
    "upper-case header": lambda rows: text([[c.upper() for c in rows[0]], *rows[1:]]).encode(),
    "spaces": lambda rows: text([[f" {cell} " for cell in row] for row in rows]).encode(),
    "thousands": lambda rows: text(numbers(rows, grouped)).encode(),
    "continental": lambda rows: text(
        numbers(rows, lambda cell: grouped(cell).translate(str.maketrans(",.", ".,"))), ";"
    ).encode(),
}


@pytest.mark.parametrize("name", TABLES)
def test_saving_differently_changes_nothing(write, workbook, name):
    rows = list(csv.reader(TABLES[name].splitlines()))
    expected = read(write(TABLES[name]))
    saved = {way: save(rows) for way, save in SAVINGS.items()}
    for way, content in (saved | {"xlsx": workbook({"a": numbers(rows, float)})}).items():
        pd.testing.assert_frame_equal(read(write(content)), expected, obj=way)


def test_a_code_page_is_guessed_and_named(write, notes):
    names = ["Контрольная проба воды", "Образец почвы из леса", "Речная вода у моста"]
    wells = read(write(text([["sample", "ct"], *([n, "25.5"] for n in names)]).encode("cp1251")))
    assert wells["sample"].tolist() == names
    assert "code page cp1251" in notes(wells)


def test_one_stray_byte_does_not_garble_utf8(write, notes):
    wells = read(write("sample,ct\nÅsa Müller,25.5\n".encode() + b"x\xff,26.5\n"))
    assert wells["sample"][0] == "Åsa Müller"
    assert "1 byte that UTF-8 does not allow" in notes(wells)


def test_names_that_look_the_same_are_the_same(read_text):
    wells = read_text("sample,ct\nÅ 1,25.5\nA\u030a\u00a01\u200b,26.5\n")
    assert set(wells["sample"]) == {"Å 1"}


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("run.eds", b"PK\x03\x04", "damaged"),
        ("run.pcrd", b"\x00\x01", "own run file.*Quantification Cq Results"),
        ("a.csv", ",Cycle,A1,A2\n,1,12.5,13.5\n", "amplification curves of 1 cycle"),
        ("a.csv", "Well,Cycle Number,Target,Rn\nA1,1,g,12.5\n", "amplification curves"),
        ("a.csv", "Well,Target,Temperature,Derivative\nA1,g,60.5,20.5\n", "melt curves"),
        ("a.csv", ",Temperature,B2,B3\n,65,12.51,13.55\n", "melt curves"),
        (
            "a.csv",
            f"well,{','.join(map(str, range(1, 41)))}\nA1{',12.51' * 40}\n",
            "cycles of curves",
        ),
        ("a.csv", "Cycle,liver,lung\n1,12.51,13.55\n", "amplification curves"),
        ("a.csv", ",,1,2\nA,Content,Unkn,\n,Cq,23.4,\n", "plate view.*Cq Results"),
        ("a.csv", "Ch1 Amplitude,Ch2 Amplitude\n900.5,800.5\n", "single droplets"),
        ("a.xls", "<html><table></table></html>", "not RDML"),
        ("a.png", b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not a text table"),
        ("a.xlsx", b"PK\x03\x04 cut short", "damaged"),
        ("a.xls", b"\xd0\xcf\x11\xe0 cut short", "damaged"),
    ],
)
def test_other_files_name_the_export_to_make(write, name, content, advice):
    with pytest.raises(InputError, match=f"^{name} .*{advice}"):
        read(write(content, name))


def test_other_archives(write, archive):
    with pytest.raises(InputError, match="run file without its plate"):
        read(write(archive({"apldbio/sds/plate.xml": "<a/>"}), "renamed.zip"))
    with pytest.raises(InputError, match=r"zip archive with no table in it\. It holds a\.png"):
        read(write(archive({"a.png": "picture"}), "all.zip"))


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match="cannot be opened"):
        read(tmp_path / "absent.csv")
    (tmp_path / "plate 1").mkdir()
    with pytest.raises(InputError, match=r"folder with no table.*plate 1"):
        read(tmp_path)


def test_uncalculated_formulas_warn(write, workbook):
    with pytest.warns(InputWarning, match="formulas"):
        read(write(workbook({"a": [["sample", "ct"], ["x", 25.5], ["y", "=B2+1"]]})))


def test_a_file_that_is_too_large(write):
    with (path := write(b"")).open("wb") as file:
        file.truncate(files.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than 200 MB"):
        read(path)


def test_too_many_rows(write):
    with pytest.raises(InputError, match="more than 5,000,000 rows"):
        read(write(b"ct\n" + b"9\n" * (table.MAX_ROWS + 1)))


def test_too_much_when_unpacked(write, archive, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 1000)
    for content in (gzip.compress(b" " * 1001), archive({"rdml_data.xml": " " * 1001})):
        with pytest.raises(InputError, match="unpacks to more than"):
            read(write(content))


@pytest.mark.parametrize("member", ["xl/worksheets/sheet1.xml", r"xl\worksheets\sheet1.xml"])
def test_a_workbook_with_a_far_cell(write, archive, member):
    sheet = '<c r="A1"><v>1</v></c><c r="XFD1048576"><v>1</v></c>'
    with pytest.raises(InputError, match="spans more than"):
        read(write(archive({member: sheet})))


@pytest.fixture(scope="module")
def originals(workbook, archive):
    rdml = (
        '<rdml><sample id="s"><type>std</type><quantity><value>5</value></quantity></sample>'
        '<experiment><run><react id="1"><sample id="s"/><data><tar id="g"/><cq>20.5</cq>'
        "<adp><cyc>40</cyc></adp></data></react></run></experiment></rdml>"
    )
    others = ["sample,Ct1,Ct2\nx,20.5,>40\n", "ct,1,2\nA,20.5,\n\nsample,1,2\nA,x,y\n", rdml]
    texts = [content.encode() for content in (*TABLES.values(), *others)]
    packed = [
        gzip.compress(texts[0], mtime=0),
        archive({"rdml_data.xml": rdml}),
        workbook({"a": list(csv.reader(TABLES["thermo"].splitlines()))}),
    ]
    return [*texts, TABLES["plain"].encode("utf-16"), *packed]


JUNK = st.binary(max_size=4) | st.text(',;\t\n"-.0159e<> A', max_size=4).map(str.encode)
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), JUNK), max_size=4)


@settings(max_examples=120, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(which=st.integers(0, 10), edits=EDITS, kept=st.just(1.0) | st.floats(0, 1))
@pytest.mark.slow
def test_damage_raises_only_input_error(write, originals, which, edits, kept):
    content = originals[which]
    for where, length, junk in edits:
        start = int(where * len(content))
        content = content[:start] + junk + content[start + length :]
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        try:
            wells = read(write(content[: int(kept * len(content))]))
        except InputError as error:
            assert str(error)
        else:
            pd.testing.assert_frame_equal(read(wells), wells)
