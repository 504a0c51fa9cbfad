"""The amplification curves, and their Cts beside the instrument's."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcrbayes.design.indexing import has_delays
from pcrbayes.report.plots import canvas
from pcrbayes.results.analysis import Analysis
from pcrbayes.signals.record import Signals
from pcrbayes.signals.traces import Curve

# From the bottom layer up.
_COLOURS = {
    "no rise": canvas.GREY,
    "standard": canvas.SKY,
    "sample": canvas.BLUE,
    "flagged": canvas.ORANGE,
    "inhibited": canvas.VERMILION,
    "excluded": canvas.INK,
}


def curved_wells(fit: Analysis) -> pd.DataFrame:
    """Return the rows that have a `curve`, with its `kind` and `own_ct`, and `instrument_ct`."""
    wells, signals = fit.design.wells, fit.design.wells.attrs.get("signals")
    held = signals.curves if isinstance(signals, Signals) else {}
    keys = list(zip(wells.plate, wells.well, wells.target, strict=True)) if held else []
    rows = wells.iloc[np.flatnonzero([key in held for key in keys])]
    curves = [held[key] for key in keys if key in held]
    status, flags = (
        pd.Series([getattr(curve, name) for curve in curves], rows.index, str)
        for name in ("status", "flags")
    )
    kinds = {
        "excluded": status == "excluded",
        "inhibited": flags.str.contains("inhibited"),
        "flagged": flags != "",
        "no rise": status == "undetected",
        "standard": rows.role == "standard",
    }
    given = rows.get("instrument_ct" if has_delays(wells) else "ct", np.nan)
    return rows.assign(
        curve=pd.Series(curves, rows.index, object),
        kind=np.select(list(kinds.values()), list(kinds), "sample"),
        own_ct=[curve.ct if curve.status == "detected" else np.nan for curve in curves],
        instrument_ct=given,
    )


@canvas.of_a_fit
def curves(fit: Analysis, *, target: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot each well's amplification curve, less its background, coloured by its flags.

    Where the instrument gave Cts too, an inset shows how far those of the curves are from them.
    """
    rows = curved_wells(fit)
    _, name = canvas.choose_target(fit, target, rows.target, "amplification curves")
    rows, ax = rows[rows.target == name], canvas.axes(ax)
    for kind, colour in _COLOURS.items():
        pieces = [
            np.c_[[*curve.cycles, np.nan], [*(curve.readings - _background(curve)), np.nan]]
            for curve in rows.curve[rows.kind == kind]
        ]
        if pieces:
            label = f"{kind} ({len(pieces):,})"
            ax.plot(*np.concatenate(pieces).T, color=colour, linewidth=0.7, label=label)
    both = rows.dropna(subset=["own_ct", "instrument_ct"])
    if len(both):
        _compare(ax.inset_axes((0.11, 0.6, 0.26, 0.3)), both)
    ax.margins(x=0)
    title = canvas.titled("Amplification curves", fit, name)
    return canvas.finish(ax, title, "Cycle", "Fluorescence above background")


def _background(curve: Curve) -> np.ndarray | float:
    """A curve that was not fitted is drawn from its first reading."""
    read = curve.readings[np.isfinite(curve.readings)]
    return curve.background if np.isfinite(curve.background).any() else read[:1].sum()


def _compare(inset: Axes, rows: pd.DataFrame) -> None:
    canvas.axes(inset).tick_params(labelsize=canvas.FONT_SIZE - 2, length=2, pad=1)
    for kind, kind_rows in rows.groupby("kind"):
        gap = kind_rows.own_ct - kind_rows.instrument_ct
        canvas.points(
            inset, kind_rows.instrument_ct, gap, "", _COLOURS[str(kind)], ".", markersize=2.5
        )
    inset.set_title("Our Ct less the instrument's", size=canvas.FONT_SIZE - 2, pad=2, y=1)
    inset.set_xlabel("Instrument's Ct", size=canvas.FONT_SIZE - 2, labelpad=0)
    inset.patch.set_alpha(0.85)
