"""A book's totals by period from the routes that make no stops, and which policies they take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from thiele._book.book import Book
from thiele._book.controls import FUTURE
from thiele._engine.compiler import alike, smoothness
from thiele._engine.program import Effort, Program, Unsolved
from thiele._systems.features import Feature, Method
from thiele._systems.net_payments import all_streams
from thiele._systems.plan import Plan
from thiele._systems.ripple_routes import LEAST_FREQUENCY, TERMS
from thiele._systems.schedule import highest_frequency
from thiele.contract import CEDED
from thiele.interest import Curve, discount, force_of
from thiele.limits import Floats, Integers
from thiele.model import Transition
from thiele.projection import marching, smooth, sources
from thiele.projection.equations import CARRIED, EARNED, FLOWS, STOCKS, counted
from thiele.projection.holding import Holding

Totals = tuple[dict[str, Floats], str | None]
"""The figures as [1][period], and the source that is their remainder."""
Route = Callable[[Book, Effort, int], Totals]
"""It takes the number of periods too, and raises `Unsolved` if it cannot take every policy."""

LEAST_POLICIES = 256
"""Fewer are done sooner with stops than these systems are compiled."""
_PROBES = 32
_SIGNS = {name: -1.0 if name in ("premiums", CEDED) else 1.0 for name in FLOWS}
_MOST_PHASES = 3
_NO_RIPPLE = 1200
"""Dates a period on which nothing is paid, for a product whose own are few enough to stop at."""


def _applies(plan: Plan, holding: Holding, first: str) -> bool:
    held = holding.plan
    if held is None or held.contract is not plan.contract or holding.floored:
        return False
    if Feature.RESERVE_IN_AMOUNT in plan.features:
        return False
    if not (plan.allows(Method.RIPPLE) and held.allows(Method.RIPPLE)):
        return False
    chains = plan.chain(first, whole=True), held.chain(first)
    formulas = [rate for chain in chains for rate in chain.leaving.values()]
    formulas += [part for stream in plan.streams for part in stream.parts]
    return (
        isinstance(chains[0].rate, float | Curve)
        and set(plan.basis.model.transitions) == set(held.basis.model.transitions)
        and bool(chains[1].states)
        and smoothness(formulas) != "rough"
    )


def _sources(plan: Plan, held: Plan, first: str) -> tuple[tuple[Transition, ...], str]:
    """The transitions whose profit is to be integrated, and the source that is the remainder."""
    chain = held.chain(first)
    keys = [k for k in sources.differing(plan.basis.model, held.basis.model) if k[0] in chain.exits]
    if keys and alike(force_of(plan.chain(first).rate), force_of(chain.rate)):
        return tuple(keys[1:]), sources.source_of(keys[0])
    return tuple(keys), sources.INTEREST


def _discounts(plan: Plan, frequency: int, count: int) -> Floats:
    """At the ends of the periods, and of one more."""
    rate = plan.chain(plan.basis.model.states[0]).rate
    assert isinstance(rate, float | Curve)
    return discount(rate, np.arange(count + 1) / frequency)


@dataclass(frozen=True)
class _Projection:
    """Of the policies in the state `first`. Without `keys` there are no counts or sources."""

    plan: Plan
    held: Plan
    first: str
    frequency: int
    keys: tuple[Transition, ...] | None
    remainder: str | None

    def _totals(self, found: dict[str, Floats], cost: Floats, v: Floats) -> Totals:
        """With the interest, from the net `cost` of each period's payments as of its end."""
        paid = sum(sign * found[name] for name, sign in _SIGNS.items() if name in found)
        held = sum(found[name] for name in STOCKS if name in found)
        found |= {EARNED: paid - cost, CARRIED: held * (v[:-1] / v[1:] - 1)}
        return {name: x[None] for name, x in found.items()}, self.remainder

    def march(self, book: Book, effort: Effort, count: int) -> Totals:
        held, options = self.held, (self.plan, self.first, self.held, self.keys)

        def compile_it() -> tuple[list[str], Program]:
            system = marching.Marching(*options)
            return list(system.observed), Program(system.linear, tentative=True)

        names, program = held.cache.get((marching.Marching, *options), compile_it)
        v, assumed = (_discounts(plan, self.frequency, count) for plan in (self.plan, held))
        # At negative interest, an error in a reserve was larger before than it is at the end.
        shrunk = float((assumed / np.minimum.accumulate(assumed)).max())
        opening = held.programs.of(marching.opening_reserve, self.first).attempt(book, effort)[0]
        steering = {marching.OPENING_RESERVE: opening, smooth.TOLERANCE: 0.5 * effort.rtol / shrunk}
        tally = program.tally(book.steered(steering), effort, self.frequency, count, book["count"])
        found = {
            name: x if name in FLOWS or name.startswith(counted("")) else x / v[:-1]
            for name, x in zip(names, tally[0, :, :, 0], strict=True)
        }
        return self._totals(found, found.pop(marching.COST), v)

    def ripples(self) -> list[Route]:
        """With ever longer series."""
        chain = self.plan.chain(self.first)
        streams = all_streams(self.plan, chain)[0]
        instalments = highest_frequency(streams)
        lengths = [terms for terms, most in TERMS.items() if len(chain.states) <= most]
        if instalments < LEAST_FREQUENCY:
            instalments, lengths = _NO_RIPPLE * self.frequency, lengths[:1]
        waiting = any(stream.lag == instalments for stream in streams)
        if smooth.phases(self.frequency, instalments) > (1 if waiting else _MOST_PHASES):
            return []
        return [partial(self._ripple, instalments, terms) for terms in lengths]

    def _ripple(
        self, instalments: int, terms: int, book: Book, effort: Effort, count: int
    ) -> Totals:
        options = self.plan, self.first, self.held, self.frequency, instalments, terms, self.keys

        def compile_it() -> tuple[list[str], Program]:
            system = smooth.Smooth(*options)
            return list(system.sums), Program(system.linear, tentative=True)

        names, program = self.held.cache.get((smooth.Smooth, *options), compile_it)
        book = book.steered({smooth.TOLERANCE: 0.5 * effort.rtol})
        tally = program.tally(book, effort, self.frequency, count, book["count"])[0]
        v = _discounts(self.plan, self.frequency, count)
        found = dict(zip(names, tally[:, :, 0], strict=True))
        at_end = dict(zip(names, tally[:, :, 1] / v[:-1], strict=True))
        for name in map(sources.source_of, self.keys or ()):
            bracket = found.pop(smooth.RISE + name, 0.0) * v[:-1]
            found[name] = at_end[name] + np.diff(bracket, prepend=0.0) / v[:-1]
        cost = sum((x * at_end[name] for name, x in _SIGNS.items() if name in found), 0 * v[:-1])
        return self._totals(found, cost, v)


