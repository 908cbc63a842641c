"""Moments of the present value of the net payments.

On a Markov model the loss less its mean is a martingale, whose jumps are the amounts at risk. Its
moments are the central moments, with no cancellation, and the second is Hattendorff's integral.
With `duration` the raw moments are found instead, to a tighter tolerance.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import comb

import numpy as np

from thiele._book.book import Book
from thiele._engine.linear import Linear
from thiele._engine.program import Effort
from thiele._systems import stays
from thiele._systems.features import Method
from thiele._systems.horizon import with_horizon
from thiele._systems.moments import central_moment, raw_moment, raw_moment_by_stay
from thiele._systems.plan import Plan
from thiele._systems.solving import Route, first_found, given, solve, try_solve
from thiele.limits import Floats
from thiele.valuation import variance


def _raw_moments(plan: Plan, effort: Effort, order: int, first: str, book: Book) -> Floats:
    def by(build: Callable[[Plan, str, int], Linear], run: Callable[..., Floats]) -> Route:
        def route(part: Book) -> Floats:
            # All orders must stop at the same horizon, on which the constant depends.
            part = with_horizon(plan, part, effort, power=order) if plan.uses_duration else part
            found = np.concatenate(
                [run(plan, given(build, k), part, effort, power=k) for k in range(1, order + 1)]
            )
            found[:, np.isnan(found).any(axis=0)] = np.nan
            return found

        return route

    routes = [by(raw_moment_by_stay, try_solve)] if stays.applies(plan, first) else []
    return first_found(book, [*routes, by(raw_moment, solve)])


def central_moments(plan: Plan, book: Book, effort: Effort, order: int) -> Floats:
    """The central moments from the second up to `order`, as [moment][policy]."""
    orders = range(2, order + 1)
    if plan.allows(Method.AMOUNTS_AT_RISK):
        found = [
            variance.variances(plan, book, effort)[None]
            if k == 2
            else solve(plan, given(central_moment, k), book, effort.tighter(0.1), power=k)
            for k in orders
        ]
        return np.concatenate(found) if found else np.empty((0, book.size))
    tight = effort.tighter(1e-2 if plan.uses_duration else 1e-4)
    raw = [np.ones(book.size), *book.gather(partial(_raw_moments, plan, tight, order))]
    central = np.array(
        [sum(comb(k, r) * raw[r] * (-raw[1]) ** (k - r) for r in range(k + 1)) for k in orders]
    ).reshape(-1, book.size)
    central[::2] = np.maximum(central[::2], 0.0)
    return central


def variances(plan: Plan, book: Book, effort: Effort) -> Floats:
    found: Floats = central_moments(plan, book, effort, 2)[0]
    return found
