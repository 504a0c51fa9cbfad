"""Account for the columns of an instrument's table that its format does not read."""

import re

import pandas as pd

from pcrbayes.io.carried import CARRIED
from pcrbayes.io.cells import parse_ct
from pcrbayes.io.checks import REPLICATE_SPREAD
from pcrbayes.io.formats.headings import ct_heading
from pcrbayes.io.notes import Notes, flag, listing, quoted, shorten
from pcrbayes.io.table import Table
from pcrbayes.io.words import (
    ALIASES,
    BOOLEANS,
    MISSING,
    OF_A_SAMPLE,
    RUN_HEADING,
    SAMPLE_HEADING,
    key,
    meaning,
    words_of,
)

CT_RANGE = (5, 50)
# Cycles. The error of a Ct that was copied with one decimal.
ROUNDING = 0.06

_OF_A_RESULT = re.compile(
    r"\b(status|calls?|flags?|colou?r|comments?|notes?|results?|c[tqp]|type|quality|qc|baseline)\b"
)
_NAMES = {name: ALIASES[name].replace(" ", "|") for name in ("sample", "target")}
# Vendors' columns that have the word Ct, but are made from the Cts of several wells.
_POOLED = re.compile(r"repct|eqc[tq]")
_CONTROL = re.compile(r"i[pae]?c|(internal|inhibition)(positive)?control|spike(in)?")


def prefer_filled(table: Table, places: dict[str, int], notes: Notes) -> None:
    """Take samples and targets from another column of that meaning, where the first is empty."""
    for name, pattern in _NAMES.items():
        others = [
            i
            for i, heading in enumerate(table.headings)
            if re.fullmatch(pattern, key(heading)) and i not in places.values()
        ]
        if name in places and others and not table.chosen(name) and _is_empty(table, places[name]):
            for i in [i for i in others if not _is_empty(table, i)][:1]:
                notes.add(
                    f'{table.source}: took {name} from "{shorten(table.headings[i])}", since '
                    f'"{shorten(table.headings[places[name]])}" is empty.'
                )
                places[name] = i


def run_columns(table: Table, places: dict[str, int]) -> dict[str, int]:
    """Find the columns that tell several runs apart. They are kept, to be judged with the rest."""
    return {
        heading: i
        for i, heading in enumerate(table.headings)
        if i not in places.values() and "plate" not in places
        if RUN_HEADING.fullmatch(key(heading)) and len(set(_cells(table, i)) - {""}) > 1
    }


def control_columns(table: Table, places: dict[str, int]) -> dict[str, int]:
    """Find the columns with an internal control's Cts. They are kept, for `control` to name."""
    return {
        heading: i
        for i, heading in enumerate(table.headings)
        if i not in places.values() and (ct := ct_heading(heading))
        if _CONTROL.fullmatch(key(ct.name))
    }


def account_for_columns(
    table: Table, places: dict[str, int], spent: set[int], notes: Notes, *, nameless: bool
) -> None:
    """List the columns that are not used, with a warning for each that would change the results.

    `nameless` says that the format's own column of samples is missing, as it is if somebody has
    rearranged the table.
    """
    quiet = []
    for i, heading in enumerate(table.headings):
        if i in spent or i in places.values() or heading in CARRIED or _is_empty(table, i):
            continue
        if concern := _concern(table, i, places, nameless):
            name = f'"{shorten(heading)}"' if heading else f"number {i + 1}"
            notes.warn(f"{table.source}: did not use the column {name}, {concern}")
        else:
            quiet.append(heading or f"number {i + 1}")
    if quiet:
        notes.add(f"{table.source}: did not use the columns {listing(quiet, most=100)}.")


def _cells(table: Table, place: int) -> pd.Series:
    return table.select({"it": place}).text("it").reset_index(drop=True)


def _is_empty(table: Table, place: int) -> bool:
    cells = table.cells.iloc[:, place].dropna().unique()
    return all(isinstance(cell, str) and MISSING.fullmatch(cell) for cell in cells)


def _splits(cells: pd.Series, groups: list[pd.Series]) -> bool:
    """Tell whether a column differs between rows that agree in all of `groups`."""
    return bool(cells.mask(cells == "").groupby(groups).nunique().max() > 1)


def _labels_wells(table: Table, place: int, places: dict[str, int]) -> bool:
    """Tell whether a column gives groups of wells names that no column in use implies."""
    cells = _cells(table, place)
    names = cells[cells != ""]
    if _OF_A_RESULT.search(words_of(table.headings[place])) or not 1 < names.nunique() < len(names):
        return False
    words = pd.Series(names.unique())
    if (
        not words.str.contains("[A-Za-z]{2}").all()
        or words.map(lambda w: meaning(w, BOOLEANS)).notna().any()
    ):
        return False
    assay = [_cells(table, places[name]) for name in ("target", "dye", "task") if name in places]
    return _splits(cells, assay or [cells.str[:0]])


def _concern_of_values(table: Table, place: int, places: dict[str, int]) -> str:
    """Judge a column whose heading says nothing, by whether its names divide the Cts."""
    if "ct" not in places or not _labels_wells(table, place, places):
        return ""
    cells, heading = _cells(table, place), table.headings[place]
    cts = _cells(table, places["ct"]).map(lambda cell: parse_ct(cell)[0])
    groups = [_cells(table, places[name]) for name in (*_NAMES, "dye") if name in places]
    told = (cells != "") & cts.between(*CT_RANGE)
    gaps = cts[told].groupby([*groups, cells]).mean().groupby(level=[*range(len(groups))] or [0])
    if not (gaps.max() - gaps.min())[gaps.size() > 1].median() > REPLICATE_SPREAD:
        return ""
    concern = "whose names tell apart wells with quite different Cts. If they are the"
    if not heading:
        return f"{concern} samples or the targets, give it that heading."
    return (
        f"{concern} samples, give {flag(heading, 'sample')}. If they are the targets, give "
        f"{flag(heading, 'target')}."
    )


def _concern(table: Table, place: int, places: dict[str, int], nameless: bool) -> str:
    """Say what an unused column looks like, and which option would use it."""
    heading = table.headings[place]
    naming = [name for name, pattern in _NAMES.items() if re.fullmatch(pattern, key(heading))]
    has_ct = "ct" in places and ct_heading(heading) and not _POOLED.fullmatch(key(heading))
    if nameless and not naming and _labels_wells(table, place, places):
        return f"which may name the samples. If it does, give {flag(heading, 'sample')}."
    naming += ["sample"] * bool(
        SAMPLE_HEADING.fullmatch(words_of(heading)) and not naming and "(" not in heading
    )
    if not (naming or has_ct or OF_A_SAMPLE.search(words_of(heading))):
        return _concern_of_values(table, place, places)
    cells = _cells(table, place)
    known = {name: _cells(table, places[name]) for name in places if name in (*_NAMES, "dye", "ct")}
    if has_ct:
        theirs, ours = (pd.Series([parse_ct(c)[0] for c in one]) for one in (cells, known["ct"]))
        like_cts = theirs.between(*CT_RANGE).sum() > theirs.count() / 2
        differs = like_cts and (theirs.notna() & ~((theirs - ours).abs() < ROUNDING)).any()
        return (
            f"which has other Cts. Give {flag(heading, 'ct')} to use those, or "
            f"{flag(heading, heading)} to keep them beside the others, as for an internal control."
        ) * bool(differs)
    samples, targets, dyes = (known.get(name, cells.str[:0]) for name in (*_NAMES, "dye"))
    for name in naming:
        groups = [samples] if name == "sample" else [targets, dyes]
        if _splits(cells, groups):
            return (
                f"which tells {name}s apart that the file does not. {flag(heading, name)} uses it."
            )
    if not naming and _splits(cells, [samples, targets, dyes]):
        names = "sample," * bool((samples != "").any()) + heading
        return (
            "which differs between wells that the file does not tell apart. If they are different "
            f"samples, give --sample-from {quoted(names)}. {flag(heading, heading)} keeps it."
        )
    return ""
