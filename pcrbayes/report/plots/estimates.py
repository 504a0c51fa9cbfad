"""Plots with a row for each estimate and its interval."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcrbayes.errors import InputError
from pcrbayes.report import facts
from pcrbayes.report.plots import canvas
from pcrbayes.report.plots.canvas import BAND, BLUE, GREY, INK, VERMILION
from pcrbayes.report.plots.lettering import literal
from pcrbayes.report.text import number
from pcrbayes.results.analysis import Analysis

_LIMIT_SHADES = {"loq": ("LoQ", "#f1f2f4"), "lod": ("LoD", "#dfe2e6")}


def _span(table: pd.DataFrame, *others: Any) -> tuple[float, float]:
    both = table[table.bound == ""]
    # A bound's line runs off the axis, and needs room to be seen doing so.
    tails = facts.shown(table) * table.bound.map({"not detected": 1 / 3, "saturated": 3})
    return canvas.log_span(both.lower, both.upper, facts.shown(table), tails, *others, pad=0.02)


def _intervals(ax: Axes, table: pd.DataFrame, label: str, small: bool = False) -> None:
    """Draw rows that have a `y`, an interval, a `bound` and perhaps a `caution`."""
    low, high = ax.get_xlim()
    upper_only, lower_only = table.bound == "not detected", table.bound == "saturated"
    both = ~upper_only & ~lower_only
    start, end = table.lower.mask(upper_only, low), table.upper.mask(lower_only, high)
    flagged = "flagged" if (both & ~table.caution).any() else f"{label} (flagged)"
    size, width = (2.2, 0.5) if small else (4.5, 1.4)
    for rows, name, color, marker, face in [
        (both & ~table.caution, label, BLUE, "o", BLUE),
        (both & table.caution, flagged, VERMILION, "D", VERMILION),
        (upper_only, "upper limit only", GREY, "<", "white"),
        (lower_only, "lower limit only", GREY, ">", "white"),
    ]:
        y = table.y[rows]
        canvas.segments(ax, (start[rows], y), (end[rows], y), color, linewidth=width)
        style = {"markersize": size * (0.9 if marker == "D" else 1), "mew": size / 4}
        canvas.points(ax, facts.shown(table)[rows], y, name, color, marker, mfc=face, **style)


def _forest(
    ax: Axes | None, table: pd.DataFrame, names: pd.Series, things: str, *others: Any
) -> tuple[Axes, pd.DataFrame]:
    """Draw a table on a log axis that includes `others`, and return its rows as placed."""
    crowded = len(table) > canvas.MOST_NAMED_ROWS
    if crowded:
        table = table.loc[facts.shown(table).sort_values(ascending=False).index]
    table = table.assign(y=np.arange(1, len(table) + 1), caution=facts.has_caution(table))
    ax = canvas.row_axes(ax, list(names), f"{things}, from the highest")
    canvas.log_x(ax, *_span(table, *others))
    ax.grid(axis="x")
    _intervals(ax, table, "median and 95% interval", small=crowded)
    return ax, table


@canvas.of_a_fit
def samples(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot each sample's quantity and interval, with the limits of detection and quantification.

    Standards are left out unless there is nothing else. Over 80 samples are ranked, without names.
    The limits hold for a well, so for a diluted sample they are higher by its dilution.

    Parameters
    ----------
    fit
        The result of `pcrbayes.fit` or `pcrbayes.load`.
    target
        Needed where there are several.
    ax
        Axes to draw on. By default, those of a new figure.
    """
    _, target = canvas.choose_target(fit, target, fit.design.targets.target, "a target")
    table = facts.samples(fit).query("target == @target and wells > 0")
    if table.role.isin(["unknown", "positive"]).any():
        table = table[table.role != "standard"]
    limits = fit.limits().query("target == @target").set_index("limit").estimate
    # A limit far below every sample would squeeze them into a corner.
    near = [limit * table.dilution for limit in limits[["lod", "loq"]]]
    near = [limit[limit > facts.shown(table).min() / 30] for limit in near]
    ax, table = _forest(ax, table, table["sample"].map(literal), "Samples", *near)

    low, high = ax.get_xlim()
    edges = np.r_[ax.get_ylim()[1], table.y[:-1] + 0.5, ax.get_ylim()[0]]
    for limit, (name, color) in _LIMIT_SHADES.items():
        reach = np.clip(limits[limit] * table.dilution.to_numpy(), low, high)
        if (reach > low).any():
            undiluted = "" if (table.dilution == 1).all() else " × dilution"
            value = number(limits[limit]) + (undiluted if np.isfinite(limits[limit]) else "")
            shade: dict[str, Any] = {"fill": True, "color": color, "linewidth": 0, "zorder": 0}
            label = f"below {name} ({value})"
            ax.stairs(reach, edges, orientation="horizontal", baseline=low, label=label, **shade)
    x = f"Quantity ({literal(table.unit.iloc[0])})"
    return canvas.finish(
        ax, canvas.titled("Samples", fit, target), x, converged=fit.converged, key_rows=1
    )


