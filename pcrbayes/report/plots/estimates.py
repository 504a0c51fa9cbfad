"""Plots with a row for each estimate and its interval."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcrbayes.design.options import check_count
from pcrbayes.errors import InputError
from pcrbayes.report import facts
from pcrbayes.report.plots import canvas, forest
from pcrbayes.report.plots.canvas import BAND, BLUE, GREY, INK
from pcrbayes.report.plots.lettering import literal
from pcrbayes.report.text import rough
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.plates import plate_parameters
from pcrbayes.results.posterior import intervals

_LIMIT_SHADES = {"loq": ("LoQ", "#f1f2f4"), "lod": ("LoD", "#dfe2e6")}


@canvas.of_a_fit
def samples(
    fit: Analysis, *, target: str | None = None, page: int | None = None, ax: Axes | None = None
) -> Figure:
    """Plot each sample's quantity and interval, with the limits of detection and quantification.

    Standards are left out unless there is nothing else. The limits hold for a well, so for a
    diluted sample they are higher by its dilution.

    Parameters
    ----------
    fit
        The result of `pcrbayes.fit` or `pcrbayes.load`.
    target
        Needed where there are several.
    page
        Over 80 samples are ranked, without names. Pages 1, 2 and so on name them, up to 80 at a
        time, from the highest.
    ax
        Axes to draw on. By default, those of a new figure.
    """
    _, target = canvas.choose_target(fit, target, fit.design.targets.target, "a target")
    table = plotted_samples(facts.samples(fit), target)
    limits = fit.limits().query("target == @target").set_index("limit").estimate
    table = table.assign(**{name: limits[name] * table.dilution for name in _LIMIT_SHADES})
    diluted = " × dilution" if (table.dilution != 1).any() else ""
    values = {
        name: f" ({rough(limits[name])}{diluted * bool(np.isfinite(limits[name]))})"
        for name in _LIMIT_SHADES
    }
    x = f"Quantity ({literal(table.unit.iloc[0])})"
    return _amounts(fit, ax, table, page, values, canvas.titled("Samples", fit, target), x)


@canvas.of_a_fit
def concentrations(
    fit: Analysis, *, target: str | None = None, page: int | None = None, ax: Axes | None = None
) -> Figure:
    """Plot each sample's concentration in the source, such as copies per litre, with its limits.

    Parameters
    ----------
    fit, target, page, ax
        As for `samples`.
    """
    table = facts.concentrations(fit).query("wells > 0")
    _, target = canvas.choose_target(fit, target, table.target, "amounts in the source")
    table = plotted_samples(table, target)
    names, unit = table["sample"], table.unit.iloc[0]
    if table.unit.nunique() > 1:
        names, unit = names + " (" + table.unit + ")", "each sample's unit"
    title, x = canvas.titled("Concentrations", fit, target), f"Concentration ({literal(unit)})"
    return _amounts(fit, ax, table.assign(sample=names), page, {}, title, x)


def plotted_samples(table: pd.DataFrame, target: str) -> pd.DataFrame:
    table = table[(table.target == target) & (table.wells > 0)]
    has_others = table.role.isin(["unknown", "positive"]).any()
    return table[table.role != "standard"] if has_others else table


def pages(rows: int) -> int:
    return ceil(rows / canvas.MOST_NAMED_ROWS)


def _amounts(
    fit: Analysis,
    ax: Axes | None,
    table: pd.DataFrame,
    page: int | None,
    limit_values: dict[str, str],
    title: str,
    x: str,
) -> Figure:
    """Draw samples over the shades of their `lod` and `loq`."""
    # A limit far below every sample would squeeze them into a corner.
    least = facts.shown(table).min() / 30
    axis_includes = [table[name][table[name] > least] for name in _LIMIT_SHADES]
    if page is not None:
        check_count("page", page, 1, last := pages(len(table)))
        if last > 1:
            ranked = facts.shown(table).sort_values(ascending=False, kind="stable").index
            ranks = np.array_split(np.arange(len(table)), last)[page - 1]
            title += f", ranks {ranks[0] + 1:,} to {ranks[-1] + 1:,} of {len(table):,}"
            table = table.loc[ranked[ranks]]
            axis_includes = [each[each.index.isin(table.index)] for each in axis_includes]
    names = table["sample"].map(literal)
    panels, table = forest.forest(ax, table, names, "Samples", *axis_includes)

    low, high = panels[0].get_xlim()
    edges = np.r_[panels[0].get_ylim()[1], table.y[:-1] + 0.5, panels[-1].get_ylim()[0]]
    for limit, (name, color) in _LIMIT_SHADES.items():
        limit_x = np.clip(table[limit].to_numpy(), low, high)
        if (limit_x > low).any():
            shade: dict[str, Any] = {"fill": True, "color": color, "linewidth": 0, "zorder": 0}
            label = f"below {name}{limit_values.get(limit, '')}"
            for panel in panels:
                panel.stairs(
                    limit_x, edges, baseline=low, orientation="horizontal", label=label, **shade
                )
    return canvas.finish(panels, title, x, converged=fit.converged, key_rows=1)


@canvas.of_a_fit
def pairs(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot each sample's ratio of a digital target to its partner in the same wells.

    Against a `reference` it is shown as a copy number, which is twice the ratio.

    Parameters
    ----------
    fit, target, ax
        As for `samples`.
    """
    table = facts.ratios(fit).dropna(subset="estimate")
    to_reference = bool(table.to_reference.any())
    table = table[table.to_reference == to_reference]
    _, target = canvas.choose_target(fit, target, table.target, "a measured ratio")
    table = table[table.target == target]
    names, partner = table["sample"].map(literal), literal(table.partner.iloc[0])
    if table.partner.nunique() > 1:
        names, partner = names + ", over " + table.partner.map(literal), "each partner"
    neutral = facts.REFERENCE_COPIES if to_reference else 1
    table = table.assign(**neutral * table[["estimate", "lower", "upper"]])
    panels, _ = forest.forest(ax, table, names, "Samples", [0.8 * neutral, 1.25 * neutral])
    for panel in panels:
        panel.axvline(neutral, color=INK, linewidth=0.6, zorder=1)
    title = canvas.titled("Copy numbers" if to_reference else "Ratios", fit, target)
    x = f"Copy number, if that of {partner} is 2" if to_reference else f"Ratio to {partner}"
    return canvas.finish(panels, title, x, converged=fit.converged, key_rows=1)


