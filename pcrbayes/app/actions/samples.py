"""Edits in the sample sheet."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from pcrbayes.app.actions.change import Change, block_of, number
from pcrbayes.app.wording import COLUMN_LABELS
from pcrbayes.errors import InputError
from pcrbayes.io import numerals
from pcrbayes.io.notes import count, listing, shorten
from pcrbayes.io.words import ALIASES, find_columns, key, label
from pcrbayes.project.sheet import Sheet, covariate_names, is_reserved
from pcrbayes.project.state import Project
from pcrbayes.project.study import Study

_AMOUNTS = ("sample_amount", "elution_volume", "template_volume")


def with_cells(project: Project, cells: Mapping[tuple[str, str], str]) -> Project:
    """Put text into the sheet, by column and sample. Numbers are kept with a decimal point."""
    sheet = dict(project.sheet)
    for column in dict.fromkeys(column for column, _ in cells):
        _check_name(column)
        texts = {sample: text for (own, sample), text in cells.items() if own == column}
        filled = {sample: text for sample, text in texts.items() if text}
        mark = numerals.decimal_mark(filled.values())
        if column in _AMOUNTS or all(map(numerals.readings, filled.values())):
            for sample, text in filled.items():
                what = f"The {column} of {shorten(sample)}"
                value = number(text, what, mark)
                if column in _AMOUNTS and value < 0:
                    raise InputError(f"{what} cannot be below zero.")
                texts[sample] = text if numerals.parse(text, ".") == value else label(value)
                texts[sample] = label(value) if "," in text else texts[sample]
        sheet[column] = sheet.get(column, {}) | texts
    return replace(project, sheet=sheet)


def _check_name(column: str) -> None:
    if not key(column) and not column.isalnum():
        raise InputError("Give the column a name, such as site.")
    if "`" in column or is_reserved(column):
        raise InputError(
            f'A column of the sample sheet cannot be called "{shorten(column)}". Targets, roles, '
            "quantities and dilutions are set on the plate map. Choose another name."
        )


def _column(study: Study, heading: str) -> str:
    """Return the column that a heading means, which may be a new one."""
    heading = label(heading)
    known = [*study.project.sheet, *([] if study.wells is None else covariate_names(study.wells))]
    names = {key(name): name for name in (*COLUMN_LABELS, *known) if key(name)}
    names = {key(text): names[key(name)] for name, text in COLUMN_LABELS.items()} | names
    return heading if heading in known else names.get(key(heading), heading)


def _sheet(study: Study) -> Sheet:
    if study.sheet is None:
        raise InputError("There are no samples yet. Add a plate first.")
    return study.sheet


def add_column(study: Study, column: str) -> Change:
    _check_name(name := _column(study, column))
    if name in _sheet(study).cells:
        raise InputError(f"The sheet already has the column {shorten(name)}.")
    return Change(replace(study.project, sheet=study.project.sheet | {name: {}}))


def remove_column(study: Study, column: str) -> Change:
    """Drop what was typed in a column. What the files say of it stays."""
    sheet = {name: cells for name, cells in study.project.sheet.items() if name != column}
    notice = f"Removed what was typed under {shorten(column)}. Undo brings it back."
    return Change(replace(study.project, sheet=sheet), [notice])


def set_cell(study: Study, sample: str, column: str, text: str) -> Change:
    return Change(with_cells(study.project, {(column, sample): label(text)}))


def paste_samples(study: Study, sample: str, column: str, text: str) -> Change:
    """Paste at a cell, which is in the names' own column if `column` is "".

    A block that has the samples' names is matched by them. Any other goes by position.
    """
    sheet, block = _sheet(study).cells, block_of(text)
    samples, columns = sheet.index.tolist(), list(sheet.columns)
    if sample not in samples or column not in ("", *columns):
        raise InputError("The sheet has changed since that cell was chosen. Paste again.")
    columns = columns[columns.index(column) if column else 0 :]
    names_at = _names_column(block, samples, into_names=not column)
    headed = _is_heading(study, block[0], names_at, samples, columns)
    headings, body = (block[0], block[1:]) if headed else (None, block)
    if names_at is None:
        while body and not any(body[-1]):
            body = body[:-1]
        rows = samples[samples.index(sample) :]
        if len(body) > len(rows):
            raise InputError(
                f"Nothing was pasted, because the block has {count(len(body), 'row')}, and there "
                f"are {len(rows):,} from {shorten(sample)} down. Copy the samples' names and the "
                "headings too, and the rows will be matched by name."
            )
    else:
        rows = [line[names_at] for line in body]
    places = [i for i in range(len(block[0])) if i != names_at]
    if headings is None and len(places) > len(columns):
        raise InputError(
            "Nothing was pasted, because the sheet has too few columns for the block. Copy it with "
            "its headings, or add the columns first."
        )
    names = [_column(study, headings[i]) for i in places] if headings else columns
    skipped = [name for name in names[: len(places)] if not name or is_reserved(name)]
    cells: dict[tuple[str, str], str] = {}
    known = set(samples)
    for row, line in zip(rows, body, strict=False):
        for i, name in zip(places, names, strict=False):
            wanted = row in known and name not in skipped
            if wanted and cells.setdefault((name, row), line[i]) != line[i]:
                raise InputError(
                    f"Nothing was pasted, because the block gives {shorten(row)} two different "
                    f"values of {shorten(name)}."
                )
    if not cells:
        raise InputError("Nothing was pasted, because the block has no covariate of any sample.")
    pasted = list(dict.fromkeys(row for _, row in cells))
    how = f"by position, from {pasted[0]} to {pasted[-1]}" if names_at is None else "by name"
    notices = [f"Pasted {listing(x for x, _ in cells)} for {count(len(pasted), 'sample')}, {how}."]
    if names_at is not None and (strange := [row for row in rows if row and row not in known]):
        notices.append(f"No well holds {listing(strange)}, so those rows were left out.")
    if skipped:
        notices.append(
            f"Left out the columns {listing(name or 'without a heading' for name in skipped)}. "
            "Targets, roles, quantities and dilutions are set on the plate map."
        )
    return Change(with_cells(study.project, cells), notices)


def _names_column(
    block: Sequence[Sequence[str]], samples: Sequence[str], into_names: bool
) -> int | None:
    """Find the block's column of sample names, if it has one."""
    headed = find_columns(block[0], {"sample": ALIASES["sample"]}).get("sample")
    first = [line[0] for line in block if line[0]]
    known = [name for name in set(first) & set(samples) if into_names or not name.isdigit()]
    if headed is not None and len(block) > 1:
        return headed
    if len(block[0]) > 1 and known and (into_names or 2 * len(known) >= len(first)):
        return 0
    if into_names:
        raise InputError(
            "Nothing was pasted, because the block does not begin with the names of these samples "
            "and a covariate. Samples are named on the plate map."
        )
    return None


def _is_heading(
    study: Study,
    line: Sequence[str],
    names_at: int | None,
    samples: Sequence[str],
    columns: Sequence[str],
) -> bool:
    if names_at is not None:
        named = find_columns([line[names_at]], {"sample": ALIASES["sample"]})
        return line[names_at] not in samples and bool(
            named or not columns or any(_column(study, cell) in columns for cell in line)
        )
    return any(_column(study, cell) in columns for cell in line if cell)
