"""Edits on the plate map. `cells` are the selected wells, and `target` is "" for all of theirs."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from pcrbayes.app.actions.change import Change, block_of, number
from pcrbayes.app.actions.samples import with_cells
from pcrbayes.app.plate import Plate
from pcrbayes.errors import InputError
from pcrbayes.io import numerals
from pcrbayes.io.draft import is_anonymous
from pcrbayes.io.notes import count, listing, shorten
from pcrbayes.io.words import ROLES, ROW_NAMES, label, meaning
from pcrbayes.project.state import Edit, Project, RowKey
from pcrbayes.project.study import Study

FIELDS = ("sample", "target", "role", "quantity", "unit", "dilution")

type Fields = Mapping[str, Any]


def set_wells(
    study: Study, plate: str, cells: tuple[str, ...], target: str, fields: dict[str, str]
) -> Change:
    """Give the wells the fields that are not empty. A group goes to their samples."""
    shown, given = Plate.of(study, plate), {x: label(y) for x, y in fields.items() if label(y)}
    if not given:
        raise InputError("Fill in at least one field. An empty field changes nothing.")
    return _typed(study, shown, dict.fromkeys(_selected(shown, cells, target), given), target)


def fill_series(
    study: Study,
    plate: str,
    cells: tuple[str, ...],
    target: str,
    kind: Literal["standards", "dilutions", "samples"],
    name: str,
    first: str,
    fold: str,
    replicates: str,
) -> Change:
    """Fill the wells in the order in which they are given."""
    keys = _selected(shown := Plate.of(study, plate), cells, target)
    step = 2.0 if kind == "samples" else number(fold, "The fold at each step")
    numbers = number(first, "The first value"), step, number(replicates, "Replicates")
    fields = series(kind, len(keys), label(name), *numbers)
    return Change(_edited(study, shown, zip(keys.values(), fields, strict=True)))


def series(kind: str, size: int, name: str, first: float, fold: float, each: float) -> list[Fields]:
    """Return the fields of `size` wells, of which `each` in a row are replicates.

    Examples
    --------
    >>> [well["quantity"] for well in series("standards", 3, "", 1e4, 10, 2)]
    [10000.0, 10000.0, 1000.0]
    """
    if not (each >= 1 and each % 1 == 0 and first > 0 and fold > 1):
        raise InputError(
            "A series needs a first value above 0, a step above 1 and whole replicates."
        )
    if kind == "dilutions" and not name:
        raise InputError("Give the name of the sample that was diluted.")
    levels = [int(i // each) for i in range(size)]
    plain = {"role": "unknown", "quantity": None, "dilution": 1.0}
    if kind == "samples":
        return [plain | {"sample": f"{name or 'sample'} {first + i:.12g}"} for i in levels]
    try:
        values = [f"{first * fold ** (i if kind == 'dilutions' else -i):.12g}" for i in levels]
    except OverflowError:
        values = ["inf"]
    if values[-1] in ("inf", "0"):
        raise InputError("The series goes beyond any number. Check its step.")
    if kind == "dilutions":
        return [plain | {"sample": name, "dilution": float(value)} for value in values]
    return [
        plain | {"sample": f"{name or 'standard'} {x}", "role": "standard", "quantity": float(x)}
        for x in values
    ]


def paste_wells(
    study: Study,
    plate: str,
    target: str,
    field: str,
    text: str,
    row: int,
    column: int,
    top_headings: bool,
    side_headings: bool,
) -> Change:
    """Put a block of cells on the plate: by its headings, or else from this row and column."""
    shown, block = Plate.of(study, plate), block_of(text)
    body = [line[side_headings:] for line in block[top_headings:]]
    if not body or not body[0]:
        raise InputError("The block has headings, but no cells under them.")
    if (len(body), len(body[0])) == shown.shape:
        row = column = 0
    rows, columns = list(range(row, row + len(body))), list(range(column, column + len(body[0])))
    if top_headings:
        numbers = [str(i + 1) for i in range(shown.shape[1])]
        columns = _places([x.lstrip("0") for x in block[0][side_headings:]], numbers, shown)
    if side_headings:
        rows = _places([line[0].upper() for line in block[top_headings:]], ROW_NAMES, shown)
    texts = {
        (i, j): cell
        for i, line in zip(rows, body, strict=True)
        for j, cell in zip(columns, line, strict=True)
        if cell
    }
    height, width = shown.shape
    if beyond := [
        place for place in texts if not (0 <= place[0] < height and 0 <= place[1] < width)
    ]:
        raise InputError(
            f"Nothing was pasted, because {count(len(beyond), 'cell')} of the block would fall off "
            f"the plate. It has {count(len(body), 'row')} and {count(len(body[0]), 'column')}. "
            "Click the well of its top left cell, or copy it with its headings."
        )
    at = {place: cell for cell, place in shown.places.items()}
    keys = shown.keys([at[place] for place in texts if place in at], target)
    if not keys:
        raise InputError("Nothing was pasted, because no cell of the block falls on a result.")
    given = {cell: {field: texts[shown.places[cell]]} for cell in keys}
    change = _typed(study, shown, given, target, numerals.decimal_mark(texts.values()))
    notices = [f"Pasted the {field} of {count(len(keys), 'well')}, from {next(iter(keys))}."]
    if missed := [texts[place] for place in texts if at.get(place) not in keys]:
        notices.append(
            f"Left out {count(len(missed), 'cell')} whose well has no result: {listing(missed)}."
        )
    return Change(change.project, [*notices, *change.notices])


def _places(headings: Sequence[str], names: Sequence[str], shown: Plate) -> list[int]:
    if not shown.is_lettered:
        raise InputError(
            "These wells have no rows and columns, so paste the cells without headings."
        )
    if strange := [name for name in headings if name and name not in names]:
        raise InputError(f"The plate has no row or column {listing(strange)}. Nothing was pasted.")
    if len(set(filter(None, headings))) < len(list(filter(None, headings))):
        raise InputError("The block has one heading twice. Nothing was pasted.")
    return [names.index(name) if name else -1 for name in headings]


def exclude(study: Study, plate: str, cells: tuple[str, ...], target: str, reason: str) -> Change:
    keys = _selected(shown := Plate.of(study, plate), cells, target)
    if not label(reason):
        raise InputError("Give a reason. It stays with the results.")
    fields = {"excluded": True, "reason": label(reason)}
    return Change(_edited(study, shown, ((own, fields) for own in keys.values())))


def include(study: Study, plate: str, cells: tuple[str, ...], target: str) -> Change:
    """Lift the exclusion of these wells, and leave their other edits as they are."""
    shown = Plate.of(study, plate)
    excluded = set(shown.results["@key"][shown.results["status"] == "excluded"])
    keys = [x for own in _selected(shown, cells, target).values() for x in own if x in excluded]
    if not keys:
        raise InputError("None of the selected wells is excluded.")
    return Change(_edited(study, shown, [(keys, {"excluded": False, "reason": ""})]))


def forget(study: Study, plate: str, cells: tuple[str, ...], target: str) -> Change:
    """Drop the edits of these wells, so that the files and layouts describe them again."""
    keys = {x for own in _selected(Plate.of(study, plate), cells, target).values() for x in own}
    edits = {key: edit for key, edit in study.project.edits.items() if key not in keys}
    return Change(replace(study.project, edits=edits))


def leave_out_unnamed(study: Study, plate: str) -> Change:
    shown = Plate.of(study, plate)
    keys = shown.results["@key"][is_anonymous(shown.results)].tolist()
    return Change(_edited(study, shown, [(keys, {"role": "unused"})]))


def _selected(shown: Plate, cells: Sequence[str], target: str) -> dict[str, list[RowKey]]:
    if not (keys := shown.keys(cells, target)):
        raise InputError("Select some wells on the map first.")
    return keys


def _typed(
    study: Study,
    shown: Plate,
    texts: Mapping[str, Mapping[str, str]],
    target: str,
    mark: str | None = None,
) -> Change:
    """Apply text to cells. Fields that are not a well's own go to its sample, in the sheet."""
    keys = shown.keys(texts, target)
    changes = [(keys[cell], _parsed(fields, cell, mark)) for cell, fields in texts.items()]
    project, notices = _edited(study, shown, changes), list[str]()
    rows = shown.results[shown.results["role"] != "standard"]
    samples = dict(
        zip(rows["@key"], rows["sample"].mask(rows["role"] == "unused", ""), strict=True)
    )
    cells: dict[tuple[str, str], str] = {}
    for cell, fields in texts.items():
        names = {fields.get("sample") or samples.get(key, "") for key in keys[cell]} - {""}
        for column in fields.keys() - FIELDS:
            if not names:
                notices.append(cell)
            for name in names:
                if cells.setdefault((column, name), fields[column]) != fields[column]:
                    raise InputError(
                        f"The wells of {shorten(name)} would differ in {column}, as in well "
                        f"{cell}. Give different samples different names first."
                    )
    if notices:
        notices = [f"Wells {listing(notices)} are unused or standards, and so have no covariates."]
    return Change(with_cells(project, cells), notices)


