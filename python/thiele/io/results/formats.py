"""The formats of result files. Each may keep working files in its own file's folder."""

from __future__ import annotations

import contextlib
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import polars as pl

from thiele.errors import InputError
from thiele.io.results.row_groups import RowGroups

EXCEL_ROWS = 1_048_576
_EXCEL_CHARACTERS = 32_767


class Sink(Protocol):
    def write(self, frame: pl.DataFrame) -> None: ...
    def finish(self) -> None: ...
    def release(self) -> None: ...


def _inert(text: pl.Series) -> pl.Series:
    """Text with an apostrophe before whatever a spreadsheet would take for a formula."""
    text = text.cast(pl.String)
    least, most = str(text.min()), str(text.max())
    # Most columns begin with letters alone or digits alone, which is quicker to tell.
    if "A" <= least <= most < "~" or "0" <= least <= most < ":":
        return text
    active = text.str.contains(r"^(?:\s*[=+\-@]|[\t\r])")
    if not active.any():
        return text
    number = text.str.contains(r"^[+-][0-9]+(?:\.[0-9]+)?$")
    inert = pl.when(active & ~number).then("'" + text).otherwise(text)
    return pl.select(inert.alias(text.name)).to_series()


class _Streamed(ABC):
    """Writes each batch on another thread while the next is made. An error comes a batch late."""

    def __init__(self, path: Path) -> None:
        self._file, self._pool = path.open("wb"), ThreadPoolExecutor(1)
        self._pending: Future[None] | None = None

    @abstractmethod
    def _append(self, frame: pl.DataFrame) -> None: ...

    def _store(self, frame: pl.DataFrame) -> None:
        start = self._file.tell()
        self._append(frame)
        if hasattr(os, "posix_fadvise"):
            # This sets the disk going, so that little is left to wait for at the end.
            with contextlib.suppress(OSError):
                os.posix_fadvise(self._file.fileno(), start, 0, os.POSIX_FADV_DONTNEED)

    def _wait(self) -> None:
        if self._pending is not None:
            self._pending.result()

    def write(self, frame: pl.DataFrame) -> None:
        self._wait()
        self._pending = self._pool.submit(self._store, frame)

    def finish(self) -> None:
        self._wait()
        self._file.close()

    def release(self) -> None:
        self._pool.shutdown()
        with contextlib.suppress(OSError):
            self._file.close()


class _Delimited(_Streamed):
    def __init__(self, delimiter: str, path: Path, provenance: Mapping[str, str]) -> None:
        super().__init__(path)
        self._delimiter = delimiter

    def _append(self, frame: pl.DataFrame) -> None:
        texts = (pl.String, pl.Categorical, pl.Enum)
        frame = pl.DataFrame([_inert(c) if c.dtype in texts else c for c in frame.iter_columns()])
        first = self._file.tell() == 0
        if first:
            frame.columns = _inert(pl.Series(frame.columns)).to_list()
        frame.write_csv(self._file, separator=self._delimiter, include_header=first)


class _Parquet(_Streamed):
    def __init__(self, path: Path, provenance: Mapping[str, str]) -> None:
        super().__init__(path)
        self._groups = RowGroups(self._file, provenance)

    def _append(self, frame: pl.DataFrame) -> None:
        self._groups.append(frame)

    def finish(self) -> None:
        self._wait()
        self._groups.finish()
        super().finish()


class _Workbook:
    def __init__(self, path: Path, provenance: Mapping[str, str]) -> None:
        import xlsxwriter

        settings = {"constant_memory": True, "tmpdir": str(path.parent), "use_zip64": True}
        self._book = xlsxwriter.Workbook(str(path), {**settings, "remove_timezone": True})
        self._sheet = self._book.add_worksheet("Results")
        self._name, self._provenance = path.name, provenance
        self._heading = self._book.add_format({"bold": True, "bottom": 1, "bg_color": "#E8EDF2"})
        self._row = self._width = 0

    def _text(self, sheet: Any, row: int, column: int, text: str, *style: Any) -> None:
        if len(text) > _EXCEL_CHARACTERS:
            raise InputError(
                f"{self._name}: a cell of Excel holds at most {_EXCEL_CHARACTERS:,} characters. "
                "Write .csv or .parquet instead."
            )
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would take this for markup of its own. In pieces, it is escaped.
            sheet.write_rich_string(row, column, text[0], text[1], text[2:], *style)
        else:
            sheet.write_string(row, column, text, *style)

    def _start(self, frame: pl.DataFrame) -> None:
        for k, column in enumerate(frame.iter_columns()):
            pattern = "General" if column.dtype.is_numeric() else "@"
            if column.dtype.is_float():
                small = (column.abs() < 10).all()
                pattern = "0.000000" if small else "#,##0.00"
            style = self._book.add_format({"num_format": pattern})
            self._sheet.set_column(k, k, min(max(len(column.name) + 4, 16), 60), style)
            self._text(self._sheet, 0, k, column.name, self._heading)
        self._sheet.freeze_panes(1, 0)
        self._row, self._width = 1, frame.width

    def write(self, frame: pl.DataFrame) -> None:
        if self._row == 0:
            self._start(frame)
        if self._row + frame.height > EXCEL_ROWS:
            raise InputError(
                f"{self._name}: a sheet of Excel holds at most {EXCEL_ROWS - 1:,} results. "
                "Write .csv or .parquet instead."
            )
        for values in frame.iter_rows():
            for k, value in enumerate(values):
                if type(value) in (float, int) and math.isfinite(value):
                    self._sheet.write_number(self._row, k, value)
                elif value is not None:
                    self._text(self._sheet, self._row, k, str(value))
            self._row += 1

    def finish(self) -> None:
        from xlsxwriter.exceptions import FileCreateError

        if self._width:
            self._sheet.autofilter(0, 0, self._row - 1, self._width - 1)
        sheet = self._book.add_worksheet("Provenance")
        sheet.set_column(0, 1, 68)
        for row, (key, value) in enumerate(self._provenance.items()):
            self._text(sheet, row, 0, key, self._heading)
            self._text(sheet, row, 1, value)
        try:
            self._book.close()
        except FileCreateError as error:
            raise OSError(str(error)) from error

    def release(self) -> None:
        for sheet in self._book.worksheets():
            with contextlib.suppress(OSError):
                sheet.row_data_fh.close()


SINKS: Mapping[str, Callable[[Path, Mapping[str, str]], Sink]] = {
    ".csv": partial(_Delimited, ","),
    ".tsv": partial(_Delimited, "\t"),
    ".parquet": _Parquet,
    ".xlsx": _Workbook,
}
