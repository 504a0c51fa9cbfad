"""Tables with a row for each partition: Bio-Rad's amplitude files, and plain ones."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pcrbayes.errors import InputError
from pcrbayes.io.carried import Partitions, channel_of
from pcrbayes.io.formats.digital import DROPLET, OLD_DROPLET
from pcrbayes.io.formats.headings import mentions_ct
from pcrbayes.io.formats.naming import DYE_NAME
from pcrbayes.io.formats.readings import parse_readings, reading_mark
from pcrbayes.io.notes import Notes, count, listing, shorten
from pcrbayes.io.table import Sheet, Table, check_row_lengths, check_size, cut, rename
from pcrbayes.io.text import DELIMITERS
from pcrbayes.io.words import ALIASES, BOOLEANS, find_columns, key, label, meaning

MOST_CHANNELS = 6
HEADER_ROWS, SNIFFED = 40, 1 << 14
# No well has so many replicate Cts, and none of digital PCR so few partitions.
FEWEST_PARTITIONS = 100
# No Ct is so high.
BEYOND_CTS = 100
# The values of `Call`, whose package would import SciPy.
NEGATIVE, UNCLASSIFIED, POSITIVE = 0, 1, 3
# The call in each of QuantaSoft's clusters, which go round the quadrants from 1.
CLUSTERS = {
    "Ch1": (UNCLASSIFIED, NEGATIVE, POSITIVE, POSITIVE, NEGATIVE),
    "Ch2": (UNCLASSIFIED, NEGATIVE, NEGATIVE, POSITIVE, POSITIVE),
}
# Sorted amplitudes thin out towards the top, so the last 30 span more than twice as much as the
# tighter of the 20 such blocks before them. This finds about four in five cuts of real files, and
# none in 3,000 whole wells that were simulated.
TAIL, BLOCKS, THINNING = 30, 20, 2.0

_BIO_RAD = re.compile(r"(ch|assay)\damplitude")
_QX_MANAGER = re.compile(r"(?i)ch\damplitude")
_AMPLITUDE = re.compile(r"(?i)[ _.(-]*(amplitudes?|fluovalue)[ _.)-]*")
_SIGNAL = r"rfu|fluorescence|intensity"
_LONG = {
    "partition": "(partition|droplet)(id|no|number|index)?",
    "channel": "channel(id)?",
    "invalid": "(is)?invalid",
    "call": "ispositive|positive|call",
    "cluster": "cluster",
}
_CALLS = {
    **dict.fromkeys(["0", "n", "neg", "negative", "false", "no"], NEGATIVE),
    **dict.fromkeys(["1", "p", "pos", "positive", "true", "yes"], POSITIVE),
    **dict.fromkeys(["u", ""], UNCLASSIFIED),
}


def amplitude_columns(headings: Sequence[str]) -> dict[int, str]:
    """Find the columns that could hold amplitudes, with the channel or target that each names.

    Examples
    --------
    >>> amplitude_columns(["well", "Assay1 Amplitude", "amplitude_KRAS"])
    {1: 'Ch1', 2: 'KRAS'}
    """
    names = {
        i: _AMPLITUDE.sub(" ", name).strip(" ()")
        for i, name in enumerate(headings)
        if _AMPLITUDE.search(name) and "mean" not in key(name)
    }
    names = names or {
        i: name
        for i, name in enumerate(headings)
        if name and (re.fullmatch(DYE_NAME, name) or re.fullmatch(r"ch(annel)?\d", key(name)))
    }
    names = names or dict.fromkeys(find_columns(headings, {"it": _SIGNAL}).values(), "")
    if not names or any(map(mentions_ct, headings)):
        return {}
    if find_columns(headings, {"it": "positives|cycle(no|num|number)?|temp(erature)?"}):
        return {}
    return {
        i: name if re.fullmatch(DYE_NAME, name) else channel_of(name) or name
        for i, name in names.items()
    }


def quick_table(text: str, source: str, columns: Mapping[str, str]) -> Table | None:
    """Cut a table of amplitudes out of a text, many times faster than cell by cell.

    Gives None for any other text, and for one with a fault that the slow way will name.
    """
    lines = io.StringIO(text[:SNIFFED], newline=None).readlines()[:HEADER_ROWS]
    try:
        for number, line in enumerate(lines, 1):
            if not _has_words([line]):
                continue
            delimiter = max(DELIMITERS[::-1], key=line.count) if re.search("[\t;|]", line) else ","
            cells = next(csv.reader([line], delimiter=delimiter), [])
            headings, mapped = rename([label(cell) for cell in cells], columns)
            if (places := amplitude_columns(headings)) and len(headings) > 1:
                rows = list(csv.reader(lines[number:], delimiter=delimiter))
                sample = [row[i].strip() for row in rows for i in places if i < len(row)]
                if any(re.search(r"\d[.,](\d\d?|\d{4,})$", cell) for cell in sample) or not any(
                    re.search("[.,]", cell) for cell in sample
                ):
                    mark = reading_mark([*sample])
                    frame = _frame(text, number, len(headings), delimiter, mark, list(places))
                    check_size(source, len(frame))
                    frame.columns = headings
                    return Table(frame, source, "line", delimiter, mapped=mapped)
                return None
    except (csv.Error, ValueError):
        pass
    return None


def _frame(
    text: str, header: int, width: int, delimiter: str, mark: str, numeric: list[int]
) -> pd.DataFrame:
    *_, body = re.split(r"\r\n?|\n", text, maxsplit=header)
    first = re.split(r"[\r\n]", body[:SNIFFED], maxsplit=1)[0]
    frame = pd.read_csv(
        io.BytesIO(body.encode()),
        sep=delimiter,
        decimal=mark,
        header=None,
        names=range(max(width, first.count(delimiter) + 1)),
        dtype={i: float if i in numeric else "category" for i in range(width)},
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    if frame.iloc[:, width:].notna().any(axis=None):
        raise ValueError("A row is longer than the header.")
    frame.index += header + 1
    return frame.iloc[:, :width].dropna(how="all")


def _has_words(cells: Sequence[object]) -> bool:
    """Rule out rows of numbers quickly."""
    return bool(re.search(r"[^\W\d_eE]", " ".join(cell for cell in cells if isinstance(cell, str))))


def sheet_table(sheet: Sheet, columns: Mapping[str, str]) -> Table | None:
    """Cut a table of amplitudes out of a sheet."""
    for i, row in enumerate(sheet.rows[:HEADER_ROWS]):
        if not _has_words(row):
            continue
        headings = rename([label(cell) for cell in row], columns)[0]
        below = [other for other in sheet.rows[i + 1 : i + HEADER_ROWS] if any(other)][:1]
        # A title may speak of amplitudes too, but no numbers stand right under it.
        numbers = all(re.match(r"[-+]?[.,]?\d|$", label(row[-1])) for row in below)
        if amplitude_columns(headings) and (sum(map(bool, headings)) > 1 or numbers):
            body = [j for j in range(i + 1, len(sheet.rows)) if any(sheet.rows[j])]
            if is_bio_rad(headings):
                check_row_lengths(sheet, i, body)
            elif any(any(sheet.rows[j][len(row) :]) for j in body):
                return None
            return cut(sheet, i, body, columns)
    return None


def is_bio_rad(headings: Sequence[str]) -> bool:
    """Tell whether a header is that of QuantaSoft's or QX Manager's amplitudes."""
    return any(_BIO_RAD.fullmatch(key(name)) for name in headings)


def find_partitions(table: Table, notes: Notes, *, terminated: bool = True) -> list[Partitions]:
    """Split a table into its wells. There are none if its rows are not partitions."""
    places = amplitude_columns(table.headings)
    known = find_columns(table.headings, ALIASES | _LONG)
    if not places:
        return []
    bio_rad = is_bio_rad(table.headings)
    keys = [known[name] for name in ("plate", "well") if name in known]
    keys += [known["sample"]] if "sample" in known and "well" not in known else []
    long = [known[name] for name in ("target", "dye", "channel") if name in known]
    if len(places) > 1 or any(places.values()):
        long = []
    wells = _groups(table, keys)
    values, unreadable = parse_readings(table.cells.iloc[:, list(places)].to_numpy())
    if not bio_rad:
        said = any(_AMPLITUDE.search(name) for name in table.headings) or "partition" in known
        bright = np.mean(np.abs(values) > BEYOND_CTS) > 0.5 if values.size else False
        if len(values) < FEWEST_PARTITIONS * max(len(wells), 1) or not (said or bright):
            return []
    _check(table, places, values, unreadable, whole=bio_rad and not keys)
    if not terminated:
        _check_end(table, notes)
    if "invalid" in known:
        marks = _column(table, known["invalid"]).map("it", lambda cell: meaning(cell, BOOLEANS))
        values[(marks == "true").to_numpy()] = np.nan
    if (absent := np.isnan(values).all(axis=1)).any():
        notes.add(
            f"{table.source}: left out {count(int(absent.sum()), 'partition')} with no amplitude."
        )

    calls = _calls(table, places, known)
    spent = {*places, *long, *calls, *(known[name] for name in _LONG if name in known)}
    labels = _labels(table, wells, spent, known)
    old = any(key(name).startswith("assay") for name in table.headings)
    partitions = []
    for rows, well_labels in zip(wells, labels, strict=True):
        rows = rows[~absent[rows]]
        used = np.flatnonzero(~np.isnan(values[rows]).all(axis=0))
        if not len(used):
            raise InputError(
                f"{table.source} has no amplitudes for {listing(well_labels.values())}."
            )
        well = Partitions(
            table.source,
            well_labels,
            [list(places.values())[j] or "Ch1" for j in used],
            values[rows][:, used],
            {
                name: made[rows]
                for named in calls.values()
                for name, made in named.items()
                if (made[rows] >= 0).any()
            },
            volume=(OLD_DROPLET if old else DROPLET) if bio_rad else None,
            qx_manager=all(_QX_MANAGER.fullmatch(table.headings[i]) for i in places),
        )
        well.seems_cut = bio_rad and _stops_short(well.amplitudes[:, 0])
        partitions += _by_channel(well, table, rows, long[0], known) if long else [well]
    return partitions


def _column(table: Table, place: int) -> Table:
    return table.select({"it": place})


def _groups(table: Table, keys: Sequence[int]) -> list[NDArray]:
    """Give the positions of the rows that share their cells in some columns."""
    numbers = np.zeros(len(table.cells), np.int64)
    for place in keys:
        column = _column(table, place)
        codes, names = pd.factorize(column.map("it", label))
        if "" in names and len(names) > 1:
            heading = shorten(table.headings[place])
            column.refuse(column.text("it") == "", "it", f"the partition has no {heading}.")
        numbers = pd.factorize(numbers * len(names) + codes)[0]
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def _check(
    table: Table, places: Mapping[int, str], values: NDArray, unreadable: NDArray, *, whole: bool
) -> None:
    if not np.isfinite(values).any() and not unreadable.any():
        raise InputError(f"{table.source} has a header, but no droplets. Export it again.")
    if len(places) > MOST_CHANNELS or len(set(places.values())) < len(places):
        raise InputError(
            f"{table.source} has amplitudes under {listing(table.headings[i] for i in places)}. "
            f"Give one column for each of up to {MOST_CHANNELS} channels."
        )
    for j, place in enumerate(places):
        if unreadable[:, j].any():
            _column(table, place).refuse(
                pd.Series(unreadable[:, j]), "it", 'amplitude "{}" is not a number.'
            )
        if whole and (empty := np.isnan(values[:, j])).any() and not empty.all():
            _column(table, place).refuse(
                pd.Series(empty),
                "it",
                "an amplitude is missing, so the file is damaged or cut short. Export it again.",
            )


def _check_end(table: Table, notes: Notes) -> None:
    """Look at a last line that has no line end."""
    filled = table.cells.iloc[-2:].map(lambda cell: pd.notna(cell) and cell != "").sum(axis=1)
    place = f"{table.source}, {table.row_word} {table.cells.index[-1]}"
    if filled.iloc[-1] < filled.iloc[0]:
        raise InputError(f"{place}: the last row is incomplete, so the file seems cut short.")
    if is_bio_rad(table.headings):
        notes.warn(f"{place}: the file has no last line end, so it may have been cut short.")


def _stops_short(amplitudes: NDArray) -> bool:
    """Tell whether sorted amplitudes end within a cluster. The last row itself may be damaged."""
    steps = np.diff(amplitudes[:-1])
    if len(steps) < TAIL * (BLOCKS + 1) or not (steps >= 0).all():
        return False
    spans = steps[-TAIL * (BLOCKS + 1) :].reshape(-1, TAIL).sum(axis=1)
    return bool(0 < spans[-1] < THINNING * np.quantile(spans[:-1], 0.25))


def _calls(
    table: Table, places: Mapping[int, str], known: Mapping[str, int]
) -> dict[int, dict[str, NDArray]]:
    """Find the columns of the instrument's calls. Each gives those of some channels or targets."""
    if "cluster" in known:
        place = known["cluster"]
        codes, names = pd.factorize(table.cells.iloc[:, place], use_na_sentinel=False)
        if not set(map(label, names)) <= set("01234"):
            return {place: {}}
        numbers = [int(label(name)) for name in names]
        return {
            place: {
                name: np.array(calls, np.int8)[numbers][codes] for name, calls in CLUSTERS.items()
            }
        }
    if all(_QX_MANAGER.fullmatch(table.headings[i]) for i in places) and "well" not in known:
        # Each target's name heads a column of calls. In any other table that may be a covariate.
        others = set(range(len(table.headings))) - {*places, *known.values()}
        named = {i: table.headings[i] for i in sorted(others)}
    else:
        only = next(iter(places.values())) or "Ch1"
        named = {known["call"]: only} if "call" in known and len(places) == 1 else {}
    by_column = {}
    for i, name in named.items():
        column = _column(table, i)
        calls = column.map("it", lambda cell: _CALLS.get(label(cell).lower(), -1)).to_numpy(np.int8)
        if name and (calls >= 0).all() and column.map("it", lambda cell: cell != "").any():
            by_column[i] = {name: calls}
    return by_column


