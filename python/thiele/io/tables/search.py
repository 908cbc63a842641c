"""Where the ages of a user's table are: under a header, under a blank corner, or across."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from thiele.errors import InputError
from thiele.io.grids.grid import KEY, VALUE, Grid, cells_with, rows_with
from thiele.io.grids.headers import bare_name
from thiele.io.grids.search import find_grids, not_found, on_one_sheet, side_by_side
from thiele.io.grids.sheets import NUMBER, Sheet, turned
from thiele.io.option_names import column_option
from thiele.io.options import FileOptions
from thiele.io.tables.raw import check_cells
from thiele.io.text.cells import HEADER_ROWS

ISSUE_AGE = ("issue age", "age at issue", "select age", "entry age", "[x]", "age [x]")
AGE = ("age", *ISSUE_AGE, "age x", "age (x)", "x", "attained age")
POLICY_YEAR = ("policy year", "duration")
YEAR = ("year", "calendar year")

_OTHER_AGE = re.compile(
    r"(?:exact)?ages?(?:\(?(?:anb|alb|(?:nearest|last)(?:birthday)?|exact|inyears|(?:fe)?males?)\)?)?[*:]?"
    r"|(?:alter|âge|edad|età|idade|leeftijd|ålder|alder|wiek)(?:\(?x\)?)?"
    r"|age[\\/](?:calendar)?year"
)
_YEARS_DOWN = re.compile(r"(?:calendar)?years?(?:[\\/]age)?|period|jahr|année|age[\\/]year|")
_CALENDAR = r"^\s*(?:1[6-9]|2[0-4])[0-9]{2}(?:\.0)?\+?\s*$"
_ACROSS = re.compile(r"(?:age\W*)?((?:≤|<=?|≥|>=)?\s*\d{1,3}(?:\.0)?\s*\+?)", re.IGNORECASE)


def is_age(header: str) -> bool:
    name = bare_name(header)
    return name in map(bare_name, AGE) or _OTHER_AGE.fullmatch(name) is not None


def key_names(options: FileOptions) -> list[str]:
    mapped = [options.columns[role] for role in ("age", "policy_year") if role in options.columns]
    return mapped or [*AGE, *POLICY_YEAR]


def table_grids(sheets: Sequence[Sheet], options: FileOptions) -> list[Grid]:
    """The blocks of a file, each with ages or policy years down its key column."""
    searches = (_named, _otherwise_named, _blank_corner)
    grids = on_one_sheet(sheets, [partial(search, options=options) for search in searches])
    if not grids:
        raise not_found(sheets, "age", key_names(options), options)
    return grids


def _named(sheet: Sheet, options: FileOptions) -> list[Grid]:
    names = key_names(options)
    if "age" not in options.columns and "policy_year" not in options.columns:
        # Headers such as "Age (ANB)" outrank "duration".
        names[len(AGE) : len(AGE)] = _other_names(sheet)
    wanted = set(map(bare_name, names)) - {""}
    return _across(sheet, wanted, options, False) or find_grids(sheet, names, options)


def _other_names(sheet: Sheet) -> list[str]:
    cells = {cell for line in sheet.cells.lines(HEADER_ROWS) for cell in line}
    if {bare_name(cell) for cell in cells if cell[:1].isalpha()} & {*map(bare_name, AGE)}:
        return []
    return sorted(c for c in cells if c[:1].isalpha() and _OTHER_AGE.fullmatch(bare_name(c)))


def _otherwise_named(sheet: Sheet, options: FileOptions) -> list[Grid]:
    return _across(sheet, {bare_name(options.columns.get("year", "year"))}, options, True)


def _across(sheet: Sheet, corners: set[str], options: FileOptions, years: bool) -> list[Grid]:
    """A table with its ages across, and calendar years or the names of its rates down.

    With `years`, the corner names the years, and otherwise it names the ages.
    """
    lines = sheet.cells.lines(HEADER_ROWS)
    for row, line in enumerate(lines):
        first = next((k for k, cell in enumerate(line) if _ACROSS.fullmatch(cell)), 0)
        ages = [_ACROSS.fullmatch(cell) for cell in line[first:] if cell]
        if not first or len(ages) < 2 or not all(ages):
            continue
        key, corner = first - 1, bare_name(line[first - 1])
        if corner not in corners and not (years and _YEARS_DOWN.fullmatch(corner)):
            continue
        block = sheet.rows(np.arange(row, len(sheet.cells))).columns(key, len(line))
        body = block.columns(1, len(line)).cells[1:]
        rows = 1 + np.flatnonzero(rows_with(body, f"{NUMBER}|{VALUE}"))
        if not rows.size:
            continue
        if any(map(is_age, block.cells.column(0)[1:HEADER_ROWS].drop_nulls())):
            continue
        dated = cells_with(block.cells, 0, _CALENDAR)[rows]
        if not dated[0] and (years or cells_with(block.cells, 0, KEY)[rows].any()):
            continue
        check_cells(len(rows) * len(ages), sheet.cells.source)
        for index in rows[~(dated if dated[0] else cells_with(block.cells, 0, r"\S")[rows])]:
            what = "a calendar year" if dated[0] else "a name for the row"
            raise InputError(f"{block.cells.place(block.letters(0), int(index))}: {what} is needed")
        name = options.columns.get("age") or "age" if years else line[key]
        title = " ".join([sheet.caption, *(cell for line in lines[:row] for cell in line if cell)])
        grid = Grid(turned(block.rows([0, *rows]), name), 0, 0, options, title.strip())
        notes = block.cells[int(rows[-1]) + 1 :].lines(HEADER_ROWS)
        grid.notes = " ".join(cell for line in notes for cell in line if cell)
        return [grid]
    return []


def _blank_corner(sheet: Sheet, options: FileOptions) -> list[Grid]:
    """A table whose first column has no header, where it cannot be the numbers of the rows."""
    stated = options.columns.get("age")
    if stated or "policy_year" in options.columns:
        return []
    lines = sheet.cells.lines(HEADER_ROWS)
    for row, line in enumerate(lines[1:], 1):
        key = next((k for k, cell in enumerate(line) if cell), 0)
        start = _ACROSS.fullmatch(line[key])
        header = next((k for k in range(row - 1, -1, -1) if any(lines[k])), None)
        if start is None or header is None or sum(map(bool, line)) < 2:
            continue
        headers = [cell for cell in lines[header][key + 1 :] if cell]
        if lines[header][key] or not headers:
            return []
        grids = side_by_side(sheet, header, key, [], options)
        first = float(re.sub(r"[^\d.]", "", start[1]))
        dated = all(re.match(_CALENDAR, cell) for cell in headers)
        counted = first == 1 or (first == 0 and not dated)
        if stated is None and (counted or _has_other_keys(grids[0])):
            raise InputError(
                f'{sheet.cells.source}: there is no column "age", and column {sheet.letters(key)}, '
                "which has no header, may only number the rows. If it holds ages, give "
                f"{column_option('age', '')}. If another column does, give {column_option('age')}."
            )
        return grids
    return []


def _has_other_keys(grid: Grid) -> bool:
    """Whether a column beside the key counts up in ones, as ages do."""
    for k in range(grid.key + 1, len(grid.headers)):
        steps = grid.cells.column(k).head(5).str.strip_chars().str.to_integer(strict=False).diff()
        if len(steps) > 1 and (steps[1:] == 1).fill_null(False).all():
            return True
    return False
