"""A sheet as the list of cells that it has, whatever its format, and the grid that they make."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from thiele import limits
from thiele.errors import InputError
from thiele.io.option_names import option
from thiele.io.options import Block, column_letters, parse_block
from thiele.io.text import valueless
from thiele.io.text.cells import Cells
from thiele.limits import Integers

SCHEMA = pl.Schema({"row": pl.Int64, "column": pl.Int64, "text": pl.String, "number": pl.Float64})
Entry = tuple[int, int, str, float | None]

_SMALL_GRID = 200_000


@dataclass(frozen=True)
class Sheet:
    """`entries` has the `row` and `column` of each cell from 0, its `text`, and its `number`.

    `merged` has the merged ranges, and `pending` the ranges of uncalculated array formulas.
    """

    entries: pl.DataFrame
    merged: Sequence[Block] = ()
    pending: Sequence[Block] = ()


def listed(entries: Iterable[Entry]) -> pl.DataFrame:
    return pl.DataFrame(list(entries), schema=SCHEMA, orient="row")


def range_of(text: str) -> Block:
    """A range as a workbook stores it, which may be one cell."""
    try:
        return parse_block(text if ":" in text else f"{text}:{text}")
    except InputError:
        raise ValueError(f'"{text}" is not a range of cells') from None


def check_spread(count: int, area: int, source: str, advice: str) -> None:
    """Refuse a grid that is out of all proportion to the cells in it."""
    if area > max(2 * limits.TABLE_CELLS, 32 * count):
        raise InputError(
            f"{source} has {count:,} cells scattered over a grid of {area:,}. "
            f"Delete the stray ones, or {advice}."
        )


def grid(sheet: Sheet, source: str, block: Block | None, header_row: int | None) -> Cells:
    """The sheet from its first row and its first column in use, or the block of it.

    Where most of that would be empty, each run of empty rows or columns is cut to one.
    """
    entries = sheet.entries
    if block is not None:
        entries = entries.filter(_within("row", block.rows), _within("column", block.columns))
    if entries.is_empty():
        return Cells(source, pl.DataFrame(), np.arange(0), pl.DataFrame())
    down, across = entries["row"].to_numpy(), entries["column"].to_numpy()
    top, left = (block.rows.start, block.columns.start) if block else (0, int(across.min()))
    area = (int(down.max()) - top + 1) * (int(across.max()) - left + 1)
    squeeze = area > max(_SMALL_GRID, 4 * entries.height)
    rows, columns = _lines(down, top, squeeze), _lines(across, left, squeeze)
    check_spread(entries.height, len(rows) * len(columns), source, f"give {option('cells')}")

    # Each place in the grid holds the position of its entry, or else that of a blank at the end.
    places = np.full((len(columns), len(rows)), entries.height, np.uint32)
    places[np.searchsorted(columns, across), np.searchsorted(rows, down)] = np.arange(len(down))
    values = pl.concat([entries, entries.clear(1)]).select("text", "number")
    marked: list[str] = []

    def mark(span: Block, kind: str, anchor: str | None) -> None:
        """Mark the cells of the range, but for those that hold the text of its first."""
        x, y = _inside(columns, span.columns), _inside(rows, span.rows)
        for i, j in np.argwhere(places[x, y] <= entries.height) + np.array([x.start, y.start]):
            if anchor is None or values["text"][int(places[i, j])] != anchor:
                marked.append(f"{kind} {column_letters(int(columns[i]))}{rows[j] + 1}")
                places[i, j] = entries.height + len(marked)

    for span in sheet.pending:
        mark(span, valueless.UNCALCULATED, None)
    for span, text, number in _anchored(sheet):
        if number is not None if header_row is None else span.rows.start >= header_row:
            mark(span, valueless.MERGED, text)
    values = pl.concat(
        [values, pl.DataFrame({"text": marked}, {"text": pl.String})], how="diagonal"
    )
    values = values.rechunk()
    text_frame, exact = (
        pl.DataFrame({f"c{k}": column.gather(at) for k, at in enumerate(places)})
        for column in values.iter_columns()
    )
    return Cells(source, text_frame, rows + 1, exact)


def _within(name: str, side: slice) -> pl.Expr:
    return pl.col(name).is_between(side.start, 2**62 if side.stop is None else side.stop - 1)


def _inside(lines: Integers, side: slice) -> slice:
    stop = len(lines) if side.stop is None else int(np.searchsorted(lines, side.stop))
    return slice(int(np.searchsorted(lines, side.start)), stop)


def _lines(used: Integers, first: int, squeeze: bool) -> Integers:
    """The rows, or the columns, that the grid has."""
    if not squeeze:
        return np.arange(first, used.max() + 1)
    distinct = np.unique(used)
    return np.union1d(distinct, np.append(distinct[:-1] + 1, first))


def _anchored(sheet: Sheet) -> list[tuple[Block, str, float | None]]:
    """Each merged range that is not empty, with the text and number of its first cell."""
    if not sheet.merged:
        return []
    corners = pl.DataFrame(
        [(k, span.rows.start, span.columns.start) for k, span in enumerate(sheet.merged)],
        schema=["range", "row", "column"],
        orient="row",
    )
    found = sheet.entries.join(corners, on=["row", "column"]).select("range", "text", "number")
    return [(sheet.merged[k], text, number) for k, text, number in found.rows()]
