"""An Excel workbook's cells as text. A formula stands for the value that was stored with it."""

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl  # type: ignore[import-untyped]

from koopman_gym.logs.cells import UNCALCULATED

_ROWS = 1_048_576  # Excel's own limit
_ZEROS = (0, datetime.time(), datetime.timedelta())  # As a cell's format may show it
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
_ASKS_FOR_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


def sheet_rows(packed: io.BytesIO) -> Iterator[tuple[str, Iterator[list[str]]]]:
    """Each sheet's title and rows."""
    archive = zipfile.ZipFile(packed)

    def holds(part: str, pattern: re.Pattern[bytes]) -> bool:
        names = (name for name in archive.namelist() if part in name.lower())
        return any(pattern.search(archive.read(name)) for name in names)

    book = openpyxl.load_workbook(packed, read_only=True, data_only=True)
    formulas: dict[str, set[tuple[int, int]]] = {}
    if holds("sheet", _FORMULA):  # openpyxl gives formulas or values, so these take another pass.
        for sheet in openpyxl.load_workbook(packed, read_only=True).worksheets:
            cells = itertools.chain.from_iterable(_rows(sheet))
            formulas[sheet.title] = {(c.row, c.column) for c in cells if c.data_type == "f"}
    # XlsxWriter stores 0 for every formula, and asks whoever opens the file to calculate them.
    has_placeholders = holds("workbook", _ASKS_FOR_CALCULATION) and not any(
        cell.value not in _ZEROS
        for sheet in book.worksheets
        if (places := formulas.get(sheet.title))
        for cell in itertools.chain.from_iterable(_rows(sheet))
        if cell.value is not None and (cell.row, cell.column) in places
    )
    for sheet in book.worksheets:
        yield sheet.title, _texts(sheet, formulas.get(sheet.title, set()), has_placeholders)


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # A sheet's stated size is often wrong.
    return itertools.islice(sheet.iter_rows(), _ROWS)


def _texts(
    sheet: Any, formulas: set[tuple[int, int]], has_placeholders: bool
) -> Iterator[list[str]]:
    def text(cell: Any, place: tuple[int, int]) -> str:
        # A formula that comes to "" has no value either, but it has a type.
        is_unset = cell.data_type != "str" if cell.value is None else has_placeholders
        return UNCALCULATED if is_unset and place in formulas else _text(cell.value)

    for line, row in enumerate(_rows(sheet), 1):
        yield [text(cell, (line, column)) for column, cell in enumerate(row, 1)]


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, bool):
        return str(int(value))
    return "" if value is None else " ".join(str(value).split())
