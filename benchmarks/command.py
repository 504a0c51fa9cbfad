"""The wall time of whole commands, report included, over that of importing PyMC.

Each must converge, and stay within its multiple. Give some jobs' names to run those alone.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pcrbayes as pb
from benchmarks.common import SHARED
from pcrbayes.cli.display import NOT_CONVERGED
from pcrbayes.io import write_csv
from tests.experiments import expression_plate, panel, simulated_study, wastewater
from tests.studies import chip, nested

YEAST = ["--formula", "heat * drug", "--reference", "PGK1"]
HAKE = ["--layout", SHARED / "data/hake_samples.csv"]
HAKE += ["--formula", "s(depth) + wash + (1 | station/depth)"]
STUDY = ["--formula", "group", "--reference", "reference"]
# The wells, the flags and the largest multiple. The first job finds the caches empty. The next two
# have structures of their own, and would overrun if anything were compiled for them.
JOBS = {
    "first fit ever": (lambda: pb.simulate(random_seed=1), [], 35),
    "three plates": (lambda: pb.simulate(75, plates=3, random_seed=2), [], 10),
    "a formula": (lambda: simulated_study(list("abcdefgh"), fold=2, seed=1), STUDY, 10),
    "96 wells": (lambda: pb.simulate(random_seed=3), [], 6),
    "384 wells, one target": (lambda: pb.simulate(121, random_seed=4), [], 10),
    "384 wells, sixteen targets": (lambda: panel(16, seed=5), [], 10),
    "384 wells, scattered": (lambda: expression_plate(6), [], 10),
    "wastewater": (lambda: wastewater(7), [], 40),
    "yeast": (lambda: SHARED / "data/yeast.csv", YEAST, 30),
    "hake": (lambda: SHARED / "data/hake.csv", [], 90),
    "Athens": (lambda: SHARED / "data/athens.csv", [], 40),
    "guri, a joint fit": (lambda: SHARED / "data/guri.csv", ["--template-volume", 2], 100),
    "a nested study": (lambda: nested(1, sites=5)[0], ["--formula", "group + (1 | site)"], 8),
    "Athens, a trend": (lambda: SHARED / "data/athens.csv", ["--formula", "plant + s(date)"], 100),
    "hake, a formula": (lambda: SHARED / "data/hake.csv", HAKE, 250),
    "96 by 96, a formula": (lambda: chip(8), STUDY, 150),
    "BioMark": (lambda: SHARED / "exports/fluidigm/BioMark_detailed.csv.gz", [], 100),
}


def python(*arguments, **variables):
    """Return a command's seconds, and its peak gigabytes."""
    start, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=os.environ | variables, **quiet) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, NOT_CONVERGED):
        raise RuntimeError(f"This failed: {' '.join(command)}")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def import_seconds():
    # An installed package has its bytecode, as PyMC has, even where Python may not write any.
    compileall.compile_dir(Path(pb.__file__).parent, quiet=2)
    return np.median([python("-c", "import pymc")[0] for _ in range(3)])


def measure(source, flags, folder, **variables):
    if isinstance(source, pd.DataFrame):
        write_csv(source, folder / "wells.csv")
        source = folder / "wells.csv"
    out = Path(tempfile.mkdtemp(dir=folder))
    unit = import_seconds()
    arguments = "-m", "pcrbayes", "fit", source, "-o", out, "--random-seed", 1, *flags
    seconds, gigabytes = python(*arguments, **variables)
    fit = pb.load(out / "fit.nc")
    return {
        "seconds": seconds,
        "multiple": seconds / unit,
        "GB": gigabytes,
        "fit.nc MB": (out / "fit.nc").stat().st_size / 1e6,
        "attempts": fit.analysis.settings["attempts"],
        "converged": fit.converged,
    }


def main(names, folder):
    rows = {}
    cache = {"PCRBAYES_CACHE_DIR": str(folder / "cache")} if "first fit ever" in names else {}
    for name in names:
        make, flags, most = JOBS[name]
        if isinstance(source := make(), pd.DataFrame) or source.exists():
            rows[name] = measure(source, flags, folder, **cache) | {"at most": most}
            print(f"{name}: {rows[name]['multiple']:.1f}", flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.round(2).to_string())
    return (table.converged & (table.multiple <= table["at most"])).all()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(not main(sys.argv[1:] or list(JOBS), Path(temporary)))
