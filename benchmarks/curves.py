"""Cts from real amplification curves, scored beside LinRegPCR's, Cy0, the SDM and a threshold.

The sets, the scores and the peers' results are described in `curves/README.md` of the real data.
The fit sees the readings, the plate and the target. Only for coverage is it told the clean wells.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.stats import gmean

import pcrbayes as pb
from benchmarks.common import SHARED, quiet_fit
from pcrbayes.signals.curves import fit_curves

FOLDER = SHARED / "curves"
DILUTIONS = ["batsch", "guescini", "ruijter", "sisti", "vermeulen"]
INHIBITED, RATED = ["guescini", "sisti"], ["ras002", "hook"]
PLATE = 384
missed = []


def load(name):
    table = pd.read_csv(FOLDER / f"{name}.csv.gz")
    cycles = [column for column in table if column.isdigit()]
    wells = table.drop(columns=cycles)
    wells["clean"] = wells.dose == 0 if "dose" in wells else True
    return wells, table[cycles].to_numpy(float)


def cpu_seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def analyse(name):
    """Return a set's wells with what the fit says of each, and the seconds for 384 of them."""
    wells, curves = load(name)
    group = wells.groupby(["plate", "target"]).ngroup()
    fit = fit_curves(curves, group=group)
    wells = wells.assign(
        ct=fit.ct, excluded=fit.excluded, delay=fit.delay, delay_sd=fit.delay_sd, **fit.flags
    )
    wells["flagged"] = np.any([*fit.flags.values(), fit.excluded != ""], axis=0)
    return wells, cpu_seconds(lambda: fit_curves(curves, group=group)) * PLATE / len(wells)


def scored(wells):
    """Return the scored standards, with each one's error in doublings."""
    standards = wells[wells.role == "standard"]
    relative = standards.groupby("series").quantity.transform("min") <= 1
    parts = []
    for _, series in standards[relative | (standards.quantity >= 100)].groupby("series"):
        line = series[series.clean].dropna(subset="ct")
        slope, intercept = np.polyfit(np.log2(line.quantity), line.ct, 1)
        error = (series.ct - intercept) / slope - np.log2(series.quantity)
        parts.append(series.assign(error=error, slope=slope))
    return pd.concat(parts)


def rms(values):
    return np.sqrt((values**2).mean())


def scores(wells):
    result = {"ntc_called": wells.ct[wells.role == "ntc"].notna().mean()}
    if "label" in wells:
        rated = wells[wells.label != "no hook"]
        return result | {"accuracy": (rated.ct.notna() == (rated.label != "not amplified")).mean()}
    standards = scored(wells)
    clean = standards[standards.clean]
    levels = clean.dropna(subset="ct").groupby(["series", "quantity"]).error
    freedom = levels.size() - 1
    return result | {
        "precision": np.sqrt((levels.var() * freedom).sum() / freedom.sum()),
        "linearity": rms(levels.mean()),
        "lost": clean.ct.isna().mean(),
        "inhibited_bias": rms(standards.error[~standards.clean]),
    }


def report(what, value, relation, target):
    met = {"≤": value <= target, "<": value < target, "≥": value >= target}[relation]
    print(f"{what:<58}{value:8.3f}  {relation} {target:<7.4g}{'met' if met else 'MISSED'}")
    if not met:
        missed.append(what)


def report_inhibition(name, wells, ours, peers):
    standards = scored(wells)
    low = standards[standards.error < -1]
    bar = peers.inhibited_bias[peers.precision <= 1.5 * ours.precision].min()
    report(f"{name}: inhibited bias of the Ct", ours.inhibited_bias, "<", bar)
    corrected = scores(wells.assign(ct=wells.ct - wells.delay.fillna(0)))["inhibited_bias"]
    report(f"{name}: inhibited bias of the Ct less its delay", corrected, "<", bar)
    if len(low):
        what = f"{name}: share inhibited of {len(low)} wells over twofold low"
        report(what, low.inhibited.mean(), "≥", 0.9)
    else:
        print(f"{name}: no well reads over twofold low")
    report(f"{name}: share flagged of clean wells", wells.flagged[wells.clean].mean(), "≤", 0.02)


