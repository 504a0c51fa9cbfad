"""What the benchmarks share."""

import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from scipy.stats import binom

import pcrbayes as pb
from pcrbayes.batches.workers import Workers
from pcrbayes.inference.cores import available_cores

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("PCRBAYES_DATA", ROOT.parent / "shared"))


def real_data(name):
    path = SHARED / "data" / name
    if not path.exists():
        print(f"Skipped: {name} is absent. Set PCRBAYES_DATA to the folder of real data.")
        raise SystemExit(0)
    return path


def quiet_fit(wells, **options):
    """Fit on one core, leaving the check of convergence to the caller."""
    with warnings.catch_warnings(action="ignore"):
        return pb.fit(wells, **{"random_seed": 1, "progressbar": False, "cores": 1} | options)


def in_parallel(function, *arguments):
    """Map over all cores."""
    workers = Workers()
    try:
        with ThreadPoolExecutor(available_cores()) as threads:
            return list(threads.map(partial(workers.call, function), *arguments))
    finally:
        workers.close()


def seconds(function, repeats=1):
    """Return the mean time of a call."""
    start = time.perf_counter()
    for _ in range(repeats):
        function()
    return (time.perf_counter() - start) / repeats


def binomial_range(trials, probability):
    """Return the central 99% range of a share: each is one of many that are checked."""
    return binom.ppf([0.005, 0.995], trials, probability) / trials
