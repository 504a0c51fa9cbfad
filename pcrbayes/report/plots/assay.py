"""Plots of a qPCR assay against quantity: its Ct, its probability of detection, and its SD."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pcrbayes.report import facts
from pcrbayes.report.plots import canvas
from pcrbayes.report.plots.canvas import BAND, BLUE, GREEN, GREY, INK, ORANGE, SKY, VERMILION
from pcrbayes.report.plots.lettering import literal
from pcrbayes.report.plots.variance import typical_variances
from pcrbayes.report.text import rough
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.performance import performance
from pcrbayes.results.posterior import tail_points
from pcrbayes.shared_math.ct_draws import well_ct
from pcrbayes.shared_math.ct_likelihood import ERROR_TAILS, Reaction

# The wells simulated at each quantity. The band's edges then have an error of about 1% of its
# width.
_PREDICTIONS = 4000
# The posterior draws for the detection curve. Each costs one tail probability at each quantity.
_DETECTION_DRAWS = 160
_GRID = 28


def _quantity_label(fit: Analysis, target: int) -> str:
    unit = literal(fit.design.targets.unit[target], 20)
    return f"Quantity ({unit})" if fit.design.template_volume else f"Quantity per well ({unit})"


def _predicted_cts(fit: Analysis, target: int, rows: pd.DataFrame, grid: np.ndarray) -> np.ndarray:
    """Return the posterior predictive median and 95% interval of Ct, at each quantity of `grid`.

    They are for a new tube on the plates of `rows`, given that it is detected and is not an
    outlier. They are NaN where fewer than 5% of wells are detected.
    """
    posterior, part, rng = fit.posterior, fit.design.qpcr, np.random.default_rng(0)
    assert part is not None
    plates = part.observations[part.observations.tube.isin(rows.drop_duplicates("run").tube)]
    plates = plates.drop_duplicates("tube")
    plate = rng.integers(len(plates), size=_PREDICTIONS)
    draw = rng.integers(posterior.size, size=_PREDICTIONS)
    fields = posterior.reaction(plates)._asdict()
    reaction = Reaction(**{k: v[plate, draw] for k, v in fields.items() if v is not None})
    error = posterior.get("standard_preparation_sd", posterior.or_zero("preparation_sd"))[target][
        draw
    ]
    error = error * rng.standard_t(ERROR_TAILS, _PREDICTIONS)
    amount = np.log(grid[:, None] * facts.molecules_per_unit(fit, target)[draw]) + error
    reaction = reaction._replace(log_molecules=amount, stray_share=0.0, failure_share=0.0)
    cycles = plates.cycles.to_numpy()[plate]
    cts = well_ct(posterior.distribution, rng, amount.shape, cycles, reaction)

    band = np.full((len(grid), 3), np.nan)
    for i, draws in enumerate(cts):
        if (detected := draws[draws < cycles]).size >= _PREDICTIONS / 20:
            band[i] = np.quantile(detected, tail_points(facts.PROB))
    return band.T


@canvas.of_a_fit
def standard_curve(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot the standards' Cts, the fitted curve, and the range expected of a well that amplifies.

    The curve flattens below one molecule, since a well that amplifies holds at least one. In a
    joint fit, the samples that digital wells measured serve as standards.

    Parameters
    ----------
    fit, target, ax
        As for `samples`.
    """
    known = facts.levels(fit)
    index, target = canvas.choose_target(fit, target, known.target, "qPCR standards")
    rows = known[known.target_id == index]
    low, high = canvas.log_span(rows.level.min() / 1.5, rows.level.max() * 1.5)
    grid = np.geomspace(low, high, _GRID)
    median, lower, upper = _predicted_cts(fit, index, rows, grid)

    ax = canvas.axes(ax)
    canvas.log_x(ax, low, high)
    ax.plot(grid, median, color=BLUE, linewidth=1.2, label="fitted median")
    ax.fill_between(grid, lower, upper, color=BAND, linewidth=0, label="95% of detected wells")
    observed, non_detects = rows[rows.status == "detected"], rows[rows.status == "undetected"]
    censored = rows.drop(observed.index.union(non_detects.index))
    inliers, outliers = observed[~observed.stray], observed[observed.stray]
    canvas.points(ax, inliers.level, inliers.ct, "well", INK, markersize=3.5, mew=0, alpha=0.6)
    canvas.points(ax, outliers.level, outliers.ct, "stray well", VERMILION, "D", markersize=3.5)
    canvas.points(ax, censored.level, censored.ct, "Ct is a limit", GREY, "s", mfc="white")
    if not non_detects.empty:
        counts, end = non_detects.groupby("level").size(), non_detects.cycles.max()
        canvas.points(ax, counts.index, np.full(len(counts), end), "non-detects", GREY, "x")
        ax.margins(y=0.11)
        _count_labels(ax, counts, end)
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.grid()
    title, x = canvas.titled("Standard curve", fit, target), _quantity_label(fit, index)
    return canvas.finish(ax, title, x, "Ct (cycles)", converged=fit.converged)


