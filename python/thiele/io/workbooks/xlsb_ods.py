"""The sheets of .xlsb and .ods workbooks.

fastexcel reads them, once a survey has found that their corners are in proportion to their
cells. The survey also finds the errors, uncalculated formulas and merged cells that it passes by.
"""

from __future__ import annotations

import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

import fastexcel
import polars as pl

from thiele.io.options import Block, column_letters
from thiele.io.text import valueless
from thiele.io.workbooks import calamine
from thiele.io.workbooks.sheets import Entry, Sheet, check_spread, listed
from thiele.io.workbooks.xlsx import linked_members, member

_ROW, _SHEET, _MERGE, _VALUES, _ERRORS = 0, 156, 176, range(2, 12), (3, 11)
"""Kinds of record in [MS-XLSB]."""


@dataclass
class _Survey:
    visible: bool = True
    count: int = 0
    height: int = 0
    width: int = 0
    marked: list[Entry] = field(default_factory=list)
    merged: list[Block] = field(default_factory=list)

    def add(self, row: int, column: int) -> None:
        self.count += 1
        self.height, self.width = max(self.height, row + 1), max(self.width, column + 1)


class Surveyed:
    def __init__(self, archive: zipfile.ZipFile, content: bytes, source: str) -> None:
        self._content, self._source = content, source
        self._open_document = "content.xml" in archive.namelist()
        self._surveys = dict(_ods(archive) if self._open_document else _xlsb(archive))
        self.visible = {name: survey.visible for name, survey in self._surveys.items()}

    def sheet(self, name: str) -> Sheet:
        own = self._surveys[name]
        # Opening an .ods file lays out all of its sheets.
        for survey in self._surveys.values() if self._open_document else [own]:
            check_spread(survey.count, survey.height * survey.width, self._source, "save as .xlsx")
        values = calamine.read_entries(fastexcel.read_excel(self._content), name)
        marked = listed(own.marked)
        values = values.join(marked, on=["row", "column"], how="anti")
        return Sheet(pl.concat([values, marked]), own.merged)


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each record's kind and content. Kinds and sizes have seven bits to a byte."""
    at = 0
    while at < len(data):
        numbers = [0, 0]
        for k in range(2):
            for shift in range(0, 28, 7):
                numbers[k] |= (data[at] & 127) << shift
                at += 1
                if data[at - 1] < 128:
                    break
        yield numbers[0], data[at : at + numbers[1]]
        at += numbers[1]


def _xlsb(archive: zipfile.ZipFile) -> Iterator[tuple[str, _Survey]]:
    targets = linked_members(archive, "xl/workbook.bin")
    for kind, record in _records(archive.read("xl/workbook.bin")):
        if kind == _SHEET:
            state, _, size = struct.unpack_from("<III", record)
            link, name = record[12 : 12 + 2 * size], record[16 + 2 * size :]
            data = archive.read(member(archive, targets[link.decode("utf-16-le")]))
            yield name.decode("utf-16-le"), _xlsb_sheet(data, _Survey(state == 0))


def _xlsb_sheet(data: bytes, survey: _Survey) -> _Survey:
    row = 0
    for kind, record in _records(data):
        if kind == _ROW:
            (row,) = struct.unpack_from("<I", record)
        elif kind in _VALUES:
            (column,) = struct.unpack_from("<I", record)
            survey.add(row, column)
            if kind in _ERRORS:
                survey.marked.append(
                    (row, column, valueless.ERRORS.get(record[8], valueless.ERROR), None)
                )
        elif kind == _MERGE:
            top, bottom, left, right = struct.unpack_from("<4I", record)
            survey.merged.append(Block(slice(top, bottom + 1), slice(left, right + 1)))
    return survey


def _ods(archive: zipfile.ZipFile) -> Iterator[tuple[str, _Survey]]:
    survey, row, hidden = _Survey(), 0, set()
    with archive.open("content.xml") as file:
        for _, element in ElementTree.iterparse(file):
            tag = element.tag.rpartition("}")[2]
            if tag == "style" and any(_named(part).get("display") == "false" for part in element):
                hidden.add(_named(element).get("name"))
            elif tag == "table-row":
                _ods_row(element, row, survey)
                row += int(_named(element).get("number-rows-repeated", 1))
                element.clear()
            elif tag == "table":
                survey.visible = _named(element).get("style-name") not in hidden
                yield _named(element).get("name", ""), survey
                survey, row = _Survey(), 0


def _named(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def _ods_row(element: ElementTree.Element, row: int, survey: _Survey) -> None:
    down, column = int(_named(element).get("number-rows-repeated", 1)), 0
    for cell in element:
        facts = _named(cell)
        across = int(facts.get("number-columns-repeated", 1))
        if "value-type" in facts or "formula" in facts:
            survey.add(row + down - 1, column + across - 1)
            mark = None
            if "error" in (value for key, value in cell.items() if key.endswith("value-type")):
                mark = valueless.ERROR
            elif "value-type" not in facts and not len(cell):
                mark = f"{valueless.UNCALCULATED} {column_letters(column)}{row + 1}"
            if mark is not None:
                check_spread(1, len(survey.marked) + down * across, "the sheet", "save as .xlsx")
                rows, columns = range(row, row + down), range(column, column + across)
                survey.marked += [(i, j, mark, None) for i in rows for j in columns]
        height, width = (
            int(facts.get(f"number-{side}-spanned", 1)) for side in ("rows", "columns")
        )
        if height * width > 1:
            survey.merged.append(Block(slice(row, row + height), slice(column, column + width)))
        column += across
