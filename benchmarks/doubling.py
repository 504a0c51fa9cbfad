"""Coverage when the model is wrong: wells made by cycle-by-cycle doubling, with pipetting error.

Nothing here comes from the package's own distributions. Each molecule is copied in each cycle with
probability E, and Ct is read off between cycles where the count passes a noisy threshold.
"""

import numpy as np
import pandas as pd

import pcrbayes as pb
from benchmarks.classical import scored
from benchmarks.common import in_parallel, quiet_fit
from tests.surveys import CYCLES, amplify

PLATES = 60
STANDARDS = [1e6, 1e5, 1e4, 1e3, 100, 10]
LEVELS = [0.3, 1, 3, 10, 30, 100, 1e4, 1e6]
# SDs of the logarithm: of each step of dilution, of the volume in a well, and of the threshold.
STEP_SD, VOLUME_SD, THRESHOLD_SD = 0.03, 0.05, 0.08


def plate(seed):
    rng = np.random.default_rng(seed)
    truth = np.r_[STANDARDS, LEVELS, LEVELS]
    standard = np.arange(len(truth)) < len(STANDARDS)
    # Errors of a serial dilution add up down the series.
    errors = rng.normal(0, STEP_SD, len(truth))
    errors[standard] = errors[standard].cumsum()
    tubes = pd.DataFrame({"sample": [f"tube {i}" for i in range(len(truth))], "truth": truth})
    tubes = tubes.assign(
        role=np.where(standard, "standard", "unknown"), quantity=tubes.truth.where(standard)
    )
    wells = tubes.loc[tubes.index.repeat(3)].reset_index(drop=True)
    mean = np.repeat(truth * np.exp(errors), 3) * rng.lognormal(0, VOLUME_SD, len(wells))
    efficiency, single_copy_ct = rng.uniform(0.8, 1.0), rng.uniform(35, 40)
    threshold = (1 + efficiency) ** single_copy_ct * rng.lognormal(0, THRESHOLD_SD, len(wells))
    ct = amplify(rng.poisson(mean), efficiency, threshold, rng)
    wells = pb.read(wells.assign(ct=ct, cycles=CYCLES))
    fit = quiet_fit(wells.drop(columns="truth"), random_seed=seed, log_likelihood=False)
    every = fit.summary().merge(tubes[~standard][["sample", "truth"]])
    held = every.assign(covered=every.truth.between(every.lower, every.upper))
    return scored(wells, fit.summary()), held, fit.converged


def main():
    detected, every, converged = zip(*in_parallel(plate, range(PLATES)), strict=True)
    table = pd.concat(detected).pivot_table(["covered", "score"], "truth", "method")
    table["samples", "detected"] = pd.concat(detected).groupby("truth").size() // 2
    table["covered", "pcrbayes, all samples"] = pd.concat(every).groupby("truth").covered.mean()
    print(table.sort_index(axis=1).round(3).to_string())
    print(f"{sum(converged)} of {PLATES} fits converged.")


if __name__ == "__main__":
    main()