def _labels(
    table: Table, wells: Sequence[NDArray], spent: set[int], known: Mapping[str, int]
) -> list[dict[str, object]]:
    """Give each well the columns that do not differ between its partitions."""
    labels: list[dict[str, object]] = [{} for _ in wells]
    for i, heading in enumerate(table.headings):
        if i in spent or not heading:
            continue
        codes, names = pd.factorize(_column(table, i).map("it", label))
        if all(np.ptp(codes[rows]) == 0 for rows in wells):
            for well_labels, rows in zip(labels, wells, strict=True):
                well_labels[heading] = names[codes[rows[0]]]
        elif i in known.values():
            raise InputError(
                f"{table.source}: {shorten(heading)} differs between the partitions of one well. "
                "If they are from different plates, add a plate column."
            )
    return labels


def _by_channel(
    well: Partitions, table: Table, rows: NDArray, place: int, known: Mapping[str, int]
) -> list[Partitions]:
    """Unfold a well that has a row for each partition and channel."""
    well_table = replace(table, cells=table.cells.iloc[rows])
    members = _groups(well_table, [place])
    names = [label(well_table.cells.iat[member[0], place]) for member in members]
    if place != known.get("target"):
        names = [channel_of(name) if name.isdigit() else name for name in names]
    well.named_by = "target" if place == known.get("target") else "dye"
    made = next(iter(well.calls.values()), None)
    if "partition" not in known or len(names) > MOST_CHANNELS:
        # Nothing tells which amplitudes belong to one partition.
        return [
            replace(
                well,
                channels=[name or "Ch1"],
                amplitudes=well.amplitudes[member],
                calls={} if made is None else {name or "Ch1": made[member]},
            )
            for name, member in zip(names, members, strict=True)
        ]
    numbers = _column(well_table, known["partition"])
    codes, distinct = pd.factorize(numbers.cells["it"], use_na_sentinel=False)
    amplitudes, calls = np.full((len(distinct), len(names)), np.nan), {}
    for j, (name, member) in enumerate(zip(names, members, strict=True)):
        twice = np.zeros(len(rows), bool)
        twice[member] = pd.Index(codes[member]).duplicated()
        numbers.refuse(pd.Series(twice), "it", "partition {} comes twice for one well and channel.")
        amplitudes[codes[member], j] = well.amplitudes[member, 0]
        if made is not None:
            calls[name] = np.full(len(distinct), -1, np.int8)
            calls[name][codes[member]] = made[member]
    return [replace(well, channels=names, amplitudes=amplitudes, calls=calls)]
