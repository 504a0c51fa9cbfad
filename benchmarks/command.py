"""The wall time of whole commands, over that of importing PyMC."""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import pcrbayes as pb
from benchmarks.common import seconds
from pcrbayes.io import write_csv

REPEATS = 5


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True))


def fit(folder, wells, seed):
    """Fit a plate whose Cts, and whose number of samples, have not been seen before."""
    samples = (wells - 21) // 3 - seed
    write_csv(
        pb.simulate(samples, blanks=3 + 3 * seed, random_seed=100 + seed), folder / "plate.csv"
    )
    return python("-m", "pcrbayes", "fit", folder / "plate.csv", "-o", folder / "out")


def main(folder):
    fit(folder, 60, 0)  # to warm the caches
    times = {
        "import pymc": [],
        "fit, 96 wells": [],
        "fit, 384 wells": [],
        "quantify, 384 wells": [],
        "pb.load": [],
        "Fit.quantify, 384 wells": [],
    }
    for seed in range(REPEATS):
        saved, new = folder / "out" / "fit.nc", folder / "new.csv"
        write_csv(pb.simulate(128, standards=[], blanks=0, random_seed=seed), new)
        row = [python("-c", "import pymc"), fit(folder, 96, seed), fit(folder, 384, seed)]
        row.append(python("-m", "pcrbayes", "quantify", saved, new))
        with warnings.catch_warnings(action="ignore"):
            row += [
                seconds(partial(pb.load, saved)),
                seconds(partial(pb.load(saved).quantify, new)),
            ]
        for values, value in zip(times.values(), row, strict=True):
            values.append(value)
    for name, values in times.items():
        ratio = np.median(values) / np.median(times["import pymc"])
        span = f"{min(values):.2f} to {max(values):.2f}"
        print(f"{name:25} {np.median(values):5.2f} s ({span})  ratio {ratio:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
