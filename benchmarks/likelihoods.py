"""Which likelihood predicts each real assay of klymus.csv best, by PSIS-LOO."""

import sys
import warnings

import pandas as pd

import pcrbayes as pb
from benchmarks.common import in_parallel, quiet_fit, real_data


def compare(wells):
    fits = {name: quiet_fit(wells, likelihood=name) for name in ("normal", "paper")}
    with warnings.catch_warnings(action="ignore"):
        table = pb.compare({"noisy": quiet_fit(wells), **fits})
    row = {"assay": wells.target.iloc[0], "wells": len(wells), "noisy": table.elpd["noisy"]}
    row |= {f"{name} less noisy": table.elpd[name] - table.elpd["noisy"] for name in fits}
    return row | {
        "bad k": table.bad_k.max(),
        "not converged": ", ".join(table.index[~table.converged]),
    }


def main():
    assays = [wells for _, wells in pb.read(real_data("klymus.csv")).groupby("target")]
    table = pd.DataFrame(in_parallel(compare, assays))
    wins = (table["normal less noisy"] < 0).sum()
    print(table.round(1).to_string(index=False), f"\nNoisy beats normal on {wins} of {len(table)}.")
    return wins >= 17 and (table["not converged"] == "").all()


if __name__ == "__main__":
    sys.exit(not main())
