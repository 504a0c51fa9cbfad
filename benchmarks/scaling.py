"""How the time of a whole command grows with ten times the plates, the targets or the sites."""

import sys
import tempfile
from pathlib import Path

import pcrbayes as pb
from benchmarks.command import measure
from tests.experiments import panel
from tests.studies import nested

TABLES = {
    "plates": lambda count: pb.simulate(25 * count, plates=count, random_seed=0),
    "targets": lambda count: panel(count, seed=0),
    "sites a group": lambda count: nested(0, sites=count)[0],
}
FLAGS = {"sites a group": ["--formula", "group + (1 | site)"]}
FEW, MOST = 3, 12


def main(folder):
    measure(panel(1, seed=0), [], folder)  # to warm the caches
    passed = True
    for name, make in TABLES.items():
        few, many = (measure(make(x), FLAGS.get(name, []), folder) for x in (FEW, 10 * FEW))
        ratio = many["seconds"] / few["seconds"]
        print(
            f"{FEW} {name}: {few['seconds']:.1f} s. {10 * FEW}: {many['seconds']:.1f} s and "
            f"{many['GB']:.2f} GB, or {ratio:.1f} times as long."
        )
        passed &= ratio <= MOST and few["converged"] and many["converged"]
    return passed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(not main(Path(temporary)))
