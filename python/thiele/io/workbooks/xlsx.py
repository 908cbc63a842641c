"""The sheets of .xlsx workbooks.

fastexcel decodes the values. It is blind to formulas, errors and merged cells, and its memory
follows a sheet's corners. So the cells are picked out here, and it is given them as one column.
"""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree import ElementTree

import fastexcel
import polars as pl

from thiele.io.options import Block, column_letters, column_position
from thiele.io.text import valueless
from thiele.io.workbooks import calamine
from thiele.io.workbooks.sheets import Sheet, listed, range_of

_BLOCK = 2**22
_PREFIX = r"(?:[A-Za-z0-9_]+:)?"
_TAG = rf"<{_PREFIX}row(?:\s[^>]*)?/?>|<{_PREFIX}c(?:\s[^>]*)?/>"
_CELL = rf"<{_PREFIX}c(?:\s[^>]*)?>(?s:.*?)</{_PREFIX}c>"
_ROW_END = re.compile(rf"(?s:.*)</{_PREFIX}row>".encode())
_MERGED = re.compile(rf"""<{_PREFIX}mergeCell\s[^>]*?ref=["']([^"']*)""")
_MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
_LINKS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def linked_members(archive: zipfile.ZipFile, book: str) -> dict[str, str]:
    """The file in the archive that each of the book's links leads to."""
    folder, name = posixpath.split(book)
    links = ElementTree.fromstring(archive.read(member(archive, f"{folder}/_rels/{name}.rels")))
    return {
        link.get("Id", ""): posixpath.normpath(posixpath.join(folder, link.get("Target", "")))
        for link in links
    }


def member(archive: zipfile.ZipFile, name: str) -> str:
    """The archive's own spelling of a file's name."""
    spellings = {own.replace("\\", "/").casefold(): own for own in archive.namelist()}
    key = name.lstrip("/").casefold()
    return spellings.get(key) or spellings.get(key.removeprefix("xl/"), name)


class Xlsx:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        book = ElementTree.fromstring(archive.read(member(archive, "xl/workbook.xml")))
        targets = linked_members(archive, "xl/workbook.xml")
        self._members: dict[str, str] = {}
        self.visible: dict[str, bool] = {}
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
            self._members[sheet.attrib["name"]] = member(archive, targets.get(link, ""))
            self.visible[sheet.attrib["name"]] = sheet.get("state", "visible") == "visible"

        def flag(tag: str, name: str) -> bool:
            return any(found.get(name) in ("1", "true") for found in book.iterfind(f"{{*}}{tag}"))

        self._from_1904 = flag("workbookPr", "date1904")
        # A program that cannot calculate stores 0 for each formula, and asks for this.
        self._awaits_calculation = flag("calcPr", "fullCalcOnLoad")

    def sheet(self, name: str) -> Sheet:
        merged: list[Block] = []
        pending: list[Block] = []
        places, column, last_row = [], io.BytesIO(), 0
        with self._archive.open(self._members[name]) as file, zipfile.ZipFile(column, "w") as copy:
            self._write_book(copy)
            with copy.open("xl/sheet.xml", "w", force_zip64=True) as out:
                out.write(f'<worksheet xmlns="{_MAIN}"><sheetData>'.encode())
                for text in _whole_rows(file):
                    merged += map(range_of, _MERGED.findall(text) if "mergeCell" in text else ())
                    cells, last_row = _placed(text, last_row)
                    cells = cells.with_columns(mark=_mark(self._awaits_calculation))
                    pending += map(range_of, _array_ranges(cells))
                    plain = pl.when(pl.col("mark").is_null()).then("xml").otherwise(pl.lit(""))
                    rows = cells.select(("<row>" + plain + "</row>").str.join(""))
                    out.write(rows.item().encode())
                    places.append(cells.drop("xml"))
                out.write(b"</sheetData></worksheet>")
        if not any(part.height for part in places):
            return Sheet(listed([]))
        values = calamine.read_entries(fastexcel.read_excel(column.getvalue()), "cells")
        return Sheet(_entries(pl.concat(places), values), merged, pending)

    def _write_book(self, copy: zipfile.ZipFile) -> None:
        """All of a workbook but its one sheet, with this one's shared text and number formats."""
        copy.writestr(
            "xl/workbook.xml",
            f'<workbook xmlns="{_MAIN}" xmlns:r="{_LINKS}">'
            f'<workbookPr date1904="{self._from_1904:d}"/>'
            '<sheets><sheet name="cells" sheetId="1" r:id="a"/></sheets></workbook>',
        )
        link = '<Relationships><Relationship Id="a" Type="{}" Target="{}"/></Relationships>'
        copy.writestr("_rels/.rels", link.format(f"{_LINKS}/officeDocument", "xl/workbook.xml"))
        copy.writestr("xl/_rels/workbook.xml.rels", link.format(f"{_LINKS}/worksheet", "sheet.xml"))
        for name in ("xl/sharedStrings.xml", "xl/styles.xml"):
            if (own := member(self._archive, name)) in self._archive.namelist():
                # Room would be taken for as many strings as the file claims to have.
                copy.writestr(name, self._archive.read(own).replace(b"uniqueCount", b"claim", 1))


