"""Random small designs made by binomial doubling: convergence, time, coverage and false cautions.

Give a number to run only so many designs.
"""

import resource
import subprocess
import sys
import time

import pandas as pd

from benchmarks.common import in_parallel, quiet_fit
from pcrbayes.results.flags import has_flag
from tests.designs import random_design

DESIGNS = 200
# The flags that say that the wells contradict the model, or that its answer is not possible.
CAUTIONS = [
    "implausible LoD", "implausible scale", "implausible dispersion", "poor fit",
    "non-specific product", "late artefact", "plate stands apart", "standards overruled",
]  # fmt: skip


def import_seconds():
    """Return the processor time of a process that imports PyMC."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    for _ in range(3):
        subprocess.run([sys.executable, "-c", "import pymc"], check=True)
    return (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before) / 3


def run(seed):
    design, start = random_design(seed), time.process_time()
    fit = quiet_fit(design.wells, random_seed=seed, log_likelihood=False, **design.options)
    seconds = time.process_time() - start
    rows = fit.summary().merge(design.truth, on=["target", "sample"])
    if "formula" in design.options:
        rows = pd.concat([rows, fit.contrasts().assign(truth=design.fold)])
    plain = rows[rows["flags"] == ""]
    tables = fit.summary(), fit.assay(), fit.limits()
    return design.features | {
        "seconds": seconds,
        "converged": fit.converged,
        "restarted": fit.analysis.settings["attempts"] > 1,
        "unflagged": len(plain),
        "covered": plain.eval("lower <= truth <= upper").sum(),
        "cautions": [x for x in CAUTIONS if any(has_flag(table, x).any() for table in tables)],
    }


def main(count):
    quiet_fit(random_design(0).wells)  # so that nothing is compiled while a fit is timed
    unit, table = import_seconds(), pd.DataFrame(in_parallel(run, range(count)))
    multiple, coverage = table.seconds / unit, table.covered.sum() / table.unflagged.sum()
    cautioned = table.cautions[table.clean].map(bool)
    print(f"{table.converged.sum()} of {count} fits converged.")
    print(f"{1 - table.restarted.mean():.1%} needed no restart.")
    print(f"A fit's processor time over the import's: {multiple.median():.1f} at the median,")
    print(f"and {multiple.max():.1f} at most.")
    print(f"{coverage:.1%} of {table.unflagged.sum()} intervals with no flag hold the truth.")
    print(f"{cautioned.sum()} of {len(cautioned)} clean designs raise a caution.")
    notable = ~table.converged | table.restarted | (multiple > 10)
    print(table[notable | (table.clean & table.cautions.map(bool))].round(1).to_string())
    return (
        table.converged.all()
        and table.restarted.mean() <= 0.05
        and multiple.max() <= 10
        and coverage >= 0.93
        and cautioned.mean() <= 0.05
    )


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else DESIGNS))
