"""Effective draws a second, with each likelihood in the same hierarchy, priors and sampler."""

import time
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pcrbayes as pb
from benchmarks import stock
from benchmarks.common import real_data
from pcrbayes.inference.diagnostics import diagnose
from pcrbayes.inference.sampling import Effort, Sampler, available_cores
from pcrbayes.kernels.kinds import DENSITY, PENDING
from pcrbayes.laws.reactions import reaction_of
from pcrbayes.models.parts import data

SEEDS = 3


def observe_with(density, law, variables, cases, case_of_row, dims, unseen):
    """Stand in for the package's likelihood, with the same stray and failed wells."""
    if density is stock.latent:
        pm.modelcontext(None).add_coord(
            "detected_well", range(cases["count"][cases.kind == DENSITY].sum())
        )
        cases = cases.loc[cases.index.repeat(cases["count"])].assign(count=1)
    for kind in (DENSITY, PENDING):
        own = {name: data(column) for name, column in cases[cases.kind == kind].items()}
        r = reaction_of(variables, own)
        sound = density(own["ct"], r) if kind == DENSITY else -pt.exp(r.log_molecules)
        sound += pt.log1p(-r.stray_share - r.failure_share)
        unsound = pt.log(law.unsound(kind, own["ct"], own["cycles"], r) + 1e-300)
        pm.Potential(f"wells_{kind}", own["count"] * pt.logaddexp(sound, unsound))


def models(wells):
    yield "pcrbayes", pb.models.qpcr(wells)
    for name, density in {"Poisson sum": stock.summed, "latent counts": stock.latent}.items():
        with patch("pcrbayes.models.curve.observe_cts", partial(observe_with, density)):
            # These laws have no dispersion, so the model must not spend time on one.
            yield name, pb.models.qpcr(wells, priors={"dispersion": 1e-6})


def measure(model):
    sampler, rows = Sampler(model, False), []
    for seed in range(SEEDS):
        start = time.perf_counter()
        idata = sampler.draw(Effort(1000, 400, 4, 0.85, "diag"), seed, available_cores())
        elapsed = time.perf_counter() - start
        checks = diagnose(idata, [rv.name for rv in model.free_RVs]).set_index("check").value
        rows.append(
            {
                "seconds": elapsed,
                "ESS/s": checks.ess_bulk / elapsed,
                **checks[["ess_bulk", "divergences"]],
            }
        )
    return pd.DataFrame(rows).median()


def report(name, wells):
    table = pd.DataFrame({label: measure(model) for label, model in models(wells)}).T
    table["pcrbayes over this"] = table["ESS/s"]["pcrbayes"] / table["ESS/s"]
    print(
        f"{name}, {len(wells)} wells, medians of {SEEDS} seeds\n{np.round(table, 1)}\n", flush=True
    )


if __name__ == "__main__":
    report("The demo plate", pb.simulate(random_seed=1))
    report("Assay AC1 of klymus.csv", pb.read(real_data("klymus.csv")).query("target == 'AC1'"))
