"""Maturities, in years or as tenors such as 6M."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from thiele.errors import InputError
from thiele.io.grids.grid import Grid, cells_with
from thiele.limits import Floats

_UNITS = {
    1.0: "y|yrs?|years?",
    12.0: "m|mos?|mths?|months?",
    365 / 7: "w|wks?|weeks?",
    365.0: "d|days?",
}
_HEADED = {
    12.0: r"month|(?<![a-z])(?:mths?|mos?)(?![a-z])|[(\[]m[)\]]",
    365 / 7: r"week",
    365.0: r"(?<![a-z])days?(?![a-z])|[(\[]d[)\]]",
    4.0: r"quarter",
}
_SUFFIX = rf"[\s-]*(?:{'|'.join(_UNITS.values())})\.?\s*$"
TENOR = re.compile(rf"\d{{1,5}}(?:[.,]\d+)?(?P<unit>{_SUFFIX})?", re.IGNORECASE)

_FIRST_CALENDAR_YEAR = 1600


def maturities(grid: Grid) -> Floats:
    """The key column in years."""
    named = grid.cells.column(grid.key).str.replace(r"(?i)^\s*(?:o/?n|overnight)\s*$", "1D")
    grid.cells = replace(grid.cells, frame=grid.cells.frame.with_columns(named))
    header = grid.units[grid.key].casefold()
    headed = next((n for n, pattern in _HEADED.items() if re.search(pattern, header)), 1.0)
    per_year = np.full(len(grid.cells), headed)
    for count, unit in _UNITS.items():
        per_year[cells_with(grid.cells, grid.key, rf"(?i)\d[\s-]*(?:{unit})\.?\s*$")] = count
    years: Floats = grid.keys(grid.key, f"(?i){_SUFFIX}") / per_year
    if years.min() >= _FIRST_CALENDAR_YEAR:
        raise InputError(
            f"{grid.place(grid.key, 0)}: {years[0]:g} looks like a calendar year, and a maturity "
            "counts the years from the valuation date"
        )
    return years
