"""`pcrbayes simulate`."""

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
    output: o.WellsTable = None,
    kind: Annotated[
        str | None,
        o.option(
            _DESIGN,
            "The kind of data: qpcr (the default), counts (digital PCR), partitions (a Ct for "
            "each partition), or joint (qPCR and counts).",
            "NAME",
        ),
    ] = None,
    quantities: Annotated[
        str | None, o.option(_DESIGN, "The true quantities of the unknown samples.", "Q,Q,…")
    ] = None,
    standards: Annotated[
        str | None, o.option(_DESIGN, "The quantities of the standards.", "Q,Q,…")
    ] = None,
    replicates: Annotated[
        Count, o.option(_DESIGN, "The number of wells for each sample. Default: 3.", "N")
    ] = None,
    blanks: Annotated[
        Count, o.option(_DESIGN, "The number of no-template control wells on each plate.", "N")
    ] = None,
    plates: Annotated[Count, o.option(_DESIGN, "The number of plates. Default: 1.", "N")] = None,
    cycles: Annotated[Number, o.option(_DESIGN, "The number of cycles. Default: 45.", "N")] = None,
    partitions: Annotated[
        Count, o.option(_DESIGN, "The number of partitions in a digital well.", "N")
    ] = None,
    partition_volume: Annotated[
        Number, o.option(_DESIGN, "The volume of one partition, in nL. Default: 0.85.", "NL")
    ] = None,
    template_volume: Annotated[
        Number,
        o.option(
            _DESIGN,
            "The volume of sample in each qPCR well of a joint experiment. Default: 2.",
            "µL",
        ),
    ] = None,
    likelihood: Annotated[
        str | None,
        o.option(
            _ASSAY,
            "The distribution of Ct, as for fit: noisy (the default), paper or normal.",
            "NAME",
        ),
    ] = None,
    start: Annotated[
        str | None,
        o.option(
            _ASSAY,
            "The starting number of molecules, as for fit: poisson (the default) or fixed.",
            "NAME",
        ),
    ] = None,
    efficiency: Annotated[
        str | None,
        o.option(
            _ASSAY,
            "The amplification efficiency, where 1 is perfect doubling. Give one for each phase. "
            "Default: 0.95.",
            "E,E,…",
        ),
    ] = None,
    phase_lengths: Annotated[
        str | None, o.option(_ASSAY, "The number of cycles in each phase except the last.", "N,N,…")
    ] = None,
    single_copy_ct: Annotated[
        Number, o.option(_ASSAY, "The Ct of a well that starts from one molecule.", "CT")
    ] = None,
    threshold: Annotated[
        Number,
        o.option(
            _ASSAY,
            "The number of molecules at the threshold. An alternative to --single-copy-ct.",
            "X",
        ),
    ] = None,
    dispersion: Annotated[Number, o.option(_ASSAY, *o.DISPERSION)] = None,
    ct_sd: Annotated[
        Number, o.option(_ASSAY, "The SD of Ct at high quantities. Default: 0.15.", "SD")
    ] = None,
    scale: Annotated[Number, o.option(_ASSAY, *o.SCALE)] = None,
    preparation_sd: Annotated[Number, o.option(_ASSAY, *o.PREPARATION_SD)] = None,
    plate_ct_sd: Annotated[
        Number, o.option(_ASSAY, "The SD of Ct between plates. Default: 0.4.", "SD")
    ] = None,
    well_sd: Annotated[
        Number,
        o.option(
            _ASSAY,
            "The SD of ln concentration between replicate digital wells. Default: 0.02.",
            "SD",
        ),
    ] = None,
    stray_share: Annotated[
        Number, o.option(_ASSAY, "The fraction of wells whose Ct is an outlier. Default: 0.", "P")
    ] = None,
    failure_share: Annotated[
        Number, o.option(_ASSAY, "The fraction of wells that fail to amplify. Default: 0.", "P")
    ] = None,
    random_seed: Annotated[int | None, o.flag("random_seed")] = None,
) -> None:
    """Simulate an experiment, and print its wells table as CSV.

    The column `truth` holds each sample's true quantity. The default is one 96-well qPCR plate.
    """
    path, options = output_file(output, "wells.csv"), o.stated(context.params | {"output": None})
    for name in set(_LISTS) & set(options):
        try:
            numbers = [float(part) for part in options[name].split(",") if part.strip()]
        except ValueError:
            flag = f"--{name.replace('_', '-')}"
            raise InputError(
                f"{flag} takes numbers separated by commas, not {options[name]!r}."
            ) from None
        options[name] = numbers[0] if name == "efficiency" and len(numbers) == 1 else numbers
    wells = pb.simulate(**options)
    if path is None:
        print_csv(wells)
    save_table(wells, path)
