"""A block of a file's cells, whatever kind of file they came from."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import polars as pl

from thiele.io.text.ambiguity import Evidence
from thiele.io.text.numerals import parse_numbers, weigh_numbers
from thiele.limits import Integers

HEADER_ROWS = 60
"""How far down a file its header is looked for."""

_SPACING = re.compile(r"[\s_\-\ufeff]+")


def fold(header: str) -> str:
    """A header without its letter case and spacing."""
    return _SPACING.sub("", unicodedata.normalize("NFKC", header).casefold())


@dataclass(frozen=True)
class Cells:
    """Rows of a file. Columns are addressed by position, and `rows` has the file's row numbers.

    `exact` has the value of each cell that a workbook stores as a number. `fields` has the
    number of fields in each row of a text file, unless all are known to be complete. A `plain`
    file never groups thousands with points. Without `spaces`, no text needs trimming. `typed`
    cells are from Parquet or a frame, where even an empty row is a record and NaN is a blank.
    """

    source: str
    frame: pl.DataFrame
    rows: Integers = field(repr=False)
    exact: pl.DataFrame | None = None
    fields: Integers | None = None
    plain: bool = False
    spaces: bool = True
    typed: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | Integers) -> Cells:
        return replace(
            self,
            frame=self.frame[which, :],
            rows=self.rows[which],
            exact=None if self.exact is None else self.exact[which, :],
            fields=None if self.fields is None else self.fields[which],
        )

    def column(self, position: int) -> pl.Series:
        return self.frame.to_series(position)

    def columns(self, positions: Iterable[int]) -> Cells:
        """These columns of a text file. Those that it does not reach are empty."""
        blank = pl.repeat(None, len(self), dtype=pl.String, eager=True)
        chosen = {f"c{k}": self.column(k) if k < self.frame.width else blank for k in positions}
        return replace(self, frame=pl.DataFrame(chosen))

    def lines(self, count: int | None = None) -> list[list[str]]:
        """The first rows, or all, as trimmed text."""
        rows = self.frame[:count].cast(pl.String).rows()
        return [[(cell or "").strip() for cell in row] for row in rows]

    def place(self, header: str, index: int) -> str:
        return f"{self.source}, row {self.rows[index]}, column {header}"

    def _written(self, position: int) -> pl.Series:
        """The cells of a text column that are not stored as numbers."""
        text = self.column(position)
        if self.exact is None:
            return text
        return pl.select(pl.when(self.exact.to_series(position).is_null()).then(text)).to_series()

    def numbers(self, position: int, mark: str | None) -> pl.Series:
        """A column as floats, with null for what is not a number."""
        column = self.column(position)
        if column.dtype != pl.String:
            return column if column.dtype == pl.Float64 else column.cast(pl.Float64)
        numbers = parse_numbers(self._written(position), mark)
        return numbers if self.exact is None else numbers.fill_null(self.exact.to_series(position))

    def decimal_evidence(self, headers: Mapping[int, str]) -> Evidence:
        """What these columns say about the decimal mark."""
        evidence = Evidence()
        for position, header in headers.items():
            column = self.column(position)
            if column.dtype == pl.String:
                place = partial(self.place, header)
                weigh_numbers(self._written(position), evidence, place, plain=self.plain)
            elif column.dtype.is_float() and _has_fractions(column):
                evidence.votes["."] += 1
        if self.plain and evidence.votes[","]:
            # Beside decimal commas, a point may group thousands after all.
            return replace(self, plain=False).decimal_evidence(headers)
        return evidence


def typed_cells(
    source: str, frame: pl.DataFrame, start: int, numbers: Mapping[str, pl.Series]
) -> Cells:
    """Rows of a frame. `numbers` has the value of each cell of a text column that is a number."""
    frame = frame.with_columns(pl.selectors.categorical().cast(pl.String))
    frame = frame.with_columns(pl.selectors.enum().cast(pl.String))
    exact = None
    if numbers:
        blank = pl.repeat(None, frame.height, dtype=pl.Float64, eager=True)
        exact = pl.DataFrame({name: numbers.get(name, blank) for name in frame.columns})
    rows = np.arange(start + 1, start + 1 + frame.height)
    return Cells(source, frame, rows, exact, plain=True, typed=True)


def _has_fractions(numbers: pl.Series) -> bool:
    return any((part != part.floor()).any() for part in (numbers.head(64), numbers))


def header_score(line: Iterable[str], wanted: frozenset[str]) -> tuple[int, int]:
    """How much a row looks like the header: by the wanted names in it, and then by its width."""
    names = [cell for cell in line if cell.strip()]
    return len(wanted.intersection(map(fold, names))), len(names)
