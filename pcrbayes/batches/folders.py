"""Names for a batch's folders, which Windows, macOS and Linux all take and tell apart."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

_DEVICE = re.compile(r"CON|PRN|AUX|NUL|(COM|LPT)[0-9¹²³]", re.IGNORECASE)


def plain_name(job: str) -> str:
    """Return the name that a job's folder has if nothing is in the way.

    It has no dot, so it cannot be that of a batch's own files, nor a device's with an extension.
    """
    short = re.sub(r"(\.\w{2,4})?(\.gz)?$", "", Path(job).name) if Path(job).suffix else job
    return re.sub(r"[^\w\- ]", "_", short)[:60].strip() or "_"


def folder_names(jobs: Iterable[str]) -> dict[str, str]:
    """Name each job's folder, with a digest of the job after a name that would clash.

    Examples
    --------
    >>> list(folder_names(["plates/monday.csv", "NUL.csv"]).values())
    ['monday', 'NUL-84982386']
    """
    plain = {job: plain_name(job) for job in jobs}
    uses = Counter(map(_folded, plain.values()))
    names = {
        job: name
        for job, name in plain.items()
        if uses[_folded(name)] == 1 and not _DEVICE.fullmatch(name)
    }
    taken = set(map(_folded, names.values()))
    for job in sorted(plain.keys() - names.keys()):
        name = f"{plain[job]}-{hashlib.sha256(job.encode(errors='replace')).hexdigest()[:8]}"
        while _folded(name) in taken:
            name += "_"
        names[job] = name
        taken.add(_folded(name))
    return {job: names[job] for job in plain}


def _folded(name: str) -> str:
    """Windows compares capitals, so that ı is i. macOS folds case, and splits off accents."""
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", name).upper().casefold())
