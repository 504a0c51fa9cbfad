"""The sentences that tell a user what was understood and what was left out."""

import re
from collections.abc import Iterable, Iterator
from typing import Self

import pandas as pd

LONGEST_QUOTE = 60
# A guess is marked in its own text, so that the mark survives saving and a second reading.
GUESS = "Guess: "


class Summary(str):
    """One sentence that stands for the like sentences about many sources, which are its `parts`."""

    parts: tuple[str, ...]

    def __new__(cls, text: str, parts: Iterable[str] = ()) -> Self:
        self = super().__new__(cls, text)
        self.parts = tuple(parts)
        return self

    def __deepcopy__(self, memo: dict) -> Self:
        # pandas copies the notes in most operations.
        return self


class Notes:
    """Sentences in the order they were made, each once, and those of them that are warnings."""

    def __init__(self) -> None:
        self._sentences: dict[str, None] = {}
        self.warnings: list[str] = []
        self._provisional: dict[str, str] = {}
        self.inherited: set[str] = set()
        # The names of the files and sheets that the sentences are about.
        self.sources: set[str] = set()

    def __iter__(self) -> Iterator[str]:
        return iter(self._sentences)

    def add(self, *sentences: str) -> None:
        """Record what was understood or left out."""
        fresh = (one for one in sentences if not (self._has(one) or self._has(GUESS + one)))
        self._sentences.update(dict.fromkeys(fresh))

    def inherit(self, sentences: Iterable[str]) -> None:
        """Record the notes of an earlier reading, which are neither repeated nor warned of."""
        for sentence in sentences:
            self._sentences[sentence] = None
            self.inherited |= {sentence, *(sentence.parts if isinstance(sentence, Summary) else ())}

    def _has(self, sentence: str) -> bool:
        return sentence in self._sentences or sentence in self.inherited

    def supersede(self, topic: str, sentence: str) -> None:
        """Record a sentence in place of all those that begin with `topic`."""
        if sentence not in self._sentences:
            self._sentences = {
                old: None for old in self if not old.removeprefix(GUESS).startswith(topic)
            } | {sentence: None}
            self.warnings = [old for old in self.warnings if old in self._sentences]

    def warn(self, sentence: str) -> None:
        """Record a likely mistake. One that an earlier reading recorded is not raised again."""
        if not self._has(sentence):
            self.warnings.append(sentence)
        self.add(sentence)

    def guess(self, sentence: str) -> None:
        """Warn of a reading that the source does not settle, and that would change the results."""
        self.warn(GUESS + sentence)

    def provisional(self, place: str, sentence: str) -> str:
        """Mark a sentence about the instrument's results, which raw signals may yet replace."""
        self._provisional |= {sentence: place, GUESS + sentence: place}
        return sentence

    def withdraw(self, place: str) -> None:
        """Take back the provisional sentences about a place."""
        self._sentences = {old: None for old in self if self._provisional.get(old) != place}
        self.warnings = [old for old in self.warnings if old in self._sentences]

    def adopt(self, other: "Notes") -> None:
        """Record another's sentences, its warnings as warnings."""
        self._provisional |= other._provisional
        for sentence in other:
            (self.warn if sentence in other.warnings else self.add)(sentence)


def flag(theirs: str, ours: str) -> str:
    """Spell the option that renames a column.

    Examples
    --------
    >>> print(flag("Wert", "ct"), flag("eel", "eel Ct"))
    --column Wert=ct --column "eel=eel Ct"
    """
    return "--column " + quoted(f"{shorten(theirs)}={shorten(ours)}")


def quoted(value: str) -> str:
    """Put quotes around an option's value, if a shell needs them."""
    return value if re.fullmatch(r"[\w.,=-]+", value) else f'"{value}"'


def count(number: int, noun: str) -> str:
    """Put a number before a noun.

    Examples
    --------
    >>> count(1, "well"), count(1200, "well")
    ('1 well', '1,200 wells')
    """
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Iterable[object], most: int = 6, longest: int = LONGEST_QUOTE) -> str:
    """Name the first few distinct items.

    Examples
    --------
    >>> listing("ABACD", most=2)
    'A, B and 2 more'
    """
    distinct = list(dict.fromkeys(items))
    shown = ", ".join(shorten(item, longest) for item in distinct[:most])
    return shown if len(distinct) <= most else f"{shown} and {len(distinct) - most:,} more"


def shorten(cell: object, longest: int = LONGEST_QUOTE) -> str:
    """Make a cell's text fit into a message."""
    text = "".join(char if char.isprintable() else " " for char in str(cell)[: longest + 1])
    return text if len(text) <= longest else text[:longest] + "…"


def census(wells: pd.DataFrame) -> str:
    """Count what a wells table holds."""
    sizes = [
        count(len(wells.drop_duplicates(["plate", "well"])), "well"),
        *(count(wells[name].nunique(), name) for name in ("plate", "sample", "target")),
    ]
    roles, statuses = (
        ", ".join(f"{rows:,} {word}" for word, rows in wells[name].value_counts().items())
        for name in ("role", "status")
    )
    return (
        f"Read {count(len(wells), 'row')}: {', '.join(sizes)}. Roles: {roles}. Status: {statuses}."
    )
