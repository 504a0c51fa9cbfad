"""Amplitudes to counts: against published calls, on simulated plates, and for speed.

The intervals come from this likelihood. Let θ = arcsin √(k/n) for k positives among n partitions.
A well's θ is linear in a standard normal z: at z = −1 no uncertain partition is positive, and at
z = 1 all are. Its count n sin²θ is binomial, with gamma functions for the factorials. Replicates
share z, since rain that is template in one is template in the others. No share of the uncertain
partitions has a larger variance than this gives it, so the interval holds even if all are of one
kind. With two channels each has its z, and the square roots of the four clusters' counts are
linear in each. The extremes are then corners, and are put at z = ±1/√2 to be as far out as before.
"""

import sys
import time
import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import betainc, betaln, gammaincinv, gammaln, ndtri, softmax
from scipy.stats import qmc

from benchmarks.common import SHARED
from pcrbayes.signals.amplitudes import Call, Flag, classify
from tests.signals.amplitude_plates import INSTRUMENTS, simulate_plate

TAILS = 0.025, 0.975
# Steps of 0.02: the heaviest rain moves a count by less than its counting error in one.
Z = np.linspace(-5, 5, 501)
SOBOL = qmc.Sobol(6, rng=0).random(2048)
PLATES = 60
COVERAGE = 0.92
# Classifying may take this many seconds of CPU time, which leaves most of the limit to reading.
SECONDS = 1.5
MEGABYTES = 1000


def concentration(positives, partitions):
    return -np.log1p(-positives / partitions)


def interval(wells):
    """Return the 95% interval of λ from replicates' `Counts`, under Jeffreys's prior."""
    n, fewest, most = np.array([[w.partitions, w.fewest, w.most] for w in wells]).T[..., None]
    low, high = np.arcsin(np.sqrt([fewest / n, most / n]))
    k = n * np.sin(low + (high - low) * (1 + Z) / 2) ** 2
    a, b = k.sum(axis=0) + 0.5, (n - k).sum(axis=0) + 0.5
    weights = softmax(betaln(a, b) - (gammaln(k + 1) + gammaln(n - k + 1)).sum(axis=0) - Z**2 / 2)

    def excess(lam, tail):
        return weights @ betainc(a, b, -np.expm1(-lam)) - tail

    lower, upper = (brentq(excess, 0, 50, args=(tail,)) for tail in TAILS)
    return lower if fewest.any() else 0.0, upper


def pair_measures(first, second, linked):
    """Return the first target's fractional abundance and the linkage, from the totals' λ."""
    return first / (first + second), linked


