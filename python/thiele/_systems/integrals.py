"""Integrals of formulas along one policy's life, and the points at which formulas break."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import ENTRY, HORIZON, START, Control
from thiele._engine.linear import Linear, Subject
from thiele._engine.program import Effort, Program, Quadrature
from thiele._systems.frame import at_start
from thiele.formulas.formula import ONE, Formula
from thiele.formulas.poles import without_poles
from thiele.interest import Interest, discount, force_of
from thiele.limits import Floats

_FROM = Control("from")


def _as_sums(formulas: Sequence[Formula], what: str) -> Linear:
    """A sweep finds the brief piece beside a pole, which the nodes of a quadrature would miss."""
    linear = Linear(start=_FROM, end=HORIZON, subjects=[Subject(what, f) for f in formulas])
    unit = linear.variable(ONE)
    for formula in formulas:
        linear.flow(integral := linear.sum(), unit, formula)
        linear.results.append(integral.final)
    return linear


def integrals(
    formulas: Sequence[Formula],
    book: Book,
    effort: Effort,
    start: Any,
    end: Any,
    what: str = "the formula",
    *,
    sweep: bool = False,
) -> Floats:
    """Each formula's integral between two times since issue, as [formula][policy].

    A `sweep` takes many policies side by side, which for a large book is far quicker.
    """
    bounded = book.steered({_FROM: start, HORIZON: end, ENTRY: book[ENTRY]})
    smoothed = [without_poles(formula) for formula in formulas]
    if sweep or smoothed != list(formulas):
        return Program(_as_sums(smoothed, what)).run(bounded, effort)
    values = at_start(formulas)
    values.subjects = [Subject(what, formula) for formula in formulas]
    span = Linear(start=_FROM, end=HORIZON, breaks=list(formulas))
    return Quadrature(values, span, START.column).run(bounded, effort)


class Breaks:
    def __init__(self, formulas: Iterable[Formula]) -> None:
        self._program = Program(Linear(end=HORIZON, breaks=list(formulas)))

    def of(self, book: Book, end: float) -> Floats:
        """The start, each known jump or kink of the formulas, and the end, for the first policy."""
        return self._program.breaks(book.take(np.zeros(1, dtype=np.int64)).steered({HORIZON: end}))


def discount_factors(
    interest: Interest, book: Book, effort: Effort, since: Any, until: Any
) -> Floats:
    """For each policy, the value at one time since issue of 1 that is due at a later one."""
    first, last = (np.broadcast_to(time, book.size).astype(np.float64) for time in (since, until))
    if isinstance(interest, Formula):
        what = "discounting" + (" until issue, at negative times" if (first < 0).any() else "")
        found = integrals([force_of(interest)], book, effort.tighter(1e-2), first, last, what)
        return np.asarray(np.exp(-found[0]))
    now = book["elapsed"]
    return discount(interest, last - now) / discount(interest, first - now)
