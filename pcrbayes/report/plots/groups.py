"""Plots of a study: the means of its groups or its trend, and its levels of variation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates as mdates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcrbayes.errors import InputError
from pcrbayes.io.words import label
from pcrbayes.kernels.censoring import RIGHT_CENSORED
from pcrbayes.report import facts
from pcrbayes.report.plots import canvas, forest, lettering
from pcrbayes.report.plots.canvas import BLUE, GREEN, GREY, INK, ORANGE, SKY, VERMILION
from pcrbayes.report.plots.lettering import literal
from pcrbayes.report.relative import shown_means
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.posterior import column

_COLOURS = BLUE, VERMILION, GREEN, ORANGE, "#cc79a7", SKY
_TREND_POINTS, _MOST_GROUPS, _MOST_NARROW = 80, 200, 12
_UNDETECTED = "not detected (upper limit)"


@canvas.of_a_fit
def means(
    fit: Analysis,
    by: str | Sequence[str] | None = None,
    *,
    target: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot each group's mean and interval over its samples, or a trend with its band.

    A sample's point is what its own wells say, and is not drawn towards the mean. Without
    standards, groups are drawn relative to the baseline, since their common scale is unknown.

    Parameters
    ----------
    fit, target, ax
        As for `samples`.
    by
        Columns of the formula. A number or a date among them gives a trend, for each level of the
        others. By default they are the formula's factors and the covariate of its smooth.
    """
    from pcrbayes.results.means import default_by

    study = fit.design.regression
    if study is None:
        raise InputError("This plot needs a fit with a formula.")
    _, name = canvas.choose_target(fit, target, study.targets.target, "a formula")
    columns = default_by(study) if by is None else [by] if isinstance(by, str) else list(by)
    of_target = (study.samples.target == name).to_numpy()
    covariates = study.covariates[of_target].assign(
        sample=study.samples["sample"].to_numpy()[of_target]
    )
    samples = shown_means(fit, columns, ["sample"]).query("target == @name")
    factor = _unpooled(fit, name).reindex(samples["sample"]).fillna(1.0).to_numpy()
    samples = samples.assign(shown=facts.shown(samples) * np.where(samples.bound == "", factor, 1))
    values = covariates.set_index("sample", drop=False).loc[samples["sample"]]
    along = next((x for x in columns if x in study.covariates and study.is_numeric(x)), None)
    if along is None:
        table = shown_means(fit, columns).query("target == @name")
        ax, across = _groups(ax, table, samples, values, columns), " and ".join(columns)
    else:
        others = [x for x in columns if x != along]
        ax, across = _trend(ax, fit, name, samples, values, along, others), along
    title, unit = canvas.titled("Geometric means", fit, name), literal(samples.unit.iloc[0], 38)
    key_rows = 1 if along or len(table) > _MOST_NARROW else 2
    x = literal(across, 60)
    return canvas.finish(ax, title, x, unit, converged=fit.converged, key_rows=key_rows)


def _unpooled(fit: Analysis, target: str) -> pd.Series:
    """Return, by name, what each sample's own Cts say over what the fit says of it.

    The fit draws a weak sample towards the formula's value, which would flatter the formula here.
    """
    part, posterior = fit.design.qpcr, fit.posterior.thin(100)
    if part is None:
        return pd.Series(dtype=float)
    rows = part.observations.iloc[part.observation_of_row].assign(name=part.rows["sample"].values)
    rows = rows[(part.rows.target == target).to_numpy()]
    reaction = posterior.reaction(rows)
    implied = reaction.log_threshold - posterior.distribution.clock(reaction)(column(rows, "ct"))
    expected = np.exp(np.median(reaction.log_molecules, axis=1))
    seen = np.exp(np.median(implied, axis=1)) * (rows.kind != RIGHT_CENSORED)
    totals = rows.assign(seen=seen, expected=expected).groupby("name")[["seen", "expected"]].sum()
    return (totals.seen / totals.expected).where(totals.seen > 0)


def _names(table: pd.DataFrame, columns: list[str]) -> np.ndarray:
    rows = table[columns].astype(object).to_numpy()
    return np.array([", ".join(map(label, row)) or "all" for row in rows])


def _samples(ax: Axes, x: np.ndarray, samples: pd.DataFrame, colour: str) -> None:
    missed = (samples.bound == "not detected").to_numpy()
    style: dict[str, Any] = {"markersize": 3.5 if len(x) < 200 else 2.2, "zorder": 2}
    canvas.points(ax, x[~missed], samples.shown[~missed], "", colour, mew=0, alpha=0.55, **style)
    style |= {"mfc": "none", "mew": 0.7}
    canvas.points(ax, x[missed], samples.shown[missed], "", colour, "v", **style)


def _key(ax: Axes, samples: pd.DataFrame) -> None:
    ax.plot([], [], "o", color=GREY, markersize=3.5, mew=0, label="a sample")
    if (samples.bound == "not detected").any():
        ax.plot([], [], "v", color=GREY, markersize=4, mfc="none", label=_UNDETECTED)


