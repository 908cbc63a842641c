"""The sheets of a small file that is read whole, as tables and curves are."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from thiele import limits
from thiele.errors import InputError
from thiele.io.files import check_size, kind_of, read_text
from thiele.io.option_names import option
from thiele.io.options import Block, FileOptions, column_letters
from thiele.io.text import delimited
from thiele.io.text.cells import HEADER_ROWS, Cells
from thiele.io.text.parquet import Part

if TYPE_CHECKING:
    from thiele.io.workbooks.reading import Workbook

NUMBER = r"^\s*[-+−]?[0-9.,]*[0-9](?:[eE][-+]?[0-9]+)?\s*%?\s*$"


@dataclass(frozen=True)
class Sheet:
    """Cells whose first column is the file's column `left`.

    `caption` is the text that stands above a block which the option `cells` has cut out, and
    `label` tells the block from those above and below it.
    """

    cells: Cells
    name: str = ""
    left: int = 0
    caption: str = ""
    label: str = ""

    def columns(self, start: int, stop: int) -> Sheet:
        cells = self.cells
        narrow = replace(
            cells,
            frame=cells.frame[:, start:stop],
            exact=None if cells.exact is None else cells.exact[:, start:stop],
            fields=None if cells.fields is None else cells.fields - start,
        )
        return replace(self, cells=narrow, left=self.left + start)

    def rows(self, which: Sequence[int] | limits.Integers) -> Sheet:
        return replace(self, cells=self.cells[np.asarray(which, dtype=np.int64)])

    def letters(self, position: int) -> str:
        return column_letters(self.left + position)


@dataclass(frozen=True)
class _Turned(Cells):
    """Cells with rows and columns exchanged, which still name their places as the file has them."""

    def place(self, header: str, index: int) -> str:
        return f"{self.source}, row {header}, column {column_letters(int(self.rows[index]))}"


def turned(sheet: Sheet, corner: str) -> Sheet:
    """The sheet with its first row as its first column, headed `corner`."""
    cells = sheet.cells
    width = cells.frame.width
    if cells.fields is not None:
        # A value that is missing or split would move all those after it.
        headed = max(k for k, text in enumerate(cells.lines(1)[0]) if text) + 1
        for index in np.flatnonzero(cells.fields != cells.fields[0]):
            if cells.fields[index] < headed or any(cells[index : index + 1].lines()[0][headed:]):
                raise InputError(
                    f"{cells.source}, row {cells.rows[index]}: the row has "
                    f"{cells.fields[index]} fields where {headed} are expected"
                )
    frame = cells.frame.transpose()
    frame = frame.with_columns(frame.to_series(0).scatter(0, corner))
    exact = None if cells.exact is None else cells.exact.transpose()
    columns = sheet.left + np.arange(width)
    return replace(sheet, cells=_Turned(cells.source, frame, columns, exact, plain=cells.plain))


def read_sheets(
    path: Path, wanted: frozenset[str], options: FileOptions, only: Sequence[str] = ()
) -> list[Sheet]:
    """Each sheet of the file as text. If a workbook has any of `only`, it gives only those."""
    if options.units:
        raise InputError(
            f"{path}: {option('units')} is for policy files. Put a unit in the header."
        )
    sheets = _sheets(path, wanted, options, only)
    filled = [sheet for sheet in sheets if sheet.cells.frame.width and len(sheet.cells)]
    if not filled:
        where = f" in the cells {options.cells}" if options.cells else ""
        raise InputError(f"{path} has nothing{where}")
    return filled


def _sheets(
    path: Path, wanted: frozenset[str], options: FileOptions, only: Sequence[str]
) -> Iterator[Sheet]:
    check_size(path)
    kind = kind_of(path)
    if kind == "workbook":
        from thiele.io.workbooks.reading import Workbook

        book = Workbook(path, 4 * limits.FILE_BYTES)
        names = book.chosen(options.sheet)
        for name in [name for name in names if name in only] or names:
            yield _of_workbook(book, name, options.block)
    elif options.sheet is not None:
        raise InputError(f"{path} is not a workbook, so {option('sheet')} does not apply")
    elif kind == "parquet":
        if options.cells is not None:
            raise InputError(f"{path} is Parquet, so {option('cells')} does not apply")
        yield Sheet(_parquet(path))
    else:
        block = (read_text(path, options.encoding).rstrip("\n") + "\n").encode()
        if block.count(b"\n") > limits.TABLE_CELLS + 2 * HEADER_ROWS:
            raise InputError(
                f"{path} has too many rows: a table may have at most {limits.TABLE_CELLS:,} cells"
            )
        # The delimiter is the one that suits the rows asked for.
        skipped = min(options.block.rows.start, len(block)) if options.block else 0
        sample = block.split(b"\n", skipped)[-1] or block
        delimiter = delimited.find_delimiter(sample, wanted, options, str(path))
        yield _of_text(delimited.split(block, delimiter, str(path)), options.block)


def _of_workbook(book: Workbook, name: str, block: Block | None) -> Sheet:
    if block is None:
        sheet = Sheet(book.cells(name, Block(slice(0, None), slice(0, None))), name)
        frame = sheet.cells.frame
        used = (k for k, column in enumerate(frame) if column.null_count() < frame.height)
        return sheet.columns(next(used, 0), frame.width) if frame.width else sheet
    above = Block(slice(max(block.rows.start - HEADER_ROWS, 0), block.rows.start), slice(0, None))
    caption = _caption(book.cells(name, above), block.columns)
    return Sheet(book.cells(name, block), name, block.columns.start, caption)


def _of_text(cells: Cells, block: Block | None) -> Sheet:
    if block is None:
        return Sheet(cells)
    start, stop, _ = block.columns.indices(cells.frame.width)
    sheet = Sheet(cells[block.rows]).columns(start, stop)
    assert sheet.cells.fields is not None
    inside = replace(sheet.cells, fields=sheet.cells.fields.clip(0, stop - start))
    above = cells[max(block.rows.start - HEADER_ROWS, 0) : block.rows.start]
    return replace(sheet, cells=inside, caption=_caption(above, block.columns))


def _caption(above: Cells, columns: slice) -> str:
    """The text over these columns, and any titles, back to the last row of numbers."""
    caption: list[str] = []
    for line in reversed(above.lines() if above.frame.width else []):
        own, whole = [cell for cell in line[columns] if cell], [cell for cell in line if cell]
        if sum(bool(re.match(NUMBER, cell)) for cell in own) > 1:
            break
        caption[:0] = whole if len(whole) == 1 else own
    return " ".join(caption)


def _parquet(path: Path) -> Cells:
    part = Part(path, path)
    if part.height * len(part.schema) > limits.TABLE_CELLS:
        raise InputError(f"{path} has more than {limits.TABLE_CELLS:,} cells")
    frame = part.read(0, part.height, range(len(part.schema))).fill_nan(None)
    try:
        text = frame.cast(pl.String)
    except pl.exceptions.PolarsError:
        raise InputError(f"{path} has a column that is neither text nor numbers") from None
    numbers = frame.select(
        (pl.nth(k) if dtype.is_numeric() else pl.repeat(None, pl.len()))
        .cast(pl.Float64)
        .alias(name)
        for k, (name, dtype) in enumerate(frame.schema.items())
    )
    header = pl.DataFrame([pl.Series(name, [name]) for name in frame.columns])
    exact = pl.concat([numbers.clear(1), numbers])
    return Cells(
        str(path), pl.concat([header, text]), np.arange(part.height + 1), exact, plain=True
    )
