"""Open a zip archive of a folder, within the limits."""

import io
import zipfile
from pathlib import Path, PurePosixPath

from pcrbayes.errors import InputError
from pcrbayes.io import files
from pcrbayes.io.files import Upload

# Enough for the amplitude files of two hundred plates.
MOST_FILES = 20_000
# An archive of a study may hold an archive of each run, and that a compressed file.
DEEPEST = 3

_NOT_FOLDERS = (".xlsx", ".xlsm", ".ods", ".eds", ".rdml", ".rdm", ".lc96p", *files.RUN_FILES)


def is_hidden(name: str) -> bool:
    """Tell the files that operating systems and Excel leave in a folder."""
    return name.startswith((".", "~$")) or name.lower() in ("__macosx", "thumbs.db", "desktop.ini")


def unpack(path: Path) -> list[Upload] | None:
    """Give the files of a zipped folder, named as if they were under `path`, or else None.

    Nothing is written to disk, so a member's name cannot lead anywhere.
    """
    if path.suffix.lower() in _NOT_FOLDERS:
        return None
    if not isinstance(path, Upload) and not (path.is_file() and zipfile.is_zipfile(path)):
        return None
    members: list[Upload] = []
    return members if _unpack(path, path.name, members, [0], 1) else None


def _unpack(path: Path, source: str, members: list[Upload], sizes: list[int], depth: int) -> bool:
    """Add an archive's files to `members`. Archives within it share its limits."""
    data = files.read_bytes(path)
    if not data.startswith(files.ZIP_SIGNATURES):
        return False
    with files.unpacking(source, "a zip archive"), zipfile.ZipFile(io.BytesIO(data)) as zip_:
        entries = files.entries_of(zip_)
        if files.archive_kind(entries) != "folder":
            return False
        sizes.append(sum(entry.file_size for entry in zip_.infolist()))
        files.check_unpacked(source, sum(sizes))
        if depth > DEEPEST or len(members) + len(entries) > MOST_FILES:
            raise InputError(
                f"{source} holds more than {MOST_FILES:,} files, or archives more than {DEEPEST} "
                "deep, which is the limit. Unpack it, and give the folders that are needed."
            )
        for name, entry in sorted(entries.items()):
            parts = [part for part in PurePosixPath(name).parts if part not in ("/", "..")]
            if name.endswith("/") or not parts or any(map(is_hidden, parts)):
                continue
            member = Upload(path, *(part.replace(":", " ") for part in parts))
            member.content = zip_.read(entry)
            nested = member.suffix.lower() == ".zip"
            if not (nested and _unpack(member, source, members, sizes, depth + 1)):
                members.append(member)
    return True
