"""One block of cells as it is being read, with the first fault in each bad row."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import polars as pl

from thiele._book.columns import STATE_COLUMNS, ColumnUse, Needs, When, whose
from thiele._policies.headers import Match
from thiele.errors import Fault, suggestion
from thiele.formulas.expression import label_text
from thiele.io.text import valueless
from thiele.io.text.cells import Cells
from thiele.io.text.numerals import not_a_number
from thiele.limits import Integers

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


def as_text(column: pl.Series) -> pl.Series:
    """A column as text, in which 1.0 is "1"."""
    if column.dtype.is_decimal():
        return column.cast(pl.String).str.replace(r"\.0*$|(\.\d*[1-9])0+$", "${1}")
    if not column.dtype.is_float():
        return column.cast(pl.String)
    column = column.fill_nan(None)
    whole = column.cast(pl.Int64, strict=False)
    text = pl.when(whole == column).then(whole.cast(pl.String)).otherwise(column.cast(pl.String))
    return pl.select(text).to_series()


def is_blank(column: pl.Series) -> pl.Series:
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


def known_labels(name: str, needs: Needs) -> tuple[str, ...]:
    """The labels that a column may have."""
    if name not in STATE_COLUMNS:
        return needs.labels.get(name, ())
    return tuple(label for label in needs.labels.get(name, needs.states) if label in needs.states)


class Sheet:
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
        values = as_text(self.cells.column(position).gather(indices))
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
        column = as_text(column) if name == "id" else column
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
                bad &= ~is_blank(column)
            self.blame(
                bad, position, lambda value: not_a_number(value, mark), self.readers.get(name)
            )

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
        text = as_text(self.cells.column(position))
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
                empty &= is_blank(column).to_numpy()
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
