"""What a study makes of moves on dates: who was there on each date, and what share should go."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import ENTRY, HORIZON, START
from thiele._engine.linear import Subject
from thiele._engine.program import Effort, Program
from thiele._systems.dated_moves import DatedMove, moves_of
from thiele._systems.frame import at_start
from thiele.experience.clocks import spread
from thiele.formulas.formula import Formula
from thiele.limits import SAME_DATE, Floats, Integers
from thiele.model import Model, Transition, arrow


def making(book: Book, model: Model, key: Transition) -> Integers:
    """The positions of the records that end with this transition."""
    origin, target = (book.array((name, model.states)) for name in ("state", "next_state"))
    first, second = map(model.states.index, key)
    return np.flatnonzero((origin == first) & (target == second))


def _values(move: DatedMove, formulas: Sequence[Formula], book: Book, effort: Effort) -> Floats:
    linear = at_start(formulas)
    linear.subjects = [Subject(f"the move {arrow(move.key)}", formula) for formula in formulas]
    return Program(linear).run(book, effort)


def _dates(
    move: DatedMove, book: Book, start: Floats, end: Floats, effort: Effort
) -> tuple[Integers, Floats]:
    """Each of the move's dates in (start, end], with the position of its row."""
    grid = move.grid(HORIZON)
    bounded = book.steered({START: start, HORIZON: end})
    origin, count = _values(move, [grid.origin, grid.count], bounded, effort)
    owner, step = spread(count.astype(np.int64))
    return owner, origin[owner] + grid.spacing * step


def move_at(model: Model, book: Book, times: Floats, effort: Effort) -> Integers:
    """For each record, the number of the first move by its transition at that time, or 0."""
    found = np.zeros(book.size, dtype=np.int64)
    for move in reversed(moves_of(model)):
        rows = making(book, model, move.key)
        since = np.maximum(times[rows] - 3 * SAME_DATE, 0.0)
        found[rows[_dates(move, book.take(rows), since, times[rows], effort)[0]]] = move.number
    return found


def check_dates(model: Model, book: Book, effort: Effort) -> None:
    """A transition without a rate happens only on its dates."""
    if dated := [key for key in model.moves if key not in model.transitions]:
        numbers = move_at(model, book, book.array("elapsed") + book.array("span"), effort)
        for key in dated:
            rows = making(book, model, key)
            label = arrow(key).replace("{", "{{").replace("}", "}}")
            book.take(rows).refuse(
                numbers[rows] == 0,
                f"the model has {label} only as a move on dates, and this is not one of them. "
                "For exits on any day, give it a rate such as th.force(q).",
            )


def expected_moves(
    model: Model,
    move: DatedMove,
    share: Formula,
    book: Book,
    span: tuple[Floats, Floats],
    effort: Effort,
) -> Floats:
    """For each row, the sum of the `share` over the dates in its span on which it was there."""
    owner, times = _dates(move, book, *span, effort)
    dated = book.take(owner)
    ends = dated.array("elapsed") + dated.array("span")
    left = dated.array(("state", model.states)) != dated.array(("next_state", model.states))
    # Those who left on the date had already gone, unless this move or a later one took them.
    leaving = np.flatnonzero(left & (times > ends - 2 * SAME_DATE))
    there = np.ones(len(owner), dtype=bool)
    there[leaving] = move_at(model, dated.take(leaving), ends[leaving], effort) >= move.number
    dated = dated.steered({ENTRY: dated[ENTRY], START: times}).take(np.flatnonzero(there))
    (shares,) = _values(move, [share], dated, effort)
    return np.bincount(owner[there], shares, book.size).astype(np.float64)