@canvas.of_a_fit
def plates(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot a qPCR target's efficiency and single-copy Ct on each plate, which shows any drift.

    Plates are partially pooled, so one without standards is estimated from the others.

    Parameters
    ----------
    fit, target, ax
        As for `samples`.
    """
    _, target = canvas.choose_target(fit, target, facts.qpcr_targets(fit), "qPCR wells")
    part = fit.design.qpcr
    assert part is not None
    runs = part.runs[part.runs.target == target]
    names = [literal(name, 24) for name in runs.plate]
    if len(runs) > canvas.MOST_NAMED_ROWS:
        [ax] = canvas.row_panels(ax, names, "Plates, in their order", headed=True)
    else:
        ax = canvas.named_rows(ax, names, min(canvas.ROW, max(5.3 / len(runs), 0.1)), headed=True)
    panels, y = canvas.split(ax, 2, 0.4), np.arange(1, len(runs) + 1)
    panels[1].set(ylim=ax.get_ylim(), yticks=[])
    panels[1].spines["left"].set_visible(False)
    has_standards = runs.index.isin(part.tubes.run[part.tubes.role == "standard"])
    efficiency, ct = plate_parameters(fit.posterior.thin(1000), runs)
    for panel, name, draws in zip(
        panels, ["Efficiency (%)", "Ct of a single molecule"], [100 * efficiency, ct], strict=True
    ):
        table = intervals(draws, facts.PROB)
        for rows, label, color in [
            (has_standards, forest.MEDIAN, BLUE),
            (~has_standards, "no standards", GREY),
        ]:
            canvas.segments(
                panel, (table.lower[rows], y[rows]), (table.upper[rows], y[rows]), color
            )
            canvas.points(panel, table.estimate[rows], y[rows], label, color)
        panel.axvline(table.estimate.median(), color=INK, linewidth=0.8, label="middle plate")
        panel.grid(axis="x")
        canvas.heading(panel, name)
    title = canvas.titled("Plates", fit, target)
    return canvas.finish(panels, title, "", converged=fit.converged, key_rows=1, headed=True)


@canvas.of_a_fit
def digital_wells(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot each digital well's own Poisson estimate over the interval of its sample.

    A well's interval allows for counting error only. Unlike the sample's estimate, the well's is
    never corrected for false positives or for partitions that amplify too late.

    Parameters
    ----------
    fit, target, ax
        As for `samples`.
    """
    part = fit.design.digital
    digital_targets = [] if part is None else part.runs.target
    _, target = canvas.choose_target(fit, target, digital_targets, "digital PCR wells")
    wells = facts.wells(fit).query("target == @target and digital and status != 'excluded'")
    assert part is not None
    tubes = part.tubes[part.tubes.target == target]
    outlier_wells = pd.MultiIndex.from_frame(wells.loc[wells.stray, ["plate", "well"]])
    sample_rows = facts.samples(fit).loc[tubes.sample_id.unique()]
    too_many_to_name = len(sample_rows) > canvas.MOST_NAMED_ROWS
    sample_rows = (
        sample_rows.sort_values("estimate", ascending=False) if too_many_to_name else sample_rows
    )
    row = pd.Series(np.arange(1, len(sample_rows) + 1), index=sample_rows.index)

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
        caution=pd.MultiIndex.from_frame(tubes[["plate", "well"]]).isin(outlier_wells),
    )

    height = np.clip(0.055 * replicates.size().max(), canvas.ROW, max(5.3 / len(row), canvas.ROW))
    names = list(sample_rows["sample"].map(literal))
    panels = canvas.row_panels(ax, names, "Samples, from the highest", height)
    low, high = forest.limits_of(
        table, facts.shown(sample_rows), sample_rows.upper.where(sample_rows.bound == "")
    )
    start = sample_rows.lower.mask(sample_rows.bound == "not detected", low).clip(low)
    x = np.column_stack([start, sample_rows.upper.clip(upper=high)]).repeat(3, axis=0)
    y = (row.to_numpy()[:, None] + [-0.46, 0.46, np.nan]).ravel()
    for panel in panels:
        canvas.log_x(panel, low, high)
        panel.grid(axis="x")
        panel.fill_betweenx(y, *x.T, color=BAND, linewidth=0, label="sample's 95% interval")
        forest.draw_rows(panel, table, "well, with its 95% counting interval", len(table) > 40)
    title = canvas.titled("Digital wells", fit, target)
    return canvas.finish(
        panels, title, "Concentration (copies/µL)", converged=fit.converged, key_rows=1
    )


def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Figure:
    """Plot each fit's expected log predictive density (ELPD), relative to that of the best fit.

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
    ax = canvas.named_rows(ax, names)
    ax.grid(axis="x")
    ax.axvline(0, color=INK, linewidth=0.8, zorder=1)
    forest.draw_rows(ax, rows, "difference")
    x = "Expected log score (ELPD) less the best, ± 2 standard errors of the difference"
    return canvas.finish(ax, "Model comparison", x, key_rows=1)
