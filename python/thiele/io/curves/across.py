"""Curves whose maturities run across, with a row for each date or name."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass

import numpy as np

from thiele.errors import InputError
from thiele.io.curves.dates import looks_dated, on_date
from thiele.io.curves.maturities import TENOR
from thiele.io.files import located
from thiele.io.grids.grid import KEY, VALUE, Grid, cells_with, rows_with
from thiele.io.grids.headers import bare_name
from thiele.io.grids.sheets import NUMBER, Sheet, turned
from thiele.io.options import FileOptions
from thiele.io.text.cells import HEADER_ROWS
from thiele.limits import Floats

_CORNER = re.compile(r"(?:.*[\\/])?(?:maturit(?:y|ies)|term|tenor|years?|months?|t):?")
_DATE_CORNER = re.compile(r"date|day|datum|asof(?:date)?")


@dataclass(frozen=True)
class Across:
    """A block whose first row has the maturities, and whose first column has `names`."""

    block: Sheet
    corner: str
    names: list[str]
    dated: bool
    title: str
    notes: str

    def grid(self, date: datetime.date | None, options: FileOptions) -> Grid:
        """The block with its maturities down, and a column for the date or for each name."""
        rows, source = list(range(len(self.names))), self.block.cells.source
        if self.dated:
            with located(source):
                rows = on_date(self.names, date, options)
            if len(rows) > 1:
                first, second = self.block.cells.rows[1:][rows[:2]]
                raise InputError(
                    f"{source}: rows {first} and {second} both have {self.names[rows[0]]}. "
                    "Remove one, or leave it out with the option cells."
                )
        chosen = self.block.rows([0, *(row + 1 for row in rows)])
        grid = Grid(turned(chosen, self.corner), 0, 0, options, self.title)
        grid.notes = self.notes
        return grid

    def sizes(self) -> Floats:
        """The size of every value that is plainly a number, whatever its date."""
        frame = self.block.cells.frame[1:, 1:]
        text = frame.unpivot()["value"].str.strip_chars().str.replace(",", ".", literal=True)
        sizes: Floats = text.cast(float, strict=False).drop_nans().drop_nulls().abs().to_numpy()
        return sizes


def find_across(sheet: Sheet, options: FileOptions) -> Across | None:
    lines = sheet.cells.lines(HEADER_ROWS)
    for row, line in enumerate(lines):
        first = next((k for k, cell in enumerate(line) if k and TENOR.fullmatch(cell)), 0)
        if not first or re.match(KEY, line[first - 1]) or looks_dated(line[first - 1], options):
            continue
        tenors = [TENOR.fullmatch(cell) for cell in line[first:] if cell]
        if sum(map(bool, tenors)) < 2:
            continue
        dates = (k for k in range(first) if _DATE_CORNER.fullmatch(bare_name(line[k])))
        key = next(dates, first - 1)
        corner = line[key]
        block = sheet.rows(np.arange(row, len(sheet.cells))).columns(key, len(line))
        names = block.cells.column(0).fill_null("").str.strip_chars().to_list()
        valued = rows_with(block.columns(1, len(line)).cells, f"{NUMBER}|{VALUE}")
        numbered = cells_with(block.cells, 0, KEY)
        # The maturities may be given again below, in another unit.
        rows = [k for k in np.flatnonzero(valued).tolist() if k and not _is_corner(names[k])]
        if not rows:
            continue
        dated = any(looks_dated(names[k], options) for k in rows[:3])
        if dated:
            # A date without rates is a holiday, which is told apart from one that is not there.
            holidays = np.flatnonzero(numbered & ~valued).tolist()
            rows = [k for k in rows if not re.fullmatch(r"[^\d#]+", names[k])]
            rows = sorted({*rows, *(k for k in holidays if looks_dated(names[k], options))})
        else:
            stated = bare_name(options.columns.get("maturity", "")) == bare_name(corner) != ""
            marked = all(tenor and tenor["unit"] for tenor in tenors)
            undated = _DATE_CORNER.fullmatch(bare_name(corner))
            if numbered[rows].any() or undated or not (stated or marked or _is_corner(corner)):
                continue
        above = [cell for line in lines[:row] for cell in line if cell]
        below = block.cells[rows[-1] + 1 :].lines(HEADER_ROWS)
        return Across(
            block.rows([0, *rows]),
            _unit_of_maturities(corner, lines[row - 1] if row else []),
            [names[k] for k in rows],
            dated,
            " ".join([sheet.caption, *above, corner]).strip(),
            " ".join(cell for line in below for cell in line if cell),
        )
    return None


def check_unrecognised(sheet: Sheet) -> None:
    """Say what is amiss with a header of tenors that gave no curve."""
    for row, line in zip(sheet.cells.rows, sheet.cells.lines(HEADER_ROWS), strict=False):
        if sum(bool((tenor := TENOR.fullmatch(cell)) and tenor["unit"]) for cell in line) > 1:
            raise InputError(
                f"{sheet.cells.source}, row {row} has maturities across. Rows of rates must "
                "follow it, each with its date or name to the left of the rates."
            )


def _is_corner(text: str) -> bool:
    return _CORNER.fullmatch(bare_name(text)) is not None


def _unit_of_maturities(corner: str, above: list[str]) -> str:
    """A header for the maturities, with the unit that the corner or the row above gives them."""
    if _is_corner(corner) and not re.fullmatch(r"maturit(?:y|ies)|term|tenor", corner.casefold()):
        return corner
    named = re.compile(r"(?:(?:time to )?maturit|term|tenor)\w*\W+(?:in )?\w+\W*", re.IGNORECASE)
    texts = (corner, *above)
    headers = [cell for cell in texts if named.fullmatch(cell)] + list(filter(_is_corner, above))
    return headers[0] if headers else "maturity"
