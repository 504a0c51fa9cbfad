"""Field surveys and expression plates with a known truth, by none of the package's own laws."""

import numpy as np
import pandas as pd

CYCLES = 45
STANDARDS = [1e5, 1e4, 1e3, 100, 10]


def amplify(molecules, efficiency, threshold, rng):
    """Copy each molecule in each cycle with some chance, and read Ct off between cycles."""
    ct = np.full(len(molecules), np.nan)
    for cycle in range(CYCLES):
        after = molecules + rng.binomial(molecules, efficiency)
        crossed = np.isnan(ct) & (after > threshold)
        before = molecules[crossed]
        ct[crossed] = cycle + np.log(threshold[crossed] / before) / np.log(after[crossed] / before)
        molecules = np.where(np.isnan(ct), after, 0)
    return ct.round(2)


def survey(seed, per_litre, *, delays=0.0, contamination=0.0, blanks=3, control_sd=0.15):
    """A plate of water samples in triplicate, with an internal control in every well.

    Inhibition `delays` a tube's target and control alike. `contamination` is the mean number of
    foreign molecules in a well, which varies between tubes.
    """
    rng, count = np.random.default_rng(seed), len(per_litre)
    field = pd.DataFrame(
        {
            "sample": [f"site {i}" for i in range(count)],
            "truth": per_litre,
            "sample_amount": rng.choice([0.25, 0.5, 1, 2], count),
            "elution_volume": rng.choice([50.0, 100, 200], count),
            "recovery": rng.uniform(0.3, 0.9, count).round(2),
            "dilution": rng.choice([1, 1, 1, 5], count),
            "lag": delays,
        }
    )
    field["mean"] = field.eval("truth * sample_amount * recovery * 2 / elution_volume / dilution")
    standards = pd.DataFrame({"sample": "", "quantity": STANDARDS, "mean": STANDARDS})
    tubes = pd.concat(
        [standards, pd.DataFrame({"sample": ["NTC"], "mean": 0.0}), field], ignore_index=True
    )
    tubes = tubes.fillna({"lag": 0.0, "dilution": 1})
    tubes["mean"] *= rng.lognormal(0, 0.05, len(tubes))
    tubes["mean"] += contamination * rng.lognormal(0, 0.3, len(tubes))
    tubes["spike"] = rng.normal(30, 0.1, len(tubes)) + tubes.lag
    wells = tubes.loc[tubes.index.repeat(np.where(tubes["sample"] == "NTC", blanks, 3))]
    wells = wells.assign(well=[f"{chr(65 + i // 12)}{i % 12 + 1}" for i in range(len(wells))])
    efficiency = rng.uniform(0.85, 1.0)
    threshold = (1 + efficiency) ** rng.uniform(36, 39) * rng.lognormal(0, 0.08, len(wells))
    ct = amplify(rng.poisson(wells["mean"]), efficiency, threshold, rng) + wells.lag
    control = wells.assign(target="IPC", ct=rng.normal(wells.spike, control_sd).round(2))
    wells = pd.concat([wells.assign(target="eel", ct=ct), control], ignore_index=True)
    wells = wells.assign(ct=wells.ct.where(wells.ct < CYCLES), cycles=CYCLES)
    return wells.drop(columns=["mean", "spike"]).assign(sample_unit="L", template_volume=2.0)


def expression(seed, folds, *, samples=4, biological_sd=0.12):
    """Genes in a control and a treated group, in triplicate. `folds` has each one's true change."""
    rng, tables = np.random.default_rng(seed), []
    treated = np.repeat([False, True], samples)
    names = [
        f"{'treated' if own else 'control'} {i % samples + 1}" for i, own in enumerate(treated)
    ]
    loading = rng.normal(0, 0.6, len(names))
    for gene, fold in folds.items():
        cts = rng.uniform(18, 26) - loading - np.log2(fold) * treated
        cts += rng.normal(0, biological_sd / np.log(2), len(names))
        own = pd.DataFrame({"sample": names, "target": gene, "ct": cts}).loc[
            np.arange(len(names)).repeat(3)
        ]
        tables.append(own.assign(ct=rng.normal(own.ct, 0.12).round(2)))
    wells = pd.concat(tables, ignore_index=True)
    return wells.assign(group=wells["sample"].str.split().str[0], cycles=40)
