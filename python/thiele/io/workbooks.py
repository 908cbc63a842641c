"""The cells of Excel workbooks."""

from __future__ import annotations

import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal
from xml.sax.saxutils import unescape

import fastexcel
import numpy as np
import polars as pl

from thiele.errors import InputError, check_choice
from thiele.io.cells import Cells
from thiele.io.files import located

_ERROR_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\bt="e"[^>]*>')
_BLOCK = 2**22


class Workbook:
    """A workbook whose sheets are read when asked for. `limit` bounds its unpacked bytes."""

    def __init__(self, path: Path, limit: int | None = None) -> None:
        self._path = path
        with self._reading():
            if limit is not None and zipfile.is_zipfile(path):
                with zipfile.ZipFile(path) as archive:
                    if sum(item.file_size for item in archive.infolist()) > limit:
                        raise InputError(f"{path} unpacks to more than {limit >> 20} MB")
            self._reader = fastexcel.read_excel(path.read_bytes())
        self.names = self._reader.sheet_names

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, OSError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"{self._path} cannot be read as a workbook: {reason}") from None

    def chosen(self, sheet: str | None) -> list[str]:
        """The sheet that was asked for, or else all."""
        if sheet is None:
            return self.names
        name = {name.casefold(): name for name in self.names}.get(sheet.casefold(), sheet)
        with located(self._path):
            check_choice("sheet", name, self.names)
        return [name]

    def _load(
        self, name: str, dtype: Literal["string", "float", "boolean"], rows: int | None = None
    ) -> fastexcel.ExcelSheet:
        return self._reader.load_sheet(
            name, header_row=None, skip_rows=0, dtypes=dtype, n_rows=rows
        )

    def _source(self, name: str) -> str:
        return f'{self._path}, sheet "{name}"' if len(self.names) > 1 else str(self._path)

    def first_rows(self, name: str, count: int) -> Cells:
        """The top of a sheet, as text alone."""
        with self._reading():
            text = self._load(name, "string", count).to_polars()
        return Cells(self._source(name), text, 1 + np.arange(text.height))

    def cells(self, name: str) -> Cells:
        """A whole sheet."""
        with self._reading():
            sheet = self._load(name, "string")
            text = sheet.to_polars()
            # As text, numbers are rounded. As floats, text such as "1.234" is parsed too. Only
            # cells stored as numbers or truth values can be read as booleans.
            values = self._load(name, "float").to_polars()
            stored = self._load(name, "boolean").to_polars()
            exact = values.select(
                pl.when(stored[key].is_not_null()).then(key) for key in values.columns
            )
            first = sheet.selected_columns[0].absolute_index if text.width else 0
            for column, rows in self._errors(name).items():
                if 0 <= column - first < text.width:
                    inside = [row for row in rows if 0 <= row < text.height]
                    marked = text.to_series(column - first).scatter(inside, "#ERROR")
                    text = text.with_columns(marked)
        return Cells(self._source(name), text, 1 + np.arange(text.height), exact)

    def _errors(self, name: str) -> dict[int, list[int]]:
        """The rows, by column, of cells such as #N/A, which the reader gives as empty."""
        found: dict[int, list[int]] = {}
        if not zipfile.is_zipfile(self._path):
            return found
        with zipfile.ZipFile(self._path) as archive:
            member = _member(archive, name)
            if member is None:
                return found
            with archive.open(member) as file:
                tail = b""
                while block := file.read(_BLOCK):
                    block = tail + block
                    tail = block[block.rfind(b"<") :][:1024]
                    for tag in _ERROR_CELL.findall(block) if b't="e"' in block else ():
                        if cell := re.search(rb'\br="([A-Z]+)(\d+)"', tag):
                            column = sum(26**k * (c - 64) for k, c in enumerate(cell[1][::-1]))
                            found.setdefault(column - 1, []).append(int(cell[2]) - 1)
        return found


def _member(archive: zipfile.ZipFile, name: str) -> str | None:
    """The file in an .xlsx archive that holds the sheet."""

    def tags(member: str, tag: str) -> list[dict[str, str]]:
        text = archive.read(member).decode(errors="replace") if member in members else ""
        found = re.findall(rf'<(?:\w+:)?{tag}\s((?:[^>"]|"[^"]*")*)>', text)
        return [dict(re.findall(r'(\w+)="([^"]*)"', attributes)) for attributes in found]

    members = archive.namelist()
    links = tags("xl/_rels/workbook.xml.rels", "Relationship")
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in tags("xl/workbook.xml", "sheet"):
        if unescape(sheet.get("name", ""), {"&quot;": '"', "&apos;": "'"}) == name:
            target = targets.get(sheet.get("id"), "")
            member = target[1:] if target.startswith("/") else f"xl/{target}"
            return member if member in members else None
    return None
