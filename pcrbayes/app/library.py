"""The folder in which projects are kept as they change."""

import json
import os
import re
import secrets
import shutil
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

from platformdirs import user_data_path

from pcrbayes.app.result import ARCHIVE, Result
from pcrbayes.errors import InputError
from pcrbayes.io.atomic import write_files
from pcrbayes.project.state import Project
from pcrbayes.project.storage import MANIFEST, from_manifest, manifest

_IDENTIFIER = re.compile("[0-9a-f]{16}")


class Entry(NamedTuple):
    identifier: str
    name: str
    files: int
    saved: float


def default_folder() -> Path:
    chosen = os.environ.get("PCRBAYES_PROJECTS_DIR")
    return Path(chosen) if chosen else user_data_path("pcrbayes", appauthor=False) / "projects"


class Library:
    """Each project has a folder that holds its project file unpacked, and its latest results.

    An edit so writes only the small manifest again.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        # What this process last read or wrote, by which it notices the work of another.
        self._seen: dict[str, bytes] = {}
        self._entries: dict[tuple[str, int], Entry] = {}

    def _home(self, identifier: str) -> Path:
        if not _IDENTIFIER.fullmatch(identifier):
            raise InputError("There is no such project.")
        return self.folder / identifier

    def entries(self) -> list[Entry]:
        """List the projects, the latest first."""
        entries = {}
        for path in self.folder.glob(f"*/{MANIFEST}"):
            with suppress(OSError):
                if _IDENTIFIER.fullmatch(path.parent.name):
                    stamp = path.parent.name, path.stat().st_mtime_ns
                    entries[stamp] = self._entries.get(stamp) or _entry(path)
        self._entries = entries
        return sorted(entries.values(), key=lambda entry: -entry.saved)

    def save(self, identifier: str | None, project: Project) -> str:
        """Save a project, and return its identifier.

        That is a new one if it had none, or if another process has saved over it meanwhile.
        """
        if identifier is None or not self._is_as_seen(identifier):
            identifier = secrets.token_hex(8)
        home, text = self._home(identifier), manifest(project)
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        (home / "files").mkdir(parents=True, exist_ok=True)
        wanted = {home / "files" / file.digest: file for file in project.files}
        held = set((home / "files").iterdir())
        for path in wanted.keys() - held:
            write_files({path: wanted[path].content})
        # The manifest is written after its files, so an interrupted save leaves the earlier one.
        write_files({home / MANIFEST: text})
        self._seen[identifier] = text
        for path in held - wanted.keys():
            with suppress(OSError):
                path.unlink()
        return identifier

    def _is_as_seen(self, identifier: str) -> bool:
        try:
            return (self._home(identifier) / MANIFEST).read_bytes() == self._seen.get(identifier)
        except FileNotFoundError:
            return True

    def save_result(self, identifier: str, result: Result) -> None:
        write_files({self._home(identifier) / ARCHIVE: result.zipped()})

    def open(self, identifier: str) -> tuple[Project, Result | None]:
        home = self._home(identifier)
        try:
            text = (home / MANIFEST).read_bytes()
        except OSError as error:
            raise InputError(f"That project cannot be opened: {error.strerror}.") from None
        project = from_manifest(text, lambda x: (home / "files" / x).read_bytes(), "That project")
        self._seen[identifier] = text
        try:
            return project, Result.unzipped((home / ARCHIVE).read_bytes())
        except (OSError, BadZipFile, zlib.error, EOFError, KeyError, ValueError):
            return project, None  # Results can be made again.

    def delete(self, identifier: str) -> None:
        try:
            shutil.rmtree(self._home(identifier))
        except FileNotFoundError:
            pass
        except OSError as error:
            raise InputError(f"That project cannot be deleted: {error.strerror}.") from None


def _entry(path: Path) -> Entry:
    try:
        record = json.loads(path.read_bytes())
        name, files = str(record.get("name", "")), len(record.get("files", []))
    except (ValueError, AttributeError, TypeError, RecursionError):
        name, files = "A damaged project", 0
    return Entry(path.parent.name, name or "Untitled", files, path.stat().st_mtime)
