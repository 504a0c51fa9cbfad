"""What is known to be true of the real data. Each test prints its figures."""

import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.cli import main
from tests.conftest import quiet_fit
from tests.experiments import holds, samples

pytestmark = [
    pytest.mark.validate,
    pytest.mark.filterwarnings("ignore::pcrbayes.errors.InputWarning"),
]


@pytest.fixture(autouse=True)
def whole_tables():
    with pd.option_context("display.max_columns", None, "display.width", 200):
        yield


def describe(fit):
    value = fit.diagnostics().set_index("check").value
    print(fit, value.round(3).to_dict(), f"attempts: {fit.analysis.settings['attempts']}")
    return fit


@pytest.fixture
def command(shared, tmp_path, capsys):
    """Run `pcrbayes fit`, which must succeed, and return the fit that it saved."""

    def run(name, *flags):
        start, arguments = time.perf_counter(), [str(shared / name), "-o", str(tmp_path), *flags]
        status = main(["fit", *arguments, "--random-seed=1", "--no-progressbar"])
        capsys.readouterr()
        print(f"{name}: {time.perf_counter() - start:.0f} s")
        fit = describe(pb.load(tmp_path / "fit.nc"))
        assert status == 0
        return fit

    return run


def test_usgs_lod(command):
    fit = command("data/usgs_lod.csv")
    print(fit.limits().query("limit == 'lod'").to_string())
    assert (fit.limits()["flags"] == "standards disagree").all()
    late = fit.wells().query("ct > 51")
    assert late["flags"].tolist() == ["stray well"] * 2


def test_klymus(command):
    published = pd.Series({"AC1": 2.21, "Hno": 2.19, "SC5": 3.12, "YPC": 7.73})
    lod = command("data/klymus.csv").limits().query("limit == 'lod'").set_index("target")
    print(lod.loc[published.index])
    assert lod.estimate[published.index].to_numpy() == pytest.approx(published.to_numpy(), rel=0.25)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_papers_likelihood_finds_its_highest_mode(shared, seed):
    """With no noise, Hno has a mode at an efficiency of 46%, and a far higher one at 26%."""
    wells = pb.read(shared / "data/klymus.csv").query("target == 'Hno'")
    fit = describe(quiet_fit(wells, likelihood="paper", random_seed=seed))
    efficiency = fit.assay().set_index("parameter").loc["efficiency"]
    assert fit.converged
    assert fit.idata.posterior.efficiency.mean() == pytest.approx(0.265, abs=0.02)
    assert efficiency["flags"] == "implausible efficiency"


def test_vermeulen(command):
    table = command("data/vermeulen.csv").assay().query("parameter == 'efficiency' and flags != ''")
    print(table)
    assert dict(zip(table.target, table["flags"], strict=True)) == {
        "ALUsq(Eurogentec)": "implausible efficiency"
    }


def test_ruijter(command):
    wells = command("data/ruijter.csv").wells().set_index("well")
    assert wells["flags"]["F9"] == "stray well"


def test_ruijter_without_standards(shared):
    wells = pb.read(shared / "data/ruijter.csv")
    name = wells["sample"][wells.quantity == 15].iloc[0]
    fit = describe(
        quiet_fit(wells.assign(role=wells.role.replace("standard", "unknown"), quantity=np.nan))
    )
    row = samples(fit).loc[name]
    print(fit.summary())
    assert fit.converged
    assert 7.5 < row.estimate < 30
    assert holds(row, 15)
    assert fit.wells().set_index("well")["flags"]["F9"] == "stray well"


def test_cmyc(command):
    table = command("data/cmyc.csv", "--formula=tissue", "--reference=GAPDH").contrasts()
    print(table)
    assert 4.8 < table.estimate.item() < 6.2
    assert table["flags"].item() == "technical only"


def test_yeast(command):
    table = command("data/yeast.csv", "--formula=heat * drug", "--reference=PGK1").contrasts()
    print(table.query("target == 'SSA4'"))
    assert table.query("target == 'SSA4' and term == 'heat[T.yes]'").lower.item() > 1


def test_hake(shared, tmp_path):
    start, source = time.perf_counter(), shared / "data/hake.csv"
    command = [sys.executable, "-m", "pcrbayes", "fit", source, "-o", tmp_path, "--random-seed=1"]
    # A child's peak starts from its parent's, so a small process stands between.
    script = "import resource as r, subprocess, sys; subprocess.run(sys.argv[1:], check=True)\n"
    script += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    output = subprocess.check_output([sys.executable, "-c", script, *command, "--no-progressbar"])
    gigabytes = int(output.split()[-1]) / 2**20
    size = (tmp_path / "report.html").stat().st_size / 1e6
    minutes = (time.perf_counter() - start) / 60
    print(f"{minutes:.1f} minutes, {gigabytes:.2f} GB, report {size:.1f} MB")
    describe(pb.load(tmp_path / "fit.nc"))
    assert gigabytes < 1.5
    assert size < 10


def test_a_survey_plate_without_standards(shared):
    """The one such plate in the file, H31, holds only a blank, so H18 loses its standards here."""
    wells = pb.read(shared / "data/hake.csv")
    standards = (wells.role == "standard") & wells.plate.isin([f"H{i}" for i in range(10, 18)])
    wells = wells[standards | (wells.role == "unknown") & wells.plate.isin(["H17", "H18"])]
    # With the default draws a width errs by 3%, which is all that the weakest samples gain.
    fit = describe(quiet_fit(wells, draws=3000))

    # Like samples: in three wells on one plate, all detected, and within a factor of two.
    table = samples(fit).query("role == 'unknown' and wells == 3 and detected == 3")
    plate = wells.groupby("sample").plate.first()
    table = table.assign(width=np.log(table.upper / table.lower), plate=plate)
    bare, rest = table[table.plate == "H18"], table[table.plate == "H17"]
    like = [
        rest.width[rest.estimate.between(q / 2**0.5, q * 2**0.5)].median() for q in bare.estimate
    ]
    ratio = (bare.width / like).dropna()
    print(ratio.describe())
    assert fit.converged
    assert (ratio > 1).mean() > 0.9


def test_dorazio(command):
    fit = command("data/dorazio.csv")
    table, pooled = fit.summary(), np.array([1236, 325, 82.4, 25.9, 5.28, 1.51])
    wells = fit.analysis.design.wells.groupby("sample", sort=False)[
        ["positives", "partitions"]
    ].sum()
    lam = -np.log1p(-wells.positives / wells.partitions).to_numpy()
    binomial = 2 * 1.96 * np.sqrt(np.expm1(lam) / wells.partitions.to_numpy()) / lam
    wider = np.log(table.upper / table.lower) / binomial
    print(table.assign(off=table.estimate / pooled - 1, wider=wider))
    assert (np.abs(table.estimate / pooled - 1) < [0.05] * 4 + [0.15] * 2).all()
    assert (wider[:4] > 1).all()


def test_biomark_chambers(command):
    fit = command("exports/fluidigm/BioMark_detailed.csv.gz")
    table = fit.summary().query("standard_estimate > 0 and upper < inf and role != 'blank'")
    ratio = table.estimate / table.standard_estimate
    print(ratio.describe(), fit.assay().to_string())
    assert holds(table, table.standard_estimate).all()
    assert ratio.median() == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("name", ["qs7_da2_stdcurve.xlsx", "qs7flex_v1_stdcurve.txt"])
def test_the_vendors_own_example(command, name):
    table = samples(command(f"exports/thermo/{name}")).loc[["5K", "10K"]]
    print(table)
    assert table.estimate.tolist() == pytest.approx([5315, 10484], rel=0.05)
