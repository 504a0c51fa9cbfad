"""What the plate map is sent, and the picture of the selected wells' raw signals."""

from base64 import b64encode
from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pcrbayes.app.layout import FIELDS, Layout, Row, rows_of
from pcrbayes.io.words import PLATE_SHAPES, POSITION, ROW_NAMES, label
from pcrbayes.signals.record import Signals
from pcrbayes.signals.traces import Droplets

_CALLS = {
    "negative": ([0], "#6b7480"),
    "positive": ([3], "#0072b2"),
    "uncertain": ([1, 2], "#d55e00"),
}
_MOST_DRAWN = 8


def plate_map(
    layout: Layout, laid_out: pd.DataFrame | None, plate: str, target: str
) -> dict[str, Any]:
    """Describe each well by its first row: as changed, or else as it was last read."""
    read = layout.base if laid_out is None else rows_of(laid_out)
    wells: dict[str, dict] = {}
    for row, base in layout.base.items():
        if row[0] != plate or target not in ("", row[2]) or row[1] in wells:
            continue
        changes = layout.cells.get(row, {})
        now = read.get((*row[:2], changes.get("target", row[2])))
        fields = (now or base | {"role": "" if changes else "unused"}) | changes
        texts = {name: _text(fields.get(name)) for name in (*FIELDS, "status", "reason")}
        wells[row[1]] = texts | {"id": row[1]} | _measured(now or base)
    places, (height, width) = _places(list(wells))
    for well, (row_number, column) in zip(wells.values(), places, strict=True):
        well |= {"row": row_number, "column": column}
    named = all(map(POSITION.fullmatch, wells)) and height <= len(ROW_NAMES)
    names = ROW_NAMES[:height] if named else [""] * height
    return {"wells": list(wells.values()), "rows": names, "columns": width, "plate": plate}


def _text(value: Any) -> str:
    return "" if value is None or pd.isna(value) else label(value)


def _measured(row: dict) -> dict[str, Any]:
    """Return a `value` that rises with the amount, and how to write the result."""
    if pd.notna(positives := row.get("positives", np.nan)):
        share = positives / max(row["partitions"], 1)
        return {
            "value": float(np.log(share)) if positives else None,
            "result": f"{positives:,.0f}+",
        }
    if pd.isna(row.get("ct", np.nan)) or row.get("partition"):
        return {"value": None, "result": "–"}
    return {"value": -row["ct"], "result": f"{row['ct']:.1f}"}


def _places(wells: Sequence[str]) -> tuple[list[tuple[int, int]], tuple[int, int]]:
    """Put wells where their names say, or else in rows in their order."""
    matches = [POSITION.fullmatch(well) for well in wells]
    places = [
        (ROW_NAMES.index(m[1].upper()), int(m[2]) - 1)
        for m in matches
        if m and m[1].upper() in ROW_NAMES
    ]
    for height, width in PLATE_SHAPES:
        if len(set(places)) == len(wells) and all(r < height and 0 <= c < width for r, c in places):
            return places, (height, width)
    width = next((width for height, width in PLATE_SHAPES if len(wells) <= height * width), 48)
    return [divmod(i, width) for i in range(len(wells))], (-(-len(wells) // width), width)


def preview(wells: pd.DataFrame, chosen: Sequence[Row]) -> str | None:
    """Return the address of a picture of these rows' curves or droplets, if they have any."""
    signals = wells.attrs.get("signals")
    traces = signals.traces if isinstance(signals, Signals) else {}
    if not (chosen := [row for row in chosen if row in traces]):
        return None
    figure = Figure(figsize=(4.4, 2.2))
    ax = figure.add_axes((0.16, 0.2, 0.81, 0.76))
    if isinstance(traces[chosen[0]], Droplets):
        _droplets(ax, {row: traces[row] for row in chosen[:_MOST_DRAWN]})
    else:
        runs = {(row[0], row[2]) for row in chosen}
        others = [row for row in traces if (row[0], row[2]) in runs]
        for rows, colour, width in ((others, "#d5d9df", 0.6), (chosen, "#0072b2", 1.2)):
            ax.plot(
                *np.concatenate([_curve(traces[row]) for row in rows]).T,
                color=colour,
                linewidth=width,
            )
        ax.set_xlabel("Cycle", size=8)
        ax.set_ylabel("Rise in fluorescence", size=8)
    ax.tick_params(labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(image := BytesIO(), format="png", dpi=160)
    return f"data:image/png;base64,{b64encode(image.getvalue()).decode()}"


def _curve(trace: Any) -> np.ndarray:
    read = trace.readings[np.isfinite(trace.readings)]
    rise = trace.readings - (np.median(read[:8]) if len(read) else 0)
    return np.c_[trace.first_cycle + np.arange(len(rise) + 1), np.r_[rise, np.nan]]


def _droplets(ax: Any, traces: dict[Row, Any]) -> None:
    for i, trace in enumerate(traces.values()):
        x = i + np.random.default_rng(0).uniform(-0.4, 0.4, len(trace.calls))
        for calls, colour in _CALLS.values():
            kept = np.isin(trace.calls, calls)
            ax.plot(x[kept], trace.amplitudes[kept], ".", color=colour, markersize=2, mew=0)
    names = [f"{well}\n{target[:8]}" for _, well, target in traces]
    ax.set_xticks(range(len(traces)), names, parse_math=False)
    ax.set_ylabel("Amplitude", size=8)