def _parsed(texts: Mapping[str, str], cell: str, mark: str | None) -> Fields:
    fields: dict[str, Any] = {name: text for name, text in texts.items() if name in FIELDS}
    if "role" in fields:
        if not (role := meaning(fields["role"], ROLES)):
            raise InputError(
                f'Well {cell}: "{shorten(fields["role"])}" is not a role. The roles are unknown, '
                "standard, blank, positive, no RT and unused."
            )
        fields |= {"role": None, "excluded": True} if role == "excluded" else {"role": role}
    if "quantity" in fields:
        fields["quantity"] = number(fields["quantity"], f"Well {cell}: the quantity", mark)
        if fields.setdefault("role", "standard") != "standard":
            raise InputError("Only a standard has a known quantity. Leave the role or that empty.")
    if "dilution" in fields:
        factor = re.sub(r"^1\s*[:/]\s*|\s*[x×]$", "", fields["dilution"])
        fields["dilution"] = number(factor, f"Well {cell}: the dilution", mark)
    return fields


def _edited(
    study: Study, shown: Plate, changes: Iterable[tuple[Sequence[RowKey], Fields]]
) -> Project:
    edits, renamed = dict(study.project.edits), dict[RowKey, str]()
    retargeted: dict[RowKey, str] = {}
    units: dict[RowKey, str] = {}
    for keys, fields in changes:
        for key in keys if fields else ():
            before = edits.get(key, Edit())
            if "sample" in fields and before.role in ("unknown", "unused"):
                before = replace(before, role=None)
            edits[key] = replace(before, **fields)
            for name, given in (("sample", renamed), ("target", retargeted), ("unit", units)):
                if name in fields:
                    given[key] = fields[name]
    _check_targets(shown, retargeted)
    project = replace(study.project, edits=edits | _other_standards(study, shown, units, edits))
    return with_cells(project, _cells_of_renamed(study, renamed))


