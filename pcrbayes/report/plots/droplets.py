"""Partitions' amplitudes with their calls: well by well, or one channel against another."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pcrbayes.errors import InputError
from pcrbayes.io.notes import listing
from pcrbayes.report.plots import canvas
from pcrbayes.report.plots.lettering import families, literal
from pcrbayes.results.analysis import Analysis
from pcrbayes.signals.record import Signals

# Each well's clusters are subsampled so that the plot has about the first of these numbers of
# points at most, but no cluster is reduced below the second.
_MAX_POINTS, _MIN_CLUSTER_POINTS = 60_000, 200
_MAX_NAMED_WELLS = 64


def kept_wells(fit: Analysis) -> pd.DataFrame:
    """Return the plate, well and target of each row whose `droplets` were kept."""
    signals = fit.design.wells.attrs.get("signals")
    by_well = signals.droplets if isinstance(signals, Signals) else {}
    rows = fit.design.wells[["plate", "well", "target"]][: None if by_well else 0]
    droplets = [by_well.get(key) for key in rows.itertuples(index=False, name=None)]
    return rows.assign(droplets=pd.Series(droplets, rows.index, object)).dropna()


@canvas.of_a_fit
def amplitudes(
    fit: Analysis,
    *,
    target: str | None = None,
    against: str | None = None,
    plate: str | None = None,
    well: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot the amplitudes of each well's partitions, coloured by their calls.

    Large clusters are subsampled, and rare partitions are all shown. Crosstalk between channels
    moves the threshold, so a partition that is positive in another channel may be called negative
    although it is above the line.

    Parameters
    ----------
    fit, ax
        As for `samples`.
    target
        By default, every target in a panel of its own.
    against
        Another target of the same wells, to plot along the x axis in place of the wells.
    plate, well
        By default, all of them.
    """
    rows = kept_wells(fit)
    if rows.empty:
        raise InputError("This plot needs droplet amplitudes, and this fit has none.")
    for column, name in [("target", target), ("target", against), ("plate", plate), ("well", well)]:
        if name is not None and name not in set(rows[column]):
            raise InputError(
                f"No {column} {name!r} has amplitudes. These do: {listing(rows[column], 12)}."
            )
        rows = rows if name is None or column == "target" else rows[rows[column] == name]
    where = "" if plate is None else f", {literal(plate, 26)}"
    where += "" if well is None else f", {literal(well)}"
    if against is not None:
        name = target or next(iter(rows.target[rows.target != against]), against)
        ax = _two_channels(canvas.axes(ax, height=2.4), rows, name, against)
        return canvas.finish(ax, f"Two channels{where}", literal(against), literal(name))
    names = list(rows.target.unique()) if target is None else [target]
    panels = canvas.split(
        canvas.axes(ax, canvas.WIDE, 1.8, left=0.64, headed=len(names) > 1), len(names), 0.5
    )
    for panel, name in zip(panels, names, strict=True):
        _by_well(panel, rows[rows.target == name], _MAX_NAMED_WELLS // len(names))
        if len(names) > 1:
            canvas.heading(panel, literal(name))
    title = "Amplitudes" + f": {literal(names[0], 26)}" * (len(names) == 1) + where
    return canvas.finish(panels, title, "", "Amplitude", key_rows=1, headed=len(names) > 1)


def _subsample(kinds: np.ndarray, wells: int) -> np.ndarray:
    """Return a mask of the partitions to draw. They are in random order, so take the first.

    The limit applies to each cluster separately.
    """
    return pd.Series(kinds).groupby(kinds).cumcount().to_numpy() < max(
        _MAX_POINTS // wells // 2, _MIN_CLUSTER_POINTS
    )


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, kinds: dict[tuple[str, str], np.ndarray]) -> None:
    style: dict[str, Any] = {"markersize": 1.3, "mew": 0, "rasterized": True, "zorder": 2}
    for (label, colour), mask in kinds.items():
        canvas.points(ax, x[mask], y[mask], "", colour, **style)
        if mask.any():
            ax.plot([], [], "o", color=colour, markersize=4, label=label)


def _by_well(ax: Axes, rows: pd.DataFrame, most_named: int) -> None:
    parts = []
    for i, droplets in enumerate(rows.droplets):
        jittered_x = i + np.random.default_rng(0).uniform(-0.42, 0.42, len(droplets.calls))
        parts.append(
            np.c_[jittered_x, droplets.amplitudes, droplets.calls][
                _subsample(droplets.calls, len(rows))
            ]
        )
    x, y, calls = np.concatenate(parts).T
    uncertain = (calls == 1) | (calls == 2)
    _dots(
        ax,
        x,
        y,
        {
            ("negative", canvas.GREY): calls == 0,
            ("positive", canvas.BLUE): calls == 3,
            ("uncertain", canvas.VERMILION): uncertain,
        },
    )
    positions = np.arange(len(rows))
    thresholds = np.array([droplets.threshold for droplets in rows.droplets])
    if (drawn := np.isfinite(thresholds)).any():
        start, end = ((positions[drawn] + side, thresholds[drawn]) for side in (-0.5, 0.5))
        canvas.segments(ax, start, end, canvas.INK, linewidth=0.8, label="threshold", zorder=3)
    step = -(-len(rows) // most_named)
    names = [literal(name, 6) for name in rows.well[::step]]
    ax.set_xticks(
        positions[::step],
        names,
        rotation=90 * (2 * len(names) > most_named),
        family=families(names),
    )
    ax.set_xlim(-0.6, len(rows) - 0.4)


def _two_channels(ax: Axes, rows: pd.DataFrame, target: str, against: str) -> Axes:
    both = rows[rows.target == target].merge(rows[rows.target == against], on=["plate", "well"])
    pairs = [
        (y, x)
        for y, x in zip(both.droplets_x, both.droplets_y, strict=True)
        if len(x.calls) == len(y.calls)
    ]
    if not pairs or target == against:
        raise InputError(f"No well has the partitions of both {target!r} and another, {against!r}.")
    parts = [
        np.c_[x.amplitudes, y.amplitudes, x.calls, y.calls][
            _subsample(4 * x.calls + y.calls, 2 * len(pairs))
        ]
        for y, x in pairs
    ]
    x, y, *calls = np.concatenate(parts).T
    (left, right), (low, high) = ((each == 0, each == 3) for each in calls)
    kinds = {
        ("neither", canvas.GREY): left & low,
        (literal(target, 14), canvas.BLUE): left & high,
        (literal(against, 14), canvas.GREEN): right & low,
        ("both", canvas.ORANGE): right & high,
        ("uncertain", canvas.VERMILION): ~((left | right) & (low | high)),
    }
    _dots(ax, x, y, kinds)
    return ax