@canvas.of_a_fit
def fold_changes(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot the fold changes of a formula or, with a reference alone, each sample's ratio to it.

    Parameters
    ----------
    fit, ax
        As for `samples`.
    target
        By default, all of them. Over 80 rows are ranked, without names.
    """
    table, options = facts.contrasts(fit), fit.options
    if target is not None:
        canvas.choose_target(fit, target, table.target, "fold changes")
        table = table[table.target == target]
    subject = "Fold changes" if options.formula else "Ratios"
    names = table.label.map(literal)
    if table.target.nunique() == 1:
        title = canvas.titled(subject, fit, table.target.iloc[0])
    elif table.label.nunique() == 1:
        title, names = f"{subject}: {names.iloc[0]}", table.target.map(literal)
    else:
        title, names = subject, table.target.map(lambda name: literal(name, 18)) + ": " + names

    plain = table.ddct_fold if len(table) <= canvas.MOST_NAMED_ROWS else table.ddct_fold[:0]
    plain = plain.dropna()
    ax, table = _forest(ax, table, names, subject, plain, [0.8, 1.25] if options.formula else [])
    canvas.points(ax, plain, table.y[plain.index], "classical ΔΔCt", INK, "|", markersize=8)
    ax.axvline(1, color=INK, linewidth=0.8, zorder=1)
    baseline = literal(table.baseline.iloc[0], 70)
    if options.formula is None:
        x = f"Ratio to {baseline}"
    else:
        x = f"Fold change from {baseline}" if baseline else "Fold change"
    return canvas.finish(ax, title, x, converged=fit.converged, key_rows=1)


@canvas.of_a_fit
def digital_wells(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot each digital well's own Poisson estimate over the interval of its sample.

    A well's interval allows for counting alone. Its estimate has no correction for false positives
    or late partitions, as the sample's may.

    Parameters
    ----------
    fit, target, ax
        As for `samples`.
    """
    part = fit.design.digital
    able = [] if part is None else part.runs.target
    _, target = canvas.choose_target(fit, target, able, "digital PCR wells")
    wells = facts.wells(fit).query("target == @target and digital and status != 'excluded'")
    assert part is not None
    tubes = part.tubes[part.tubes.target == target]
    strays = pd.MultiIndex.from_frame(wells.loc[wells.stray, ["plate", "well"]])
    own = facts.samples(fit).loc[tubes.sample_id.unique()]
    crowded = len(own) > canvas.MOST_NAMED_ROWS
    own = own.sort_values("estimate", ascending=False) if crowded else own
    row = pd.Series(np.arange(1, len(own) + 1), index=own.index)

    shares = [tubes.positives / tubes.partitions]
    shares += canvas.binomial_interval(tubes.positives, tubes.partitions)
    with np.errstate(divide="ignore"):
        lam = -np.log1p(-np.column_stack(shares))
    per_partition = (1000 * tubes.dilution / tubes.partition_volume).to_numpy()[:, None]
    replicates = tubes.groupby("sample_id").tube
    offset = (replicates.cumcount() + 0.5) / replicates.transform("size") - 0.5
    table = pd.DataFrame(lam * per_partition, tubes.index, ["estimate", "lower", "upper"]).assign(
        y=tubes.sample_id.map(row) + 0.8 * offset,
        bound=facts.bounds(tubes.positives == 0, tubes.positives == tubes.partitions),
        caution=pd.MultiIndex.from_frame(tubes[["plate", "well"]]).isin(strays),
    )

    height = np.clip(0.07 * replicates.size().max(), 0.18, max(7 / len(own), 0.18))
    ax = canvas.row_axes(ax, list(own["sample"].map(literal)), "Samples, from the highest", height)
    low, high = _span(table, facts.shown(own), own.upper.where(own.bound == ""))
    canvas.log_x(ax, low, high)
    ax.grid(axis="x")
    start = own.lower.mask(own.bound == "not detected", low).clip(low)
    x = np.column_stack([start, own.upper.clip(upper=high)]).repeat(3, axis=0)
    y = (row.to_numpy()[:, None] + [-0.46, 0.46, np.nan]).ravel()
    ax.fill_betweenx(y, *x.T, color=BAND, linewidth=0, label="sample's 95% interval", zorder=1)
    _intervals(ax, table, "well, with its 95% counting interval", crowded or len(table) > 40)
    title = canvas.titled("Digital wells", fit, target)
    return canvas.finish(
        ax, title, "Concentration (copies/µL)", converged=fit.converged, key_rows=1
    )


def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """Plot how much worse than the best each fit predicts wells that it has not seen.

    Parameters
    ----------
    table
        The result of `pcrbayes.compare`.
    ax
        As for `samples`.
    """
    needed = {"elpd", "dse", "bad_k", "converged"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table.columns) or table.empty:
        raise InputError("This plot needs the table that pcrbayes.compare returns.")
    table = table.sort_values("elpd", ascending=False)
    names = [
        literal(row.Index)
        + ("" if row.converged else " (NOT CONVERGED)")
        + (f" ({row.bad_k} with high Pareto k)" if row.bad_k else "")
        for row in table.itertuples()
    ]
    gap, error = (table.elpd - table.elpd.max()).to_numpy(), 2 * table.dse.to_numpy()
    rows = pd.DataFrame({"estimate": gap, "lower": gap - error, "upper": gap + error}).assign(
        y=np.arange(1, len(table) + 1),
        bound="",
        caution=(~table.converged.astype(bool) | (table.bad_k > 0)).to_numpy(),
    )
    ax = canvas.row_axes(ax, names, "Fits, from the best")
    ax.grid(axis="x")
    ax.axvline(0, color=INK, linewidth=0.8, zorder=1)
    _intervals(ax, rows, "difference")
    x = "Expected log score (ELPD) less the best, ± 2 standard errors of the difference"
    return canvas.finish(ax, "Model comparison", x, key_rows=1)
