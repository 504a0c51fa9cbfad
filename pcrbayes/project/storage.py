"""The project file: a zip archive of ``project.json`` and of the user's files, with no code."""

import json
import re
import zlib
from collections.abc import Callable
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile, ZipInfo

from pcrbayes.errors import InputError
from pcrbayes.io.archives import MOST_FILES
from pcrbayes.io.notes import shorten
from pcrbayes.project.records import decode, encode
from pcrbayes.project.state import MOST_BYTES, Project

FORMAT_VERSION = 1
SUFFIX = ".pcrbayes"
MANIFEST = "project.json"
# Enough for an edit of every row of a hundred plates of 384 wells with four targets.
MOST_MANIFEST_BYTES = 50_000_000
MOST_PROJECT_BYTES = MOST_BYTES + MOST_MANIFEST_BYTES
TOO_LARGE = (
    f"The files of a project may have {MOST_BYTES // 10**6} MB in all, and there may be "
    f"{MOST_FILES:,} of them."
)

_VERSION_KEY = "pcrbayes_project"
# What a damaged archive or manifest can raise, by way of zipfile, json and `decode`.
_DAMAGE = (
    *(BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, RuntimeError),
    *(ValueError, TypeError, KeyError, AttributeError, OverflowError),
)


def file_name(project: Project) -> str:
    """Name the project's file with only those characters that no shell treats specially.

    Examples
    --------
    >>> file_name(Project("R&D plate(1)")), file_name(Project("--"))
    ('R-D-plate-1.pcrbayes', 'project.pcrbayes')
    """
    return (re.sub(r"\W+", "-", project.name)[:60].strip("-") or "project") + SUFFIX


def is_project(name: str, content: bytes) -> bool:
    """Tell a project by its suffix or, if it was renamed, by the archive's first member."""
    named_first = content.startswith(b"PK") and content[30:].startswith(MANIFEST.encode())
    return name.lower().endswith(SUFFIX) or named_first


def manifest(project: Project) -> bytes:
    """Describe a project as JSON, with the SHA-256 digest of each file in place of its content."""
    record = encode(project)
    for entry, file in zip(record.get("files", []), project.files, strict=True):
        entry["content"] = file.digest
    return json.dumps({_VERSION_KEY: FORMAT_VERSION, **record}, separators=(",", ":")).encode()


def from_manifest(text: bytes, content_of: Callable[[str], bytes], source: str) -> Project:
    """Undo `manifest`. `content_of` gives a file's content by its digest."""
    try:
        record = json.loads(text)
        version = decode(int, record.pop(_VERSION_KEY), "the format version")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{source} has format version {version}, from a newer pcrbayes. This one reads up "
                f"to version {FORMAT_VERSION}. Upgrade pcrbayes to open it."
            )
        entries, room = record.get("files", []), MOST_BYTES
        digests = [entry["content"] for entry in entries]
        for entry, digest in zip(entries, digests, strict=True):
            if not re.fullmatch("[0-9a-f]{64}", digest):
                raise ValueError("a file has no checksum")
            entry["content"] = content_of(digest)
            if (room := room - len(entry["content"])) < 0 or len(entries) > MOST_FILES:
                raise _too_large(source)
        project: Project = decode(Project, record, "the project")
        for file, digest in zip(project.files, digests, strict=True):
            if file.digest != digest:
                raise ValueError(f"{file.name} does not match its checksum")
            if file.name != clean_name(file.name):
                raise ValueError(f"{file.name!r} is not a file's name")
        if len({file.name for file in project.files}) < len(project.files):
            raise ValueError("two files have one name")
    except InputError:
        raise
    except _DAMAGE as error:
        raise _damaged(source, error) from None
    return project


def clean_name(name: str) -> str:
    """Make a relative path with slashes of whatever a browser or an archive calls a file.

    Examples
    --------
    >>> clean_name("C:\\\\runs\\\\..\\\\May 3.csv")
    'C/runs/May 3.csv'
    """
    printable = "".join(char for char in name if char.isprintable())
    parts = (part[-200:].strip(". ") for part in re.split(r"[/\\]", printable.replace(":", " ")))
    return "/".join([part for part in parts if part][-20:]) or "file"


def to_bytes(project: Project) -> bytes:
    """Return the project file. The same project always gives the same bytes."""
    # A file goes by its digest, so that `read` cannot take the archive for a folder of plates and
    # leave out the edits.
    members = {MANIFEST: manifest(project)} | {
        f"files/{x.digest}": x.content for x in project.files
    }
    with ZipFile(packed := BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(ZipInfo(name), content, ZIP_DEFLATED, compresslevel=1)
    return packed.getvalue()


def from_bytes(content: bytes, source: str) -> Project:
    """Open a project file. Nothing is written to disk, and nothing in it is run."""
    if len(content) > MOST_PROJECT_BYTES:
        raise _too_large(source)
    try:
        with ZipFile(BytesIO(content)) as archive:

            def member(name: str, most: int = MOST_BYTES) -> bytes:
                if (size := archive.getinfo(name).file_size) > most:
                    raise _too_large(source)
                if archive.getinfo(name).compress_type > ZIP_DEFLATED:
                    raise ValueError("it is compressed by another method")
                with archive.open(name) as stream:
                    return stream.read(size + 1)

            text = member(MANIFEST, MOST_MANIFEST_BYTES)
            project = from_manifest(text, lambda digest: member(f"files/{digest}"), source)
    except InputError:
        raise
    except _DAMAGE as error:
        raise _damaged(source, error) from None
    return project if project.name else replace(project, name=Path(source).stem)


def load(path: Path) -> Project | None:
    """Open the project at this path, or return None if what is there is not one."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        if not is_project(path.name, start := file.read(100)):
            return None
        return from_bytes(start + file.read(MOST_PROJECT_BYTES), path.name)


def _too_large(source: str) -> InputError:
    return InputError(f"{source} is too large. {TOO_LARGE}")


def _damaged(source: str, error: Exception) -> InputError:
    return InputError(
        f"{source} is damaged, or is not a pcrbayes project ({shorten(error, 100)}). Download or "
        "copy the project again."
    )
