"""Plots with a mark for each well."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from pcrbayes.errors import InputError
from pcrbayes.io.notes import listing
from pcrbayes.io.words import PLATE_SHAPES, POSITION, ROW_NAMES
from pcrbayes.report import facts
from pcrbayes.report.plots import canvas, lettering
from pcrbayes.report.plots.canvas import BLUE, GREY, INK, SKY, VERMILION
from pcrbayes.report.plots.variance import typical_variances
from pcrbayes.results.analysis import Analysis

# The colours run from less DNA than expected to more. They change at plus and minus these steps,
# which are in SDs for a Ct, and are relative errors for a digital well.
_SHADES = [VERMILION, "#f6c9a3", "#eceef1", "#a9d2ee", BLUE]
_CT_STEPS, _DIGITAL_STEPS = (1.0, 2.0), (0.02, 0.06)


def mappable(fit: Analysis) -> pd.DataFrame:
    """Return the fitted wells that have a plate position, with `row` and `column` from 0."""
    wells = facts.wells(fit)
    wells = wells[wells.target.isin(fit.design.targets.target)]
    place = wells.well.str.extract(f"^{POSITION.pattern}$")
    row = place[0].str.upper().map({name: i for i, name in enumerate(ROW_NAMES)})
    wells = wells.assign(row=row.astype(float), column=place[1].astype(float) - 1)
    wells = wells[wells.row.notna() & wells.column.between(0, PLATE_SHAPES[-1][1] - 1)]
    # qPCR and digital residuals have different scales, so a plate with both shows its qPCR wells.
    return wells[wells.digital == wells.groupby("plate").digital.transform("all")]


@canvas.of_a_fit
def plate(
    fit: Analysis, *, target: str | None = None, plate: str | None = None, ax: Axes | None = None
) -> Figure:
    """Map how far each well is from what its sample and replicates lead one to expect.

    A pattern along an edge, a row or a column points to the plate and not to the samples. A Ct's
    residual is in units of the SD expected at its quantity, so about one well in twenty is beyond
    2. A well with no replicate has little to differ from.

    Parameters
    ----------
    fit, ax
        As for `samples`.
    target
        Needed where targets share wells. By default, all of them.
    plate
        Needed where there are several.
    """
    wells = mappable(fit)
    if target is not None or wells.empty:
        canvas.choose_target(fit, target, wells.target, "wells with names such as A1")
        wells = wells[wells.target == target]
    plates = list(wells.plate.unique())
    if plate not in plates and (plate is not None or len(plates) > 1):
        raise InputError(f"This plot shows one plate. Give plate=, one of: {listing(plates, 12)}.")
    wells = wells[wells.plate == (plates[0] if plate is None else plate)]
    if wells.duplicated(["row", "column", "target"]).any():
        raise InputError("Some wells of this plate have several results, so it cannot be mapped.")
    if wells.duplicated(["row", "column"]).any():
        choices = listing(wells.target, 12)
        raise InputError(f"Targets share wells on this plate. Give target=, one of: {choices}.")

    ax = canvas.axes(ax, height=1.6, left=0.22)
    _plate_grid(ax, wells)
    digital = bool(wells.digital.iloc[0])
    _shade_wells(ax, fit, wells, digital)
    size = 58 / (ax.get_xlim()[1] + 0.5)
    for rows, label, marker in [
        (wells.status == "undetected", "non-detect", "x"),
        (wells.status.isin(["late", "early"]), "Ct is a limit", "+"),
        (wells.status == "excluded", "excluded", "_"),
    ]:
        canvas.points(ax, wells.column[rows], wells.row[rows], label, GREY, marker, markersize=size)
    outliers = wells[wells.stray]
    canvas.points(
        ax, outliers.column, outliers.row, "stray", INK, "D", markersize=size, mec="white"
    )
    canvas.legend(ax, bbox_to_anchor=(1.03, 0.98), labelspacing=0.6)

    title = f"Residuals: {lettering.literal(wells.plate.iloc[0], 20)}"
    if target is not None:
        title += f", {lettering.literal(target, 14)}"
    x = "Well's difference from its sample" if digital else "Observed minus expected Ct, in SDs"
    return canvas.finish(ax, title, x, converged=fit.converged, key_rows=0)


def _plate_grid(ax: Axes, wells: pd.DataFrame) -> None:
    height, width = next(
        (height, width)
        for height, width in PLATE_SHAPES
        if wells.row.max() < height and wells.column.max() < width
    )
    ax.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5), aspect="equal", anchor="NW")
    rows, columns = range(0, height, height // 8), range(0, width, width // 12)
    ax.set_xticks(columns, [str(column + 1) for column in columns])
    ax.set_yticks(rows, [ROW_NAMES[row] for row in rows])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def _standardised_residuals(fit: Analysis, wells: pd.DataFrame) -> np.ndarray:
    """Return Ct residuals divided by the SD that is expected at each well's quantity.

    In cycles, a row of samples with few molecules would look like a fault of the plate.
    """
    sd = pd.Series(np.nan, index=wells.index)
    for target, lam in wells.groupby("target_id").lam:
        variances = typical_variances(fit.posterior, int(target), lam.to_numpy())
        sd[lam.index] = np.sqrt(variances.sum(axis=1)).to_numpy()
    return (wells.residual / sd).to_numpy()


def _shade_wells(ax: Axes, fit: Analysis, wells: pd.DataFrame, digital: bool) -> None:
    small, large = _DIGITAL_STEPS if digital else _CT_STEPS
    # A late Ct is less DNA, so it takes the colour of a low concentration.
    shades = _SHADES if digital else _SHADES[::-1]
    residual = (
        np.expm1(wells.residual.to_numpy()) if digital else _standardised_residuals(fit, wells)
    )
    classes = np.digitize(residual, [-large, -small, small, large])
    colors = np.where(np.isnan(residual), "white", np.array(shades)[classes])
    style: dict[str, Any] = {"facecolors": colors, "edgecolors": "#c3c8cf", "linewidths": 0.5}
    place: dict[str, Any] = {"offsets": wells[["column", "row"]].to_numpy(), "units": "xy"}
    ax.add_collection(
        EllipseCollection(0.86, 0.86, 0, offset_transform=ax.transData, **place, **style),
        autolim=False,
    )
    low, high = (f"{step:.0%}" if digital else f"{step:g}" for step in (small, large))
    labels = [
        f"below −{high}",
        f"−{high} to −{low}",
        f"within ±{low}",
        f"{low} to {high}",
        f"above {high}",
    ]
    for label, color in zip(labels, shades, strict=True):
        ax.plot([], [], "o", color=color, mec="#c3c8cf", mew=0.5, markersize=5.5, label=label)


@canvas.of_a_fit
def molecules(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot the number of molecules that each qPCR well held, against its Ct.

    Parameters
    ----------
    fit, target, ax
        As for `samples`.
    """
    _, target = canvas.choose_target(fit, target, facts.qpcr_targets(fit), "qPCR wells")
    wells = facts.wells(fit).query("target == @target and ~digital and status != 'excluded'")
    undetected = wells.status == "undetected"
    wells = wells.assign(x=wells.ct.mask(undetected, wells.cycles))

    ax = canvas.axes(ax)
    ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    many_wells = len(wells) > 400
    line_style = {"linewidth": 0.3 if many_wells else 0.8, "label": "95% interval"}
    canvas.segments(ax, (wells.x, wells.lower), (wells.x, wells.upper), SKY, **line_style)
    for rows, label, color, marker, size in [
        (~undetected & ~wells.stray, "median", BLUE, "o", 1 if many_wells else 2),
        (undetected & ~wells.stray, "non-detect, at the last cycle", GREY, "x", 4.5),
        (wells.stray, "stray well", VERMILION, "D", 3.5),
    ]:
        canvas.points(
            ax, wells.x[rows], wells.estimate[rows], label, color, marker, markersize=size
        )
    top = max(1.5 * wells.upper.max(), 12)
    powers = np.arange(0, np.log10(top), np.ceil(np.log10(top) / 7))
    ticks = [0, *10**powers]
    ax.set_yticks(ticks, [canvas.tick_label(tick) for tick in ticks])
    ax.set_ylim(-0.4, top)
    ax.yaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    ax.grid()
    title = canvas.titled("Molecules", fit, target)
    y = "Molecules in the well"
    return canvas.finish(ax, title, "Ct (cycles)", y, converged=fit.converged)
