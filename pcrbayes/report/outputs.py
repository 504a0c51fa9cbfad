"""The files that make up a fit's folder."""

import json
import os
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from pcrbayes.io.atomic import Content, write_files
from pcrbayes.io.writer import csv_bytes
from pcrbayes.report import figure_files
from pcrbayes.report.figure_files import Saver, in_this_process
from pcrbayes.report.workbook import MARK, workbook
from pcrbayes.results.analysis import TABLES, Analysis
from pcrbayes.results.storage import netcdf

NAMES: tuple[str, ...] = (
    *(f"{table}.csv" for table in TABLES),
    "fit.nc",
    "report.html",
    "results.xlsx",
)
NAMES += figure_files.NAMES
# A batch's record of what it fitted in a folder.
MANIFEST = "job.json"
# Labs give these names to files of their own, which must stay as they are.
_COMMON: tuple[str, ...] = (
    "concentrations.csv",
    "means.csv",
    "variation.csv",
    "pairs.csv",
    "stability.csv",
)
_COMMON += ("results.xlsx", *figure_files.NAMES)


def names_in(folder: Path) -> dict[str, str]:
    """Return the name that each file takes in a folder: another, if a user's file has its own."""
    names = {name: name for name in NAMES}
    for name in _COMMON:
        within, slash, last = name.rpartition("/")
        if within and os.path.lexists(folder / within) and not (folder / within).is_dir():
            names[name] = f"pcrbayes-{name}"
        elif _is_foreign(folder / name):
            names[name] = f"{within}{slash}pcrbayes-{last}"
    return names


def _is_foreign(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        if path.suffix in (".png", ".pdf"):
            return not figure_files.is_ours(path)
        if path.suffix == ".xlsx":
            with ZipFile(path) as book, book.open("docProps/core.xml") as about:
                return MARK.encode() not in about.read(10_000)
        with path.open("rb") as file:
            return not file.readline(10_000).rstrip().endswith(b",flags")
    except (BadZipFile, KeyError, RuntimeError, zlib.error):
        return True
    except OSError:  # such as a lock, which is reported when the file is to be replaced
        return False


def contents(fit: Analysis, save: Saver = in_this_process) -> Iterator[tuple[str, Content]]:
    """Yield each file's name and content."""
    from pcrbayes.report.page import render

    for table in filter(fit.has, TABLES):
        yield f"{table}.csv", csv_bytes(getattr(fit, table)())
    figures = []
    yield "report.html", render(fit, lambda figure, name: figures.append(save(figure, name)))
    yield "results.xlsx", workbook(fit)
    yield "fit.nc", netcdf(fit)
    # Another process may be working through the figures from the first, so start with the last.
    for files in reversed([files() for files in reversed(figures)]):
        yield from files.items()


def write_outputs(fit: Analysis, folder: Path, save: Saver = in_this_process) -> None:
    """Replace the folder's results with this fit's, or else change none and rescue the draws."""
    try:
        files = dict(contents(fit, save))
    except BaseException as error:
        # A fault in a table or a plot must not cost the draws, nor the earlier results.
        error.add_note(rescue(netcdf(fit), folder))
        raise
    replace_outputs(folder, files)


def replace_outputs(folder: Path, files: Mapping[str, Content]) -> None:
    """Write these files and remove the rest of an earlier fit's, or else rescue the draws.

    Where they are is in the message of an `OSError`, and in a note on anything else.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = [*NAMES, MANIFEST] if _holds_manifest(folder) else NAMES
        place = names_in(folder) | {MANIFEST: MANIFEST}
        paths = {folder / place[name]: content for name, content in files.items()}
        with _subfolders({path.parent for path in paths} - {folder}):
            write_files(paths, [folder / place[name] for name in earlier if name not in files])
    except OSError as error:
        message = f"{error.strerror}. {rescue(files['fit.nc'], folder)}".removesuffix(".")
        raise OSError(error.errno, message, error.filename) from error
    except BaseException as error:
        error.add_note(rescue(files["fit.nc"], folder))
        raise


@contextmanager
def _subfolders(folders: set[Path]) -> Iterator[None]:
    """Make these folders, and remove the new ones again if the writing fails."""
    new = [folder for folder in folders if not folder.is_dir()]
    try:
        for folder in new:
            folder.mkdir()
        yield
    except BaseException:
        for folder in new:
            with suppress(OSError):
                folder.rmdir()
        raise


def _holds_manifest(folder: Path) -> bool:
    """Tell a batch's manifest from a user's own file of that name."""
    try:
        return {"key", "files", "status"} <= set(json.loads((folder / MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return False


def rescue(draws: Content, folder: Path) -> str:
    """Save a fit that could not take its place in `folder`, over no other file, and say where."""
    folder = Path(os.path.realpath(folder))
    places: list[Callable[[], str | Path]] = [lambda: folder.parent, Path.cwd, Path.home]
    places += [tempfile.gettempdir, lambda: folder]
    # Among another run's results it could be taken for their fit.
    if not any(os.path.lexists(folder / name) for name in NAMES):
        places.insert(0, lambda: folder)
    for place in places:
        with suppress(OSError, RuntimeError):
            within = Path(place())
            stem = "rescued-fit" if within == folder else f"{folder.name[:50]}-rescued-fit"
            paths = (within / f"{stem}{f'-{i}' * (i > 1)}.nc" for i in count(1))
            path = next(path for path in paths if not os.path.lexists(path))
            write_files({path: draws})
            return (
                f"The results were not written, but the posterior draws are saved in {path}. Open "
                "that file with pcrbayes report or pcrbayes.load."
            )
    return (
        "The results were not written, and the posterior draws could not be saved in any other "
        "folder. Check the free disk space and the folder's permissions, and fit again."
    )
