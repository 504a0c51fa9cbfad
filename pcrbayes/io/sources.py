"""The paths, folders, archives and DataFrames that `read` is given, as a list of named sources."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.archives import MOST_FILES, is_hidden, unpack
from pcrbayes.io.files import RUN_FILES, Upload, read_bytes, run_file_error
from pcrbayes.io.notes import listing

type Source = str | os.PathLike[str] | pd.DataFrame

SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".xls", ".xlsx", ".xlsm", ".ods"),
    *(".rdml", ".rdm", ".lc96p", ".eds", ".zip"),
)
# A folder that holds this file is one that pcrbayes wrote.
OUTPUT_MARK = "fit.nc"
_PROSE = re.compile(r"(read[ _-]?me.*|licen[cs]e|change[ _-]?log|requirements)\.txt")


@dataclass(frozen=True, eq=False)
class Origin:
    """One file or DataFrame.

    Attributes
    ----------
    source : Path or DataFrame
    name : str
        The name of its plate, which differs from that of every other origin.
    place : str
        What messages call it.
    root : Path or None
        The folder or archive in which it was found, if it was not given by itself.
    skipped : bool
        Whether it is not even to be opened, as a picture is not.
    """

    source: Path | pd.DataFrame
    name: str = ""
    place: str = ""
    root: Path | None = None
    skipped: bool = False

    @cached_property
    def stem(self) -> str:
        """The file's name without its suffixes."""
        return stem(self.source) if isinstance(self.source, Path) else self.name

    @cached_property
    def folder(self) -> Path | None:
        """The folder that the file is in."""
        return Path(os.path.abspath(self.source)).parent if isinstance(self.source, Path) else None


def list_sources(source: Source | Iterable[Source], layout: object) -> list[Origin]:
    """Name each source's plate after its file, and differently from every other."""
    single = isinstance(source, Mapping | str | os.PathLike | pd.DataFrame)
    given = list(source) if isinstance(source, Iterable) and not single else [source]
    if not given:
        raise InputError("No file was given.")
    paths: list[Path | pd.DataFrame] = []
    for one in given:
        if not isinstance(one, str | os.PathLike | pd.DataFrame):
            raise InputError(f"A source must be a path or a DataFrame, not {type(one).__name__}.")
        paths.append(one if isinstance(one, pd.DataFrame | Upload) else Path(one).expanduser())
    # A folder within another is read for itself if it is given too.
    visited = {os.path.realpath(one) for one in paths if _is_folder(one)}
    origins = [origin for one in paths for origin in _expand(one, layout, visited)]
    times = Counter(os.path.abspath(one.source) for one in origins if isinstance(one.source, Path))
    if twice := [path for path, number in times.items() if number > 1]:
        raise InputError(f"{twice[0]} is given twice, which would count each well double.")
    return _name([one for one in origins if not one.skipped]) + [
        replace(one, place=_within(one)) for one in origins if one.skipped
    ]


def stem(path: Path) -> str:
    """Give a file's name without its suffixes."""
    return Path(path.name.removesuffix(".gz")).stem.strip()


def _is_folder(source: object) -> bool:
    return isinstance(source, Path) and not isinstance(source, Upload) and os.path.isdir(source)


def _expand(source: Path | pd.DataFrame, layout: object, visited: set[str]) -> list[Origin]:
    """List the files of a folder or archive, without the layout."""
    if isinstance(source, pd.DataFrame):
        return [Origin(source)]
    spare: set[Path] = set()
    contents = _walk(source, visited, spare) if _is_folder(source) else unpack(source)
    if contents is None:
        return [Origin(source)]
    apart = Path(layout).expanduser().resolve() if isinstance(layout, str | os.PathLike) else None
    paths: list[Path] = []
    for path in contents:
        paths += [path] * (path.resolve() != apart)
        if len(paths) > MOST_FILES:
            raise InputError(
                f"{source} holds more than {MOST_FILES:,} files, which is the limit. Give the "
                "folders within it that hold the runs."
            )
    spare |= {path.parent for path in paths if path.name == OUTPUT_MARK} - {source}
    origins = [
        Origin(
            path, root=source, skipped=not _is_table(path) or bool(spare & {path, *path.parents})
        )
        for path in paths
    ]
    if all(origin.skipped for origin in origins):
        if closed := [path for path in paths if path.suffix.lower() in RUN_FILES]:
            raise run_file_error(closed[0].name)
        inner = [path.name for path in (sorted(source.iterdir()) if _is_folder(source) else paths)]
        raise InputError(
            f"{source} is a {'folder' if _is_folder(source) else 'zip archive'} with no table in "
            f"it. It holds {listing(inner) or 'nothing'}."
        )
    return origins


def _is_table(path: Path) -> bool:
    name = path.name.lower().removesuffix(".gz")
    return name.endswith(SUFFIXES) and not _PROSE.fullmatch(name)


def _walk(folder: Path, visited: set[str], spare: set[Path]) -> Iterator[Path]:
    """Yield the files within a folder, and add to `spare` the archives that repeat them."""
    try:
        entries = sorted(path for path in folder.iterdir() if not is_hidden(path.name))
    except OSError as error:
        raise InputError(f"{folder} cannot be opened: {error.strerror}.") from None
    inner: list[Path] = []
    for path in entries:
        # A link may lead back to a folder that holds it.
        if path.is_dir() and (real := os.path.realpath(path)) not in visited:
            visited.add(real)
            inner += _walk(path, visited, spare)
    loose = [path for path in entries if not path.is_dir()]
    for path in loose:
        members = unpack(path) if path.suffix.lower() == ".zip" else None
        if members is not None and _is_unpacked(members, loose + inner):
            spare.add(path)
        yield from members if members and path not in spare else [path]
    yield from inner


def _is_unpacked(members: list[Upload], paths: list[Path]) -> bool:
    """Tell whether every table of an archive also lies beside it."""
    names = {member.name for member in members}
    beside = {
        (path.name, read_bytes(path)) for path in paths if path.name in names and _is_table(path)
    }
    return all((one.name, one.content) in beside for one in members if _is_table(one))


def _within(origin: Origin) -> str:
    """Give a file's path from the folder or archive that was given."""
    assert isinstance(origin.source, Path)
    return origin.source.relative_to(origin.root or origin.source.parent).as_posix()


def _name(origins: list[Origin]) -> list[Origin]:
    homes: dict[str, set[Path | None]] = {}
    for origin in origins:
        homes.setdefault(origin.stem, set()).add(origin.folder)
    named = []
    for i, origin in enumerate(origins, 1):
        if isinstance(origin.source, pd.DataFrame):
            name, place = "plate", "The DataFrame" if len(origins) == 1 else f"DataFrame {i}"
        elif len(homes[origin.stem]) > 1:
            # Folders of one study often call their files alike.
            place = _within(origin)
            name = place.removesuffix(origin.source.name) + origin.stem
        else:
            name, place = origin.stem, origin.source.name
        named.append(replace(origin, name=name, place=place))
    repeats = Counter(origin.name for origin in named)
    return [
        replace(origin, name=f"{origin.name} {i}") if repeats[origin.name] > 1 else origin
        for i, origin in enumerate(named, 1)
    ]
