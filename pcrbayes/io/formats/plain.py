"""Tables that people type: find the header, and tell wells from remarks."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, islice, pairwise, zip_longest

import pandas as pd

from pcrbayes.errors import InputError
from pcrbayes.io.formats.exports import could_be_header
from pcrbayes.io.formats.headings import CtHeading, ct_heading, split_replicate
from pcrbayes.io.formats.subtitles import take_subtitles
from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.table import (
    Row,
    Sheet,
    Table,
    check_last_row,
    check_row_lengths,
    cut,
    map_distinct,
    rename,
)
from pcrbayes.io.words import (
    ALIASES,
    POSITION,
    find_columns,
    is_blank_name,
    is_wells_table,
    key,
    label,
)

HEADER_SEARCH_ROWS = 200
# Rows at the foot of a table in which a lone "Total" is a sum and not a sample.
FOOT_ROWS = 4

_REMARK = r"# [a-z]|```|[=_*~]{3}"
_FRACTION = re.compile(r"\d+[.,]\d+")


def has_results(headings: Sequence[object]) -> bool:
    """Tell whether some heading names Ct values or counts."""
    return bool({"ct", "positives"} & set(find_columns(headings, ALIASES)))


def find_header(sheet: Sheet, columns: Mapping[str, str]) -> int | None:
    """Find the row that names the most columns, passing over titles and remarks."""

    def merit(i: int) -> tuple[bool, int, int]:
        row = [name for name in rename([label(cell) for cell in sheet.rows[i]], columns)[0] if name]
        cts = len(row) > 1 and any(map(ct_heading, row))
        return has_results(row) or cts, len(find_columns(row, ALIASES)), len(row)

    filled = islice((i for i, row in enumerate(sheet.rows) if any(row)), HEADER_SEARCH_ROWS)
    wordy = [i for i in filled if not any(_FRACTION.fullmatch(label(c)) for c in sheet.rows[i])]
    # A title such as "Ct values" must not win against a header with a column for each target.
    broad = [i for i in wordy if _filled(sheet.rows[i]) > 1]
    known = [i for i in broad if merit(i)[1]]
    return max(
        known or [i for i in broad if could_be_header(sheet.rows[i])] or wordy,
        key=merit,
        default=None,
    )


def find_plain(sheet: Sheet, columns: Mapping[str, str], notes: Notes) -> Table | None:
    """Cut out the table under a sheet's header."""
    header = find_header(sheet, columns)
    if header is None:
        return None
    sheet, header = _join_header_rows(sheet, header, notes)
    headings = rename([label(cell) for cell in sheet.rows[header]], columns)[0]
    body = [i for i in range(header + 1, len(sheet.rows)) if any(sheet.rows[i])]
    if any(map(any, sheet.rows[:header])):
        notes.add(f"{sheet.place(header)} is the header. What stands above it was skipped.")
    if _filled(sheet.rows[header]) == 1 and body and len(body) < body[-1] - header:
        notes.add(
            f"{sheet.source}: blank lines were skipped. In a table of one column, write a "
            "non-detect as Undetermined."
        )
    table = cut(sheet, header, body, columns)
    places = find_columns(headings, ALIASES)
    if has_results(headings) or any(map(ct_heading, headings)) or "sample" in places:
        check_row_lengths(sheet, header, body)
        check_last_row(sheet, body, needed=places.get("ct", 0) + 1)
    if body:
        _leave_out_remarks(table, sheet, header, body, notes)
    return table


