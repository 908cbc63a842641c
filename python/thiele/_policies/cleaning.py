"""From a file's cells to policies: numbers, labels and dates are read, and bad rows set aside."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np
import polars as pl

from thiele._book.columns import DEFAULTS, STATE_COLUMNS, ColumnUse, Needs
from thiele._policies.headers import Match
from thiele._policies.notation import Notation
from thiele.errors import Fault, InputError, suggestion
from thiele.formulas.expression import label_text
from thiele.io import dates
from thiele.io.options import PER_YEAR, FileOptions
from thiele.io.text import valueless
from thiele.io.text.cells import Cells
from thiele.io.text.numerals import not_a_number
from thiele.limits import Floats, Integers

_TOTAL = re.compile(r"\s*(?:(?:grand|sub)\W?)?(?:totals?|sum)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Batch:
    """Some of a file's policies.

    `frame` has the good rows, and `rows` their row numbers in `source`. `faults` has one entry
    for each bad row. `progress` is the fraction of the input that has been read.
    """

    frame: pl.DataFrame
    source: str
    rows: Integers
    faults: list[Fault]
    progress: float
    use: ColumnUse


def _as_text(column: pl.Series) -> pl.Series:
    """A column as text, in which 1.0 is "1"."""
    if column.dtype.is_decimal():
        return column.cast(pl.String).str.replace(r"\.0*$|(\.\d*[1-9])0+$", "${1}")
    if not column.dtype.is_float():
        return column.cast(pl.String)
    column = column.fill_nan(None)
    whole = column.cast(pl.Int64, strict=False)
    text = pl.when(whole == column).then(whole.cast(pl.String)).otherwise(column.cast(pl.String))
    return pl.select(text).to_series()


def _blank(column: pl.Series) -> pl.Series:
    if column.dtype != pl.String:
        return column.is_null()
    return (column.str.strip_chars() == "").fill_null(True)


def _all_among(text: pl.Series, known: Sequence[str]) -> bool:
    if text.has_nulls() or (len(text) and text[0] not in known):
        return False
    if len(known) > 4:
        return text.is_in(list(known)).all()
    # A few comparisons are quicker than hashing.
    return len(text) in accumulate(int((text == label).sum()) for label in known)


def _loose(label: str) -> str:
    """A label without its case and spacing. Signs stay, since A- is not A."""
    text = unicodedata.normalize("NFKC", label).casefold().strip()
    return re.sub(r"[\s_]+", "", re.sub(r"^(-?\d+)[.,]00?$", r"\1", text))


def clean(cells: Cells, match: Match, needs: Needs, notation: Notation, progress: float) -> Batch:
    """The policies in one block of cells, and its bad rows."""
    _check_types(cells, match)
    sheet, options = _Sheet(cells, match), notation.options
    for name, position in match.kept.items():
        sheet.keep(name, position)
    sheet.check_shape()
    positions = match.numbers.values()
    written = sum(cells.column(position).dtype == pl.String for position in positions)
    with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
        each = pool.map if written > 1 else map
        numbers = each(partial(cells.numbers, mark=notation.decimal), positions)
        for name, column in zip(match.numbers, numbers, strict=True):
            sheet.check_numbers(name, column, notation.decimal)
    for name, unit in options.units.items():
        sheet.columns[name] = _in_years(sheet.columns[name], unit)
    for name, position in match.labels.items():
        known = needs.labels.get(name, needs.states)
        if name in STATE_COLUMNS:
            known = tuple(label for label in known if label in needs.states)
        sheet.read_labels(name, position, known)
    if match.spans:
        sheet.read_spans(notation.date_order, options)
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


def _date_text(column: pl.Series) -> pl.Series:
    return _as_text(column.dt.date() if column.dtype == pl.Datetime else column)


class _Sheet:
    """The columns read so far from one block, and the first fault found in each bad row."""

    def __init__(self, cells: Cells, match: Match) -> None:
        self.cells, self.match = cells, match
        self.columns: dict[str, pl.Series] = {}
        self.problems: dict[int, tuple[str, str | None, str | None]] = {}

    def blame(self, bad: pl.Series, position: int, reason: Callable[[str | None], str]) -> None:
        indices = bad.arg_true()
        values = _as_text(self.cells.column(position).gather(indices))
        if self.cells.column(position).dtype.is_float():
            values = values.fill_null(self.cells.column(position).gather(indices).cast(pl.String))
        reasons: dict[str | None, str] = {}
        for index, value in zip(indices.to_list(), values.to_list(), strict=True):
            if index not in self.problems:
                if value not in reasons:
                    reasons[value] = valueless.explained(value) or reason(value)
                self.problems[index] = reasons[value], self.match.headers[position], value

    def keep(self, name: str, position: int) -> None:
        """Take the ids, or a column to group by."""
        cells, column = self.cells, self.cells.column(position)
        column = _as_text(column) if name == "id" else column
        if cells.spaces and column.dtype == pl.String:
            column = column.str.strip_chars()
        if name != "id" and column.dtype == pl.String and not cells.typed:
            # Text that looks the same must fall in the same group.
            column = column.str.normalize("NFC").str.replace_all("\u00a0", " ", literal=True)
        if cells.exact is not None and not cells.typed:
            self.blame(column.str.contains(valueless.PATTERN), position, str)
        self.columns[name] = column

    def check_shape(self) -> None:
        """Find the rows with too many or too few fields, and a row of totals at the end."""
        cells, width = self.cells, len(self.match.headers)
        if cells.fields is not None:
            for index in np.flatnonzero(cells.fields != width).tolist():
                count = cells.fields[index]
                hint = ". Put quotes around a value that holds the delimiter" * int(count > width)
                reason = f"the row has {count} fields where {width} are expected{hint}"
                self.problems[index] = reason, None, None
        position = self.match.kept.get("id", 0)
        column = cells.column(position)
        if column.dtype == pl.String and position not in self.match.labels.values():
            last = column.tail(20)
            for index, text in enumerate(last, len(column) - len(last)):
                if text and _TOTAL.fullmatch(text) and (column == text).sum() == 1:
                    reason = "this looks like a row of totals, not a policy: remove it"
                    self.problems[index] = reason, self.match.headers[position], text

    def check_numbers(self, name: str, numbers: pl.Series, mark: str | None) -> None:
        position = self.match.numbers[name]
        column = self.cells.column(position)
        if name == "premium" and column.dtype.is_float() and self.cells.typed:
            column = numbers = numbers.fill_nan(None)
        self.columns[name] = numbers
        blanks = column.null_count() if name == "premium" else 0
        if numbers.null_count() > blanks or not math.isfinite(numbers.sum()):
            bad = ~numbers.is_finite().fill_null(False)
            if name == "premium":
                bad &= ~_blank(column)
            self.blame(bad, position, lambda value: not_a_number(value, mark))

    def read_labels(self, name: str, position: int, known: Sequence[str]) -> None:
        text = self.columns[name] = _as_text(self.cells.column(position))
        if _all_among(text, known):
            return
        fits: dict[str, list[str]] = {}
        for label in known:
            fits.setdefault(_loose(label_text(label)), []).append(label)
        spelling = {label: label for label in known}
        for value in text.drop_nulls().unique():
            found = [value.strip()] if value.strip() in known else fits.get(_loose(value), [])
            if len(found) == 1:
                spelling.setdefault(value, found[0])
        labels = text.replace_strict(spelling, default=None, return_dtype=pl.String)
        self.columns[name] = labels
        kind = "state" if name in STATE_COLUMNS else "label"

        def reason(value: str | None) -> str:
            if value is None or not value.strip():
                return f"the cell is empty, and a {kind} is needed. {suggestion('', known)}"
            if rivals := fits.get(_loose(value)):
                return f'"{value}" could be any of {", ".join(rivals)}'
            return f'unknown {kind} "{value}". {suggestion(value, known)}'

        self.blame(labels.is_null(), position, reason)

    def _read_dates(self, position: int, order: str | None, options: FileOptions) -> dates.Days:
        text = _date_text(self.cells.column(position))
        values = text.drop_nulls().unique()
        found = pl.Series(
            [dates.readings(dates.completed(value, options))[order == "mdy"] for value in values],
            dtype=pl.Date,
        )
        days = text.replace_strict(values, found, default=None, return_dtype=pl.Date)

        def reason(value: str | None) -> str:
            return dates.not_a_date(value and dates.completed(value, options), order)

        self.blame(days.is_null(), position, reason)
        return days.cast(pl.Date).fill_null(datetime.date(2000, 1, 1)).to_numpy()

    def read_spans(self, order: str | None, options: FileOptions) -> None:
        """Work out ages at issue, the calendar time of issue, and the years since."""
        positions, today = self.match.dates, options.date
        days = {name: self._read_dates(at, order, options) for name, at in positions.items()}
        issue = days["issue_date"]
        for name, origin in self.match.spans.items():
            if not len(issue):
                years = np.empty(0)
            elif name == "issue_year":
                years = 2000 + dates.years_between(np.array(["2000-01-01"], "M8[D]"), issue)
            elif name == "elapsed":
                years = dates.years_between(issue, np.array([today], "M8[D]"))
                late = f"is after the valuation date, {today}"
                self._refuse_negative(years, positions[origin], late)
            else:
                years = dates.years_between(days[origin], issue)
                self._refuse_negative(years, positions[origin], "is after the issue date")
            self.columns[name] = pl.Series(years)

    def _refuse_negative(self, years: Floats, position: int, reason: str) -> None:
        self.blame(pl.Series(years < 0), position, lambda value: f"{value} {reason}")

    def batch(self, progress: float) -> Batch:
        cells = self.cells
        frame = pl.DataFrame([column.alias(name) for name, column in self.columns.items()])
        if not self.problems:
            return Batch(frame, cells.source, cells.rows, [], progress, self.match.use)
        bad = np.array(sorted(self.problems))
        empty = np.full(len(bad), not cells.typed)
        if cells.fields is not None:
            empty &= cells.fields[bad] <= len(self.match.headers)
        if not cells.typed:
            for column in cells.frame[bad, :].iter_columns():
                empty &= _blank(column).to_numpy()
        reported = bad[~empty]
        ids = frame["id"].gather(reported) if "id" in frame.columns else [None] * len(reported)
        faults = []
        for index, identity in zip(reported.tolist(), ids, strict=True):
            reason, header, value = self.problems[index]
            row = int(cells.rows[index])
            faults.append(Fault(reason, cells.source, row, header, value, identity))
        good = np.ones(len(cells), dtype=bool)
        good[bad] = False
        return Batch(
            frame.filter(good), cells.source, cells.rows[good], faults, progress, self.match.use
        )
