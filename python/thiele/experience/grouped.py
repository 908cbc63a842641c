"""The Poisson likelihood of D events in an exposure E, with the rate μ as it is at the row's age:

log L = D log(μ E) - μ E - log D!
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from thiele._book.book import Book
from thiele._book.controls import Control
from thiele._engine.linear import Condition, Linear
from thiele.experience.records import EVENTS, EXPOSURE, NEXT
from thiele.experience.rows import IMPOSSIBLE, Rows, after, is_in
from thiele.formulas.derivative import derivative
from thiele.formulas.formula import ZERO
from thiele.formulas.functions import col, log, select, total
from thiele.model import Model

CONSTANT = Control("constant")
"""D log E - log D!"""


def with_constant(book: Book) -> Book:
    from scipy.special import gammaln, xlogy

    events = book.array(EVENTS)
    return book.steered({CONSTANT: xlogy(events, book[EXPOSURE]) - gammaln(events + 1)})


def _system(model: Model, columns: Sequence[str], state: str) -> Linear:
    linear, events, exposure = Linear(), col(EVENTS), col(EXPOSURE)
    rate = total(
        select(is_in(NEXT, b, model), after(rate, ZERO), 0.0)
        for (a, b), rate in model.transitions.items()
        if a == state
    )
    value = CONSTANT + select(events, events * log(rate), 0.0) - rate * exposure
    for column in (None, *columns):
        linear.observed.append(linear.sum())
        linear.observed[-1].initial = value if column is None else derivative(value, column)
        linear.results.append(linear.observed[-1].final)
    linear.preconditions.append(Condition(rate, "the rate is {:g} in this row", (rate,)))
    linear.postconditions.append(Condition(total(linear.results) * 0.0, IMPOSSIBLE))
    return linear


def grouped(model: Model, columns: Sequence[str]) -> Rows:
    return Rows(partial(_system, model, columns), columns)