def _whole_rows(file: IO[bytes]) -> Iterator[str]:
    carried: list[bytes] = []
    while block := file.read(_BLOCK):
        if end := b"row>" in block and _ROW_END.match(block):
            yield b"".join([*carried, end[0]]).decode()
            carried, block = [], block[end.end() :]
        carried.append(block)
    yield b"".join(carried).decode()


def _placed(text: str, last_row: int) -> tuple[pl.DataFrame, int]:
    """The `row` and `column` from 0 of each cell with content, its `xml`, and the last row."""
    found = pl.Series("xml", [text]).str.extract_all(f"{_TAG}|{_CELL}")[0]
    xml, position = pl.col("xml"), pl.int_range(pl.len(), dtype=pl.Int64)
    tags = (
        found.alias("xml")
        .to_frame()
        .with_columns(
            opens=xml.str.contains(rf"^<{_PREFIX}row"),
            address=xml.str.extract(r"""^[^>]*?\sr\s*=\s*["']([^"']*)""").str.to_uppercase(),
        )
    )
    letters = tags["address"].str.strip_chars_end("0123456789")
    known = {name: column_position(name) for name in letters.drop_nulls().unique()}
    if not all(re.fullmatch("[A-Z]{0,3}", name) for name in known):
        raise ValueError("a cell has an address that no sheet has")
    opens, count = pl.col("opens"), pl.col("opens").cum_sum().cast(pl.Int64)
    number = pl.col("address").str.strip_chars_start("ABCDEFGHIJKLMNOPQRSTUVWXYZ").cast(pl.Int64)
    stated = letters.replace_strict(known, default=None, return_dtype=pl.Int64)
    # A row or cell without an address follows the one before it.
    row = (pl.when(opens).then(number) - count).forward_fill().fill_null(last_row) + count
    column = (pl.when(opens).then(-1).otherwise(stated) - position).forward_fill() + position
    tags = tags.with_columns(row=number.fill_null(row) - 1, column=column)
    cells = tags.filter(~opens, ~xml.str.ends_with("/>"), pl.col("row") >= 0).select(
        "row", "column", xml.str.replace(r"""^([^>]*?)\sr\s*=\s*["'][^"']*["']""", "${1}")
    )
    return cells.drop_nulls(), tags["row"][-1] + 1 if tags.height else last_row


def _mark(awaits_calculation: bool) -> pl.Expr:
    """The mark for each cell that holds an error or an uncalculated formula."""
    xml = pl.col("xml")

    def of_type(kind: str) -> pl.Expr:
        return xml.str.contains(rf"""^[^>]*\st\s*=\s*["'](?:{kind})["']""")

    stored = xml.str.contains(rf"<{_PREFIX}(?:v(?:\s[^>/]*)?>\s*[^<\s]|is[\s>])")
    if awaits_calculation:
        lacking = ~stored | xml.str.contains(rf"<{_PREFIX}v>0(?:\.0*)?<")
    else:
        lacking = ~stored & ~(of_type("str") & xml.str.contains(rf"<{_PREFIX}v[\s/>]"))
    error = (
        pl.when(of_type("e")).then(xml).str.extract(">(#[^<]*)<").str.extract(valueless.PATTERN, 0)
    )
    return (
        pl.when(of_type("e"))
        .then(error.fill_null(valueless.ERROR))
        .when(xml.str.contains(rf"<{_PREFIX}f[\s/>]") & lacking)
        .then(pl.lit(valueless.UNCALCULATED))
    )


def _array_ranges(cells: pl.DataFrame) -> pl.Series:
    """The ranges that uncalculated array formulas would fill."""
    formulas = cells.filter(pl.col("mark") == valueless.UNCALCULATED)["xml"]
    arrays = formulas.filter(formulas.str.contains("""t=["'](?:array|dataTable)"""))
    return arrays.str.extract(r"""\sref=["']([^"']*)""").drop_nulls()


def _entries(places: pl.DataFrame, values: pl.DataFrame) -> pl.DataFrame:
    """The values, which are in the order of the places, and the marks."""
    read = places.select("row", "column")[values["row"]].hstack(values.select("text", "number"))
    marked = [
        (
            row,
            at,
            f"{mark} {column_letters(at)}{row + 1}" if mark == valueless.UNCALCULATED else mark,
        )
        for row, at, mark in places.drop_nulls("mark").rows()
    ]
    return pl.concat([read, listed((*entry, None) for entry in marked)])
