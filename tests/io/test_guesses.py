"""What is guessed about a table's rows and set-up, and that each guess is warned of."""

import pandas as pd
import pytest

from pcrbayes.errors import InputError
from pcrbayes.io import read


@pytest.mark.parametrize(
    ("text", "guess"),
    [
        ("sample,Age,CT,NG\na,23,28.41,Undetermined\nb,31,ND,24.12\n", "kept NG as covariates"),
        ("sample,CP,IL6 Ct\na,18.5,28.41\n", "kept IL6 Ct as covariates"),
        ("sample,Ct A,Ct B\na,28.5,28.7\n", "took Ct A, Ct B as targets"),
        ("sample,Ct,Ct\na,17.1,27.1\nb,17.3,25.1\n", "8.9 cycles apart"),
        (",ctrl,drug\nIL6,27.11,24.12\n", "first column has no heading"),
        ("sample,Ct1,Ct2\na,35.5,\n", "a gap may also be a well that was not run"),
        ("sample,ct\na,Undetermined\nb,\n", "other non-detects are written out"),
        ("well,sample,ct\nA1,a,\nA2,b,\n", "no well has a result"),
        ("sample,ct,remark\na,25.1,\na,,evaporated\n", "line 3: .* remark says evaporated"),
        ("sample,ct,Result\na,0,Invalid\nb,31.5,Positive\n", "Result says Invalid"),
        ("sample,tissue,ct\nm1,liver,25.2\nm1,lung,25.3\n", "they differ in tissue"),
        ("sample,week,ct\nplant,1,31.2\nplant,2,31.9\n", "they differ in week"),
        ("sample,Gen,ct\nm1,ACTB,15.2\nm1,IL6,25.3\n", "--column Gen=target"),
        ("Station,Salinity,Cq\nS1,33.4,31.2\nS1,33.4,31.5\nS2,33.8,35.1\n", "Station=sample"),
        ("sample,ct\na,31.2\n,31.5\n,31.4\nb,33.2\n", "line 3: took 2 rows without a name"),
        ("sample,ct,copies\nw1,35.47,5\nw2,31.64,71\nw3,28.11,840\n", "neither round nor"),
        ("role,quantity,ct\nstd,1023,25.1\nstd,987,25.2\n", "as close together as estimates"),
        ("sample,ct,conc,units\na,31.1,2000,gc/L\n", "took gc/L as the unit"),
        ("quantity;ct\n10,000;24,1\n100;31,2\n", 'read quantity "10,000" as 10,'),
        ("sample,ct\nmock,25.5\nMock.,25.7\n", "Kept apart the samples mock, Mock."),
        ("plate,sample,ct\nrun 1,a,25.5\nRun_1,b,27.7\n", "Kept apart the plates run 1, Run_1"),
        ("sample,ct\na,25.5\nb,63.2\n", "Cycles: assumed to be 65"),
        ("Well,Target,Ct,Ct Threshold\nA1,g,25.5,0.1\nA2,g,,0.1\n", "excluded 1 well"),
    ],
)
def test_a_guess_warns_once_and_stays_with_the_table(read_guessing, text, guess):
    wells = read_guessing(text, guess)
    assert read(wells).attrs == wells.attrs


@pytest.mark.parametrize(
    "text",
    [
        "sample,rep,call,Tm,ct\na,1,pos,81.52,35.2\na,2,neg,,\na,3,pos,81.77,38.9\n",
        "sample,quantity,ct\na,3125,25.1\nb,625,27.4\nc,125,29.8\nx,,28.1\n",
        "sample,ct\na,Undetermined\nNTC,\n",
        "sample,IPC Ct,Ct\na,28.5,31.5\n",
    ],
)
def test_ordinary_tables_need_no_guess(read_text, notes, text):
    assert "Guess" not in notes(read_text(text))


def test_a_layout_or_an_option_settles_a_guess(read_text, rows):
    text = "well,Station,ct\nA1,S1,31.2\nA2,S2,35.1\n"
    layout = pd.DataFrame({"well": ["A1", "A2"], "sample": ["S1", "S2"]})
    for options in ({"layout": layout}, {"columns": {"Station": "sample"}}):
        assert rows(read_text(text, **options), "sample") == [("S1",), ("S2",)]


def test_a_refusal_shows_the_guess_that_led_to_it(read_text):
    with pytest.raises(InputError, match=r"beyond the run's 35 cycles.*\nGuess: .*girth was"):
        read_text("sample,girth\na,41.25\n", cycles=35)


def test_names_in_merged_cells_are_repeated(read_guessing, rows):
    text = "Sample,Gene,Ct\npond,eel,31.21\n,eel,\nlake,eel,33.21\n,eel,33.52\n"
    assert rows(read_guessing(text, "that of the sample above"), "sample ct") == [
        ("pond", 31.21),
        ("pond", None),
        ("lake", 33.21),
        ("lake", 33.52),
    ]


def test_the_replicates_on_a_line_are_one_sample(read_text):
    assert read_text("Ct1,Ct2\n25.1,25.2\n31.1,31.4\n")["sample"].tolist() == list("1122")


def test_roles_are_told_by_their_words_and_diagnoses_are_not(read_text):
    wells = read_text("sample,Kind,SQ,ct\na,Std,100,25.5\nb,Unkn,7.7,29.5\nc,NTC,,\n")
    assert wells.role.tolist() == ["standard", "unknown", "blank"]
    wells = read_text("sample,diet,ct\na,standard,25.5\nb,test,29.5\nc,unknown,27.5\n")
    assert set(wells.role) == {"unknown"}


def test_copies_of_each_target_are_estimates_unless_standards_are_marked(read_text, rows):
    text = "sample,Type,N1 Ct,N1 copies\na,Standard,25.5,1000\nb,Unknown,29.5,70\n"
    assert rows(read_text(text), "role quantity") == [("standard", 1000), ("unknown", None)]
    assert set(read_text("sample,N1 Ct,N1 copies\na,25.5,1000\n").role) == {"unknown"}


def test_a_well_that_was_not_run_is_no_non_detect(read_text):
    wells = read_text("sample,ct\na,not tested\nb,Not run\nc,25.5\n")
    assert wells.status.tolist() == ["excluded", "excluded", "detected"]


@pytest.mark.parametrize(
    "name",
    ["pond 1:5", "pond (1/10)", "pond_10x", "Pond 1 in 20", "pond dil", "pond 10^-1", "b 1:5"],
)
def test_a_dilution_in_a_name_is_pointed_out(read_text, notes, name):
    wells = read_text(f"sample,ct\npond,30.1\n{name},32.4\n")
    assert f"The names {name} suggest dilutions" in notes(wells)
    assert "add a column dilution" in notes(wells)
    assert set(wells.dilution) == {1}
    assert "suggest" not in notes(read_text(f"sample,dilution,ct\npond,1,30.1\n{name},5,32.4\n"))


@pytest.mark.parametrize("name", ["pond 11:30", "pond 1/5/24", "pond 2", "Dillon", "10x library"])
def test_other_names_are_not_dilutions(read_text, notes, name):
    assert "suggest" not in notes(read_text(f"sample,ct\npond,30.1\n{name},32.4\n"))
