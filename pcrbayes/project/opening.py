"""Read each file of a project by itself, with its own options, and tell what kind it is."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.cells import parse_ct
from pcrbayes.io.draft import source_draft
from pcrbayes.io.files import Upload
from pcrbayes.io.formats import file_contents
from pcrbayes.io.formats.filenames import is_run_information, is_side_export
from pcrbayes.io.formats.headings import mentions_ct
from pcrbayes.io.formats.plain import has_results
from pcrbayes.io.formats.refusals import NoResults
from pcrbayes.io.headers import headings_in
from pcrbayes.io.inventory import Opened
from pcrbayes.io.joining import attach_inner_signals
from pcrbayes.io.layout import find_layout
from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.samples import Naming
from pcrbayes.io.sources import Origin, stem
from pcrbayes.io.table import Table
from pcrbayes.io.words import key, words_of
from pcrbayes.project.memo import Memo
from pcrbayes.project.state import File

if TYPE_CHECKING:
    from pcrbayes.fitted import Fit

# The reader tells runs apart by their folders. The files are in memory, and this path is not used.
ROOT = Path("/project").absolute()
MEASUREMENTS = ("results", "curves", "melts", "amplitudes")
_HDF5_SIGNATURE = b"\x89HDF"
_CALCULATED = re.compile(r"\b(estimate[ds]?|fold|rq|expression|sd|sem|mean|ratio)\b")
_USUAL_CTS = (5, 50)
_LAYOUT_NAME = re.compile(r"layout|platemap|samplesheet|sampleinfo|metadata")

type Kind = Literal[
    "results",
    "curves",
    "melts",
    "amplitudes",
    "layout",
    "sample sheet",
    "fit",
    "unneeded",
    "unread",
]


@dataclass(frozen=True, eq=False)
class Opening:
    """What one file holds. It is kept between edits, so later stages copy what they change.

    Measurements have `opened`, and results a `draft` too. A layout or sample sheet has its `table`.
    `problem` says why a file was not taken as results.
    """

    kind: Kind
    origin: Origin
    notes: Notes = field(default_factory=Notes)
    opened: Opened | None = None
    draft: pd.DataFrame | None = None
    table: Table | None = None
    problem: str = ""


def open_files(files: Sequence[File], naming: Naming, memo: Memo) -> dict[str, Opening]:
    """Return what each file holds, by its name. No file's fault touches another."""
    openings = {}
    for file, plate in zip(files, _plate_names(files), strict=True):
        reading = file.reading
        columns = naming.kept_columns(reading.columns) | reading.columns
        given = file.name, file.digest, plate, repr(columns), reading.ct_from, reading.as_layout
        openings[file.name] = memo.get(given, partial(_open, file, plate, columns))
    return openings


def is_fit(file: File) -> bool:
    return file.content.startswith(_HDF5_SIGNATURE) or file.name.lower().endswith(".nc")


def load_fit(file: File) -> "Fit":
    """Open a saved fit that is among a project's files."""
    from pcrbayes.fitted import load

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "fit.nc")).write_bytes(file.content)
        try:
            return load(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), file.name)) from None


def as_upload(file: File) -> Upload:
    path = Upload(ROOT, *file.name.split("/"))
    path.content = file.content
    return path


def _plate_names(files: Sequence[File]) -> list[str]:
    """Name each file's plate as `read` does, and differently from every other."""
    paths, names = [Path(file.name) for file in files], dict[str, None]()
    folders = defaultdict(set)
    for path in paths:
        folders[stem(path)].add(path.parent)
    for path in paths:
        whole = (path.parent / stem(path)).as_posix()
        short = whole.partition("/")[2] or whole if len(folders[stem(path)]) > 1 else stem(path)
        options = short, whole, path.as_posix(), f"{path.as_posix()} {len(names) + 1}"
        names[next(name for name in options if name not in names)] = None
    return list(names)


