"""Name the samples after several columns, and split their names into covariates."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io import numerals
from pcrbayes.io.cells import dilution_factor
from pcrbayes.io.draft import PRIVATE, first_place, is_anonymous, refuse
from pcrbayes.io.notes import Notes, count, listing, shorten
from pcrbayes.io.table import map_distinct
from pcrbayes.io.words import ALIASES, COLUMNS, find_columns, is_blank_name, key, label

ORIGINAL = "original_sample"
_FIELD = re.compile(r"\{([^{}]*)\}")
# The columns of the wells table that a part of a name can give.
_NAMED = ("sample", "target", "dilution")
_EXAMPLE = 'as in "{plant}_{week}"'


@dataclass(frozen=True)
class Naming:
    """The options `sample_from` and `name_pattern`, the second as fields and separators."""

    columns: tuple[str, ...] = ()
    fields: tuple[str, ...] = ()
    separators: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.columns or self.fields)

    @classmethod
    def of(cls, sample_from: object, name_pattern: object) -> "Naming":
        """Check the two options."""
        given = [sample_from] if isinstance(sample_from, str) else sample_from
        names = list(given) if isinstance(given, Iterable) else [given] * (given is not None)
        if not all(isinstance(name, str) and name.strip() for name in names):
            raise InputError(
                f'sample_from must name columns, as in ["site", "date"], not {sample_from!r}.'
            )
        columns = tuple(dict.fromkeys(map(label, names)))
        if name_pattern is None:
            return cls(columns)
        pieces = _FIELD.split(name_pattern) if isinstance(name_pattern, str) else []
        fields, separators = tuple(piece.strip() for piece in pieces[1::2]), tuple(pieces[::2])
        fields = tuple(field.lower() if field.lower() in _NAMED else field for field in fields)
        named = [field for field in fields if field]
        if not named or re.search("[{}]", "".join(separators)):
            raise InputError(
                f"name_pattern must name each part in braces, {_EXAMPLE}, not {name_pattern!r}."
            )
        if not all(separators[1:-1]) or len(set(named)) < len(named):
            raise InputError(
                "name_pattern must name each part once, with some text between any two, "
                f"{_EXAMPLE}."
            )
        if taken := [name for name in named if name in (*COLUMNS, *PRIVATE) and name not in _NAMED]:
            raise InputError(
                f"name_pattern cannot give the {taken[0]}. Call that part something else, or give "
                "it with --layout."
            )
        return cls(columns, fields, separators)

    def kept_columns(self, renamed: Mapping[str, str]) -> dict[str, str]:
        """Give the renaming that keeps these columns of an export, which are otherwise dropped."""
        known = {key(name) for pair in renamed.items() for name in pair}
        wanted = [name for name in self.columns if not find_columns([name], ALIASES)]
        return {name: name for name in wanted if key(name) not in known}

    def split(self, name: str) -> list[str] | None:
        """Give the parts of a name, or None unless it can be split in exactly one way.

        Examples
        --------
        >>> naming = Naming.of(None, "{plant}_w{week}")
        >>> naming.split("NO_A_w12"), naming.split("NO_w1_w2"), naming.split("pool")
        (['NO_A', '12'], None, None)
        """
        start, *between, end = self.separators
        if not (name.startswith(start) and name.removeprefix(start).endswith(end)):
            return None
        first = last = name.removeprefix(start).removesuffix(end)
        forwards, backwards = [], []
        for ahead, behind in zip(between, reversed(between), strict=True):
            part, _, first = first.partition(ahead)
            forwards.append(part)
            last, _, part = last.rpartition(behind)
            backwards.append(part)
        parts = [part.strip() for part in (*forwards, first)]
        return parts if all(parts) and [*forwards, first] == [last, *backwards[::-1]] else None


def name_samples(wells: pd.DataFrame, naming: Naming, notes: Notes) -> pd.DataFrame:
    """Split the names first, so that a sample can be made of some of their parts."""
    if naming:
        wells = wells.copy()
        if naming.fields:
            _split_names(wells, naming, notes)
        if naming.columns:
            _compose_names(wells, [_column(wells, name) for name in naming.columns], notes)
    return wells


def _is_reference(wells: pd.DataFrame) -> pd.Series:
    """Mark the standards, the blanks and the like, whose names follow no study's design."""
    open_ = wells["role"] == ""
    inferred = (wells["quantity"] > 0) | map_distinct(wells["sample"], is_blank_name)
    return ~wells["role"].isin(["", "unknown", "no_rt", "excluded"]) | (open_ & inferred)


def _rename(wells: pd.DataFrame, names: pd.Series) -> None:
    if ORIGINAL not in wells and (wells["sample"][names.index] != "").any():
        wells[ORIGINAL] = wells["sample"].mask(wells["sample"] == "")
    wells.loc[names.index, "sample"] = names


