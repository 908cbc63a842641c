"""Policies that are not yet issued. Each is valued from its issue, and then discounted."""

from __future__ import annotations

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.controls import FUTURE
from thiele._engine.program import Effort
from thiele._systems.integrals import discount_factors
from thiele._systems.plan import Plan
from thiele.errors import InputError
from thiele.interest import Interest, slope_of, uniform
from thiele.io.option_names import option
from thiele.limits import Floats
from thiele.model import Basis


def admitted(book: Book, future: bool) -> Book:
    """The book, marked with `FUTURE` if some of it is not yet issued."""
    elapsed = book.numbers["elapsed"]
    if (elapsed if isinstance(elapsed, float) else elapsed.min(initial=0.0)) >= 0:
        return book
    if not future:
        remedy = f"For policies that are not yet issued, give {option('future')}."
        book.refuse(elapsed < 0, f"{{:g}} is negative. {remedy}", "elapsed")
    book.refuse(elapsed < -limits.TERM, f"{{:g}} is over {limits.TERM:g} years ahead", "elapsed")
    return book.steered({FUTURE: 1.0})


def _interest(basis: Basis) -> Interest:
    rate = uniform(basis._rate)
    if rate is None:
        raise InputError("a policy that is not yet issued has no state, so no interest by state")
    return rate


def _until_issue(interest: Interest, book: Book, effort: Effort) -> Floats:
    factors, elapsed = np.ones(book.size), book.array("elapsed")
    rows = np.flatnonzero(elapsed < 0)
    if rows.size:
        factors[rows] = discount_factors(interest, book.take(rows), effort, elapsed[rows], 0.0)
    return factors


def deferral(basis: Basis, book: Book, effort: Effort) -> Floats:
    """The value at the valuation date of 1 at issue, and 1 for a policy in force."""
    return _until_issue(_interest(basis), book, effort)


def deferral_slope(basis: Basis, book: Book, effort: Effort) -> Floats:
    """The derivative of `deferral` with respect to a shift of interest."""
    slope = _until_issue(slope_of(_interest(basis)), book, effort)
    found: Floats = deferral(basis, book, effort) * np.log(slope)
    return found


def brought_back(plan: Plan, book: Book, effort: Effort, results: Floats) -> Floats:
    """The results of `pricing.values` as at the valuation date. The premium level stays."""
    if FUTURE not in book:
        return results
    return np.vstack([results[:1], results[1:] * deferral(plan.basis, book, effort)])
