"""Small designs with the faults of real ones, whose wells are made by binomial doubling."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.surveys import CYCLES, amplify


class Simulated(NamedTuple):
    wells: pd.DataFrame
    options: dict
    truth: pd.DataFrame
    fold: float
    features: dict


def run_wells(tubes, rng, *, dimers=0.0, artefacts=0.0, failures=0.0, single_copy_ct=38.0):
    """Run tubes that have `copies` in each of so many `wells`, on plates with a `shift` in cycles.

    A share `dimers` of wells make a primer dimer, which by itself would cross at Ct 33 to 36. A
    share `artefacts` of the unknowns' negative wells cross at Ct 41 to 45.
    """
    tubes = tubes.assign(copies=tubes.copies * rng.lognormal(0, 0.05, len(tubes)))
    wells = tubes.loc[tubes.index.repeat(tubes.wells)].reset_index(drop=True)
    size, growth = len(wells), 1 + rng.uniform(0.87, 1.0)
    dimer = growth ** (single_copy_ct - rng.uniform(33, 36, size))
    dimer = np.rint(dimer * (rng.uniform(size=size) < dimers)).astype(int)
    threshold = growth ** (single_copy_ct + wells["shift"].to_numpy())
    ct = amplify(
        rng.poisson(wells.copies) + dimer, growth - 1, threshold * rng.lognormal(0, 0.09, size), rng
    )
    late = np.isnan(ct) & (wells.role == "unknown") & (rng.uniform(size=size) < artefacts)
    ct = np.where(late, rng.uniform(41, 45, size).round(2), ct)
    ct[rng.uniform(size=size) < failures] = np.nan
    return wells.assign(ct=ct, cycles=CYCLES).drop(columns=["copies", "wells", "shift"])


def plate(name, unknowns, *, standards=(1e5, 1e4, 1e3, 100, 10), blanks=3, wells=3, shift=0.0):
    """Return the tubes of one plate. `unknowns` maps names to copies."""
    rows = [(f"standard {x:g}", "standard", x, x, wells) for x in standards]
    rows += [(sample, "unknown", np.nan, x, wells) for sample, x in unknowns.items()]
    rows += [("NTC", "blank", np.nan, 0.0, blanks)] * (blanks > 0)
    tubes = pd.DataFrame(rows, columns=["sample", "role", "quantity", "copies", "wells"])
    return tubes.assign(plate=name, shift=shift)


def random_design(seed):
    """One to four plates, with standards on some. A third of the designs have no fault at all."""
    rng = np.random.default_rng([seed, 25])
    plates, clean = int(rng.integers(1, 5)), seed % 3 == 0
    features = {
        "plates": plates,
        "clean": clean,
        "with standards": int(rng.integers(1, plates + 1)),
        "calibrator": plates > 1 and rng.uniform() < 0.5,
        "formula": (formula := rng.uniform() < 0.6),
        "reference": formula and rng.uniform() < 0.5,
        "sites": formula and rng.uniform() < 0.4,
        "dimers": 0.0 if clean else float(rng.choice([0, 0, 0.4, 1])),
        "failures": 0.0 if clean else float(rng.choice([0, 0.03])),
    }
    size, fold = 6 * int(rng.integers(2, 4)), float(rng.choice([1, 3]))
    site = np.arange(size) % 6
    samples = pd.DataFrame({"sample": [f"s{i}" for i in range(size)], "site": site.astype(str)})
    samples["group"] = np.where(site % 2, "treated", "control")
    on_plate = rng.permutation(size) % plates
    logs = rng.uniform(0, np.log(1e5), size)
    if formula:
        logs = rng.uniform(np.log(3), np.log(1e4)) + np.log(fold) * (site % 2)
        logs += rng.normal(0, 0.3, size) + rng.normal(0, 0.6, 6)[site] * features["sites"]
    amounts = {"gene": np.exp(logs)}
    if features["reference"]:
        loading = rng.lognormal(0, 0.5, size)
        amounts = {"gene": amounts["gene"] * loading, "reference": 2e4 * loading}

    levels, replicates = 10.0 ** np.arange(5, 0, -rng.integers(1, 3)), int(rng.integers(2, 4))
    tables, truth = [], []
    for target, copies in amounts.items():
        truth.append(samples[["sample"]].assign(target=target, truth=copies))
        shifts = rng.normal(0, 0.15, plates)
        moved = rng.uniform(-3, 3, plates) * (rng.uniform(size=plates) < 0.4)
        shifts[1:] += 0.0 if clean else moved[1:]
        tubes = [
            plate(
                f"plate {i + 1}",
                dict(zip(samples["sample"][on_plate == i], copies[on_plate == i], strict=True))
                | ({"calibrator": 5000.0} if features["calibrator"] else {}),
                standards=levels if i < features["with standards"] else (),
                blanks=replicates,
                wells=replicates,
                shift=shifts[i],
            )
            for i in range(plates)
        ]
        faults = {"dimers": features["dimers"] * (target == "gene")}
        faults |= {"failures": features["failures"], "single_copy_ct": rng.uniform(37, 39)}
        wells = run_wells(pd.concat(tubes, ignore_index=True), rng, **faults)
        tables.append(wells.assign(target=target))
    wells = pd.concat(tables, ignore_index=True).merge(samples, how="left", on="sample")
    options = {"formula": "group" + " + (1 | site)" * features["sites"]} if formula else {}
    options |= {"reference": "reference"} if features["reference"] else {}
    return Simulated(wells, options, pd.concat(truth), fold, features)
