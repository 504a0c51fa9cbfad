"""Results on stdout, and everything else on stderr."""

from __future__ import annotations

import io
import sys
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len

from pcrbayes.report.text import chance, given, interval_parts, number

if TYPE_CHECKING:
    import pandas as pd

    from pcrbayes.results.analysis import Analysis

BAD_INPUT, NOT_CONVERGED = 2, 3
# A 384-well plate in triplicate is printed whole.
_MOST_ROWS = 128


def printable(text: object) -> str:
    """Replace the control characters with which a name could rewrite the screen."""
    return "".join(
        "?" if unicodedata.category(char) in ("Cc", "Cf", "Cs", "Zl", "Zp") else char
        for char in str(text)
    )


def say(message: str) -> None:
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr)


def print_csv(table: pd.DataFrame) -> None:
    from pcrbayes.io import write_csv

    # Windows would write a redirected table in a code page that cannot hold every name.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_csv(table, sys.stdout)


def print_table(table: pd.DataFrame, exact: Iterable[str] = ()) -> None:
    """Print a table rounded, with each estimate's interval in one column, and explain its flags.

    The `exact` columns hold values that were given or counted, and need no trailing zeros.
    """
    print(_lines(table, exact), flush=True)
    _explain(table.get("flags", []))


def print_answer(fit: Analysis) -> None:
    """Print the results that the fit's options ask for, and then every caution that it raised."""
    from pcrbayes.report import facts
    from pcrbayes.report.answer import answer

    blocks, flags = [], set[str]()
    for section in answer(fit):
        if section.name == "samples":
            rows = fit.summary().sort_values("role", key=lambda x: x == "standard", kind="stable")
            text, total, source = _lines(rows.head(_MOST_ROWS), ()), len(rows), "summary"
            flags |= set(rows["flags"].head(_MOST_ROWS))
        else:
            table = section.table.head(_MOST_ROWS)
            columns = {
                printable(x.heading): ([*map(printable, x.texts)], x.kind in ("number", "value"))
                for x in table.columns
            }
            text, total, source = f"{section.title}\n{_aligned(columns)}", table.total, table.source
            flags |= table.flags()
        rest = f"\n… and {total - _MOST_ROWS:,} more rows, which are in {source}.csv"
        blocks.append(text + rest * (total > _MOST_ROWS))
    print("\n\n".join(blocks), flush=True)
    _explain(flag for cell in flags for flag in cell.split("; ") if not facts.is_caution(flag))
    say_cautions(fit)


def say_cautions(fit: Analysis) -> None:
    """Say what the top of the report does: whether to trust the fit, and what to beware of."""
    from pcrbayes.report.cautions import verdict

    found = verdict(fit)
    lines = [printable(each) for each in (*found.advice, *found.cautions)]
    say("\n".join(["", found.heading, *(f"- {line}" for line in lines)]))


def _explain(flags: Iterable[str]) -> None:
    import pandas as pd

    from pcrbayes.results.flags import explain

    if meanings := explain(pd.Series(list(flags), dtype=str)):
        say("\n" + "\n".join(f"{flag}: {meaning}" for flag, meaning in meanings.items()))


def _lines(table: pd.DataFrame, exact: Iterable[str]) -> str:
    columns: dict[str, tuple[list[str], bool]] = {}
    flags = table.get("flags", [""] * len(table))
    for name, values in table.items():
        if name == "estimate" and "lower" in table:
            rows = zip(values, table.lower, table.upper, flags, strict=True)
            parts = [interval_parts(*row, whole=name in exact) for row in rows]
            columns["estimate"] = [value for value, _ in parts], True
            columns["95% interval"] = [span for _, span in parts], False
        elif str(name).endswith(("presence", "probability")):
            columns[str(name)] = list(map(chance, values)), True
        elif name not in ("lower", "upper"):
            cells = [_cell(value, name in exact) for value in values]
            columns[str(name)] = cells, values.dtype.kind in "fiu"
    return _aligned(columns)


def _aligned(columns: dict[str, tuple[list[str], bool]]) -> str:
    """Lay out columns by heading, each with its cells and whether they are set to the right."""
    padded = []
    for name, (cells, right) in columns.items():
        if any(cells):
            width = max(map(cell_len, [name, *cells]))
            gaps = ((cell, " " * (width - cell_len(cell))) for cell in [name, "-" * width, *cells])
            padded.append([gap + cell if right else cell + gap for cell, gap in gaps])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _cell(value: Any, exact: bool) -> str:
    if isinstance(value, float):
        return given(value) if exact else number(value)
    return printable(value)


def output_file(output: Path | None, name: str, inputs: Iterable[Path] = ()) -> Path | None:
    """Check an -o option, which is a file with the suffix of `name`, or else a folder for one."""
    from pcrbayes.io.atomic import check_folder

    if output is None:
        return None
    path = output if output.suffix.lower() == Path(name).suffix else output / name
    check_folder(path.parent, [path.name], inputs)
    return path


def save_table(table: pd.DataFrame, path: Path | None) -> None:
    from pcrbayes.io.atomic import write_files
    from pcrbayes.io.writer import csv_bytes

    if path is not None:
        write_files({path: csv_bytes(table)})
        say(f"Wrote {path}")
