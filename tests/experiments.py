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


def wastewater(seed):
    """19 plates of few molecules, with so little dispersion that each count has a Ct of its own."""
    amounts = np.exp(np.random.default_rng(seed).normal(np.log(3), 0.9, 234))
    return pb.simulate(
        amounts, plates=19, standards=[1e5, 1e4, 1e3, 100, 50, 20, 10, 5], blanks=4, dispersion=0.03,
        ct_sd=0.11, plate_ct_sd=0.34, preparation_sd=0.12, stray_share=0.01, random_seed=seed,
    )  # fmt: skip


def expression_plate(seed, targets=4, samples=32):
    """No standards. A quarter of the samples are strong, and the rest have scattered triplicates.

    The Cts come from no law of the package: a weak well is anywhere within 2 to 7 cycles.
    """
    rng, tables = np.random.default_rng(seed), []
    for target in range(targets):
        strong = rng.uniform(size=(samples, 1)) < 0.25
        weak = rng.uniform(33, 38, (samples, 1)) + rng.uniform(2, 7, (samples, 1)) * (
            rng.permuted(
                np.c_[np.zeros(samples), rng.uniform(size=samples), np.ones(samples)], axis=1
            )
            - 0.5
        )
        cts = np.where(
            strong, rng.normal(rng.uniform(20, 25, (samples, 1)), 0.15, (samples, 3)), weak
        )
        names = np.repeat([f"s{i}" for i in range(samples)], 3)
        tables.append(
            pd.DataFrame({"sample": names, "target": f"gene {target}", "ct": cts.ravel().round(2)})
        )
    wells = pd.concat(tables, ignore_index=True)
    return wells.assign(ct=wells.ct.where(wells.ct < 40), cycles=40)


def panel(targets, seed, samples=3):
    """Many assays on one plate: each has four standards, a blank and some unknowns, in threes."""
    tables = [
        pb.simulate(
            samples, standards=[1e5, 1e3, 100, 10], target=f"gene {i}", random_seed=[seed, i]
        )
        for i in range(targets)
    ]
    return pd.concat(tables, ignore_index=True)
