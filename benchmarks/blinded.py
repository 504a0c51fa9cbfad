"""Real wells of known level, relabelled as unknowns: this model against the classical curve."""

import sys

import numpy as np
import pandas as pd

import pcrbayes as pb
from benchmarks.classical import scored
from benchmarks.common import quiet_fit, real_data


def main():
    wells = pb.read(real_data("klymus_blinded.csv"))
    fit = quiet_fit(wells.drop(columns="truth"), cores=None)
    print(
        fit.diagnostics().iloc[:, :5].to_string(index=False),
        fit.analysis.settings["attempts"],
        "attempts",
    )
    table = scored(wells, fit.summary())
    band = np.where(table.truth <= 10, "coverage, 10 or fewer", "coverage, above 10")
    result = pd.crosstab(table.method, band, table.covered, aggfunc="mean")
    result = result.join(table.groupby("method").score.agg(["mean", "size"]))
    ratio = result["mean"].pcrbayes / result["mean"].classical
    print(result.round(3).to_string(), f"\nScore, over the classical one: {ratio:.3f}")
    return (
        fit.converged
        and result["mean"].pcrbayes.round(2) <= 1.72
        and (result.filter(like="coverage").loc["pcrbayes"] >= 0.93).all()
    )


if __name__ == "__main__":
    sys.exit(not main())
