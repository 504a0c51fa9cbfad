"""A file's column headings, for someone to choose from when the reader cannot."""

from pathlib import Path

from pcrbayes.errors import InputError
from pcrbayes.io.files import Documents, open_file
from pcrbayes.io.formats.exports import could_be_header
from pcrbayes.io.notes import Notes

_ROWS, _MOST = 100, 200


def headings_in(path: Path) -> tuple[str, ...]:
    """Return those of each sheet's fullest row of words, or none if the file has no sheets."""
    try:
        sheets = open_file(path, Notes())
    except InputError:
        return ()
    headings: list[str] = []
    for sheet in () if isinstance(sheets, Documents) else sheets:
        rows = [row for row in sheet.rows[:_ROWS] if could_be_header(row)]
        fullest = max(rows, key=lambda row: sum(map(bool, row)), default=())
        headings += [str(cell) for cell in fullest if cell]
    return tuple(dict.fromkeys(headings))[:_MOST]
