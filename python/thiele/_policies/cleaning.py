"""From a file's cells to policies: numbers, labels and dates are read, and bad rows set aside."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, reduce
from itertools import accumulate
from operator import or_

import numpy as np
import polars as pl

from thiele._book.columns import DEFAULTS, STATE_COLUMNS, ColumnUse, Needs, When, whose
from thiele._book.controls import CASE
from thiele._policies.headers import Match
from thiele._policies.notation import Notation
from thiele.errors import Fault, InputError, suggestion
from thiele.formulas.expression import label_text
from thiele.io import dates
from thiele.io.option_names import column_option, option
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
    if needs.cases:
        sheet.read_cases(needs)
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
            sheet.read_own_labels(name, needs)
        else:
            known = _known(name, needs)
            sheet.columns[name] = sheet.read_labels(name, known, blank="" if "" in known else None)
    if match.spans:
        sheet.read_spans(notation.date_order, options, needs.future)
    for name in needs.dates:
        if name in match.dates:
            sheet.keep_dates(name, notation.date_order, options)
    return sheet.batch(progress)


def _known(name: str, needs: Needs) -> tuple[str, ...]:
    """The labels that a column may have."""
    if name not in STATE_COLUMNS:
        return needs.labels.get(name, ())
    return tuple(label for label in needs.labels.get(name, needs.states) if label in needs.states)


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
        self.readers: dict[str, pl.Series] = {}
        """The rows that read a column, for each that some product does not."""

    def blame(
        self,
        bad: pl.Series,
        position: int,
        reason: Callable[[str | None], str],
        rows: pl.Series | None = None,
    ) -> None:
        indices = (bad if rows is None else bad & rows).arg_true()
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
            self.blame(
                bad, position, lambda value: not_a_number(value, mark), self.readers.get(name)
            )

    def _lacking(self, name: str, rows: pl.Series, when: When) -> None:
        reason = (
            f"there is no such column, and {whose(when)} needs it. "
            f"If it has another header, give {column_option(name)}."
        )
        for index in rows.arg_true().to_list():
            self.problems.setdefault(index, (reason, name, None))

    def _rows_of(self, cases: Sequence[int]) -> pl.Series:
        # Rows whose labels choose no case are at the end.
        wanted = np.zeros(self._case_count + 1, dtype=bool)
        wanted[list(cases)] = True
        return pl.Series(wanted[self._case])

    def read_cases(self, needs: Needs) -> None:
        """Find each row's case from its labels, and so the rows that need each column."""
        cases, match = needs.cases, self.match
        self._case_count = len(cases)
        self._case = np.full(len(self.cells), len(cases))

        def choose(among: list[int], when: When, rows: pl.Series) -> None:
            depth, first = len(when), cases[among[0]][0]
            if depth == len(first):
                self._case[rows.arg_true().to_numpy()] = among[0]
                return
            column, branches = first[depth][0], dict[str, list[int]]()
            if column not in match.labels:
                return self._lacking(column, rows, when)
            for k in among:
                branches.setdefault(cases[k][0][depth][1], []).append(k)
            labels = self.read_labels(column, tuple(branches), rows, when)
            self._merge(column, labels, rows)
            for label, below in branches.items():
                choose(below, (*when, (column, label)), rows & labels.eq_missing(label))

        choose(list(range(len(cases))), (), pl.Series(np.ones(len(self.cells), dtype=bool)))
        self.columns[CASE.column] = pl.Series(self._case, dtype=pl.Float64)
        for name in needs.optional:
            own = [k for k, (_, n) in enumerate(cases) if name in (*n.numbers, *n.labels)]
            self.readers[name] = self._rows_of(own)
            if name not in match.positions and name not in match.spans:
                for k in own:
                    self._lacking(name, self._rows_of([k]), cases[k][0])
        for name in {name for _, own in cases for name in own.ignored}:
            readers = [k for k, (_, own) in enumerate(cases) if name not in own.ignored]
            self.readers[name] = self._rows_of(readers)

    def _merge(self, name: str, labels: pl.Series, rows: pl.Series) -> None:
        """Rows that do not read the column keep their text, to be grouped by."""
        if rows.all():
            self.columns[name] = labels
            return
        if name not in self.columns:
            text = _as_text(self.cells.column(self.match.labels[name]))
            self.columns[name] = text.str.strip_chars() if self.cells.spaces else text
        self.columns[name] = labels.zip_with(rows, self.columns[name])

    def read_own_labels(self, name: str, needs: Needs) -> None:
        """Each row's label among those of its own case. A blank state is the model's first."""
        alike: dict[tuple[tuple[str, ...], str | None], list[int]] = {}
        for k, (_, own) in enumerate(needs.cases):
            first = own.states[0] if name in STATE_COLUMNS else None
            if known := _known(name, own):
                alike.setdefault((known, first if first in known else None), []).append(k)
        for (known, first), cases in alike.items():
            rows, when = self._rows_of(cases), needs.cases[cases[0]][0] if len(cases) == 1 else ()
            self._merge(name, self.read_labels(name, known, rows, when, first), rows)

    def read_labels(
        self,
        name: str,
        known: Sequence[str],
        rows: pl.Series | None = None,
        when: When = (),
        blank: str | None = None,
    ) -> pl.Series:
        """The labels as they are `known`. Only those of `rows` matter."""
        position = self.match.labels[name]
        text = _as_text(self.cells.column(position))
        text = text if blank is None else text.fill_null(blank)
        if _all_among(text if rows is None or rows.all() else text.filter(rows), known):
            return text
        fits: dict[str, list[str]] = {}
        for label in known:
            fits.setdefault(_loose(label_text(label)), []).append(label)
        spelling = {label: label for label in known}
        for value in text.drop_nulls().unique():
            found = [value.strip()] if value.strip() in known else fits.get(_loose(value), [])
            found = [blank] if blank is not None and not value.strip() else found
            if len(found) == 1:
                spelling.setdefault(value, found[0])
        labels = text.replace_strict(spelling, default=None, return_dtype=pl.String)
        owner = f" for {whose(when)}" if when else ""
        kind = "state" if name in STATE_COLUMNS else "label"

        def reason(value: str | None) -> str:
            if value is None or not value.strip():
                return f"the cell is empty, and a {kind} is needed. {suggestion('', known)}"
            if rivals := fits.get(_loose(value)):
                return f'"{value}" could be any of {", ".join(rivals)}'
            return f'unknown {kind} "{value}"{owner}. {suggestion(value, known)}'

        self.blame(labels.is_null(), position, reason, rows)
        return labels

    def _read_dates(self, name: str, order: str | None, options: FileOptions) -> dates.Days:
        position, spans = self.match.dates[name], self.match.spans
        users = [self.readers.get(k) for k in spans if name in (spans[k], "issue_date")]
        some = [rows for rows in users if rows is not None]
        rows = reduce(or_, some) if len(some) == len(users) else None
        days = self._dates(position, order, options, rows)
        return days.fill_null(datetime.date(2000, 1, 1)).to_numpy()

    def keep_dates(self, name: str, order: str | None, options: FileOptions) -> None:
        """Take a column of dates, in which a blank is null."""
        position = self.match.dates[name]
        filled = ~_blank(self.cells.column(position))
        self.columns[name] = self._dates(position, order, options, filled)

    def _dates(
        self, position: int, order: str | None, options: FileOptions, rows: pl.Series | None
    ) -> pl.Series:
        text = _date_text(self.cells.column(position))
        values = text.drop_nulls().unique()
        found = pl.Series(
            [dates.readings(dates.completed(value, options))[order == "mdy"] for value in values],
            dtype=pl.Date,
        )
        days = text.replace_strict(values, found, default=None, return_dtype=pl.Date)

        def reason(value: str | None) -> str:
            return dates.not_a_date(value and dates.completed(value, options), order)

        self.blame(days.is_null(), position, reason, rows)
        return days.cast(pl.Date)

    def read_spans(self, order: str | None, options: FileOptions, future: bool) -> None:
        """Work out ages at issue, the calendar time of issue, and the years since."""
        positions, today = self.match.dates, options.date
        used = {"issue_date", *self.match.spans.values()}
        days = {name: self._read_dates(name, order, options) for name in positions if name in used}
        issue = days["issue_date"]
        for name, origin in self.match.spans.items():
            if not len(issue):
                years = np.empty(0)
            elif name == "issue_year":
                years = 2000 + dates.years_between(np.array(["2000-01-01"], "M8[D]"), issue)
            elif name == "elapsed":
                now = np.array([today], "M8[D]")
                years = dates.years_between(issue, now)
                if not future:
                    late = f"is after the valuation date, {today}. For policies that are not yet "
                    self._refuse_negative(name, years, f"{late}issued, give {option('future')}.")
                elif (ahead := years < 0).any():
                    # The wait is counted forward, so that a date a year ahead gives exactly 1.
                    later = issue[ahead]
                    years[ahead] = -dates.years_between(np.repeat(now, len(later)), later)
            else:
                years = dates.years_between(days[origin], issue)
                self._refuse_negative(name, years, "is after the issue date")
            self.columns[name] = pl.Series(years)

    def _refuse_negative(self, name: str, years: Floats, reason: str) -> None:
        position, rows = self.match.dates[self.match.spans[name]], self.readers.get(name)
        self.blame(pl.Series(years < 0), position, lambda value: f"{value} {reason}", rows)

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
