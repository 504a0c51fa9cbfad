"""Plug-in estimates from the Cts. They screen the wells, and give the sampler its start."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pcrbayes.shared_math.amount_prior import TYPICAL_RATE

if TYPE_CHECKING:
    from pcrbayes.design.indexing import Design, Measurements

TYPICAL_SINGLE_COPY_CT = 38.5
# For the estimate of that Ct: its candidates, generous shares of failed wells and of late
# artefacts, and the SD of a single molecule's log yield.
_SINGLE_COPY_GRID = np.arange(20.0, 48.0, 0.25)
_FAILED, _LATE, _MOLECULE_SD = 0.02, 0.1, 0.6
# A typical variance of a tube's log amount about the curve, where molecules are plentiful.
TUBE_VARIANCE = 0.01


def tube_estimates(part: Measurements) -> pd.DataFrame:
    """Return each tube's `ct`, count of `wells`, and how many were `detected`.

    A late well counts as a non-detect, and shortens its tube's `cycles`.
    """
    rows = part.rows
    seen, late = rows[rows.status.isin(["detected", "early"])], rows[rows.status == "late"]
    # A mean about the lower median, which is a well even when two replicates disagree.
    middle = seen.groupby("tube").ct.quantile(0.5, interpolation="lower")
    distance = (seen.ct - seen.tube.map(middle)).abs()
    near = distance <= np.maximum(0.75, 4 * distance.groupby(seen.tube).transform("quantile", 0.4))
    tubes = part.tubes.assign(
        wells=part.tubes.rows,
        detected=np.bincount(seen.tube, minlength=len(part.tubes)),
        ct=seen[near].groupby("tube").ct.mean(),
        cycles=late.groupby("tube").ct.min().reindex(part.tubes.index).fillna(part.tubes.cycles),
    )
    # Where most wells are empty the others hold about one molecule, however early their Ct.
    thin = 2 * tubes.detected < tubes.wells
    return tubes.assign(thin=thin, ct=tubes.ct.fillna(tubes.cycles))


def single_copy_ct(part: Measurements, targets: int) -> np.ndarray:
    """Estimate each target's single-copy Ct, by the mode of a rough posterior on a grid.

    A tube's Ct implies exp(y) molecules in each positive well. Negative wells beside those are
    unlikely if that is many, unless they failed. A Ct with y below zero is later than a single
    molecule's, and is unlikely unless it is an artefact. The prior is close to the model's default.
    """
    tubes = tube_estimates(part)
    tubes = tubes[(tubes.role != "blank") & (tubes.detected > 0)]
    ct, positive, wells = tubes[["ct", "detected", "wells"]].to_numpy(float).T[..., None]
    y = np.minimum(TYPICAL_RATE * (_SINGLE_COPY_GRID - ct), 5.0)
    empty = np.minimum(np.exp(-np.expm1(y)), 0.5)
    of_tubes = (wells - positive) * np.log(_FAILED + empty) + positive * np.log1p(-empty)
    of_tubes += positive * np.log(_LATE + np.exp(-((y.clip(max=0) / _MOLECULE_SD) ** 2) / 2))
    log_prior = -3 * np.log1p(((_SINGLE_COPY_GRID - TYPICAL_SINGLE_COPY_CT) / 2.5) ** 2 / 5)
    log_posterior = np.tile(log_prior, (targets, 1))
    np.add.at(log_posterior, tubes.target_id.to_numpy(), of_tubes)
    return _SINGLE_COPY_GRID[log_posterior.argmax(axis=1)]


def log_amounts(design: Design) -> np.ndarray:
    """Estimate each sample's log amount, up to a constant for each target.

    A non-detect counts as a Ct at the last cycle, and each plate's standards give its shift.
    """
    estimates = pd.Series(np.nan, design.samples.index)
    if design.qpcr is not None:
        rows = design.qpcr.rows
        logs = np.log(rows.dilution) - TYPICAL_RATE * rows.ct.fillna(rows.cycles)
        scale = (logs - np.log(rows.quantity)).where((rows.role == "standard") & rows.ct.notna())
        scale = scale.groupby(rows.run).transform("median")
        shift = (scale - scale.groupby(rows.target_id).transform("median")).fillna(0.0)
        estimates.update((logs - shift).groupby(rows.sample_id).mean())
    if design.digital is not None:
        wells = design.digital.tubes
        lam = -np.log1p(-(wells.positives + 0.5) / (wells.partitions + 1))
        logs = np.log(lam * wells.dilution / wells.partition_volume).groupby(wells.sample_id).mean()
        # In a joint design, the samples that have both methods put the two on one scale.
        target = design.samples.target_id
        gap = (logs.reindex(estimates.index) - estimates).groupby(target).transform("median")
        estimates += gap.fillna(0.0)
        estimates.update(logs)
    return estimates.to_numpy()


def partition_single_copy_ct(part: Measurements, targets: int) -> np.ndarray:
    """Estimate each target's single-copy Ct from its partitions, or NaN if none amplified."""
    wells = tube_estimates(part)
    lam = -np.log1p(-(wells.detected + 0.5) / (wells.wells + 1))
    # The mean log count of an occupied partition is about 0.85 times the log of its mean count.
    single = wells.ct + 0.85 * np.log(lam / -np.expm1(-lam)) / TYPICAL_RATE
    medians = single[wells.detected > 0].groupby(wells.target_id).median()
    return medians.reindex(range(targets)).to_numpy()


