"""Say once, with a count, what the notes say of many files, sheets or plates."""

import re
from collections.abc import Collection

from pcrbayes.io.notes import Notes, Summary, count, listing

# With two, both sentences take no more room than their summary would.
FEWEST_TO_MERGE = 3

_MORE = r"(?: and (?P<{}>[\d,]+) more)?"
_NOUNS = "well|row|curve|melt|cell|reaction|result|partition|chamber|standard|Ct(?! cell)"
_PARTICULARS = re.compile(
    rf"(?:[\d,]+ of )?\b(?P<number>\d[\d,]*) (?P<noun>(?:[A-Za-z]+ ){{0,2}}?(?:{_NOUNS}))s?\b|"
    rf"\b(?P<unit>line|row|reaction|column)s? (?P<items>\d+(?:, \d+)*){_MORE.format('more')}|"
    rf"\b[A-P]\d\d?(?:, [A-P]\d\d?)*\b{_MORE.format('wells')}|"
    r"[\d.]+ to [\d.]+ nL"
)


def summarise(notes: Notes, plates: Collection[str]) -> tuple[list[str], list[str]]:
    """Give all the notes with the warnings last, and the warnings alone.

    Sentences are merged if they differ only in the source or plate that they are about, and in
    which and how many of its wells or lines.

    Examples
    --------
    >>> notes = Notes()
    >>> notes.add(*(f"{name}.csv: excluded 2 wells." for name in "abc"))
    >>> notes.sources |= {"a.csv", "b.csv", "c.csv"}
    >>> summarise(notes, [])[0]
    ['a.csv: excluded 2 wells. Likewise for 2 others (b.csv, c.csv): 6 wells in all.']
    """
    sources = [name for name in notes.sources if not name.isdigit()]
    places = re.compile(rf"(?<![\w/])({_any(sources)})(?!\w)|(?<=[Pp]late )({_any(plates)})(?!\w)")
    warned = set(notes.warnings)
    groups: dict[tuple[bool, str], list[str]] = {}
    for sentence in notes:
        alike = sentence not in notes.inherited and places.search(sentence)
        form = _PARTICULARS.sub("#", places.sub("@", sentence)) if alike else sentence
        groups.setdefault((sentence in warned, form), []).append(sentence)
    plain: list[str] = []
    warnings: list[str] = []
    for (is_warning, _), group in groups.items():
        sentences = _merge(group, places) if len(group) >= FEWEST_TO_MERGE else group
        # A saved fit keeps only the text of a summary, so its parts are found and merged again.
        if sentences is group or sentences[0] not in notes.inherited:
            (warnings if is_warning else plain).extend(sentences)
    return plain + warnings, warnings


def _any(names: Collection[str]) -> str:
    return "|".join(map(re.escape, sorted(filter(None, names), key=len, reverse=True))) or "(?!)"


def _merge(sentences: list[str], places: re.Pattern[str]) -> list[str]:
    # A file may be called "plate" or "run", so the subject is the name that varies most.
    mentions = zip(*([m[0] for m in places.finditer(one)] for one in sentences), strict=False)
    names = max((list(dict.fromkeys(column)) for column in mentions), key=len, default=[])
    if len(names) < FEWEST_TO_MERGE:
        return sentences
    _, *others = names
    text = f"{sentences[0]} Likewise for {count(len(others), 'other')} ({listing(others, most=3)})"
    sizes = [_size(places.sub("@", sentence)) for sentence in sentences]
    if noun := sizes[0][1]:
        text += f": {count(sum(size for size, _ in sizes), noun)} in all"
    return [Summary(f"{text}.", sentences)]


def _size(sentence: str) -> tuple[int, str]:
    """Give the first number of wells or lines that a sentence speaks of."""
    matches = list(_PARTICULARS.finditer(sentence))
    for match in matches:
        if match["number"]:
            return int(re.split(" ", match[0])[0].replace(",", "")), match["noun"]
    for match in matches:
        if match["unit"] and "left out" in sentence:
            more = int((match["more"] or "0").replace(",", ""))
            return match["items"].count(",") + 1 + more, match["unit"]
    return 0, ""
