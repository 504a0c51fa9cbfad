"""The files that a fit gave, with the digest of what they were made from."""

import json
import re
from dataclasses import dataclass, field
from io import BytesIO
from secrets import token_hex
from typing import Self
from zipfile import ZipFile

from pcrbayes.project.storage import SUFFIX

ARCHIVE, RECORD = "results.zip", "made-from.json"
OUTDATED = (
    "OUTDATED. The project has changed since these results were made, so they do not describe it. "
    "Fit it again."
)
_BANNER = (
    '<p role="alert" style="position:sticky;top:0;z-index:9;margin:0;padding:0.7em 1em;'
    'border:3px solid #b3261e;background:#fdecea;color:#8c1d18;font-weight:700">{}</p>'
)


@dataclass(frozen=True, eq=False)
class Result:
    """`digest` is that of the fit's `Request`. A saved fit that was opened has its name instead."""

    files: dict[str, bytes]
    digest: str = ""
    warnings: tuple[str, ...] = ()
    saved_fit: str = ""
    # By this a browser knows that it has another report to load.
    identity: str = field(default_factory=token_hex)

    @property
    def command(self) -> str:
        """The command that gives these results. No name in it needs quotes in any shell."""
        names = [name for name in self.files if name.endswith(SUFFIX)]
        return f"pcrbayes fit {names[0]} -o results" if names else ""

    def download(self, name: str, outdated: bool) -> tuple[str, bytes] | None:
        """Return a file's name and content, both marked if the project has changed since."""
        if name == ARCHIVE:
            content = self.zipped(outdated)
        elif name in self.files:
            content = self.report(outdated) if name == "report.html" else self.files[name]
        else:
            return None
        return "OUTDATED-" * outdated + name.rpartition("/")[2], content

    def report(self, outdated: bool) -> bytes:
        page = self.files.get("report.html", b"")
        start = re.search(rb"<body[^>]*>|$", page)
        assert start is not None
        banner = _BANNER.format(OUTDATED).encode() * outdated
        return page[: start.end()] + banner + page[start.end() :]

    def zipped(self, outdated: bool = False) -> bytes:
        record = {"digest": self.digest, "warnings": self.warnings}
        files = self.files | {RECORD: json.dumps(record).encode()}
        if outdated:
            files |= {"report.html": self.report(True), "OUTDATED.txt": OUTDATED.encode()}
        with ZipFile(packed := BytesIO(), "w") as archive:
            for name, content in files.items():
                archive.writestr("OUTDATED/" * outdated + name, content)
        return packed.getvalue()

    @classmethod
    def unzipped(cls, content: bytes) -> Self:
        """Undo `zipped`, for an archive that this program keeps for itself."""
        with ZipFile(BytesIO(content)) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
        record = json.loads(files.pop(RECORD))
        return cls(files, record["digest"], tuple(record["warnings"]))
