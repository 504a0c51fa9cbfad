"""Give our names to the columns of a plain table or layout, and keep the rest as covariates."""

import re
from collections import Counter

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.carried import CARRIED, MELT, own_columns
from pcrbayes.io.cells import parse_ct
from pcrbayes.io.draft import WIDE_ROW
from pcrbayes.io.formats.columns import prefer_filled
from pcrbayes.io.formats.exports import has
from pcrbayes.io.notes import Notes, flag, listing, shorten
from pcrbayes.io.table import Table
from pcrbayes.io.words import (
    ALIASES,
    POSITION,
    SAMPLE_HEADING,
    find_columns,
    is_wells_table,
    key,
    role_of_task,
    words_of,
)

UNHEADED = ("", "Unnamed: 0")

_ROLE_HEADING = re.compile(r".*(type|task|role|content)")
# Words that a column of roles has and one of tissues or diagnoses has not.
_TELLING_TASK = r"unkn(own)?\d*|std\d*|standard|ntc\d*|blank"
_ESTIMATES = "(quantity|qty|sq)(mean|sd|stddev)"
# Only beside roles, since "Conc. Std." could also be a standard deviation.
_STANDARD_AMOUNT = "concstd|(std|standard|known|given|nominal)(conc(entration)?|copies|amount).*"
DYE_NAME = r"(?i)(fam|hex|vic|rox|joe|tet|ned|aby|jun|tamra|cy ?\d|sybr|evagreen|texas ?red)\b.*|"


def name_columns(table: Table, notes: Notes) -> Table:
    """Name the columns that have a known heading."""
    headings = table.headings
    places = find_columns(headings, ALIASES)
    repeats = Counter(headings)
    for name, i in places.items():
        if repeats[headings[i]] > 1:
            raise InputError(
                f'{table.source} has {repeats[headings[i]]} columns "{shorten(headings[i])}", so '
                f"it is not clear which holds the {name}. Keep one, or stack the tables."
            )
    places.pop("task", None)
    if table.plain:
        prefer_filled(table, places, notes)
    if "role" not in places and (roles := find_roles(table)) is not None:
        places["task"] = roles
    if "sample" not in places and headings[0] in UNHEADED:
        names = table.select({"sample": 0}).text("sample")
        if names.str.contains(r"[^\d]").any():
            places["sample"] = 0
    if table.plain:
        _infer_columns(table, places, notes)
    reserved = own_columns([*headings, *places])
    places |= {
        name: headings.index(name) for name in (WIDE_ROW, *CARRIED, *reserved) if name in headings
    }

    used = {i for name, i in places.items() if name != "dye" or "target" not in places}
    if "task" in places and (
        not has([headings[places["task"]]], ALIASES["task"].replace(" ", "|"))
        or table.select(places).map("task", role_of_task).isna().any()
    ):
        used.remove(places["task"])
    if MELT in places and "tm" in headings:
        used.add(headings.index("tm"))
    covariates = _covariates(table, used, notes)
    # The prefix keeps a covariate called "type" or "dye" apart from our column of that name.
    named = table.select(places | {f"@{name}": i for name, i in covariates.items()})
    named.covariates = {f"@{name}": name for name in covariates}
    if "role" not in places and "task" not in places and has(headings, _ESTIMATES):
        named.cells["task"] = "unknown"
    if not table.typed or not is_wells_table(headings):
        _note_columns(named, notes)
    return named


def find_roles(table: Table) -> int | None:
    """Find the column of roles, which takes its values to tell from a covariate called "type"."""
    places = find_columns(table.headings, ALIASES)
    usual = places.pop("task", None)
    for i in sorted(range(len(table.headings)), key=lambda i: i != usual):
        if i == usual:
            tasks = table.select({"task": i}).map("task", key)
            if tasks.str.fullmatch(_TELLING_TASK).any():
                return i
        elif table.plain and i not in places.values() and _holds_only_roles(table, i):
            return i
    return None


