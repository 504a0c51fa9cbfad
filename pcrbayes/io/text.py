"""Decode a text file and split it into cells, whatever its encoding, separator and line ends."""

import codecs
import csv
import io
import re
from itertools import islice, pairwise

from charset_normalizer import from_bytes

from pcrbayes.errors import InputError
from pcrbayes.io.notes import Notes, count
from pcrbayes.io.table import Row, Sheet, check_size
from pcrbayes.io.words import ALIASES, key
from pcrbayes.io.writer import unguard

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
CODE_PAGES = ["cp1252", "cp1251", "cp1250", "cp1253", "cp932", "gbk", "cp949", "cp950"]
DELIMITERS = "\t;,|"
SAMPLE_LINES = 200
SAMPLE_BYTES = 1 << 16

_KNOWN_HEADING = re.compile("|".join(" ".join(ALIASES.values()).split()))
_NUMBER = re.compile(r"[-+\d.,;\t |eE]*")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_CONTROLS = "".join(map(chr, [*range(0x09), *range(0x0E, 0x1A)]))


def decode_text(data: bytes, source: str, notes: Notes) -> str:
    """Decode a text file, and refuse any other."""
    check_size(source, max(data.count(b"\n"), data.count(b"\r")) - 1)
    # DOS programs end a file with Ctrl-Z.
    text = _decode(data, source, notes).lstrip("\ufeff").rstrip("\x1a\0")
    # Looking for each character by itself is many times faster than the pattern.
    if any(char in text for char in _CONTROLS) and (binary := re.search(f"[{_CONTROLS}]", text)):
        line = text.count("\n", 0, binary.start()) + 1
        raise InputError(
            f"{source} is not a text table, an Excel workbook or RDML, or it is damaged: line "
            f"{line} holds binary data. Export the results as CSV, text or Excel."
        )
    return text


def split_text(text: str, source: str) -> Sheet:
    r"""Split a delimited text into rows of stripped cells.

    Examples
    --------
    >>> split_text("Sample;Ct\rå;25,3", "plate.csv").rows
    [('Sample', 'Ct'), ('å', '25,3')]
    """
    try:
        lines = list(islice(io.StringIO(text[: 16 * SAMPLE_BYTES], newline=None), SAMPLE_LINES))
        delimiter = max(DELIMITERS, key=lambda delimiter: _merit(lines, delimiter))
        if not _merit(lines, delimiter)[0] and (header := _spaced_header(lines)) is not None:
            return _split_at_spaces(text, source, header)
        return _split(text, source, delimiter)
    except csv.Error as error:
        raise InputError(f"{source} cannot be split into cells ({error}).") from None


def _decode(data: bytes, source: str, notes: Notes) -> str:
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    start = data[:SAMPLE_BYTES]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8"):
            raise InputError(
                f"{source} begins as {error.encoding.upper()} text, but byte {error.start:,} "
                "is not valid in it. The file is damaged or cut short: save it again."
            ) from None
    # Text in a code page almost never forms valid UTF-8 by chance.
    text = data.decode(errors="replace")
    invalid = text.count("\ufffd")
    if encoding or len(text) - len(text.encode("ascii", errors="ignore")) > 2 * invalid:
        notes.add(f"{source} has {count(invalid, 'byte')} that UTF-8 does not allow, now \ufffd.")
        return text
    page = _code_page(data)
    notes.add(
        f"{source} is not UTF-8, and was read in the Windows code page {page}. "
        "If names look wrong, save it as UTF-8."
    )
    return data.decode(page, errors="replace")


def _code_page(data: bytes) -> str:
    if re.search(rb"\bC\xf2[\s,;\"]", data):  # Thermo's "Cт"
        return "cp1251"
    # A lone µ or é is too little for a statistical guess, which then picks exotic alphabets.
    if not re.search(rb"[\x80-\xff]{3}", data):
        return "cp1252"
    guess = from_bytes(data[:SAMPLE_BYTES], cp_isolation=CODE_PAGES).best()
    return guess.encoding if guess else "cp1252"


