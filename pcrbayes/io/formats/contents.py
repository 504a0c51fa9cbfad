"""What the readers of formats are given, and what they give back."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from pcrbayes.io.carried import Partitions
from pcrbayes.io.notes import Notes
from pcrbayes.io.table import Sheet, Table


@dataclass
class Contents:
    """What one source holds.

    Attributes
    ----------
    tables : list of Table
        The results.
    curves, melts, clusters : list of Table
        The signals, and the sums of clusters of partitions, that are not yet matched to results.
    partitions : list of Partitions
    renamed : set
        The headings that `columns` renamed.
    exported, run_file : bool
        Whether the results are an instrument's, and whether they are from its run file.
    """

    tables: list[Table] = field(default_factory=list)
    curves: list[Table] = field(default_factory=list)
    melts: list[Table] = field(default_factory=list)
    clusters: list[Table] = field(default_factory=list)
    partitions: list[Partitions] = field(default_factory=list)
    renamed: set[str] = field(default_factory=set)
    exported: bool = False
    run_file: bool = False

    def __bool__(self) -> bool:
        return bool(self.parts or self.partitions)

    @property
    def parts(self) -> list[Table]:
        """All of its tables, of whatever kind."""
        return [*self.tables, *self.curves, *self.melts, *self.clusters]

    @property
    def unanalysed(self) -> bool:
        """Whether no result has a Ct, or a word for a non-detect."""
        return all("ct" in table and (table.text("ct") == "").all() for table in self.tables)


@dataclass
class Book:
    """The sheets or sections of one file, and the record of which have been used.

    Attributes
    ----------
    source : str
    sheets : sequence of Sheet
    columns, ct_from
        The options of `read`.
    notes : Notes
    terminated : bool
        Whether a text file ends with a line end.
    used : dict
        For the name of each sheet that a reader has taken, what it took from it.
    """

    source: str
    sheets: Sequence[Sheet]
    columns: Mapping[str, str]
    ct_from: str | None
    notes: Notes
    terminated: bool = True
    used: dict[str, str] = field(default_factory=dict)

    def free(self, *shared: str) -> list[Sheet]:
        """Give the sheets that no reader has taken, or has taken only for one of these uses."""
        return [sheet for sheet in self.sheets if self.used.get(sheet.name, "") in ("", *shared)]

    def take(self, names: Iterable[str], use: str) -> None:
        """Record that some sheets were used."""
        self.used = dict.fromkeys(names, use) | self.used