def routes(plan: Plan, holding: Holding, book: Book, frequency: int, detail: bool) -> list[Route]:
    """Those that are worth trying on policies in one state, the quickest first."""
    if book.size < LEAST_POLICIES or FUTURE in book:
        return []
    first, held = book.label("state"), holding.plan or plan

    def find() -> list[Route]:
        if not _applies(plan, holding, first):
            return []
        keys, remainder = _sources(plan, held, first) if detail else (None, None)
        projection = _Projection(plan, held, first, frequency, keys, remainder)
        closed = [projection.march] if marching.suits(plan, held, first) else []
        return [*closed, *projection.ripples()]

    return held.cache.get((routes, plan, holding, first, frequency, detail), find)


def attempt(
    route: Route, book: Book, effort: Effort, count: int
) -> tuple[dict[str, Floats], str | None, Integers]:
    """The route's results for the policies that it can take, and the positions of the rest.

    A total cannot be taken apart, so it is found again without those that fail. A few policies are
    tried first, which spares a book that the route does not suit.
    """
    everyone = np.arange(book.size)
    if book.size > 64 * _PROBES:
        try:
            route(book.take(everyone[:: book.size // _PROBES]), effort, count)
        except Unsolved as failed:
            if len(failed.rows) > 0.75 * _PROBES:
                return {}, None, everyone
    taken, left = everyone, everyone[:0]
    while taken.size:
        try:
            return *route(book.take(taken) if left.size else book, effort, count), left
        except Unsolved as failed:
            taken, left = np.delete(taken, failed.rows), np.union1d(left, taken[failed.rows])
    return {}, None, everyone
