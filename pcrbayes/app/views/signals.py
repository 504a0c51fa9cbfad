"""A picture of the selected wells' amplification curves or droplets."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pcrbayes.app.plate import Plate
from pcrbayes.project.study import Study
from pcrbayes.signals.record import Key, Signals
from pcrbayes.signals.traces import Droplets

MOST_DROPLET_WELLS = 12
_CALLS = {
    "negative": ([0], "#6b7480"),
    "uncertain": ([1, 2], "#d55e00"),
    "positive": ([3], "#0072b2"),
}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MOST_IN_KEY = 2 * len(_COLOURS)


def picture(
    study: Study, plate: str, cells: tuple[str, ...], target: str, page: int
) -> dict[str, Any]:
    """Return the `image` as a data address, and which of the `wells` it shows. Or return {}."""
    signals = None if study.wells is None else study.wells.attrs.get("signals")
    traces = signals.traces if isinstance(signals, Signals) else {}
    rows = Plate.of(study, plate).results
    rows = rows[rows["@cell"].isin(cells) & ((rows["target"] == target) | (not target))]
    keys = rows[["plate", "well", "target"]].itertuples(index=False, name=None)
    if not (chosen := {key: traces[key] for key in keys if key in traces}):
        return {}
    wells = list(dict.fromkeys(well for _, well, _ in chosen))
    droplets = {key: trace for key, trace in chosen.items() if isinstance(trace, Droplets)}
    pages = -(-len(wells) // MOST_DROPLET_WELLS) if droplets else 1
    first = page % pages * MOST_DROPLET_WELLS
    drawn = wells[first : first + MOST_DROPLET_WELLS] if droplets else wells
    figure = _droplets(droplets, drawn) if droplets else _curves(chosen, traces, plate)
    figure.savefig(image := BytesIO(), format="png", dpi=160)
    return {
        "image": f"data:image/png;base64,{b64encode(image.getvalue()).decode()}",
        "caption": f"Wells {first + 1} to {first + len(drawn)} of the {len(wells)} selected.",
        "pages": pages,
    }


def _styled(ax: Axes, title: str) -> Axes:
    ax.set_ylabel(title, size=8, parse_math=False)
    ax.tick_params(labelsize=7)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _add_key(figure: Figure, entries: Mapping[str, dict[str, Any]]) -> None:
    handles = [Line2D([], [], **style) for style in entries.values()]
    key = figure.legend(
        handles, [""] * len(handles), loc="outside upper center", ncols=3, fontsize=7, frameon=False
    )
    for text, name in zip(key.get_texts(), entries, strict=True):
        text.set(text=name[:24], parse_math=False)


def _curves(chosen: Mapping[Key, Any], traces: Mapping[Key, Any], plate: str) -> Figure:
    figure = Figure(figsize=(4, 2.6), layout="constrained")
    ax = _styled(figure.add_subplot(), "Rise in fluorescence")
    ax.set_xlabel("Cycle", size=8)
    curves = {x: y for x, y in traces.items() if x[0] == plate and not isinstance(y, Droplets)}
    targets = {target for _, _, target in chosen}
    ax.plot(*_line([y for x, y in curves.items() if x[2] in targets]), color="#d5d9df", lw=0.6)
    entries: dict[str, dict[str, Any]] = {}
    # A target keeps its colour whatever is selected.
    for i, target in enumerate(dict.fromkeys(key[2] for key in curves)):
        if target in targets:
            turn, place = divmod(i, len(_COLOURS))
            entries[target] = {
                "color": _COLOURS[place],
                "ls": ["-", "--", ":"][turn % 3],
                "lw": 1.2,
            }
            ax.plot(*_line([y for x, y in chosen.items() if x[2] == target]), **entries[target])
    if len(entries) <= _MOST_IN_KEY:
        _add_key(figure, entries)
    return figure


def _line(traces: Sequence[Any]) -> np.ndarray:
    """Join curves into one line with gaps, which is far quicker to draw than many."""
    parts = []
    for trace in traces:
        read = trace.readings[np.isfinite(trace.readings)]
        rise = trace.readings - (np.median(read[:8]) if len(read) else 0)
        parts.append(np.c_[trace.first_cycle + np.arange(len(rise) + 1), np.r_[rise, np.nan]])
    return np.concatenate(parts).T


def _droplets(traces: Mapping[Key, Droplets], wells: Sequence[str]) -> Figure:
    traces = {key: trace for key, trace in traces.items() if key[1] in wells}
    targets = list(dict.fromkeys(key[2] for key in traces))
    figure = Figure(figsize=(4, 0.6 + 1.3 * len(targets)), layout="constrained")
    axes = figure.subplots(len(targets), sharex=True, squeeze=False)[:, 0]
    for (_, well, target), trace in traces.items():
        ax, place = _styled(axes[targets.index(target)], target[:18]), wells.index(well)
        x = place + np.random.default_rng(0).uniform(-0.4, 0.4, len(trace.calls))
        for calls, colour in _CALLS.values():
            kept = np.isin(trace.calls, calls)
            ax.plot(x[kept], trace.amplitudes[kept], ".", color=colour, markersize=2, mew=0)
    axes[-1].set_xticks(range(len(wells)), [well[:6] for well in wells], parse_math=False)
    figure.supylabel("Amplitude", size=8)
    _add_key(
        figure, {x: {"color": colour, "marker": ".", "ls": ""} for x, (_, colour) in _CALLS.items()}
    )
    return figure
