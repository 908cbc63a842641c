"""Running a plan's systems on a book, state by state and route by route."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Concatenate, ParamSpec, TypeAlias

import numpy as np

from thiele._book.book import Book
from thiele._engine.linear import Linear
from thiele._engine.program import Effort
from thiele._systems.horizon import with_horizon
from thiele._systems.plan import Plan
from thiele._systems.programs import Recipe
from thiele.limits import Floats

Builder: TypeAlias = Callable[[Plan, str], Linear]
"""Builds a plan's system for the policies that are now in one state."""
Options = ParamSpec("Options")


def given(
    build: Callable[Concatenate[Plan, str, Options], Linear],
    *arguments: Options.args,
    **options: Options.kwargs,
) -> Builder:
    """`build` with its further arguments. Unlike a `partial`, it equals another one like it."""
    return Recipe(build, arguments, tuple(options.items()))


def solve(plan: Plan, build: Builder, book: Book, effort: Effort, *, power: int = 1) -> Floats:
    """The system's results as [result][policy]. They are moments of the order `power`."""

    def in_state(state: str, part: Book) -> Floats:
        program = plan.programs.of(build, state)
        # Only a single forward sweep on a Markov model can find its own end.
        sweeps_back = program.linear.auxiliary or program.linear.backward
        if plan.schedule.for_life and (not plan.finds_own_end or sweeps_back):
            part = with_horizon(plan, part, effort, power=power)
        return program.run(part, effort)

    return book.gather(in_state)


def try_solve(plan: Plan, build: Builder, book: Book, effort: Effort, *, power: int = 1) -> Floats:
    """As `solve`, for policies in one state, with NaN for those that it fails on."""
    program = plan.programs.of(build, book.label("state"))
    return program.attempt(with_horizon(plan, book, effort, power=power), effort)


Route = Callable[[Book], Floats]
"""A way to results, as [result][policy], which are NaN where it cannot meet the tolerance."""


def first_found(book: Book, routes: Sequence[Route]) -> Floats:
    """Each policy's results from the first route that has them. The last must not give up."""
    if not book.size:
        return routes[-1](book)
    found = routes[0](book)
    missing = np.flatnonzero(np.isnan(found[0]))
    if missing.size and len(routes) > 1:
        found[:, missing] = first_found(book.take(missing), routes[1:])
    return found
