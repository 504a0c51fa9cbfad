"""From amplitudes to intervals: against published calls, on simulated plates, and for speed."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pcrbayes as pb
from benchmarks.command import import_seconds, python
from benchmarks.common import SHARED, in_parallel, quiet_fit
from tests.signals.amplitude_plates import INSTRUMENTS, amplitude_table, simulate_plate

PLATES, COVERAGE = 48, 0.92
MULTIPLE, GIGABYTES = 4, 1


def quiet_read(source):
    """Read with partitions of 1 nL, so that a concentration is 1000 λ."""
    with warnings.catch_warnings(action="ignore"):
        return pb.read(source, partition_volume=1)


def concentration(positives, partitions):
    return -1000 * np.log1p(-positives / partitions)


def real_wells():
    """Return the published table, with our count and interval for each well and channel."""
    table = pd.read_csv(SHARED / "droplets/expected.csv")
    table = table.assign(
        set=table.file.str.partition("/")[0], target=table.channel.map("Ch{}".format)
    )
    found = []
    for name in table.set.unique():
        wells = quiet_read(SHARED / "droplets" / name)
        own = wells[["well", "target", "sample", "positives"]].rename(
            columns={"positives": "found"}
        )
        own = own.merge(quiet_fit(wells).summary()[["sample", "target", "lower", "upper", "flags"]])
        found.append(own.drop(columns="sample").assign(set=name))
    return table.merge(pd.concat(found), how="left", on=["set", "well", "target"])


def against_published(table):
    """A well is clean if it has no flag for rain, or if the midpoint agrees with the call."""
    table = table[table.set.isin(["gblock", "small"])]
    slack = np.maximum(0.02 * table.positives, 2)
    flagged = table["flags"].str.contains("heavy rain")
    clean = ~flagged | ((table.midpoint_positives - table.positives).abs() <= slack)
    close = (table.found - table.positives).abs() <= slack
    held = np.ones(len(table), bool)
    for count in table.positives, table.midpoint_positives:
        held &= concentration(count, table.partitions).between(table.lower, table.upper)
    print(f"Clean wells within 2% or two droplets: {close[clean].sum()} of {clean.sum()}")
    print(f"Rainy wells whose interval holds both calls: {held[flagged].sum()} of {flagged.sum()}")
    missed = (clean & ~close) | (flagged & ~held)
    if missed.any():
        print(table[missed].drop(columns=["file", "origin"]).to_string())
    return not missed.any()


def replicate_scatter(rows, count):
    """Return the root mean square, over samples, of their replicates' coefficient of variation."""
    samples = concentration(rows[count], rows.partitions).groupby([rows["sample"], rows.channel])
    return np.sqrt(((samples.std() / samples.mean()) ** 2).mean())


def blanks_and_replicates(table):
    passed = True
    for name, rows in table[table.set.isin(["albumin", "gblock"])].groupby("set"):
        most = rows.found[rows.nominal == 0].max()
        ours, midpoint = (
            replicate_scatter(rows[rows.nominal > 0], count)
            for count in ("found", "midpoint_positives")
        )
        print(
            f"{name}: at most {most} positives in a blank. Replicates' CV is {ours:.3%}, and "
            f"{midpoint:.3%} by the midpoint."
        )
        passed &= most <= 3 and ours <= midpoint
    return passed


