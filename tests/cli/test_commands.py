"""The commands, run as a user runs them."""

import subprocess
import sys

import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.cli import main
from pcrbayes.io import write_csv
from tests.conftest import shorten_batches


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        code = main([*line.split(), *more])
        output = capsys.readouterr()
        assert code == status, output.err
        return output

    return run


def test_simulate_fit_and_report(run, tmp_path, counts_fit):
    run("simulate --kind counts --quantities 5,500 --random-seed 1 -o wells.csv")
    output = run("fit wells.csv -o out --random-seed 2 --no-progressbar")
    expected = pb.fit("wells.csv", random_seed=2, progressbar=False).summary()
    assert pd.read_csv("out/summary.csv").estimate.tolist() == pytest.approx(
        expected.estimate.tolist(), rel=1e-14
    )
    assert {"assay.csv", "wells.csv", "fit.nc", "report.html"} < {
        path.name for path in (tmp_path / "out").iterdir()
    }
    assert output.out.split()[:4] == ["target", "sample", "role", "estimate"]
    assert "report.html" in output.err and "The fit converged" in output.err
    assert (tmp_path / "out/figures/samples.pdf").read_bytes().startswith(b"%PDF")
    run("report out/fit.nc -o again.html")
    assert (tmp_path / "again.html").read_bytes() == (tmp_path / "out/report.html").read_bytes()


def test_the_demo_ends_by_naming_its_report(run, demo_fit):
    output = run("demo --no-progressbar")
    assert "truth" in output.out
    assert output.err.strip().endswith("report.html")


@pytest.mark.usefixtures("without_figures")
def test_a_fit_that_does_not_converge_is_written_and_marked(run, counts_fit):
    write_csv(counts_fit.analysis.design.wells, "wells.csv")
    output = run("fit wells.csv --draws 20 --no-progressbar", status=3)
    assert "did not converge" in output.err
    assert pd.read_csv("wells-results/summary.csv")["flags"].str.startswith("not converged").all()
    run("limits wells-results/fit.nc", status=3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv", "absent.csv"),
        ("fit bad.csv", 'bad.csv, line 3: Ct "3O.2" is not a number'),
        ("fit wells.csv -o bad.csv", "it is a file"),
        ("fit wells.csv -o .", "would overwrite the input"),
        ("fit wells.csv --likelihood gamma", "likelihood is 'gamma'"),
        ("fit wells.csv --volume-sd 0.1", "volume_sd is not an option for these wells"),
        ("fit wells.csv --priors rate=Normal(open('x'))", "--priors takes"),
        ("fit wells.csv --draws many", "Invalid value for '--draws'"),
        ("limits", "one of --efficiency"),
        ("limits --efficiency 95", "a fraction"),
        ("limits wells.csv --efficiency 0.9", "--efficiency cannot be used with a file"),
        ("limits --efficiency 0.9 --start none", "start must be"),
        ("quantify wells.csv wells.csv", "not a saved fit"),
        ("compare wells.csv --model noisy --model best", "no model 'best'"),
        ("plan --quantity 5", "Give a goal"),
        ("simulate --standards many", "--standards takes numbers"),
    ],
)
def test_bad_input_ends_with_a_message_before_any_sampling(
    run, tmp_path, monkeypatch, line, message
):
    monkeypatch.setattr("pcrbayes.inference.posterior.Sampler", None)
    (tmp_path / "bad.csv").write_text("sample,ct\na,30.1\na,3O.2\n")
    (tmp_path / "wells.csv").write_text("sample,ct\na,30.1\n")
    assert message in run(line, status=2).err


def test_the_papers_limits(run):
    run("limits --percent 95 -o limits.csv")
    assert pd.read_csv("limits.csv").molecules.tolist() == [8, 10, 3, 13, 31]


def test_limits_plan_and_quantify_from_a_saved_fit(run, demo_fit):
    demo_fit.save("fit.nc")
    run("limits fit.nc --replicates 3 -o out")
    assert pd.read_csv("out/limits.csv").query("limit == 'lod'").estimate.is_monotonic_decreasing
    assert "wells per sample" in run("plan fit.nc --quantity 1 --detection 0.95").out
    write_csv(
        pb.simulate({"[red]\x1b[2J様": 300}, standards=[], blanks=0, random_seed=0), "new.csv"
    )
    output = run("quantify fit.nc new.csv")
    assert "[red]?[2J様" in output.out
    assert "Warning: The calibration of target is from one plate" in output.err


def test_compare_and_batch(run, counts_fit, monkeypatch):
    shorten_batches(monkeypatch)
    run("simulate --kind counts --quantities 800 --replicates 12 --well-sd 0.1 --seed 1 -o a.csv")
    assert run("compare a.csv --seed 1 --no-progressbar").out.splitlines()[2].startswith("scatter")
    assert "converged" in run("batch a.csv absent.csv --no-progressbar", status=2).out


QUICK = """
import sys, pcrbayes.cli
for line in sys.argv[1:]:
    assert pcrbayes.cli.main(line.split()) == 0, line
    assert not {"pymc", "pytensor"} & {*sys.modules}, line
"""


def test_quick_commands_import_no_pymc(demo_fit, tmp_path):
    demo_fit.save(tmp_path / "fit.nc")
    (tmp_path / "new.csv").write_text("sample,ct\na,30.1\n")
    lines = ["--help", "fit --help", "read new.csv", "limits --efficiency 1", "limits fit.nc"]
    lines.append("quantify fit.nc new.csv")
    done = subprocess.run([sys.executable, "-c", QUICK, *lines], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr
