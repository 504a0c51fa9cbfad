"""The figure, colours, axes and markers that all plots share.

Margins are fixed, and each kind of marker is drawn as one matplotlib artist, because layout passes
and large numbers of artists are what make matplotlib slow.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from io import BytesIO
from math import ceil
from typing import Any, Concatenate

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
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
FONT_SIZE = 7.0

# In inches: two columns of a journal, 183 mm, and one, 89 mm.
WIDE, NARROW = 7.2, 3.5
_LEFT, _RIGHT, _BOTTOM, _TITLE, ROW = 0.56, 0.17, 0.42, 0.27, 0.14
# Markers and lines are this much smaller than matplotlib's, which are meant for a larger figure.
_MARKS = 0.78
# The height of a row of a legend, in points; and the rows kept for a panel's heading.
_LEGEND_ROW, _HEADING_ROWS = 10, 2.8
_FEW_ROWS, ROWS_IN_A_PANEL, MOST_NAMED_ROWS = 16, 40, 80
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        # A notebook shows a plain figure only once pyplot has been used.
        image = BytesIO()
        self.savefig(image, format="png", dpi=150)
        return image.getvalue()


def of_a_fit[**P](
    plot: Callable[Concatenate[Analysis, P], Figure],
) -> Callable[Concatenate[Fitted | Analysis, P], Figure]:
    """Decorate a plot of an `Analysis`, so that it also accepts the user's `Fit`."""

    @wraps(plot)
    def public(fit: Fitted | Analysis, *args: P.args, **kwargs: P.kwargs) -> Figure:
        return plot(analysis_of(fit), *args, **kwargs)

    return public


def choose_target(
    fit: Analysis, target: str | None, able: Iterable[str], needs: str
) -> tuple[int, str]:
    """Return the index and the name of the target to plot, which must be one of `able`.

    `needs` says what the plot requires, for the error message. A target that was not fitted, such
    as an internal control, may still have curves. Its index comes after those of the fitted
    targets.
    """
    able = list(dict.fromkeys(able))
    names = list(dict.fromkeys([*fit.design.targets.target, *able]))
    if target is not None and target not in names:
        raise InputError(f"There is no target {target!r}. The targets are: {listing(names, 12)}.")
    if not able or target not in (None, *able):
        subject = f"target {target!r}" if able else "this fit"
        raise InputError(f"This plot needs {needs}, and {subject} has none.")
    if target is None and len(able) > 1:
        raise InputError(f"This plot shows one target. Give target=, one of: {listing(able, 12)}.")
    name = able[0] if target is None else target
    return names.index(name), name


def axes(
    ax: Axes | None,
    width: float = NARROW,
    height: float = 1.9,
    left: float = _LEFT,
    bottom: float = _BOTTOM,
    headed: bool = False,
) -> Axes:
    """Style `ax` or, if it is None, make axes of this height in a new figure of this width.

    Sizes are in inches. `headed` leaves room above the axes for a `heading`.
    """
    if ax is None:
        total = (
            height
            + bottom
            + _TITLE
            + _LEGEND_ROW / 72 * ((1 if width == WIDE else 2) + _HEADING_ROWS * headed)
        )
        box = left / width, bottom / total, 1 - (left + _RIGHT) / width, height / total
        ax = _Figure(figsize=(width, total)).add_axes(box)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set(color=GREY, linewidth=0.6)
    ax.tick_params(
        labelsize=FONT_SIZE, color=GREY, length=2.5, pad=2.5, grid_color=RULE, grid_linewidth=0.6
    )
    ax.set_axisbelow(True)
    return ax


def split(ax: Axes, count: int, gap: float, right: float = 0.0) -> list[Axes]:
    """Cut `ax` into panels side by side, of which it is the first. Spaces are in inches."""
    if count == 1 and not right:
        return [ax]
    figure, (left, bottom, width, height) = ax.figure, ax.get_position().bounds
    gap, right = (space * figure.dpi / figure.bbox.width for space in (gap, right))
    width = max((width - right - gap * (count - 1)) / count, 0.01)
    ax.set_position((left, bottom, width, height))
    boxes = ((left + i * (width + gap), bottom, width, height) for i in range(1, count))
    return [ax, *(axes(figure.add_axes(box)) for box in boxes)]


def heading(ax: Axes, text: str) -> None:
    """Write a heading above one of several panels, whose axes must have been made with `headed`."""
    style: dict[str, Any] = {
        "size": FONT_SIZE,
        "weight": "bold",
        "family": lettering.families([text]),
    }
    ax.annotate(text, (0.5, 1), (0, 4), "axes fraction", "offset points", ha="center", **style)


def named_rows(
    ax: Axes | None,
    names: Sequence[str],
    row: float = ROW,
    count: int | None = None,
    width: float = WIDE,
    **room: Any,
) -> Axes:
    """Return axes with a row for each of the first `count` names, from the top, at y = 1, 2, …"""
    count = count or len(names)
    height = max(row * count, 0.22 * min(count, 6), 0.5)
    ax = axes(ax, width, height, max(_label_width(names), _LEFT), **room)
    _name_rows(ax, names, 0, count)
    return ax


def row_panels(
    ax: Axes | None, names: Sequence[str], unnamed: str, row: float = ROW, **room: Any
) -> list[Axes]:
    """Like `named_rows`, but use two panels if one would be too tall.

    Beyond MOST_NAMED_ROWS, the rows are numbered instead, and the axis has the label `unnamed`.
    """
    if len(names) > MOST_NAMED_ROWS:
        ax = axes(ax, WIDE, 3.2, left=0.62)
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        ax.set_ylabel(unnamed, fontsize=FONT_SIZE)
        ax.set_ylim(1.015 * len(names), -0.015 * len(names))
        return [ax]
    if len(names) <= ROWS_IN_A_PANEL:
        return [named_rows(ax, names, row, **room)]
    half = ceil(len(names) / 2)
    panels = split(named_rows(ax, names, row, half, **room), 2, _label_width(names) + 0.2)
    _name_rows(panels[1], names, half, half)
    return panels


def width_for(names: Sequence[str], *lines: str) -> float:
    """Return one column's width if these rows, and some lines above and below them, fit in it."""
    left = max(_label_width(names), _LEFT)
    longest = max(map(lettering.width, lines)) * (FONT_SIZE + 1) / 72
    return NARROW if len(names) <= _FEW_ROWS and left + max(longest, 2.3) <= NARROW else WIDE


def _label_width(names: Sequence[str]) -> float:
    return max(map(lettering.width, names)) * FONT_SIZE / 72 + 0.2


def _name_rows(ax: Axes, names: Sequence[str], first: int, count: int) -> None:
    ax.set(ylim=(first + count + 0.6, first + 0.4), yticks=[])
    ax.spines["left"].set_visible(False)
    # Drawing plain text takes a fifth of the time that tick labels do.
    style: dict[str, Any] = {"ha": "right", "va": "center", "fontsize": FONT_SIZE}
    style |= {"transform": ax.get_yaxis_transform(), "family": lettering.families(names)}
    for position, name in enumerate(names[first : first + count], first + 1):
        ax.text(-0.01, position, name, **style)


def legend(ax: Axes, **place: Any) -> None:
    place = {"loc": "upper left", "labelspacing": 0.3, **place}
    ax.legend(
        frameon=False,
        fontsize=FONT_SIZE - 0.7,
        borderpad=0,
        borderaxespad=0,
        columnspacing=0.9,
        handlelength=1.2,
        handletextpad=0.4,
        **place,
    )