def report_coverage(name):
    """Fit the clean wells as standards, and each inhibited well as an unknown by itself."""
    table = pd.read_csv(FOLDER / f"{name}.csv.gz").assign(plate="all")
    table = table[(table.role == "standard") & (table.quantity >= 100)].reset_index(drop=True)
    spoilt, names = table.dose > 0, table.index.map("well {}".format)
    curves = table.filter(regex=r"^(\d+|plate|target)$").assign(
        sample=names.where(spoilt, ""), quantity=table.quantity.mask(spoilt)
    )
    with warnings.catch_warnings(action="ignore"):
        wells = pb.read(curves)
    truth, held = table.quantity[spoilt].set_axis(names[spoilt]), []
    for each in (wells, wells.drop(columns="delay")):
        rows = quiet_fit(each, cores=None).summary().set_index("sample").loc[truth.index]
        held.append(truth.between(rows.lower, rows.upper).mean())
    report(f"{name}: share of inhibited wells' intervals that hold", held[0], "≥", 0.85)
    print(f"  from the same Cts, without what the curves show of inhibition: {held[1]:.3f}")


def report_speed():
    """Time equal work in turns, so that the machine's changes of speed fall on both alike."""
    _, curves = load("ruijter")
    many, plates = np.tile(curves, (10, 1)), np.repeat(np.arange(10), len(curves))
    jobs = lambda: [fit_curves(curves) for _ in range(10)], lambda: fit_curves(many, group=plates)
    apart, together = np.median([[cpu_seconds(job) for job in jobs] for _ in range(7)], axis=0)
    report(f"processor seconds for {len(curves)} curves", apart / 10, "<", 1)
    report("ten times as many, as a multiple of that", together / (apart / 10), "≤", 12)


def main():
    if not FOLDER.is_dir():
        print("Skipped: the curves are absent. Set PCRBAYES_DATA to the folder of real data.")
        return
    peers = pd.read_csv(FOLDER / "peers.csv", index_col=["set", "method"])
    wells, rows = {}, {}
    for name in DILUTIONS + RATED:
        wells[name], seconds = analyse(name)
        rows[name] = scores(wells[name]) | {"seconds": seconds}
    ours = pd.DataFrame(rows).T
    for name in rows:
        table = pd.concat([ours.loc[[name]].set_axis(["pcrbayes"]), peers.loc[name]])[peers.columns]
        print(f"{name}\n{table.dropna(axis=1, how='all').round(4).to_string()}\n")

    ratios = (ours / peers.groupby("set").min()).loc[DILUTIONS]
    report("precision over the best peer's, geometric mean", gmean(ratios.precision), "≤", 1)
    report("linearity over the best peer's, geometric mean", gmean(ratios.linearity), "≤", 1.2)
    print(f"  without ruijter, whose best is chance: {gmean(ratios.linearity.drop('ruijter')):.3f}")
    report("share of clean standards lost, in the worst set", ours.lost.max(), "≤", 0.01)
    for name in RATED:
        report(f"{name}: accuracy", ours.accuracy[name], "≥", 0.98)
    failed = wells["ruijter"].set_index("well").loc["F9"]
    report(f"ruijter: F9 flagged ({failed.excluded or 'with a Ct'})", failed.flagged, "≥", 1)
    for name in INHIBITED:
        report_inhibition(name, wells[name], ours.loc[name], peers.loc[name])
        report_coverage(name)
    report_speed()

    hooks = wells["hook"].groupby("label").hook.agg(["sum", "size"])
    print(f"\nFlagged as hooks\n{hooks.to_string(header=False)}\n\nShares of clean wells")
    shares = {
        name: table[table.clean].assign(excluded=table.excluded != "").select_dtypes(bool).mean()
        for name, table in wells.items()
    }
    print(pd.DataFrame(shares).drop("clean").round(3).to_string())


if __name__ == "__main__":
    main()
    sys.exit(bool(missed))
