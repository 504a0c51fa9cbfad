"""Everything that the user has given. Each record is immutable, so a change makes a new one."""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from typing import Literal, NamedTuple

MOST_BYTES = 200_000_000

type Role = Literal["unknown", "standard", "blank", "positive", "no_rt", "unused"]


class PlateKey(NamedTuple):
    """A plate, by its file and by its name within that file, which is "" if it has none."""

    file: str
    plate: str


class RowKey(NamedTuple):
    """One result of one well, as its file gives it. No edit, layout or other file changes this.

    `channel` is the dye, or else the file's name for the target. `repeat` counts earlier rows that
    agree in everything else.
    """

    file: str
    plate: str
    well: str
    channel: str
    repeat: int


@dataclass(frozen=True)
class Reading:
    """How one file is read. But for `as_layout`, these are the options of `pcrbayes.read`."""

    columns: dict[str, str] = field(default_factory=dict)
    cycles: float | None = None
    partition_volume: float | None = None
    ct_from: Literal["instrument", "curves"] | None = None
    calls_from: Literal["amplitudes", "instrument"] | None = None
    thresholds: dict[str, float] = field(default_factory=dict)
    as_layout: bool = False


@dataclass(frozen=True)
class File:
    """A file of any kind. Its `name` has its folders, with slashes, and is only ever a label.

    A layout by well describes the `plates` listed here. With None it describes those of its own
    plate column, or else all.
    """

    name: str
    content: bytes = field(repr=False)
    reading: Reading = field(default_factory=Reading)
    plates: tuple[PlateKey, ...] | None = None

    @cached_property
    def digest(self) -> str:
        return sha256(self.content).hexdigest()


@dataclass(frozen=True)
class Edit:
    """What the user has said of one row. A field that is None is left to the files."""

    sample: str | None = None
    target: str | None = None
    role: Role | None = None
    quantity: float | None = None
    unit: str | None = None
    dilution: float | None = None
    excluded: bool | None = None
    reason: str | None = None


@dataclass(frozen=True)
class Settings:
    """The options of `pcrbayes.read` that hold for a whole study."""

    max_ct: float | None = None
    sample_from: tuple[str, ...] = ()
    name_pattern: str | None = None


@dataclass(frozen=True)
class Question:
    """The user's answers. None is an answer not yet given, for which a default may be shown.

    Attributes
    ----------
    compare, factor
        The column whose groups are compared, or "" for single samples, and a second factor.
    together, within, crossed
        A grouping factor such as the site, the factor in which it is nested, and a crossed one.
    time, shape, trend_by, own_slopes
        For a trend: its column and form, the groups that each have one, and whether each level of
        `together` has its own slope.
    digital_volume, reaction_volume
        The µL of extract in a digital PCR reaction, and those of the whole reaction.
    calibration
        The name of a saved fit among the files.
    slopes, intercepts
        Standard curves by target, used if `known_curve` is set.
    """

    kind: Literal["amount", "compare", "trend", "copy_number", "formula"] | None = None
    compare: str | None = None
    baseline: str | None = None
    factor: str | None = None
    together: str | None = None
    within: str | None = None
    crossed: str | None = None
    time: str | None = None
    shape: Literal["smooth", "line"] = "smooth"
    trend_by: str | None = None
    own_slopes: bool = True
    formula: str | None = None
    reference: tuple[str, ...] = ()
    control: str | None = None
    per_source: bool | None = None
    sample_amount: float | None = None
    sample_unit: str | None = None
    elution_volume: float | None = None
    template_volume: float | None = None
    recovery: float | None = None
    digital_volume: float | None = None
    reaction_volume: float | None = None
    calibration: str | None = None
    known_curve: bool = False
    slopes: dict[str, float] = field(default_factory=dict)
    intercepts: dict[str, float] = field(default_factory=dict)
    random_seed: int = 1


@dataclass(frozen=True)
class Project:
    """The whole state of an analysis.

    Attributes
    ----------
    sheet
        The cells that the user typed into the sample sheet, by column and then by sample.
    simulated
        Whether this is the demo, whose wells must never serve a user's samples.
    """

    name: str = ""
    files: tuple[File, ...] = ()
    edits: dict[RowKey, Edit] = field(default_factory=dict)
    sheet: dict[str, dict[str, str]] = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)
    question: Question = field(default_factory=Question)
    simulated: bool = False

    def file(self, name: str | None) -> File | None:
        return next((file for file in self.files if file.name == name), None)
