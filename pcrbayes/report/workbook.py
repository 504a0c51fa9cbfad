"""A fit's tables and methods as one Excel workbook, in which text is never a formula or a link."""

import re
from collections.abc import Iterator
from io import BytesIO
from math import isinf
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from xlsxwriter import Workbook

from pcrbayes.report import cautions, facts, methods, overview
from pcrbayes.report.checklist import checklist
from pcrbayes.report.text import interval
from pcrbayes.results.analysis import TABLES, Analysis
from pcrbayes.results.flags import explain
from pcrbayes.results.presence import RULES

MARK = "Written by pcrbayes"
# Excel's limits for a sheet and for a cell.
_MAX_ROWS, _MAX_CHARACTERS = 1_048_575, 32_767
# Cells store every digit. These are the display formats, keyed by the smallest magnitude of each.
_NUMBER_FORMATS = {1e9: "0.00E+00", 1e3: "#,##0", 10: "0.00", 0.01: "0.000", 0: "0.00E+00"}
_MAX_COLUMN_WIDTH, _PROSE_WIDTH = 60, 110
# The indent leaves room for a heading's filter button.
_RIGHT = {"align": "right", "indent": 2}


def workbook(fit: Analysis) -> bytes:
    content = BytesIO()
    tables = {
        name: getattr(fit, name)() for name in TABLES if fit.has(name) and name != "contrasts"
    }
    if facts.has_contrasts(fit):
        tables["contrasts"] = fit.contrasts()
    with Workbook(content, {"in_memory": True}) as book:
        book.set_properties({"title": overview.heading(fit), "comments": MARK})
        forms = {
            form: book.add_format({"num_format": f"{form}_W_W", "align": "right"})
            for form in ("0", *_NUMBER_FORMATS.values())
        }
        for name in filter(tables.__contains__, TABLES):
            _table(book, name.title(), _readable(fit, name, tables[name]), forms)
        _prose(book, _about(fit, tables))
        for sheet in book.worksheets():
            sheet.set_landscape()
            sheet.fit_to_pages(1, 0)
            if not fit.converged:
                sheet.set_tab_color("#b3261e")
    return content.getvalue()


def _readable(fit: Analysis, name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Insert each result as text before its numbers, which alone do not show that it is a bound."""
    if name not in ("wells", "diagnostics"):
        # A contrast's flags do not say which of its ends is the bound.
        shown, bound = (facts.contrasts(fit), "bound") if name == "contrasts" else (table, "flags")
        rows = shown[["estimate", "lower", "upper", bound]].itertuples(index=False)
        results = [interval(*row) for row in rows]
        table.insert(table.columns.get_loc("estimate"), "result (95% interval)", results)
    return table


def _table(book: Workbook, name: str, table: pd.DataFrame, forms: dict[str, Any]) -> None:
    sheet = book.add_worksheet(name)
    bold = {"bold": True, "bg_color": "#e6e9ed", "bottom": 1}
    left, right = book.add_format(bold), book.add_format(bold | _RIGHT)
    for column, (heading, values) in enumerate(table.head(_MAX_ROWS).items()):
        _text(sheet, 0, column, str(heading), right if values.dtype.kind in "fiu" else left)
        width = len(str(heading)) + 4
        for row, value in enumerate(values.tolist(), 1):
            if isinstance(value, bool | np.bool_):
                _text(sheet, row, column, "yes" if value else "no")
            elif value is None or pd.isna(value) is True:
                continue
            elif isinstance(value, Real) and not isinf(value):
                size = abs(float(value))
                form = next(form for least, form in _NUMBER_FORMATS.items() if size >= least)
                sheet.write_number(
                    row, column, value, forms["0" if size < 1e3 and size % 1 == 0 else form]
                )
                width = max(width, 13)
            elif isinstance(value, Real):
                _text(sheet, row, column, str(value).replace("inf", "∞"), forms["0"])
            else:
                _text(sheet, row, column, str(value))
                width = max(width, len(str(value)) + 2)
        sheet.set_column(column, column, min(width, _MAX_COLUMN_WIDTH))
    sheet.freeze_panes(1, 0)
    sheet.repeat_rows(0)
    sheet.autofilter(0, 0, min(len(table), _MAX_ROWS), table.shape[1] - 1)


def _text(sheet: Any, row: int, column: int, text: str, *form: Any) -> None:
    text = text.encode(errors="replace").decode()[:_MAX_CHARACTERS]
    if text.startswith("<r>"):  # which XlsxWriter would take for its own markup
        sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:], *form)
    elif text:
        sheet.write_string(row, column, text, *form)


def _about(fit: Analysis, tables: dict[str, pd.DataFrame]) -> Iterator[tuple[str, list[str]]]:
    verdict = cautions.verdict(fit)
    raised = [*verdict.advice, *map(str, verdict.cautions)]
    yield overview.heading(fit), [overview.scope(fit), verdict.heading, *raised]
    # Excel limits the height of a row, so the paragraph is split into rows of five sentences.
    sentences = re.split(r"(?<=\.) (?=[A-Z])", methods.paragraph(fit))
    yield "Methods", [" ".join(sentences[i : i + 5]) for i in range(0, len(sentences), 5)]
    yield "Calls", [f"{call}: {rule}" for call, rule in RULES.items()]
    flags = pd.concat([table["flags"] for table in tables.values() if "flags" in table])
    yield "Flags", [f"{flag}: {meaning}" for flag, meaning in explain(flags).items()]
    yield "MIQE items", [f"{item}: {value}" for _, item, value in checklist(fit)]
    yield "How the input was read", fit.design.wells.attrs.get("notes", [])


def _prose(book: Workbook, sections: Iterator[tuple[str, list[str]]]) -> None:
    sheet, row = book.add_worksheet("Methods"), 0
    title = book.add_format({"bold": True, "font_size": 13})
    wrapped = book.add_format({"text_wrap": True, "valign": "top"})
    sheet.set_column(0, 0, _PROSE_WIDTH)
    sheet.hide_gridlines(2)
    for heading, lines in sections:
        if lines:
            _text(sheet, row, 0, heading, title)
            for i, line in enumerate(lines, row + 1):
                _text(sheet, i, 0, line, wrapped)
                sheet.set_row(i, min(15 * (len(line) // _PROSE_WIDTH + 1) + 2, 400))
            row += len(lines) + 2