def finish(
    panels: Axes | list[Axes],
    title: str,
    x: str,
    y: str = "",
    *,
    converged: bool = True,
    key_rows: int = 2,
    headed: bool = False,
) -> Figure:
    """Add the title, the axes' labels, and between title and axes a legend of `key_rows` rows."""
    ax, *_ = panels = panels if isinstance(panels, list) else [panels]
    figure = ax.get_figure(root=True)
    assert figure is not None
    family, pad = (
        lettering.families([title, x, y]),
        7 + _LEGEND_ROW * (key_rows + _HEADING_ROWS * headed),
    )
    entries = {
        label: handle
        for panel in panels
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if key_rows and entries:
        above = offset_copy(ax.transAxes, figure, y=pad - 6, units="points")
        place = {"bbox_to_anchor": (0, 1), "bbox_transform": above}
        columns = ceil(len(entries) / key_rows)
        legend(ax, handles=list(entries.values()), labels=list(entries), ncols=columns, **place)
    # Passing y saves matplotlib from laying out the whole axes to place the title.
    ax.set_title(title, loc="left", y=1, pad=pad, size=FONT_SIZE + 1, weight="bold", family=family)
    if x:
        first, last = ax.get_position(), panels[-1].get_position()
        ax.set_xlabel(
            x, x=(last.x1 - first.x0) / first.width / 2, fontsize=FONT_SIZE, family=family
        )
    if y:
        ax.set_ylabel(y, fontsize=FONT_SIZE, family=family)
    if not converged:
        stamp: dict[str, Any] = {"color": ALARM, "alpha": 0.6, "size": 17, "weight": "bold"}
        ax.text(
            0.5, 0.5, "NOT CONVERGED", transform=ax.transAxes, ha="center", va="center", **stamp
        )
    return figure


def titled(subject: str, fit: Analysis, target: str) -> str:
    """Add the target's name to a title, unless it is the default for a table that named none."""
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
    all_values = np.concatenate([np.ravel(np.asarray(each, dtype=float)) for each in values])
    logs = np.log10(all_values[np.isfinite(all_values) & (all_values > 0)])
    low, high = (logs.min(), logs.max()) if logs.size else (0.0, 0.0)
    margin = max(pad * (high - low), 0.05)
    return 10 ** (low - margin), 10 ** (high + margin)


def log_x(ax: Axes, low: float, high: float) -> None:
    ax.set(xscale="log", xlim=(low, high))
    _log_ticks(ax.xaxis, low, high, ax.bbox.width / ax.figure.dpi)


def log_y(ax: Axes, low: float, high: float) -> None:
    ax.set(yscale="log", ylim=(low, high))
    _log_ticks(ax.yaxis, low, high, ax.bbox.height / ax.figure.dpi)
    ax.grid(axis="y")


def _log_ticks(axis: Axis, low: float, high: float, inches: float) -> None:
    powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    # A narrow panel has room for fewer labels.
    max_ticks = float(np.clip(3.3 * inches, 3, 10))
    decades = np.log10(high / low)
    if decades < 0.8:
        ticks = np.asarray(
            MaxNLocator(min(int(max_ticks), 6), steps=[1, 2, 5, 10]).tick_values(low, high)
        )
    elif decades < 0.3 * max_ticks:
        ticks = np.outer(10**powers, [1, 2, 5]).ravel()
    else:
        ticks = 10 ** powers[powers % np.ceil(decades / max_ticks) == 0]
    axis.set_minor_locator(NullLocator())
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    axis.set_ticks(ticks if len(ticks) else [float(f"{np.sqrt(low * high):.1g}")])
    axis.set_major_formatter(FuncFormatter(tick_label))


def points(
    ax: Axes, x: Any, y: Any, label: str, color: str, marker: str = "o", **style: Any
) -> None:
    """Draw markers, with an entry in the legend only if there are any."""
    if len(x):
        style = {"markersize": 4.5, "mew": 1.1, "zorder": 3} | style
        style |= {name: _MARKS * style[name] for name in ("markersize", "mew")}
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        ax.plot(x, y, linestyle="none", marker=marker, color=color, label=label, **style)


def segments(ax: Axes, start: tuple, end: tuple, color: str, **style: Any) -> None:
    """Draw a line from each (x, y) of `start` to that of `end`, all as one path."""
    x0, y0, x1, y1, gap = np.broadcast_arrays(*start, *end, np.nan)
    x, y = np.column_stack([x0, x1, gap]).ravel(), np.column_stack([y0, y1, gap]).ravel()
    style = {"linewidth": 1.4, "solid_capstyle": "butt", **style}
    style["linewidth"] *= _MARKS
    ax.plot(x, y, color=color, **style)


def binomial_interval(hits: Any, trials: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the exact (Clopper–Pearson) 95% confidence interval for a binomial proportion."""
    hits, misses = np.asarray(hits, dtype=float), np.asarray(trials - hits, dtype=float)
    lower = np.where(hits > 0, betaincinv(np.maximum(hits, 1), misses + 1, 0.025), 0.0)
    return lower, np.where(misses > 0, betaincinv(hits + 1, np.maximum(misses, 1), 0.975), 1.0)
