"""One plate of a study: its rows as the wells table has them, and where its wells lie."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.draft import DYE, SOURCE
from pcrbayes.io.words import PLATE_SHAPES, POSITION, ROW_NAMES
from pcrbayes.project.state import RowKey
from pcrbayes.project.study import Study

_MEASURED = ("ct", "positives", "partitions", "partition")


def plate_names(study: Study) -> list[str]:
    """List the plates of the files that are in use."""
    if study.plates.draft is None:
        return []
    return study.plates.draft["plate"][_in_use(study)].unique().tolist()


def _in_use(study: Study) -> pd.Series:
    joined, draft = study.plates.joined, study.plates.draft
    assert joined is not None and draft is not None
    faulty = [source for source, files in joined.files.items() if study.problems.keys() & files]
    return ~draft[SOURCE].isin(faulty)


@dataclass(frozen=True, eq=False)
class Plate:
    """A row for each result, indexed as the draft is.

    Rows that are in the wells table are copied from it. The others have the role "unused". Each has
    its `key`, and the name of its `cell` on the map: its well, with a number if the plate lists
    that well twice.
    """

    name: str
    rows: pd.DataFrame

    @classmethod
    def of(cls, study: Study, name: str) -> Self:
        joined, draft = study.plates.joined, study.plates.draft
        if joined is None or draft is None or name not in plate_names(study):
            raise InputError(f"The project no longer has a plate {name}.")
        index = draft.index[(draft["plate"] == name) & _in_use(study)]
        parts = []
        if study.wells is not None:
            wells = study.wells.set_axis(study.plates.rows)
            wells.attrs = {}
            parts.append(wells[wells.index.isin(index)])
        if len(absent := index.difference(pd.Index(study.plates.rows, dtype=int))):
            unused = draft.loc[absent]
            target = (
                unused["target"].mask(unused["target"] == "", unused[DYE]).replace("", "target")
            )
            shown = unused[["plate", "well", "sample", *_MEASURED]]
            parts.append(shown.assign(role="unused", status="", target=target))
        rows = pd.concat(parts).sort_index() if len(parts) > 1 else parts[0]
        keys = [joined.keys[row] for row in rows.index]
        cells = [
            well if not key.repeat else f"{well} ({key.repeat + 1})"
            for well, key in zip(rows["well"].tolist(), keys, strict=True)
        ]
        missing = {x: np.nan for x in (*_MEASURED, "quantity", "dilution", "unit") if x not in rows}
        rows = rows.assign(**{"@key": pd.Series(keys, rows.index, object), "@cell": cells})
        return cls(name, rows.assign(**missing))

    @cached_property
    def results(self) -> pd.DataFrame:
        """One row for each key. Of the partitions of a well, the first stands for all."""
        return self.rows[~self.rows["@key"].duplicated()]

    @cached_property
    def places(self) -> dict[str, tuple[int, int]]:
        return self._grid[0]

    @property
    def shape(self) -> tuple[int, int]:
        return self._grid[1]

    @property
    def is_lettered(self) -> bool:
        """Whether the wells lie where their names say, and not merely in their order."""
        return self._grid[2]

    @cached_property
    def _grid(self) -> tuple[dict[str, tuple[int, int]], tuple[int, int], bool]:
        cells = self.results["@cell"].unique().tolist()
        matches = [POSITION.fullmatch(cell) for cell in cells]
        places = [
            (ROW_NAMES.index(match[1].upper()), int(match[2]) - 1)
            for match in matches
            if match and match[1].upper() in ROW_NAMES
        ]
        for height, width in PLATE_SHAPES:
            inside = all(row < height and 0 <= column < width for row, column in places)
            if inside and len(set(places)) == len(cells):
                return dict(zip(cells, places, strict=True)), (height, width), True
        width = next((width for height, width in PLATE_SHAPES if len(cells) <= height * width), 48)
        ordered = {cell: divmod(i, width) for i, cell in enumerate(cells)}
        return ordered, (-(-len(cells) // width), width), False

    def keys(self, cells: Collection[str], target: str = "") -> dict[str, list[RowKey]]:
        """Return the keys in each of these cells that has any, for one target or for all."""
        rows, keys = self.results, {cell: list[RowKey]() for cell in cells}
        columns: Sequence[list] = [rows[name].tolist() for name in ("@cell", "target", "@key")]
        for cell, own, key in zip(*columns, strict=True):
            if cell in keys and target in ("", own):
                keys[cell].append(key)
        return {cell: own for cell, own in keys.items() if own}
