"""The commands that write a fit's files: `fit`, `demo`, `batch` and `report`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pcrbayes as pb
from pcrbayes.cli import options as o
from pcrbayes.cli.display import (
    BAD_INPUT,
    NOT_CONVERGED,
    output_file,
    print_answer,
    print_table,
    printable,
    say,
    say_cautions,
)
from pcrbayes.cli.read import read_wells

if TYPE_CHECKING:
    import pandas as pd

Folder = Annotated[Path, o.option(None, "The folder for the results.", "DIR", "--output", "-o")]


def finish(result: pb.Fit) -> None:
    """End with the status that says whether the numbers can be used."""
    if not result.converged:
        say("The fit did NOT CONVERGE. Its results are marked, and must not be used as they are.")
        raise typer.Exit(NOT_CONVERGED)


@contextmanager
def _saying_notes() -> Iterator[None]:
    """Say where draws were rescued, when the command will end without a traceback to show it."""
    try:
        yield
    except (KeyboardInterrupt, pb.InputError) as error:
        for note in getattr(error, "__notes__", []):
            say(note)
        raise


def _fit_into(
    folder: Path, wells: pd.DataFrame, inputs: list[Path], options: dict[str, Any]
) -> pb.Fit:
    from pcrbayes.cli.figure_process import figure_saver
    from pcrbayes.io import require_quantities
    from pcrbayes.io.atomic import check_folder

    require_quantities(wells, options.get("control"))
    with figure_saver(options.get("cores")) as save:
        from pcrbayes.report.outputs import names_in, write_outputs

        check_folder(folder, names_in(folder).values(), inputs)
        result = pb.fit(wells, **options)
        with _saying_notes():
            write_outputs(result.analysis, folder, save)
    return result


def _read_project(files: list[Path], given: o.Given) -> tuple[pd.DataFrame, dict[str, Any]] | None:
    """Return a project's wells and options, or None if these files are not a project."""
    from pcrbayes.io.notes import census
    from pcrbayes.project.storage import load

    if (project := next(filter(None, map(load, files)), None)) is None:
        return None
    if len(files) > 1 or given.reading():
        extra = ", ".join(map(o.flag_name, given.reading())) or "other files"
        raise pb.InputError(
            "A project already holds its input files and the options for reading them, so it "
            f"cannot be given with {extra}. To change it, open it with `pcrbayes app`."
        )
    from pcrbayes.project.study import study_of

    request = (study := study_of(project)).request()
    for note in [census(request.wells), *request.wells.attrs["notes"]]:
        say(printable(f"Warning: {note}" if note in study.warnings else note))
    options = request.keywords()
    if "priors" in options and "priors" in given:
        raise pb.InputError(
            "The project's standard curve is given as priors, which --priors would replace. Remove "
            "the curve from the project, and give its slope and intercept with --priors too."
        )
    return request.wells, options


@o.with_flags(*o.EVERY_OPTION)
def fit(
    given: o.Given,
    files: o.Files,
    output: Annotated[
        Path | None,
        o.option(
            None,
            "The folder for the results. Default: the first file's name, followed by -results.",
            "DIR",
            "--output",
            "-o",
        ),
    ] = None,
) -> None:
    """Estimate each sample's quantity, and write the tables, the fit and a report.

    FILE may also be a single project file that was downloaded from `pcrbayes app`.
    """
    wells, options = _read_project(files, given) or (read_wells(files, **given.reading()), {})
    first = files[0]
    name = first.resolve().name if first.is_dir() else Path(first.name.removesuffix(".gz")).stem
    folder = output or Path(f"{name}-results")
    inputs = [*files, *given.files()]
    result = _fit_into(folder, wells, inputs, options | given.fitting())
    print_answer(result.analysis)
    say(f"\nThe tables and the fit are in {folder}. The report is {folder / 'report.html'}")
    finish(result)


@o.with_flags("random_seed", "progressbar")
def demo(given: o.Given, output: Folder = Path("demo-results")) -> None:
    """Fit a simulated 96-well plate, and print the estimates beside the true quantities."""
    say("A simulated plate: six standards, a blank and 25 unknowns, each in three wells.")
    options = {"random_seed": 1} | given.fitting()
    wells = pb.simulate(random_seed=options["random_seed"])
    result = _fit_into(output, wells, [], options)
    table = result.summary().query("role == 'unknown'")
    table.insert(3, "truth", table["sample"].map(wells.groupby("sample").truth.first()))
    print_table(table.drop(columns=["target", "role", "presence"]), exact=["truth"])
    say_cautions(result.analysis)
    held = table.truth.between(table.lower, table.upper).sum()
    say(f"\n{held} of the {len(table)} intervals contain the true quantity.")
    say(f"The report is {output / 'report.html'}")
    finish(result)


@o.with_flags(*o.EVERY_OPTION)
def batch(
    given: o.Given,
    files: o.Files,
    output: Folder = Path("batch-results"),
    by: Annotated[
        str | None,
        o.option(None, "Make one fit for each file (the default) or for each target.", "UNIT"),
    ] = None,
    processes: Annotated[
        int | None,
        o.option(None, "The number of fits to run at once. Default: one for each core.", "N"),
    ] = None,
    scheduler: Annotated[
        str | None,
        o.option(
            None,
            "Run on a Dask cluster. Give its scheduler's address, or the path of its scheduler "
            "file (.json).",
            "ADDRESS",
        ),
    ] = None,
) -> None:
    """Fit many files or targets separately, in parallel.

    If the batch is interrupted, run the same command again to resume it.
    """
    options = {"by": by, "processes": processes, "scheduler": scheduler} | given.reading()
    with _saying_notes():
        table = pb.batch(files, output, **o.stated(options), **given.fitting())
    print_table(table)
    say(f"\nAll samples are in {output / 'summary.csv'}")
    for status, code in (("failed", BAD_INPUT), ("not converged", NOT_CONVERGED)):
        if (table.status == status).any():
            raise typer.Exit(code)


def report(
    fit: o.SavedFit,
    output: Annotated[
        Path | None,
        o.option(
            None,
            "The file to write. A name that ends in .xlsx gives an Excel workbook. Default: "
            "report.html, in the fit's folder.",
            "FILE.html",
            "--output",
            "-o",
        ),
    ] = None,
) -> None:
    """Write the report of a saved fit."""
    name = "results.xlsx" if output and output.suffix.lower() == ".xlsx" else "report.html"
    result, path = pb.load(fit), output_file(output or fit.parent, name, [fit])
    assert path is not None
    result.report(path)
    say_cautions(result.analysis)
    say(f"The report is {path}")
    finish(result)
