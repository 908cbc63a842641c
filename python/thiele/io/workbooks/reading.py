"""The cells of workbooks, whatever their format."""

from __future__ import annotations

import io
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol
from xml.etree.ElementTree import ParseError

import fastexcel
import polars as pl

from thiele import limits
from thiele.errors import InputError, check_choice
from thiele.io.files import located
from thiele.io.options import Block
from thiele.io.text.cells import Cells
from thiele.io.workbooks.sheets import Sheet, grid
from thiele.io.workbooks.xlsb_ods import Surveyed
from thiele.io.workbooks.xlsx import Xlsx, member

_MOST_PACKED = 100
"""Sheets unpack to some 5 to 30 times their size."""

_DAMAGE = (
    *(fastexcel.FastExcelError, pl.exceptions.PolarsError, pl.exceptions.PanicException),
    *(zipfile.BadZipFile, zlib.error, ParseError, struct.error),
    *(OSError, EOFError, LookupError, ValueError, RuntimeError),
)


class _Format(Protocol):
    visible: dict[str, bool]

    def sheet(self, name: str) -> Sheet: ...


class Workbook:
    """A workbook whose sheets are read when asked for. `limit` bounds its unpacked bytes."""

    def __init__(self, path: Path, limit: int | None = None) -> None:
        self._path = path
        self._last: tuple[str, Sheet] | None = None
        with self._reading():
            self._format = self._open(path.read_bytes(), limit)
        self.names = list(self._format.visible)
        self.hidden = [name for name in self.names if not self._format.visible[name]]

    def _open(self, content: bytes, limit: int | None) -> _Format:
        if not content.startswith(b"PK"):
            from thiele.io.workbooks.xls import Xls

            return Xls(content)
        archive = zipfile.ZipFile(io.BytesIO(content))
        limit = limit or max(4 * limits.FILE_BYTES, _MOST_PACKED * len(content))
        if sum(item.file_size for item in archive.infolist()) > limit:
            raise InputError(f"{self._path} unpacks to more than {limit >> 20} MB")
        names = archive.namelist()
        if member(archive, "xl/workbook.xml") in names:
            return Xlsx(archive)
        if "xl/workbook.bin" in names or "content.xml" in names:
            return Surveyed(archive, content, str(self._path))
        raise ValueError("it is an archive of other files. Unpack it first.")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except _DAMAGE as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"{self._path} cannot be read as a workbook: {reason}") from None

    def chosen(self, sheet: str | None) -> list[str]:
        """The sheet that was asked for, or else all that are not hidden."""
        if sheet is None:
            return [name for name in self.names if name not in self.hidden] or self.names
        name = {name.casefold(): name for name in self.names}.get(sheet.casefold(), sheet)
        with located(self._path):
            check_choice("sheet", name, self.names)
        return [name]

    def cells(self, name: str, block: Block | None = None, header_row: int | None = None) -> Cells:
        """A sheet, or a block of it. Errors and uncalculated formulas have the text of `marks`.

        So have the cells that are merged into a number, or with `header_row`, into any cell below
        that row. Other merged cells are empty, as those of titles and headers should be.
        """
        if self._last is None or self._last[0] != name:
            with self._reading():
                self._last = name, self._format.sheet(name)
        source = f'{self._path}, sheet "{name}"' if len(self.names) > 1 else str(self._path)
        return grid(self._last[1], source, block, header_row)