def _is_known(cell: str) -> bool:
    # Most cells are numbers, which this rules out quickly.
    return not _NUMBER.fullmatch(cell) and bool(_KNOWN_HEADING.fullmatch(key(cell)))


def _merit(lines: list[str], delimiter: str) -> tuple[int, ...]:
    """Rate the best header that a separator makes: by its known names, then by its cells."""
    rows = [next(csv.reader([line], delimiter=delimiter), []) for line in lines] or [[]]
    known, width = max((len({key(c) for c in row if _is_known(c)}), len(row)) for row in rows)
    # A header of targets has no known name, and a decimal comma splits only the rows under it.
    wordy = [len(row) for row in rows if not any(re.match(r"\d+\b", cell) for cell in row)]
    # Nor has the header of a plate-shaped grid.
    wordy += [len(row) for row in rows if row[:4] == ["", "1", "2", "3"]]
    return known, width if known else 0, max(wordy, default=0), width


def _words(line: str) -> tuple[str, ...]:
    return tuple(quoted or bare for quoted, bare in _WORD.findall(line))


def _spaced_header(lines: list[str]) -> int | None:
    """Find the header of a table whose columns are separated by spaces, if that is what it is."""
    rows = [_words(line) for line in lines]
    known = [sum(map(_is_known, row)) * (len(row) > 1) for row in rows]
    if not any(known):
        return None
    header = max(range(len(rows)), key=lambda i: (known[i], i))
    body = [line for line in lines[header + 1 :] if line.strip()]
    # A comma between digits may be a decimal mark.
    spaced = [
        len(_words(line)) > 1 and not re.search(r"[\t;|]|(?<!\d),|,(?!\d)", line) for line in body
    ]
    numeric = any(re.fullmatch(r"[\d.,]+", word) for line in body for word in _words(line))
    return header if numeric and 2 * sum(spaced) > len(body) else None


def _split_at_spaces(text: str, source: str, header: int) -> Sheet:
    """Split at spaces, provided that no name has one and no cell is empty, which would shift it."""
    lines = io.StringIO(text, newline=None).readlines()
    rows = [_words(line) for line in lines]
    body = [i for i in range(header + 1, len(rows)) if rows[i]]
    # R's write.table quotes its headings, and leaves out that of the row names.
    if lines[header].startswith('"') and {len(rows[i]) for i in body} == {len(rows[header]) + 1}:
        rows[header] = ("", *rows[header])
    faults = [i for i in body if len(rows[i]) != len(rows[header])]
    if any(one and _is_known(one + other) for one, other in pairwise(rows[header]) if key(other)):
        faults.insert(0, header)
    if faults:
        raise InputError(
            f"{source}, line {faults[0] + 1}: the columns are separated by spaces, and here a name "
            "has a space in it or a cell is empty, so they cannot be told apart. Save the table "
            "with commas or tabs."
        )
    return Sheet(source, rows, range(1, len(rows) + 1), delimiter=" ")


def _split(text: str, source: str, delimiter: str) -> Sheet:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    guarded = "'" in text
    rows: list[Row] = []
    lines, line = [], 1
    for cells in reader:
        # A stray quote would swallow the rows up to the next one, and they would be lost.
        if reader.line_num > line or (cells and cells[-1].endswith("\n")):
            separators = max(len(rows[-1]) - 1, 1) if rows else 1
            if any("\n" in cell and cell.count(delimiter) >= separators for cell in cells):
                raise InputError(f'{source}, line {line}: a quote (") is opened and not closed.')
        stripped = map(str.strip, cells)
        rows.append(tuple(map(unguard, stripped) if guarded else stripped))
        lines.append(line)
        line = reader.line_num + 1
    return Sheet(source, rows, lines, delimiter=delimiter, terminated=text.endswith(("\r", "\n")))
