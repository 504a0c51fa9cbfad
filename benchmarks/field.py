"""Guri et al.'s field samples: how well qPCR alone predicts the droplets of the same extracts.

The score is the continuous ranked probability score of ln(1 + positive droplets), so lower is
better. It uses only the draws of `quantity`, so that any release can be scored.
"""

import sys

import numpy as np
import pandas as pd

from benchmarks.common import quiet_fit, real_data

# Copies per µL of droplets for each labelled copy, as the authors measured on their standards.
PER_LABEL = {"Cod": 1.0, "Herring": 0.55}


def crps(draws, observed):
    """Return E|X − y| − E|X − X′| / 2, for each column of draws."""
    return np.abs(draws - observed).mean(axis=0) - np.abs(draws - draws[::-1]).mean(axis=0) / 2


def main():
    wells, rng = pd.read_csv(real_data("guri.csv")), np.random.default_rng(0)
    droplets = wells.dropna(subset="partitions")
    fit = quiet_fit(wells[wells.partitions.isna()].dropna(axis=1, how="all"), cores=None)
    quantity = fit.idata.posterior.quantity
    draws = quantity.to_numpy().reshape(-1, quantity.shape[-1])
    table = fit.summary().assign(column=range(draws.shape[1])).query("role == 'unknown'")
    droplets = droplets.assign(volume=droplets.partitions * droplets.partition_volume / 1000)
    totals = droplets.groupby(["target", "sample"])[["positives", "volume"]].sum()
    table = (
        table.join(totals, on=["target", "sample"]).dropna(subset="volume").query("sample != 'NTC'")
    )
    latest = wells.groupby(["target", "sample"]).ct.min().rename("earliest")
    table = table.join(latest, on=["target", "sample"])
    passed = fit.converged
    for target, rows in table.groupby("target"):
        expected, counts = draws[:, rows.column] * rows.volume.to_numpy(), rows.positives.to_numpy()
        strong = counts > 100
        fitted = np.median(counts[strong] / np.median(expected, axis=0)[strong])
        scores = [
            crps(np.log1p(rng.poisson(expected * factor)), np.log1p(counts)).mean()
            for factor in (PER_LABEL[target], fitted)
        ]
        lod = fit.limits().query("limit == 'lod' and target == @target").iloc[0]
        late = rows[rows.earliest > 42]
        found = late.call.isin(["detected", "quantified"]).sum()
        print(
            f"{target}, {len(rows)} samples: the score is {scores[0]:.3f} with the standards' "
            f"factor, and {scores[1]:.3f} with the strong samples' ({fitted:.2f}). The LoD is "
            f"{lod.estimate:.2f} ({lod.lower:.2f} to {lod.upper:.2f}). Of {len(late)} samples with "
            f"only Cts over 42, {found} are called detected."
        )
        # Some wells of the 1-copy standards are negative, and none of the 10-copy ones.
        passed &= 1 < lod.estimate < 10 and not found
    print(fit.assay().pivot(index="parameter", columns="target", values="estimate").round(3))
    return passed


if __name__ == "__main__":
    sys.exit(not main())
