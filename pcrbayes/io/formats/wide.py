"""Turn tables with a Ct column for each replicate, target or sample into one row for each Ct."""

import re
from collections import Counter
from collections.abc import Mapping
from itertools import combinations

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.cells import parse_ct
from pcrbayes.io.checks import REPLICATE_SPREAD
from pcrbayes.io.draft import WIDE_ROW
from pcrbayes.io.formats.evidence import Places, headed_cts, inferred_cts
from pcrbayes.io.formats.headings import CtHeading
from pcrbayes.io.formats.naming import UNHEADED, find_roles
from pcrbayes.io.notes import Notes, flag, listing
from pcrbayes.io.results import MOST_CYCLES
from pcrbayes.io.table import Table
from pcrbayes.io.words import ALIASES, find_columns, is_wells_table, key, label

# What a wide table may give once for each target, as in "cod_task" and "cod_copies".
PER_TARGET = ("role", "task", "quantity", "dilution")


def lengthen(table: Table, notes: Notes, *, may_infer: bool) -> Table | None:
    """Give a table with a single Ct column, or counts; or None if it holds no results."""
    places = find_columns(table.headings, ALIASES)
    if "positives" in places or is_wells_table(table.headings):
        return table if "ct" in places or "positives" in places else None
    cts = headed_cts(table, places, notes)
    if not cts and may_infer:
        cts = inferred_cts(table, places, notes)
    if list(cts) == [places.get("ct")]:
        return table
    return _melt(table, cts, places, notes) if cts else None


def _melt(table: Table, cts: Mapping[int, CtHeading], places: Places, notes: Notes) -> Table:
    headings = table.headings
    variable = _variable(table, cts, places, notes)
    _check_replicates(table, cts, notes)
    per_target = _per_target_columns(table, cts, places) if variable == "target" else {}
    folded = {i for columns in per_target.values() for i in columns.values()}
    if folded:
        taken = listing((headings[i] for i in sorted(folded)), most=12)
        notes.add(f"{table.source}: took each target's {listing(per_target)} from {taken}.")

    kept = [i for i in range(len(headings)) if i not in cts and i not in folded]
    seen: Counter[str] = Counter()
    blocks = []
    for i, ct in cts.items():
        block = table.select({str(j): j for j in kept}).cells
        block["ct"] = table.cells.iloc[:, i].astype(object)
        if variable:
            block[variable] = ct.name
        for name, columns in per_target.items():
            place = columns.get(ct.name)
            block[name] = "" if place is None else table.cells.iloc[:, place].astype(object)
        seen[ct.name] += 1
        well = str(places.get("well"))
        if len(cts) > 1:
            block[WIDE_ROW] = block[well] if well in block else range(1, len(block) + 1)
        if well in block and seen[ct.name] > 1:
            block[well] = block[well].map(label) + f"/{seen[ct.name]}"
        blocks.append(block)
    long = table.stack(blocks)
    long.cells.columns = [*(headings[j] for j in kept), *long.cells.columns[len(kept) :]]
    return long


def _variable(
    table: Table, cts: Mapping[int, CtHeading], places: Places, notes: Notes
) -> str | None:
    """Tell what the names in the headings are names of."""
    headings = [table.headings[i] for i in cts]
    names = {ct.name for ct in cts.values()}
    variable = None
    if "target" not in places and names != {""}:
        variable = "target"
    elif len(names) > 1:
        if "sample" in places:
            raise InputError(
                f"{table.source} names samples and targets, but has several columns that could be "
                f"the Ct: {listing(headings)}. Choose one, with {flag(headings[0], 'ct')} or "
                f"{flag(headings[-1], 'ct')}. If they are replicates, give that for each."
            )
        variable = "sample"
    kinds = [variable] * bool(variable) + ["replicate"] * (len(names) < len(cts))
    notes.add(
        f"{table.source}: took Ct values from {listing(headings, most=24)}"
        + (f", a column for each {' and '.join(map(str, kinds))}." if kinds else ".")
    )
    if variable == "target" and "sample" not in places and table.headings[0] in UNHEADED:
        notes.guess(
            f"{table.source}: the first column has no heading, so its rows were taken as samples, "
            'and the columns as targets. Head it "sample" if that is right, or else "target".'
        )
    lettered = {"a", "b"} <= set(map(key, names)) <= set("abcdef")
    if lettered and len(names) == len(cts) and not any(map(table.chosen, headings)):
        notes.guess(
            f"{table.source}: took {listing(headings)} as {variable}s. If they are replicates, "
            f"give {flag(headings[0], 'ct')}, and likewise for each."
        )
    return variable


def _check_replicates(table: Table, cts: Mapping[int, CtHeading], notes: Notes) -> None:
    """Warn if columns that were taken as replicates are too far apart to be."""

    def values(place: int) -> pd.Series:
        numbers = table.peek(place).map(lambda cell: parse_ct(cell)[0]).astype(float)
        return numbers.where(numbers.between(1, MOST_CYCLES) & (numbers % 1 > 0))

    sizes = Counter(ct.name for ct in cts.values())
    columns = {i: values(i) for i, ct in cts.items() if sizes[ct.name] > 1}
    for i, j in combinations(columns, 2):
        if cts[i].name == cts[j].name:
            gaps = (columns[i] - columns[j]).dropna()
            if len(gaps) > 1 and abs(gaps.median()) > REPLICATE_SPREAD:
                notes.guess(
                    f"{table.source}: took columns {i + 1} and {j + 1} "
                    f"({listing([table.headings[i], table.headings[j]])}) as replicates, though "
                    f"they are {abs(gaps.median()):.1f} cycles apart. If they are different "
                    'targets, put the target into each heading, as in "IL6 Ct".'
                )
                return


def _per_target_columns(
    table: Table, cts: Mapping[int, CtHeading], places: Places
) -> dict[str, dict[str, int]]:
    """Find the columns that set up one target each, by our name and then by target."""
    per_target: dict[str, dict[str, int]] = {}
    wanted = {name: ALIASES[name] for name in PER_TARGET if name not in places}
    for target in dict.fromkeys(ct.name for ct in cts.values()):
        ends = re.compile(f"^{key(target)}|{key(target)}$")
        rests = {
            i: rest
            for i, heading in enumerate(table.headings)
            if i not in cts and (rest := ends.sub("", key(heading), count=1)) != key(heading)
        }
        for name, i in find_columns(list(rests.values()), wanted).items():
            per_target.setdefault(name, {})[target] = list(rests)[i]
    # Unless something marks the standards, "N1 copies" is far more often an estimate.
    if not (
        {"role", "task"} & set(per_target) or "role" in places or find_roles(table) is not None
    ):
        per_target.pop("quantity", None)
    return per_target
