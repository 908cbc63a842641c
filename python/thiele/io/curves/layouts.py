"""Where a curve's rates are in its file, and what the file says about them."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from thiele.errors import InputError, check_choice, suggestion
from thiele.io.curves import eiopa
from thiele.io.curves import meaning as says
from thiele.io.curves.across import Across, check_unrecognised, find_across
from thiele.io.curves.dates import looks_dated, on_date
from thiele.io.curves.maturities import maturities
from thiele.io.curves.quotes import Compounding
from thiele.io.files import located
from thiele.io.grids.grid import Grid
from thiele.io.grids.headers import bare_name, matching, unit_of
from thiele.io.grids.search import find_grids, not_found, on_one_sheet, several_sheets
from thiele.io.grids.sheets import read_sheets
from thiele.io.option_names import option
from thiele.io.options import FileOptions
from thiele.io.text.cells import fold
from thiele.limits import Floats

_MATURITY = ("maturity", "maturities", "term", "tenor", "years", "year", "t", "months")
_RATE = ("rate", "spot rate", "spot", "zero rate", "rates", "spot rates", "interest rate")
_DATE = ("date", "asof", "asofdate", "valuationdate", "curvedate")
_MONTH = 1 / 12


@dataclass(frozen=True)
class Request:
    """The keywords of `read_curve` that pick the rates and say what they are."""

    column: str | None
    adjusted: bool
    per: float | None
    kind: str | None
    compounding: Compounding | None
    date: datetime.date | None


@dataclass(frozen=True)
class Quotes:
    """Rates as fractions, in the order of their maturities in years."""

    years: Floats
    rates: Floats
    kind: str
    compounding: Compounding
    instantaneous: bool


def read_quotes(path: Path, request: Request, options: FileOptions) -> Quotes:
    for name in options.columns:
        with located(path):
            check_choice("column of a curve", name, ("maturity", "rate", "date"))
    names = [options.columns["maturity"]] if "maturity" in options.columns else _MATURITY
    wanted = frozenset(map(fold, (*names, *_RATE, *_DATE, "euro")))
    sheets = read_sheets(path, wanted, options, [eiopa.SHEETS[request.adjusted]])
    labels = eiopa.label_row(sheets[0].cells)
    if labels is not None:
        eiopa.check_adjustment(sheets, request.adjusted)
        if (
            request.date
            or request.kind not in (None, "spot")
            or request.compounding not in (None, 1)
        ):
            raise InputError(f"{path} has EIOPA's spot rates, compounded yearly, for one date")
        grid, position = eiopa.eiopa_grid(sheets[0], labels, request.column, options)
        return _quotes(grid, position, replace(request, kind="spot", compounding=1))
    if request.adjusted:
        raise InputError(f"{path} is not EIOPA's workbook, so it has no volatility_adjustment")
    across = {sheet.name: found for sheet in sheets if (found := find_across(sheet, options))}
    down = [sheet for sheet in sheets if sheet.name not in across]
    grids = on_one_sheet(down, [partial(find_grids, names=names, options=options)])
    if (
        grids
        and across
        and (
            request.date
            or not _rate_columns(grids, request.column or options.columns.get("rate"), request.kind)
        )
    ):
        raise several_sheets(sheets[0], [grids[0].sheet.name, *across])
    if grids:
        return _down(grids, request, options)
    if len(across) > 1:
        raise several_sheets(sheets[0], list(across))
    if not across:
        check_unrecognised(sheets[0])
        raise not_found(sheets, "maturity", names, options)
    return _across(*across.values(), request=request, options=options)


def _across(block: Across, *, request: Request, options: FileOptions) -> Quotes:
    if not block.dated:
        return _down([block.grid(None, options)], request, options, gaps=True)
    source = block.block.cells.source
    _check_told(source, request)
    if request.column or options.columns.get("rate"):
        raise InputError(f"{source} has a row for each date, and no columns to choose from")
    grid = block.grid(request.date, options)
    per = request.per or _unit_by_date(block)
    return _quotes(grid, 1, replace(request, per=per), gaps=True)


def _check_told(source: str, request: Request) -> None:
    if request.kind is None:
        raise InputError(
            f"{source} is by date and maturity, and must be told which kind of rates it holds. "
            + says.KIND_HINT
        )


def _unit_by_date(block: Across) -> float | None:
    """What the rates are divided by, settled for all dates at once: rates can be near zero."""
    stated = unit_of(re.sub(r"\d\s*%", "", block.title))[1]
    if stated or says.BANK_OF_ENGLAND.search(block.title):
        return stated or 100
    sizes = block.sizes()
    if not sizes.size or np.quantile(sizes, 0.9) < 0.2:
        return None
    if 1 < np.median(sizes) < 20 and (sizes % 1).any():
        return 100
    raise InputError(
        f"{block.block.cells.source} has values up to {sizes.max():g}, and does not give their "
        "unit. Give per: 100 for percentages, 10000 for basis points, or 1 for plain fractions."
    )


def _down(grids: list[Grid], request: Request, options: FileOptions, gaps: bool = False) -> Quotes:
    """The quotes of a file with maturities down, and perhaps dates across or in a column."""
    named = request.column or options.columns.get("rate")
    first = grids[0]
    dated = [k for k, text in enumerate(first.headers) if looks_dated(text, options)]
    if dated and len(grids) == 1 and not named and not _rate_columns(grids, None, request.kind):
        _check_told(first.source, request)
        with located(first.source):
            found = on_date([first.headers[k] for k in dated], request.date, options)
        return _quotes(*_only([(first, dated[k]) for k in found], str(request.date)), request, True)
    fitting = _rate_columns(grids, named, request.kind)
    if not fitting:
        others = [", ".join(grid.labels[k]) for grid, k in _columns(grids)]
        hint = suggestion(named, others) if named else f"The columns are {', '.join(others[:40])}."
        raise InputError(
            f'{first.source}: there is no column "{named or "rate"}". {hint} Name the one that '
            "holds the rates with column, and give kind unless they are spot rates."
        )
    grid, position = _only(fitting, named or "rate")
    _keep_date(grid, position, request, options)
    return _quotes(grid, position, request, gaps)


def _columns(grids: Sequence[Grid]) -> list[tuple[Grid, int]]:
    return [(g, k) for g in grids for k, text in enumerate(g.headers) if text and k != g.key]


def _rate_columns(grids: list[Grid], named: str | None, kind: str | None) -> list[tuple[Grid, int]]:
    columns = _columns(grids)
    headers = [grid.headers[k] for grid, k in columns]
    if named:
        exact = [
            c
            for c, text in zip(columns, headers, strict=True)
            if bare_name(text) == bare_name(named)
        ]
        labels = [grid.labels[k] for grid, k in columns]
        return exact if len(exact) == 1 else [columns[k] for k in matching(named, labels)] or exact
    of_kind = [c for c, text in zip(columns, headers, strict=True) if kind in says.kinds_in(text)]
    if of_kind and kind != "spot":
        return of_kind
    for bare in (
        list(map(bare_name, headers)),
        [bare_name(says.without_compounding(h)) for h in headers],
    ):
        for name in map(bare_name, _RATE):
            if name in bare:
                return [c for c, text in zip(columns, bare, strict=True) if text == name]
    valued = [
        (grid, k)
        for grid, k in columns
        if grid.has_values(k) and bare_name(grid.headers[k]) not in _DATE
    ]
    return of_kind or (valued if kind and len(valued) == 1 else [])


def _only(columns: list[tuple[Grid, int]], name: str) -> tuple[Grid, int]:
    if len(columns) > 1:
        labels = [", ".join(grid.labels[k]) for grid, k in columns]
        listed = "".join(
            f"\n  {label} (column {grid.sheet.letters(k)}, from row {grid.cells.rows[0]})"
            for label, (grid, k) in zip(labels[:40], columns, strict=False)
        )
        how = "column" if len(set(labels)) == len(labels) else f"{option('cells')}, or rename one"
        raise InputError(
            f'{columns[0][0].source} has {len(columns)} columns that fit "{name}". '
            f"Choose with {how}:{listed}"
        )
    return columns[0]


def _keep_date(grid: Grid, position: int, request: Request, options: FileOptions) -> None:
    """Cut a grid with a column of dates down to the rows of one."""
    mapped = options.columns.get("date")
    names = _DATE if mapped is None else {bare_name(mapped)} - {""}
    column = next((k for k, text in enumerate(grid.headers) if bare_name(text) in names), None)
    if column is None:
        if request.date or mapped:
            raise InputError(
                f'{grid.source} has no column "{mapped or "date"}" to pick a date from'
            )
        return
    texts = grid.cells.column(column).fill_null("").str.strip_chars()
    # A date on each row of one curve is the day that its maturity ends.
    if request.date is None and grid.cells.column(grid.key).is_unique().all():
        return
    if texts.n_unique() > 1 and not says.kinds_in(grid.headers[position]):
        _check_told(grid.source, request)
    with located(f"{grid.source}, column {grid.headers[column]}"):
        grid.cells = grid.cells[np.array(on_date(texts.to_list(), request.date, options))]


def _quotes(grid: Grid, position: int, request: Request, gaps: bool = False) -> Quotes:
    """One column of a grid. With `gaps`, a maturity without a rate was not quoted."""
    grid.check_complete()
    header = " ".join(dict.fromkeys([*grid.labels[position][:-1], grid.units[position].strip()]))
    around = " ".join([grid.title, grid.units[grid.key], grid.notes, grid.sheet.name])
    own = grid.units[position].strip()
    with located(grid.source):
        kind = says.kind_of(request.kind, own if says.kinds_in(own) else header, around)
        compounding = says.compounding_of(request.compounding, header, around)
        titled = says.kinds_in(grid.title) if says.BANK_OF_ENGLAND.search(grid.title) else {kind}
        if kind not in titled:
            raise InputError(f'its title says that it holds {min(titled)} rates, not kind="{kind}"')
    years, rates = maturities(grid), grid.numbers([position], request.per)[position]
    for index in np.flatnonzero(np.isnan(rates)):
        if not gaps:
            raise InputError(
                f"{grid.place(position, index)}: the cell is empty, and a rate is needed"
            )
    for index in np.flatnonzero(np.abs(rates) > 1):
        hint = " If the rates are percentages, give per=100." * (request.per is None)
        raise InputError(
            f"{grid.place(position, index)}: {rates[index]:g} is more than 100% a year.{hint}"
        )
    order = np.argsort(years, kind="stable")
    for index in order[1:][np.diff(years[order]) == 0]:
        raise InputError(f"{grid.place(grid.key, index)}: {years[index]:g} is there twice")
    order = order[~np.isnan(rates[order])]
    if not order.size:
        raise InputError(f"{grid.source} has no rates for {request.date or grid.headers[position]}")
    instantaneous = kind == "forward" and "instantaneous" in f"{header} {around}".casefold()
    if instantaneous and years[order[0]] > _MONTH + 1e-6:
        raise InputError(
            f"{grid.source}: the instantaneous forward rates start at {years[order[0]]:g} years, "
            "and every discount depends on those before. Read the spot rates of the same curve."
        )
    if not instantaneous:
        if kind == "forward" and years[order[0]] == 0:
            raise InputError(
                f"{grid.place(grid.key, order[0])}: a forward rate is for the period that ends at "
                "its maturity, and none ends at 0. Give each rate the end of its period."
            )
        # The rate for no time at all discounts nothing.
        order = order[years[order] != 0]
    return Quotes(years[order], rates[order], kind, compounding, instantaneous)
