"""The sheets of .xls workbooks, read by xlrd."""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Iterator
from typing import Any

import xlrd

from thiele.io.options import Block, column_letters
from thiele.io.text import valueless
from thiele.io.workbooks.sheets import Entry, Sheet, listed

# The record in which a spreadsheet names the engine that calculated the workbook.
_RECALCULATED = b"\xc1\x01\x08\x00\xc1\x01"
# A program that cannot calculate stores empty text for each formula, after its row and column.
_EMPTY_FORMULA = re.compile(rb"\x06\x00..(....)..\x03.....\xff\xff", re.DOTALL)


class Xls:
    def __init__(self, content: bytes) -> None:
        try:
            self._book = xlrd.open_workbook(
                file_contents=content, logfile=io.StringIO(), formatting_info=True, ragged_rows=True
            )
        except Exception as error:  # A damaged file fails in any of xlrd's assertions and lookups.
            raise ValueError(str(error) or "it is damaged") from None
        found = () if _RECALCULATED in content else _EMPTY_FORMULA.findall(content)
        self._uncalculated = {struct.unpack("<HH", place) for place in found}
        self.visible = {sheet.name: sheet.visibility == 0 for sheet in self._book.sheets()}

    def sheet(self, name: str) -> Sheet:
        sheet = self._book.sheet_by_name(name)
        merged = [Block(slice(*span[:2]), slice(*span[2:])) for span in sheet.merged_cells]
        return Sheet(listed(self._entries(sheet)), merged)

    def _entries(self, sheet: Any) -> Iterator[Entry]:
        for row in range(sheet.nrows):
            cells = zip(sheet.row_types(row), sheet.row_values(row), strict=True)
            for column, (kind, value) in enumerate(cells):
                if kind == xlrd.XL_CELL_NUMBER:
                    yield row, column, f"{value:.15g}" if value % 1 else f"{value:.0f}", value
                elif kind == xlrd.XL_CELL_DATE:
                    yield row, column, self._date(value), None
                elif kind == xlrd.XL_CELL_BOOLEAN:
                    yield row, column, "true" if value else "false", None
                elif kind == xlrd.XL_CELL_ERROR:
                    yield row, column, valueless.ERRORS.get(value, valueless.ERROR), None
                elif kind == xlrd.XL_CELL_TEXT and value:
                    yield row, column, value, None
                elif kind == xlrd.XL_CELL_TEXT and (row, column) in self._uncalculated:
                    yield (
                        row,
                        column,
                        f"{valueless.UNCALCULATED} {column_letters(column)}{row + 1}",
                        None,
                    )

    def _date(self, days: float) -> str:
        try:
            return str(xlrd.xldate_as_datetime(days, self._book.datemode))
        except (OverflowError, ValueError):
            return valueless.ERROR