def _join_header_rows(sheet: Sheet, header: int, notes: Notes) -> tuple[Sheet, int]:
    """Make one header of two rows, where names span columns such as Ct1, Ct2, Ct1, Ct2."""
    filled = list(islice((i for i, row in enumerate(sheet.rows) if any(row)), HEADER_SEARCH_ROWS))
    for top, bottom in pairwise(filled):
        if header not in (top, bottom):
            continue
        pairs = zip_longest(sheet.rows[top], sheet.rows[bottom], fillvalue="")
        upper, lower = zip(*((label(one), label(other)) for one, other in pairs), strict=True)
        spanned = [j for j, cell in enumerate(lower) if _is_replicate_or_ct(cell)]
        repeated = [j for j in spanned if lower.count(lower[j]) > 1]
        if not repeated or not upper[repeated[0]] or any(map(_FRACTION.fullmatch, lower)):
            continue
        owners: list[str] = list(accumulate(upper, lambda last, cell: cell or last))
        # A row of wells may have whole numbers too, but not under empty headings.
        numbers = all(lower[j].isdigit() for j in repeated) and all(upper[j] for j in repeated)
        if numbers or len({owners[j] for j in repeated}) < 2:
            continue
        first, second = (upper, lower) if header == top else (lower, upper)
        joined = [one or other for one, other in zip(first, second, strict=True)]
        for j, cell in enumerate(lower):
            if j >= repeated[0] and cell and (j in spanned or lower.count(cell) > 1):
                joined[j] = f"{owners[j]} {'rep ' * cell.isdigit()}{cell}"
        notes.guess(
            f"{sheet.place(top)} names the columns under it, so the two rows were joined: "
            f"{listing(joined[j] for j in repeated)}. To settle it, write such headings in one row."
        )
        rows = [*sheet.rows[:top], (), *sheet.rows[top + 1 :]]
        rows[bottom] = tuple(joined)
        return replace(sheet, rows=rows), bottom
    return sheet, header


def _is_replicate_or_ct(heading: str) -> bool:
    return ct_heading(heading) is not None or split_replicate(heading) == CtHeading("", True)


def _filled(row: Row) -> int:
    return len(row) - row.count("")


def _leave_out_remarks(
    table: Table, sheet: Sheet, header: int, body: Sequence[int], notes: Notes
) -> None:
    """Drop what would otherwise pass for a well: footnotes, means and repeated headers."""
    rows = [sheet.rows[i] for i in body]
    firsts = map_distinct(pd.Series([next(filter(None, row)) for row in rows], dtype=object), label)
    lone = pd.Series([_filled(row) == 1 for row in rows])
    lone &= ~firsts.str.fullmatch(f"{POSITION.pattern}|[0-9.,]+")
    headers = pd.Series([_same_header(row, sheet.rows[header]) for row in rows])
    if (titled := headers & lone.shift(fill_value=False)).any():
        raise InputError(
            f"{sheet.place(body[titled.argmax()])}: a second table begins, under a title of its "
            "own. Put all wells into one table, with a column such as target for the titles."
        )
    if is_wells_table(table.headings):
        table.leave_out(headers | lone, "remarks or headers, not wells", notes)
        return

    subtitles = pd.Series(False, lone.index)
    if any(map(ct_heading, table.headings)) and _filled(sheet.rows[header]) > 1:
        alone = pd.Series([_filled(row) == 1 for row in rows])
        alone &= ~firsts.str.lower().str.match(rf"{_REMARK}|[0-9.,]+$")
        if "well" in find_columns(table.headings, ALIASES):
            # Not POSITION, which a gene such as IL6 would match.
            alone &= ~firsts.str.fullmatch(r"[A-Pa-p]\d{1,2}")
        subtitles = take_subtitles(table, firsts.where(alone, "").tolist(), notes)
    # A target alone is a non-detect whose sample is named in a merged cell above.
    headings = table.headings[: len(sheet.rows[header])]
    for place in find_columns(headings, {"target": ALIASES["target"]}).values():
        targets = table.select({"target": place}).text("target").reset_index(drop=True)
        lone &= (place == 0) | (targets == "") | ~targets.isin(targets[~lone])
    # Where a row has a single label beside its Ct, that label alone is a whole non-detect.
    if len({"plate", "well", "sample", "target"} & set(find_columns(headings, ALIASES))) < 2:
        at_foot = lone[::-1].cummin()[::-1]
        after_gap = at_foot & pd.Series([not any(sheet.rows[i - 1]) for i in body])
        sentence = firsts.str.count(" ") >= 3
        sample = firsts.duplicated(keep=False) | map_distinct(firsts, is_blank_name)
        lone &= at_foot & (after_gap.cummax() | sentence) & ~sample
        lone &= _filled(sheet.rows[header]) > 1
    words = firsts.str.lower()
    sums = words.isin(["total", "sum", "sd", "stdev"]) & ~words.duplicated(keep=False)
    sums &= sums.index >= len(sums) - FOOT_ROWS
    others = lone | headers | sums | words.isin(["mean", "average"]) | words.str.match(_REMARK)
    others |= subtitles
    table.leave_out(others, "remarks, headers or summaries, not wells", notes)


def _same_header(row: Row, header: Row) -> bool:
    if not could_be_header(row):
        return False
    return [key(cell) for cell in row if cell] == [key(cell) for cell in header if cell]
