"""Rough readings of the wells, as columns of a hierarchy. They guide the sampler, and no more."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcrbayes.design import plug_in
from pcrbayes.design.hierarchy import Hierarchy
from pcrbayes.design.indexing import Measurements
from pcrbayes.kernels.censoring import RIGHT_CENSORED
from pcrbayes.results.phases import PHASE_HORIZON
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE

# Typical variances in log amount: of a well at high copies, a tube, and a biological sample.
_WELL, _TUBE, _SAMPLE = 0.015, 0.01, 0.12


def with_readings(hierarchy: Hierarchy) -> Hierarchy:
    """Return a copy with the columns that the guides read, and with some variables' starts."""
    levels = {dim: dict(columns) for dim, columns in hierarchy.levels.items()}
    hierarchy = replace(hierarchy, levels=levels, rows=dict(hierarchy.rows))
    design, amounts = hierarchy.design, []
    if (part := design.qpcr) is not None:
        tubes = _tubes(hierarchy, part)
        _runs(hierarchy, part, tubes)
        _replicates(hierarchy, tubes)
        _unknowns(hierarchy, tubes)
        if hierarchy.options.phases > 1:
            _phases(hierarchy, tubes)
        amounts.append(_timed_amounts(hierarchy, part, tubes))
    if (part := design.digital) is not None:
        amounts.append(_counted_amounts(hierarchy, part.tubes))
        if design.qpcr is None:
            _panels(hierarchy, part)
    _samples(hierarchy, pd.concat(amounts))
    return hierarchy


def _tubes(hierarchy: Hierarchy, part: Measurements) -> pd.DataFrame:
    """Return the qPCR tubes, with a guess at the Ct of a `single` molecule.

    `sparse` is about the number of wells that hold just one, and `variance` that of the log amount.
    """
    tubes, single = (
        plug_in.tube_estimates(part),
        plug_in.single_copy_ct(part, hierarchy.size("target")),
    )
    hierarchy.extend("target", single_copy_guess=single)
    molecules = np.exp(TYPICAL_RATE * (single[tubes.target_id] - tubes.ct).clip(lower=0))
    return tubes.assign(
        single=single[tubes.target_id],
        sparse=tubes.detected / molecules**2 * (tubes.role != "blank"),
        variance=(_WELL + 1.3 / molecules) / tubes.detected.clip(lower=0.5),
    )


def _samples(hierarchy: Hierarchy, amounts: pd.DataFrame) -> None:
    """Add each sample's surest reading of its amount, and what those show of the formula."""
    best = amounts.sort_values("variance", kind="stable").drop_duplicates("sample_id")
    best = best.set_index("sample_id")
    for dim in ("free_sample", "reference_sample", "studied_sample"):
        own = best.loc[hierarchy.rows[dim][0].index]
        hierarchy.extend(dim, guide_case=own.case, guide_gap=own.gap, guide_variance=own.variance)
    studied = hierarchy.levels["studied_sample"]
    owner, count = studied["studied_target"], hierarchy.size("studied_target")
    size = np.bincount(owner, minlength=count).astype(float)
    hierarchy.extend("studied_sample", guide_weights=studied["basis"] / size[owner, None])
    hierarchy.extend(
        "studied_target",
        samples=size,
        guide_variance=np.bincount(owner, studied["guide_variance"].clip(max=0.5), count) / size,
        replicated_target=hierarchy.position("replicated_target", range(count)),
    )


def _by_target(hierarchy: Hierarchy, tubes: pd.DataFrame) -> list[pd.DataFrame]:
    return [tubes[tubes.target_id == i] for i in range(hierarchy.size("target"))]


def _replicates(hierarchy: Hierarchy, tubes: pd.DataFrame) -> None:
    """Add the middle Ct of each quarter of the wells that show scatter, and how well they do."""
    cts, freedom = [], []
    for own in _by_target(hierarchy, tubes):
        each = own.ct.repeat((own.detected - 1).clip(lower=0))
        cts.append(np.quantile(each if len(each) else own.single, np.arange(1, 8, 2) / 8))
        freedom.append(len(each))
    hierarchy.extend("target", scatter_cts=cts, scatter_trust=1 - 1 / (1 + np.array(freedom)))