def _count_labels(ax: Axes, counts: pd.Series, y: float) -> None:
    """Write each count above its marker, unless they are too close to be read."""
    low, high = ax.get_xlim()
    if (np.diff(np.log(counts.index.to_numpy(dtype=float))) > np.log(high / low) / 25).all():
        style: dict[str, Any] = {"ha": "center", "color": GREY, "size": canvas.FONT_SIZE - 1}
        for level, count in counts.items():
            ax.annotate(str(count), (level, y), (0, 5), textcoords="offset points", **style)


@canvas.of_a_fit
def detection(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot the chance that one qPCR well amplifies, with the share of each standard's that did.

    Parameters
    ----------
    fit, target, ax
        As for `samples`.
    """
    index, target = canvas.choose_target(fit, target, facts.qpcr_targets(fit), "qPCR wells")
    lod = fit.limits().query("target == @target and limit == 'lod'").iloc[0]
    one_molecule = 1 / np.median(facts.molecules_per_unit(fit, index))
    centre = lod.estimate if np.isfinite(lod.estimate) else 10 * one_molecule
    known = facts.levels(fit).query("target_id == @index and level < 30 * @centre")
    low, high = canvas.log_span(centre / 60, centre * 8, lod.upper, known.level)
    grid = np.geomspace(low, high, _GRID)
    if fit.options.start == "fixed":
        grid = np.geomspace(max(low, min(one_molecule, centre)), high, _GRID)
    miss = performance(fit.posterior.thin(_DETECTION_DRAWS), index).miss(grid[:, None])
    median, lower, upper = np.quantile(1 - miss, tail_points(facts.PROB), axis=1)

    ax = canvas.axes(ax)
    canvas.log_x(ax, low, high)
    ax.plot(grid, median, color=BLUE, linewidth=1.2, label="fitted median")
    ax.fill_between(grid, lower, upper, color=BAND, linewidth=0, label="95% interval")
    if not known.empty:
        groups = (known.status != "undetected").groupby(known.level)
        share = groups.mean()
        least, most = canvas.binomial_interval(groups.sum(), groups.size())
        canvas.segments(ax, (share.index, least), (share.index, most), GREY, linewidth=0.8)
        canvas.points(ax, share.index, share, "observed, with 95% interval", INK, markersize=3.5)
    if np.isfinite(lod.estimate):
        canvas.segments(ax, (lod.lower, 0.95), (min(lod.upper, high), 0.95), VERMILION)
        label = f"LoD ({rough(lod.estimate)})"
        canvas.points(ax, [lod.estimate], [0.95], label, VERMILION, "D", markersize=4)
    ax.set_ylim(-0.02, 1.04)
    ax.set_yticks([0, 0.25, 0.5, 0.75, 1])
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid()
    title, x = canvas.titled("Detection", fit, target), _quantity_label(fit, index)
    return canvas.finish(ax, title, x, "Wells that amplify", converged=fit.converged)


@canvas.of_a_fit
def scatter(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot the SD of Ct among replicates, and the part of it that each source would give alone.

    The sources are the sampling of molecules into a well, chance in the first cycles of
    amplification, and the instrument. Their squares add up to that of the total. The lines are for
    the parameters' medians and a run long enough for every molecule. The points leave out
    non-detects and stray wells.

    Parameters
    ----------
    fit, target, ax
        As for `samples`.
    """
    index, target = canvas.choose_target(fit, target, facts.qpcr_targets(fit), "qPCR wells")
    rows = facts.qpcr_rows(fit).query("target_id == @index and status == 'detected' and ~stray")
    tubes = rows.groupby("tube").agg(sd=("ct", "std"), lam=("lam", "first")).dropna()
    per_unit = np.median(facts.molecules_per_unit(fit, index))
    low, high = canvas.log_span(tubes.lam, [1, 1e3])
    grid = np.geomspace(max(low, 1) if fit.options.start == "fixed" else low, high, 4 * _GRID)
    variances = typical_variances(fit.posterior, index, grid)

    ax = canvas.axes(ax)
    canvas.log_x(ax, low / per_unit, high / per_unit)
    total = np.sqrt(variances.sum(axis=1))
    ax.plot(grid / per_unit, total, color=INK, linewidth=1.5, label="total", zorder=4)
    lines = zip(variances, (BLUE, ORANGE, GREEN), ("--", "-.", ":"), strict=True)
    for name, color, dashes in lines:
        if variances[name].any():
            sd = np.sqrt(variances[name])
            ax.plot(grid / per_unit, sd, dashes, color=color, linewidth=1.3, label=name, zorder=3)
    style: dict[str, Any] = {"markersize": 4 if len(tubes) < 200 else 2.5, "mew": 0, "zorder": 2}
    canvas.points(ax, tubes.lam / per_unit, tubes.sd, "replicates", SKY, alpha=0.8, **style)
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.grid()
    title, x = canvas.titled("Scatter", fit, target), _quantity_label(fit, index)
    return canvas.finish(ax, title, x, "SD of Ct (cycles)", converged=fit.converged)