def _check_targets(shown: Plate, targets: Mapping[RowKey, str]) -> None:
    if not targets:
        return
    rows = shown.results.assign(new=[targets.get(key) for key in shown.results["@key"]])
    rows = rows[rows["@cell"].isin(rows["@cell"][rows["new"].notna()])]
    twice = rows.assign(target=rows["new"].fillna(rows["target"])).duplicated(["@cell", "target"])
    if twice.any():
        raise InputError(
            f"Wells {listing(rows['@cell'][twice])} would have one target twice. Choose one of "
            "their targets above the map, and give it a name of its own."
        )


def _other_standards(
    study: Study, shown: Plate, units: Mapping[RowKey, str], edits: Mapping[RowKey, Edit]
) -> dict[RowKey, Edit]:
    """A target has one unit, so a unit that is given to some of its standards goes to them all."""
    if not units or study.wells is None or study.plates.joined is None:
        return {}
    before = dict(zip(shown.results["@key"], shown.results["target"], strict=True))
    by_target = {edits[key].target or before[key]: unit for key, unit in units.items()}
    wells = study.wells.set_axis(study.plates.rows)
    standards = wells["target"][(wells["role"] == "standard") & wells["target"].isin(by_target)]
    others = {study.plates.joined.keys[row]: target for row, target in standards.items()}
    return {
        key: replace(edits.get(key, Edit()), unit=by_target[target])
        for key, target in others.items()
        if key not in units
    }


def _cells_of_renamed(study: Study, names: Mapping[RowKey, str]) -> dict[tuple[str, str], str]:
    """Let a sample's typed covariates follow it, if all its wells get one new name."""
    sheet = study.project.sheet
    if not names or not sheet or study.wells is None or study.plates.joined is None:
        return {}
    after: dict[str, set[str]] = {}
    for row, old in zip(study.plates.rows, study.wells["sample"].tolist(), strict=True):
        after.setdefault(old, set()).add(names.get(study.plates.joined.keys[row], old))
    moved = {old: min(new) for old, new in after.items() if len(new) == 1 and min(new) not in after}
    values: dict[tuple[str, str], set[str]] = {}
    for column, cells in sheet.items():
        for old in moved.keys() & cells.keys():
            values.setdefault((column, moved[old]), set()).add(cells[old])
    return {place: min(texts) for place, texts in values.items() if len(texts) == 1}