def _holds_only_roles(table: Table, place: int) -> bool:
    tasks = table.peek(place).drop_duplicates()
    roles = set(map(role_of_task, tasks)) - {""}
    # Without a fitting heading, "standard" may be a diet and "unknown" a patient's sex.
    fitting = _ROLE_HEADING.fullmatch(key(table.headings[place]))
    telling = _TELLING_TASK if fitting else r"unkn\d*|std\d*|ntc\d*"
    return None not in roles and len(roles) > 1 and tasks.map(key).str.fullmatch(telling).any()


def _infer_columns(table: Table, places: dict[str, int], notes: Notes) -> None:
    """Add the columns whose heading is not enough to tell them."""
    headings = table.headings
    if {"role", "task"} & set(places) and not table.chosen("quantity"):
        known = find_columns(headings, {"amount": _STANDARD_AMOUNT})
        if known and "quantity" not in headings:
            places["quantity"] = known["amount"]
    if "sample" not in places:
        _infer_sample(table, places, notes)
    elif key(heading := headings[places["sample"]]) == "name" and (
        others := [
            name
            for name in headings
            if SAMPLE_HEADING.fullmatch(words_of(name)) and key(name) != "id"
        ]
    ):
        notes.guess(
            f"{table.source}: took the samples' names from {shorten(heading)}, and not from "
            f"{listing(others)}. To choose, give {flag(others[0], 'sample')} or the like."
        )
    for i in find_columns(headings, {"channel": "channel|filter"}).values():
        if "dye" not in places and table.peek(i).str.fullmatch(DYE_NAME).all():
            places["dye"] = i

    if "status" in places and not table.chosen("status"):
        heading = headings[places["status"]]
        if set(table.peek(places["status"]).map(key)) == {"early", "late"}:
            raise InputError(
                f'{table.source}: "early" and "late" under {shorten(heading)} could mark Cts that '
                f"are only bounds, or could describe the samples. Give {flag(heading, 'status')} "
                f"for the first, or {flag(heading, 'stage')} for the second."
            )


def _infer_sample(table: Table, places: dict[str, int], notes: Notes) -> None:
    headings = table.headings
    for i in find_columns(headings, {"name": "wellname"}).values():
        if not table.peek(i).str.fullmatch(rf"{POSITION.pattern}|\d*").all():
            places["sample"] = i
            if places.get("well") == i:
                del places["well"]
            return
    likely = [i for i, name in enumerate(headings) if SAMPLE_HEADING.fullmatch(words_of(name))]
    likely = [i for i in likely if not re.search(r"\b(per|in|of)\b", words_of(headings[i]))]
    if len(likely) == 1:
        places["sample"] = likely[0]
        heading = headings[likely[0]]
        notes.guess(
            f"{table.source}: took the samples' names from {shorten(heading)}, so wells that share "
            f"one are replicates. {flag(heading, 'sample')} says so, and {flag(heading, 'label')} "
            "makes it a covariate."
        )


def _covariates(table: Table, used: set[int], notes: Notes) -> dict[str, int]:
    covariates: dict[str, int] = {}
    for i, heading in enumerate(table.headings):
        if i in used:
            continue
        if heading:
            covariates[f"{heading} ({i + 1})" if heading in covariates else heading] = i
        elif (table.select({"cells": i}).text("cells") != "").any():
            sentence = f"{table.source}: left out column {i + 1}, which has no heading."
            cts = pd.Series([parse_ct(cell)[0] for cell in table.peek(i)], dtype=float)
            if "ct" in table and (cts.between(10, 45) & (cts % 1 > 0)).mean() > 0.7:
                notes.warn(f"{sentence} Its values look like Cts. If they are, give it a heading.")
            else:
                notes.add(sentence)
    return covariates


def _note_columns(table: Table, notes: Notes) -> None:
    renamed = [
        f'{"role" if name == "task" else name} from "{heading}"'
        for name, heading in table.originals.items()
        if name not in table.covariates and key(heading) != key(name) and name != "dye"
    ]
    if renamed:
        notes.add(f"{table.source}: took {', '.join(renamed)}.")
    if covariates := table.covariates.values():
        notes.add(f"{table.source}: kept as covariates: {listing(covariates, most=12)}.")
