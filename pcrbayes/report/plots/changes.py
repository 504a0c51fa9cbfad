"""Plots of fold changes and ratios: a forest plot, one panel for each term, or a heat map."""

from textwrap import wrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from pcrbayes.errors import InputError
from pcrbayes.report import facts
from pcrbayes.report.plots import canvas, forest, lettering
from pcrbayes.report.plots.canvas import BLUE, FONT_SIZE, INK, VERMILION
from pcrbayes.report.plots.lettering import literal
from pcrbayes.results.analysis import Analysis

_MAX_LISTED, _MAX_PANELS, _MAX_HEAT_MAP_SHAPE = 12, 5, (48, 72)


@canvas.of_a_fit
def fold_changes(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot the fold changes of a formula or, with a reference alone, each sample's ratio to it.

    Many targets with several terms get a panel for each term. Many of both get a heat map.

    Parameters
    ----------
    fit, ax
        As for `samples`.
    target
        By default, all of them.
    """
    return draw_changes(fit, facts.contrasts(fit), target, ax)


def draw_changes(
    fit: Analysis, table: pd.DataFrame, target: str | None = None, ax: Axes | None = None
) -> Figure:
    options = fit.options
    if table.empty:
        raise InputError("This fit's formula has no term with a fold change. See plots.means.")
    if target is not None:
        canvas.choose_target(fit, target, table.target, "fold changes")
        table = table[table.target == target]
    subject, x = "Fold changes", "Fold change"
    if options.formula is None:
        baseline = literal(table.baseline.iloc[0], 70)
        subject, x = (subject, f"{x} from") if options.baseline else ("Ratios", "Ratio to")
        x = f"{x} {baseline}"
    elif options.reference:
        x = f"{x}, normalised to {literal(' and '.join(options.reference), 40)}"
    axis_includes = [0.8, 1.25] if options.formula or options.baseline else []

    across, down = sorted(["label", "target"], key=lambda name: table[name].nunique())
    n_across, n_down = table[across].nunique(), table[down].nunique()
    if n_across > 1 and len(table) > _MAX_LISTED:
        if n_across <= _MAX_PANELS and n_down <= canvas.ROWS_IN_A_PANEL:
            panels = _panels(ax, fit, table, across, down, axis_includes)
            return canvas.finish(
                panels, subject, x, converged=fit.converged, key_rows=1, headed=True
            )
        if n_across <= _MAX_HEAT_MAP_SHAPE[0] and n_down <= _MAX_HEAT_MAP_SHAPE[1]:
            return canvas.finish(
                _heat_map(ax, table, down, across, x),
                subject,
                "",
                converged=fit.converged,
                key_rows=1,
            )

    names = table.label.map(lambda words: literal(words, 70))
    if table.target.nunique() == 1:
        title = canvas.titled(subject, fit, table.target.iloc[0])
    elif table.label.nunique() == 1:
        title, names = f"{subject}, {names.iloc[0]}", table.target.map(literal)
    else:
        title, names = subject, table.target.map(lambda name: literal(name, 18)) + ": " + names
    classical = table.ddct_fold.dropna()[: None if len(table) <= canvas.MOST_NAMED_ROWS else 0]
    width = canvas.width_for(list(names), title, x)
    panels, table = forest.forest(ax, table, names, subject, classical, axis_includes, width=width)
    for panel in panels:
        _mark_classical(panel, fit, classical, table.y[classical.index])
    key_rows = 1 if width == canvas.WIDE else 2
    return canvas.finish(panels, title, x, converged=fit.converged, key_rows=key_rows)


def _mark_classical(ax: Axes, fit: Analysis, classical: pd.Series, y: pd.Series) -> None:
    """Mark the classical ΔΔCt estimates, and draw the line of no change."""
    canvas.points(ax, classical, y, facts.classical_name(fit), INK, "|", markersize=8)
    ax.axvline(1, color=INK, linewidth=0.8, zorder=1)


def _panels(
    ax: Axes | None, fit: Analysis, table: pd.DataFrame, across: str, down: str, axis_includes: list
) -> list[Axes]:
    position, names = pd.factorize(table[down])
    table = table.assign(y=position + 1, caution=facts.has_caution(table))
    groups = table.groupby(across, sort=False)
    [first] = canvas.row_panels(ax, [literal(name, 60) for name in names], "", headed=True)
    panels = canvas.split(first, groups.ngroups, 0.25)
    for panel, (name, panel_rows) in zip(panels, groups, strict=True):
        panel.set(ylim=first.get_ylim(), yticks=[])
        panel.spines["left"].set_visible(False)
        canvas.log_x(panel, *forest.limits_of(table, table.ddct_fold, axis_includes))
        panel.grid(axis="x")
        panel.hlines(
            panel_rows.y[panel_rows.y % 2 == 0],
            *panel.get_xlim(),
            canvas.RULE,
            linewidth=0.5,
            zorder=0,
        )
        forest.draw_rows(panel, panel_rows, forest.MEDIAN)
        _mark_classical(
            panel, fit, panel_rows.ddct_fold.dropna(), panel_rows.y[panel_rows.ddct_fold.notna()]
        )
        width = 100 // groups.ngroups
        lines = wrap(str(name).removeprefix("interaction of "), width, break_on_hyphens=False)
        lines = [*lines[:2], " ".join(lines[2:])] if len(lines) > 3 else lines
        canvas.heading(panel, "\n".join(literal(line, width) for line in lines))
    return panels


def _heat_map(ax: Axes | None, table: pd.DataFrame, across: str, down: str, quantity: str) -> Axes:
    (x, columns), (y, rows) = (pd.factorize(table[name]) for name in (across, down))
    names, values = (
        list(columns.map(lambda name: literal(name, 24))),
        np.full((len(rows), len(columns)), np.nan),
    )
    values[y, x] = np.log2(facts.shown(table))
    below = max(map(lettering.width, names)) * FONT_SIZE / 72 + 0.2
    ax = canvas.named_rows(ax, [literal(name, 60) for name in rows], 0.125, bottom=below)
    canvas.split(ax, 1, 0.0, right=0.75)
    ax.set_xticks(range(len(names)), names, rotation=90, family=lettering.families(names))
    colour_limit = max(np.nanmax(np.abs(values), initial=0), 1)
    colours = LinearSegmentedColormap.from_list("", [BLUE, "white", VERMILION]).with_extremes(
        bad=canvas.RULE
    )
    mesh = ax.pcolormesh(
        range(len(columns)),
        1 + np.arange(len(rows)),
        values,
        cmap=colours,
        vmin=-colour_limit,
        vmax=colour_limit,
    )
    excludes_one = ((table.lower > 1) | (table.upper < 1)).to_numpy()
    dot: dict[str, Any] = {"markersize": 2.5, "mew": 0}
    canvas.points(ax, x[excludes_one], y[excludes_one] + 1, "95% interval excludes 1", INK, **dot)
    flagged = facts.has_caution(table).to_numpy() | (table.bound != "").to_numpy()
    canvas.points(ax, x[flagged], y[flagged] + 1, "flagged", INK, "D", mfc="none", mew=0.4)
    ticks = np.unique(np.trunc(np.linspace(-colour_limit, colour_limit, 5)))
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.015, 0, 0.015, 1)))
    bar.set_ticks(list(ticks), labels=[f"{2**tick:.3g}" for tick in ticks], size=FONT_SIZE)
    bar.set_label(quantity, size=FONT_SIZE, family=lettering.families([quantity]))
    return ax
