"""What every plot shares: its figure, colours, axes and marks.

Margins are fixed, and each kind of mark is one artist, because layout passes and artists are what
make matplotlib slow.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from io import BytesIO
from math import ceil
from typing import Any, Concatenate

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike
from scipy.special import betaincinv

from pcrbayes.errors import InputError
from pcrbayes.io.notes import listing
from pcrbayes.report.plots import lettering
from pcrbayes.results.analysis import Analysis, Fitted, analysis_of

# Okabe and Ito's colours, which stay distinct in every common kind of colour blindness.
BLUE, SKY, GREEN, ORANGE, VERMILION = "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00"
INK, GREY, RULE, ALARM = "#1f2933", "#6b7480", "#e6e9ed", "#b3261e"
BAND = "#d3e7f5"
FONT_SIZE = 8.5

# In inches. Two narrow figures fit beside each other under a wide one.
WIDE, NARROW = 9.6, 4.7
_LEFT, _RIGHT, _BOTTOM, _TITLE, _ROW = 0.68, 0.25, 0.48, 0.32, 0.18
# A row of a legend, in points.
_KEY = 12
MOST_NAMED_ROWS = 80
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        # A notebook shows a plain figure only once pyplot has been used.
        image = BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def of_a_fit[**P](
    plot: Callable[Concatenate[Analysis, P], Figure],
) -> Callable[Concatenate[Fitted | Analysis, P], Figure]:
    """Let a plot of an analysis take the user's `Fit`."""

    @wraps(plot)
    def public(fit: Fitted | Analysis, *args: P.args, **kwargs: P.kwargs) -> Figure:
        return plot(analysis_of(fit), *args, **kwargs)

    return public


def choose_target(
    fit: Analysis, target: str | None, able: Iterable[str], needs: str
) -> tuple[int, str]:
    """Return the number and the name of the target to plot, among those `able` to be."""
    names, able = list(fit.design.targets.target), list(dict.fromkeys(able))
    if target is not None and target not in names:
        raise InputError(f"There is no target {target!r}. The targets are: {listing(names, 12)}.")
    if not able or target not in (None, *able):
        subject = f"target {target!r}" if able else "this fit"
        raise InputError(f"This plot needs {needs}, and {subject} has none.")
    if target is None and len(able) > 1:
        raise InputError(f"This plot shows one target. Give target=, one of: {listing(able, 12)}.")
    name = able[0] if target is None else target
    return names.index(name), name


def axes(ax: Axes | None, width: float = NARROW, height: float = 2.5, left: float = _LEFT) -> Axes:
    """Style `ax`, or make axes of this height in a figure of this width."""
    if ax is None:
        total = height + _BOTTOM + _TITLE + _KEY / 72 * (1 if width == WIDE else 2)
        box = left / width, _BOTTOM / total, 1 - (left + _RIGHT) / width, height / total
        ax = _Figure(figsize=(width, total)).add_axes(box)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(labelsize=FONT_SIZE, color=GREY, length=3, grid_color=RULE)
    ax.set_axisbelow(True)
    return ax


def row_axes(ax: Axes | None, names: Sequence[str], unnamed: str, row: float = _ROW) -> Axes:
    """Return axes with a row for each name, from the top. Too many are numbered instead."""
    if len(names) > MOST_NAMED_ROWS:
        ax = axes(ax, WIDE, 4.2, left=0.75)
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        ax.set_ylabel(unnamed, fontsize=FONT_SIZE)
        ax.set_ylim(1.015 * len(names), -0.015 * len(names))
        return ax
    left = max(map(lettering.width, names)) * FONT_SIZE / 72 + 0.2
    ax = axes(ax, WIDE, max(row * len(names), 0.3 * min(len(names), 6), 0.6), max(left, _LEFT))
    ax.set_ylim(len(names) + 0.6, 0.4)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    # Plain texts cost a fifth of what ticks do.
    style: dict[str, Any] = {"ha": "right", "va": "center", "fontsize": FONT_SIZE}
    style |= {"transform": ax.get_yaxis_transform(), "family": lettering.families(names)}
    for position, name in enumerate(names, 1):
        ax.text(-0.01, position, name, **style)
    return ax


def legend(ax: Axes, **place: Any) -> None:
    place = {"loc": "upper left", "labelspacing": 0.3, **place}
    ax.legend(
        frameon=False,
        fontsize=FONT_SIZE - 0.5,
        borderpad=0,
        borderaxespad=0,
        columnspacing=1.1,
        handlelength=1.3,
        handletextpad=0.4,
        **place,
    )