def _split_names(wells: pd.DataFrame, naming: Naming, notes: Notes) -> None:
    names = wells["sample"][~_is_reference(wells) & (wells["sample"] != "") & ~is_anonymous(wells)]
    parts = {name: naming.split(name) for name in names.unique()}
    others = [name for name, split in parts.items() if split is None]
    if len(others) == len(parts):
        raise InputError(
            "name_pattern fits no sample's name in exactly one way. The names are: "
            f"{listing(others) or 'none'}. It needs a part in braces for each part of a name, and "
            "{} skips one."
        )
    if others:
        notes.warn(
            f"name_pattern does not fit the names {listing(others)} in exactly one way, so they "
            f"were not split, and have no {listing(filter(None, naming.fields))}."
        )
    names = names[~names.isin(others)]
    table = pd.DataFrame([parts[name] for name in names], names.index, dtype="str")
    for i, field in enumerate(naming.fields):
        if field not in ("", "sample"):
            _set_field(wells, field, table[i])
    if "sample" in naming.fields:
        _rename(wells, table[naming.fields.index("sample")])
    notes.add(
        f"Split the names of {count(names.nunique(), 'sample')} into "
        f"{listing(filter(None, naming.fields), most=12)}."
    )


def _set_field(wells: pd.DataFrame, field: str, parts: pd.Series) -> None:
    if field == "dilution":
        parts = map_distinct(parts, lambda part: label(dilution_factor(part)))
    numbers = map_distinct(parts, lambda part: numerals.parse(part, ".")).astype(float)
    # "1" and "01", or "1.1" and "1.10", are different labels.
    numeric = numbers.notna().all() and numbers.nunique() == parts.nunique() and field != "target"
    rows = wells.loc[parts.index]
    if field == "dilution":
        refuse(rows, numbers.isna(), "the part of {sample} that is its dilution is not a number.")
    values = numbers if numeric or field == "dilution" else parts
    if field not in wells:
        wells[field] = values
        return
    before, after = (map_distinct(cells, label) for cells in (rows[field], values))
    if (differs := (before != "") & (before != after) & (before != parts)).any():
        raise InputError(
            f"{first_place(rows[differs])}: the name {shorten(rows['sample'][differs].iloc[0])} "
            f"gives another {shorten(field)} than the column of that name. Call that part of "
            "name_pattern something else."
        )
    wells[field] = values.astype(object).reindex(wells.index).fillna(wells[field]).infer_objects()


def _column(wells: pd.DataFrame, name: str) -> str:
    """Find a column by its name here, or by the heading that it had in the source."""
    public = [column for column in wells if column not in PRIVATE]
    alike = [column for column in public if key(column) == key(name) != ""]
    ours = [column for column in find_columns([name], ALIASES) if column in public]
    for column in [name] * (name in public) + alike + ours:
        if column not in ("ct", "positives") and (wells[column].replace("", None).notna()).any():
            return column
    filled = [column for column in public if wells[column].replace("", None).notna().any()]
    raise InputError(
        f"sample_from names {shorten(name)}, but no such column describes the wells. There are: "
        f"{listing(filled, most=20)}."
    )


def _compose_names(wells: pd.DataFrame, columns: list[str], notes: Notes) -> None:
    parts = pd.DataFrame({name: map_distinct(wells[name], label) for name in columns}, dtype="str")
    if "sample" in parts:
        parts["sample"] = parts["sample"].mask(is_anonymous(wells), "")
    # "water" is a blank's name, but "water 3 May" would not be.
    naming = parts[["sample"] if "sample" in parts else columns[:1]].iloc[:, 0]
    blank = map_distinct(naming, is_blank_name) | map_distinct(wells["sample"], is_blank_name)
    standard = (wells["role"] == "standard") | (wells["quantity"] > 0)
    if (blank := blank & (wells["role"] == "") & ~standard).any():
        wells.loc[blank, "role"] = "blank"
        named = wells["sample"].mask(wells["sample"] == "", naming)
        notes.add(f"Taken as blanks, from their names: {listing(named[blank])}.")
    filled = parts != ""
    parts = parts[filled.any(axis=1) & ~standard]
    if (partial := ~filled.all(axis=1) & ~_is_reference(wells)).any():
        notes.guess(
            f"{first_place(wells[partial])}: the cells of {count(partial.sum(), 'row')} lack one "
            f"of {listing(columns)}, so those rows were named after the cells that they do have. "
            "Rows that got the same name are taken as replicates. To avoid that, fill in the "
            "empty cells."
        )
    names = pd.Series([" ".join(filter(None, row)) for row in parts.to_numpy()], parts.index, "str")
    distinct = ~parts.duplicated()
    if (clash := names[distinct].duplicated()).any():
        raise InputError(
            f"Different values of {listing(columns)} make the same name, "
            f"{shorten(names[distinct][clash].iloc[0])}. Give the columns in another order."
        )
    _rename(wells, names)
    notes.add(f"Named {count(names.nunique(), 'sample')} after {listing(columns)}.")