def _open(file: File, plate: str, columns: Mapping[str, str]) -> Opening:
    top, _, rest = file.name.partition("/")
    origin = Origin(as_upload(file), plate, file.name, ROOT / top if rest else None)
    try:
        if is_fit(file):
            load_fit(file)
            return Opening("fit", origin)
        if file.reading.as_layout:
            return _layout(origin, columns)
        # Among a layout's covariates, the reader might otherwise guess that ages or masses are Cts.
        if _LAYOUT_NAME.search(key(origin.stem)) and not _names_results(file, columns):
            with suppress(InputError):
                return _layout(origin, columns)
        try:
            return _measurements(file, origin, columns)
        except NoResults as reason:
            return _without_results(origin, columns, reason)
    except InputError as error:
        kind: Kind = "unneeded" if is_side_export(origin.stem) else "unread"
        return Opening(kind, origin, problem=str(error))
    except Exception as error:  # A fault of the reader must not cost the user the other files.
        problem = f"{file.name} could not be read ({type(error).__name__}: {error})."
        return Opening("unread", origin, problem=problem)


def _measurements(file: File, origin: Origin, columns: Mapping[str, str]) -> Opening:
    notes, ct_from = Notes(), file.reading.ct_from
    contents = file_contents(as_upload(file), origin.place, columns, ct_from, notes)
    renamed = contents.renamed | {name for table in contents.parts for name in table.mapped}
    if absent := [name for name in file.reading.columns if name not in renamed]:
        raise InputError(f"The results in {file.name} have no column {listing(absent)}.")
    guessed = is_side_export(origin.stem) and notes.warnings and not contents.exported
    if is_run_information(origin.stem) or (guessed and origin.root):
        return Opening("unneeded", origin)
    opened, draft = Opened(origin, contents, notes), None
    if contents.tables:
        draft = source_draft(contents.tables, origin.name, notes)
        attach_inner_signals(draft, opened, ct_from)
    kinds: dict[Kind, object] = {
        "results": contents.tables or contents.clusters,
        "amplitudes": contents.partitions,
        "curves": contents.curves,
        "melts": contents.melts,
    }
    return Opening(next(kind for kind in kinds if kinds[kind]), origin, notes, opened, draft)


def _without_results(origin: Origin, columns: Mapping[str, str], reason: NoResults) -> Opening:
    """Take the file as a layout, unless it is known to be something else."""
    if reason.recognised or is_side_export(origin.stem):
        raise reason
    try:
        layout = _layout(origin, columns)
    except InputError:
        if origin.root and not reason.relevant:
            return Opening("unneeded", origin, problem=str(reason))
        raise reason from None
    table = layout.table
    assert table is not None
    # Results under a heading that is not known must not pass for a layout, and so go unfitted.
    if any(map(mentions_ct, table.originals.values())) or _may_hold_cts(table):
        raise reason
    if origin.root and _may_be_calculated(origin, table):
        raise InputError(
            f"{origin.place} looks like a table that was calculated from results. If it describes "
            "the samples, say so in its options."
        )
    return replace(layout, problem=str(reason))


def _may_be_calculated(origin: Origin, table: Table) -> bool:
    """Tell a table of estimates in a folder, whose copies would make standards of the samples."""
    amounts = "quantity" in table and "well" not in table and "standard" not in key(origin.stem)
    return amounts or any(_CALCULATED.search(words_of(x)) for x in table.originals.values())


def _may_hold_cts(table: Table) -> bool:
    """Tell whether a covariate has, in most wells, a different fraction in the range of Cts."""
    for name in table.covariates if "well" in table else ():
        values = table.map(name, lambda cell: parse_ct(cell)[0]).dropna()
        likely = values[values.between(*_USUAL_CTS) & (values % 1 > 0)]
        if likely.nunique() > max(1, 0.6 * len(values)):
            return True
    return False


def _names_results(file: File, columns: Mapping[str, str]) -> bool:
    headings = [columns.get(name, name) for name in headings_in(as_upload(file))]
    return has_results(headings) or any(map(mentions_ct, headings))


def _layout(origin: Origin, columns: Mapping[str, str]) -> Opening:
    table = find_layout(origin.source, columns, notes := Notes(), origin.place)
    return Opening("layout" if "well" in table else "sample sheet", origin, notes, table=table)
