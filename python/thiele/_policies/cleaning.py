"""From a file's cells to policies: numbers, labels and dates are read, and bad rows set aside."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import polars as pl

from thiele._book.columns import DEFAULTS, Needs
from thiele._policies.case_columns import CaseColumns
from thiele._policies.date_columns import DateColumns
from thiele._policies.headers import Match
from thiele._policies.notation import Notation
from thiele._policies.sheet import Batch, Sheet, known_labels
from thiele.errors import InputError
from thiele.io.options import PER_YEAR
from thiele.io.text.cells import Cells


def clean(cells: Cells, match: Match, needs: Needs, notation: Notation, progress: float) -> Batch:
    """The policies in one block of cells, and its bad rows."""
    _check_types(cells, match)
    sheet, options = Sheet(cells, match), notation.options
    cases, dated = CaseColumns(sheet), DateColumns(sheet)
    for name, position in match.kept.items():
        sheet.keep(name, position)
    sheet.check_shape()
    if needs.cases:
        cases.read_cases(needs)
    positions = match.numbers.values()
    written = sum(cells.column(position).dtype == pl.String for position in positions)
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        each = pool.map if written > 1 else map
        numbers = each(partial(cells.numbers, mark=notation.decimal), positions)
        for name, column in zip(match.numbers, numbers, strict=True):
            sheet.check_numbers(name, column, notation.decimal)
    for name, unit in options.units.items():
        sheet.columns[name] = _in_years(sheet.columns[name], unit)
    for name in match.labels:
        if needs.cases:
            cases.read_own_labels(name, needs)
        else:
            known = known_labels(name, needs)
            sheet.columns[name] = sheet.read_labels(name, known, blank="" if "" in known else None)
    if match.spans:
        dated.read_spans(notation.date_order, options, needs.future)
    for name in needs.dates:
        if name in match.dates:
            dated.keep_dates(name, notation.date_order, options)
    return sheet.batch(progress)


def _check_types(cells: Cells, match: Match) -> None:
    for name, position in match.positions.items():
        dtype = cells.column(position).dtype
        if dtype.is_nested() or dtype in (pl.Object, pl.Binary, pl.Duration, pl.Time):
            fits = False
        elif dtype == pl.Boolean:
            fits = name not in DEFAULTS and name != "issue_age"
        else:
            fits = name not in match.numbers or dtype.is_numeric() or dtype in (pl.String, pl.Null)
        if not fits:
            header = match.headers[position]
            raise InputError(f'{cells.source}: column "{header}" cannot hold {dtype}')


def _in_years(times: pl.Series, unit: str) -> pl.Series:
    # Polars would multiply by the reciprocal, after which 12 months need not be a whole year.
    return pl.Series(times.to_numpy() / PER_YEAR[unit])
