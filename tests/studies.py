"""Studies with groups of samples, whose wells are made by binomial doubling."""

import numpy as np
import pandas as pd

import pcrbayes as pb
from tests.surveys import CYCLES, amplify

EFFICIENCY, SINGLE_COPY_CT = 0.95, 37.0
STANDARDS = [1e5, 1e4, 1e3, 100, 10]


def assayed(samples, rng, wells=2):
    """Run the samples, whose copies a well are their `truth`, on a plate with standards."""
    standards = pd.DataFrame({"truth": STANDARDS, "quantity": STANDARDS, "role": "standard"})
    standards["sample"] = standards.truth.map("standard {:g}".format)
    tubes = pd.concat([standards, samples.assign(role="unknown")], ignore_index=True)
    rows = tubes.loc[tubes.index.repeat(np.where(tubes.role == "standard", 3, wells))]
    molecules = rng.poisson(rows.truth * rng.lognormal(0, 0.05, len(rows)))
    threshold = (1 + EFFICIENCY) ** SINGLE_COPY_CT * rng.lognormal(0, 0.08, len(rows))
    ct = amplify(molecules, EFFICIENCY, threshold, rng)
    return pb.read(rows.drop(columns="truth").assign(ct=ct, cycles=CYCLES).reset_index(drop=True))


def nested(
    seed, *, sites=4, bottles=4, level=1000.0, fold=1.0, site_sd=0.7, sample_sd=0.3, wells=2
):
    """Two groups of sites, with bottles from each. Return the wells, and the bottles' truth."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(2 * sites), bottles)
    treated = site >= sites
    scatter = rng.normal(0, site_sd, 2 * sites)[site] + rng.normal(0, sample_sd, len(site))
    samples = pd.DataFrame(
        {
            "sample": [f"bottle {i}" for i in range(len(site))],
            "group": np.where(treated, "treated", "control"),
            "site": [f"site {i}" for i in site],
            "truth": level * fold**treated * np.exp(scatter),
        }
    )
    return assayed(samples, rng, wells), samples


def chip(seed, targets=96, size=96):
    """A well for each target in each of `size` samples. The first target is the reference."""
    rng = np.random.default_rng(seed)
    treated, loading = np.arange(size) % 2, rng.normal(0, 0.5, size)
    level = np.r_[10.0, rng.uniform(2, 10, targets - 1)]
    change = np.r_[0.0, rng.normal(0, 0.7, targets - 1)]
    logs = level[:, None] + change[:, None] * treated + loading
    logs += rng.normal(0, 0.3, logs.shape)
    threshold = (1 + EFFICIENCY) ** SINGLE_COPY_CT * rng.lognormal(0, 0.08, logs.size)
    wells = {
        "target": np.repeat(["reference", *(f"gene {i}" for i in range(1, targets))], size),
        "sample": [f"sample {i}" for i in range(size)] * targets,
        "group": np.tile(np.where(treated, "treated", "control"), targets),
        "ct": amplify(rng.poisson(np.exp(logs.ravel())), EFFICIENCY, threshold, rng),
    }
    return pb.read(pd.DataFrame(wells).assign(cycles=CYCLES))


def normalised(
    seed, *, samples=12, fold=8.0, loading_sd=0.3, reference_sd=0.3, overload=1.0, standards=False
):
    """A gene and a reference that has scatter of its own, in two groups of so many samples.

    The treated ones were loaded with `overload` times as much. Return the wells, and the ln ratio
    of gene to reference in each sample.
    """
    rng, treated = np.random.default_rng(seed), np.repeat([0, 1], samples)
    table = pd.DataFrame({"sample": [f"sample {i}" for i in range(len(treated))]})
    table["group"] = np.where(treated, "treated", "control")
    loading = rng.lognormal(0, loading_sd, len(table)) * overload**treated
    amounts = {
        "gene": 2e3 * loading * fold**treated * rng.lognormal(0, 0.3, len(table)),
        "reference": 5e4 * loading * rng.lognormal(0, reference_sd, len(table)),
    }
    wells = pd.concat(
        [assayed(table.assign(truth=x), rng, 3).assign(target=name) for name, x in amounts.items()]
    )
    wells = wells[standards | (wells.role == "unknown")].reset_index(drop=True)
    return wells, table.assign(log_ratio=np.log(amounts["gene"] / amounts["reference"]))


def season(day, level=100.0):
    return level * np.exp(1.5 * np.sin(np.asarray(day) / 15))


def wave(day, level=100.0):
    """An outbreak, which rises twentyfold and is over in six weeks."""
    return level * np.exp(3 * np.exp(-(((np.asarray(day) - 42) / 9) ** 2) / 2))


SHAPES = season, wave


def series(seed, *, level=100.0, sites=2, site_sd=0.0, shape=season):
    """Sites that are each sampled weekly, through a trend of some `shape`."""
    rng = np.random.default_rng(seed)
    day, site = np.tile(7 * np.arange(14), sites), np.repeat(np.arange(sites), 14)
    scatter = rng.normal(0, site_sd, sites)[site] + rng.normal(0, 0.3, len(day))
    samples = pd.DataFrame({"day": day, "site": [f"site {i}" for i in site]})
    samples["date"] = (pd.Timestamp("2024-03-01") + pd.to_timedelta(day, "D")).astype(str)
    samples["sample"] = samples.site + " " + samples.date
    return assayed(samples.assign(truth=shape(day, level) * np.exp(scatter)), rng)


def log_amounts(wells, undetected):
    """Return the unknowns' wells with `y`, the ln quantity by a least-squares standard curve.

    Non-detects are set to the last cycle, or else dropped.
    """
    standards = wells[wells.role == "standard"].dropna(subset="ct")
    slope, intercept = np.polyfit(np.log(standards.quantity), standards.ct, 1)
    rows = wells[wells.role == "unknown"]
    ct = rows.ct.fillna(CYCLES) if undetected == "last cycle" else rows.ct
    return rows.assign(y=(ct - intercept) / slope).dropna(subset="y")