def pair_intervals(well):
    """Return the 95% intervals of `pair_measures`, by quadrature on Sobol points."""
    ends = Call.POSITIVE, Call.MAYBE_NEGATIVE
    corners = np.sqrt([well.clusters(0, 1, least=least).ravel() for least in product(ends, ends)])
    u, v = (1 + np.sqrt(2) * ndtri(SOBOL[:, :2].T)) / 2
    counts = (np.c_[(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v] @ corners) ** 2
    counts *= well.clusters(0, 1).sum() / counts.sum(axis=1, keepdims=True)
    weights = softmax((gammaln(counts + 0.5) - gammaln(counts + 1)).sum(axis=1))
    shares = gammaincinv(counts + 0.5, SOBOL[:, 2:])
    neither, second_only, first_only, _ = shares.T / shares.sum(axis=1)
    first, second = -np.log(neither + second_only), -np.log(neither + first_only)
    return [
        np.quantile(measure, TAILS, weights=weights, method="inverted_cdf")
        for measure in pair_measures(first, second, first + second + np.log(neither))
    ]


def real_wells():
    """Return the published table, with the `Counts` of each well and channel."""
    folder = SHARED / "droplets"
    table = pd.read_csv(folder / "expected.csv")
    table["set"] = table.file.str.partition("/")[0]
    calls = {}
    for _, rows in table.drop_duplicates("file").groupby("set"):
        wells = [pd.read_csv(folder / name).iloc[:, :2] for name in rows.file]
        calls |= zip(rows.file, classify(wells, blanks=rows.nominal == 0), strict=True)
    table["counts"] = [calls[row.file].counts[row.channel - 1] for row in table.itertuples()]
    return table.assign(found=[counts.positives for counts in table.counts])


def against_published(table):
    """A well is clean if it has no flag for rain, or if the midpoint agrees with the call."""
    table = table[table.set.isin(["gblock", "small"])]
    slack = np.maximum(0.02 * table.positives, 2)
    flagged = np.array([Flag.HEAVY_RAIN in counts.flags for counts in table.counts])
    clean = ~flagged | ((table.midpoint_positives - table.positives).abs() <= slack)
    close = (table.found - table.positives).abs() <= slack
    lower, upper = np.transpose([interval([counts]) for counts in table.counts])
    held = np.ones(len(table), bool)
    for count in table.positives, table.midpoint_positives:
        held &= concentration(count, table.partitions).between(lower, upper)
    print(f"Clean wells within 2% or two droplets: {close[clean].sum()} of {clean.sum()}")
    print(f"Rainy wells whose interval holds both calls: {held[flagged].sum()} of {flagged.sum()}")
    missed = (clean & ~close) | (flagged & ~held)
    if missed.any():
        print(table[missed][["set", "well", "channel", "positives", "found"]])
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
    """Return a row for each interval on a plate of two blanks and eight samples in duplicate."""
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
    calls = classify([well.amplitudes for well in wells], blanks=np.arange(len(wells)) < 2)
    rows = []
    for sample, total in enumerate(free + linked[:, None]):
        pair = calls[2 + 2 * sample : 4 + 2 * sample]
        for channel, truth in enumerate(total):
            counts = [well.counts[channel] for well in pair]
            unsure = [Flag.CANNOT_TELL in each.flags for each in counts]
            rows.append(("one well", truth, *interval(counts[:1]), unsure[0]))
            rows.append(("two wells", truth, *interval(counts), any(unsure)))
        unsure = any(Flag.CANNOT_TELL in each.flags for each in pair[0].counts)
        truths, found = pair_measures(*total, linked[sample]), pair_intervals(pair[0])
        for name, truth, ends in zip(("fraction", "linkage"), truths, found, strict=True):
            rows.append((name, truth, *ends, unsure))
    columns = ["measure", "truth", "lower", "upper", "unsure"]
    return pd.DataFrame(rows, columns=columns).assign(rain=rain)


def coverage():
    rows = pd.concat(map(simulated_plate, range(PLATES)), ignore_index=True)
    rows["held"] = rows.truth.between(rows.lower, rows.upper)
    table = rows.pivot_table("held", "measure", "rain", margins=True)
    print(f"Coverage of {len(rows)} intervals on {PLATES} simulated plates, by the share of rain:")
    print(table.drop("All").round(3).to_string())
    single = rows[rows.measure == "one well"]
    width = ((single.upper - single.lower) / single.truth).groupby(single.rain).median()
    print(f"Median width over truth for one well, by rain: {width.round(2).to_dict()}")
    print(f"Wells flagged {Flag.CANNOT_TELL}: {single.unsure.sum()} of {len(single)}")
    return (table["All"] >= COVERAGE).all()


def speed():
    lams = 10 ** np.random.default_rng(0).uniform(-4, 0.5, (96, 2))
    plate = simulate_plate(0, lams, partitions=20_000, rain=0.05, drift=0.03, spill=(0.08, 0.03))
    wells = [well.amplitudes for well in plate]

    def cpu_seconds(plates):
        start = time.process_time()
        for _ in range(plates):
            classify(wells)
        return time.process_time() - start

    one, ten = np.median([cpu_seconds(1) for _ in range(3)]), cpu_seconds(10)
    tracemalloc.start()
    classify(wells)
    peak = (tracemalloc.get_traced_memory()[1] + sum(well.nbytes for well in wells)) / 1e6
    tracemalloc.stop()
    print(
        f"96 wells by 20,000 by two channels: {one:.2f} s of CPU time and {peak:.0f} MB of arrays. "
        f"Ten plates take {ten / one:.1f} times as long."
    )
    return one < SECONDS and peak < MEGABYTES and ten <= 12 * one


def main():
    passed = []
    if (SHARED / "droplets").is_dir():
        table = real_wells()
        passed += [against_published(table), blanks_and_replicates(table)]
    else:
        print("Skipped: the real amplitudes are absent. Set PCRBAYES_DATA to the folder of data.")
    return all([*passed, coverage(), speed()])


if __name__ == "__main__":
    sys.exit(not main())
