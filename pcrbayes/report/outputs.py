"""The files that make up a fit's folder."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from pcrbayes.io.atomic import Content, write_files
from pcrbayes.io.writer import csv_bytes
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.storage import netcdf

_TABLES = ("summary", "assay", "wells", "limits", "contrasts", "diagnostics")
NAMES = (*(f"{table}.csv" for table in _TABLES), "fit.nc", "report.html")


def contents(fit: Analysis) -> Iterator[tuple[str, Content]]:
    """Yield each file's name and content. The draws come last, when nothing else needs memory."""
    from pcrbayes.report.page import render

    for table in _TABLES:
        if table != "contrasts" or fit.options.compares:
            yield f"{table}.csv", csv_bytes(getattr(fit, table)())
    yield "report.html", render(fit)
    yield "fit.nc", netcdf(fit)


def replace_outputs(folder: Path, files: Mapping[str, Content]) -> None:
    """Write these files, and remove any that an earlier fit left and this one lacks."""
    write_files({folder / name: content for name, content in files.items()})
    for name in set(NAMES) - set(files):
        (folder / name).unlink(missing_ok=True)


def write_outputs(fit: Analysis, folder: Path) -> None:
    try:
        files = dict(contents(fit))
    except Exception:
        # A fault in a table or a plot must not cost the draws, nor the earlier results.
        write_files({folder / "rescued-fit.nc": netcdf(fit)})
        raise
    replace_outputs(folder, files)
