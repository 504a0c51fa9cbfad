"""Absolute numbers without standards: real dilution series, with their labels taken away.

Each level gives some unknowns in triplicate. The truth is its label times the molecules per nominal
copy, from the fit of the whole series. Each series is fitted with and without its levels that have
negative wells.
"""

import sys

import numpy as np
import pandas as pd

import pcrbayes as pb
from benchmarks.common import quiet_fit, real_data

TRIPLICATES = 3
BANDS = {"under 10": 10, "10 to 100": 100, "over 100": np.inf}


def main():
    wells = pb.read(real_data("klymus.csv")).query("role == 'standard'")
    scale = quiet_fit(wells, cores=None).assay().query("parameter == 'scale'")
    # Where the series itself leaves the scale unsure, there is no truth to compare with.
    scale = scale[scale.upper < 2 * scale.lower].set_index("target").estimate
    wells = wells[wells.target.isin(scale.index)]
    level = wells.groupby(["target", "quantity"])
    wells = wells.assign(
        sample=wells.quantity.astype(str) + " " + (level.cumcount() // 3).astype(str),
        truth=wells.quantity * wells.target.map(scale),
        sparse=level.ct.transform("count") < level.ct.transform("size"),
    )[level.cumcount() < 3 * TRIPLICATES]
    tables = []
    for design, rows in (("all levels", wells), ("no negative wells", wells[~wells["sparse"]])):
        table = quiet_fit(rows[["target", "sample", "ct", "cycles"]], cores=None).summary()
        truth = rows.groupby(["target", "sample"]).truth.first()
        tables.append(table.join(truth, on=["target", "sample"]).assign(design=design))
    table = pd.concat(tables, ignore_index=True).query("detected > 0")
    table = table.assign(
        molecules=pd.cut(table.truth, [0, *BANDS.values()], labels=list(BANDS)),
        covered=table.eval("lower <= truth <= upper"),
        error=np.exp(np.abs(np.log(table.estimate / table.truth))),
        width=table.upper / table.lower,
    )
    result = table.groupby(["design", "molecules"], observed=True).agg(
        samples=("covered", "size"),
        coverage=("covered", "mean"),
        median_error=("error", "median"),
        worst_error=("error", "max"),
        median_width=("width", "median"),
    )
    print(f"{len(scale)} assays", result.round(2).to_string(), sep="\n")
    return True


if __name__ == "__main__":
    sys.exit(not main())
