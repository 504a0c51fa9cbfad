"""`pcrbayes read`, and the reading that the other commands share with it."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pcrbayes.cli import options as o
from pcrbayes.cli.display import output_file, print_csv, printable, save_table, say
from pcrbayes.errors import InputWarning

if TYPE_CHECKING:
    import pandas as pd

MaxCt = Annotated[float | None, o.option("Input", "A cut-off: later Cts are non-detects.", "CT")]
SampleFrom = Annotated[
    list[str] | None,
    o.option("Input", "The columns that together name a sample, as in site,date.", "COLUMNS"),
]
NamePattern = Annotated[
    str | None,
    o.option("Input", 'Split names into covariates, as in "{plant}_{week}".', "PATTERN"),
]


def read(
    context: typer.Context,
    files: o.Files,
    output: Annotated[
        Path | None,
        o.option(None, "Write the table, and do not print it.", "FILE.csv", "--output", "-o"),
    ] = None,
    layout: o.Layout = None,
    column: o.Columns = None,
    cycles: o.Cycles = None,
    partition_volume: o.PartitionVolume = None,
    ct_from: o.CtFrom = None,
    calls_from: o.CallsFrom = None,
    thresholds: o.Thresholds = None,
    max_ct: MaxCt = None,
    sample_from: SampleFrom = None,
    name_pattern: NamePattern = None,
) -> None:
    """Print the wells table as CSV, and on stderr what was understood."""
    path = output_file(output, "wells.csv", [*files, layout] if layout else files)
    wells = read_wells(files, **o.read_options(context) | more_read_options(context))
    if path is None:
        print_csv(wells)
    save_table(wells, path)


def more_read_options(context: typer.Context) -> dict[str, Any]:
    """Return the flags for the cut-off and the samples' names, as `pcrbayes.read` takes them."""
    names = ("max_ct", "sample_from", "name_pattern")
    options = o.stated({name: context.params.get(name) for name in names})
    if "sample_from" in options:
        options["sample_from"] = [
            name for text in options["sample_from"] for name in text.split(",")
        ]
    return options


def read_wells(files: list[Path], **options: Any) -> pd.DataFrame:
    """Read the files as the options say, and print to stderr what was understood."""
    from pcrbayes.io import read
    from pcrbayes.io.notes import census

    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        wells = read(files, **options)
    warned = "\n".join(str(warning.message) for warning in caught)
    for note in [census(wells), *wells.attrs["notes"]]:
        say(printable(f"Warning: {note}" if note in warned else note))
    return wells
