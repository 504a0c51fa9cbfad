"""Forest plots: rows of estimates with their intervals, on a log axis."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pcrbayes.report import facts
from pcrbayes.report.plots import canvas
from pcrbayes.report.plots.canvas import BLUE, GREY, VERMILION

MEDIAN = "median and 95% interval"


def limits_of(table: pd.DataFrame, *others: Any) -> tuple[float, float]:
    """Return axis limits that include the table's intervals and bounds, and the `others`."""
    two_sided = table[table.bound == ""]
    # The line of a one-sided interval runs off the axis, and needs some room to be visible.
    tails = facts.shown(table) * table.bound.map({"not detected": 1 / 3, "saturated": 3})
    return canvas.log_span(
        two_sided.lower, two_sided.upper, facts.shown(table), tails, *others, pad=0.02
    )


def draw_rows(ax: Axes, table: pd.DataFrame, label: str, small: bool = False) -> None:
    """Draw rows that have a `y`, an interval, a `bound` and perhaps a `caution`."""
    low, high = ax.get_xlim()
    upper_only, lower_only = table.bound == "not detected", table.bound == "saturated"
    two_sided = ~upper_only & ~lower_only
    start, end = table.lower.mask(upper_only, low), table.upper.mask(lower_only, high)
    flagged = "flagged" if (two_sided & ~table.caution).any() else f"{label} (flagged)"
    size, width = (2.2, 0.5) if small else (4.5, 1.4)
    for rows, name, color, marker, face in [
        (two_sided & ~table.caution, label, BLUE, "o", BLUE),
        (two_sided & table.caution, flagged, VERMILION, "D", VERMILION),
        (upper_only, "upper limit only", GREY, "<", "white"),
        (lower_only, "lower limit only", GREY, ">", "white"),
    ]:
        y = table.y[rows]
        canvas.segments(ax, (start[rows], y), (end[rows], y), color, linewidth=width)
        style = {"markersize": size * (0.9 if marker == "D" else 1), "mew": size / 4}
        canvas.points(ax, facts.shown(table)[rows], y, name, color, marker, mfc=face, **style)


def forest(
    ax: Axes | None, table: pd.DataFrame, names: pd.Series, things: str, *others: Any, **room: Any
) -> tuple[list[Axes], pd.DataFrame]:
    """Draw a forest plot whose axis includes `others`. Return the panels, and the rows with `y`."""
    too_many_to_name = len(table) > canvas.MOST_NAMED_ROWS
    if too_many_to_name:
        table = table.loc[facts.shown(table).sort_values(ascending=False).index]
    table = table.assign(y=np.arange(1, len(table) + 1), caution=facts.has_caution(table))
    panels = canvas.row_panels(ax, list(names), f"{things}, from the highest", **room)
    for panel in panels:
        canvas.log_x(panel, *limits_of(table, *others))
        panel.grid(axis="x")
        draw_rows(panel, table, MEDIAN, small=too_many_to_name)
    return panels, table
