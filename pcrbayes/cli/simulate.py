"""`pcrbayes simulate`."""

from pathlib import Path
from typing import Annotated

import typer

import pcrbayes as pb
from pcrbayes.cli import options as o
from pcrbayes.cli.display import output_file, print_csv, save_table
from pcrbayes.errors import InputError

Number = float | None
Count = int | None

_DESIGN, _ASSAY = "Design", "Assay"
_LISTS = ("quantities", "standards", "efficiency", "phase_lengths")


def simulate(
    context: typer.Context,
    output: Annotated[
        Path | None, o.option(None, "Write here, not to stdout.", "FILE.csv", "--output", "-o")
    ] = None,
    kind: Annotated[
        str | None, o.option(_DESIGN, "qpcr, counts, partitions or joint.", "NAME")
    ] = None,
    quantities: Annotated[
        str | None, o.option(_DESIGN, "The unknowns' true quantities.", "Q,Q,…")
    ] = None,
    standards: Annotated[str | None, o.option(_DESIGN, "The standards' levels.", "Q,Q,…")] = None,
    replicates: Annotated[Count, o.option(_DESIGN, "Wells for each sample (3).", "N")] = None,
    blanks: Annotated[Count, o.option(_DESIGN, "Blank wells on each plate.", "N")] = None,
    plates: Annotated[Count, o.option(_DESIGN, "Plates (1).", "N")] = None,
    cycles: Annotated[Number, o.option(_DESIGN, "Cycles run (45).", "N")] = None,
    partitions: Annotated[Count, o.option(_DESIGN, "Partitions in a digital well.", "N")] = None,
    partition_volume: Annotated[Number, o.option(_DESIGN, "Their volume (0.85).", "NL")] = None,
    template_volume: Annotated[
        Number, o.option(_DESIGN, "Sample in a joint qPCR well (2).", "µL")
    ] = None,
    likelihood: Annotated[str | None, o.option(_ASSAY, "noisy, paper or normal.", "NAME")] = None,
    start: Annotated[str | None, o.option(_ASSAY, "poisson or fixed.", "NAME")] = None,
    efficiency: Annotated[
        str | None, o.option(_ASSAY, "One for each phase (0.95).", "E,E,…")
    ] = None,
    phase_lengths: Annotated[
        str | None, o.option(_ASSAY, "Of all but the last phase.", "N,N,…")
    ] = None,
    single_copy_ct: Annotated[Number, o.option(_ASSAY, "Ct of one molecule.", "CT")] = None,
    threshold: Annotated[Number, o.option(_ASSAY, "Or the molecules at Ct.", "X")] = None,
    dispersion: Annotated[Number, o.option(_ASSAY, "Variance of one's yield (0.26).", "X")] = None,
    ct_sd: Annotated[Number, o.option(_ASSAY, "SD of Ct at high quantities (0.15).", "SD")] = None,
    scale: Annotated[Number, o.option(_ASSAY, "Molecules per unit (1).", "X")] = None,
    preparation_sd: Annotated[Number, o.option(_ASSAY, "A tube's error (0.05).", "SD")] = None,
    plate_ct_sd: Annotated[Number, o.option(_ASSAY, "SD of Ct between plates (0.4).", "SD")] = None,
    well_sd: Annotated[Number, o.option(_ASSAY, "A digital well's error (0.02).", "SD")] = None,
    stray_share: Annotated[Number, o.option(_ASSAY, "Wells with a stray Ct (0).", "P")] = None,
    failure_share: Annotated[Number, o.option(_ASSAY, "Wells that fail (0).", "P")] = None,
    random_seed: Annotated[int | None, o.flag("random_seed")] = None,
) -> None:
    """Print a simulated wells table as CSV, with each sample's truth. By default, 96 wells."""
    path, options = output_file(output, "wells.csv"), o.stated(context.params | {"output": None})
    for name in set(_LISTS) & set(options):
        try:
            numbers = [float(part) for part in options[name].split(",") if part.strip()]
        except ValueError:
            flag = f"--{name.replace('_', '-')}"
            raise InputError(
                f"{flag} takes numbers with commas between, not {options[name]!r}."
            ) from None
        options[name] = numbers[0] if name == "efficiency" and len(numbers) == 1 else numbers
    wells = pb.simulate(**options)
    if path is None:
        print_csv(wells)
    save_table(wells, path)
