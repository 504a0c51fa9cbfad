"""How the time to read a study grows with ten times its plates, and how long its notes are."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pcrbayes as pb
from tests.signals.melt_plates import simulate_plate

FEW, MOST = 10, 12
WELLS = [f"{row}{column}" for row in "ABCDEFGH" for column in range(1, 13)]


def write_plate(folder, seed):
    """Write the Cqs, melt curves and melt peaks of 96 wells, as Bio-Rad's CFX does."""
    copies = np.repeat(10 ** np.random.default_rng(seed).uniform(0, 5, 32), 3)
    plate = simulate_plate(seed, copies)
    samples = [f"sample {seed}-{i // 3}" for i in range(96)]
    labels = pd.DataFrame(
        {"Well": WELLS, "Fluor": "SYBR", "Target": "Il6", "Content": "Unkn", "Sample": samples}
    )
    melts = pd.DataFrame(plate.readings.T, pd.Index(plate.temperatures, name="Temperature"), WELLS)
    tables = {
        "Quantification Cq Results_0": labels.assign(Cq=plate.cts),
        "Quantification Summary_0": labels.assign(Cq=plate.cts),
        "Melt Curve RFU Results_SYBR": melts.reset_index(),
        "Melt Curve Summary_0": labels.assign(**{"Melt Temp": melts.diff().idxmin().to_numpy()}),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for kind, table in tables.items():
        table.to_csv(folder / f"run {seed} -  {kind}.csv", index=False)


def measure(folder, plates, nested):
    """Return the processor seconds that the study takes to read, and the number of its notes."""
    for seed in range(plates):
        write_plate(folder / f"day {seed}" if nested else folder, seed)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        wells = pb.read(folder)
    seconds = time.process_time() - start
    assert (len(wells), wells.plate.nunique()) == (96 * plates, plates)
    assert wells.tm.notna().all()
    return seconds, len(wells.attrs["notes"])


def main(folder):
    measure(folder / "warm", 1, nested=False)
    passed = True
    for name, nested in {"a folder for each plate": True, "one folder": False}.items():
        (few, _), (many, notes) = (
            measure(folder / f"{name} {n}", n, nested) for n in (FEW, 10 * FEW)
        )
        print(
            f"In {name}, {FEW} plates take {few:.2f} processor seconds, and {10 * FEW} take "
            f"{many:.1f}, or {many / few:.1f} times as long. They have {notes} notes."
        )
        passed &= many / few <= MOST
    return passed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(not main(Path(temporary)))