def _runs(hierarchy: Hierarchy, part: Measurements, tubes: pd.DataFrame) -> None:
    """Add what each run's standards and dilutions show of its height and of its slope."""
    runs = part.runs
    standards = tubes[(tubes.role == "standard") & (tubes.detected > 0)]
    weight = _TUBE / (_TUBE + standards.variance)
    total = np.bincount(standards.run, weight, len(runs))
    share = np.log((standards.detected + 0.5) / (standards.wells + 0.5))
    amount = np.log(standards.quantity / standards.dilution) - share
    hierarchy.add(
        "standard_tube",
        standards,
        run=standards.run,
        ct=standards.ct,
        amount=amount,
        weight=weight / total[standards.run],
    )

    def mean(values: pd.Series) -> np.ndarray:
        return np.bincount(standards.run, values * weight / total[standards.run], len(runs))

    log_rate, leverage = plug_in.log_rates(tubes, "run", len(runs))
    rate = np.exp(plug_in.log_rates(tubes, "target_id", hierarchy.size("target"))[0])
    delay = mean(standards.ct + amount / rate[standards.target_id])
    # Without standards a shift shows in samples that are on other plates too, or by the formula.
    unknown = tubes[(tubes.role == "unknown") & ~tubes.thin]
    bridged = unknown.groupby("sample_id").run.transform("nunique") > 1
    each = np.where(
        bridged, 0.5 / (_TUBE + unknown.variance), bool(hierarchy.options.formula) / _SAMPLE / 2
    )
    hierarchy.add(
        "run",
        runs,
        standards=total,
        delay=delay,
        lever=-mean(standards.single - standards.ct),
        sparse=np.bincount(tubes.run, tubes["sparse"] + 1e-3, len(runs)),
        log_rate=log_rate,
        leverage=leverage,
        bridges=np.bincount(unknown.run, each, len(runs)) * (total == 0),
        sloped_run=hierarchy.position("sloped_run", runs.index),
        shifted_run=hierarchy.position("shifted_run", runs.index),
    )
    for dim in ("sloped_run", "shifted_run"):
        hierarchy.extend(dim, run=hierarchy.rows[dim][0].index)


def _phases(hierarchy: Hierarchy, tubes: pd.DataFrame) -> None:
    """Add the tubes of dilution series, and start the boundaries where those bend."""
    series, phases = plug_in.dilution_series(tubes), hierarchy.options.phases
    number = series.groupby(["run", "series"]).ngroup()
    weight = 1 / (_TUBE + series.variance)
    hierarchy.add(
        "series_tube",
        series,
        series_tube=np.unique(number, return_index=True)[1][number],
        weight=weight,
        share=weight / weight.groupby(number).transform("sum"),
        **series[["ct", "amount"]],
    )
    ends = [plug_in.bends(own, phases, PHASE_HORIZON) for own in _by_target(hierarchy, tubes)]
    logs = np.log(np.diff(np.array(ends) / PHASE_HORIZON, prepend=0, append=1))
    hierarchy.extend("target", phase_shares_start=(logs - logs.mean(axis=1, keepdims=True))[:, :-1])


def _unknowns(hierarchy: Hierarchy, tubes: pd.DataFrame) -> None:
    """Add how well each one's own rate is known: from its dilutions, and from single molecules."""
    leverage = plug_in.log_rates(tubes, "sample_id", len(hierarchy.design.samples))[1]
    singles = tubes["sparse"] * (tubes.ct * TYPICAL_RATE) ** 2
    precision = leverage / _TUBE + np.bincount(tubes.sample_id, singles, len(leverage))
    hierarchy.extend("unknown", leverage=precision[hierarchy.rows["unknown"][0].index])


def _panels(hierarchy: Hierarchy, part: Measurements) -> None:
    """Add the Ct of a single molecule in each digital well, and in each target."""
    usual = pd.Series(hierarchy.levels["target"]["single_copy_ct"])
    if hierarchy.design.kind == "partitions":
        wells = plug_in.tube_estimates(part)
        lam = -np.log1p(-(wells.detected + 0.5) / (wells.wells + 1))
        single = wells.ct + 0.85 * np.log(lam / -np.expm1(-lam)) / TYPICAL_RATE
        seen = single[wells.detected > 0].groupby(wells.target_id).median()
        usual = seen.reindex(usual.index).fillna(usual)
        own = hierarchy.rows["delayed_well"][0].index
        hierarchy.extend(
            "delayed_well", delay=single[own], precision=(wells.detected / (0.6 + lam))[own]
        )
    hierarchy.extend("target", single_copy_guess=usual)


def _timed_amounts(hierarchy: Hierarchy, part: Measurements, tubes: pd.DataFrame) -> pd.DataFrame:
    """Return for each tube a case, and what to add to the log amount that its Ct implies."""
    observations = part.observations[part.observations.kind != RIGHT_CENSORED]
    nearest = (
        (observations.ct - tubes.ct.to_numpy()[observations.tube])
        .abs()
        .groupby(observations.tube)
        .idxmin()
    )
    case = nearest.reindex(tubes.index, fill_value=-1).astype(np.int64)
    gap = TYPICAL_RATE * (part.observations.ct.to_numpy()[case] - tubes.ct).where(case >= 0, 0.0)
    share = (tubes.detected + 0.4) / (tubes.wells + 0.4)
    gap += np.log(share) - hierarchy.levels["tube"]["log_volume"]
    return tubes[["sample_id", "variance"]].assign(case=case, gap=gap)


def _counted_amounts(hierarchy: Hierarchy, wells: pd.DataFrame) -> pd.DataFrame:
    def lam(table: pd.DataFrame) -> pd.Series:
        return -np.log1p(-(table.positives + 0.5) / (table.partitions + 1))

    blanks = wells[wells.role == "blank"].groupby("target_id")[["positives", "partitions"]].sum()
    hierarchy.extend(
        "blanked_target", guess=np.log(lam(blanks)), variance=1 / (blanks.positives + 0.5)
    )
    variance = np.expm1(lam(wells)) / wells.partitions / lam(wells) ** 2 + 0.001
    gap = np.log(lam(wells) / (wells.partition_volume / 1000 / wells.dilution))
    return wells[["sample_id"]].assign(variance=variance, case=-1, gap=gap)
