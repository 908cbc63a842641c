"""The accounts of priced policies by period, of which period 0 ends on the valuation date.

profit = premiums + ceded - benefits - expenses + interest - the rise in reserve and outstanding
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import reduce

import numpy as np

from thiele import limits
from thiele._book.book import Book
from thiele._book.controls import HORIZON
from thiele._engine.program import Effort, Program
from thiele._systems.features import Method
from thiele._systems.horizon import sweep_ends, with_horizon
from thiele._systems.plan import Plan
from thiele.contract import CEDED
from thiele.errors import InputError
from thiele.limits import Floats, Integers
from thiele.model import Basis
from thiele.projection import sources, switching, tallies
from thiele.projection.equations import (
    CARRIED,
    EARNED,
    FLOWS,
    STOCKS,
    TOPPED,
    TOPPED_LATER,
    Projected,
    left_in,
)
from thiele.projection.holding import Rules, holding_of, prepared
from thiele.valuation import cashflows

Figures = dict[str, Floats]
"""By name, as [policy][period]. One that is not there is 0."""

UNUSED = 1e-13
"""Of all that is paid and held. The last periods are left out if they have less."""
_CELLS = 2**18
"""The most policies times periods that are held at once."""


def added(a: Figures, b: Figures) -> Figures:
    """The sum of two sets of totals by period, which may differ in their names and lengths."""
    return {
        name: cashflows.added(a.get(name, np.zeros(0)), b.get(name, np.zeros(0))) for name in a | b
    }


def _later(x: Floats) -> Floats:
    shifted = np.zeros_like(x)
    shifted[:, 1:] = x[:, :-1]
    return shifted


def _closed(found: Figures, shape: tuple[int, int], remainder: str | None) -> Figures:
    """With the interest, the profit and its last sources."""
    of = defaultdict(lambda: np.zeros(shape), found)
    held = of["reserve"] + of["outstanding"]
    of["interest"] = of.pop(EARNED, 0.0) + _later(of.pop(CARRIED, of["interest"]))
    outgo = of["benefits"] + of["expenses"] - of[CEDED] + held - _later(held)
    of["profit"] = of["premiums"] + of["interest"] - outgo
    if TOPPED in of:
        of[sources.FLOORS] = _later(of.pop(TOPPED_LATER)) - of.pop(TOPPED)
    if remainder is not None:
        of[remainder] = of["profit"] - sum(
            x for name, x in of.items() if name.startswith("profit_")
        )
    return dict(of)


class Accounts:
    """The projection of one part of a book. With `detail` it has counts and sources of profit."""

    def __init__(
        self,
        plan: Plan,
        reserving: Basis | None,
        rules: Rules,
        effort: Effort,
        frequency: int,
        *,
        detail: bool,
    ) -> None:
        self.plan, self.rules, self.frequency, self._detail = plan, rules, frequency, detail
        self.holding = holding_of(plan, reserving, rules)
        self.plans = list(dict.fromkeys([plan, self.holding.plan or plan]))
        self.effort = effort

    def bounded(self, book: Book) -> Book:
        """Policies in one state, with a horizon that does for both bases."""
        if not self.plan.schedule.for_life:
            return book
        horizons = (
            with_horizon(plan, book, self.effort, discounted=plan is not self.plan).array(HORIZON)
            for plan in self.plans
        )
        return book.steered({HORIZON: reduce(np.maximum, horizons)})

    def _blocks(self, book: Book, summed: bool) -> Iterator[tuple[Integers, Figures]]:
        book = prepared(self.plan, self.holding, self.rules, book, self.effort)
        direct = all(plan.allows(Method.RESERVES_ALONG_THE_WAY) for plan in self.plans)
        options = self.frequency, self._detail
        for _, index, part in book.by_state() if book.size else ():
            part, rows = self.bounded(part), np.arange(book.size) if index is None else index
            # A year more leaves room for claims that are paid after the end.
            years = sweep_ends(self.plan, part, self.effort) - part["elapsed"] + 1
            count = int(np.ceil(years.max() * self.frequency)) + 1
            if count > limits.TIMES:
                raise InputError(f"the projection would have more than {limits.TIMES:,} periods")
            if summed and self._detail and self.plan.schedule.for_life:
                yield rows, self._left(part, years - 1, count)
            routes = tallies.routes(self.plan, self.holding, part, *options) if summed else []
            for route in routes:
                found, remainder, left = tallies.attempt(route, part, self.effort, count)
                if found:
                    yield np.delete(rows, left), _closed(found, (1, count), remainder)
                    part, rows = part.take(left), rows[left]
            size = max(part.size if summed and direct else _CELLS // count, 1)
            for first in range(0, part.size, size):
                block = np.arange(first, min(first + size, part.size))
                own = part if size >= part.size else part.take(block)
                yield rows[block], (self._direct if direct else self._switched)(own, count, summed)

    def _left(self, book: Book, years: Floats, count: int) -> Figures:
        """A horizon is no term, so those who are dead by then go on being counted."""
        first, model = book.label("state"), self.plan.basis.model
        reached = set(self.plan.chain(first, whole=True).states)
        last = reached - {origin for origin, _ in model._links}
        if len(last) == 1 and reached - last <= set(self.plan.chain(first).states):
            shares = dict.fromkeys(last, np.ones(book.size))
        else:
            program = self.plan.programs.of(switching.occupancy, first)
            p = program.observe(book, self.effort, np.array([count / self.frequency]))[:, 0]
            shares = {state: p[:, model.states.index(state)] for state in last}
        period = np.floor((years + limits.SAME_DATE) * self.frequency).astype(np.int64) + 1
        return {
            left_in(state): np.array([np.bincount(period, share * book["count"], count)], float)
            for state, share in shares.items()
        }

    def _direct(self, book: Book, count: int, summed: bool) -> Figures:
        options = (
            self.plan,
            book.label("state"),
            self.holding,
            self.frequency,
            sources.add if self._detail else None,
        )

        def compile_it() -> tuple[Projected, Program]:
            system = Projected(*options)
            return system, Program(system.linear)

        system, program = self.plans[-1].cache.get((Projected, *options), compile_it)
        times, weights = np.arange(count) / self.frequency, book["count"] if summed else None
        running = program.observe(book, self.effort, times, weights)
        shape = 1 if summed else book.size, count
        gains = np.diff(running.reshape(*shape, len(system.sums)), axis=1, prepend=0.0)
        found = dict(zip(system.sums, np.moveaxis(gains, 2, 0), strict=True))
        return _closed(found, shape, system.remainder)

    def _switched(self, book: Book, count: int, summed: bool) -> Figures:
        options = self.effort, self.frequency, count, self._detail
        found, remainder = switching.figures(self.plan, self.holding, book, *options)
        if summed:
            found = {name: book.array("count")[None] @ x for name, x in found.items()}
        shape = 1 if summed else book.size, count
        return _closed(found, shape, remainder if self._detail else None)

    def total(self, book: Book) -> Figures:
        """By period alone, summed with each policy's `count`."""
        found = ({name: x[0] for name, x in own.items()} for _, own in self._blocks(book, True))
        return reduce(added, found, {})

    def each(self, book: Book) -> Iterator[tuple[Integers, Figures]]:
        """Some policies at a time: their positions, and their own figures."""
        return self._blocks(book, False)


def periods_in_use(figures: Figures) -> int:
    """Up to the last in which anything is paid or held, and at least the first."""
    names = [name for name in (*FLOWS, *STOCKS) if name in figures]
    size = sum((np.abs(figures[name]) for name in names), np.zeros(1))
    return int(np.flatnonzero(size > UNUSED * size.sum()).max(initial=1)) + 1
