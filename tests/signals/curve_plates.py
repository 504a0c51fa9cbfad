"""A simulated plate of curves, as a plain table."""

import numpy as np
import pandas as pd

from tests.signals.test_curve_simulator import amplicons, readings

STANDARDS = {f"standard {power}": 10.0**power for power in range(3, 8)}
# Copies and efficiency. The last two are inhibited, and read about 5 and 25 times too low.
UNKNOWNS = {"clean": (2e4, 0.95), "peat": (2e5, 0.74), "soil": (3e6, 0.52)}


def curve_plate(seed=0, plate="run"):
    """Five standards, the unknowns and a blank, each in three wells."""
    samples = {name: (copies, 0.95) for name, copies in STANDARDS.items()} | UNKNOWNS
    samples["NTC"] = 0.0, 0.95
    names = np.repeat(list(samples), 3)
    copies, efficiency = np.repeat(list(samples.values()), 3, axis=0).T
    pipetted = copies * np.random.default_rng(seed).lognormal(0, 0.05, len(copies))
    labels = {
        "plate": plate,
        "well": [f"{'ABC'[i % 3]}{i // 3 + 1}" for i in range(len(names))],
        "sample": names,
        "target": "IL6",
        "quantity": pd.Series(names).map(STANDARDS),
    }
    curves = 1000 * readings(amplicons(pipetted, efficiency=efficiency), seed=seed)
    return pd.DataFrame(labels).join(pd.DataFrame(curves, columns=list(map(str, range(1, 41)))))
