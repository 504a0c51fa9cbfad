"""Make the reader's messages name wells of the plate map where they name lines of a file."""

import re
from functools import partial

import pandas as pd

from pcrbayes.io.draft import LINE, PLACE
from pcrbayes.project.joining import Joined

_MENTION = re.compile(r"\b(line|row|well|reaction)s? \w")

# The plate and the well of each row that a line gave. A line of a wide table gives several.
type _Wells = dict[str, list[tuple[str, str]]]


def name_wells(sentence: str, joined: Joined | None) -> str:
    """Replace each mention of a file's lines by the wells that they became, if they became any."""
    if joined is None or not _MENTION.search(sentence):
        return sentence
    draft = joined.draft
    for place in draft[PLACE].unique():
        source, _, word = place.rpartition(", ")
        single, listed = f"{place} " in sentence, re.search(rf"\b{word}s? \d", sentence)
        if not single and not (listed and source in sentence):
            continue
        rows = draft[draft[PLACE] == place]
        wells = _wells_by_line(rows)
        sentence = re.sub(rf"{re.escape(place)} (\w+)", partial(_one_well, wells), sentence)
        # A list is of this source's lines only if the sentence begins with the source.
        if re.match(rf"(Guess: )?{re.escape(source)}[:,] (?!left out)", sentence):
            replacement = partial(_listed_wells, wells, rows["plate"].nunique() > 1)
            lines = rf"(?<=\(){word}s? (\d+(?:, \d+)*)|(?<=, ){word}s (\d+(?:, \d+)*)"
            sentence = re.sub(lines, replacement, sentence)
    return sentence


def _wells_by_line(rows: pd.DataFrame) -> _Wells:
    wells: _Wells = {}
    for line, plate, well in rows[[LINE, "plate", "well"]].drop_duplicates().to_numpy().tolist():
        wells.setdefault(str(line), []).append((plate, well))
    return wells


def _one_well(wells: _Wells, mention: re.Match[str]) -> str:
    if mention[1] not in wells:
        return mention[0]
    plate, well = wells[mention[1]][0]
    return f"Plate {plate}, well {well}"


def _listed_wells(wells: _Wells, with_plates: bool, mention: re.Match[str]) -> str:
    lines = (mention[1] or mention[2]).split(", ")
    if any(len(wells.get(line, ())) != 1 for line in lines):
        return mention[0]
    places = dict.fromkeys(wells[line][0] for line in lines)
    names = [f"{well} of plate {plate}" if with_plates else well for plate, well in places]
    return f"well{'s' * (len(names) > 1)} {', '.join(names)}"
