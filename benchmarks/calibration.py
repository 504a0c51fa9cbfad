"""Simulation-based calibration: are the posteriors right when the model is?

Parameters and wells are drawn from the model's own priors. A data set is kept only if a laboratory
could have produced it, which is judged from its wells alone and so changes no posterior.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from matplotlib.figure import Figure
from scipy.special import expit

import pcrbayes as pb
from benchmarks.common import ROOT, binomial_range, in_parallel, quiet_fit
from pcrbayes.shared_math.amount_prior import DEPTH

SETS = {"qpcr": 200, "counts": 200, "two-phase": 100, "other-products": 100}
BINS, MOST_FAILURES = 10, 0.02


def design(name):
    """Return a table whose outcomes are to be replaced, the options, and what to check."""
    if name == "counts":
        return pb.simulate(6, kind="counts", replicates=4, random_seed=0), {}, ["well_sd"]
    if name == "qpcr":
        wells = pb.simulate([100] * 8, blanks=0, scale=100, random_seed=0)
        return wells, {}, ["rate", "dispersion", "ct_sd", "single_copy_ct"]
    if name == "other-products":
        wells = pb.simulate(
            [100] * 8, standards=[1e4, 100, 10, 1], blanks=6, plates=2, random_seed=0
        )
        # Priors put both kinds in the model whatever the wells show. The default ones for the
        # quantities and the product's Ct depend on the wells, so they cannot be drawn from first.
        priors = {
            "nonspecific_share": pm.Beta.dist(1, 2),
            "quantity": pm.LogNormal.dist(np.log(10), 3),
            "scale": pm.LogNormal.dist(0, 0.5),
        }
        priors |= {
            "nonspecific_ct": pm.Normal.dist(35, 1.5),
            "artefact_delay": pm.LogNormal.dist(np.log(4), 0.3),
        }
        checked = [
            "dispersion",
            "nonspecific_share",
            "nonspecific_ct",
            "artefact_share",
            "plate_ct_sd",
        ]
        return wells, {"priors": priors}, checked
    wells = pb.simulate(
        [100] * 3, standards=10.0 ** np.arange(9), blanks=0, scale=100, random_seed=0
    )
    # The default prior of a sample uses the rate at its own Ct, so it cannot be drawn from first.
    priors = {"quantity": pm.LogNormal.dist(np.log(1e3), 4)}
    return wells, {"phases": 2, "priors": priors}, ["rate", "dispersion", "phase_lengths"]


def plausible(wells):
    if "positives" in wells:
        return True
    top = wells.ct[wells.quantity == wells.quantity.max()]
    return (wells.ct.dropna() > 3).all() and top.median() < 28


def data_sets(name):
    """Yield tables, each with its true quantities and parameters."""
    template, options, parameters = design(name)
    model = (pb.models.dpcr if name == "counts" else pb.models.qpcr)(template, **options)
    outcome, names = model.observed_RVs[0], ["quantity", *parameters]
    molecules = model["log_amount"][-1] if name == "qpcr" else pt.constant(np.inf)
    # The truth is what the wells were made from. It lacks the half molecule that a fit adds.
    quantity = pt.exp(molecules) / model["scale"] if name == "qpcr" else model["quantity"]
    draw = pm.compile(
        [], [molecules, outcome, quantity, *map(model.__getitem__, parameters)], random_seed=1
    )
    rng = np.random.default_rng(1)
    while True:
        last, values, *truth = draw()
        # That half molecule stands for Jeffreys's prior, which has fewer traces than the model's.
        if rng.uniform() ** 2 > expit(last) / expit(last + DEPTH + np.log(3)):
            continue
        if name != "counts":
            values = np.where(values < template.cycles, values, np.nan)
        wells = template.drop(columns=["status", "truth"]).assign(**{outcome.name: values})
        if plausible(wells):
            yield wells, dict(zip(names, truth, strict=True))


def ranks(name, seed, data_set):
    """Return the share of the draws below each true value."""
    wells, truth = data_set
    fit = quiet_fit(wells, random_seed=seed, log_likelihood=False, **design(name)[1])
    found = {"converged": fit.converged, "attempts": fit.analysis.settings["attempts"]}
    for key, value in truth.items():
        below = (fit.idata.posterior[key] < value).mean(["chain", "draw"]).to_numpy().ravel()
        if key == "quantity":
            # One unknown from each data set, so that the ranks are independent.
            below = below[-1:]
        found |= {key if len(below) == 1 else f"{key} {i}": x for i, x in enumerate(below, 1)}
    return found


def summarise(name, table):
    rows = []
    for parameter, rank in table.drop(columns=["converged", "attempts"]).items():
        row = {"model": name, "parameter": parameter, "passed": True}
        for mass in (0.5, 0.95):
            low, high = binomial_range(len(rank), mass)
            row[f"{mass:.0%}"] = share = ((rank - 0.5).abs() < mass / 2).mean()
            row[f"{mass:.0%} expected"] = f"{low:.3f} to {high:.3f}"
            row["passed"] &= low <= share <= high
        rows.append(row)
    return pd.DataFrame(rows)


def plot(name, table):
    table = table.drop(columns=["converged", "attempts"])
    figure = Figure(figsize=(1.9 * table.shape[1], 1.9), layout="constrained")
    for ax, (parameter, rank) in zip(
        figure.subplots(ncols=table.shape[1], sharey=True), table.items(), strict=True
    ):
        ax.axhspan(*binomial_range(len(rank), 1 / BINS) * len(rank), color="#e6e9ed")
        ax.hist(rank, BINS, range=(0, 1), color="#0072b2", rwidth=0.85)
        ax.set_title(parameter, size=9)
        ax.set_xlabel("rank of the truth", size=8)
        ax.tick_params(labelsize=8)
    figure.axes[0].set_ylabel(f"{name} data sets", size=8)
    figure.savefig(ROOT / "docs" / "images" / f"ranks-{name}.png", dpi=90)


def main(names):
    passed = True
    for name in names:
        table = pd.DataFrame(in_parallel(partial(ranks, name), range(SETS[name]), data_sets(name)))
        summary, failed = summarise(name, table), np.flatnonzero(~table.converged)
        plot(name, table)
        print(summary.to_string(index=False))
        print(
            f"{len(failed)} of {len(table)} fits did not converge {failed.tolist()}; "
            f"{(table.attempts > 1).sum()} were sampled more than once.\n",
            flush=True,
        )
        passed &= summary.passed.all() and len(failed) < MOST_FAILURES * len(table)
    return passed


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:] or SETS))
