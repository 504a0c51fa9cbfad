"""The user's changes to a plate, with their history. They reach the wells as a layout file."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.draft import is_anonymous
from pcrbayes.io.words import COLUMNS, label
from pcrbayes.io.writer import csv_bytes

# A row's plate, well and target, as the files alone give them.
type Row = tuple[str, str, str]
type Cells = dict[Row, dict[str, str]]

KEYS = ["plate", "well", "target"]
FIELDS = ("sample", "target", "role", "quantity", "unit", "dilution", "group", "sample_amount")


def rows_of(wells: pd.DataFrame) -> dict[Row, dict]:
    """Index a table's rows. Of a well's partitions, the first stands for all."""
    table = wells.drop_duplicates(KEYS)
    keys = table[KEYS].itertuples(index=False, name=None)
    return dict(zip(keys, table.to_dict("records"), strict=True))


class Layout:
    def __init__(self) -> None:
        self.cells: Cells = {}
        self.history: list[Cells] = []
        self.base: dict[Row, dict] = {}
        self.multiplex = self.by_dye = False

    def rebase(self, wells: pd.DataFrame) -> None:
        """Take the wells as the files give them. Changes to wells that have gone are kept."""
        self.base = rows_of(wells)
        self.multiplex = len({row[:2] for row in self.base}) < len(self.base)
        self.by_dye = any(note.startswith("No target is named") for note in wells.attrs["notes"])

    def rows(self, plate: str, wells: Iterable[str], target: str = "") -> list[list[Row]]:
        """Return the rows of each of these wells, for one target or for all."""
        rows_by_well: dict[str, list[Row]] = {well: [] for well in wells}
        for row in self.base:
            if row[0] == plate and row[1] in rows_by_well and target in ("", row[2]):
                rows_by_well[row[1]].append(row)
        return [rows for rows in rows_by_well.values() if rows]

    def change(self, changes: Iterable[tuple[Sequence[Row], Mapping[str, str] | None]]) -> None:
        """Set some fields of some wells' rows, or with None forget their changes, as one step."""
        cells = dict(self.cells)
        for rows, fields in changes:
            given = {name: text.strip() for name, text in (fields or {}).items() if text.strip()}
            if "target" in given and self.multiplex and (len(rows) > 1 or not self.by_dye):
                raise InputError(
                    "These wells have several targets. Show one of them, and then name it."
                    if self.by_dye
                    else "The targets of a multiplex keep the names that the file gives them."
                )
            implied = {"role": "standard"} if "quantity" in given else {}
            for row in rows:
                cells[row] = {} if fields is None else cells.get(row, {}) | implied | given
        if cells != self.cells:
            self.history.append(self.cells)
            self.cells = cells

    def adopt(self, wells: pd.DataFrame) -> None:
        """Make the changes that turn the files' wells into these, as another layout gave them."""
        laid = rows_of(wells.assign(**{"@anonymous": is_anonymous(wells)}))
        renamed = [row for row in laid if row not in self.base]
        changes: list = []
        for row, before in self.base.items():
            other = row if row in laid else next((r for r in renamed if r[:2] == row[:2]), None)
            if other is None:
                changes += [([row], None), ([row], {"role": "unused"})]
                continue
            renamed, after = [each for each in renamed if each != other], dict(laid[other])
            fields = {"role": "unknown"} if after.pop("@anonymous") else {}
            for name, value in after.items():
                ours = name in FIELDS or name not in {*COLUMNS, *before}
                if ours and pd.notna(value) and value != before.get(name):
                    fields[name] = label(value)
            if after["status"] == "excluded" != before["status"]:
                fields["status"] = "excluded"
            changes += [([row], None), ([row], fields)]
        self.change(changes)

    def undo(self) -> None:
        self.cells = self.history.pop() if self.history else self.cells

    def csv(self) -> bytes:
        """Return the file for `--layout`. That of one plate names none, and so serves any."""
        chosen = [(row, self.cells[row]) for row in self.base if self.cells.get(row)]
        several = len({row[0] for row in self.base}) > 1
        pick = "dye" if self.by_dye else "target"
        records = [
            ({"plate": plate} if several else {})
            | {"well": well}
            | ({pick: target} if self.multiplex else {})
            | fields
            for (plate, well, target), fields in chosen
        ]
        return csv_bytes(pd.DataFrame(records or {"well": []}))

    def __bool__(self) -> bool:
        return any(self.cells.get(row) for row in self.base)


def series(kind: str, count: int, name: str, first: float, fold: float, each: int) -> list[dict]:
    """Return the fields of `count` wells, of which `each` in a row are replicates.

    Examples
    --------
    >>> [well["quantity"] for well in series("standards", 3, "", 1e4, 10, 2)]
    ['10000', '10000', '1000']
    """
    if not (each >= 1 and each % 1 == 0 and first > 0 and (fold > 1 or kind == "samples")):
        raise InputError(
            "A series needs a first value above 0, a step above 1 and whole replicates."
        )
    if kind == "dilutions" and not name.strip():
        raise InputError("Give the name of the sample that was diluted.")
    levels = [int(i // each) for i in range(count)]
    if kind == "samples":
        return [{"sample": f"{name or 'sample'} {first + i:g}", "role": "unknown"} for i in levels]
    try:
        values = [f"{first * fold ** (i if kind == 'dilutions' else -i):.12g}" for i in levels]
    except OverflowError:
        raise InputError("The series goes beyond any number. Check its step.") from None
    if kind == "dilutions":
        return [{"sample": name, "role": "unknown", "dilution": value} for value in values]
    return [{"sample": f"{name or 'standard'} {value}", "quantity": value} for value in values]
