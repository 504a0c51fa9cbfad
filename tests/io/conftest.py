"""Helpers that write small files. Every fixture in this folder is invented, not an extract."""

import io
import warnings
import zipfile
from textwrap import dedent

import openpyxl
import pandas as pd
import pytest

from pcrbayes.errors import InputWarning
from pcrbayes.io import read, write_csv


@pytest.fixture
def write(tmp_path):
    """Write bytes, or indented text in which → stands for a tab."""

    def write(content, name="plate.csv"):
        if isinstance(content, str):
            content = dedent(content).lstrip("\n").replace("→", "\t").encode()
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return path

    return write


@pytest.fixture
def read_text(write):
    """Read a table given as text."""
    return lambda text, **options: read(write(text), **options)


@pytest.fixture
def read_guessing(read_text):
    """Read a table that must be warned of, with a guess that matches a pattern."""

    def read_guessing(text, guess, **options):
        with pytest.warns(InputWarning, match=f"Guess: .*{guess}") as caught:
            wells = read_text(text, **options)
        assert set(str(caught.pop().message).splitlines()) <= set(wells.attrs["notes"])
        return wells

    return read_guessing


@pytest.fixture
def survives(tmp_path):
    """Check that a wells table is the same when read again, as it is and from CSV."""

    def survives(wells):
        again = read(wells)
        pd.testing.assert_frame_equal(again, wells, check_exact=True)
        assert again.attrs == wells.attrs
        write_csv(wells, tmp_path / "saved.csv")
        pd.testing.assert_frame_equal(read(tmp_path / "saved.csv"), wells, check_exact=True)

    return survives


@pytest.fixture(scope="session")
def workbook():
    """Make the bytes of a workbook from each sheet's rows."""

    def workbook(sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(buffer := io.BytesIO())
        return buffer.getvalue()

    return workbook


@pytest.fixture(scope="session")
def archive():
    """Make the bytes of a zip archive from its members."""

    def archive(members):
        with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as zip_:
            for name, content in members.items():
                zip_.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
        return buffer.getvalue()

    return archive


@pytest.fixture(scope="session")
def rows():
    """Give some columns as a list of tuples, with None for NaN so that they compare equal."""

    def rows(wells, columns):
        cells = wells[columns.split()].astype(object)
        return list(cells.where(cells.notna(), None).itertuples(index=False, name=None))

    return rows


@pytest.fixture(scope="session")
def notes():
    """Give a table's notes as one text."""
    return lambda wells: "\n".join(wells.attrs["notes"])


@pytest.fixture(scope="session")
def read_warned():
    """Read, and give the table with the lines that were warned of."""

    def read_warned(source, **options):
        with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
            wells = read(source, **options)
        return wells, [line for warning in caught for line in str(warning.message).splitlines()]

    return read_warned


@pytest.fixture
def write_all(write, tmp_path):
    """Write files by their paths within a folder, and give that."""

    def write_all(files, folder="study"):
        for name, content in files.items():
            write(content, f"{folder}/{name}")
        return tmp_path / folder

    return write_all
