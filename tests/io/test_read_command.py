"""`pcrbayes read`."""

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from pcrbayes.cli import app
from pcrbayes.cli.read import read as command
from pcrbayes.cli.read import read_wells
from pcrbayes.errors import InputError
from pcrbayes.io import read


def run(*arguments):
    alone = typer.Typer()
    alone.command()(command)
    return CliRunner().invoke(alone, list(map(str, arguments)), catch_exceptions=False)


def test_the_table_goes_to_stdout_and_reads_back(write):
    path = write("well,a=b\nA1,25.5\nA2,\n")
    layout = write("well,sample,quantity\nA1,-top,100\nA2,NTC,\n", "layout.csv")
    result = run(path, "--column", "a=b=ct", "--layout", layout, "--cycles", 45)
    expected = read(path, columns={"a=b": "ct"}, layout=layout, cycles=45)
    pd.testing.assert_frame_equal(read(write(result.stdout, "printed.csv")), expected)
    assert "2 wells" in result.stderr
    assert "1 standard, 1 blank. Status: 1 detected, 1 undetected" in result.stderr
    assert "Cycles: 45, as given" in result.stderr


def test_partition_volume(write):
    result = run(write("positives,partitions\n5,100\n"), "--partition-volume", 0.5)
    assert result.stdout.endswith("5.0,100.0,0.5\n")


def test_warnings_are_printed_and_names_are_not_interpreted(write, capsys):
    read_wells([write("plate,well,ct\n[red]\x1b[2J,A1,25.5\n[red]\x1b[2J,A1,26.5\n")])
    assert "Warning: Plate [red]?[2J lists these wells" in capsys.readouterr().err


@pytest.mark.parametrize("option", ["ct", "=ct", "Cq="])
def test_a_malformed_column_option(write, option):
    with pytest.raises(InputError, match="THEIRS=OURS"):
        run(write("ct\n25.5\n"), "--column", option)


def test_a_guess_is_printed_once_as_a_warning(write):
    result = run(write("sample,depth,eel\nx,12.5,31.25\n"))
    assert result.stderr.count("Guess") == 1
    assert "Warning: Guess: plate.csv: no heading says Ct, so eel was taken" in result.stderr


def test_the_table_can_be_written_to_a_file(write, tmp_path):
    path = write("sample,ct\npond,25.5\n")
    assert run(path, "-o", tmp_path / "wells.csv").stdout == ""
    pd.testing.assert_frame_equal(read(tmp_path / "wells.csv"), read(path))
    with pytest.raises(InputError, match=r"plate\.csv"):
        run(path, "-o", path)


def test_a_folder_of_amplitudes_with_a_threshold(write):
    path = write("Ch1 Amplitude,Ch2 Amplitude\n" + "900,\n5000,\n700,\n" * 50, "run/r_B02.csv")
    result = run(path.parent, "--thresholds", "Ch1=800", "--calls-from", "amplitudes")
    assert "r,B02,B02,Ch1,unknown,,copies,1.0,detected,100.0,150.0,0.85" in result.stdout


@pytest.mark.parametrize("option", ["4000", "Ch1=", "Ch1=high", "Ch1=4,000", "Ch1=nan"])
def test_a_malformed_threshold(write, option):
    with pytest.raises(InputError, match="TARGET=AMPLITUDE"):
        run(write("ct\n25.5\n"), "--thresholds", option)


def test_every_command_that_reads_has_the_flags_for_raw_signals():
    commands = typer.main.get_command(app).commands.values()
    flags = [{flag.name for flag in command.params} for command in commands]
    reading = [names for names in flags if "layout" in names]
    assert len(reading) == 6
    assert all({"ct_from", "calls_from", "thresholds"} <= names for names in reading)


def test_cut_off_and_names(write):
    path = write("sample,date,ct\nweir_a,May 3,31.5\nweir_b,May 3,39.5\n")
    options = "--max-ct", 38, "--name-pattern", "{site}_{}", "--sample-from", "site,date"
    wells = read(write(run(path, *options).stdout, "printed.csv"))
    assert (set(wells["sample"]), wells.original_ct[1], wells.cycles[1]) == (
        {"weir May 3"},
        39.5,
        38,
    )
