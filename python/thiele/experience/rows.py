"""What the likelihoods of records share: parameters as columns, and a program for each state."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from thiele._book.book import Book, Numbers
from thiele._book.controls import Control
from thiele._engine.linear import Linear
from thiele._engine.program import Effort, Program
from thiele.experience.records import SPAN
from thiele.formulas.formula import CLOCKS, Formula, rewrite, uses
from thiele.formulas.functions import col, duration, lookup, minimum, time, total
from thiele.formulas.lines import at_clock
from thiele.limits import SAME_DATE, Floats, Integers
from thiele.model import Model

EFFORT = 1e-10
"""The tolerance of every integral in a likelihood."""
IMPOSSIBLE = (
    "the model gives this record no chance: the rate of its move is 0 or infinite there, or nobody "
    "can stay for so long"
)


def column_of(name: str) -> Control:
    """The column that holds a parameter's value."""
    return Control(f"parameter {name}")


def is_in(column: str, state: str, model: Model) -> Formula:
    """1 for the records whose state, or next state, is that one."""
    return lookup(Formula("code", (), (column, model.states)), np.array(model.states) == state)


def at_end(formula: Formula) -> Formula:
    """Its value as a record ends, as a formula in columns.

    A step just then has not yet been taken, unless the record has no length.
    """
    if not uses(formula, *CLOCKS):
        return formula
    span, lead = col(SPAN), minimum(col(SPAN), 2 * SAME_DATE) - SAME_DATE

    def stepping(node: Formula) -> Formula | None:
        return after(node, span - lead) if node._op in ("floor", "rank") else None

    return after(rewrite(formula, stepping), span)


def after(formula: Formula, years: Formula) -> Formula:
    """Its value so long after a record begins."""
    stay = at_clock(formula, duration, total([col("duration"), years]))
    return at_clock(stay, time, total([col("elapsed"), years]))


class Rows:
    """Sums for each record: its log-likelihood, and the derivatives of that by the `columns`.

    `build` gives the system for the records in one state, which observes those sums. Unless that is
    `by_state`, one system does for all, and has them only as results.
    """

    def __init__(
        self, build: Callable[[str], Linear], columns: Sequence[str], *, by_state: bool = True
    ) -> None:
        self._build, self.columns, self._by_state = build, columns, by_state
        self._programs: dict[tuple[str, bool], Program] = {}

    def _program(self, state: str, summed: bool) -> Program:
        if (state, summed) not in self._programs:
            linear = self._build(state)
            if summed:
                linear.results = []
            self._programs[state, summed] = Program(linear)
        return self._programs[state, summed]

    def parts(self, book: Book) -> list[tuple[str, Integers | None, Book]]:
        return list(book.by_state()) if self._by_state else [("", None, book)]

    def each(self, book: Book, effort: Effort) -> Floats:
        """As [value and derivatives][record]."""
        if not self._by_state:
            return self._program("", False).run(book, effort)
        return book.gather(lambda state, part: self._program(state, False).run(part, effort))

    def total(self, state: str, part: Book, weights: Numbers, effort: Effort) -> Floats:
        """The same summed, for one of the `parts`."""
        if not self._by_state:
            found: Floats = self.each(part, effort) @ np.broadcast_to(weights, part.size)
            return found
        summed = self._program(state, True).observe(part, effort, np.array([1e9]), weights)
        return np.asarray(summed[0])
