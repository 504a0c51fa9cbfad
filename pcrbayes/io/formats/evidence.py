"""Decide which columns of a plain table hold Cts: by their headings, or else by their values."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.cells import parse_ct
from pcrbayes.io.formats.headings import (
    CtHeading,
    ct_heading,
    is_mean_ct,
    is_something_else,
    is_vague,
    mentions_ct,
    split_replicate,
)
from pcrbayes.io.formats.refusals import NoResults
from pcrbayes.io.notes import Notes, flag, listing, shorten
from pcrbayes.io.results import MOST_CYCLES, PLACEHOLDERS, USUAL_CYCLES
from pcrbayes.io.table import Table
from pcrbayes.io.words import MISSING, NON_DETECT, key, words_of

# A column behaves like Cts if this share of its cells are in this range, or are non-detects.
CT_LIKE_SHARE = 0.7
CT_LIKE_RANGE = (5, 50)
# Cts with two decimals all end in 0 once in a thousand columns of this length.
FEWEST_TO_JUDGE = 3
# The least share of distinct values among the Cts of replicates, of which a few agree by chance.
DISTINCT_SHARE = 0.9
# Cycles. The error of a mean that was rounded to one decimal.
MEAN_ROUNDING = 0.06
# Cycles. Two methods put a well's Ct nearer together than this.
VERSIONS_DIFFER = 3.0
MOST_FLAGS = 4

_CONTROL = re.compile(r"\b(i[pa]?c|ipc\d|internal|control|ctrl|spike\w*|inhib\w*)\b")
_CONCENTRATION = re.compile(r"/|\bper\b|cop(y|ies)|\b(gc|cfu|iu|[munpf]g)\b", re.IGNORECASE)
_NO_CT = "has no Ct column (Ct, Cq, Cp or Crt)"

type Places = Mapping[str, int]


@dataclass(frozen=True)
class Column:
    """The first cells of a column, read as if they were Cts."""

    heading: str
    cells: pd.Series
    numbers: pd.Series
    statuses: pd.Series

    @classmethod
    def at(cls, table: Table, place: int) -> "Column":
        cells = table.peek(place)
        parsed = pd.DataFrame(map(parse_ct, cells), columns=["number", "status"])
        return cls(table.headings[place], cells, parsed["number"].astype(float), parsed["status"])

    @property
    def measured(self) -> pd.Series:
        return self.numbers[~self.numbers.isin([*PLACEHOLDERS, *USUAL_CYCLES])].dropna()

    @property
    def has_non_detects(self) -> bool:
        """Whether any is written out in words, as "NA" is not."""
        return any(NON_DETECT.fullmatch(key(cell)) for cell in self.cells.unique())

    @property
    def resembles_cts(self) -> bool:
        return bool(self.measured.between(*CT_LIKE_RANGE).any())

    @property
    def could_be_cts(self) -> bool:
        """Whether the values behave like Cts, under a heading that says nothing either way."""
        if mentions_ct(self.heading) or is_something_else(self.heading):
            return False
        filled = ~self.cells.map(lambda cell: bool(MISSING.fullmatch(cell))).astype(bool)
        silent = self.numbers.isin(PLACEHOLDERS) | self.statuses.isin(["undetected", "excluded"])
        like = (self.numbers.between(*CT_LIKE_RANGE) | silent)[filled]
        if not len(self.measured):
            return bool(like.all() and (self.has_non_detects or (self.numbers > 0).any()))
        # Whole numbers are an age or a time.
        return bool(like.mean() >= CT_LIKE_SHARE and (self.measured % 1).any())

    @property
    def suggests_cts(self) -> bool:
        """Whether it is too like a column of Cts to be passed over without a warning."""
        if mentions_ct(self.heading) or not self.has_decimals(2):
            return False
        in_range = self.measured.between(*CT_LIKE_RANGE).mean() >= CT_LIKE_SHARE
        vague = is_vague(self.heading) or not self.heading or self.has_non_detects
        return self.could_be_cts or bool(in_range and vague)

    def has_decimals(self, decimals: int) -> bool:
        return bool((self.measured != self.measured.round(decimals - 1)).any())


def headed_cts(table: Table, places: Places, notes: Notes) -> dict[int, CtHeading]:
    """Find the columns whose heading says that they hold Cts."""
    headings = table.headings
    cts = {i: ct for i, heading in enumerate(headings) if (ct := ct_heading(heading))}
    if "ct" in places:
        cts[places["ct"]] = CtHeading("", numbered=False)
    rivals = []
    wide = all(ct.name for ct in cts.values())
    if not wide:
        # Beside a plain Ct column, "IPC Ct" is a covariate.
        rivals = [i for i, ct in cts.items() if ct.name and not _CONTROL.search(words_of(ct.name))]
        cts = _unnamed(table, {i: ct for i, ct in sorted(cts.items()) if not ct.name})
    if not cts or table.chosen("ct"):
        return cts
    if wide and len(cts) == 1 and "target" in places:
        _check_versions(table, next(iter(cts)), notes)
    rivals += [
        i
        for i, column in _spare_columns(table, places).items()
        if column.could_be_cts and len(column.measured)
        if column.has_non_detects or (wide and column.has_decimals(2))
    ]
    if (
        wide
        and "target" in places
        and all(_CONTROL.search(words_of(ct.name)) for ct in cts.values())
    ):
        notes.guess(
            f"{table.source}: took the Cts from {listing(headings[i] for i in cts)}, though that "
            "looks like a control's. If another column has the target's, give --column THEIRS=ct."
        )
    if rivals:
        taken, kept = ([headings[i] for i in chosen] for chosen in (cts, rivals))
        notes.guess(
            f"{table.source}: took the Cts from {listing(taken)}, and kept {listing(kept)} as "
            'covariates. If those are targets too, head every column of Cts as in "IL6 Ct". If '
            f"not, say so as in {_as_covariate(kept[0])}."
        )
    return cts


def _check_versions(table: Table, chosen: int, notes: Notes) -> None:
    """Warn where a table has each well's Ct as several methods calculate it."""
    cts = Column.at(table, chosen).measured
    versions = [chosen]
    for i, heading in enumerate(table.headings):
        if i != chosen and mentions_ct(heading) and not is_mean_ct(heading):
            values = Column.at(table, i).measured
            distinct = values.nunique() >= DISTINCT_SHARE * len(values)
            versions += [i] * bool(distinct and (values - cts).abs().median() < VERSIONS_DIFFER)
    if len(versions) > 1:
        first, *others = (table.headings[i] for i in versions)
        notes.guess(
            f"{table.source}: took the Cts from {shorten(first)}, and not from {listing(others)}. "
            f"To choose, give {flag(first, 'ct')} or the like."
        )


