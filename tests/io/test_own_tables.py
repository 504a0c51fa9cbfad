"""Invented tables as field and clinical labs keep them, with covariates in the range of Cts."""

import shlex
import warnings

import pytest

from pcrbayes.cli.options import renamings
from pcrbayes.errors import InputError, InputWarning

# Each table, its Cts by target, and what must be guessed to read it.
READ = {
    "ocean cast": (
        """
        Sample,Lat,Long,Depth_m,Temperature,Salinity,Fluorescence,Cq
        cast 1,44.6512,24.11,25.5,11.23,33.41,0.8,31.22
        cast 1,44.6512,24.11,25.5,11.23,33.41,0.8,31.57
        cast 2,44.8103,24.43,50.0,9.41,33.87,0.4,
        """,
        {"target": [31.22, 31.57, None]},
        None,
    ),
    "estuary survey": (
        """
        Sample,decimalLatitude,waterTemp,sal_ppt,DO (mg/L),Secchi,goby,mitten crab
        dock,37.7712,16.42,28.15,7.91,5.25,33.18,Undetermined
        slough,38.0514,19.07,12.63,6.44,6.75,30.72,35.61
        """,
        {"goby": [33.18, 30.72], "mitten crab": [None, 35.61]},
        "goby, mitten crab were taken for Cts by the values alone, and decimalLatitude",
    ),
    "swab register": (
        """
        Sample ID,Age,Sex,BMI,Body temp,Days since onset,N gene,RNase P
        P01,34.5,F,22.41,38.2,5,24.31,27.88
        P02,47.2,unknown,27.13,36.9,12,Undetermined,28.41
        """,
        {"N gene": [24.31, None], "RNase P": [27.88, 28.41]},
        "N gene, RNase P were taken",
    ),
    "malaria cohort": (
        """
        Sample No,age_years,Haemoglobin,MUAC (cm),Weight,varATS Ct,18S Ct
        101,6.5,10.8,15.25,19.4,28.41,30.12
        102,11.25,12.1,18.75,31.7,No Ct,No Ct
        """,
        {"varATS": [28.41, None], "18S": [30.12, None]},
        None,
    ),
    "wastewater log": (
        """
        sample,flow_mgd,temp_C,N1_ct,N1_copies,PMMoV Cq,recovery %
        week 1,22.5,14.1,33.12,41.2,24.11,18.5
        week 2,25.1,13.6,ND,0,24.61,22.4
        """,
        {"N1": [33.12, None], "PMMoV": [24.11, 24.61]},
        None,
    ),
    "amphibian swabs": (
        """
        Sample,SVL (mm),Mass_g,Air temp,Rep1,Rep2,Mean Ct
        frog 1,42.5,8.25,21.5,31.42,31.58,31.5
        frog 2,38.1,6.75,19.5,35.11,35.71,35.41
        """,
        {"target": [31.42, 31.58, 35.11, 35.71]},
        None,
    ),
    "soil cores": (
        """
        Sample;Moisture;Bodenwert;16S
        core 1;22,41;31,25;14,21
        core 1;22,41;31,25;14,37
        core 2;18,93;27,75;15,02
        core 2;18,93;27,75;15,11
        """,
        {"16S": [14.21, 14.37, 15.02, 15.11]},
        "16S was taken for Cts by the values alone, and Moisture, Bodenwert not",
    ),
    "expression with two header rows": (
        """
        ,,GAPDH,,,IL6,,
        Sample,Weight,Ct1,Ct2,Mean,Ct1,Ct2,Mean
        m1,24.5,17.21,17.31,17.26,27.11,27.45,27.28
        m2,26.1,17.51,17.61,17.56,25.11,ND,25.11
        """,
        {"GAPDH": [17.21, 17.31, 17.51, 17.61], "IL6": [27.11, 27.45, 25.11, None]},
        "two rows were joined",
    ),
    "replicates numbered under their targets": (
        """
        Sample,Age,HPV16,,HBB,
        ,,1,2,1,2
        c1,31.5,27.21,27.32,24.11,24.45
        """,
        {"HPV16": [27.21, 27.32], "HBB": [24.11, 24.45]},
        "two rows were joined",
    ),
    "units under the header": (
        """
        Sample,Temp,trout,eel
        ,°C,Ct,Ct
        weir,14.2,33.41,35.02
        ford,15.1,31.22,No Ct
        """,
        {"trout": [33.41, 31.22], "eel": [35.02, None]},
        "trout Ct, eel Ct",
    ),
    "a mean that is each well's own": (
        """
        Well,Sample,Latitude,CqMean
        A1,reef 1,12.4312,29.84
        A2,reef 1,12.4312,30.12
        """,
        {"target": [29.84, 30.12]},
        "CqMean, is called a mean",
    ),
    "liquid biopsy": (
        """
        Sample,Age,ctDNA (ng/mL),CT score,Cycle threshold (Ct)
        b1,48.5,12.41,14,31.52
        """,
        {"target": [31.52]},
        None,
    ),
    "oysters by channel": (
        """
        Well,Sample,Shell length,Channel,Cq
        A1,o1,41.5,FAM,29.14
        A1,o1,41.5,HEX,24.37
        """,
        {"FAM": [29.14], "HEX": [24.37]},
        None,
    ),
    "a river's channels": (
        """
        Sample,Channel,Discharge,Cq
        r1,main,31.5,29.14
        r2,side,12.5,32.37
        """,
        {"target": [29.14, 32.37]},
        None,
    ),
    "genes under a title": (
        "Ct values\nMYC,GAPDH\n29.81,22.64\nNo Ct,No Ct\n",
        {"MYC": [29.81, None], "GAPDH": [22.64, None]},
        "by the values alone",
    ),
    "genes with units and decimal commas": (
        "MYC;GAPDH\n-;-\n29,81;22,64\n```\n",
        {"MYC": [29.81], "GAPDH": [22.64]},
        "for units",
    ),
    "written by R": (
        '"sample" "depth" "ct"\n"1" "pond 1" 12.5 31.2\n"2" "pond 2" 22.5 NA\n',
        {"target": [31.2, None]},
        None,
    ),
}
FOREIGN = "Probe;Tiefe;Forelle;Aal\na;12,5;33,41;35,02\nb;20,5;31,77;34,11\nc;7,5;32,05;34,26\n"


