"""When a ripple is worth trying, and with how many terms."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from thiele._book.book import Book
from thiele._engine.compiler import smoothness
from thiele._engine.program import Effort
from thiele._systems.features import Method
from thiele._systems.net_payments import all_streams
from thiele._systems.plan import Plan
from thiele._systems.schedule import highest_frequency
from thiele._systems.solving import Builder, Route, try_solve
from thiele.limits import Floats

LEAST_FREQUENCY = 4
"""With fewer dates a year the series is slow to converge, and stops cost little."""


TERMS = {4: 256, 8: 8}
"""The lengths of series to try, each with the most states for which it is worth compiling."""


def _applies(plan: Plan, first: str) -> bool:
    chain = plan.chain(first)
    if not plan.allows(Method.RIPPLE) or not chain.states:
        return False
    streams = all_streams(plan, chain)[0]
    frequency = highest_frequency(streams)
    formulas = [*chain.leaving.values(), *(part for s in streams for part in s.parts)]
    return (
        frequency >= LEAST_FREQUENCY
        and not any(s.dates or s.lag == frequency for s in chain.own(plan.on_reserve))
        and smoothness(formulas) != "rough"
    )


def routes(
    plan: Plan,
    first: str,
    build: Callable[[int], Builder],
    effort: Effort,
    *,
    power: int,
) -> list[Route]:
    """Ways to run `build(terms)`, with ever longer series."""
    if not plan.cache.get((_applies, first), lambda: _applies(plan, first)):
        return []

    def with_terms(terms: int) -> Route:
        def route(book: Book) -> Floats:
            found = try_solve(plan, build(terms), book, effort, power=power)
            found[1:, ~(found[0] <= 0.5 * effort.rtol)] = np.nan
            return found[1:]

        return route

    states = len(plan.chain(first).states)
    return [with_terms(terms) for terms, most in TERMS.items() if states <= most]
