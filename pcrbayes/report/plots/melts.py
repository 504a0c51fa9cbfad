"""The melt curves, with the wells of another product picked out."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcrbayes.io import has_other_product
from pcrbayes.report.plots import canvas
from pcrbayes.results.analysis import Analysis
from pcrbayes.signals.melts import OTHER_PRODUCT, Melt
from pcrbayes.signals.record import Signals

# From the bottom layer up, with the marker for a plot of Tms.
_STYLES = {
    "excluded": (canvas.INK, "x"),
    "not detected": (canvas.GREY, "."),
    "sample": (canvas.BLUE, "o"),
    "standard": (canvas.SKY, "s"),
    "negative control": (canvas.GREEN, "v"),
    OTHER_PRODUCT: (canvas.VERMILION, "D"),
}
# Curves of each kind. More only hide one another, and swell the report.
MOST_CURVES = 200


def melted_wells(fit: Analysis) -> pd.DataFrame:
    """Return the rows that have a melt `curve`, or a Ct and a `tm`, with their `kind`."""
    wells, signals = fit.design.wells, fit.design.wells.attrs.get("signals")
    if "tm" not in wells or "signal_flags" not in wells or "ct" not in wells:
        return wells[:0]
    held = signals.melts if isinstance(signals, Signals) else {}
    melts = [held.get(key) for key in zip(wells.plate, wells.well, wells.target, strict=True)]
    curves = [melt if melt and melt.derivative.size else None for melt in melts]
    kinds = {
        OTHER_PRODUCT: has_other_product(wells),
        "excluded": wells.status == "excluded",
        "not detected": wells.status == "undetected",
        "negative control": wells.role.isin(["blank", "no_rt"]),
        "standard": wells.role == "standard",
    }
    rows = wells.assign(
        curve=pd.Series(curves, wells.index, object),
        kind=np.select(list(kinds.values()), list(kinds), "sample"),
    )
    return rows[rows.curve.notna() | (rows.tm.notna() & rows.ct.notna())]


@canvas.of_a_fit
def melts(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot each well's melt curve as -dF/dT, with the wells of another product picked out.

    Where the instrument gave only the peaks, each well's Tm is plotted against its Ct.
    """
    rows = melted_wells(fit)
    _, name = canvas.choose_target(fit, target, rows.target, "melt curves or their peaks")
    rows, ax = rows[rows.target == name], canvas.axes(ax)
    if rows.curve.notna().sum() < len(rows) / 2:
        _draw_peaks(ax, rows.dropna(subset=["ct", "tm"]))
        title = canvas.titled("Melting temperatures", fit, name)
        return canvas.finish(ax, title, "Ct (cycles)", "Tm (°C)")
    _draw_curves(ax, rows[rows.curve.notna()])
    title = canvas.titled("Melt curves", fit, name)
    return canvas.finish(ax, title, "Temperature (°C)", "−dF/dT")


def _draw_peaks(ax: Axes, rows: pd.DataFrame) -> None:
    for kind, (colour, marker) in _STYLES.items():
        if len(wells := rows[rows.kind == kind]):
            label = f"{kind} ({len(wells):,})"
            canvas.points(ax, wells.ct, wells.tm, label, colour, marker, markersize=3.5)


def _draw_curves(ax: Axes, rows: pd.DataFrame) -> None:
    for kind, (colour, _) in _STYLES.items():
        if curves := rows.curve[rows.kind == kind].tolist():
            shown = curves[:: -(-len(curves) // MOST_CURVES)]
            size = f"{len(shown):,} of " * (len(shown) < len(curves)) + f"{len(curves):,}"
            points = np.concatenate([_line(melt) for melt in shown]).T
            ax.plot(*points, color=colour, linewidth=0.7, label=f"{kind} ({size})")
    ax.margins(x=0)


def _line(melt: Melt) -> np.ndarray:
    """Give a curve's points, and a gap to part it from the next."""
    return np.c_[[*melt.temperatures, np.nan], [*melt.derivative, np.nan]]