def dilution_series(tubes: pd.DataFrame) -> pd.DataFrame:
    """Keep the tubes that show the rate, with their log amount, their series and a weight to 1."""
    standard = tubes.role == "standard"
    counting = np.exp(TYPICAL_RATE * (tubes.ct - TYPICAL_SINGLE_COPY_CT)) / tubes.wells
    tubes = tubes.assign(
        amount=np.log(tubes.quantity.where(standard, 1.0) / tubes.dilution),
        series=np.where(standard, -1, tubes.sample_id),
        weight=TUBE_VARIANCE / (TUBE_VARIANCE + counting),
    )
    return tubes[(tubes.detected > 0.8 * tubes.wells) & (tubes.role != "blank")]


def log_rates(tubes: pd.DataFrame, by: str, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the log rate that the dilutions in each group show, and their leverage.

    The leverage, over the variance of a tube with many molecules, is the estimate's precision.
    """
    tubes = dilution_series(tubes)
    weight, series = tubes.weight, [tubes.run, tubes.series]
    total = weight.groupby(series).transform("sum")
    x = tubes.amount - (weight * tubes.amount).groupby(series).transform("sum") / total
    leverage = np.bincount(tubes[by], weight * x**2, groups)
    slope = -np.bincount(tubes[by], weight * x * tubes.ct, groups) / np.maximum(leverage, 1e-9)
    rate = 1 / np.clip(slope, 0.5 / TYPICAL_RATE, 3 / TYPICAL_RATE)
    return np.log(np.where(leverage > 1e-6, rate, TYPICAL_RATE)), leverage


def bends(tubes: pd.DataFrame, phases: int, horizon: float) -> tuple[float, ...]:
    """Return the boundaries of the broken line that fits one target's dilutions best."""
    tubes = dilution_series(tubes)
    span = (tubes.ct.min(), tubes.ct.max()) if len(tubes) > 1 else (0.0, horizon)
    first, last = np.clip(span, 0, horizon)
    grid = np.linspace(first, last, max(phases + 2, 60 // phases))[1:-1]
    if np.ptp(grid) < 1:
        grid = np.linspace(0, horizon, phases + 1)[1:-1]
    series = tubes.groupby(["run", "series"]).ngroup()
    weight = np.sqrt(tubes.weight.to_numpy()[:, None] / TUBE_VARIANCE)

    def centred(values: np.ndarray) -> np.ndarray:
        table = pd.DataFrame(values, index=tubes.index)
        return weight * (table - table.groupby(series).transform("mean")).to_numpy()

    def misfit(boundaries: tuple[float, ...]) -> float:
        edges = np.array([0.0, *boundaries, np.inf])
        spent = np.clip(tubes.ct.to_numpy()[:, None] - edges[:-1], 0, np.diff(edges))
        # The prior enters as one more row for each phase.
        x = np.vstack([centred(spent), np.eye(phases) / 0.2])
        y = np.r_[-centred(tubes.amount.to_numpy())[:, 0], np.full(phases, TYPICAL_RATE / 0.2)]
        return float(((x @ np.linalg.lstsq(x, y)[0] - y) ** 2).sum())

    return min(combinations(grid, phases - 1), key=misfit)