def cts(wells):
    values = wells.ct.astype(object).where(wells.ct.notna(), None)
    return {target: values[wells.target == target].tolist() for target in wells.target.unique()}


def advice(message, start=""):
    """Give the renamings of the first run of --column options after some words."""
    words = shlex.split(message[message.index("--column", message.index(start)) :].split(". ")[0])
    options = [words[i + 1].rstrip(".") for i, word in enumerate(words) if word == "--column"]
    return renamings(options)


@pytest.mark.parametrize("name", READ)
def test_covariates_never_pass_for_cts(read_text, read_guessing, name):
    text, expected, guess = READ[name]
    assert cts(read_guessing(text, guess) if guess else read_text(text)) == expected


@pytest.mark.parametrize(
    "text",
    [READ["estuary survey"][0], "sample,a_1,a_2,b_1,b_2\nx,20.5,21.5,22.5,23.5\n"],
    ids=["targets", "replicates"],
)
def test_the_advice_settles_a_guess_and_keeps_the_reading(read_guessing, read_text, notes, text):
    guessed = read_guessing(text, "by the values alone")
    assert cts(read_text(text, columns=advice(notes(guessed)))) == cts(guessed)


def test_advice_that_is_half_followed_does_not_lose_a_target(read_guessing):
    wells = read_guessing(READ["swab register"][0], "kept RNase P", columns={"N gene": "N Ct"})
    assert set(wells.target) == {"N"}


def test_two_readings_are_refused_with_the_options_for_each(read_text, read_guessing):
    with pytest.raises(InputError, match="Tiefe has fewer decimals") as refusal:
        read_text(FOREIGN)
    message = str(refusal.value)
    without = read_guessing(FOREIGN, "Forelle, Aal were", columns=advice(message))
    assert list(cts(without)) == ["Forelle", "Aal"]
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        with_all = read_text(FOREIGN, columns=advice(message, "If all"))
    assert list(cts(with_all)) == ["Tiefe", "Forelle", "Aal"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Sample,Lat,Depth,Temperature,Fluorescence\ns,44.61,25.5,11.23,8.5\n", "neither a Ct"),
        ("Sample,Age,Viral load,Result\ns,44.5,25.51,31.25\n", "neither a Ct"),
        ("Temperature,Salinity\n11.23,33.41\n", "neither a Ct"),
        ("Sample,N1,N2,Units\ns,12.41,31.72,copies/L\n", "unit copies/L shows"),
        ("Sample,N1\na,12.41\nb,31.72\nc,22.85\nd,412.77\n", 'N1 has "412.77" in line 5'),
        ("Sample,Girth,Avg Ct\ns,31.25,25.51\n", "single wells, only Avg Ct"),
        ("Sample,Age,ΔΔCt\ns,31.5,5.51\n", "single wells, only ΔΔCt"),
        ("Sample,Age,d_Ct\ns,31.5,5.51\n", "single wells, only d_Ct"),
        ("Sample,Age,normalized Cq\ns,31.5,25.51\n", "single wells, only normalized Cq"),
        ("Sample,ACTB,IL6,dCt\ns,17.21,27.11,9.9\n", '"ACTB=ACTB Ct" --column "IL6=IL6 Ct"'),
        ("Sample,Ct1,Ct2,Ct1,Ct2\ns,17.1,17.2,27.1,27.3\n", "nothing says whose each is"),
        ("Sample,Status,Ct\na,early,25.5\nb,late,31.5\n", "Status=status.*Status=stage"),
        ("Well Sample Name Ct\nA1 pond 1 25.3\n", "line 1: the columns are separated by spaces"),
        ("Well Sample Ct\n1 a 25.3\n2 b 26.3\n3 27.1\n", "line 4: .* separated by spaces"),
    ],
)
def test_refusals_give_the_true_cause(read_text, text, cause):
    with pytest.raises(InputError, match=f"^plate.csv.*{cause}"):
        read_text(text)


def test_a_mean_that_replicates_share_is_not_offered_as_a_ct(read_text):
    with pytest.raises(InputError, match="only Ct Mean") as refusal:
        read_text("Well,Sample,Ct Mean\nA1,a,25.12\nA2,a,25.12\n")
    assert "--column" not in str(refusal.value)


def test_no_guess_where_another_sheet_speaks_of_cts(workbook, read_text):
    sheets = {
        "fish": [["sample", "girth"], ["x", 21.55]],
        "qPCR": [["sample", "Mean Ct"], ["x", 9.5]],
    }
    with pytest.raises(InputError, match="sheet qPCR has no Ct column for single wells"):
        read_text(workbook(sheets))
