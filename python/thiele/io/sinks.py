"""The formats of result files. Each may keep working files in its own file's folder."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import polars as pl

from thiele.errors import InputError

EXCEL_ROWS = 1_048_576
_EXCEL_CHARACTERS = 32_767


class Sink(Protocol):
    def write(self, frame: pl.DataFrame) -> None: ...
    def finish(self) -> None: ...
    def release(self) -> None: ...


def _inert(text: pl.Expr) -> pl.Expr:
    """Text with an apostrophe before whatever a spreadsheet would take for a formula."""
    active = text.str.contains(r"^(?:\s*[=+\-@]|[\t\r])")
    number = text.str.contains(r"^[+-][0-9]+(?:\.[0-9]+)?$")
    return pl.when(active & ~number).then("'" + text).otherwise(text).name.keep()


class _Delimited:
    def __init__(self, delimiter: str, path: Path, provenance: Mapping[str, str]) -> None:
        self._delimiter, self._file = delimiter, path.open("wb")

    def write(self, frame: pl.DataFrame) -> None:
        texts = [
            k for k, kind in enumerate(frame.dtypes) if kind in (pl.String, pl.Categorical, pl.Enum)
        ]
        frame = frame.with_columns(_inert(pl.nth(k).cast(pl.String)) for k in texts)
        first = self._file.tell() == 0
        if first:
            names = pl.DataFrame({"name": frame.columns}).select(_inert(pl.col("name")))
            frame = frame.rename(dict(zip(frame.columns, names["name"], strict=True)))
        frame.write_csv(self._file, separator=self._delimiter, include_header=first)

    def finish(self) -> None:
        self._file.close()

    def release(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()


class _Parquet:
    """Polars cannot append to Parquet, so batches wait on disk and are then streamed into one."""

    def __init__(self, path: Path, provenance: Mapping[str, str]) -> None:
        self._path, self._provenance = path, dict(provenance)
        self._parts: list[Path] = []
        self._latest = pl.DataFrame()

    def _set_aside(self) -> None:
        self._parts.append(self._path.with_name(f"{len(self._parts)}.batch"))
        self._latest.write_parquet(
            self._parts[-1], compression="lz4", statistics=False, row_group_size=2**16
        )

    def write(self, frame: pl.DataFrame) -> None:
        if self._latest.height:
            self._set_aside()
        self._latest = frame

    def finish(self) -> None:
        if not self._parts:
            self._latest.write_parquet(self._path, metadata=self._provenance)
            return
        self._set_aside()
        self.release()
        batches = pl.scan_parquet(self._parts, glob=False, hive_partitioning=False)
        batches.sink_parquet(self._path, metadata=self._provenance)

    def release(self) -> None:
        self._latest = pl.DataFrame()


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
