"""`read`: any number of sources in, one wells table out."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path

import pandas as pd

from pcrbayes.errors import InputError, InputWarning
from pcrbayes.io.complete import complete
from pcrbayes.io.draft import make_draft, refuse
from pcrbayes.io.formats import file_tables, frame_table
from pcrbayes.io.layout import apply_layout, find_layout
from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.results import VOLUME_RANGE
from pcrbayes.io.table import Table, check_size
from pcrbayes.io.words import COLUMNS, key

type Source = str | os.PathLike[str] | pd.DataFrame

CYCLES_RANGE = (1, 1000)
# Two runs can agree in a few Cts by chance, but not in this many.
FEWEST_TO_COMPARE = 6


def read(
    source: Source | Iterable[Source],
    *,
    layout: Source | None = None,
    columns: Mapping[str, str] | None = None,
    cycles: float | None = None,
    partition_volume: float | None = None,
) -> pd.DataFrame:
    """Read qPCR or digital PCR results into the wells table.

    The format is recognised from the content. A wells table passes through unchanged, but is
    checked again.

    Parameters
    ----------
    source : path, DataFrame, or several of them
        Instruments' exports or plain tables. Each is a plate, unless it has a plate column.
    layout : path or DataFrame, optional
        The sample, target, role, quantity, dilution and covariates, by well or by sample: a table,
        or plate-shaped grids. It overrules the source.
    columns : mapping, optional
        From the source's or layout's headings to ours, as in `DataFrame.rename`.
    cycles : float, optional
        The number of cycles run. By default the source's, or else the first of 40, 45, 50, …
        above every Ct.
    partition_volume : float, optional
        In nL. By default the source's, or else the instrument's usual one.

    Returns
    -------
    DataFrame
        One row for each well and target, with the columns plate, well, sample, target, role,
        quantity, unit, dilution and status; ct and cycles, or positives, partitions and
        partition_volume; and any covariates. ``attrs["notes"]`` says in sentences what was
        understood, assumed and left out. Those that begin with "Guess:" are also warned of.

    Raises
    ------
    InputError
        If the input cannot be read, or could be read in more than one way.

    Warns
    -----
    InputWarning
        If something had to be guessed, such as which columns hold Cts, or if the input is probably
        not what was meant, as when a well is listed twice.

    Examples
    --------
    >>> typed = pd.DataFrame({"Sample": ["lake", "NTC"], "Cq": ["31,2", "Undetermined"]})
    >>> read(typed)[["sample", "role", "status", "ct", "cycles"]]
      sample     role      status    ct  cycles
    0   lake  unknown    detected  31.2    40.0
    1    NTC    blank  undetected   NaN    40.0
    """
    sources = _sources(source)
    columns = _renaming(columns)
    cycles = _option("cycles", cycles, CYCLES_RANGE, "a number")
    partition_volume = _option("partition_volume", partition_volume, VOLUME_RANGE, "a volume in nL")

    notes = Notes()
    try:
        wells = complete(_gather(sources, layout, columns, notes), cycles, partition_volume, notes)
    except InputError as error:
        # The fault may follow from a wrong guess, which is then the true cause.
        error.args = ("\n".join([str(error), *notes.warnings]),)
        raise
    wells.attrs = {"notes": list(notes)}
    if notes.warnings:
        warnings.warn("\n".join(notes.warnings), InputWarning, stacklevel=2)
    return wells


def _gather(
    sources: Sequence[Path | pd.DataFrame],
    layout: Source | None,
    columns: Mapping[str, str],
    notes: Notes,
) -> pd.DataFrame:
    """Make one draft of all sources, with the layout applied."""
    tables: list[Table] = []
    drafts: dict[str, pd.DataFrame] = {}
    for name, one in zip(_names(sources), sources, strict=True):
        if isinstance(one, pd.DataFrame):
            earlier = one.attrs.get("notes")
            notes.add(*earlier if isinstance(earlier, list) else [])
            place = "The DataFrame" if len(sources) == 1 else f"DataFrame {len(drafts) + 1}"
            found = [frame_table(one, place, columns, notes)]
        else:
            found = file_tables(one, columns, notes)
        drafts[name] = _draft(found, name, notes)
        tables += found
    wells = _join(drafts, notes)

    if layout is not None:
        if not isinstance(layout, str | os.PathLike | pd.DataFrame):
            raise InputError(f"layout must be a path or a DataFrame, not {type(layout).__name__}.")
        tables.append(find_layout(layout, columns, notes))
    if unused := [name for name in columns if not any(name in table.mapped for table in tables)]:
        raise InputError(f"There is no column {listing(unused)} to rename. Check the spelling.")
    return wells if layout is None else apply_layout(wells, tables[-1], notes)


def _sources(source: Source | Iterable[Source]) -> list[Path | pd.DataFrame]:
    single = isinstance(source, Mapping | str | os.PathLike | pd.DataFrame)
    sources = list(source) if isinstance(source, Iterable) and not single else [source]
    if not sources:
        raise InputError("No file was given.")
    checked: list[Path | pd.DataFrame] = []
    for one in sources:
        if not isinstance(one, str | os.PathLike | pd.DataFrame):
            raise InputError(f"A source must be a path or a DataFrame, not {type(one).__name__}.")
        checked.append(one if isinstance(one, pd.DataFrame) else Path(one).expanduser())
    paths = Counter(os.path.abspath(one) for one in checked if isinstance(one, Path))
    if twice := [path for path, times in paths.items() if times > 1]:
        raise InputError(f"{twice[0]} is given twice, which would count each well double.")
    return checked


def _renaming(columns: Mapping[str, str] | None) -> dict[str, str]:
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError('columns must map their names to ours, as in {"Cq value": "ct"}.')
    ours = {key(name): name for name in COLUMNS}
    return {str(old): ours.get(key(new), str(new)) for old, new in (columns or {}).items()}


def _option(name: str, value: object, limits: tuple[float, float], kind: str) -> float | None:
    if value is None:
        return None
    low, high = limits
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be {kind} from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def _names(sources: Sequence[Path | pd.DataFrame]) -> list[str]:
    """Name each source's plate after its file, and differently from every other."""
    names = [
        Path(one.name.removesuffix(".gz")).stem.strip() if isinstance(one, Path) else "plate"
        for one in sources
    ]
    return [f"{name} {i}" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]