def _groups(
    ax: Axes | None,
    table: pd.DataFrame,
    samples: pd.DataFrame,
    values: pd.DataFrame,
    columns: list[str],
) -> Axes:
    if len(table) > _MOST_GROUPS:
        raise InputError(f"That makes {len(table):,} groups, too many to draw. Give fewer in by=.")
    names = _names(table, columns)
    texts = [literal(name, 28) for name in names]
    width = canvas.NARROW if len(table) <= _MOST_NARROW else canvas.WIDE
    longest = max(map(lettering.width, texts)) * canvas.FONT_SIZE / 72
    upright = longest > 0.9 * (width - 0.75) / len(table)
    ax = canvas.axes(ax, width, 2.1, bottom=0.42 + upright * longest)
    x, every = np.arange(len(table)), -(-len(table) // 60)
    ax.set_xticks(x[::every], texts[::every], rotation=90 * upright)
    ax.tick_params(axis="x", labelfontfamily=lettering.families(texts))
    ax.set_xlim(-0.6, len(table) - 0.4)

    missed = (table.bound == "not detected").to_numpy()
    low, high = canvas.log_span(samples.shown, table.upper, table.lower[~missed])
    canvas.log_y(ax, low / (1 + missed.any()), high)
    # Multiples of the golden ratio spread the samples evenly, and the same way each time.
    jitter = (np.arange(len(samples)) * 0.618 % 1 - 0.5) * 0.45
    _samples(ax, pd.Index(names).get_indexer(_names(values, columns)) + jitter, samples, GREY)
    lower = table.lower.mask(missed, ax.get_ylim()[0])
    canvas.segments(ax, (x, lower), (x, table.upper), BLUE, zorder=3)
    canvas.points(ax, x[~missed], table.estimate[~missed], forest.MEDIAN, BLUE, markersize=5.5)
    canvas.points(ax, x[missed], table.upper[missed], "upper limit only", BLUE, "v", mfc="white")
    _key(ax, samples)
    return ax


def _trend(
    ax: Axes | None,
    fit: Analysis,
    target: str,
    samples: pd.DataFrame,
    values: pd.DataFrame,
    along: str,
    others: list[str],
) -> Axes:
    from pcrbayes.design.covariates import days

    dates = days(values[along])
    x = (values[along] if dates is None else dates).to_numpy(float)
    grid = np.unique(np.linspace(x.min(), x.max(), _TREND_POINTS))
    at = list(grid if dates is None else pd.to_datetime(grid, unit="D").round("s").astype(str))
    if set(others) <= set(values) and len(set(_names(values, others))) > len(_COLOURS):
        others = []
    table = fit.means(others, {along: at}).query("target == @target")
    table = table.assign(_x=table[along] if dates is None else days(table[along]))
    ax, names, ends = canvas.axes(ax, canvas.WIDE, 2.3), _names(values, others), []
    for colour, (name, line) in zip(
        _COLOURS, table.groupby(_names(table, others), sort=False), strict=False
    ):
        in_line = names == name
        # Each line spans its own samples, and no more.
        line = (
            line[line._x.between(x[in_line].min(), x[in_line].max())] if in_line.any() else line[:0]
        )
        ax.fill_between(line._x, line.lower, line.upper, color=colour, alpha=0.2, linewidth=0)
        text = literal(name, 24) if others else "median and 95% band"
        ax.plot(line._x, line.estimate, color=colour, linewidth=1.5, label=f" {text}")
        _samples(ax, x[in_line], samples[in_line], colour)
        ends += [line.upper, line.lower.clip(lower=samples.shown.min() / 10)]
    canvas.log_y(ax, *canvas.log_span(samples.shown, *ends))
    if dates is not None:
        ax.xaxis.set_major_locator(locator := mdates.AutoDateLocator())
        ax.xaxis.set_major_formatter(mdates.AutoDateFormatter(locator))
    _key(ax, samples)
    return ax


@canvas.of_a_fit
def variation(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot the SD at each level of a study, from the top group down to the well.

    Parameters
    ----------
    fit, target, ax
        As for `samples`.
    """
    table = fit.variation()
    _, name = canvas.choose_target(fit, target, table.target, "unknown samples")
    # A slope's SD is in another unit, and so has no place on this axis.
    table = table[(table.target == name) & (table.unit == "ln quantity")]
    names = [f"{literal(row.level, 30)} ({row.share:.0%})" for row in table.itertuples()]
    ax = canvas.named_rows(ax, names)
    ax.set_xlim(0, 1.05 * table.upper.max())
    ax.grid(axis="x")
    ax.axvline(0, color=INK, linewidth=0.8, zorder=1)
    rows = table.assign(y=np.arange(1, len(table) + 1), bound="", caution=facts.has_caution(table))
    forest.draw_rows(ax, rows, forest.MEDIAN)
    title = canvas.titled("Variation", fit, name)
    x = "SD of ln quantity (and each level's share of the variance)"
    return canvas.finish(ax, title, x, converged=fit.converged, key_rows=1)