def inferred_cts(table: Table, places: Places, notes: Notes) -> dict[int, CtHeading]:
    """Find the Cts of a table in which no heading names those of single wells."""
    spare, groups = _spare_columns(table, places), _replicate_groups(table, places)
    likely = {
        i: c for i, c in spare.items() if c.could_be_cts and not _describes_samples(c, groups)
    }
    if any(map(mentions_ct, table.headings)):
        return _beside_derived(table, places, spare, likely, notes)
    _refuse_concentrations(table, places)
    if {"sample", "target"} <= set(places):
        # Where each row names its sample and target, a column of numbers could be anything.
        likely = {i: c for i, c in likely.items() if split_replicate(c.heading).numbered}
    labelled = table.headings[:1] == [""] or {"sample", "well", "target", "quantity"} & set(places)
    if not any(len(column.measured) for column in likely.values()) or not (
        labelled or len(likely) > 1 or any(column.has_non_detects for column in likely.values())
    ):
        return {}
    cts = _name(table, likely, spare)
    _refuse_odd_ones(table, list(likely.values()), cts)
    taken = [table.headings[i] for i in cts]
    others = [c.heading for i, c in spare.items() if i not in cts and c.resembles_cts]
    notes.guess(
        f"{table.source}: no heading says Ct, so {listing(taken, most=24)} "
        f"{'were' if len(taken) > 1 else 'was'} taken for Cts by the values alone"
        + (f", and {listing(others, most=12)} not" if others else "")
        + f'. To settle it, add "Ct" to the headings of Cts: {_as_cts(table, cts)}.'
    )
    return cts


def _as_cts(table: Table, cts: Mapping[int, CtHeading]) -> str:
    """Spell the options that head these columns as Cts, replicates under one name."""
    flags = [flag(table.headings[i], f"{ct.name} Ct".strip()) for i, ct in cts.items()]
    flags = list(dict.fromkeys(flags))
    return " ".join(flags[:MOST_FLAGS]) + ", and likewise for each" * (len(flags) > MOST_FLAGS)


def _as_covariate(heading: str) -> str:
    return flag(heading, f"{heading} covariate")


def _spare_columns(table: Table, places: Places) -> dict[int, Column]:
    return {
        i: Column.at(table, i)
        for i, heading in enumerate(table.headings)
        if heading and i not in places.values()
    }


def _unnamed(table: Table, cts: dict[int, CtHeading]) -> dict[int, CtHeading]:
    """Choose among headings such as Ct, Cq and Ct 2, which name no target."""
    headings = table.headings
    plain = [headings[i] for i, ct in cts.items() if not ct.numbered]
    if len(set(map(key, plain))) > 1:
        if "ct" not in plain:
            raise InputError(
                f"{table.source} has several Ct columns: {listing(plain)}. Choose one, with "
                f"{flag(plain[0], 'ct')} or {flag(plain[-1], 'ct')}."
            )
        cts = {i: ct for i, ct in cts.items() if ct.numbered or headings[i] == "ct"}
    numbered = Counter(key(headings[i]) for i, ct in cts.items() if ct.numbered)
    if max(numbered.values(), default=0) > 1:
        raise InputError(
            f"{table.source} has several sets of the columns {listing(headings[i] for i in cts)}, "
            'and nothing says whose each is. Put the target into each heading, as in "IL6 Ct1".'
        )
    return cts


def _replicate_groups(table: Table, places: Places) -> list[pd.Series]:
    names = [name for name in ("plate", "sample", "target", "dye") if name in places]
    return [table.peek(places[name]) for name in names] if "sample" in places else []


def _replicates(column: Column, groups: list[pd.Series]) -> pd.DataFrame:
    """Count the values, and the distinct ones, of each sample that has several."""
    measured = column.measured
    keys = [group[measured.index] for group in groups] or measured.index
    counts = measured.groupby(keys).agg(["size", "nunique"])
    return counts[counts["size"] > 1]


def _describes_samples(column: Column, groups: list[pd.Series]) -> bool:
    """Tell whether a column is the same for all replicates, as no Ct is."""
    if not groups:
        # With no names to go by, replicates are the neighbouring rows.
        measured = column.measured
        runs = measured.groupby((measured.diff() != 0).cumsum()).size()
        return len(runs) > 1 and runs.min() > 1
    replicates = _replicates(column, groups)
    return replicates["size"].sum() >= FEWEST_TO_JUDGE and replicates["nunique"].max() == 1


def _beside_derived(
    table: Table,
    places: Places,
    spare: Mapping[int, Column],
    likely: Mapping[int, Column],
    notes: Notes,
) -> dict[int, CtHeading]:
    """Deal with a table that speaks of Cts only as means, differences and the like."""
    derived = [heading for heading in table.headings if mentions_ct(heading)]
    means = {i: column for i, column in spare.items() if is_mean_ct(column.heading)}
    advice = "Give the Ct of each well, as the instrument exports it."
    if len(means) == 1:
        [(place, mean)] = means.items()
        if _is_mean_of(mean, likely):
            return {i: CtHeading("", numbered=True) for i in likely}
        replicates = _replicates(mean, _replicate_groups(table, places))
        # The mean of replicates is written beside each of them.
        repeated = replicates["nunique"].sum() < DISTINCT_SHARE * replicates["size"].sum()
        if len(replicates) and not repeated and "well" in places:
            notes.guess(
                f"{table.source}: the only Ct column, {shorten(mean.heading)}, is called a mean. "
                "It differs between the wells of a sample, so it was taken as each well's own Ct. "
                f"{flag(mean.heading, 'ct')} says so. If it is a mean, give the Ct of each well."
            )
            return {place: CtHeading("", numbered=False)}
        if not repeated:
            advice += f" Only if each value is that of one well, give {flag(mean.heading, 'ct')}."
    if likely:
        headings = [column.heading for column in likely.values()]
        flags = _as_cts(table, _name(table, likely, spare))
        advice += f" If {listing(headings)} hold such Cts, give {flags}."
    raise NoResults(
        f"{table.source} has no Ct column for single wells, only {listing(derived)}. A mean or a "
        f"difference hides the scatter and the non-detects that the estimates rest on. {advice}"
    )


def _is_mean_of(mean: Column, columns: Mapping[int, Column]) -> bool:
    if len(columns) < 2:
        return False
    replicates = pd.concat([column.measured for column in columns.values()], axis=1)
    errors = (replicates.dropna().mean(axis=1) - mean.measured).dropna().abs()
    return bool(len(errors) and errors.max() < MEAN_ROUNDING)


def _refuse_concentrations(table: Table, places: Places) -> None:
    # Beside a quantity, the unit is that of the standards.
    if "unit" in places and "quantity" not in places:
        units = [unit for unit in table.peek(places["unit"]) if _CONCENTRATION.search(unit)]
        if units:
            raise NoResults(
                f"{table.source} {_NO_CT}, and its unit {listing(units)} shows that it holds "
                "amounts that were already calculated. Give the Cts that they were made from."
            )


def _refuse_odd_ones(table: Table, columns: list[Column], cts: Mapping[int, CtHeading]) -> None:
    """Refuse to choose where a column is only partly like Cts, or unlike the others."""
    precise = any(column.has_decimals(2) for column in columns)
    oddities = {}
    for column in columns:
        impossible = column.measured[~column.measured.between(0, MOST_CYCLES)].index
        if len(strays := impossible.union(column.cells.index[column.statuses == "unreadable"])):
            place = f"{table.row_word} {table.cells.index[strays[0]]}"
            oddities[column.heading] = f'"{shorten(column.cells[strays[0]])}" in {place}'
        elif precise and len(column.measured) >= FEWEST_TO_JUDGE and not column.has_decimals(2):
            oddities[column.heading] = "fewer decimals than the others"
    if odd := list(oddities)[:MOST_FLAGS]:
        reasons = " and ".join(f"{shorten(name)} has {oddities[name]}" for name in odd)
        raise InputError(
            f"{table.source} {_NO_CT}. The values of {listing(c.heading for c in columns)} look "
            f"like Cts, but {reasons}. If that is because they are not Cts, give "
            f"{' '.join(map(_as_covariate, odd))}. If all are Cts, give {_as_cts(table, cts)}."
        )


def _name(
    table: Table, likely: Mapping[int, Column], spare: Mapping[int, Column]
) -> dict[int, CtHeading]:
    """Read targets and replicates from the headings of the columns that were chosen."""
    split = {i: split_replicate(table.headings[i]) for i in spare}
    replicated = {split[i].name for i in likely if split[i].numbered}
    # A replicate counts whatever its values are, for it may hold only non-detects.
    cts = {
        i: ct for i, ct in split.items() if i in likely or (ct.numbered and ct.name in replicated)
    }
    # "A_1, A_2, B_1, B_2" are replicates, but "Gene 1, Gene 2" are two targets.
    stems = {i: re.sub(r"[ ._-]\d$", "", ct.name) for i, ct in cts.items()}
    if len(sizes := Counter(stems.values())) > 1 and min(sizes.values()) > 1:
        return {i: CtHeading(stem, numbered=True) for i, stem in stems.items()}
    return cts
