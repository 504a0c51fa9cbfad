"""The sentences that tell a user what was understood and what was left out."""

import re
from collections.abc import Iterable, Iterator

import pandas as pd

LONGEST_QUOTE = 60
# A guess is marked in its own text, so that the mark survives saving and a second reading.
GUESS = "Guess: "


class Notes:
    """Sentences in the order they were made, each once, and those of them that are warnings."""

    def __init__(self) -> None:
        self._sentences: dict[str, None] = {}
        self.warnings: list[str] = []
        self._provisional: dict[str, str] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._sentences)

    def add(self, *sentences: str) -> None:
        """Record what was understood or left out."""
        fresh = (sentence for sentence in sentences if GUESS + sentence not in self._sentences)
        self._sentences.update(dict.fromkeys(fresh))

    def supersede(self, topic: str, sentence: str) -> None:
        """Record a sentence in place of all those that begin with `topic`."""
        if sentence not in self._sentences:
            self._sentences = {
                old: None for old in self if not old.removeprefix(GUESS).startswith(topic)
            }
            self.add(sentence)

    def warn(self, sentence: str) -> None:
        """Record a likely mistake. One that an earlier reading recorded is not raised again."""
        if sentence not in self._sentences:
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
    pair = f"{shorten(theirs)}={shorten(ours)}"
    return f"--column {pair}" if re.fullmatch(r"[\w.=-]+", pair) else f'--column "{pair}"'


def count(number: int, noun: str) -> str:
    """Put a number before a noun.

    Examples
    --------
    >>> count(1, "well"), count(1200, "well")
    ('1 well', '1,200 wells')
    """
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Iterable[object], most: int = 6) -> str:
    """Name the first few distinct items.

    Examples
    --------
    >>> listing("ABACD", most=2)
    'A, B and 2 more'
    """
    distinct = list(dict.fromkeys(items))
    shown = ", ".join(shorten(item) for item in distinct[:most])
    return shown if len(distinct) <= most else f"{shown} and {len(distinct) - most:,} more"


def shorten(cell: object) -> str:
    """Make a cell's text fit into a message."""
    text = "".join(char if char.isprintable() else " " for char in str(cell)[: LONGEST_QUOTE + 1])
    return text if len(text) <= LONGEST_QUOTE else text[:LONGEST_QUOTE] + "…"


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
