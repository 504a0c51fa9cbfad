"""Open a file within the limits, and tell from its content what kind it is."""

import gzip
import io
import os
import re
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse
from python_calamine import CalamineWorkbook

from pcrbayes.errors import InputError
from pcrbayes.io.notes import Notes, listing, shorten
from pcrbayes.io.table import Sheet, check_size
from pcrbayes.io.text import decode_text, split_text

MAX_FILE_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
CHUNK_BYTES = 1 << 24
# An ordinary archive, an empty one, and the "spanned" kind that CFX writes.
ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08")

_CFX_EXPORT = "Bio-Rad's CFX software, export Quantification Cq Results, or RDML"
_DROPLET_EXPORT = "QuantaSoft or QX Manager, export the table of wells as CSV"
# These formats are closed, and some encrypted, so only the name tells them.
RUN_FILES = {
    ".sds": "Applied Biosystems' software, export the Results as Excel or text",
    ".pcrd": _CFX_EXPORT,
    ".zpcr": _CFX_EXPORT,
    ".qlp": _DROPLET_EXPORT,
    ".ddpcr": _DROPLET_EXPORT,
    ".ixo": "the LightCycler 480 software, export the table of Cp values as text",
    ".rex": "the Rotor-Gene software, save it as an Excel Analysis Sheet",
    ".micrun": "the Mic software, export the run as an Excel workbook",
    ".bml": "Fluidigm's analysis software, export the Table Results as CSV",
}


@dataclass(frozen=True)
class Documents:
    """The documents of an archive by name, and its kind: "eds" for a run file, or else "xml"."""

    source: str
    members: dict[str, bytes]
    kind: str = "xml"


class EmptyFile(InputError):
    """A file with nothing in it. In a folder, it is skipped with a warning."""


class Upload(Path):
    """A file that is held in memory. Its name is a label, and is never opened."""

    content: bytes


def upload(name: str, content: bytes) -> Upload:
    file = Upload(re.split(r"[/\\:]", name.replace("\0", ""))[-1].strip(". ")[-200:] or "file")
    file.content = content
    return file


def as_path(source: str | os.PathLike[str]) -> Path:
    return source if isinstance(source, Upload) else Path(source).expanduser()


def open_file(path: Path, notes: Notes, source: str = "") -> list[Sheet] | Documents:
    """Load a text file or workbook as sheets, and RDML as its XML documents."""
    source = source or path.name
    content = load_file(path, source, notes)
    return [split_text(content, source)] if isinstance(content, str) else content


