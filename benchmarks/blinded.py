"""Real wells of known level, relabelled as unknowns: this model against the classical curve."""

import sys

import numpy as np
import pandas as pd

import pcrbayes as pb
from benchmarks.classical import scored
from benchmarks.common import quiet_fit, real_data

# One fit's mean score has a Monte Carlo SD of about 0.02, so several are averaged.
SEEDS = range(1, 6)


def main():
    wells = pb.read(real_data("klymus_blinded.csv"))
    fits = [quiet_fit(wells.drop(columns="truth"), cores=None, random_seed=x) for x in SEEDS]
    tables = [scored(wells, fit.summary()) for fit in fits]
    table = pd.concat(tables, ignore_index=True)
    print("Each fit's score:", [f"{x.score[x.method == 'pcrbayes'].mean():.3f}" for x in tables])
    band = np.where(table.truth <= 10, "coverage, 10 or fewer", "coverage, above 10")
    result = pd.crosstab(table.method, band, table.covered, aggfunc="mean")
    result = result.join(table.groupby("method").score.agg(["mean"]))
    ratio = result["mean"].pcrbayes / result["mean"].classical
    print(result.round(3).to_string(), f"\nScore, over the classical one: {ratio:.3f}")
    return (
        all(fit.converged for fit in fits)
        and result["mean"].pcrbayes.round(2) <= 1.72
        and (result.filter(like="coverage").loc["pcrbayes"] >= 0.93).all()
    )


if __name__ == "__main__":
    sys.exit(not main())
