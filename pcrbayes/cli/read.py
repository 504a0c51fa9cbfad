"""`pcrbayes read`, and the reading that the other commands share with it."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pcrbayes.cli import options as o
from pcrbayes.cli.display import output_file, print_csv, printable, save_table, say
from pcrbayes.errors import InputWarning

if TYPE_CHECKING:
    import pandas as pd


@o.with_flags(*o.INPUT)
def read(
    given: o.Given,
    files: o.Files,
    output: o.WellsTable = None,
) -> None:
    """Show how your files are read, without fitting them.

    Prints the wells table as CSV, and on stderr a description of what was found in the files.
    """
    path = output_file(output, "wells.csv", [*files, *given.files()])
    wells = read_wells(files, **given.reading())
    if path is None:
        print_csv(wells)
    save_table(wells, path)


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