def load_file(path: Path, source: str, notes: Notes) -> str | list[Sheet] | Documents:
    """Do as `open_file` does, but leave a text whole."""
    if path.suffix.lower() in RUN_FILES and (isinstance(path, Upload) or path.is_file()):
        raise run_file_error(source)
    data = read_bytes(path)
    if data.startswith(b"\x1f\x8b"):
        data = _gunzip(data, source)
    if not data.strip():
        raise EmptyFile(f"{source} is empty.")
    run_file = path.suffix.lower() == ".eds"
    if data.startswith(ZIP_SIGNATURES):
        return _open_archive(data, source, notes, run_file=run_file)
    if run_file:
        raise InputError(f"{source} is damaged, or is not a run file: it is not a zip archive.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return _read_workbook(data, source)
    if re.match(rb"(\xef\xbb\xbf)?\s*<(\?xml|!|(\w+:)?rdml|html)", data, re.IGNORECASE):
        return Documents(source, {source: data})
    return decode_text(data, source, notes)


def run_file_error(source: str) -> InputError:
    """Make the error for a run file in a closed format."""
    return InputError(
        f"{source} is an instrument's own run file, which cannot be read. "
        f"Open it in {RUN_FILES[Path(source).suffix.lower()]}, and give that file."
    )


def read_bytes(path: Path) -> bytes:
    """Give the content of a file that is within the limit."""
    too_large = InputError(
        f"{path.name} is larger than {MAX_FILE_BYTES // 10**6} MB, which is the limit. "
        "Export the results without the curves, or split the file."
    )
    if isinstance(path, Upload):
        if len(path.content) > MAX_FILE_BYTES:
            raise too_large
        return path.content
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise too_large
        with path.open("rb") as file:
            # A pipe has no size until it has been read.
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise too_large
    return data


@contextmanager
def unpacking(source: str, kind: str) -> Iterator[None]:
    """Report any failure of a third-party decoder as a damaged file."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    # The decoders raise a dozen unrelated types, and a Rust panic is not even an Exception.
    except BaseException as error:
        raise InputError(
            f"{source} cannot be read as {kind} ({shorten(error)}). It may be damaged, cut short "
            "or protected by a password: export it again."
        ) from None


def check_unpacked(source: str, size: int) -> None:
    """Refuse an archive that unpacks to more than the limit."""
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{source} unpacks to more than {MAX_UNPACKED_BYTES / 10**9:g} GB, which is the limit."
        )


def _gunzip(data: bytes, source: str) -> bytes:
    with unpacking(source, "gzip"), gzip.open(io.BytesIO(data)) as stream:
        # Measured first, so that a file beyond the limit is never held in memory.
        while stream.read(CHUNK_BYTES):
            check_unpacked(source, stream.tell())
        stream.seek(0)
        return stream.read()


def entries_of(zip_: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """Give an archive's members by name. CFX Maestro writes backslashes, which zip forbids."""
    return {entry.filename.replace("\\", "/"): entry for entry in zip_.infolist()}


def archive_kind(names: Collection[str]) -> str:
    """Tell from its members whether an archive is an "eds", a "workbook", "xml" or a "folder"."""
    lowered = [name.lower() for name in names]
    # An older run file holds an empty workbook too.
    if any(name.startswith(("apldbio/", "setup/plate_setup", "primary/")) for name in lowered):
        return "eds"
    if "content.xml" in lowered or any(name.startswith("xl/") for name in lowered):
        return "workbook"
    only_xml = lowered and all(name.endswith(".xml") for name in lowered)
    return "xml" if only_xml or "rdml_data.xml" in lowered else "folder"


def _open_archive(
    data: bytes, source: str, notes: Notes, *, run_file: bool
) -> list[Sheet] | Documents:
    expected = "a run file" if run_file else "a workbook or zip archive"
    with unpacking(source, expected), zipfile.ZipFile(io.BytesIO(data)) as zip_:
        check_unpacked(source, sum(member.file_size for member in zip_.infolist()))
        entries = entries_of(zip_)
        if (kind := archive_kind(entries)) == "workbook":
            for name, entry in entries.items():
                if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name, re.IGNORECASE):
                    _inspect_worksheet(zip_.read(entry), source, notes)
            try:
                return _read_workbook(data, source)
            except InputError:
                # Some software writes a member's two headers differently, which calamine rejects.
                return _read_workbook(_repack(zip_), source)
        wanted = (".xml", ".json", ".txt") if kind == "eds" else ".xml"
        members = {
            n: zip_.read(entry) for n, entry in entries.items() if n.lower().endswith(wanted)
        }
    if not members and run_file:
        raise InputError(f"{source} is an empty run file: it has neither a set-up nor results.")
    if not members:
        raise InputError(
            f"{source} is a zip archive of {listing(entries) or 'nothing'}, and is not a "
            "workbook, RDML or a run file. If it is a zipped folder, end its name with .zip."
        )
    return Documents(source, members, "eds" if kind == "eds" else "xml")


def _repack(zip_: zipfile.ZipFile) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as fresh:
        for name, entry in entries_of(zip_).items():
            fresh.writestr(name, zip_.read(entry))
    return buffer.getvalue()


def parse_xml(xml: bytes, source: str, visit: Callable[[Element], None] | None = None) -> Element:
    """Parse XML without its namespaces. `visit` may shrink each element as it is finished."""
    with unpacking(source, "XML"):
        try:
            for _, element in iterparse(io.BytesIO(xml)):
                element.tag = element.tag.rpartition("}")[2]
                if visit:
                    visit(element)
        except DefusedXmlException:
            raise InputError(
                f"{source} declares XML entities, which are not expanded. No instrument writes "
                "any: export it again."
            ) from None
    return element


def _inspect_worksheet(xml: bytes, source: str, notes: Notes) -> None:
    # The workbook reader allocates the whole rectangle, which one far cell can make enormous.
    rows, columns = 0, 0
    for cell in re.finditer(rb'<(?:\w+:)?c [^>/]*?r="([A-Z]+)(\d+)"[^>/]*>', xml):
        column = sum(26**i * (letter - 64) for i, letter in enumerate(reversed(cell[1])))
        rows, columns = max(rows, int(cell[2])), max(columns, column)
    check_size(source, rows, columns)
    if re.search(rb"<v>#(?!N/A)|</f><v ?/>|</f><v></v>|</f></c>", xml):
        notes.warn(
            f"{source} has formulas that failed or were never calculated. They were read as empty "
            "cells, which in a Ct column are non-detects."
        )


def _read_workbook(data: bytes, source: str) -> list[Sheet]:
    sheets = []
    with unpacking(source, "a workbook"):
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for name in workbook.sheet_names:
            cells = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            rows = [tuple(map(_cell, row)) for row in cells]
            if rows:
                place = f"{source}, sheet {name}" if len(workbook.sheet_names) > 1 else source
                sheets.append(Sheet(place, rows, range(1, len(rows) + 1), name=name))
    if not sheets:
        raise EmptyFile(f"{source} is empty.")
    return sheets


def _cell(value: object) -> str | float:
    # Zero becomes text so that, as in a text file, only an empty cell is false.
    if type(value) in (float, int):
        return float(value) or "0"  # type: ignore[arg-type]
    return str(value).strip()