def _draft(tables: Sequence[Table], name: str, notes: Notes) -> pd.DataFrame:
    """Parse the tables of one source. Each sheet or run is a plate."""
    filled = [table for table in tables if len(table.cells)]
    if not filled:
        losses = "; ".join(tables[0].losses)
        raise InputError(
            f"{tables[0].source} has a header, but "
            + (f"every row had to be left out ({losses})." if losses else "no wells.")
        )
    several = len({table.title for table in filled}) > 1
    drafts = []
    for table in filled:
        draft = make_draft(table, notes)
        missing = draft["plate"] == ""
        if missing.all():
            draft["plate"] = f"{name} {table.title}" if several else name
        else:
            refuse(
                draft, missing, "the row has no plate, though others have. Write it in each row."
            )
        drafts.append(draft)
    if several:
        notes.add(f"Each sheet or run of {name} is a plate: {listing(t.title for t in filled)}.")
    return pd.concat(drafts, ignore_index=True)


def _join(drafts: Mapping[str, pd.DataFrame], notes: Notes) -> pd.DataFrame:
    """Put the sources together, keeping apart plates that two of them call by one name."""
    check_size("The input", sum(map(len, drafts.values())))
    plates = Counter(plate for draft in drafts.values() for plate in draft["plate"].unique())
    if shared := [plate for plate, sources in plates.items() if sources > 1]:
        notes.add(f"Several sources have a plate {listing(shared)}. They are kept apart by name.")
        for name, draft in drafts.items():
            draft.loc[draft["plate"].isin(shared), "plate"] = f"{name}: " + draft["plate"]
    wells = pd.concat(drafts.values(), ignore_index=True)

    seen: dict[bytes, str] = {}
    for plate, cts in wells["ct"].dropna().groupby(wells["plate"], sort=False):
        first = seen.setdefault(cts.round(3).sort_values().to_numpy().tobytes(), plate)
        if first != plate and cts.nunique() >= FEWEST_TO_COMPARE:
            notes.warn(
                f"Plates {first} and {plate} have the same Ct values. If they are one run, give it "
                "once, or its wells count double."
            )
    return wells
