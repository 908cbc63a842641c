"""EIOPA's workbook of risk-free rates."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from thiele.errors import InputError, check_choice
from thiele.io.files import located
from thiele.io.grids.grid import Grid
from thiele.io.grids.sheets import Sheet
from thiele.io.options import FileOptions
from thiele.io.text.cells import HEADER_ROWS, Cells, fold

SHEETS = ("RFR_spot_no_VA", "RFR_spot_with_VA")
_CODE = re.compile(r"([A-Z]{2,3})_\d\d?_\d\d?_\d{4}_")
# EIOPA labels curves by country, and these currency codes start with their country's code.
_CURRENCIES = (
    "AUD BGN BRL CAD CHF CLP CNY COP CZK DKK GBP HKD HRK HUF INR ISK JPY KRW MXN MYR NOK NZD PLN "
    "RON RUB SEK SGD THB TRY TWD USD ZAR"
)


def check_adjustment(sheets: Sequence[Sheet], adjusted: bool) -> None:
    """Refuse a sheet that is not known to have the volatility adjustment that was asked for."""
    source, name = sheets[0].cells.source, fold(sheets[0].name)
    if len(sheets) > 1:
        raise InputError(f"{source} is one of several, and none is {SHEETS[adjusted]}: give sheet")
    if adjusted and "withva" not in name:
        raise InputError(
            f"{source} is not named as having the volatility adjustment, as {SHEETS[True]} and "
            "Spot_WITH_VA_shock_UP are"
        )


def label_row(cells: Cells) -> int | None:
    """The row in which EIOPA labels its curves, under the row of their countries."""
    for index, line in enumerate(cells.lines(HEADER_ROWS)):
        if index and any(_CODE.match(cell) for cell in line):
            return index
    return None


def eiopa_grid(
    sheet: Sheet, row: int, currency: str | None, options: FileOptions
) -> tuple[Grid, int]:
    """The sheet's rates, and the position of the currency's column."""
    cells = sheet.cells
    countries, labels = cells.lines(row + 1)[-2:]
    codes = {match[1]: k for k, label in enumerate(labels) if (match := _CODE.match(label))}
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
    return Grid(sheet.rows(np.r_[row - 1, first : len(cells)]), 0, key, options), known[name]