def finish(
    ax: Axes, title: str, x: str, y: str = "", *, converged: bool = True, key_rows: int = 2
) -> Figure:
    """Add the title, the axes' labels, and between title and axes a legend of `key_rows` rows."""
    figure = ax.get_figure(root=True)
    assert figure is not None
    family, pad = lettering.families([title, x, y]), 8 + _KEY * key_rows
    if key_rows and (entries := len(ax.get_legend_handles_labels()[0])):
        above = offset_copy(ax.transAxes, figure, y=pad - 7, units="points")
        columns = ceil(entries / key_rows)
        legend(ax, ncols=columns, bbox_to_anchor=(0, 1), bbox_transform=above)
    # Giving y spares matplotlib a layout of the whole axes.
    ax.set_title(
        title, loc="left", y=1, pad=pad, size=FONT_SIZE + 1.5, weight="bold", family=family
    )
    ax.set_xlabel(x, fontsize=FONT_SIZE, family=family)
    if y:
        ax.set_ylabel(y, fontsize=FONT_SIZE, family=family)
    if not converged:
        stamp: dict[str, Any] = {"color": ALARM, "alpha": 0.6, "size": 22, "weight": "bold"}
        ax.text(
            0.5, 0.5, "NOT CONVERGED", transform=ax.transAxes, ha="center", va="center", **stamp
        )
    return figure


def titled(subject: str, fit: Analysis, target: str) -> str:
    """Name the target in a title, unless it is the stand-in for a table that named none."""
    unnamed = target == "target" and len(fit.design.targets) == 1
    return subject if unnamed else f"{subject}: {lettering.literal(target, 26)}"


def tick_label(value: float, _position: Any = None) -> str:
    """Write a tick of a log axis without mathtext, which is slow.

    Examples
    --------
    >>> [tick_label(value) for value in (0.01, 2000, 1e5, 2e-6)]
    ['0.01', '2,000', '10⁵', '2×10⁻⁶']
    """
    if value == 0 or 1e-3 <= value < 1e4:
        return f"{value:,.6g}"
    mantissa, exponent = f"{value:.4e}".split("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if float(mantissa) == 1 else f"{float(mantissa):g}×{power}"


def log_span(*values: ArrayLike, pad: float = 0.04) -> tuple[float, float]:
    """Return limits a little beyond those of the values that a log axis can show."""
    every = np.concatenate([np.ravel(np.asarray(each, dtype=float)) for each in values])
    logs = np.log10(every[np.isfinite(every) & (every > 0)])
    low, high = (logs.min(), logs.max()) if logs.size else (0.0, 0.0)
    room = max(pad * (high - low), 0.05)
    return 10 ** (low - room), 10 ** (high + room)


def log_x(ax: Axes, low: float, high: float) -> None:
    ax.set_xscale("log")
    ax.set_xlim(low, high)
    powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    decades = np.log10(high / low)
    if decades < 0.8:
        ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
    elif decades < 3:
        ticks = np.outer(10**powers, [1, 2, 5]).ravel()
    else:
        ticks = 10 ** powers[powers % np.ceil(decades / 10) == 0]
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xticks(ticks[(ticks >= low) & (ticks <= high)])
    ax.xaxis.set_major_formatter(FuncFormatter(tick_label))


def points(
    ax: Axes, x: Any, y: Any, label: str, color: str, marker: str = "o", **style: Any
) -> None:
    """Draw markers, with an entry in the legend only if there are any."""
    if len(x):
        style = {"markersize": 4.5, "mew": 1.1, "zorder": 3} | style
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        ax.plot(x, y, linestyle="none", marker=marker, color=color, label=label, **style)


def segments(ax: Axes, start: tuple, end: tuple, color: str, **style: Any) -> None:
    """Draw a line from each (x, y) of `start` to that of `end`, all as one path."""
    x0, y0, x1, y1, gap = np.broadcast_arrays(*start, *end, np.nan)
    x, y = np.column_stack([x0, x1, gap]).ravel(), np.column_stack([y0, y1, gap]).ravel()
    style = {"linewidth": 1.4, "solid_capstyle": "butt", **style}
    ax.plot(x, y, color=color, **style)


def binomial_interval(hits: Any, trials: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return Clopper and Pearson's 95% interval for a share."""
    hits, misses = np.asarray(hits, dtype=float), np.asarray(trials - hits, dtype=float)
    lower = np.where(hits > 0, betaincinv(np.maximum(hits, 1), misses + 1, 0.025), 0.0)
    return lower, np.where(misses > 0, betaincinv(hits + 1, np.maximum(misses, 1), 0.975), 1.0)
