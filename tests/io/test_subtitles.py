"""Rows that name the target of the rows under them."""

import pytest

BLOCK = "liver,21.5\nlung,\nNTC,\n"


@pytest.mark.parametrize(
    "table",
    [
        f"Sample,Ct\nGAPDH,\n{BLOCK}IL6,\n{BLOCK}",
        f"Sample,Ct\nGAPDH\n{BLOCK}\nIL6\n{BLOCK}",
        f"GAPDH\nSample,Ct\n{BLOCK}IL6,\n{BLOCK}",
        "Well,Sample,Ct\nGAPDH,,\nA1,liver,21.5\nA2,lung,\nA3,NTC,\n"
        "IL6,,\nB1,liver,21.5\nB2,lung,\nB3,NTC,\n",
    ],
)
def test_subtitles_are_targets(read_guessing, table):
    wells = read_guessing(table, "took GAPDH, IL6 as the targets")
    assert wells.target.tolist() == ["GAPDH"] * 3 + ["IL6"] * 3
    assert wells["sample"].tolist() == ["liver", "lung", "NTC"] * 2


@pytest.mark.parametrize(
    "table",
    [
        f"Sample,Ct\n{BLOCK}IL6,\n{BLOCK}",
        "Sample,Ct\nGAPDH,\na,21.5\na,21.6\nIL6,\nb,25.1\nb,25.2\n",
        "Sample,Ct\nGAPDH,\na,21.5\nb,21.6\n\nIL6,\nc,25.1\nd,25.2\n",
    ],
)
def test_possible_subtitles_are_warned_of(read_guessing, table):
    assert set(read_guessing(table, "IL6 .* may be subtitles").target) == {"target"}


def test_non_detects_are_no_subtitles(read_text):
    wells = read_text("Sample,Ct\na,\nb,21.5\nc,\nd,30.5\ne,31.5\n")
    assert wells.status.tolist().count("undetected") == 2
