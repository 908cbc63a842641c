"""Where the spot rates are: in a plain file, or in EIOPA's workbook of risk-free rates."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from thiele.errors import InputError, check_choice, suggestion
from thiele.io.cells import HEADER_ROWS, Cells, fold
from thiele.io.files import located
from thiele.io.grids import Grid, find_column, find_grid, read_grids
from thiele.io.options import FileOptions, column_option
from thiele.limits import Floats

_MATURITY = ("maturity", "maturities", "term", "tenor", "years", "year", "t")
_RATE = ("rate", "spot rate", "spot", "zero rate", "rates", "spot rates", "interest rate")
_EIOPA_SHEETS = ("RFR_spot_no_VA", "RFR_spot_with_VA")
_EIOPA_CODE = re.compile(r"([A-Z]{2,3})_\d\d?_\d\d?_\d{4}_")
# EIOPA labels curves by country, and these currency codes start with their country's code.
_CURRENCIES = (
    "AUD BGN BRL CAD CHF CLP CNY COP CZK DKK GBP HKD HRK HUF INR ISK JPY KRW MXN MYR NOK NZD PLN "
    "RON RUB SEK SGD THB TRY TWD USD ZAR"
)


def spot_rates(
    path: Path, currency: str | None, adjusted: bool, per: float | None, options: FileOptions
) -> tuple[Floats, Floats]:
    """The maturities in years, in order, and their rates."""
    for name in options.columns:
        with located(path):
            check_choice("column of a curve", name, ("maturity", "rate"))
    names = [options.columns["maturity"]] if "maturity" in options.columns else _MATURITY
    wanted = frozenset(map(fold, (*names, *_RATE, "euro")))
    sheets = list(read_grids(path, wanted, options, [_EIOPA_SHEETS[bool(adjusted)]]))
    codes = _eiopa_codes(sheets[0]) if sheets else None
    if codes is not None:
        if (adjusted or len(sheets) > 1) and _EIOPA_SHEETS[bool(adjusted)] not in sheets[0].source:
            raise InputError(
                f"{path}: the sheet {_EIOPA_SHEETS[bool(adjusted)]} is not the one read"
            )
        grid, position = _eiopa(sheets[0], codes, currency, options)
    elif adjusted:
        raise InputError(f"{path} is not EIOPA's workbook, so it has no volatility_adjustment")
    else:
        grid = find_grid(sheets, "maturity", names, options)
        position = _rate_column(grid, currency, options)
    grid.check_complete()
    years, rates = _maturities(grid), grid.numbers([position], per)[position]
    for index in np.flatnonzero(np.isnan(rates)):
        raise InputError(f"{grid.place(position, index)}: the cell is empty, and a rate is needed")
    for index in np.flatnonzero(np.abs(rates) > 1):
        raise InputError(
            f"{grid.place(position, index)}: {rates[index]:g} is more than 100% a year. "
            "If the rates are percentages, give per=100."
        )
    order = np.argsort(years, kind="stable")
    for index in order[1:][np.diff(years[order]) == 0]:
        raise InputError(f"{grid.place(grid.key, index)}: {years[index]:g} is there twice")
    # The rate for no time at all discounts nothing.
    order = order[years[order] != 0]
    return years[order], rates[order]


def _maturities(grid: Grid) -> Floats:
    text = grid.cells.column(grid.key).fill_null("")
    years, months = (rf"(?i)\s*(?:{unit})\s*$" for unit in ("y|yrs?|years?", "m|mo|months?"))
    monthly = text.str.contains(months).to_numpy()
    if "month" in grid.units[grid.key].casefold():
        monthly = ~text.str.contains(years).to_numpy()
    return grid.keys(grid.key, f"{years}|{months}") / np.where(monthly, 12, 1)


def _rate_column(grid: Grid, currency: str | None, options: FileOptions) -> int:
    named = currency or options.columns.get("rate")
    position = find_column(grid.headers, [named] if named else _RATE, grid.source)
    if position is None or position == grid.key:
        others = [text for k, text in enumerate(grid.headers) if text and k != grid.key]
        raise InputError(
            f'{grid.source}: there is no column "{named or "rate"}". '
            f"{suggestion(named or 'rate', others)} Name the column of spot rates with "
            f"{column_option('rate')}."
        )
    return position


def _eiopa_codes(cells: Cells) -> int | None:
    """The row in which EIOPA labels its curves, under the row of their countries."""
    for index, line in enumerate(cells.lines(HEADER_ROWS)):
        if index and any(_EIOPA_CODE.match(cell) for cell in line):
            return index
    return None


def _eiopa(cells: Cells, row: int, currency: str | None, options: FileOptions) -> tuple[Grid, int]:
    countries, labels = cells.lines(row + 1)[-2:]
    codes = {match[1]: k for k, label in enumerate(labels) if (match := _EIOPA_CODE.match(label))}
    if "UK" in codes:
        codes.setdefault("GB", codes["UK"])
    known = {"EUR": codes["EUR"]} if "EUR" in codes else {}
    known |= {name: codes[name[:2]] for name in _CURRENCIES.split() if name[:2] in codes}
    known |= {countries[k]: k for k in codes.values()} | codes
    if currency is None:
        raise InputError(
            f'{cells.source} has a curve for each currency: give one, as currency="EUR"'
        )
    name = {fold(name): name for name in known}.get(fold(currency), currency)
    with located(cells.source):
        check_choice("currency", name, known)
    key = max(min(codes.values()) - 1, 0)
    # The curves' parameters lie between the labels and the first maturity.
    numbered = cells.column(key).str.contains(r"^\s*\d").fill_null(False).arg_true().to_list()
    first = next((index for index in numbered if index > row), len(cells))
    return Grid(cells[np.r_[row - 1, first : len(cells)]], 0, key, options), known[name]