def simulated_plate(seed):
    """Return the intervals of a plate of two blanks and eight samples, four in duplicate."""
    rng = np.random.default_rng(seed)
    assay, partitions = list(INSTRUMENTS.values())[seed % len(INSTRUMENTS)]
    rain = rng.choice([0.0, 0.05, 0.1, 0.2])
    false = rng.choice([0.0, 0.0, 0.5, 1.0])
    options = {
        "partitions": partitions,
        "rain": rain * (1 - false),
        "false_rain": rain * false,
        "drift": rng.uniform(0.01, 0.08),
        "noise": rng.uniform(0.008, 0.04),
        "skew": rng.uniform(0, 1),
        "freedom": rng.uniform(6, 30),
        "spill": tuple(rng.uniform(0, 0.1, 2)),
        "competition": rng.uniform(0, 0.2),
    }
    free = 10 ** rng.uniform(-2.7, 0.2, (8, 2))
    linked = free.min(axis=1) * rng.choice([0, 0.3, 1], 8)
    wells = simulate_plate(rng, [0, 0], assay, **options)
    for lam, both in zip(free, linked, strict=True):
        wells += simulate_plate(rng, [lam, lam], assay, linked=both, **options)
    names = np.repeat(["NTC", *"abcdefgh"], 2)
    kept = [i for i in range(len(wells)) if i < 10 or i % 2]
    fit = quiet_fit(quiet_read(amplitude_table([wells[i] for i in kept], names[kept])))
    total = 1000 * (free + linked[:, None])
    truths = {"Ch1": total[:, 0], "Ch2": total[:, 1], "linkage": 1000 * linked}
    truths |= {"ratio": total[:, 0] / total[:, 1], "fraction": total[:, 0] / total.sum(axis=1)}
    truths = pd.DataFrame(truths, list("abcdefgh")).stack().rename("truth")
    rows = pd.concat([fit.summary().eval("measure = target"), fit.pairs()])
    rows = rows.join(truths, on=["sample", "measure"], how="inner").assign(rain=rain)
    return rows.assign(converged=fit.converged).replace(
        {"measure": {"Ch1": "quantity", "Ch2": "quantity"}}
    )


def coverage():
    rows = pd.concat(in_parallel(simulated_plate, range(PLATES)), ignore_index=True)
    refused, rows = rows.estimate.isna().sum(), rows.dropna(subset="estimate")
    rows["held"] = rows.truth.between(rows.lower, rows.upper)
    table = rows.pivot_table("held", "measure", "rain", margins=True)
    print(f"Coverage of {len(rows)} intervals on {PLATES} simulated plates, by the share of rain:")
    print(table.drop("All").round(3).to_string())
    single = rows[rows.measure == "quantity"]
    width = ((single.upper - single.lower) / single.truth).groupby(single.rain).median()
    print(f"A quantity's median width over its truth, by rain: {width.round(2).to_dict()}")
    print(f"Rows without an estimate: {refused}. Of a converged fit: {rows.converged.mean():.0%}.")
    return (table["All"] >= COVERAGE).all() and rows.converged.all()


def speed():
    lams = 10 ** np.random.default_rng(0).uniform(-4, 0.5, (96, 2))
    plate = simulate_plate(0, lams, partitions=20_000, rain=0.05, drift=0.03, spill=(0.08, 0.03))
    with tempfile.TemporaryDirectory() as temporary:
        folders = [Path(temporary, f"plate{i}") for i in range(10)]
        for i, well in enumerate(plate):
            text = pd.DataFrame(well.amplitudes, columns=["Ch1 Amplitude", "Ch2 Amplitude"]).to_csv(
                index=False
            )
            for folder in folders:
                folder.mkdir(exist_ok=True)
                (
                    folder / f"{folder.name}_{'ABCDEFGH'[i // 12]}{i % 12 + 1:02}_Amplitude.csv"
                ).write_text(text)
        unit = import_seconds()
        (one, peak), (ten, _) = (python("-m", "pcrbayes", "read", *folders[:n]) for n in (1, 10))
    print(
        f"Reading 96 wells by 20,000 by two channels: {one:.1f} s, or {one / unit:.1f} times the "
        f"import, in {peak:.2f} GB. Ten plates take {ten / one:.1f} times as long."
    )
    return one < MULTIPLE * unit and peak < GIGABYTES and ten <= 12 * one


def real():
    if not (SHARED / "droplets").is_dir():
        print("Skipped: the real amplitudes are absent. Set PCRBAYES_DATA to the folder of data.")
        return True
    table = real_wells()
    return all([against_published(table), blanks_and_replicates(table)])


if __name__ == "__main__":
    parts = {"real": real, "coverage": coverage, "speed": speed}
    passed = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(passed))
