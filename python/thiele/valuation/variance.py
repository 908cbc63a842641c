"""The variance of the loss on a Markov model, by the quickest route that meets the tolerance.

Hattendorff's integral stops at every date, so frequent payments first try a recurrence, and then
a ripple.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import Control
from thiele._engine.program import Effort
from thiele._systems import recurrences, ripple_routes
from thiele._systems.equivalence import TOTALS
from thiele._systems.horizon import with_horizon
from thiele._systems.plan import Plan
from thiele._systems.solving import Route, first_found, given, solve, try_solve
from thiele._systems.variances import (
    MEAN,
    mean_and_gross,
    variance_with_recurrence,
    variance_with_ripple,
    variance_with_stops,
)
from thiele.limits import Floats

_GROSS = Control("gross")
"""The sum of the payments' present values, without their signs."""
_USUAL_RATIO = 1000.0
"""Of the integral of the squared reserve to the variance, up to which the tolerance suffices."""
_CLOSEST = 1e-11


def _by_recurrence(plan: Plan, effort: Effort, book: Book) -> Floats:
    """The squares cancel down to the variance, so this gives up where too many digits are lost."""
    if MEAN not in book:
        mean, gross = solve(plan, mean_and_gross, with_horizon(plan, book, effort, power=2), effort)
        book = book.steered({MEAN: mean, _GROSS: gross})
    closer = effort.tighter(1e-3)
    found = try_solve(plan, variance_with_recurrence, book, closer, power=2)
    found[:, np.square(book[_GROSS]) * (0.03 * closer.rtol) > effort.rtol * found[0]] = np.nan
    return found


def with_values(book: Book, results: Floats) -> Book:
    """The book with what `pricing` has just found for it, which the variance would repeat."""
    return book.steered({MEAN: results[1], _GROSS: np.abs(results[len(TOTALS) :]).sum(axis=0)})


def _by_hattendorff(plan: Plan, first: str, effort: Effort, book: Book) -> Floats:
    """Amounts at risk are differences of reserves, which must be closer where those are small."""

    def run(part: Book, at: Effort, *, again: bool) -> Floats:
        waves = ripple_routes.routes(
            plan,
            first,
            lambda terms: given(variance_with_ripple, terms=terms, again=again),
            at,
            power=2,
        )
        stopping = partial(solve, plan, given(variance_with_stops, again=again), effort=at, power=2)
        return first_found(part, [*waves, stopping])

    variance, squared = run(book, effort, again=False)
    doubtful, ratio, rtol = np.arange(book.size), _USUAL_RATIO, effort.rtol
    while rtol > _CLOSEST:
        doubtful = doubtful[squared[doubtful] > ratio * variance[doubtful]]
        if not doubtful.size:
            break
        ratio, rtol = ratio * 1e4, max(min(rtol, 1e-6) / 100, _CLOSEST)
        variance[doubtful] = run(book.take(doubtful), Effort(rtol, effort.threads), again=True)[0]
    return np.atleast_2d(variance)


def variances(plan: Plan, book: Book, effort: Effort) -> Floats:
    def routes(first: str) -> list[Route]:
        last = partial(_by_hattendorff, plan, first, effort)
        return (
            [partial(_by_recurrence, plan, effort), last]
            if recurrences.applies(plan, first)
            else [last]
        )

    found: Floats = np.maximum(book.gather(lambda s, part: first_found(part, routes(s)))[0], 0.0)
    return found
