"""The paths, folders and DataFrames that `read` is given, as a list of named sources."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.files import Upload
from pcrbayes.io.notes import listing

type Source = str | os.PathLike[str] | pd.DataFrame

SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods", ".rdml", ".rdm", ".lc96p")


@dataclass(frozen=True, eq=False)
class Origin:
    """One file or DataFrame, with the name of its plate and what messages call a DataFrame."""

    source: Path | pd.DataFrame
    name: str
    place: str = ""
    from_folder: bool = False


def list_sources(source: Source | Iterable[Source], layout: object) -> list[Origin]:
    """Name each source's plate after its file, and differently from every other."""
    single = isinstance(source, Mapping | str | os.PathLike | pd.DataFrame)
    given = list(source) if isinstance(source, Iterable) and not single else [source]
    if not given:
        raise InputError("No file was given.")
    found: list[tuple[Path | pd.DataFrame, bool]] = []
    for one in given:
        if not isinstance(one, str | os.PathLike | pd.DataFrame):
            raise InputError(f"A source must be a path or a DataFrame, not {type(one).__name__}.")
        if isinstance(one, pd.DataFrame | Upload):
            found.append((one, False))
        elif os.path.isdir(os.path.expanduser(one)):
            found += [(path, True) for path in _files(Path(one).expanduser(), layout)]
        else:
            found.append((Path(one).expanduser(), False))
    paths = Counter(os.path.abspath(one) for one, _ in found if isinstance(one, Path))
    if twice := [path for path, times in paths.items() if times > 1]:
        raise InputError(f"{twice[0]} is given twice, which would count each well double.")
    names = [stem(one) if isinstance(one, Path) else "plate" for one, _ in found]
    repeats = Counter(names)
    return [
        Origin(
            one,
            f"{name} {i}" if repeats[name] > 1 else name,
            "The DataFrame" if len(found) == 1 else f"DataFrame {i}",
            from_folder,
        )
        for i, (name, (one, from_folder)) in enumerate(zip(names, found, strict=True), 1)
    ]


def stem(path: Path) -> str:
    """Give a file's name without its suffixes."""
    return Path(path.name.removesuffix(".gz")).stem.strip()


def _files(folder: Path, layout: object) -> list[Path]:
    """List a folder's tables, without the layout, hidden files and Excel's lock files."""
    try:
        entries = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    except OSError as error:
        raise InputError(f"{folder} cannot be opened: {error.strerror}.") from None
    apart = Path(layout).expanduser().resolve() if isinstance(layout, str | os.PathLike) else None
    files = [
        path
        for path in entries
        if path.name.lower().removesuffix(".gz").endswith(SUFFIXES)
        and not path.is_dir()
        and path.resolve() != apart
    ]
    if not files:
        inner = listing(path.name for path in entries if path.is_dir())
        raise InputError(
            f"{folder} is a folder with no table in it."
            + (f" Give the folders within it that hold the files: {inner}." if inner else "")
        )
    return files
