"""Simulated experiments that tests and benchmarks share."""

import numpy as np
import pandas as pd

import pcrbayes as pb

# The paper's digital PCR, where most occupied partitions cross too late. 1,000 copies/µL is λ = 1.
LATE = {"likelihood": "paper", "efficiency": 2**0.95 - 1, "threshold": 2**35, "cycles": 35}
LATE |= {"partition_volume": 1.0, "well_sd": 0.0}


def simulated_study(names, *, fold, seed, plates=1, level=200.0, sample_sd=0.25):
    """A gene and a reference in two groups of samples, whose loading varies."""
    rng = np.random.default_rng(seed)
    treated = np.arange(len(names)) >= len(names) / 2
    loading = np.exp(rng.normal(0, 0.5, len(names)))
    gene = level * fold**treated * loading * np.exp(rng.normal(0, sample_sd, len(names)))
    tables = [
        pb.simulate(
            dict(zip(names, amounts, strict=True)),
            target=target,
            standards=[],
            blanks=0,
            plates=plates,
            random_seed=rng,
        )
        for target, amounts in [("gene", gene), ("reference", 5e4 * loading)]
    ]
    wells = pd.concat(tables, ignore_index=True)
    groups = dict(zip(names, np.where(treated, "treated", "control"), strict=True))
    return wells.assign(group=wells["sample"].map(groups))


def bent_series(efficiencies, lengths, *, seed, **options):
    """A dilution series in half-decades, long enough to cross every boundary, and two unknowns."""
    return pb.simulate(
        {"low": 30, "high": 3e5},
        standards=10 ** np.arange(8, 0.4, -0.5),
        efficiency=efficiencies,
        phase_lengths=lengths,
        random_seed=seed,
        **{"ct_sd": 0.1, "preparation_sd": 0.03} | options,
    )


def samples(fit):
    return fit.summary().set_index("sample")


def parameters(fit):
    return fit.assay().set_index("parameter")


def with_truth(fit):
    truth = fit.analysis.design.wells.groupby(["target", "sample"]).truth.first()
    return fit.summary().merge(truth.reset_index())


def holds(rows, truth):
    return (rows.lower <= truth) & (truth <= rows.upper)
