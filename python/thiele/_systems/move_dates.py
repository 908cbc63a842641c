"""The dates of moves for one policy, as numbers."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from thiele._book.book import Book
from thiele._systems.dated_moves import DatedMove
from thiele.formulas.formula import constant
from thiele.limits import SAME_DATE, Floats


def dates_of(move: DatedMove, book: Book, end: float) -> Floats:
    """For the first policy, after its start and up to `end`, in years since issue."""
    grid, row = move.grid(constant(end)), book.row(0)
    return float(grid.origin(**row)) + grid.spacing * np.arange(float(grid.count(**row)))


def distinct(*times: Floats) -> Floats:
    """The times in order, with one for each that are the same date."""
    ordered = np.sort(np.concatenate([np.empty(0), *times]))
    return ordered[np.diff(ordered, prepend=-np.inf) > 2 * SAME_DATE]


def all_dates(moves: Iterable[DatedMove], book: Book, end: float) -> Floats:
    return distinct(*(dates_of(move, book, end) for move in moves))
