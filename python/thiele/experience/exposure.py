"""Exposure, events and expected events of a book of records, summed by cell.

    central exposure    expected = ∫ μ(t) dt                over the time observed
    initial exposure    expected = ∫ (1 − exp(−μ(t))) dt    and on to the end of an event's year

To either, a move on a date adds its share for each life that was there.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from thiele._book.book import Book, Numbers
from thiele._book.controls import Control
from thiele._engine.program import Effort
from thiele._systems.dated_moves import moves_of
from thiele._systems.integrals import integrals
from thiele.experience import dated
from thiele.experience.clocks import AGE, CALENDAR_YEAR, Clock, Pieces, clock_of
from thiele.formulas.formula import Formula, substitute, uses
from thiele.formulas.functions import time
from thiele.formulas.probabilities import probability
from thiele.formulas.tables import CERTAIN
from thiele.limits import Floats, Integers
from thiele.model import Model, Transition, arrow

GROUP, LINK = "_group", "_link"
SUMS = ("exposure", "actual", "expected")
SQUARES = "_squares"

_PIECES = 150_000
"""About this many pieces are in memory at a time."""
_READ_AS = {AGE: "age", CALENDAR_YEAR: "year"}
_LINES = {name: (Control(f"{name}_origin"), Control(f"{name}_slope")) for name in _READ_AS}


def sum_names(amount: str | None) -> list[str]:
    return [*SUMS, *([*(f"amount_{name}" for name in SUMS), SQUARES] if amount else [])]


@dataclass(frozen=True)
class Exposure:
    """`clocks` are those to group by. With a `rate_year`, which is a clock, it is initial."""

    model: Model
    clocks: tuple[str, ...]
    rate_year: str | None
    amount: str | None
    effort: Effort

    def totals(self, book: Book) -> Iterator[pl.DataFrame]:
        """Sums by the book's column `GROUP`, the clocks and the transition's number."""
        dated.check_dates(self.model, book, self.effort)
        moved = book.array(("state", self.model.states)) != book.array(
            ("next_state", self.model.states)
        )
        seen = book.take(np.flatnonzero(moved | (book.array("span") > 0)))
        for state, _, part in seen.by_state():
            keys = [key for key in self.model._links if key[0] == state]
            if not keys or not part.size:
                continue
            own = (move.move for move in moves_of(self.model) if move.origin == state)
            each = max(len(self.clocks), 2) + sum(12 * (m.at is None) for m in own)
            batch = np.cumsum(part.array("span") * each + 1) // _PIECES
            for rows in np.split(np.arange(part.size), np.flatnonzero(np.diff(batch)) + 1):
                yield from self._batch(keys, part.take(rows))

    def _batch(self, keys: list[Transition], book: Book) -> Iterator[pl.DataFrame]:
        formulas = self.model._formulas()
        read = [name for name, word in _READ_AS.items() if any(uses(f, word) for f in formulas)]
        wanted = [*self.clocks, *filter(None, [self.rate_year])]
        clocks = {name: clock_of(name, book) for name in dict.fromkeys([*wanted, *read])}
        # A birthday's date is up to a day or two from issue_age + time, and the rates must change
        # on it. So they read a clock that is a straight line from one birthday to the next.
        lined = [name for name in read if clocks[name].dates is not None]
        pieces = Pieces.of(book)
        for name in dict.fromkeys([*wanted, *lined]):
            pieces = pieces.cut(name, clocks[name])
        lines: dict[Control, Numbers] = {}
        for name in lined:
            line = clocks[name].line(pieces.rows, pieces.years[name])
            lines.update(zip(_LINES[name], line, strict=True))
        leaves = {_READ_AS[name]: _LINES[name][0] + _LINES[name][1] * time for name in lined}
        many = book.take(pieces.rows).steered(lines)
        cells = {GROUP: many.array(GROUP).astype(np.int64)}
        cells |= {name: pieces.years[name] for name in self.clocks}
        index, frame = _numbered(cells)
        last = pieces.last
        for key in keys:
            events = last[dated.making(book, self.model, key)]
            sums = self._measured(key, many, pieces, events, clocks, leaves)
            columns = {name: np.bincount(index, x, frame.height) for name, x in sums.items()}
            link = pl.lit(self.model._links.index(key), pl.Int64).alias(LINK)
            yield frame.with_columns(link, **columns)

    def _measured(
        self,
        key: Transition,
        book: Book,
        pieces: Pieces,
        events: Integers,
        clocks: dict[str, Clock],
        leaves: dict[str, Formula],
    ) -> dict[str, Floats]:
        """Each piece's part of the sums for one transition."""
        end, actual, expected = pieces.end, np.zeros(book.size), np.zeros(book.size)
        actual[events] = 1.0
        if self.rate_year is not None:
            end, years = end.copy(), pieces.years[self.rate_year][events]
            end[events] = clocks[self.rate_year].edge(pieces.rows[events], years + 1)
        if (rate := self.model.transitions.get(key)) is not None:
            rate = substitute(probability(rate) if self.rate_year else rate, None, **leaves)
            what = f"the rate of {arrow(key)}"
            (expected,) = integrals([rate], book, self.effort, pieces.start, end, what, sweep=True)
            what = what.replace("{", "{{").replace("}", "}}")
            book.refuse(expected < 0, f"{what} is negative")
            book.refuse(
                expected > 1e-9 * CERTAIN,
                f"{what} is that of q = 1, so nobody can be exposed to it for any time",
            )
        for move in moves_of(self.model):
            if move.key == key:
                share, span = substitute(move.share, None, **leaves), (pieces.start, pieces.end)
                expected += dated.expected_moves(self.model, move, share, book, span, self.effort)
        count = book["count"]
        values = [count * x for x in (end - pieces.start, actual, expected)]
        if self.amount is not None:
            values += [book[self.amount] * x for x in values]
            values.append(book[self.amount] * values[-1])
        return dict(zip(sum_names(self.amount), values, strict=True))


def _numbered(cells: dict[str, Integers]) -> tuple[Integers, pl.DataFrame]:
    """The number of each piece's cell, and the cells that have a piece."""
    lows = [int(x.min()) for x in cells.values()]
    shifted = [x - low for x, low in zip(cells.values(), lows, strict=True)]
    shape = [int(x.max()) + 1 for x in shifted]
    flat = np.ravel_multi_index(shifted, shape)
    if flat.max() < 8 * _PIECES:
        # Counting is quicker than sorting.
        present = np.bincount(flat) > 0
        used, index = np.flatnonzero(present), (np.cumsum(present) - 1)[flat]
    else:
        used, index = np.unique(flat, return_inverse=True)
    places = zip(cells, np.unravel_index(used, shape), lows, strict=True)
    return index, pl.DataFrame({name: x + low for name, x, low in places})
